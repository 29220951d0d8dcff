"""The efficacy table and subgroups, against R."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.printing import printed

R = r_answers("report")


@pytest.fixture
def complete(patchy):
    return patchy.drop_nulls(["x", "site"])


def test_every_number_of_the_efficacy_table_is_rs_and_from_the_same_rows(patchy):
    with pytest.warns(ss.DataWarning, match="with missing site") as said:
        table = ss.report.efficacy(patchy, "time", "event", "arm", strata="site", times=12, tau=30, reference="b").table
    assert len(said) == 1
    for statistic, expected in R["efficacy"].items():
        assert_columns(table.filter(statistic=statistic), expected)
    assert table.filter(statistic="logrank")["arm"].to_list() == ["a", "c", None]
    assert table.filter(statistic="survival_difference")["arm"].to_list() == ["a", "c"]


def test_the_efficacy_table_prints_as_a_journal_does(trial):
    options = {"times": [10, 40], "tau": 23, "reference": "placebo", "unit": "weeks"}
    lines = printed(ss.report.efficacy(trial, "weeks", "relapsed", "arm", **options))
    assert lines[:6] == [
        ["Events, n (%)", "9 (42.9)", "21 (100.0)"],
        ["Censored, n (%)", "12 (57.1)", "0 (0.0)"],
        ["Median, weeks (95% CI)", "23 (13 to not reached)", "8 (4 to 11)"],
        ["Hazard ratio (95% CI)", "0.21 (0.09 to 0.47)", "reference"],
        ["Log-rank P value", "<0.001"],
        ["Event-free at 10 weeks, % (95% CI)", "75.3 (50.3 to 88.9)", "38.1 (18.3 to 57.8)"],
    ]
    assert lines[8] == ["Event-free at 40 weeks, % (95% CI)", "not estimable", "0.0"]


@pytest.mark.parametrize(("alternative", "reference"), [("less", True), ("greater", False)])
@pytest.mark.thorough
def test_a_one_sided_test_in_the_observed_direction_has_half_the_p_value(trial, alternative, reference):
    """R's survdiff gives 4.168809e-05 for both sides."""
    found = ss.report.efficacy(trial, "weeks", "relapsed", "arm > 'a'", reference=reference, alternative=alternative)
    assert_close(found.table.filter(statistic="logrank")["p_value"], 4.168809e-05 / 2)


@pytest.mark.thorough
def test_levels_print_in_the_order_of_their_labels():
    labels = {"site=west": "W", "site=north": "N", "site=south": "S"}
    fit = ss.cox(simulated(), "time", "event", "z + site")
    for report in (
        ss.report.subgroups(fit, "z", "site", labels=labels),
        ss.report.model(fit, labels=labels),
        ss.report.characteristics(simulated(), "site", labels=labels),
    ):
        assert [line[0] for line in printed(report)[-3:]] == ["W", "N", "S"]


def test_an_arm_with_no_events_has_no_hazard_ratio(trial):
    with pytest.warns(ss.FitWarning, match="infinite"):
        report = ss.report.efficacy(trial, "weeks", "relapsed = 1 AND arm = 'placebo'", "arm = '6-MP'")
    assert printed(report)[2:4] == [
        ["Median (95% CI)", "not reached", "8 (4 to 11)"],
        ["Hazard ratio (95% CI)", "not estimable", "reference"],
    ]


def test_subgroups_of_three_arms(complete):
    table = ss.report.subgroups(ss.cox(complete, "time", "event", "arm + x"), "arm", by=["site"]).table
    assert_columns(table, R["subgroups"]["site"] | {"p_interaction": [R["subgroups"]["p_site"]] * 6})
    north = complete.filter(site="north")
    counts = [(rows.height, rows["event"].sum()) for rows in (north, north.filter(arm="c"), north.filter(arm="a"))]
    assert table.row(1)[:9] == ("site", "north", "arm=c", *counts[0], *counts[1], *counts[2])


def test_subgroups_by_an_expression(complete):
    table = ss.report.subgroups(ss.cox(complete, "time", "event", "z + x + age"), "z", "age >= 60").table
    assert_columns(table, R["subgroups"]["old"] | {"p_interaction": [R["subgroups"]["p_old"]] * 2})


