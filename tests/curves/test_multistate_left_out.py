"""A row's state never depends silently on which of its subject's rows are left out."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_columns
from tests.support.data import ANSWERS
from tests.support.doors import DOORS, through

ROWS = pl.DataFrame(
    [
        (1, 0, 2, "ill", "well"),
        (1, 2, 6, "dead", "ill"),
        (2, 0, 1, "censored", "well"),
        (2, 1, 5, "dead", "well"),
        (3, 0, 4, "ill", "well"),
        (3, 4, 7, "censored", "ill"),
    ],
    ["id", "start", "stop", "state", "held"],
    orient="row",
).with_columns(x=pl.col("id") % 2)
OPTIONS = {"time": "stop", "state": "state", "id": "id", "entry": "start", "initial": "well"}
LOST = "id 'id' = 1 that ends at 6 follows one that is left out"
CALLS = {
    "curves": lambda rows, **options: ss.multistate(rows, **OPTIONS | options),
    "cox": lambda rows, **options: ss.multistate_cox(rows, formula="x", **OPTIONS | options),
}


def moves(found):
    return {(a, b): n for a, b, n in found.transitions.drop_nulls().iter_rows()}


@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "options",
    [
        {"where": "stop > 2"},
        {"where": "stop > 2", "entry": None},
        {"where": "stop > 2", "entry": "greatest(start, 2)"},
        {"weights": "if(stop = 2, NULL, 1)"},
        {"sampling_weights": "if(stop = 2, 0, 1)"},
        {"group_by": "if(stop = 2, NULL, 1)"},
        {"time": "nullif(stop, 2)"},
        {"time": "nullif(stop, 2)", "entry": None},
        {"entry": "if(stop = 2, NULL, start)"},
        {"entry": "if(stop = 2, 2, start)"},
        {"state": "if(stop = 2, NULL, state)"},
        {"initial": "if(stop = 2, NULL, 'well')"},
    ],
    ids=str,
)
def test_losing_an_earlier_transition_is_refused(call, options):
    with pytest.raises(ss.DataError, match=LOST):
        CALLS[call](ROWS, **options)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("transitions", {"where": "stop > 2"}),
        ("multistate-cox", {"formula": "x", "where": "stop > 2"}),
        ("multistate-cox", {"formula": "x", "group_by": "early"}),
        ("multistate-cox-ph-test", {"formula": "x", "group_by": "early"}),
        ("multistate-cox-ph-test", {"formula": "x", "group_by": "one", "where": "stop > 2"}),
    ],
)
def test_it_is_refused_at_every_door(door, verb, options):
    with pytest.raises(ss.DataError, match=LOST):
        through(door, verb, ROWS.with_columns(early=pl.col("stop") <= 2, one=1), **OPTIONS | options)


def test_rows_that_change_no_later_state_can_be_left_out():
    curves, everyone = CALLS["curves"], {("well", "ill"): 2, ("well", "dead"): 1, ("ill", "dead"): 1}
    assert moves(curves(ROWS, where="stop > 1")) == everyone
    assert moves(curves(ROWS, where="id > 1", absorbing=["dead"])) == {("well", "ill"): 1, ("well", "dead"): 1}
    assert moves(curves(ROWS, where="stop < 6", absorbing=["dead"])) == {("well", "ill"): 2, ("well", "dead"): 1}
    assert moves(curves(ROWS, where="stop > 2", initial="held")) == everyone | {("well", "ill"): 1}
    with pytest.warns(ss.DataWarning):
        assert ("ill", "dead") not in moves(curves(ROWS, time="nullif(stop, 6)", entry=None, absorbing=["dead"]))
    other = ROWS.with_columns(pl.col("start", "stop") * 2, x=9)
    assert moves(curves(pl.concat([ROWS, other], how="vertical_relaxed"), where="x < 9")) == everyone


def test_a_start_or_an_arrival_that_is_lost_is_refused():
    with pytest.raises(ss.DataError, match="= 2 that ends at 5"):
        CALLS["curves"](ROWS, where="stop > 1", entry=None)
    with pytest.raises(ss.DataError, match=LOST):
        CALLS["cox"](ROWS, where="stop > 2", initial="held", clock="reset")


def test_a_subject_with_no_first_state_is_dropped_from_the_model():
    rows = pl.read_csv(ANSWERS / "paths.csv").filter(first="well")
    options = {"time": "stop", "state": "to", "censored": "none"}
    with pytest.warns(ss.DataWarning, match="missing"):
        found = CALLS["cox"](rows, **options, initial="if(id % 4 = 0, NULL, 'well')")
    assert_columns(found.table, CALLS["cox"](rows.filter(pl.col("id") % 4 != 0), **options).table)


@pytest.mark.parametrize("door", DOORS)
def test_the_rows_of_state_rows_need_no_code_for_censoring(door):
    subjects = pl.DataFrame({"id": [1, 2], "end": [5, 3], "ill": [2, None], "dead": [5, None]})
    rows = ss.state_rows(subjects, "end", {"ill": "ill", "dead": "dead"}).pl()
    found = through(door, "transitions", rows, time="stop", state="state", id="id").drop_nulls("to_state")
    assert set(found.select("from_state", "to_state", "n").rows()) == {("initial", "ill", 1), ("ill", "dead", 1)}
