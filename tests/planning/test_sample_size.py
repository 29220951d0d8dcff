"""Sample size, power and the detectable effect, against print, R and algebra."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import survsql as ss
from survsql.planning import detectable_effect, events_per_coefficient, power, sample_size
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.doors import DOORS, run_cli, through
from tests.support.reference import entries, reproduces

Z = 1.959963984540054 + 0.8416212335729143  # two-sided 5%, and a power of 80%
STAGGERED = {"control_median": 4, "test_median": 6, "follow_up": 2, "allocation": 2, "method": "schoenfeld"}


def test_the_two_formulas():
    plan = sample_size(hazard_ratio=0.5, power=0.8)
    assert (plan.events, plan.subjects, plan.accrual) == (71, None, None)
    assert_close(plan.table["unrounded_events"], 9 * Z**2, SAME)
    plan = sample_size(hazard_ratio=0.5, power=0.8, method="schoenfeld")
    assert plan.events == 66
    assert_close(plan.table["unrounded_events"], 4 * Z**2 / math.log(2) ** 2, SAME)
    assert sample_size(hazard_ratio=0.5, power=0.8, alpha=0.025, sides=1).events == 71


def test_the_printed_unequal_allocation():
    plan = sample_size(control_survival=0.5, test_survival=0.85, power=0.8, allocation=1.5, block_size=5)
    events = sample_size(hazard_ratio=0.23, power=0.8, allocation=1.5).table["unrounded_events"]
    ours = {"hr": plan.hazard_ratio, "eq_9_7": events, "total_events": events, "n_rounded": plan.subjects}
    reproduces("mcp-9-unequal-allocation", ours, others="n mixes the rounded ratio with the unrounded proportions")
    assert plan.table.select("control_subjects", "test_subjects").row(0) == (24, 36)


def test_the_printed_table():
    entry = entries()["mcp-9-table-t4"]
    cells = zip(*(entry["data"][name] for name in ("pi_control", "pi_test", "power")), strict=True)
    rows = [sample_size(control_survival=c, test_survival=t, power=p).table.row(0, named=True) for c, t, p in cells]
    assert_close([row["unrounded_events"] for row in rows], entry["not_printed"]["events"])
    assert_close([row["unrounded_subjects"] for row in rows], entry["not_printed"]["n_unrounded"])
    # Where an arm comes to a whole number, as the 509 of the first cell does, the book still adds one.
    assert [row["subjects"] for row in rows] == [2 * 509, *entry["values"]["n"][1:]]


def test_the_printed_losses_and_duration():
    design = {"control_survival": 0.5, "test_survival": 0.6}
    lossy, ratio = sample_size(**design, power=0.8, loss=0.1), math.log(0.6) / math.log(0.5)
    # The book inflates a size that it has already rounded, and prints 849.
    assert lossy.subjects == 2 * math.ceil(343 / 0.45 / 0.9 / 2) == 848

    def accrual(events, **timing):
        """The plan whose power needs just so many events."""
        needed = norm.cdf(math.sqrt(events - 1e-7) * (1 - ratio) / (1 + ratio) - norm.ppf(0.975))
        return sample_size(**design, power=needed, **timing)

    in_medians, in_years = {"survival_time": 1, "accrual_rate": 250}, {"survival_time": 2, "accrual_rate": 125}
    shortest = [accrual(700, **timing, follow_up=1e3).accrual for timing in (in_medians, in_years)]  # everyone fails
    ours = {"hr": lossy.hazard_ratio, "d_lower": shortest[0], "years": shortest[1]}
    reproduces("mcp-9-loss-and-duration", ours, others="n_adjusted differs, as above")
    exact = entries()["mcp-9-loss-and-duration"]["not_printed"]["D_exact"]
    for events, medians in zip((700, 343), exact, strict=True):
        assert_close(accrual(events, **in_medians).table["unrounded_subjects"], 250 * medians)
    plan = sample_size(**design, power=0.8, **in_years)
    assert plan.subjects == math.ceil(250 * exact[1]) == 680
    assert plan.accrual == 680 / 125


def test_the_printed_events_per_coefficient():
    allowed = events_per_coefficient(events=390).table
    tamoxifen = sample_size(control_survival=0.4, test_survival=0.6, power=0.8).table
    ours = {
        "k_max": allowed["coefficients"][0],
        "validation_events": events_per_coefficient(coefficients=3).table["events"],
        "n_tamoxifen": tamoxifen["unrounded_subjects"].item(),
    }
    reproduces("mcp-9-events-per-coefficient", ours, others="k_preferred, 390 / 20 rounded down, is misprinted")
    assert allowed["coefficients"][1] == 19


def test_staggered_entry_matches_integration():
    expected = r_answers("planning")["staggered"]
    columns = {"unrounded_events": expected["events"], "unrounded_subjects": expected["subjects"]}
    assert_columns(sample_size(**STAGGERED, accrual=3, power=0.9).table, columns)
    assert_columns(sample_size(**STAGGERED, accrual_rate=expected["subjects"] / 3, power=0.9).table, columns)
    lossy = sample_size(**STAGGERED, accrual_rate=expected["subjects"] / 3 / 0.8, loss=0.2, power=0.9)
    assert_close(lossy.table["unrounded_subjects"], expected["subjects"] / 0.8)


def test_a_rare_event_keeps_its_digits():
    """With a tiny hazard h, the chance of failing during an accrual of 1 is h / 2."""
    plan = sample_size(hazard_ratio=0.5, power=0.8, control_median=math.log(2) * 1e11, accrual=1)
    assert_close(plan.table["unrounded_subjects"], 9 * Z**2 / (0.75e-11 / 2), SAME)


@given(
    ratio=st.floats(0.3, 0.95) | st.floats(1.05, 3),
    wanted=st.floats(0.5, 0.99),
    allocation=st.floats(0.3, 3),
    method=st.sampled_from(["freedman", "schoenfeld"]),
    accrual=st.floats(0.1, 5),
)
def test_size_power_and_effect_invert_each_other(ratio, wanted, allocation, method, accrual):
    test = {"allocation": allocation, "method": method, "control_median": 2}
    followed = {"accrual": accrual, "follow_up": 1, "loss": 0.1}
    plan = sample_size(hazard_ratio=ratio, power=wanted, **test, **followed)
    row = plan.table.row(0, named=True)
    for size in ({"events": row["unrounded_events"]}, {"subjects": row["unrounded_subjects"], **followed}):
        assert_close(power(hazard_ratio=ratio, **test, **size).power, wanted, SAME)
        found = detectable_effect(power=wanted, **test, **size)
        assert_close(found.below if ratio < 1 else found.above, ratio, SAME)
        assert_close(found.table["test_median"][int(ratio > 1)], 2 / ratio, SAME)
    assert power(hazard_ratio=ratio, subjects=plan.subjects, **test, **followed).power >= wanted


@pytest.mark.parametrize("method", ["freedman", "schoenfeld"])
def test_naming_the_arms_the_other_way_changes_nothing(method):
    one = sample_size(control_survival=0.3, test_survival=0.5, allocation=2, power=0.9, method=method)
    other = sample_size(control_survival=0.5, test_survival=0.3, allocation=0.5, power=0.9, method=method)
    assert one.table["control_subjects"].item() == other.table["test_subjects"].item()
    assert (one.events, one.subjects) == (other.events, other.subjects)


def test_the_report_cautions_about_unequal_arms():
    assert "unequal arms" in repr(sample_size(hazard_ratio=0.5, power=0.8, allocation=2))
    assert "unequal arms" not in repr(sample_size(hazard_ratio=0.5, power=0.8))


def test_an_effect_out_of_reach_is_null():
    """By Freedman's formula, the mean never passes sqrt(events / allocation) for a harm."""
    found = detectable_effect(events=20, allocation=3, power=0.8, control_survival=0.5)
    below = (math.sqrt(60) - Z) / (math.sqrt(60) + 3 * Z)
    assert found.above is None
    assert_columns(found.table, {"hazard_ratio": [below, None], "test_survival": [0.5**below, None]}, SAME)


