"""The verbs for time-varying effects, repeated events, pairs, sampling and interval censoring."""

import polars as pl
import pytest

from tests.support.compare import SAME, assert_columns
from tests.support.data import dataset, simulated
from tests.support.doors import through

OUTCOME = {"time": "time", "event": "event"}
CALLS = {
    "time-effects": {**OUTCOME, "formula": "x + arm", "terms": ["arm"], "breaks": [10], "group_by": "site"},
    "time-effects-at": {**OUTCOME, "formula": "x", "times": [1, 9], "transform": "sqrt", "cluster": "id"},
    "recurrent": {
        "time": "exact",
        "event": "event",
        "formula": "x",
        "id": "id",
        "model": "wlw",
        "per_event": True,
        "max_events": 2,
    },
    "paired": {"time": "futime", "event": "status", "treatment": "trt", "pair": "id", "reference": 1},
    "nested-case-control": {
        **OUTCOME,
        "id": "subject",
        "entry": "entry",
        "strata": ["z", "site"],
        "controls": 2,
        "seed": 5,
    },
    "turnbull": {"lower": "entry", "upper": "seen", "group_by": "arm", "weights": "w"},
    "cloglog": {**OUTCOME, "formula": "x + arm", "breaks": [5, 20], "partial_intervals": "drop", "entry": "entry"},
    "cloglog-baseline": {**OUTCOME, "formula": "x", "breaks": [5, 20], "group_by": "z", "conf_type": "log"},
}


@pytest.mark.thorough
@pytest.mark.parametrize("verb", CALLS)
def test_the_doors_agree(verb):
    data = simulated().with_row_index("subject").with_columns(seen=pl.when(event=1).then("time"))
    data = dataset("retinopathy") if verb == "paired" else data
    expected = through("python", verb, data, **CALLS[verb])
    assert_columns(through("cli", verb, data, **CALLS[verb]), expected, SAME)
    in_sql = through("sql", verb, data, **CALLS[verb])
    if verb == "nested-case-control":
        in_sql = in_sql.rename({"id": "subject"})
    assert_columns(expected, in_sql.drop([] if "grp" in expected.columns else ["grp"], strict=False), SAME)