@pytest.mark.thorough
def test_a_robust_fit_has_walds_test_and_a_parametric_one_an_intercept_for_each_level(complete):
    robust = ss.report.subgroups(ss.cox(complete, "time", "event", "z", sampling_weights="sw"), "z", "age >= 60").table
    assert_columns(robust, R["subgroups"]["robust"] | {"p_interaction": [R["subgroups"]["p_robust"]] * 2})
    weibull = ss.report.subgroups(ss.parametric(complete, "time", "event", "z"), "z", "age >= 60").table
    assert_close(weibull["p_interaction"][0], R["subgroups"]["p_weibull"])


@pytest.mark.parametrize(
    "fitter",
    [
        lambda rows, extra: ss.cox(rows, "time", "event", f"z + x{extra}", strata="site", survived_to=3),
        lambda rows, extra: ss.fine_gray(rows, "time", "cause", f"z + x{extra}", of=1),
    ],
)
@pytest.mark.thorough
def test_a_level_has_the_fit_to_its_rows_even_if_the_variable_is_in_the_model(fitter):
    table = ss.report.subgroups(fitter(simulated(), " + arm"), "z", ["arm", "site"]).table
    assert_close(table["coef"][1], fitter(simulated().filter(arm="b"), "").table["coef"][0])
    assert table["p_interaction"].is_between(0, 1).all()
    assert table["p_interaction"].null_count() == 0


def test_a_level_without_the_reference_arm_or_without_events_has_no_ratio():
    kind = "CASE WHEN id < 30 AND arm <> 'a' THEN 1 WHEN id < 50 AND event = 0 THEN 2 WHEN id < 110 THEN 3 END"
    with pytest.warns(ss.DataWarning) as said:
        report = ss.report.subgroups(ss.cox(simulated(), "time", "event", "arm"), "arm", kind)
    assert report.table["status"].to_list() == [*["no reference"] * 2, *["no events"] * 2, "ok", "ok"]
    assert report.table["hazard_ratio"].null_count() == 4
    assert [str(warning.message)[:20] for warning in said] == ["Some rows are in no ", "There is no estimate"]


@pytest.mark.parametrize(
    ("formula", "exposure", "by", "message"),
    [
        ("z", "arm", "site", "exposure must be one of 'z'"),
        ("z * x", "z", "site", "in an interaction"),
        ("ns(x, df=2)", "ns(x)", "site", "is a curve"),
        ("C(arm, coding='deviation')", "arm", "site", "no reference level"),
        ("z", "z", "x", "Group a measurement"),
        ("z", "z", "sight", "Did you mean 'site'"),
    ],
)
@pytest.mark.thorough
def test_bad_subgroups_are_refused(formula, exposure, by, message):
    with pytest.raises(ss.DataError, match=message):
        ss.report.subgroups(ss.cox(simulated(), "time", "event", formula), exposure, by)


def test_the_subgroup_plot_has_headings_counts_by_arm_and_the_test(complete):
    report = ss.report.subgroups(
        ss.cox(complete, "time", "event", "z + x + age"), "z", "age >= 60", labels={"z=1": "Drug"}
    )
    ax = report.plot(sides=["Drug better", "Drug worse"])
    treated = complete.filter(pl.col("age") >= 60, z=1)
    wanted = {"Drug\nevents/n", f"{treated['event'].sum()}/{treated.height}", f"{R['subgroups']['p_old']:.2f}"}
    assert wanted <= {text.get_text() for text in ax.texts}
    drawn = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
    assert_close(drawn, R["subgroups"]["old"]["hazard_ratio"])


def test_efficacy_with_sampling_weights_is_rs(trial):
    """`coxph` and `survfit` with `robust = TRUE`; the test is the robust score test with Breslow's ties."""
    found = ss.report.efficacy(
        trial, "weeks", "relapsed", "arm", sampling_weights="1 + weeks % 3 / 2", times=10, tau=20
    )
    table = found.table.select("statistic", "estimate", "lower", "upper")
    assert_close(table.filter(statistic="hazard_ratio").row(0)[1:], [5.97652412414, 2.76469201679, 12.9196454395])
    assert_close(table.filter(statistic="survival").row(0)[1:], [0.810308315167, 0.584775707734, 0.920846377450])
    assert_close(table.filter(statistic="logrank")["estimate"], [24.1850414764])
    assert table.filter(statistic="n")["estimate"].to_list() == [32.5, 35.5]
    assert "Counts are sums of weights" in repr(found)
    with pytest.raises(ss.DataError, match="sums of weights"):
        found.suppress()
