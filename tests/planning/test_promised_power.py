"""Trials of the planned size, simulated and put through `logrank`, have the events and the power promised."""

import math

import numpy as np
import polars as pl
import pytest

import survsql as ss

ERRORS_ALLOWED = 3.5  # Monte Carlo errors
DESIGNS = {
    "fixed follow-up": {"hazard_ratio": 0.7, "control_median": 2, "follow_up": 2},
    "accrual and losses": {"hazard_ratio": 0.65, "control_median": 2, "accrual_rate": 120, "follow_up": 1, "loss": 0.1},
    "harm, one-sided": {"hazard_ratio": 1.4, "control_median": 1, "accrual": 2, "follow_up": 1, "sides": 1},
    "two to one": {"hazard_ratio": 0.75, "control_median": 1, "follow_up": 3, "allocation": 2},
}


def check(name, method, power, replicates):
    design, random = DESIGNS[name], np.random.default_rng(1982)
    plan = ss.planning.sample_size(**design, power=power, method=method)
    arm = np.repeat([0, 1], plan.table.select("control_subjects", "test_subjects").row(0))
    mean = design["control_median"] / math.log(2) / plan.hazard_ratio**arm
    events, significant = [], 0
    for _ in range(replicates):
        failure = random.exponential(mean)
        end = design["follow_up"] + random.uniform(0, plan.accrual or 0, len(arm))
        rows = pl.DataFrame({"time": np.minimum(failure, end), "event": failure <= end, "arm": arm})
        test = ss.logrank(rows.filter(random.random(len(arm)) >= design.get("loss", 0)), "time", "event", "arm")
        _, observed, expected = test.table.select("arm", "observed", "expected").row(1)
        as_planned = (observed > expected) == (plan.hazard_ratio > 1)
        significant += as_planned and test.p_value / 2 < 0.05 / design.get("sides", 2)
        events.append(test.n_events)
    found, error = significant / replicates, math.sqrt(power * (1 - power) / replicates)
    print(f"\n| {name} | {method} | {plan.subjects} | {100 * power:g} | {100 * found:.1f} | {100 * error:.1f} |")
    assert abs(found - power) <= ERRORS_ALLOWED * error
    # Rounding each arm up adds less than two subjects, and so less than two events.
    noise = ERRORS_ALLOWED * np.std(events) / math.sqrt(replicates)
    assert -noise <= np.mean(events) - plan.events <= noise + 2


@pytest.mark.thorough
def test_a_few_trials():
    check("accrual and losses", "freedman", 0.8, 120)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "power"),
    [
        ("fixed follow-up", "freedman", 0.8),
        ("accrual and losses", "freedman", 0.9),
        ("harm, one-sided", "schoenfeld", 0.8),
        ("two to one", "schoenfeld", 0.9),
    ],
)
def test_many_trials(name, method, power):
    check(name, method, power, 1000)
