"""Parametric and cure models on awkward input, by algebra, and through every door."""

from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, simulated
from tests.support.doors import DOORS, run_cli, through

SAVED = Path(__file__).parent / "saved"
PIECEWISE = {"distribution": "piecewise-exponential"}


def test_the_exponential_by_algebra():
    """Three events in 15 units of time with x = 1, and three in 21 with x = 0."""
    fit = ss.parametric(B, "t", "e", "x", distribution="exponential")
    assert_columns(fit.table, {"coef": np.log([7, 5 / 7]), "std_err": np.sqrt([1 / 3, 2 / 3])}, SAME)
    assert_close([fit.loglik, fit.null_loglik], [-3 * np.log(35) - 6, -6 * np.log(6) - 6], SAME)
    expected, event = B["t"].to_numpy() / np.where(B["x"], 5, 7), B["e"].to_numpy()
    assert_columns(fit.residuals("cox-snell", keys="t").pl(), {"t": B["t"], "residual": expected}, SAME)
    assert_close(fit.residuals().pl()["residual"], event - expected, SAME)
    deviance = np.sign(event - expected) * np.sqrt(-2 * (event - expected + event * np.log(expected)))
    assert_close(fit.residuals("deviance").pl()["residual"], deviance, SAME, 1e-7)
    scores = (expected - event)[:, None] * np.column_stack([np.ones(8), B["x"]])
    leading = np.linalg.eigh(scores @ fit.covariance @ scores.T)[1][:, -1]
    assert_close(fit.residuals("lmax").pl()["residual"], np.abs(leading), 1e-8, 1e-9)
    assert_close(fit.predict({"x": [0, 1]}, "risk").pl()["risk"], [1, 1.4], SAME)
    assert_close(fit.predict({"x": [0, 1]}, "risk", reference="mean").pl()["risk"], [1.4**-0.5, 1.4**0.5], SAME)
    assert_close(fit.predict({"x": 0}, reference="mean").pl()["linear_predictor"], np.log(1.4) / 2, SAME)


def test_odds_and_hazard_ratios_are_those_of_the_curves():
    new = pl.DataFrame({"x": [0, 1]})
    fit = ss.parametric(B, "t", "e", "x", distribution="loglogistic")
    odds = 1 / fit.survival(new, times=3).pl()["survival"] - 1
    assert_close(fit.coefficients("po").table["odds_ratio"][1], odds[1] / odds[0], SAME)
    with pytest.raises(ss.DataError, match="no 'ph' form"):
        fit.predict(new, "risk")
    fit = ss.parametric(B, "t", "e", "x")
    hazard = fit.hazard(new, times=3).pl()["hazard"]
    assert_close(fit.coefficients("ph").table["hazard_ratio"][1], hazard[1] / hazard[0], SAME)
    with duckdb.connect() as con:
        con.register("new", new)
        risk, median = con.sql(f"SELECT {fit.to_sql('risk')} AS a, {fit.to_sql('median')} AS b FROM new").pl()
    assert_close(risk, hazard / hazard[0], SAME)
    assert_close(fit.survival({"x": 1}, times=median[1]).pl()["survival"], 0.5, SAME)


@pytest.mark.parametrize("door", DOORS)
def test_time_zero(door):
    data = pl.concat([B, pl.DataFrame({"t": [0, 0], "e": [1, 1], "x": [0, 1]})])
    with pytest.raises(ss.DataError, match="exactly time 0 in 2 rows"):
        through(door, "parametric", data, time="t", event="e", distribution="lognormal")
    rate = through(door, "parametric", data, time="t", event="e", breaks=[4], **PIECEWISE)["hazard_ratio"][0]
    assert_close(rate, 5 / 26, SAME)
    censored = through(door, "parametric", data, time="t", event="e = 1 AND t > 0")
    assert_columns(censored, ss.parametric(B, "t", "e").table, SAME)
    intervals = pl.DataFrame({"a": [0, 1, 2, 3], "b": [1, 2, 3, 4]})
    found = through(door, "parametric", intervals, time="a", upper="b", distribution="lognormal")
    assert_columns(found, ss.parametric(intervals, "a", upper="b", distribution="lognormal").table, SAME)


