"""Mistakes with weighted, matched and pseudo-value rows that would otherwise give a wrong number silently."""

import polars as pl
import pytest

import survsql as ss
from tests.support.doors import DOORS, through
from tests.support.observational import FORMULA, observational

ARGUMENTS = {
    "weights": {"treatment": "treated", "formula": "x"},
    "match": {"treatment": "treated", "formula": "x"},
    "pseudo-values": {"time": "time", "event": "event", "times": [5]},
}


@pytest.mark.parametrize("door", ["python", "sql"])
@pytest.mark.parametrize("verb", ARGUMENTS)
def test_a_key_that_repeats_is_refused(door, verb):
    rows = observational().with_columns(pl.col("row").replace(2, 1))
    with pytest.raises(ss.DataError, match="2 rows share their values"):
        through(door, verb, rows, keys="row", **ARGUMENTS[verb])


def test_a_missing_key_is_refused_and_several_that_repeat_warn():
    with pytest.raises(ss.DataError, match="is missing in 1 row"):
        ss.causal.weights(observational(), "treated", "x", keys="nullif(row, 1)")
    with pytest.warns(ss.DataWarning, match="share their values"):
        ss.causal.weights(observational(), "treated", "x", keys=["treated", "event"])


@pytest.mark.parametrize("door", DOORS)
def test_pseudo_values_count_the_dropped_rows(door):
    rows = observational().with_columns(time=pl.when(pl.col("row") > 3).then("time"))
    assert set(through(door, "pseudo-values", rows, keys="row", **ARGUMENTS["pseudo-values"])["n_dropped"]) == {3}


@pytest.mark.parametrize("options", [{}, {"where": "x > 0"}, {"group_by": "z"}, {"weights": "w"}])
def test_forgetting_the_weights_warns_once(options):
    rows = ss.causal.weights(observational(), "treated", FORMULA, estimand="overlap")
    with pytest.warns(ss.DataWarning, match="does not use them") as caught:
        ss.cox(rows, "time", "event", "treated", **options)
    assert len(caught) == 1


def test_matched_pairs_need_no_weights():
    ss.cox(ss.causal.match(observational(), "treated", FORMULA), "time", "event", "treated", cluster="matched_set")
