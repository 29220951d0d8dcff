"""Tests, contrasts and limits, on Cox fits."""

import math

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.errors import quiet
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, r_answers, simulated
from tests.support.doors import DOORS, run_cli, through

R = r_answers("cox_options")


def model(formula, data=None, **options):
    data = simulated() if data is None else data
    return ss.cox(data, "time", "event", formula, **{"entry": "entry", "strata": "site", **options})


def test_the_three_tests_agree_with_r(any_blocks):
    fit = model("x + age + arm")
    assert_columns(fit.tests().table, {"statistic": R["overall"], "df": [4] * 3})
    for test in (fit.tests("arm"), fit.tests(["arm=b", "arm=c"]), fit.tests(against=model("age + x"))):
        assert_columns(test.table, {"statistic": R["arm"], "df": [2] * 3})
    assert_close([fit.aic, fit.r_squared()], [R["aic"], R["r_squared"]])
    assert_close(fit.r_squared("events"), 1 - math.exp(-R["overall"][0] / fit.n_events))


def test_a_fit_nested_only_in_the_span_of_its_columns():
    fit = model("z + ns(x, df=3)")
    for test in (fit.tests(against=model("z + x")), fit.tests(["ns(x)[2]", "ns(x)[3]"])):
        assert_columns(test.table, {"statistic": R["linearity"], "df": [2] * 3})


@pytest.mark.parametrize("door", DOORS)
def test_tests_by_term(door):
    rows = through(door, "term-tests", simulated(), time="time", event="event", formula="x + age + arm")
    assert_columns(rows, {"term": ["x", "age", "arm"], "statistic": R["by_term"], "df": [1, 1, 2]})


def test_a_robust_variance_allows_wald_and_score_tests_only(any_blocks):
    clustered = model("x + age + arm", cluster="id", sampling_weights="sw")
    assert_close(clustered.tests().table["statistic"], [None, *R["robust"]])
    assert_close(clustered.tests("arm", method="score").table["statistic"], R["robust_arm"])
    assert_close(model("x + age + arm", sampling_weights="sw").tests().table["statistic"], [None, *R["sampled"]])
    assert_close(clustered.term_tests().table["statistic"][:2], clustered.table["z"][:2] ** 2, SAME)
    assert (clustered.aic, clustered.r_squared()) == (None, None)
    for invalid in (clustered.profile_limits, lambda: clustered.term_tests("likelihood-ratio")):
        with pytest.raises(ss.DataError, match="not valid with a robust variance"):
            invalid()


def test_too_few_clusters_give_no_joint_test():
    assert model("x + age + arm", cluster="site").tests(method="wald").table["statistic"][0] is None


@pytest.mark.parametrize(
    ("smaller", "message"),
    [
        (lambda: model("x", simulated().slice(1)), "different rows"),
        (lambda: model("x", strata=None), "different rows"),
        (lambda: model("z"), "a term that this one lacks"),
        (lambda: model("x + age + z"), "a term that this one lacks"),
        (lambda: model("x", ties="breslow"), "another likelihood"),
        (lambda: model("x", simulated().with_columns(pl.col("x").reverse())), "another likelihood"),
        (lambda: model("age + x"), "nothing to test"),
        (lambda: "x", "must be a fitted model"),
    ],
)
def test_fits_that_are_not_nested_are_refused(smaller, message):
    with pytest.raises(ss.DataError, match=message):
        model("x + age").tests(against=smaller())


def test_profile_limits_agree_with_r():
    assert_close(model("x + age + arm").profile_limits("x").table.select("lower", "upper").row(0), R["profile"])


def test_an_infinite_coefficient_has_a_likelihood_ratio_and_one_finite_limit():
    with quiet():
        fit = ss.cox(pl.DataFrame({"t": range(1, 7), "e": 1, "x": [1, 1, 1, 0, 0, 0]}), "t", "e", "x")
    # The likelihood is r/(3r + 3) * r/(2r + 3) * r/(r + 3) / 6, which rises from 1/720 to 1/36.
    assert_close(fit.tests().table["statistic"][:2], [2 * math.log(20), None])
    r, upper = fit.profile_limits().table.select("lower", "upper").row(0)
    assert_close(-2 * math.log(6 * r**3 / ((3 * r + 3) * (2 * r + 3) * (r + 3))), 1.959963984540054**2)
    assert upper == math.inf
    assert fit.contrast({"x": 1}).table["coef"][0] is None


def test_an_aliased_term_has_no_test_and_costs_no_degree_of_freedom():
    with quiet():
        fit = ss.cox(B, "t", "e", "x + I(2 * x)")
    assert_columns(fit.tests().table, ss.cox(B, "t", "e", "x").tests().table, SAME)
    assert fit.term_tests().table.row(1) == ("I(2 * x)", None, 0, None)
    assert fit.profile_limits().table["lower"][1] is None
    assert_close(fit.variance_inflation().table["vif"], [1, None], SAME)


def test_variance_inflation_agrees_with_r(any_blocks):
    assert_close(model("x + age + I(age^2) + arm", weights="w").variance_inflation().table["vif"], R["vif"])


def test_a_ratio_between_profiles_is_a_contrast():
    fit = model("log(age) + x * arm + z")
    ratio = fit.ratio({"age": 60, "arm": "b", "x": 2}, {"age": 30, "arm": "c"}).table
    weights = {"log(age)": math.log(2), "arm=b": 1, "arm=c": -1, "x:arm=b": 2, "x:arm=c": -2}
    assert_columns(ratio, fit.contrast(weights).table.drop("term"), SAME)
    assert_columns(fit.ratio({"z": 1}, {"z": 0}).table, fit.table.filter(term="z").drop("term", "status"), SAME)


