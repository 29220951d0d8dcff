"""Logistic regression and propensity-score weights on real executors, against R's answers."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.observational import FORMULA, observational

pytestmark = pytest.mark.spark

R = r_answers("causal")["weights"]["ate"]


@pytest.fixture(scope="module")
def cohort(spark):
    return spark.createDataFrame(observational().cast({"row": pl.Int64}).to_arrow()).repartition(2)


def test_logistic(cohort):
    assert_close(ss.logistic(cohort, "event", "x + age + arm").table["coef"], r_answers("logistic")["plain"]["coef"])


def test_weights_their_balance_and_a_weighted_fit(cohort):
    rows = ss.causal.weights(cohort, "treated", FORMULA)
    assert_close(pl.from_arrow(rows.spark_frame.toArrow()).sort("row")["weight"], R["weight"])
    assert_columns(rows.balance().table, R["balance"])
    fit = ss.cox(rows, "time", "event", "treated", sampling_weights="weight")
    assert_close(fit.table.select("coef", "std_err").row(0), [R["coef"], R["std_err"]])


def test_what_needs_the_rows_on_the_driver_is_refused(cohort):
    for call in (
        lambda: ss.causal.match(cohort, "treated", FORMULA),
        lambda: ss.causal.weights(cohort, "treated", "x").table,
        lambda: ss.cumulative_incidence(cohort, "time", "cause", cluster="id"),
        lambda: ss.hazard(cohort, "time", "event", width=10, cluster="id"),
    ):
        with pytest.raises(ss.DataError, match="Spark"):
            call()
