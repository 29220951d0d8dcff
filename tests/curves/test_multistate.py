"""State probabilities against R, against the definition of the jackknife, and on rows that do not fit together."""

import pickle
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import ANSWERS, dataset, r_answers, simulated
from tests.support.doors import through

PATHS = pl.read_csv(ANSWERS / "paths.csv")
FROM_WELL = PATHS.filter(first="well")
OPTIONS = {"id": "id", "entry": "start", "censored": "none", "initial": "first"}
CASES = {
    "at_zero": (PATHS.filter(pl.col("start").min().over("id") == 0), {}),
    "late": (FROM_WELL, {}),
    "sampled": (FROM_WELL, {"sampling_weights": "sw"}),
    "repeated": (FROM_WELL, {"weights": "w"}),
    "late_and_several_first_states": (PATHS, {}),
}
MYELOID = {
    "response": "crtime",
    "transplant": "txtime",
    "relapse": "rltime",
    "dead": "CASE WHEN death = 1 THEN futime END",
}


def estimate(rows, **options):
    return ss.multistate(rows, "stop", "to", **OPTIONS | options)


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_r(case, any_blocks):
    rows, options = CASES[case]
    found, expected = estimate(rows.reverse(), group_by="arm", **options), dict(r_answers("multistate")[case])
    assert_close(found.restricted_mean(25)["mean"], expected.pop("mean"))
    assert_columns(found.at([3, 10, 25]), expected)


def test_the_myeloid_trial_from_its_columns_of_times():
    rows = ss.state_rows(dataset("myeloid"), "futime", MYELOID)
    found = ss.multistate(rows, "stop", "state", id="id", entry="start", censored="censored", group_by="trt")
    expected = r_answers("multistate")["myeloid"]
    for place, state in enumerate(["initial", *expected["state"][1:]]):
        wanted = {name: np.array(expected[name])[:, place] for name in ("probability", "std_err")}
        assert_columns(found.at([180, 730]).filter(state=state), wanted)
    assert (found.n_subjects, found.absorbing) == (646, ("dead",))
    assert found.transitions.filter(to_state="dead")["n"].sum() == dataset("myeloid")["death"].sum()


def by_definition(rows, weight, tau):
    """The probabilities at tau, the areas up to it, and the time lost, by a plain product of matrices."""
    now, to = (np.searchsorted(["dead", "ill", "none", "well"], rows[name]) for name in ("now", "to"))
    start, stop = rows["start"].to_numpy(), rows["stop"].to_numpy()
    times = np.unique(stop[(to != 2) & (stop <= tau)])
    p = np.bincount(now, weight * (start < times[0]) * (times[0] <= stop), 4)
    p, area = p / p.sum(), 0
    for time, width in zip(times, np.diff(times, prepend=0), strict=True):
        area += p * width
        at_risk, step = np.bincount(now, weight * (start < time) * (time <= stop), 4), np.eye(4)
        for row in np.flatnonzero((stop == time) & (to != 2)):
            step[now[row], [now[row], to[row]]] += np.array([-1, 1]) * weight[row] / at_risk[now[row]]
        p = p @ step
    area += p * (tau - times[-1])
    return np.concatenate([p[[0, 1, 3]], area[[0, 1, 3, 0]]])


def test_errors_are_those_of_changing_each_subjects_weight():
    late_return = (pl.col("start") > 8) & (pl.col("stop") - pl.col("start") > 3)
    rows = PATHS.filter(pl.col("id") <= 40).with_columns(start=pl.col("start") + 2 * late_return)
    weight, ids = rows["sw"].to_numpy(), rows["id"].to_numpy()
    nudged = ([by_definition(rows, weight * (1 + h * (ids == i)), 20.5) for i in range(1, 41)] for h in (1e-5, -1e-5))
    std_err = np.sqrt((((np.array(next(nudged)) - next(nudged)) / 2e-5) ** 2).sum(axis=0))
    with pytest.warns(ss.DataWarning, match="gaps between a subject's rows"):
        found = pickle.loads(pickle.dumps(estimate(rows, sampling_weights="sw")))
    assert found.n_gaps > 3
    tables = [found.at(20.5).rename({"probability": "mean"}), found.restricted_mean(20.5), found.time_lost(20.5)]
    together = pl.concat(table.select("mean", "std_err") for table in tables)
    assert_columns(together, {"mean": by_definition(rows, weight, 20.5), "std_err": std_err})


def test_one_row_for_each_subject_gives_the_cumulative_incidence():
    found = ss.multistate(simulated(), "time", "cause", group_by="arm").table.filter(pl.col("state") != "initial")
    expected = ss.cumulative_incidence(simulated(), "time", "cause", group_by="arm").table
    assert_columns(found, {"probability": expected["incidence"], "std_err": expected["std_err"]}, SAME, 1e-9)


