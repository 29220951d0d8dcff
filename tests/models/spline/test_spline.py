"""Royston and Parmar's model against flexsurv and rstpm2, against the families that it contains, and by algebra."""

import functools
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import dataset, r_answers, simulated
from tests.support.doors import through

R = functools.partial(r_answers, "flexible")
WOMEN = {"hormon": [0, 1], "age": [45, 60]}
PEOPLE = {"z": [0, 1], "x": [-0.5, 1.0]}


@functools.cache
def gbsg():
    return dataset("gbsg").with_columns(years=pl.col("rfstime") / 365.25)


@functools.cache
def breast(formula="hormon + age", **options):
    return ss.parametric(gbsg(), "years", "status", formula, distribution="spline", time_decimals=None, **options)


def spline(formula="z + x", event="event", **options):
    return ss.parametric(simulated(), "exact", event, formula, distribution="spline", **options)


def like_flexsurv(fit, answer):
    """flexsurv calls the intercept gamma0, and a covariate's effect on the k-th basis function gammak(name)."""

    def theirs(name):
        covariate, _, k = name.partition("spline_")
        return (
            "gamma0"
            if name == "Intercept"
            else name
            if not k
            else f"gamma{k}" + f"({covariate[:-1]})" * bool(covariate)
        )

    names = list(map(theirs, fit.table["term"]))
    assert sorted(names) == sorted(answer["coef"])
    assert_columns(fit.table, {column: [answer[column][name] for name in names] for column in ("coef", "std_err")})
    assert_close(fit.loglik, answer["loglik"], SAME)
    assert_close(np.log(fit.knots), answer["knots"])


def predicts_like_flexsurv(fit, answer):
    for kind in ("survival", "hazard"):
        found = getattr(fit, kind)(WOMEN, times=[0.1, 1, 3, 9]).pl()
        assert_columns(found, {kind: answer[kind]["estimate"], "std_err": answer[kind]["std_err"]})
    assert_close(fit.restricted_mean(WOMEN, tau=9).pl()["mean"], answer["mean"])
    assert_close(fit.quantiles(WOMEN, 0.3).pl()["time"], answer["quantile"])


@pytest.mark.parametrize("scale", ["hazard", "odds", "normal"])
def test_each_scale_is_flexsurvs(scale):
    like_flexsurv(breast(scale=scale), R()["scales"][scale])
    predicts_like_flexsurv(breast(scale=scale), R()["scales"][scale])


def test_an_effect_that_varies_is_flexsurvs():
    like_flexsurv(breast(df=2, varying="hormon"), R()["varying"])
    predicts_like_flexsurv(breast(df=2, varying="hormon"), R()["varying"])


@pytest.mark.thorough
def test_late_entry_weights_and_chosen_knots_are_flexsurvs(any_blocks):
    like_flexsurv(spline(entry="entry", weights="w", scale="odds", knots=[6, 20], boundary_knots=[1, 40]), R()["entry"])


def test_intervals_are_flexsurvs():
    seen = "CASE WHEN event = 1 AND z = 0 THEN floor(exact / 4) * 4 {} ELSE exact END"
    upper = f"CASE WHEN event = 1 THEN {seen.format('+ 4')} END"
    options = {"distribution": "spline", "knots": [10], "boundary_knots": [1, 40]}
    like_flexsurv(
        ss.parametric(simulated(), seen.format(""), formula="z + x", upper=upper, **options), R()["intervals"]
    )


RATE = "exp(-8 + 0.05 * age + 0.002 * exact)"


def test_an_excess_hazard_is_flexsurvs():
    like_flexsurv(spline(background=RATE), R()["excess"]["spline"])


@pytest.mark.parametrize(("ours", "theirs"), [("weibull", "weibull"), ("lognormal", "lnorm"), ("gompertz", "gompertz")])
def test_other_families_excess_hazards_are_flexsurvs(ours, theirs):
    fit, answer = (
        ss.parametric(simulated(), "exact", "event", "z + x", distribution=ours, background=RATE),
        R()["excess"],
    )
    assert_close(fit.loglik, answer[theirs]["loglik"], SAME)
    assert_columns(
        fit.table[1:3], {column: [answer[theirs][column][x] for x in "zx"] for column in ("coef", "std_err")}
    )


@pytest.mark.parametrize("case", ["varying", "excess"])
def test_effects_with_knots_of_their_own_are_rstpm2s(case):
    """Its basis is another, so the curves are compared and not the spline's coefficients."""
    if case == "varying":
        fit, rows, times = breast(df=4, varying="hormon", varying_df=3), WOMEN, [0.5, 1, 3, 6]
    else:
        fit, rows, times = spline(entry="entry", background=RATE, varying="z", varying_df=2), PEOPLE, [2, 10, 30]
    answer, (exposure, other) = R()["rstpm2"][case], rows
    assert_close(fit.loglik, answer["loglik"], SAME)
    assert_close(fit.table["coef"][2], answer["coef"][other])
    found = {
        "survival": fit.survival(rows, times).pl().rename({"survival": "Estimate"}),
        "hazard": fit.hazard(rows, times=times).pl().rename({"hazard": "Estimate"}),
        "ratio": fit.hazard_ratios({exposure: 1}, {exposure: 0}, times=times).table.rename(
            {"hazard_ratio": "Estimate"}
        ),
    }
    for kind, table in found.items():
        assert_columns(table, answer[kind])


