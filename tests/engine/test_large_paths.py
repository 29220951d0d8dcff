"""The short cuts that only large cohorts take."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.engine import tuning

pytestmark = pytest.mark.thorough


def cohort(n, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(3, n))
    death, seen = random.weibull(1.3, n) * np.exp(0.4 * x[0] - 0.2 * x[1] ** 2), random.uniform(0, 3, n)
    columns = {"t": np.minimum(death, seen), "e": death < seen, "a": x[0], "b": x[1] ** 2, "c": 1.0 * (x[2] > 2)}
    return pl.DataFrame(columns)


@pytest.fixture(scope="module")
def large():
    return cohort(300_000)


FITS = {
    "cox, continuous": lambda rows: ss.cox(rows, "t", "e", "a + b + c"),
    "cox, days": lambda rows: ss.cox(rows, "ceil(t * 365)", "e", "a + b + c"),
    "cox, late entry": lambda rows: ss.cox(rows, "t", "e", "a + b", entry="t * (b < 1)::INT / 2", strata="c"),
    "weibull": lambda rows: ss.parametric(rows, "t", "e", "a + b + c"),
    "loglogistic": lambda rows: ss.parametric(rows, "t", "e", "a + b + c", distribution="loglogistic"),
}


@pytest.mark.parametrize("name", FITS)
def test_a_start_from_a_sample_ends_where_plain_newton_does(name, large, monkeypatch):
    quick = FITS[name](large)
    monkeypatch.setattr(tuning, "WARM_START_ROWS", 10**9)
    plain = FITS[name](large)
    assert quick._state.maximum.iterations < plain._state.maximum.iterations
    np.testing.assert_allclose(quick.table["coef"], plain.table["coef"], rtol=1e-11)
    np.testing.assert_allclose(quick.table["std_err"], plain.table["std_err"], rtol=2e-9)
    assert quick.loglik == pytest.approx(plain.loglik, rel=1e-13)


@pytest.mark.parametrize("missing", [None, float("nan")])
@pytest.mark.parametrize("places", [[250], [0, 499], list(range(130))])
def test_a_missing_covariate_is_counted_in_any_block(missing, places, many_blocks):
    rows = cohort(500)
    holed = rows.with_columns(rows["b"].clone().scatter(places, missing))
    with pytest.warns(ss.DataWarning, match=f"{len(places)} with missing b"):
        fit = ss.cox(holed, "t", "e", "a + b")
    complete = ss.cox(rows.filter(~pl.int_range(500).is_in(places)), "t", "e", "a + b")
    assert (fit.n, fit.n_dropped) == (500 - len(places), len(places))
    np.testing.assert_allclose(fit.table["coef"], complete.table["coef"], rtol=1e-9)


@pytest.mark.parametrize("place", [0, 250])
def test_an_infinite_covariate_is_refused_in_any_block(place, many_blocks):
    rows = cohort(500)
    with pytest.raises(ss.DataError, match="'b' is infinite in 2 rows"):
        ss.cox(rows.with_columns(rows["b"].clone().scatter([place, place + 1], [np.inf, -np.inf])), "t", "e", "a + b")


def test_sorted_keys_count_zeros_long_ties_and_no_group_without_rows(many_blocks):
    rows = pl.DataFrame(
        {
            "t": [-0.0, 0.0, *[2.5] * 200, 1e9, 7.0, None],
            "e": [1, 0, *[1, 0, 0, 0] * 50, 1, 1, 1],
            "g": [*"b" * 203, "c", "a"],
        }
    )
    with pytest.warns(ss.DataWarning, match="1 with missing t"):
        table = ss.kaplan_meier(rows, "t", "e", group_by="g").table
    assert table.select("g", "time", "n_risk", "n_event", "n_censor").rows() == [
        ("b", 0, 203, 1, 1),
        ("b", 2.5, 201, 50, 150),
        ("b", 1e9, 1, 1, 0),
        ("c", 7, 1, 1, 0),
    ]


def test_the_quick_rounding_of_times_is_the_correct_one():
    random = np.random.default_rng(0)
    halves = (random.integers(10**6, 10**14, 20_000) + 0.5) / 1e9
    times = pl.DataFrame({"t": np.r_[10 ** random.uniform(-3, 5, 20_000), halves]})
    con = ss.connect()
    con.register("times", times)
    found = con.sql("SELECT _surv_round(t, 9) FROM times").pl().to_series()
    assert found.to_list() == [round(t, 9) for t in times["t"]]
