"""Models whose factors are read as codes, and whose rare flags are kept sparse."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql import kernels
from survsql.engine import tuning
from survsql.engine.risk_sets.ordered_products import ordered_products
from survsql.numerics import linear, sums
from survsql.numerics.sparse_rows import SparseRows
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated

FLAGS = [f"flag{k}" for k in range(18)]


@pytest.fixture(autouse=True, params=["numpy", pytest.param("compiled", marks=pytest.mark.thorough)])
def _either_path(request, monkeypatch):
    monkeypatch.setenv("SURVSQL_FAST", str(int(request.param == "compiled")))
    with kernels.used(request.param == "compiled"):
        yield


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


def test_a_flag_whose_few_events_the_sample_misses(rows, many_blocks, monkeypatch):
    chosen = rows.with_row_index().filter(pl.col("index") % 8 == pl.col("event").cast(int)).head(30)["id"]
    flagged = rows.with_columns(rare=pl.col("id").is_in(chosen.to_list()))
    found = ss.cox(flagged, "time", "event", ["rare", *FLAGS])
    monkeypatch.setattr(tuning, "WARM_START_ROWS", 10**9)
    assert_columns(found.table, ss.cox(flagged, "time", "event", ["rare", *FLAGS]).table, 1e-7)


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


@pytest.mark.parametrize("n_dense", [0, 2])
def test_ordered_products_are_a_sum_over_pairs(n_dense):
    from scipy.sparse import csr_array

    random = np.random.default_rng(2)
    is_dense, run = np.arange(6) % 3 < n_dense / 2, np.repeat([0, 1, 2, 3], [70, 1, 45, 4])
    whole = random.normal(size=(120, 6)) * (is_dense | (random.random((120, 6)) < 0.3))
    x = SparseRows.of(whole[:, is_dense], is_dense, csr_array(whole * ~is_dense))
    (risk, factor), place = random.random((2, 120)), np.arange(120)
    pairs = np.outer(risk, risk) * factor[np.maximum.outer(place, place)] * np.equal.outer(run, run)
    assert_close(ordered_products(x, risk, factor, run), whole.T @ pairs @ whole, SAME)


@pytest.mark.parametrize("size", [5, 80])
def test_inverses_and_aliases_of_small_and_large_matrices(size):
    x = np.random.default_rng(4).normal(size=(200, size)) * np.geomspace(1e-4, 1e4, size)
    assert_close(np.diag(linear.inverse(x.T @ x)), (np.linalg.pinv(x) ** 2).sum(axis=1), 1e-6)
    assert linear.independent_columns(x.T @ x).all()
    x[:, 3] = x[:, 1] - x[:, 2] + 1e-7 * x[:, 1] ** 2
    assert np.flatnonzero(~linear.independent_columns(x.T @ x)).tolist() == [3]


TERMS = "x + name + flag1"
MODELS = {
    "ties and strata": lambda rows: ss.cox(rows, "time", "event", TERMS, strata="site", weights="w", offset="off"),
    "breslow": lambda rows: ss.cox(rows, "time", "event", TERMS, ties="breslow", cluster="site"),
    "firth": lambda rows: ss.cox(rows, "time", "event", TERMS, firth=True),
    "frailty": lambda rows: ss.cox(rows, "time", "event", TERMS, frailty="site"),
    "fine-gray": lambda rows: ss.fine_gray(rows, "time", "event::INT * (1 + (id % 7 = 0)::INT)", TERMS, of=1),
    "lognormal": lambda rows: ss.parametric(rows, "exact", "event", TERMS, distribution="lognormal", entry="entry"),
    "grouped time": lambda rows: ss.cloglog(rows, "time", "event", TERMS, breaks=[5, 10, 20]),
    "logistic": lambda rows: ss.logistic(rows, "id % 3 = 0", TERMS),
}


@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
@pytest.mark.parametrize(
    "name", [next(iter(MODELS)), *(pytest.param(n, marks=pytest.mark.thorough) for n in list(MODELS)[1:])]
)
def test_every_model_is_the_same_sparse_as_dense(rows, many_blocks, monkeypatch, name):
    def analysis():
        fit = MODELS[name](rows)
        return [fit.table, *([] if name in ("firth", "frailty") else [fit.tests("x").table])]

    found = analysis()
    monkeypatch.setattr(tuning, "SPARSE_COLUMNS", 10_000)
    for table, expected in zip(found, analysis(), strict=True):
        assert_columns(table, expected, 1e-6)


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
