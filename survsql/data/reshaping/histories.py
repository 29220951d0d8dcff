"""Subjects' paths through several states: which state each row is spent in, and whether the rows fit together."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import polars as pl

from survsql.data.causes import Causes, Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.reshaping.left_out import refuse_lost_history
from survsql.data.rules import first_match, rules_for
from survsql.data.types import is_numeric
from survsql.engine.quoting import literal
from survsql.errors import DataError, count_of, warn

MOST_STATES = 20
CENSORED = -1
_USUAL_CODE = "censored"  # what `state_rows` writes. In a column of numbers it stands for 0

_PATH_FIELDS = ("time", "entry", "frequency", "sampling_weight", "id", "initial", "cause", "event")
_SUBJECT = "(PARTITION BY subject ORDER BY time ASC, entry ASC NULLS FIRST)"
_EARLIER = (
    "(PARTITION BY subject ORDER BY time ASC, entry ASC NULLS FIRST ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)"
)


@dataclass(frozen=True)
class Histories:
    """A cohort's rows with the state that each is spent in. States are numbered by their place in `states`.

    `table` has `subject, grp, entry, time, from_state, to_state, is_first, weight, sampling_weight`, and any fields
    that were asked to be kept. `to_state` is `CENSORED` where a row ends with no transition. `entry` is NULL for a
    first row that is at risk from the very start.
    """

    table: str
    states: list[str]
    absorbing: list[int]
    counts: pl.DataFrame  # grp, from_state, to_state, n
    n_subjects: float
    n_gaps: int
    censored: Code | None  # the code that was read as censoring

    @classmethod
    def read(
        cls,
        cohort: Cohort,
        state: str,
        censored: Code | None,
        initial: str | float | None,
        absorbing: Sequence[Code] | None,
        kept: Sequence[str] = (),
        *,
        needs_arrival: bool = False,
    ) -> Self:
        """Add the fields for the states, and check every subject's rows. Without `id`, each row is a subject.

        `needs_arrival` says that the analysis uses the time at which a row's state was entered.
        """
        if censored == _USUAL_CODE and is_numeric(cohort.columns.compile(Field("cause", state, "label"))[1]):
            censored = 0
        session, codes = cohort.session, Causes.read(cohort, state, censored)
        cohort.add(_initial_field(cohort, initial))
        if not cohort.has("id"):
            cohort.collapse()
        cohort.tally  # noqa: B018 (it raises for bad values)
        states = _states(cohort, codes)
        table = session.store("histories", _query(cohort, states, kept))
        counts = session.frame(
            f"SELECT grp, from_state, to_state, fsum(weight) AS n FROM {table} GROUP BY ALL ORDER BY ALL ASC"
        )
        left = set(counts.filter(pl.col("to_state") != CENSORED)["from_state"])
        ends = _absorbing(states, left, set(counts["to_state"]), absorbing)
        ((n_subjects, n_gaps),) = session.rows(
            f"SELECT fsum(weight) FILTER (is_first), count(*) FILTER (entry > previous_end) FROM {table}"
        )
        if cohort.has("id"):
            refuse_lost_history(cohort, table, _as_text(cohort, "cause"), states, ends, needs_arrival=needs_arrival)
            _refuse_misfits(cohort, table, states, ends, inferred=absorbing is None)
        warn_of_gaps(n_gaps)
        return cls(table, states, ends, counts, n_subjects, n_gaps, censored)


def warn_of_gaps(n_gaps: int) -> None:
    """Say what is made of any gaps in follow-up."""
    if n_gaps:
        warn(
            f"There {'is' if n_gaps == 1 else 'are'} {count_of(n_gaps, 'gap')} between a subject's rows. "
            "The subject is not at risk during a gap, and returns in the same state."
        )


def state_named(argument: str, given: Code, states: Sequence[str]) -> int:
    """The place of a state that the user named."""
    name = repr(given).removesuffix(".0") if isinstance(given, float) else str(given)
    if name not in states:
        raise DataError(f"{argument}: there is no state {name!r}. The states are {', '.join(states)}.")
    return states.index(name)


def state_number(cohort: Cohort, name: str, states: Sequence[str]) -> str:
    """SQL for the place among `states` of a field's value, which is NULL for any other."""
    return f"(list_position({literal(list(states))}, {_as_text(cohort, name)}) - 1)::TINYINT"


def path_arrays(cohort: Cohort, states: Sequence[str], start: int) -> dict[str, str]:
    """SQL over the step `checked` for each row's `from_state` and `to_state`, in rows that `Histories` has passed.

    Without the field `initial`, everyone begins in `start`. With `id` there are also `entry`, which is below zero for a
    row at risk from the very start, and the time at which the subject `arrived` in the state. A row that lacks only a
    covariate still moves its subject on.
    """
    first = f"coalesce({state_number(cohort, 'initial', states) if cohort.has('initial') else start}, 0)::TINYINT"
    entered = f"CASE WHEN event = 1 THEN {state_number(cohort, 'cause', states)} END"
    found = {"from_state": first, "to_state": f"coalesce({entered}, {CENSORED})::TINYINT"}
    if not cohort.has("id"):
        return found
    rules = rules_for([item for name, item in cohort.fields.items() if name in _PATH_FIELDS], cohort.types)
    subject = f"PARTITION BY id, {first_match(list(enumerate(rules, 1)))} = 0 ORDER BY time ASC"
    earlier = f"({subject} ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)"
    latest = f"last_value({entered} IGNORE NULLS) OVER {earlier}"
    return found | {
        "from_state": f"coalesce({latest}, first_value({first}) OVER ({subject}))",
        "entry": "entry" if cohort.has("entry") else f"coalesce(lag(time) OVER ({subject}), -1)",
        "arrived": f"coalesce(last_value(CASE WHEN event = 1 THEN time END IGNORE NULLS) OVER {earlier}, 0)",
    }


