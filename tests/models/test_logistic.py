"""Logistic regression, against R's glm and survey."""

from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated

R = r_answers("logistic")


@pytest.fixture(scope="module")
def fit():
    return ss.logistic(simulated(), "event", "x + age + arm")


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("plain", "x + age + arm", {}),
        ("counted", "x * z", {"offset": "off", "weights": "w"}),
        ("no_intercept", "arm + age - 1", {}),
        ("sampled", "x + z", {"sampling_weights": "sw", "cluster": "id"}),
    ],
)
def test_estimates_match_r(case, formula, options, any_blocks):
    found = ss.logistic(simulated(), "event", formula, **options)
    assert_close(found.table["coef"], R[case]["coef"])
    assert_close(found.covariance, R[case]["covariance"])


def test_likelihood_and_tests_match_r(fit):
    assert_close([fit.loglik, fit.aic], [R["plain"]["loglik"], R["plain"]["aic"]])
    assert_close(fit.tests().table["statistic"][0], R["plain"]["ratio_test"])
    assert_close(fit.term_tests().table["statistic"], R["plain"]["term_tests"])


def test_probabilities_match_r_in_python_and_in_sql(fit):
    rows, expected = simulated().head(5), {name: R["plain"][name] for name in ("probability", "std_err")}
    assert_columns(fit.predict(rows, "probability", std_err=True).pl(), expected)
    scored = duckdb.connect().from_arrow(rows.to_arrow()).project(f"{fit.to_sql('probability')} AS p")
    assert_close(scored.pl()["p"], expected["probability"])


def test_residuals_and_concordance_match_r(fit):
    assert_close(fit.residuals("deviance").pl()["residual"][:20], R["plain"]["deviance"])
    assert_close(fit.residuals().pl()["residual"][:20], R["plain"]["response"])
    found = fit.concordance()
    assert_close([found.estimate, found.std_err], [R["plain"]["auc"], R["plain"]["auc_std_err"]])


def test_risk_groups_have_binomial_errors(fit):
    n, observed, expected, z = fit.goodness_of_fit(4).table.select("n", "observed", "expected", "z").to_numpy().T
    assert_close(expected.sum(), simulated()["event"].sum())
    assert_close(z, (observed - expected) / np.sqrt(expected * (1 - expected / n)), SAME)


def test_a_saved_model_predicts():
    loaded = ss.load(Path(__file__).with_name("logistic_model.json"))
    assert_close(loaded.predict(simulated().head(5), "probability").pl()["probability"], R["plain"]["probability"])


@pytest.mark.parametrize("term", ["I(event == 1 and z == 1)", "I(event + x / 100)"])
def test_separation_is_named(term):
    with pytest.warns(ss.FitWarning, match="separated"):
        found = ss.logistic(simulated(), "event", f"age + {term}")
    assert found.table["status"][-1] == "infinite"


def test_an_aliased_term_has_no_coefficient():
    with pytest.warns(ss.FitWarning, match="aliased"):
        found = ss.logistic(simulated().with_columns(c=pl.lit(0.1)), "event", "x + c + I(2 * x + 1)")
    assert found.table["status"].to_list() == ["ok", "ok", "aliased", "aliased"]


@pytest.mark.parametrize(("event", "value"), [("time > 0", "true"), ("time < 0", "false")])
def test_both_outcomes_are_needed(event, value):
    with pytest.raises(ss.DataError, match=f"is {value} in all 400 rows"):
        ss.logistic(simulated(), event, "x")


def test_curves_are_refused_with_the_reason(fit):
    with pytest.raises(ss.DataError, match="has no time"):
        fit.survival(times=1)