@pytest.mark.parametrize(("scale", "family"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")])
@pytest.mark.thorough
def test_a_straight_line_is_the_plain_family(scale, family):
    options = {"entry": "entry", "sampling_weights": "sw", "cluster": "id"}
    fit = spline(df=1, scale=scale, **options)
    plain = ss.parametric(simulated(), "exact", "event", "z + x", distribution=family, **options)
    assert_columns(fit.survival(PEOPLE, [0, 5], after=3).pl(), plain.survival(PEOPLE, [0, 5], after=3).pl(), 1e-7)
    assert_columns(fit.residuals("deviance").pl(), plain.residuals("deviance").pl(), 1e-7)
    assert_close(fit.concordance().estimate, plain.concordance().estimate, SAME)


@pytest.mark.thorough
def test_a_factor_that_varies_on_the_baselines_knots_is_a_fit_for_each_level():
    knots = {"knots": [8, 20], "boundary_knots": [1, 50]}
    fit, apart = spline("arm", varying="arm", **knots), spline(None, group_by="arm", **knots).fits
    assert_close(fit.loglik, sum(each.loglik for each in apart.values()), SAME)
    curves = fit.adjusted_curves(group_by="arm", times=[3, 30]).table
    assert_columns(curves, pl.concat([each.survival({"any": 1}, [3, 30]).pl() for each in apart.values()]), 1e-7)
    constant = spline("arm", **knots)
    assert_close(fit.null_loglik, spline(None, **knots).loglik, SAME)
    tests = fit.term_tests().table
    assert tests.select("term", "df").rows() == [("arm", 8), ("arm:time", 6)]
    assert_close(tests["statistic"][1], 2 * (fit.loglik - constant.loglik))
    assert_close(fit.tests(against=constant).table["statistic"][0], tests["statistic"][1])


@pytest.mark.thorough
def test_a_covariate_far_from_zero_and_times_in_days_change_nothing():
    rows = gbsg().with_columns(born=1990 - pl.col("age"))
    fit = ss.parametric(rows, "rfstime", "status", "hormon + born", distribution="spline", df=4, varying="born")
    found = fit.survival({"hormon": [0, 1], "born": [1945, 1930]}, 3 * 365.25).pl().drop("time")
    assert_columns(found, breast(df=4, varying="age").survival(WOMEN, 3).pl().drop("time"))


def test_an_aliased_column_is_aliased_with_every_function_of_time():
    with pytest.warns(ss.FitWarning, match="No coefficient"):
        fit = spline("z + I(1 - z)", varying="z + I(1 - z)")
    assert (fit.table["status"] == "aliased").sum() == 4
    assert_close(fit.loglik, spline("z", varying="z").loglik, SAME)


@pytest.mark.thorough
def test_a_term_that_varies_has_no_one_ratio():
    fit = breast(df=2, varying="hormon")
    assert fit.table.filter(pl.col("hazard_ratio").is_not_null())["term"].to_list() == ["age"]
    assert ss.report.model(fit).table["status"].to_list() == ["curve", "ok"]
    refused = [
        lambda: fit.ratio({"hormon": 1}, {"hormon": 0}),
        lambda: fit.predict(WOMEN),
        lambda: fit.to_sql("risk"),
        fit.concordance,
        lambda: ss.selection.stepwise(fit),
        lambda: ss.report.subgroups(fit, "hormon", by=["meno"]),
    ]
    for call in refused:
        with pytest.raises(ss.DataError, match=r"var(y|ies)|is a curve"):
            call()


@pytest.mark.parametrize("options", [{"scale": "normal"}, {"df": 4, "varying": "hormon + age", "varying_df": 3}])
@pytest.mark.thorough
def test_sql_and_a_saved_model_predict_as_the_fit_does(options, tmp_path):
    fit, women = breast(**options), pl.DataFrame(WOMEN)
    expected = fit.survival(women, [0, 2, 12]).pl()
    listed = ", ".join(fit.to_sql("survival", time) for time in (0, 2, 12))
    assert_close(np.ravel(duckdb.sql(f"SELECT {listed} FROM women").fetchall()), expected["survival"], 1e-8)
    fit.save(tmp_path / "model.json")
    assert_columns(ss.load(tmp_path / "model.json").survival(women, [0, 2, 12]).pl(), expected, SAME)


def test_a_model_saved_when_splines_were_new_still_opens():
    loaded = ss.load(Path(__file__).parents[2] / "released" / "models" / "v1-spline.json")
    assert_columns(
        loaded.survival(PEOPLE, [2, 10, 30]).pl().rename({"survival": "Estimate"}), R()["rstpm2"]["excess"]["survival"]
    )
    assert "excess hazard" in repr(loaded)


@pytest.mark.thorough
def test_selection_keeps_the_knots():
    found = ss.selection.stepwise(breast("hormon + age + nodes"))
    assert sorted(found.fit.terms) == ["hormon", "nodes"]
    assert_close(found.fit.loglik, breast("hormon + nodes").loglik, SAME)


def test_splines_are_compared_with_the_families_that_they_contain():
    options = {"distributions": ["weibull", "loglogistic", "spline"], "df": [3], "scale": ["hazard", "odds"]}
    table = ss.compare_distributions(gbsg(), "years", "status", "hormon + age", **options).table.sort("distribution")
    assert table["against"].to_list() == ["spline(odds, df=3)", None, None, "spline(hazard, df=3)"]
    assert_close(table["loglik"][1:3], [R()["scales"][scale]["loglik"] for scale in ("hazard", "odds")])


@functools.cache
def with_a_gap():
    """Events come in two bursts, and the spline dips between them."""
    times = np.r_[np.linspace(1, 2, 60), np.linspace(30, 40, 60)]
    with pytest.warns(ss.FitWarning, match="hazard is negative between the times"):
        return ss.parametric(pl.DataFrame({"t": times}), "t", "true", distribution="spline", knots=[1.5, 2.5, 25, 35])


def test_a_negative_hazard_is_reported_and_kept(tmp_path):
    fit, times = with_a_gap(), np.geomspace(1, 40, 200)
    hazard = fit.hazard({"any": 1}, times=times).pl()
    negative = hazard.filter(pl.col("hazard") < 0)
    assert negative.height
    assert negative["lower"].is_null().all()
    cumulative = [fit.cumulative_hazard({"any": 1}, times=times + h).pl()["cumulative_hazard"] for h in (1e-5, -1e-5)]
    assert_close(hazard["hazard"], (cumulative[0] - cumulative[1]) / 2e-5, 1e-3, 1e-6)
    fit.save(tmp_path / "model.json")
    assert "hazard is negative" in repr(ss.load(tmp_path / "model.json"))


def test_a_quantile_is_the_first_time_that_a_curve_reaches_its_level():
    fit, times = with_a_gap(), np.geomspace(1, 40, 4000)
    survival = fit.survival({"any": 1}, times).pl()["survival"].to_numpy()
    rises = survival[np.flatnonzero(np.diff(survival) > 0)]
    level = (rises.min() + rises.max()) / 2
    assert_close(fit.quantiles({"any": 1}, 1 - level).pl()["time"], times[np.argmax(survival < level)], 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": 0}, "df must be a whole number"),
        ({"df": 2.5}, "df must be a whole number"),
        ({"scale": "log"}, "scale"),
        ({"knots": [-1, 2]}, "not their logarithms"),
        ({"knots": [500]}, "between the first and last event times"),
        ({"knots": [5], "df": 4}, "Give one of the two"),
        ({"boundary_knots": [5]}, "two times"),
        ({"varying": "age"}, "the formula does not"),
        ({"varying_df": 2}, "Name their terms"),
        ({"strata": "arm"}, "no strata"),
        ({"event": "false"}, "no events"),
        ({"background": "-1"}, "is negative"),
        ({"background": "CASE WHEN z = 1 THEN 0.01 END"}, "missing at an event"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ss.DataError, match=message):
        spline(**options)


def test_tied_knots_and_options_of_another_family_are_refused():
    with pytest.raises(ss.DataError, match="two knots fall there"):
        ss.parametric(simulated(), "least(time, 5)", "event", distribution="spline")
    with pytest.raises(ss.DataError, match="df goes with distribution='spline'"):
        ss.parametric(simulated(), "time", "event", df=3)


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_the_doors_give_rs_answers(door):
    model = {"time": "years", "event": "status", "formula": "hormon + age", "distribution": "spline"}
    table = through(door, "parametric", gbsg(), **model, scale="normal")
    assert_close(table["ratio"][1], np.exp(R()["scales"]["normal"]["coef"]["hormon"]))
    stored = through(door, "fit", gbsg(), **model, model="parametric", df=4, varying="hormon", varying_df=3)
    found = through(door, "model-predict", pl.DataFrame(WOMEN), models=stored, times=[0.5, 1, 3, 6])
    assert_close(found["survival"], R()["rstpm2"]["varying"]["survival"]["Estimate"])
    compared = through(door, "compare-distributions", gbsg(), **dict(list(model.items())[:3]), df=[3], scale=["odds"])
    assert_close(compared["loglik"][0], R()["scales"]["odds"]["loglik"])