def _initial_field(cohort: Cohort, initial: str | float | None) -> Field:
    """`initial` is a column, an expression, or else the name of everyone's first state."""
    name = "initial" if initial is None else initial if isinstance(initial, str) else f"{initial:g}"
    if isinstance(initial, str):
        if cohort.columns.find(initial) is not None or any(mark in initial for mark in "'\"(=<>"):
            return Field("initial", initial, "label")
        if close := difflib.get_close_matches(initial, list(cohort.columns.types), 1, 0.85):
            raise DataError(
                f"initial: there is no column {initial!r}. Did you mean {close[0]!r}? "
                f'To give everyone a first state of that name, quote it: initial="{literal(initial)}".'
            )
    return Field("initial", name, "label", f"({literal(name)})")


def _as_text(cohort: Cohort, name: str) -> str:
    """SQL for a state's name. The numbers 1 and 1.0 name one state."""
    if not is_numeric(cohort.types[name]):
        return f"{name}::VARCHAR"
    return f"regexp_replace({name}::DOUBLE::VARCHAR, '\\.0$', '')"


def _states(cohort: Cohort, codes: Causes) -> list[str]:
    """The states that are only started in, then those that are entered, each in their column's order."""

    def listed(name: str, where: str) -> list[str]:
        seen = f"SELECT DISTINCT {name} FROM cohort WHERE {where} ORDER BY 1 ASC LIMIT {MOST_STATES + 1}"
        select = f"SELECT {_as_text(cohort, name)} FROM seen ORDER BY seen.{name} ASC"
        return [text for (text,) in cohort.session.rows(cohort.query(select, seen=seen))]

    codes.check_censored(cohort, cohort.tally.n - cohort.tally.n_events)
    entered = listed("cause", "event = 1")
    states = [name for name in listed("initial", "true") if name not in entered] + entered
    if len(states) > MOST_STATES:
        raise DataError(f"There are more than {MOST_STATES} states. Pool some, or check {codes.field.described}.")
    return states


def _query(cohort: Cohort, states: list[str], kept: Sequence[str]) -> str:
    number = partial(state_number, cohort, states=states)
    more = "".join(f", {name}" for name in kept)
    coded = (
        f"SELECT {'id' if cohort.has('id') else 'row_number() OVER ()'} AS subject, grp, entry, time, weight,\n"
        f"    {'sampling_weight' if cohort.has('sampling_weight') else '1::DOUBLE'} AS sampling_weight{more},\n"
        f"    {number('initial')} AS stated, CASE WHEN event = 1 THEN {number('cause')} END AS entered\nFROM cohort"
    )
    linked = "SELECT *, NULL::DOUBLE AS previous_end, stated AS first_state, stated AS from_state FROM coded"
    if cohort.has("id"):
        linked = (
            f"SELECT *, lag(time) OVER {_SUBJECT} AS previous_end,\n"
            f"    first_value(stated) OVER {_SUBJECT} AS first_state,\n"
            f"    (grp, weight) IS DISTINCT FROM first_value((grp, weight)) OVER {_SUBJECT} AS has_changed,\n"
            f"    coalesce(last_value(entered IGNORE NULLS) OVER {_EARLIER}, first_state) AS from_state\nFROM coded"
        )
    select = (
        "SELECT * EXCLUDE (entered) REPLACE (coalesce(entry, previous_end) AS entry),\n"
        f"    coalesce(entered, {CENSORED})::TINYINT AS to_state, previous_end IS NULL AS is_first\nFROM linked"
    )
    return cohort.query(select, coded=coded, linked=linked)


def _absorbing(states: list[str], left: set[int], entered: set[int], given: Sequence[Code] | None) -> list[int]:
    if given is None:
        return [number for number in range(len(states)) if number in entered and number not in left]
    return sorted({state_named("absorbing", name, states) for name in given})


def _refuse_misfits(cohort: Cohort, table: str, states: list[str], absorbing: list[int], *, inferred: bool) -> None:
    """Refuse a subject whose rows cannot be one path, and show them."""
    remedy = " If the state could be left, name those that cannot in absorbing." * inferred
    problems = {
        "entry < previous_end OR time = previous_end": "overlap. None may start before the end of the one before.",
        f"NOT is_first AND list_contains({literal(absorbing)}::TINYINT[], from_state)": (
            f"go on after a state that nobody leaves. Remove the later rows.{remedy}"
        ),
        "stated NOT IN (first_state, from_state)": (
            "disagree with initial, which must be the first or the current state."
        ),
        "has_changed": "differ in group_by or weights, which must stay the same for a subject.",
    }
    firsts = ", ".join(f"min(subject::VARCHAR) FILTER ({condition})" for condition in problems)
    for subject, problem in zip(
        cohort.session.rows(f"SELECT {firsts} FROM {table}")[0], problems.values(), strict=True
    ):
        if subject is not None:
            rows = cohort.session.rows(
                f"SELECT coalesce(entry, 0), time, to_state FROM {table}\n"
                f"WHERE subject::VARCHAR = {literal(subject)} ORDER BY time ASC LIMIT 8"
            )
            shown = "; ".join(f"{a:g} to {b:g}, {'censored' if to == CENSORED else states[to]}" for a, b, to in rows)
            raise DataError(f"The rows of {cohort.fields['id'].described} = {subject} ({shown}) {problem}")