def test_the_endpoint_that_needs_most_subjects_sets_the_size():
    endpoints = {"hazard_ratio": [0.7, 0.6], "control_survival": [0.3, 0.9]}
    plan = sample_size(**endpoints, power=0.8, adjust="bonferroni")
    alone = [
        sample_size(hazard_ratio=h, control_survival=s, power=0.8, alpha=0.025) for h, s in [(0.7, 0.3), (0.6, 0.9)]
    ]
    assert plan.table.rows() == [each.table.row(0) for each in alone]
    assert alone[0].events > plan.events == alone[1].events
    assert plan.subjects == alone[1].subjects
    assert "Endpoint 2 of 2" in repr(plan)


def test_a_power_curve():
    curve = power(hazard_ratio=0.5, events=np.array([9 * 1.959963984540054**2, 9 * Z**2]))
    assert_close(curve.table["power"], [0.5, 0.8], SAME)
    with pytest.raises(ss.DataError, match="2 powers"):
        _ = curve.power


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard_ratio": 1}, "hazard ratio is 1"),
        ({"hazard_ratio": None, "control_median": 3, "test_median": 3}, "hazard ratio is 1"),
        ({"hazard_ratio": -0.3}, "hazard_ratio must be above 0"),
        ({"hazard_ratio": math.nan}, "hazard_ratio must be above 0"),
        ({"hazard_ratio": "0.7"}, "must be a number"),
        ({"hazard_ratio": 1 + 1e-12}, "This plan needs"),
        ({"hazard_ratio": []}, "from 1 to"),
        ({"hazard_ratio": None}, "exactly one way"),
        ({"test_survival": 0.6, "control_survival": 0.5}, "exactly one way"),
        ({"hazard_ratio": None, "test_survival": 0.6}, "needs control_survival"),
        ({"hazard_ratio": None, "test_median": 6}, "needs control_median"),
        ({"power": 0.04}, "must be above alpha"),
        ({"power": 80}, "write 0.8"),
        ({"power": 1}, "below 1"),
        ({"alpha": 0}, "alpha must be above 0"),
        ({"sides": 3}, "1 or 2"),
        ({"method": "lakatos"}, "method must be one of"),
        ({"allocation": 0}, "allocation must be above 0"),
        ({"loss": 0.1}, "loss needs the chance of an event"),
        ({"block_size": 4}, "block_size needs the chance of an event"),
        ({"control_survival": 0.5, "loss": 1}, "loss must be"),
        ({"control_survival": 0.5, "block_size": 5}, "cannot be divided 1:1"),
        ({"control_survival": 0.5, "control_median": 2}, "not both"),
        ({"control_survival": 0.5, "accrual": 2}, "give survival_time"),
        ({"control_median": 2, "survival_time": 2}, "which is not given"),
        ({"control_median": 2, "follow_up": 0}, "nobody is followed"),
        ({"control_median": 2, "accrual": 1, "accrual_rate": 100}, "not both"),
        ({"accrual_rate": 100}, "give control_median"),
        ({"hazard_ratio": [0.5, 0.6], "control_survival": [0.1, 0.2, 0.3]}, "same number of values"),
        ({"control_survival": [0.1, None]}, "for every endpoint or for none"),
    ],
)
def test_an_impossible_plan_is_refused(options, message):
    with pytest.raises(ss.DataError, match=message):
        sample_size(**{"hazard_ratio": 0.7, "power": 0.8} | options)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (power, {"hazard_ratio": 0.7}, "either events or subjects"),
        (power, {"hazard_ratio": 0.7, "subjects": 100}, "subjects needs the chance of an event"),
        (power, {"hazard_ratio": 0.7, "events": 100, "loss": 0.1}, "loss changes nothing"),
        (detectable_effect, {"power": 0.8, "events": 5}, "No effect, however large"),
        (events_per_coefficient, {}, "either events or coefficients"),
        (events_per_coefficient, {"coefficients": 2.5}, "whole number"),
    ],
)
def test_the_other_calculators_refuse_too(call, options, message):
    with pytest.raises(ss.DataError, match=message):
        call(**options)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("sample-size", STAGGERED | {"power": 0.9, "accrual_rate": 250, "loss": 0.1, "block_size": 6, "sides": 1}),
        ("sample-size", {"power": 0.8, "hazard_ratio": [0.7, 0.6], "adjust": "bonferroni"}),
        ("power", {"hazard_ratio": 0.7, "subjects": [200, 400], "control_survival": 0.4}),
        ("detectable-effect", {"power": 0.8, "subjects": 400, "control_median": 2, "follow_up": 3}),
        ("events-per-coefficient", {"events": 390}),
    ],
)
def test_every_door(door, verb, options):
    expected, found = getattr(ss.planning, verb.replace("-", "_"))(**options).table, through(door, verb, **options)
    found = found.drop("n_dropped", strict=False)
    assert found.columns == expected.columns
    assert found.rows() == expected.rows()


def test_a_refusal_reaches_sql_and_the_command_line():
    with pytest.raises(ss.DataError, match="hazard ratio is 1"):
        through("sql", "sample-size", hazard_ratio=1, power=0.8)
    status, out, err = run_cli("sample-size", "--hazard-ratio", 0.7, "--power", 0.01)
    assert (status, out) == (2, "")
    assert "must be above alpha" in err
