"""Rubin's rules, against R's mice."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.doors import DOORS, through

R = r_answers("pooling")
ROWS = pl.DataFrame(R["rows"]).rename({".imp": "imputation"})
EACH = ROWS.partition_by("imputation")
FORMULA = "x + arm + z"


@pytest.mark.parametrize("door", DOORS)
def test_a_pooled_cox_model_is_mices(door):
    table = through(door, "pool", ROWS, time="time", event="event", formula=FORMULA, imputation="imputation")
    assert_columns(table, R["cox"] | {"n_imputations": [5] * 4})


def test_a_pooled_parametric_model_is_mices():
    table = ss.pool(ss.parametric(rows, "time", "event", FORMULA) for rows in EACH).table
    assert_columns(table, R["weibull"])


@pytest.mark.thorough
def test_pooled_terms_and_tables():
    pooled = ss.pool(ss.cox(ROWS, "time", "event", FORMULA, group_by="imputation"))
    tests = pooled.term_tests().table
    assert_columns(tests.filter(term="arm"), R["d1"])
    assert_close(tests["p_value"][0], R["cox"]["p_value"][0])
    table = ss.report.model(pooled, univariable=True).table
    assert_columns(table.head(1), {key: R["univariable"][key] for key in ("coef", "lower", "p_value")})
    assert_close(table.filter(term="arm=b")["n"], [ROWS.filter(arm="b").height / 5] * 2)


def test_identical_fits_keep_their_errors():
    fit = ss.cox(EACH[0], "time", "event", FORMULA)
    assert_columns(
        ss.pool([fit] * 3, df_complete=float("inf")).table, fit.table.select("std_err", "p_value", "lower").to_dict()
    )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"formula": "x"}, {"formula": "x + z"}, r"different coefficients \(z\)"),
        ({"formula": "ns(x, df=2)"}, {"formula": "ns(x, df=2)"}, "give ns its knots"),
        ({"formula": "x"}, {"formula": "x", "ties": "breslow"}, "different models"),
        ({"formula": "x"}, {"formula": "x", "strata": "z"}, "different strata"),
    ],
)
def test_fits_that_differ_are_refused(first, second, message):
    with pytest.raises(ss.DataError, match=message):
        ss.pool([ss.cox(EACH[0], "time", "event", **first), ss.cox(EACH[1], "time", "event", **second)])


def test_one_fit_is_refused_and_the_incomplete_data_are_noticed():
    fit = ss.cox(EACH[0], "time", "event", "x")
    with pytest.raises(ss.DataError, match="two or more imputations"):
        ss.pool(fit)
    with pytest.warns(ss.DataWarning, match="imputation 0"):
        ss.pool([fit, ss.cox(EACH[1].head(110), "time", "event", "x")])
