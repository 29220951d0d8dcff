import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.errors import quiet
from survsql.plots import additive as plots
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, dataset, r_answers, simulated
from tests.support.doors import DOORS, through
from tests.support.reference import reference_data, reproduces

LATE = {"entry": "entry", "weights": "w"}
EARLY = "event = 1 AND time <= 40"
MODELS = {
    "lung": ("cancer", "time", "status = 2", "age + sex + ph.ecog", {}),
    "veteran": ("veteran", "time", "status", "celltype", {}),
    "continuous": (None, "exact", "event", "x + arm", {"entry": "entry"}),
    "frequencies": (None, "time", EARLY, "x + arm", LATE),
    "both_weights": (None, "time", EARLY, "x + arm", {**LATE, "sampling_weights": "sw"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_r(name, any_blocks):
    data, *arguments, options = MODELS[name]
    with quiet():
        fit = ss.aalen(dataset(data) if data else simulated(), *arguments, **options)
    r = r_answers("additive")[name]
    assert_close(fit.last_time, r["last_time"])
    assert_columns(fit.at(r["times"]), {"coef": r["coef"], "std_err": r["std_err"]})
    for method, expected in r["tests"].items():
        table = fit.tests(method).table
        assert_close(table["z"][:-1], expected["z"], name=method)
        assert_close(table["statistic"][-1], expected["global"], name=method)
    assert_columns(fit.table, fit.at(fit.table["time"].unique()), SAME)


def test_two_groups_give_nelson_aalen_estimates_until_one_runs_out():
    # x = 0 fails at 2 and 5, of 4 and 3 at risk; x = 1 at 1, 4 and 7, of 4, 2 and 1. At 8 only x = 0 is left.
    fit = ss.aalen(B, "t", "e", "x", min_at_risk=0)
    base, other = np.cumsum([0, 1 / 4, 0, 1 / 3, 0]), np.cumsum([1 / 4, 0, 1 / 2, 0, 1])
    expected = {"time": [1, 2, 4, 5, 7] * 2, "n_risk": [8, 7, 5, 4, 2] * 2, "coef": [*base, *(other - base)]}
    assert_columns(fit.table, expected, SAME)
    std_err = np.sqrt(1 / 16 + 1 / 9 + 1 / 16 + 1 / 4 + 1)
    assert_columns(fit.table[-1], {"std_err": std_err, "upper": 7 / 6 + 1.959963984540054 * std_err}, SAME)
    assert_close(fit.at([0.5, 7.9, 8])["coef"], [0, 7 / 12, None, 0, 7 / 6, None], SAME)
    assert ss.aalen(B, "t", "e", "x").last_time == 5


def test_the_estimate_stops_when_a_level_has_nobody_left(any_blocks):
    fit = ss.aalen(simulated(), "time", "event", "x + arm", **LATE, min_at_risk=0)
    assert fit.last_time == simulated().filter(arm="b")["time"].max() < simulated().filter(event=1)["time"].max()


def test_with_no_covariates_it_is_the_nelson_aalen_estimate():
    fit = ss.aalen(B, "t", "e", "1")
    assert_close(fit.table["coef"], np.cumsum(1 / np.array([8, 7, 5, 4, 2, 1])), SAME)
    assert fit.tests().table.row(-1) == ("GLOBAL", None, None, 0, None)


def test_a_step_that_is_zero_has_no_rounding_in_it(trial):
    first = ss.aalen(trial, "weeks", "relapsed", "arm").at(5)  # only the placebo arm has had events
    assert first.select("coef", "std_err").row(0) == (0, 0)


def test_nothing_is_estimated_beyond_the_last_follow_up():
    fit = ss.aalen(B, "t", "e = 1 AND t < 3", "x")
    assert_close(fit.at([8, 8.5])["coef"], [1 / 4, None, 0, None], SAME)


def test_early_times_without_full_rank_are_skipped_and_reported(any_blocks):
    rows = simulated().with_columns(entry=5 * pl.col("z")).filter(pl.col("time") > pl.col("entry"))
    with pytest.warns(ss.FitWarning, match="At 5 of the earlier event times"):
        fit = ss.aalen(rows, "time", "event", "x + z", entry="entry")
    assert_columns(fit.table, ss.aalen(rows.filter(pl.col("time") > 5), "time", "event", "x + z").table, SAME)


def test_large_and_aliased_covariates():
    plain = ss.aalen(B, "t", "e", "x")
    with pytest.warns(ss.FitWarning, match="No coefficient for y"):
        fit = ss.aalen(B.with_columns(x=pl.col("x") + 1e6, y=2 * pl.col("x")), "t", "e", "x + y")
    assert_columns(fit.table.filter(term="x"), plain.table.filter(term="x"), SAME)
    assert fit.table.filter(term="y")["coef"].is_null().all()
    x = plain.tests().table["statistic"][1]
    assert_close(fit.tests().table["statistic"][1:], [x, None, x], SAME)


def test_reproduces_the_computed_entry():
    found = ss.aalen(reference_data("hmohiv.csv"), "time", "censor", "I(age - 35) + drug").at(12)
    coef, std_err = (dict(zip(["const", "age_c", "drug"], found[name], strict=True)) for name in ("coef", "std_err"))
    reproduces("aalen_additive", {"B": coef, "se": std_err})


@pytest.mark.parametrize("door", DOORS)
def test_every_door_fits_each_group(door):
    model = {"time": "time", "event": "event", "formula": "x + z", "group_by": "site", "weights": "w"}
    fit = ss.aalen(simulated().filter(site="west"), "time", "event", "x + z", weights="w")
    for verb, options, expected in [
        ("aalen", {}, fit.table),
        ("aalen", {"times": [5, 20]}, fit.at([5, 20])),
        ("aalen-test", {"method": "km"}, fit.tests("km").table),
    ]:
        found = through(door, verb, simulated(), **model, **options).filter(grp="west")
        assert_columns(found, expected.with_columns(last_time=fit.last_time, n_skipped=0), SAME)


def test_the_plot_draws_the_table_and_says_when_it_thins_it(monkeypatch):
    fit = ss.aalen(simulated(), "time", "event", "x + z")
    panels = fit.plot()
    assert len(panels) == 3
    assert_close(panels[1].lines[0].get_ydata()[1:], fit.table.filter(term="x")["coef"], SAME)
    monkeypatch.setattr(plots, "_MOST_TIMES", 10)
    assert "at 10 of" in fit.plot("z")[0].get_title("right")


@pytest.mark.parametrize(
    ("event", "formula", "options", "message"),
    [
        ("false", "x", {}, "no events"),
        ("event", "C(id)", {}, "limit for an additive model"),
        ("event", "x", {"min_at_risk": 401}, "lower min_at_risk"),
        ("event", "x", {"min_at_risk": -1}, "zero or more"),
    ],
)
def test_refusals(event, formula, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.aalen(simulated(), "time", event, formula, **options)
