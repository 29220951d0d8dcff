"""Models whose factors are read as codes, and whose rare flags are kept sparse."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.engine import tuning
from survsql.numerics import sums
from survsql.numerics.sparse_rows import SparseRows
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated

FLAGS = [f"flag{k}" for k in range(18)]


@pytest.fixture(scope="module")
def rows():
    number = pl.int_range(1, pl.len() + 1)
    flags = {name: (number * (k + 3) % 37 < 4).cast(pl.Int8 if k % 2 else pl.Boolean) for k, name in enumerate(FLAGS)}
    ward = pl.col("id") % 20
    return simulated().with_columns(**flags, ward=ward, name="w'" + ward.cast(str).str.zfill(2), half=ward / 2 - 3)


@pytest.mark.parametrize("ward", ["C(ward)", "name", "C(half)"])
def test_a_factor_of_numbers_or_text(rows, any_blocks, ward):
    assert_columns(ss.cox(rows, "time", "event", f"x + {ward} + z").table, r_answers("wide")["factor"])


def test_products_flags_and_other_models(rows, any_blocks):
    expected = r_answers("wide")
    assert_columns(ss.cox(rows, "exact", "event", "name * x").table, expected["products"])
    assert_columns(ss.cox(rows, "time", "event", ["x", *FLAGS]).table, expected["flags"])
    options = {"entry": "entry", "offset": "off", "strata": "site", "cluster": "id", "sampling_weights": "sw"}
    assert_columns(ss.cox(rows, "time", "event", "name + age", **options).table, expected["everything"])
    assert_columns(ss.parametric(rows, "exact", "event", "x + name").table[:-1], expected["weibull"])


def test_missing_values_among_sparse_columns_drop_their_rows(rows, many_blocks):
    spoilt = [rows[:3].with_columns(pl.lit(None, rows[name].dtype).alias(name)) for name in ("flag2", "flag3")]
    with pytest.warns(ss.DataWarning, match="Dropped 6 of 406"):
        fit = ss.cox(pl.concat([rows[:200], *spoilt, rows[200:]]), "time", "event", ["x", *FLAGS])
    assert_columns(fit.table, r_answers("wide")["flags"])


@pytest.mark.parametrize("options", [{"formula": "C(region) + C(ward)"}, {"formula": "C(ward)", "strata": "region"}])
def test_a_rare_level_that_others_determine_is_aliased(options):
    random = np.random.default_rng(3)
    ward = np.append(random.integers(0, 19, 60_000), [19] * 3)
    time, event = random.exponential(size=len(ward)).round(2), np.append(random.random(60_000) < 0.7, [True] * 3)
    rows = pl.DataFrame(
        {"time": time, "event": event, "ward": ward, "region": ward // 10, "w": 1 + np.arange(len(ward))}
    )
    with pytest.warns(ss.FitWarning, match="No coefficient for ward=19: aliased"):
        fit = ss.cox(rows, "time", "event", **options, offset="w * 1e-9")
    assert fit.converged


def test_sums_of_sparse_rows_are_those_of_the_array():
    from scipy.sparse import csr_array

    random = np.random.default_rng(0)
    is_dense = np.arange(7) % 3 == 1
    whole = random.normal(size=(50, 7)) * (is_dense | (random.random((50, 7)) < 0.15))
    x = SparseRows.of(whole[:, is_dense], is_dense, csr_array(whole * ~is_dense))
    weight, index, other = random.normal(size=50), random.integers(0, 4, 50), random.normal(size=(50, 2))
    assert_close(SparseRows.stacked([x[:20], x[20:20], x[np.arange(20, 50)]]).toarray(), whole, 0)
    assert_close(x.extremes(), [whole.min(axis=0), whole.max(axis=0)], 0)
    assert_close(sums.times_vector(x, weight[:7]), whole @ weight[:7], SAME)
    assert_close(sums.column_sums(other.T, x), other.T @ whole, SAME)
    assert_close(sums.sum_by_index(index, 4, weight, x), (np.eye(4)[index].T * weight) @ whole, SAME)
    assert_close(sums.cross_product(x, weight), (whole.T * weight) @ whole, SAME)
    assert_close(sums.cross_product(x[:, :4], weight, x[:, 2:]), (whole[:, :4].T * weight) @ whole[:, 2:], SAME)
    assert_close(sums.cross_product(other, weight, x), (other.T * weight) @ whole, SAME)


@pytest.mark.parametrize("length", [65, 96, 97, 200])
def test_running_sums_of_a_wide_table(length):
    table, start = np.random.default_rng(1).random((length, 70)), np.zeros(1, int)
    assert_close(sums.running(table, start), table.cumsum(axis=0), SAME)
    assert_close(sums.running(table, start, backward=True), table[::-1].cumsum(axis=0)[::-1], SAME)


def test_what_follows_a_sparse_fit_is_as_for_a_dense_one(rows, many_blocks, monkeypatch):
    def analysis():
        fit = ss.cox(rows, "time", "event", "x + name", strata="site")
        return fit.survival(rows[:3], [10, 20]).pl(), fit.ph_test().table

    found = analysis()
    monkeypatch.setattr(tuning, "SPARSE_COLUMNS", 10_000)
    for table, expected in zip(found, analysis(), strict=True):
        assert_columns(table, expected, 1e-7)
