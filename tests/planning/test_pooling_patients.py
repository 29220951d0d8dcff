"""Meta-analysis from patients' rows, of hazard ratios and of odds ratios."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.doors import through

GIVEN = {"trial": "site", "treatment": "arm = 'c'", "time": "time", "event": "event", "where": "arm <> 'b'"}


def from_r(first):
    difference, variance = np.array(r_answers("rank_options")["trials"]).T[first : first + 2]
    return {
        "coef": np.append(difference / variance, difference.sum() / variance.sum()),
        "std_err": np.append(variance, variance.sum()) ** -0.5,
    }


def test_each_trial_has_survdiffs_sums_and_the_whole_is_the_stratified_test():
    pooled = ss.planning.meta_analysis(simulated(), **GIVEN)
    assert_columns(pooled.table, from_r(0))
    test = ss.logrank(simulated(), "time", "event", "arm", strata="site", where="arm <> 'b'")
    assert_close(pooled.p_value, test.p_value, SAME)
    assert (pooled.n, pooled.odds_ratio) == (3, None)


def test_odds_ratios_at_a_time_drop_those_censored_before_it():
    with pytest.warns(ss.DataWarning, match="censoring before 12"):
        pooled = ss.planning.meta_analysis(simulated(), **GIVEN, odds_ratios=True, at=12)
    assert_columns(pooled.table, from_r(2))
    assert_close(pooled.odds_ratio, np.exp(from_r(2)["coef"][-1]))
    assert pooled.hazard_ratio is None
    assert pooled.plot().get_xlabel().startswith("Odds ratio")


def test_a_table_of_counts_by_algebra_and_a_trial_with_one_arm():
    rows = pl.DataFrame({"name": list("AAAAB"), "new": [1, 1, 0, 0, 1], "died": [1, 0, 1, 0, 1], "n": [2, 8, 6, 4, 3]})
    with pytest.warns(ss.DataWarning, match="are left out: 'B'"):
        pooled = ss.planning.meta_analysis(rows, "name", treatment="new", event="died", weights="n", odds_ratios=True)
    assert_close(np.log(pooled.odds_ratio), (2 - 4) / (10 * 10 * 8 * 12 / (20**2 * 19)), SAME)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": None}, "give treatment and event"),
        ({"treatment": "age"}, "treatment 'age'"),
        ({"treatment": "true"}, "No trial has events to compare"),
        ({"variance": "age"}, "not both"),
        ({"at": 5}, "Odds ratios need odds_ratios"),
        ({"at": -1, "odds_ratios": True}, "at must be one finite time"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.planning.meta_analysis(simulated(), **GIVEN | options)


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_doors(door):
    assert_columns(through(door, "meta-analysis", simulated(), **GIVEN), from_r(0))
    table = through(door, "meta-analysis", simulated(), **GIVEN, odds_ratios=True, at=12)
    assert_close(table["odds_ratio"], np.exp(from_r(2)["coef"]))
