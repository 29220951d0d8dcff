"""The table of models, against R and against counts made with Polars."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.printing import printed

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
R = r_answers("report")


def test_univariable_fits_use_the_rows_of_the_multivariable_one(patchy):
    table = ss.report.model(ss.cox(patchy, "time", "event", "x + arm + z"), univariable=True).table
    crude, adjusted = (table.filter(model=name, status="ok") for name in ("Univariable", "Multivariable"))
    assert_columns(crude, R["univariable"])
    assert_columns(adjusted, R["multivariable"])
    assert_close(adjusted.filter(variable="arm")["p_term"], [R["p_arm"]] * 2)
    assert_close(crude["change"], 100 * (crude["hazard_ratio"].log() / adjusted["hazard_ratio"].log() - 1))


def test_it_prints_reference_rows_and_labels(trial):
    fit = ss.cox(trial, "weeks", "relapsed", "C(arm, ref='placebo')")
    assert printed(ss.report.model(fit, labels={"arm": "Treatment", "arm=placebo": "Placebo"})) == [
        ["Treatment"],
        ["Placebo", "21", "21", "reference"],
        ["6-MP", "21", "9", "0.21 (0.09 to 0.47)", "<0.001"],
    ]


@pytest.mark.parametrize(
    ("fitter", "is_event"),
    [
        (lambda rows, f: ss.cox(rows, "time", "event", f, weights="w", strata="site"), pl.col("event")),
        (lambda rows, f: ss.fine_gray(rows, "time", "cause", f, of=2, weights="w"), pl.col("cause") == 2),
        (lambda rows, f: ss.parametric(rows, "time", "event", f, weights="w"), pl.col("event")),
        (lambda rows, f: ss.logistic(rows, "event", f, weights="w"), pl.col("event")),
        (
            lambda rows, f: ss.cloglog(rows, "time", "event", f, breaks=[10, 20], weights="w"),
            pl.col("event") * (pl.col("time") <= 20),
        ),
        (
            lambda rows, f: ss.registry.poisson(
                rows.select(pl.all().repeat_by("w").explode(empty_as_null=False)), "event", "time", f
            ),
            pl.col("event"),
        ),
    ],
)
@pytest.mark.thorough
def test_each_level_has_the_subjects_and_events_that_the_model_counts(fitter, is_event):
    table = ss.report.model(fitter(simulated(), "arm + z + x"), univariable=True).table.filter(model="Univariable")
    counts = pl.col("w").sum().alias("n"), (pl.col("w") * is_event).sum().alias("d")
    levels = [simulated().group_by(name).agg(counts).sort(name).drop(name) for name in ("arm", "z")]
    assert table.select("n", "n_event").rows() == pl.concat([*levels, simulated().select(counts)]).rows()


def test_weibull_stands_beside_cox_as_hazard_ratios(patchy):
    cox, weibull = (fitter(patchy, "time", "event", "x + arm + z") for fitter in (ss.cox, ss.parametric))
    lognormal = ss.parametric(patchy, "time", "event", "x", distribution="lognormal")
    report = ss.report.model(cox, weibull, lognormal, names=["Cox", "Weibull", "Log-normal"])
    assert_close(report.table.filter(model="Weibull", status="ok")["hazard_ratio"], R["weibull"])
    assert report.table.filter(model="Log-normal")["hazard_ratio"].to_list() == [None]
    assert "Time ratio (95% CI)" in repr(report)
    assert report.table["change"].is_null().all()


def test_plain_and_robust_errors_side_by_side(trial):
    rows = trial.with_columns(pair=pl.int_range(42) % 21)
    plain, robust = (ss.cox(rows, "weeks", "relapsed", "arm", cluster=cluster) for cluster in (None, "pair"))
    line = printed(ss.report.model(plain, robust, coefficients=True, change=True))[2]
    assert (line[3], line[6], line[7]) == ("1.572 (0.412)", "0.0", f"1.572 ({robust.table['std_err'][0]:.3f})")


def test_a_curve_is_tested_whole_and_an_infinite_ratio_is_not_printed():
    with pytest.warns(ss.FitWarning):
        fit = ss.cox(simulated(), "time", "event", "age + I(age^2) + I(time > 50 & event == 0)")
    with pytest.warns(ss.DataWarning, match="univariable model of I.time"):
        report = ss.report.model(fit, univariable=True)
    alone = ss.cox(simulated(), "time", "event", "age + I(age^2)").tests(method="wald").table["p_value"][0]
    assert_close(report.table.filter(model="Univariable", status="curve")["p_term"], [alone] * 2)
    assert printed(report)[-1][0] == "true"
    assert printed(report)[-1][2:] == ["0", "not estimable", "not estimable"]


def test_a_saved_model_has_ratios_but_no_counts(trial, tmp_path):
    ss.cox(trial, "weeks", "relapsed", "arm").save(tmp_path / "model.json")
    saved = ss.load(tmp_path / "model.json")
    assert printed(ss.report.model(saved))[2] == ["placebo", "4.82 (2.15 to 10.81)", "<0.001"]
    with pytest.raises(ss.DataError, match="a saved model has none"):
        ss.report.model(saved, univariable=True)


def test_the_screening_table_is_rs(patchy):
    table = ss.report.screening(patchy, "time", "event", ["site", "x"]).table
    expected = {key: value if isinstance(value, list) else [value] * 3 for key, value in R["screening"].items()}
    assert_columns(table.filter(variable="site"), expected)
    assert_close(table.filter(variable="x")["hazard_ratio"], R["univariable"]["hazard_ratio"][:1])


def test_missing_values_as_a_category(patchy, tmp_path):
    fit = ss.cox(patchy, "time", "event", "C(site, missing='Absent') + z")
    assert fit.table["term"].to_list() == ["site=south", "site=west", "site=Absent", "z"]
    assert_columns(fit.table, R["missing_level"])
    fit.save(tmp_path / "model.json")
    new = pl.DataFrame({"site": [None, "north"], "z": 0})
    risks = ss.load(tmp_path / "model.json").predict(new, kind="risk", reference="zero").pl()["risk"]
    assert_close(risks, [R["missing_level"]["hazard_ratio"][2], 1])


@pytest.mark.parametrize(
    ("values", "options", "levels"),
    [
        (pl.Series([10.0, 2.0, float("nan"), None, 2.5]), "", ["2.5", "10", "Missing"]),
        (pl.Series([10, 2, None, 3, 3]), ", ref=10", ["2", "3", "Missing"]),
        (pl.Series([True, False, None, True, None]), "", ["true", "Missing"]),
        (
            pl.Series(["low", "high", None, "low", "mid"], dtype=pl.Enum(["low", "mid", "high"])),
            "",
            ["mid", "high", "Missing"],
        ),
        (pl.Series(["a", "b", None, "a", "b"]), ", levels=['b', 'a']", ["a", "Missing"]),
        (pl.Series(["a", "b", "a", "a", "b"]), "", ["b"]),
    ],
)
def test_the_missing_category_comes_last_and_the_others_keep_their_order(values, options, levels):
    rows = simulated().with_columns(v=pl.concat([values] * 80))
    fit = ss.cox(rows, "time", "event", f"C(v, missing=True{options})")
    assert (fit.table["term"].to_list(), fit.n) == ([f"v={level}" for level in levels], 400)


def test_change_needs_the_same_rows(patchy):
    def fit(formula, where=None):
        return ss.cox(patchy, "time", "event", formula, where=where)

    with pytest.raises(ss.DataError, match="same rows and events"):
        ss.report.model(fit("z"), fit("z + x"), change=True)
    assert ss.report.model(fit("z"), fit("z + x")).table["change"].is_null().all()
    table = ss.report.model(fit("z", "x IS NOT NULL"), fit("z + x"), change=True).table
    assert table["change"].is_not_null().sum() == 1
    first, second = patchy.filter(event=1)["id"][:2]
    with pytest.raises(ss.DataError, match="same rows and events"):  # although their counts are equal
        ss.report.model(fit("z", f"id <> {first}"), fit("z + age", f"id <> {second}"), change=True)


def test_a_mistyped_label_warns_and_one_for_another_column_does_not(trial):
    fit = ss.cox(trial, "weeks", "relapsed", "arm")
    ss.report.model(fit, labels={"arm": "Arm", "weeks": "Weeks", "relapsed=1": "Yes", "weeks > 9": "Late"})
    for key in ("Arm", "amr=placebo", "arm=plasebo"):
        with pytest.warns(ss.DataWarning, match=f"match nothing in the table: '{key}'"):
            ss.report.model(fit, labels={key: "A"})


def test_the_notes_say_that_frequencies_are_counted():
    fit = ss.cox(simulated(), "time", "event", "z", weights="w", entry="entry")
    assert "Counts are sums of the frequency weights." in repr(ss.report.model(fit))


def test_an_excess_hazard_ratio_is_called_so(trial):
    fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="spline", df=1, background="0.001")
    assert fit.plot().get_xlabel() == "Excess hazard ratio (95% limits)"
    assert "Excess hazard ratio (95% CI)" in repr(ss.report.model(fit))
