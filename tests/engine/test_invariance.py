"""Results depend on the data alone."""

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import survsql as ss
from survsql.engine import tuning
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated


def assert_same(rows, other, time="time", first=None, **options):
    for estimate, more in [(ss.kaplan_meier, {"group_by": "arm"}), (ss.logrank, {"group_by": "arm", "strata": "site"})]:
        found = estimate(other, time, "event", entry="entry", **more, **options).table
        expected = estimate(rows, time, "event", entry="entry", **more, **(first or {})).table
        if estimate is ss.kaplan_meier:
            found, expected = (table.filter(pl.col("n_event") > 0) for table in (found, expected))
        assert_columns(found, expected.drop("n", "n_censor", strict=False), SAME)
    arguments = {"formula": "x + arm", "entry": "entry", "strata": "site", "cluster": "id"}
    found = ss.cox(other, time, "event", **arguments, **options)
    expected = ss.cox(rows, time, "event", **arguments, **(first or {}))
    assert_columns(found.table, expected.table.select("term", "coef", "std_err"), SAME)
    assert_close(found.loglik, expected.loglik, SAME)


@st.composite
def cohorts(draw):
    return simulated().sample(draw(st.integers(100, 400)), seed=draw(st.integers(0, 2**16)))


@pytest.mark.thorough
@given(cohorts(), st.sampled_from(["time", "exact"]), st.integers(0, 99), st.floats(-1e4, 1e4))
def test_row_order_and_shifted_covariates(rows, time, seed, shift):
    assert_same(rows, rows.sample(fraction=1, shuffle=True, seed=seed).with_columns(pl.col("x") + shift), time)


@pytest.mark.thorough
@given(cohorts(), st.integers(1, 30))
def test_split_intervals(rows, cut):
    spans = (pl.col("entry") < cut) & (pl.col("time") > cut)
    before = rows.filter(spans).with_columns(time=pl.lit(cut, pl.Int64), event=pl.lit(0, pl.Int64))
    assert_same(rows, pl.concat([before, rows.with_columns(entry=pl.when(spans).then(cut).otherwise("entry"))]))


def test_weights_against_repeated_rows(any_blocks):
    rows = simulated()
    assert_same(rows, rows[[i for i, w in enumerate(rows["w"]) for _ in range(w)]], first={"weights": "w"})


@pytest.mark.thorough
@pytest.mark.parametrize("time", ["days", "days + marker / 1000"])
def test_threads_and_spilling_on_a_cohort_larger_than_the_limit(time, tmp_path):
    from survsql.simulation import write_registry

    write_registry(path := tmp_path / "registry.parquet", rows=600_000, seed=1)
    spill = tmp_path / "spill"
    small = ss.connect(memory_limit="100MB", threads=1, temp_directory=spill)
    formula = "treated + age + bmi + log(marker) + stage"
    fits = [ss.cox(path, time, "died", formula, strata="sex", connection=con) for con in (small, ss.connect(threads=3))]
    assert_columns(fits[0].table, fits[1].table.select("coef", "std_err"), SAME)
    assert not [file for file in spill.rglob("*") if file.is_file()]


def test_a_boolean_event_is_counted_with_its_missing_values():
    rows = pl.DataFrame({"t": [1, 1, 1, 1, 2, 2, 3, 4], "e": [True, True, False, None, None, None, False, True]})
    with pytest.warns(ss.DataWarning, match="Dropped 3 of 8"):
        table = ss.kaplan_meier(rows, "t", "e").table
    assert_columns(table, {"time": [1, 3, 4], "n_risk": [5, 2, 1], "n_event": [2, 0, 1], "n_censor": [1, 1, 0]})


@pytest.mark.parametrize("arm", [pl.String, pl.Enum(["c", "late", "a", "b"])])
def test_counting_by_packed_keys(arm, monkeypatch):
    unusual = simulated()[:30].with_columns(arm=pl.Series(["late", None, "a"] * 10), age=pl.Series([40, 50, None] * 10))
    rows = pl.concat([simulated(), unusual]).cast({"arm": arm, "event": pl.Boolean}).with_columns(pl.col("age") - 60)

    def fit():
        with pytest.warns(ss.DataWarning, match="Dropped 20 of 430"):
            return ss.cox(rows, "time", "event", "arm + age")

    expected = fit()
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 50)
    monkeypatch.setattr(tuning, "MANY_CELLS", 0)
    assert "enum_code" in fit().sql
    assert_columns(fit().table, expected.table, SAME)