@pytest.mark.parametrize("door", DOORS)
def test_the_doors_agree(door):
    data, shared = simulated(), {"time": "time", "event": "event", "formula": "x + arm"}
    found = through(door, "parametric", data, form="ph", group_by="site", entry="entry", **shared)
    expected = ss.parametric(data.filter(site="west"), entry="entry", **shared)
    assert_columns(found.filter(grp="west"), expected.coefficients("ph").table, SAME)
    assert_close(found["loglik"][-1], expected.loglik, SAME)
    names = ["weibull", "exponential", "gompertz"]
    found = through(door, "compare-distributions", data, distributions=names, **shared)
    assert_columns(found, ss.compare_distributions(data, distributions=names, **shared).table, SAME)
    options = {"time": "time", "event": "cause = 1 AND time < 20", "formula": "x", "latency": "z"}
    assert_columns(through(door, "cure", data, **options), ss.cure(data, **options).table, 1e-7)


def test_comparison_is_that_of_separate_fits(trial):
    found = ss.compare_distributions(trial, "weeks", "relapsed", "arm", breaks=[10])
    rows = {row["distribution"]: row for row in found.table.iter_rows(named=True)}
    assert len(rows) == 8
    assert found.table["aic"].is_sorted()
    for name in ("weibull", "gompertz"):
        assert_close(rows[name]["aic"], ss.parametric(trial, "weeks", "relapsed", "arm", distribution=name).aic, SAME)
    statistic = 2 * (found.fits["generalised-gamma"].loglik - found.fits["exponential"].loglik)
    assert_close(
        [rows["exponential"][key] for key in ("statistic", "df", "p_value")], [statistic, 2, np.exp(-statistic / 2)]
    )
    assert rows["loglogistic"]["against"] is None


@pytest.mark.parametrize("distribution", ["weibull", "gompertz"])
def test_units_shifts_and_split_follow_up_change_nothing(distribution):
    data = simulated()
    fit = ss.parametric(data, "exact", "event", "x", distribution=distribution)
    moved = ss.parametric(
        data.with_columns(pl.col("x") + 1e6), "exact * 86400", "event", "x", distribution=distribution
    )
    assert_columns(moved.table[1], fit.table[1], 1e-7)
    assert_columns(
        moved.survival({"x": 1e6}, times=86400).pl().drop("time"),
        fit.survival({"x": 0}, times=1).pl().drop("time"),
        1e-7,
    )
    assert_close(moved.tests().table["statistic"], fit.tests().table["statistic"])
    assert_columns(moved.profile_limits().table, fit.profile_limits().table)
    first = data.with_columns(start=0.0, exact=pl.col("exact") / 2, event=pl.lit(0, pl.Int64))
    halves = pl.concat([first, data.with_columns(start=pl.col("exact") / 2)])
    split = ss.parametric(halves, "exact", "event", "x", entry="start", distribution=distribution)
    assert_columns(split.table, fit.table, 1e-8)


def test_weights_are_repeated_rows_under_clustering_too(any_blocks):
    data, options = simulated(), {"cluster": "id", "sampling_weights": "sw", "distribution": "lognormal"}
    repeated = data[np.repeat(np.arange(400), data["w"]).tolist()]
    expected = ss.parametric(repeated, "time", "event", "x", **options).table
    assert_columns(ss.parametric(data, "time", "event", "x", weights="w", **options).table, expected, 1e-8)


def test_aliased_and_infinite_terms():
    with pytest.warns(ss.FitWarning, match="y, c: aliased"):
        fit = ss.parametric(B.with_columns(y=2 * pl.col("x"), c=0.1), "t", "e", "x + y + c")
    assert_columns(fit.table.filter(status="ok"), ss.parametric(B, "t", "e", "x").table, SAME)
    for formula, statuses in (("I(1 - e)", ["ok", "infinite", "ok"]), ("e", ["infinite", "infinite", "ok"])):
        with pytest.warns(ss.FitWarning, match="infinite"):
            fit = ss.parametric(B, "t", "e", formula)
        assert (fit.table["status"].to_list(), fit.converged) == (statuses, False)


