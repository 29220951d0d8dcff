"""A model that was fitted from a landmark predicts from there, and is judged from there, wherever it is used."""

import warnings

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns

_random, _N, LANDMARK = np.random.default_rng(8), 240, 4
_x = _random.integers(0, 2, _N)
ROWS = pl.DataFrame(
    {
        "t": np.ceil(_random.exponential(10 * np.exp(-_x / 2))) + 1,
        "e": _random.random(_N) < 0.8,
        "x": _x,
        "g": _random.choice(["a", "b"], _N),
        "start": _random.integers(0, 2, _N),
        "w": _random.integers(1, 4, _N),
    }
)
LATER = ROWS.filter(pl.col("t") > LANDMARK)
UNEXPOSED = LATER.filter(x=0)
RATE = UNEXPOSED["e"].sum() / (UNEXPOSED["t"] - LANDMARK).sum()
MODELS = {
    "cox": lambda rows, **more: ss.cox(rows, "t", "e", "x", **more),
    "weibull": lambda rows, **more: ss.parametric(rows, "t", "e", "x", offset="start", **more),
    "late weibull": lambda rows, **more: ss.parametric(rows, "t", "e", "x", entry="start", weights="w", **more),
}


def exponential(rows=ROWS, **options):
    return ss.parametric(rows, "t", "e", "x", distribution="exponential", **options)


def test_an_exponential_curve_starts_at_the_landmark():
    fit, row = exponential(survived_to=LANDMARK), {"x": 0}
    survival = [1, np.exp(-RATE * 6)]
    assert_close(fit.survival(row, [3, 10]).pl()["survival"], survival, 1e-7)
    assert_close(fit.survival(row, 10).pl()["std_err"], [survival[1] * RATE * 6 / UNEXPOSED["e"].sum() ** 0.5], 1e-7)
    assert_close(fit.survival(row, 6, after=5).pl()["survival"], survival[1:], 1e-7)
    assert_close(fit.quantiles(row, 0.5).pl()["time"], [LANDMARK + np.log(2) / RATE], 1e-7)
    assert_close(fit.restricted_mean(row, tau=[3, 10]).pl()["mean"], [3, LANDMARK + (1 - survival[1]) / RATE], 1e-7)
    adjusted = fit.adjusted_curves(group_by="x", times=10).table.filter(x=0)
    assert_columns(adjusted, fit.survival(row, 10).pl().select("survival", "std_err"))
    in_sql = ss.connect().sql(f"SELECT {fit.to_sql('survival', time=10)} FROM (SELECT 0 AS x)").fetchall()[0]
    assert_close(in_sql, survival[1:], 1e-7)
    with pytest.raises(ss.DataError, match="after must be at least 4"):
        fit.survival(row, 6, after=1).pl()


def test_grouped_times_start_at_the_landmark():
    with pytest.warns(ss.FitWarning, match="aliased"):
        fit = ss.cloglog(ROWS, "t", "e", None, breaks=[LANDMARK, 5, 8], survived_to=LANDMARK)
    failed = len(LATER.filter(t=5, e=True))
    at_risk = len(LATER)
    assert_close(fit.survival({"x": 0}, [LANDMARK, 5]).pl()["survival"], [1, 1 - failed / at_risk], 1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_new_rows_are_judged_from_the_landmark(model, tmp_path):
    fit = MODELS[model](ROWS, survived_to=LANDMARK)
    fit.save(tmp_path / "model.json")
    loaded = ss.load(tmp_path / "model.json")
    assert "after the landmark at 4" in repr(loaded)
    named = {"time": "t", "event": "e"} | ({"entry": "start", "weights": "w"} if model == "late weibull" else {})
    expected = fit.brier_score(LATER, times=10)
    for found in (fit.brier_score(ROWS, times=10), loaded.brier_score(ROWS, times=10)):
        assert found.n == (LATER["w"].sum() if model == "late weibull" else len(LATER))
        assert_columns(found.table, expected.table, SAME)
    assert_columns(loaded.brier_score(ROWS, times=10, **named).table, expected.table, SAME)
    assert abs(fit.calibration(ROWS, times=10).table["oe_ratio"][0] - 1) < 0.15


@pytest.mark.parametrize("model", MODELS)
def test_stored_models_know_their_rows_in_each_group(model, tmp_path):
    fits, con = MODELS[model](ROWS, survived_to=LANDMARK, group_by="g"), ss.connect()
    fits.save(path := tmp_path / "models.json")
    con.register("patients", ROWS)
    found = con.sql(f"SELECT residual FROM surv_model_residuals('{path}', 'patients') WHERE grp = 'a'")
    assert_columns(found.pl(), fits.fits["a"].residuals().pl(), SAME)
    with pytest.raises(AttributeError, match=r"\.fits\['a'\]\.plot"):
        fits.plot()


def test_a_chosen_model_keeps_the_landmark():
    full = ss.parametric(ROWS, "t", "e", "x + start", distribution="exponential", survived_to=LANDMARK)
    chosen = ss.selection.stepwise(full, keep="x", p_enter=0.01, p_remove=0.02).fit
    assert chosen.terms == ["x"]
    assert_close(chosen.survival({"x": 0}, 10).pl()["survival"], [np.exp(-RATE * 6)], 1e-7)


def test_rows_that_all_enter_late_are_judged_from_their_first_entry():
    shifted = exponential(ROWS.with_columns(pl.col("t") + 50), entry="50")
    assert_columns(shifted.brier_score(times=60).table, exponential().brier_score(times=10).table.drop("time"))


def test_naming_the_outcome_warns_of_what_that_leaves_out():
    fit = MODELS["late weibull"](ROWS)
    with pytest.warns(ss.DataWarning, match="fitted with entry 'start' and weights 'w', which newdata has too"):
        fit.concordance(ROWS, time="t", event="e")
    assert fit.concordance(ROWS.drop("start", "w"), time="t", event="e").n == _N


def test_a_warning_points_at_the_line_of_the_call():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ss.cox(ROWS, "nullif(t, 5)", "e", "x")
    assert [each.filename for each in caught] == [__file__]
