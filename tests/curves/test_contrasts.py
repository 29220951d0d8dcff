"""Curves compared at chosen times, the working of a Kaplan-Meier table, and what a curve's report says."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

import survsql as ss
from survsql.simulation import write_population, write_registry
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, r_answers, simulated
from tests.support.doors import through

R = r_answers("figures")


def contrasts(estimate, std_err):
    """The difference and the ratio of two independent estimates, the second against the first."""
    (a, b), (u, v), width = estimate, std_err, norm.ppf(0.975)
    difference, ratio = np.hypot(u, v), np.hypot(u / a, v / b)
    return {
        "estimate": [b - a, b / a],
        "std_err": [difference, ratio],
        "lower": [b - a - width * difference, b / a * np.exp(-width * ratio)],
        "p_value": 2 * norm.sf(np.abs([(b - a) / difference, np.log(b / a) / ratio])),
    }


def test_survival_is_compared_by_rs_estimates():
    found = ss.kaplan_meier(simulated(), "time", "event", group_by="z").compare(15)
    assert_columns(found[:2], contrasts(**R["km"]))
    risks = contrasts(1 - np.array(R["km"]["estimate"]), R["km"]["std_err"])
    assert_columns(found.filter(contrast="risk_ratio"), {name: values[1] for name, values in risks.items()})
    assert all(name in str(found) for name in found.columns)


def test_incidence_is_compared_by_rs_estimates():
    found = ss.cumulative_incidence(simulated(), "time", "cause", group_by="z").compare(15, reference=1)
    expected = contrasts(R["incidence"]["estimate"][::-1], R["incidence"]["std_err"][::-1])
    assert_columns(found.filter(cause=1), expected)


def test_a_comparison_beyond_follow_up_is_null(trial):
    found = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").compare(40)
    assert found["estimate"].to_list() == [None] * 3


def test_the_worksheet_has_each_times_share():
    found = ss.kaplan_meier(B, "t", "e").worksheet()
    shares = np.array([7 / 8, 6 / 7, 1, 4 / 5, 3 / 4, 1, 1 / 2, 0])
    minus_log = [*-np.log(shares[:-1]).cumsum(), None]
    assert_columns(found, {"conditional_survival": shares, "minus_log_survival": minus_log}, SAME)


def test_the_log_log_line_is_rs():
    found = ss.kaplan_meier(simulated(), "time", "event").log_log_lines()
    assert_close(found.select("intercept", "slope").row(0), R["log_log_line"])


def test_a_quantiles_standard_error_is_greenwoods_over_the_slope():
    """The median is at 5, where S is 0.45. S is 0.6 at 4 and 0.225 at 7."""
    found = ss.kaplan_meier(B, "t", "e").quantiles(0.5, method="density-adjacent", std_err=True)
    greenwood = 0.45 * np.sqrt(1 / 56 + 1 / 42 + 1 / 20 + 1 / 12)
    assert_close(found["std_err"], greenwood / ((0.6 - 0.225) / (7 - 4)), SAME)


def test_a_restricted_mean_beyond_follow_up_names_the_largest_tau(trial):
    with pytest.warns(ss.DataWarning, match="6-MP.*largest tau that works in every group is 35"):
        ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").restricted_mean(40)


def test_incidence_with_no_events_is_zero():
    curves = ss.cumulative_incidence(simulated(), "time", "cause", where="cause = 0")
    assert curves.at(10)["incidence"].to_list() == [0]


def test_follow_up_lines_are_drawn_in_calendar_time_and_in_study_time():
    rows = pl.DataFrame({"t": [5, 2, 9], "e": [1, 0, 1], "began": [10, 0, 3], "who": ["a", "b", "c"]})
    lines = ss.follow_up_lines(rows, "t", "e", origin="began", label="who")
    for kind, ends in {"calendar": [(0, 2), (3, 12), (10, 15)], "study": [(0, 9), (0, 5), (0, 2)]}.items():
        assert [tuple(line[:, 0]) for line in lines.plot(kind=kind).collections[0].get_segments()] == ends
    assert "sample of 20 of 400" in repr(ss.follow_up_lines(simulated(), "time", "event", max_lines=20))


@pytest.mark.parametrize("door", ["python", *(pytest.param(d, marks=pytest.mark.thorough) for d in ("sql", "cli"))])
def test_net_survival_is_compared_by_its_own_estimates(door, tmp_path):
    """`at` is checked against R among the registry's tests."""
    write_registry(patients := tmp_path / "patients.parquet", rows=500, seed=0)
    write_population(rates := tmp_path / "rates.csv")
    dates = {"birth": "birth", "start": "diagnosis", "end": "exit", "event": "died", "match": "sex"}
    net = ss.registry.net_survival(patients, rates, **dates, group_by="sex")
    at = net.at(3).drop_nulls("sex")
    asked = {"population": pl.read_csv(rates), "group_by": "sex", "times": [3], **dates}
    found = through(door, "compare-net-survival", pl.read_parquet(patients), **asked)
    assert_columns(found[:2], contrasts(at["survival"], at["std_err"]), SAME)