def test_a_column_that_the_sample_misses_is_not_aliased(request):
    data = simulated().with_columns(rare=pl.int_range(400).is_in([1, 2, 3, 5]))
    expected = ss.parametric(data, "time", "event", "x + rare").table
    request.getfixturevalue("tiny_blocks")
    assert_columns(ss.parametric(data, "time", "event", "x + rare").table, expected, 1e-8)


def test_fits_without_a_maximum_say_so():
    tied, uniform = pl.DataFrame({"t": [5.0] * 6}), pl.DataFrame({"t": range(1, 21)})
    for data, name in ((tied, "weibull"), (tied, "lognormal"), (uniform, "generalised-gamma")):
        with pytest.warns(ss.FitWarning):
            assert not ss.parametric(data, "t", "true", distribution=name).converged
    with pytest.warns(ss.FitWarning, match="generalised-gamma"):
        table = ss.compare_distributions(uniform, "t", "true", distributions=["generalised-gamma", "weibull"]).table
    assert table.select("distribution", pl.col("aic").is_null(), "against").rows() == [
        ("weibull", False, None),
        ("generalised-gamma", True, None),
    ]
    with pytest.warns(ss.FitWarning) as caught:
        fit = ss.cure(uniform, "t", "true")
    assert "no plateau" in str(caught[-1].message)
    assert_close(fit.table["coef"][1:], ss.parametric(uniform, "t", "true").table["coef"])


def test_a_fit_with_no_maximum_predicts_with_a_warning_and_no_limits():
    with pytest.warns(ss.FitWarning):
        fit = ss.parametric(B, "t", "e", "e")
    with pytest.warns(ss.FitWarning, match="not to be trusted"):
        assert fit.survival({"e": 1}, times=2).pl().row(0)[2:] == (None, None, None)


@pytest.mark.parametrize("distribution", ["weibull", "lognormal", "gompertz"])
@pytest.mark.parametrize(("time", "upper"), [("0", "t"), ("5 * (1 - e)", "CASE WHEN e = 1 THEN 5 END"), ("2", "3")])
def test_intervals_that_do_not_identify_the_model(distribution, time, upper):
    with pytest.warns(ss.FitWarning):
        assert not ss.parametric(B, time, upper=upper, distribution=distribution).converged


def test_bounds_may_be_text():
    expected = ss.parametric(B, "t", upper="t + 1").table
    assert_columns(ss.parametric(B, "t", upper="(t + 1)::VARCHAR").table, expected, SAME)


def test_a_tiny_scale_converges():
    """Raising the times to a power multiplies every coefficient, and the scale, by it."""
    expected = ss.parametric(simulated(), "exact", "event", "x", distribution="loglogistic").table["coef"]
    for power in (1e-3, 3e-4, 1e-4):
        time = f"1000 * pow(exact, {power})"
        fit = ss.parametric(simulated(), time, "event", "x", distribution="loglogistic", time_decimals=None)
        assert fit.converged
        assert_close(fit.table["coef"][1:], [expected[1] * power, expected[2] + np.log(power)])


def test_validation_on_new_rows():
    fit = ss.parametric(B, "t", "e", "x", distribution="exponential")
    new = pl.DataFrame({"days": [1, 2, 9], "x": [1, 0, 1]})
    assert_close(fit.concordance(new, time="days", event="true").estimate, 0.5)
    errors = np.exp([-3 / 5, -3 / 7, -3 / 5]) - [0, 0, 1]
    assert_close(fit.brier_score(new, times=3, time="days", event="true").table["brier"], np.mean(errors**2), SAME)
    cured = ss.cure(simulated(), "time", "cause = 1 AND time < 20", "x")
    expected = ss.cox(simulated(), "time", "cause = 1 AND time < 20", "x").concordance()
    assert_close(cured.concordance().estimate, expected.estimate, SAME)


