"""No estimate depends on how labels are spelled, or on whether an argument is a column or an expression."""

import datetime
import functools

import polars as pl
import pytest

import survsql as ss
from survsql.verbs import all_verbs
from tests.support.analyses import ANALYSES, cohort
from tests.support.compare import SAME, assert_close
from tests.support.doors import through

LABELS = ("group_by", "strata", "cluster", "frailty", "id", "pair", "treatment")
COUNTING = ("km", "life-table", "turnbull", "logrank", "two-by-two", "cumulative-incidence", "gray-test", "smr")


def each(verbs=None):
    chosen = [pytest.param(i, id=verb) for i, (verb, _) in enumerate(ANALYSES) if verbs is None or verb in verbs]
    return pytest.mark.parametrize("number", chosen)


@functools.cache
def plain(number):
    verb, arguments = ANALYSES[number]
    return through("python", verb, cohort(), **arguments)


def check_relabelled(number, spell, changed):
    """Spell each label anew, in the same order, and change these arguments. Every other number must stay."""
    verb, arguments = ANALYSES[number]
    labels = {arguments[role] for role in LABELS if role in arguments} - set(arguments.get("formula", "").split())
    rows = cohort().with_columns(pl.Series(name, [spell(k) for k in cohort()[name]]) for name in labels)
    found, expected = through("python", verb, rows, **arguments | changed), plain(number)
    assert found.shape == expected.shape
    numeric = [name for name in found.columns if name in expected.columns and expected[name].dtype.is_numeric()]
    compared = [name for name in numeric if name not in ("grp", "versus", "stratum", *labels)]
    assert len(compared) > 1
    for name in compared:
        assert_close(found[name], expected[name], SAME, name=name)


@pytest.mark.thorough
@each()
def test_long_labels_and_expressions(number):
    """Each expression has its column's value, but only until standardising assigns `side`, which it reads too."""
    verb, arguments = ANALYSES[number]
    roles = {argument.name for argument in all_verbs()[verb].arguments if argument.kind in ("column", "columns")}
    if verb == "adjusted-curves":  # these are meant to see the assigned value
        roles -= {"group_by", "strata", "offset"}
    written = {role: f"CASE WHEN side = row % 2 THEN {arguments[role]} END" for role in roles & set(arguments)}
    check_relabelled(number, lambda k: f"HOSP-{k // 10 + 1:03d}-WARD-{k % 10 + 1:02d}", written)


@each([*COUNTING, "nested-case-control"])
def test_intervals_as_labels(number):
    check_relabelled(number, lambda k: datetime.timedelta(hours=36 * k), {})


def test_an_interval_names_its_group():
    by_days, by_number = (ss.kaplan_meier(cohort(), "t", "e", group_by=text) for text in ("to_days(arm::INT)", "arm"))
    found = by_days.compare_restricted_means(10, reference=datetime.timedelta(days=1))
    assert_close(found["estimate"], by_number.compare_restricted_means(10, reference=1)["estimate"], SAME)
