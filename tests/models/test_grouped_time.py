"""The complementary log-log model, against R's glm on expanded rows."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.errors import quiet
from tests.support.compare import SAME, assert_close
from tests.support.data import r_answers, simulated
from tests.support.reference import reference_data, reproduces

BREAKS = [5, 10, 20, 40]
ON_BREAKS = "CASE WHEN entry >= 20 THEN 20 WHEN entry >= 10 THEN 10 WHEN entry >= 5 THEN 5 ELSE 0 END"
CASES = {
    "plain": ("x + arm", {}),
    "whole": ("x + z", {"partial_intervals": "drop"}),
    "late": ("x + z", {"entry": ON_BREAKS, "offset": "off", "weights": "w"}),
    "late_whole": ("x + z", {"entry": "entry", "partial_intervals": "drop", "cluster": "id"}),
    "sampled": ("x + z", {"sampling_weights": "sw"}),
}


def fitted(formula, breaks=BREAKS, **options):
    return ss.cloglog(simulated(), "time", "event", formula, breaks=breaks, **options)


@pytest.mark.parametrize("name", CASES)
def test_equals_glm(name, any_blocks):
    with quiet():
        fit, expected = fitted(CASES[name][0], **CASES[name][1]), r_answers("grouped")[name]
    assert fit.converged
    assert_close(fit.table["coef"], expected["coef"])
    assert_close(fit.covariance, expected["covariance"])
    assert_close(fit.loglik, expected["loglik"], SAME)


def test_derivatives_and_observed_information():
    fit = fitted("x + age", entry=ON_BREAKS, offset="off", weights="w", information="observed")
    point = fit._state.maximum.estimate * 0.8
    with fit._state.problem() as likelihood:
        here, best = likelihood.evaluate(point), likelihood.evaluate(fit._state.maximum.estimate)
        pairs = [(likelihood.evaluate(point + h), likelihood.evaluate(point - h)) for h in 1e-6 * np.eye(6)]
    assert_close(here.score, [(up.loglik - down.loglik) / 2e-6 for up, down in pairs])
    assert_close(here.information, [(down.score - up.score) / 2e-6 for up, down in pairs])
    assert_close(fit.covariance, np.linalg.inv(best.information))


def test_inference():
    fit, answers = fitted("x + arm"), r_answers("grouped")
    ratio = 2 * (answers["plain"]["loglik"] - answers["smaller"]["loglik"])
    assert_close(fit.term_tests().table["statistic"][1], ratio)
    assert_close(fit.tests(against=fitted("x")).table["statistic"][0], ratio)
    lower = np.log(fit.profile_limits("x").table["lower"][0])
    assert_close(2 * (fit.loglik - fitted("arm", offset=f"{lower} * x").loglik), 3.841458821)
    limits = fit.profile_limits("(0, 5]").table
    assert limits["lower"][0] < limits["hazard_ratio"][0] < limits["upper"][0]


def test_without_covariates_the_baseline_is_the_product_limit():
    found = fitted(None).baseline().table
    expected = ss.kaplan_meier(
        simulated(),
        "CASE WHEN time > 40 THEN 41 ELSE list_filter([5, 10, 20, 40], lambda b: b >= time)[1] END",
        "event",
    ).at(BREAKS)
    for name in ("n_risk", "n_event", "survival", "std_err", "lower", "upper"):
        assert_close(found[name], expected[name], SAME, name=name)


def test_the_baseline_is_at_zero():
    steps = np.exp(r_answers("grouped")["plain"]["coef"][:4])
    assert_close(fitted("x + arm").baseline().table["survival"], np.exp(-np.cumsum(steps)))


def test_large_and_collinear_covariates():
    plain = fitted("x").table[4]
    with pytest.warns(ss.FitWarning, match="aliased"):
        table = fitted("I(x + 1e6) + I(2 * x)").table[4:]
    assert table["status"].to_list() == ["ok", "aliased"]
    assert_close(table.select("coef", "std_err").row(0), plain.select("coef", "std_err").row(0))


def test_intervals_where_none_or_all_fail():
    data = pl.DataFrame({"t": [1, 1, 1, 1, 3, 3, 3], "e": [1, 1, 1, 0, 1, 1, 1], "x": [0, 1, 1, 0, 1, 0, 0]})
    with pytest.warns(ss.FitWarning) as caught:
        fit = ss.cloglog(data, "t", "e", "x", breaks=[1, 2, 3, 4])
    assert "Merge intervals" in str(caught[1].message)
    assert fit.table["status"].to_list() == ["ok", "infinite", "infinite", "aliased", "ok"]
    assert_close(fit.table["coef"][4], np.log(np.log(1 / 3) / np.log(3 / 4)))
    assert_close(fit.baseline().table["survival"], [0.75, 0.75, 0, None])


def test_rows_that_add_nothing_are_counted():
    with pytest.warns(ss.DataWarning, match="no whole interval"):
        fit = fitted("x", partial_intervals="drop")
    assert fit.n_dropped == simulated().filter(pl.col("time") < 5, event=0).height
    assert fit.n_events == simulated().filter(pl.col("time") <= 40, event=1).height


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": "entry"}, "inside an interval"),
        ({"breaks": [0]}, "above zero"),
        ({"breaks": [0.5]}, "no events"),
        ({"breaks": range(1000)}, "the limit is"),
        ({"information": "robust"}, "information must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        fitted("x", **options)


def uis():
    x = (pl.col("ndrugtx") + 1) / 10
    derived = {"fp1": 1 / x, "fp2": x.log() / x, "ivhx_3": pl.col("ivhx") == 3}
    products = {f"{name}_site": pl.col(name) * pl.col("site") for name in ("age", "race")}
    columns = ["age", "becktota", "fp1", "fp2", "ivhx_3", "race", "treat", "site", *products]
    return reference_data("uis.csv").drop_nulls().with_columns(**derived, **products), columns


def by_name(fit, names):
    coef, se = (dict(zip(names, fit.table[column], strict=True)) for column in ("coef", "std_err"))
    return {"coef": coef, "se": se, "loglik": fit.loglik}


def test_uis_in_half_years():
    data, columns = uis()
    fit = ss.cloglog(data, "time", "censor", columns, breaks=[182.625, 365.25, 547.875, np.inf])
    reproduces("grouped_cloglog", by_name(fit, [*(f"factor(iv){k}" for k in (1, 2, 3, 4)), *columns]))


def test_uis_off_treatment():
    data, columns = uis()
    rows = ss.start_stop(data, "time", "censor", exposures={"off": "lot"})
    fit = ss.cox(rows, "stop", "event", [*columns, "off"], entry="start", ties="breslow")
    reproduces("time_varying", by_name(fit, [*columns, "off"]))