def test_goodness_of_fit_is_the_test_of_added_groups(any_blocks):
    data = simulated().with_columns(group=(pl.col("x") > -0.5).cast(int) + (pl.col("x") > 0.5))
    fit = ss.parametric(data, "time", "event", "x", entry="entry")
    breaks = -fit.table["coef"][1] * np.array([-0.4999, 0.5001])
    expected = ss.parametric(data, "time", "event", "x + C(group)", entry="entry").tests("group").table["statistic"]
    assert_close(fit.goodness_of_fit(breaks=breaks, method="likelihood-ratio").statistic, expected[0])
    found = fit.goodness_of_fit(breaks=breaks)
    assert_close([found.statistic, found.df], [expected[2], 2])
    residuals = fit.residuals("cox-snell").pl()["residual"]
    assert_close(found.table["expected"], np.bincount(data["group"], residuals), SAME)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either event or"),
        ({"event": "e", "upper": "t"}, "either event or"),
        ({"event": "false"}, "no events"),
        ({"upper": "t / 2"}, "is after upper"),
        ({"upper": "t + 2", "entry": "t + 1"}, "is after time"),
        ({"event": "e", "distribution": "normal"}, "distribution must be"),
        ({"event": "e", "breaks": [2]}, "and no other"),
        ({"event": "e", **PIECEWISE}, "and no other"),
        ({"event": "e", "breaks": [3, 2], **PIECEWISE}, "increasing"),
        ({"event": "e", "breaks": [3, 8], **PIECEWISE}, "Nobody is at risk between 8 and inf"),
        ({"event": "e", "breaks": [0.5], "entry": "0.5", **PIECEWISE}, "Nobody is at risk between 0 and 0.5"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.parametric(B, "t", **options)


def test_what_intervals_rule_out():
    fit = ss.parametric(B, "t", formula="x", upper="t + 1")
    for method in (fit.residuals, fit.concordance, fit.goodness_of_fit, lambda: fit.plot(kind="cox-snell")):
        with pytest.raises(ss.DataError, match="exact or right-censored"):
            method()
    assert len(fit.plot(kind="survival").lines) == 1


def test_plots_draw_the_fitted_curves(trial, tmp_path):
    fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential")
    observed, fitted = fit.plot(group_by="arm").lines[2:]
    assert_close(fitted.get_ydata(), np.exp(-21 / 182 * fitted.get_xdata()), SAME)
    assert_close(observed.get_ydata()[:2], [1, 19 / 21], SAME)
    assert_close(fit.plot(kind="hazard", group_by="arm").lines[0].get_ydata(), np.full(120, 9 / 359))
    assert_close(fit.plot(kind="cox-snell").lines[0].get_xdata()[-1], 23 * 21 / 182)
    assert fit.plot(kind="forest").get_xlabel() == "Time ratio (95% limits)"
    (panel,) = fit.plot_residuals()
    assert_close(np.sort(panel.collections[0].get_offsets()[:, 1].data), fit.residuals().pl()["residual"].sort())
    assert [panel.get_xlabel() for panel in fit.plot_residuals("dfbeta")] == ["arm=placebo"]
    trial.write_csv(tmp_path / "trial.csv")
    for verb in ("parametric", "cure"):
        words = [verb, tmp_path / "trial.csv", "--time", "weeks", "--event", "relapsed"]
        assert run_cli(*words, "--plot", tmp_path / f"{verb}.png")[0] == 0
        assert (tmp_path / f"{verb}.png").stat().st_size


def test_files_saved_by_version_1_still_load(trial):
    fits = {
        "weibull": ss.parametric(trial, "weeks", "relapsed", "arm"),
        "piecewise": ss.parametric(trial, "weeks", "relapsed", "arm", breaks=[10], **PIECEWISE),
        "cure": ss.cure(trial, "weeks", "relapsed AND weeks < 15", "arm", latency="arm", model="non-mixture"),
    }
    for name, fit in fits.items():
        loaded = ss.load(SAVED / f"{name}.json")
        assert_columns(loaded.table, fit.table)
        assert_columns(loaded.survival(trial, times=12).pl(), fit.survival(times=12).pl())
        with pytest.raises(ss.DataError, match="saved model"):
            loaded.residuals()