@pytest.mark.parametrize(
    ("profile", "reference", "message"),
    [
        ({"arm": "b"}, {"arm": "a"}, "depends on 'x'"),
        ({"arm": "q", "x": 0}, {"arm": "a"}, "has not seen"),
        ({"aeg": 1}, {"aeg": 2}, "no covariate 'aeg'"),
        ({"age": 0}, {"age": 1}, "log"),
        ({"age": "old"}, {"age": 1}, "age"),
        ({"age": None}, {"age": 1}, "one value"),
        ({"age": 1}, {}, "do not differ"),
    ],
)
def test_bad_profiles_are_refused(profile, reference, message):
    with pytest.raises(ss.DataError, match=message):
        model("log(age) + x * arm").ratio(profile, reference)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("df", "ns(x, df=4)", {}),
        ("repeated", "ns(x, df=5)", {"weights": "w"}),
        ("knots", "ns(x, knots=[1, -0.5])", {}),
        ("product", "ns(x, 2):z", {}),
        ("boundary", "ns(x, df=3, boundary=[-1.5, 1.5])", {}),
    ],
)
def test_splines_agree_with_r_within_and_beyond_the_data(name, formula, options):
    fit, r = model(formula, **options), R["splines"][name]
    assert_close(fit.loglik, r["loglik"])
    held = {"z": 1} if name == "product" else {}
    assert_close([fit.ratio({"x": x, **held}, {"x": 0}).table["coef"][0] for x in (-5, 0.3, 6)], r["effects"])


def test_a_spline_does_not_depend_on_the_origin_or_the_units():
    assert_close(model("ns(1e6 * x + 1e9, df=4)").loglik, R["splines"]["df"]["loglik"], SAME)


@pytest.mark.parametrize(
    "formula",
    [
        "ns(x)",
        "ns(x, df=0)",
        "ns(x, df=2.5)",
        "ns(x, df=99)",
        "ns(x, df=2, knots=[0])",
        "ns(x, knots=[50])",
        "ns(x, knots='a')",
        "ns(x, df=2, boundary=[1])",
        "ns(x, df=2, boundary=[50, 60])",
        "ns(z, df=3)",
        "ns(arm, df=2)",
        "C(arm, coding='helmert')",
    ],
)
def test_bad_splines_and_codings_are_refused(formula):
    with pytest.raises(ss.DataError):
        model(formula)


def test_deviations_are_effects_less_their_mean():
    effects = np.array([0, *model("arm").table["coef"]])
    deviations = model("C(arm, ref='c', coding='deviation')").table
    assert_columns(deviations, {"term": ["arm=a", "arm=b"], "coef": (effects - effects.mean())[:2]}, SAME)


def test_the_forest_plot_draws_each_estimate_and_names_what_has_none():
    with quiet():
        fit = model("x + I(2 * x) + z")
    ax = fit.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "I(2 * x)", "z"]
    assert ax.texts[1].get_text() == "aliased"
    drawn = np.concatenate([line.get_xdata() for line in ax.lines[1:]])
    assert_close(drawn, fit.table[[0, 2]].select("lower", "upper", "hazard_ratio").to_numpy().ravel(), SAME)


@pytest.mark.parametrize("door", DOORS[1:])
@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("cox", {"time": "time", "ties": "exact-marginal"}),
        ("cox", {"time": "time", "firth": True}),
        ("cox", {"time": "time", "frailty": "arm"}),
        ("term-tests", {"time": "time", "method": "score", "group_by": "site"}),
        ("conditional-logistic", {"strata": "id"}),
    ],
)
def test_every_door_gives_the_same(door, verb, options):
    arguments = {"event": "event", "formula": "z + ns(x, df=2)", **options}
    assert_columns(
        through(door, verb, simulated(), **arguments), through("python", verb, simulated(), **arguments), SAME
    )


def test_the_command_line_draws_the_forest_plot(tmp_path):
    B.write_csv(data := tmp_path / "b.csv")
    status, _, err = run_cli("cox", data, "--time=t", "--event=e", "--formula=x", "--plot", tmp_path / "forest.svg")
    assert status == 0, err
    assert "Hazard ratio" in (tmp_path / "forest.svg").read_text()


@pytest.mark.parametrize(
    ("formula", "distribution", "df"), [("age", "weibull", 4), ("ns(age, df=3) + arm", "exponential", 1)]
)
def test_parameters_outside_the_design_are_estimated_again_or_tested(formula, distribution, df):
    full = ss.parametric(simulated(), "exact", "event", "ns(age, df=3) + arm")
    smaller = ss.parametric(simulated(), "exact", "event", formula, distribution=distribution)
    assert full.tests(against=smaller).table.row(0)[1:3] == (pytest.approx(2 * (full.loglik - smaller.loglik)), df)
    null = ss.parametric(simulated(), "exact", "event", None)
    assert full.tests().table.row(0)[1:3] == (pytest.approx(2 * (full.loglik - null.loglik)), 5)


def test_a_saved_model_remembers_its_knots_and_coding(tmp_path):
    fit = model("ns(x, df=4) + C(arm, coding='deviation')")
    fit.save(tmp_path / "model.json")
    loaded, profiles = ss.load(tmp_path / "model.json"), ({"x": 1.5, "arm": "a"}, {"x": -1, "arm": "c"})
    assert_columns(loaded.ratio(*profiles).table, fit.ratio(*profiles).table, SAME)
    assert_columns(loaded.term_tests("wald").table, fit.term_tests("wald").table, SAME)
    with pytest.raises(ss.DataError, match="saved model"):
        loaded.tests()
