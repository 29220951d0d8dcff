"""Paired and crossover analysis."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import dataset, r_answers
from tests.support.reference import reproduces


def crossover(counts):
    """Rows for subjects counted by the treatment given first and the one on which they lasted longer."""
    subjects = [kind for kind, count in counts.items() for _ in range(count)]
    rows = [
        (i, arm, 1 + (arm != first), 1 + (arm == longer)) for i, (first, longer) in enumerate(subjects) for arm in "AC"
    ]
    return pl.DataFrame(rows, schema=["id", "drug", "period", "t"], orient="row")


def test_equals_the_stratified_model_with_exact_ties():
    found = ss.paired(dataset("retinopathy"), "futime", "status", "trt", pair="id")
    assert_columns(found.table, r_answers("grouped")["eyes"])
    assert found.preferences.sum_horizontal()[0] * 2 == found.n == 394


def test_the_printed_crossover():
    data = crossover({"AA": 12, "AC": 33, "CA": 14, "CC": 29})
    found = ss.paired(data, "t", "true", "drug", pair="id", period="period", reference="C")
    assert found.table["term"].to_list() == ["drug=A", "period=2"]
    assert found.preferences.rows() == [("C", 29, 14, 0), ("A", 33, 12, 0)]
    assert_close(found.table["std_err"], [np.sqrt(1 / 12 + 1 / 33 + 1 / 14 + 1 / 29) / 2] * 2, SAME)
    reproduces("mcp-10-crossover", dict(zip(["hr_treatment", "hr_period"], found.table["hazard_ratio"], strict=True)))


def test_the_curves_have_the_paired_ratio():
    eyes = dataset("retinopathy")
    found = ss.paired(eyes, "futime", "status", "trt", pair="id")
    control, treated = np.log(found.at(30)["survival"].to_numpy())
    separate = np.log(ss.kaplan_meier(eyes, "futime", "status", group_by="trt").at(30)["survival"].to_numpy())
    assert_close(treated / control, found.table["hazard_ratio"][0], SAME)
    assert_close(np.sqrt(treated * control), -separate.mean(), SAME)


def test_ties_censoring_and_a_lone_row():
    pairs = [(2, 1, 2, 1), (2, 0, 3, 1), (2, 0, 3, 0), (2, 1, 2, 0), (3, 0, 2, 1)]
    rows = [(i, arm, *pair[2 * arm : 2 * arm + 2]) for i, pair in enumerate(pairs) for arm in (0, 1)]
    data = pl.DataFrame([*rows, (9, 0, 1, 1)], schema=["id", "arm", "t", "e"], orient="row")
    with pytest.warns(ss.DataWarning, match="1 row with no partner"):
        found = ss.paired(data, "t", "e", "arm", pair="id")
    assert found.preferences.rows() == [(1, 1, 3)]
    assert (found.n, found.n_dropped) == (10, 1)


def test_a_unanimous_preference_is_infinite():
    with pytest.warns(ss.FitWarning, match="infinite"):
        found = ss.paired(crossover({"AA": 3}), "t", "true", "drug", pair="id")
    assert found.at(1)["survival"].to_list() == [None, None]


@pytest.mark.parametrize(
    ("event", "options", "message"),
    [
        ("true", {"pair": "id // 2"}, "one row for each treatment"),
        ("true", {"pair": "id", "period": "id % 2"}, "and period"),
        ("true", {"pair": "id", "period": "id"}, "must have two values"),
        ("true", {"pair": "id", "reference": "B"}, "not a value"),
        ("false", {"pair": "id"}, "In no pair"),
    ],
)
def test_refusals(event, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.paired(crossover({"AA": 2, "CC": 2}), "t", event, "drug", **options)