def test_rows_need_no_entry_and_initial_may_be_a_name_or_the_current_state():
    rows = CASES["at_zero"][0].filter(first="well")
    expected = estimate(rows).table
    for options in ({"entry": None}, {"initial": "well"}, {"initial": "now"}, {"initial": "'well'"}):
        assert_columns(estimate(rows, **options).table, expected, SAME)


def test_after_follow_up_only_a_finished_group_is_known():
    rows = pl.DataFrame({"g": [1, 1, 2, 2], "t": [0, 2, 1, 2], "e": [1, 1, 1, 0]})
    found = ss.multistate(rows, "t", "e", group_by="g")
    assert found.at(3)["probability"].to_list() == [0, 1, None, None]
    assert found.restricted_mean(3)["mean"].to_list() == [1, 2, None, None]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"start": [0, 1, 0]}, {}, r"id 'id' = 7 \(0 to 2, ill; 1 to 5, dead\) overlap"),
        ({"to": ["dead", "none", "none"]}, {}, "go on after a state that nobody leaves"),
        ({}, {"absorbing": ["ill"]}, "go on after a state that nobody leaves"),
        ({}, {"absorbing": ["gone"]}, "there is no state 'gone'"),
        ({"first": ["well", "dead", "well"]}, {}, "disagree with initial"),
        ({}, {"group_by": "stop"}, "differ in group_by or weights"),
        ({}, {"initial": "firstt"}, "Did you mean 'first'"),
        ({}, {"censored": 0}, "No row has the code for censoring"),
    ],
)
def test_rows_that_are_no_path_are_refused(change, options, message):
    rows = {
        "id": [7, 7, 8],
        "start": [0, 2, 0],
        "stop": [2, 5, 4],
        "to": ["ill", "dead", "none"],
        "first": ["well"] * 3,
    }
    with pytest.raises(ss.DataError, match=message):
        estimate(pl.DataFrame(rows | change), **options)


def test_a_state_that_nobody_left_may_still_be_followed():
    rows = pl.DataFrame({"id": [1, 1, 2], "t": [1, 3, 2], "to": ["ill", "none", "dead"]})
    found = ss.multistate(rows, "t", "to", id="id", censored="none", absorbing=["dead"])
    assert found.at(3)["probability"].to_list() == [0, 0.5, 0.5]


def test_state_rows_in_a_bare_duckdb_and_in_python():
    patients = pl.DataFrame({"id": [1, 2, 3], "days": [9, 5, 4], "ill": [3.0, 5.0, None], "dead": [None, 5, None]})
    expected = [(1, 0, 3, "ill"), (1, 3, 9, "censored"), (2, 0, 5, "dead"), (3, 0, 4, "censored")]
    con = duckdb.connect()
    for path in sorted((Path(__file__).parents[2] / "sql").glob("*.sql")):
        con.execute(path.read_text())
    con.register("patients", patients)
    in_sql = con.sql("FROM surv_state_rows('patients', days, ['ill', 'dead'], [ill, dead])")
    for rows in (in_sql, ss.state_rows(patients, "days", {"ill": "ill", "dead": "dead"})):
        assert rows.select("id, start, stop, state").order("id, stop").fetchall() == expected
    with pytest.raises(duckdb.Error, match="after the end of follow-up"):
        con.sql("FROM surv_state_rows('patients', days, ['ill'], [ill + 1])").fetchall()
    with pytest.raises(ss.DataError, match="after the end of follow-up"):
        ss.state_rows(patients, "days", {"ill": "ill + 1"})


@pytest.mark.parametrize("door", ["sql", "cli"])
def test_the_doors(door):
    arguments = {"time": "stop", "state": "to", "group_by": "arm", **OPTIONS}
    expected = dict(r_answers("multistate")["late"])
    assert_close(through(door, "time-in-state", FROM_WELL, **arguments, tau=[25])["mean"], expected.pop("mean"))
    assert_columns(through(door, "multistate", FROM_WELL, **arguments, times=[3, 10, 25]), expected)
    assert through(door, "transitions", FROM_WELL, **arguments)["n"].sum() == FROM_WELL.height


def test_figures_show_the_probabilities():
    found = estimate(PATHS, group_by="arm")
    panels = found.plot(states=["ill", "dead"])
    assert [panel.get_title() for panel in panels] == ["ill", "dead"]
    time, height = panels[1].lines[0].get_data()
    assert_close(height[time <= 10.5][-1], r_answers("multistate")["late_and_several_first_states"]["probability"][1])
    assert [panel.get_title() for panel in found.plot(kind="stacked")] == ["arm: a", "arm: b"]
