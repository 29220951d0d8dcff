"""A covariate's curve, predicted hazards, the curves of a distribution, and the report of a fit."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, r_answers, simulated
from tests.support.doors import through

R = r_answers("figures")
OUTCOME = {"time": "time", "event": "event"}
DOORS = ["python", *(pytest.param(door, marks=pytest.mark.thorough) for door in ("sql", "cli"))]


@pytest.fixture(scope="module")
def spline():
    return ss.cox(simulated(), "time", "event", "ns(age, df=3) * z + x")


@pytest.fixture(scope="module")
def plain():
    return ss.cox(simulated(), "time", "event", "x + z")


def test_a_splines_curve_is_rs_contrast(spline, tmp_path):
    spline.save(tmp_path / "model.json")
    for fit in (spline, ss.load(tmp_path / "model.json")):
        assert_columns(fit.effect("age", reference=60, values=R["effect"]["value"], given={"z": 1}).table, R["effect"])


@pytest.mark.parametrize("door", DOORS)
def test_a_straight_lines_curve_is_a_power_of_its_ratio(plain, door):
    found = through(door, "effect", simulated(), **OUTCOME, formula="x + z", covariate="x", reference=1, values=[0, 3])
    ratio, lower, upper = plain.table.select("hazard_ratio", "lower", "upper").row(0)
    assert_columns(found, {"hazard_ratio": [1 / ratio, ratio**2], "lower": [1 / upper, lower**2]}, SAME)


@pytest.mark.thorough
def test_the_curve_is_drawn_through_one_at_the_median(spline):
    effect = spline.effect("age", given={"z": 0})
    assert effect.reference == simulated()["age"].median()
    curve, _, point, rug = effect.plot().lines
    assert_close(curve.get_xydata(), effect.table.select("value", "hazard_ratio").to_numpy(), SAME)
    assert point.get_xydata().tolist() == [[effect.reference, 1]]
    assert_close(rug.get_xdata(), np.quantile(simulated()["age"], np.arange(101) / 100), SAME)


@pytest.mark.parametrize(
    ("covariate", "options", "message"),
    [("age", {}, "z"), ("off", {}, "formula reads"), ("x", {"reference": np.nan}, "reference")],
)
def test_a_curve_that_is_not_defined_is_refused(spline, covariate, options, message):
    with pytest.raises(ss.DataError, match=message):
        spline.effect(covariate, **options)


def test_cumulative_hazards_and_own_survival_are_rs(plain):
    assert_columns(plain.cumulative_hazard({"x": 0.5, "z": 1}, times=[5, 20]).pl(), R["cumulative_hazard"])
    late = ss.cox(simulated(), "time", "event", "x + z", entry="entry", strata="site")
    assert_close(late.own_survival().pl()["survival"][:20], R["own_survival"])


def test_a_risk_score_has_the_limits_of_the_nearest_row(any_blocks):
    fit = ss.cox(simulated(), "time", "event", "x + z")
    assert_columns(fit.adjusted_curves(method="risk-score", probs=0.301, times=[5, 20]).table, R["risk_score"])


def test_the_smoothed_baseline_is_a_kernel_on_its_steps(plain):
    steps = plain.baseline().table
    kernel = 0.75 * np.maximum(1 - ((steps["time"].to_numpy() - 20.5) / 6) ** 2, 0) / 6
    assert_close(plain.smoothed_baseline(20.5, bandwidth=6).table["hazard"], kernel @ steps["hazard"].to_numpy(), SAME)


def test_the_adjusted_log_log_plot_is_each_stratums_curve_at_the_means():
    fit = ss.cox(simulated(), "time", "event", "x", strata="z")
    for z, line in enumerate(fit.plot_log_log().lines):
        curve = fit.survival({"x": simulated()["x"].mean(), "z": z}, times=line.get_xdata()).pl()
        assert_close(line.get_ydata(), np.log(-np.log(curve["survival"])), SAME)


def test_each_term_may_have_its_own_function_of_time(tmp_path):
    fit, expected = ss.cox(simulated(), "time", "event", "x + z", strata="site"), R["own_transforms"]
    varying = fit.time_effects(["z", "x"], transform="identity, log")
    assert varying.table["term"].to_list() == ["x", "z", "x:log(t)", "z:t"]
    assert_columns(varying.table, {name: expected[name] for name in ("coef", "std_err")})
    assert_close([varying.loglik, varying.df], [expected["loglik"], 2])
    x, z, with_log, with_time = expected["coef"]
    varying.save(tmp_path / "model.json")
    kept = Path(__file__).parents[1] / "released" / "models" / "v1-own-transforms.json"
    for found in (varying, ss.load(tmp_path / "model.json"), ss.load(kept)):
        assert_close(found.at(10)["coef"], [x + with_log * np.log(10), z + with_time * 10])
    with pytest.raises(ss.DataError, match="one for each of the terms x, z"):
        fit.time_effects(transform="log, log, sqrt")


@pytest.mark.thorough
def test_two_names_for_one_function_give_the_same_robust_fit_and_curves(any_blocks):
    fit = ss.cox(simulated(), "ceil(time / 5)", "event", "x + z", cluster="id")
    one, two = fit.time_effects(), fit.time_effects(transform=["log", lambda t: np.log(t)])
    assert_columns(two.table, one.table.drop("term"))
    assert_columns(*(each.survival({"x": 1, "z": 1}, times=[2, 5]).pl() for each in (one, two)))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("exponential", {"rate": 0.3}),
        ("weibull", {"shape": 1.5, "scale": 2}),
        ("lognormal", {"meanlog": -0.2, "sdlog": 0.7}),
        ("gamma", {"shape": 2.5, "rate": 1.2}),
        ("loglogistic", {"shape": 1.5, "scale": 2}),
    ],
)
def test_a_distributions_curves_are_rs(name, parameters):
    assert_columns(ss.distribution_curves(name, parameters, times=[0.5, 3]).table, R["distributions"][name])


def test_distributions_by_algebra():
    def curves(*given):
        return ss.distribution_curves(*given, times=[0.5, 3]).table

    t = np.array([0.5, 3])
    assert_close(curves("gompertz", {"shape": -0.2, "rate": 0.4})["hazard"], 0.4 * np.exp(-0.2 * t), SAME)
    weibull = curves("generalised-gamma", {"mu": np.log(2), "sigma": 1 / 1.5, "Q": 1})
    assert_columns(weibull, R["distributions"]["weibull"])
    fitted = curves(ss.parametric(B, "t", "e", "x", distribution="exponential"), {"x": 1})
    assert_columns(fitted, {"hazard": [0.2, 0.2], "density": 0.2 * np.exp(-0.2 * t)})
    with pytest.raises(ss.DataError, match="shape, scale"):
        curves("weibull", {"rate": 1})


def test_a_report_names_its_strata_and_reference_levels():
    printed = repr(ss.cox(simulated(), "time", "event", "C(arm, ref='b') + C(z) + x", strata="site"))
    assert "\nStrata: site\nReference levels: arm=b, z=0\n" in printed
    assert "Reference" not in repr(ss.parametric(simulated(), "time", "event", "0 + arm"))


@pytest.mark.thorough
def test_a_report_counts_the_clusters_even_if_they_are_never_at_risk_of_an_event(any_blocks):
    idle = pl.DataFrame({"id": [901, 902], "time": [0.5, 9], "event": [0, 0], "x": [0.0, 1], "site": ["west", "none"]})
    rows = pl.concat([simulated().select(idle.columns), idle], how="vertical_relaxed")
    fits = [ss.cox(rows, "time", "event", "x", strata="site", cluster="id")]
    fits += [ss.fine_gray(rows, "time", "event", "x", of=1, cluster="id")]
    for fit in fits:
        assert f"They come from {rows['id'].n_unique()} subjects or clusters" in repr(fit)
