"""Rows that an analysis leaves out, and on which a subject's later rows depend.

A row's state is the last one that its subject entered. So if `where`, `group_by` or a missing value takes away an
earlier row, the later ones can be put in the wrong state. Such a row is looked for in the whole source, in the gap
before each row that is used. A row that overlaps a used one belongs to another history with the same id, such as
another imputation.
"""

from dataclasses import replace

from survsql.data.cohort import Cohort
from survsql.engine.quoting import literal
from survsql.errors import DataError

_FIELDS = ("time", "entry", "id", "cause", "event")


def refuse_lost_history(
    cohort: Cohort, table: str, entered: str, states: list[str], absorbing: list[int], *, needs_arrival: bool
) -> None:
    """Refuse an analysis in which a row's state, its start or any needed time of arrival depends on a row left out.

    `table` is that of `Histories`, and `entered` is SQL for the name of the state in the field `cause`.
    """
    source = cohort.study.source
    if source.condition is None and source.undivided is None and not cohort.tally.dropped:
        return
    fields = tuple(item for name, item in cohort.fields.items() if name in _FIELDS)
    everything = replace(source.undivided or source, condition=None)
    whole = Cohort(cohort.session, replace(cohort.study, source=everything, fields=fields, rules=()))
    every_row = (
        "SELECT id AS subject, nullif(entry, 'nan') AS since, nullif(time, 'nan') AS until,\n"
        f"    event IS DISTINCT FROM 0 AS may_move, CASE WHEN event = 1 THEN {entered} END AS entered FROM checked"
    )
    # A row with no times may lie anywhere, but it is taken to be the last if it alone enters an absorbing state.
    names, numbers = literal([states[number] for number in absorbing]), literal(absorbing)
    is_last = f"list_contains({names}::VARCHAR[], entered) AND NOT list_contains({numbers}::TINYINT[], to_state)"
    unplaced = f"until IS NULL AND may_move AND (since IS NULL AND {is_last}) IS NOT TRUE"
    before = "coalesce(previous_end, -1)"
    if cohort.has("entry"):
        is_lost = (
            f"may_move AND until <= entry AND (until > {before} OR until = {before} AND since = until)\n"
            f"    OR {unplaced} AND entry > greatest({before}, coalesce(since, 0))"
        )
        last = "last(coalesce(entered, '') ORDER BY until ASC NULLS LAST, since ASC NULLS FIRST, entered ASC)"
        matters = "true" if needs_arrival else f"{last} <> {literal(states)}[from_state + 1]"
    else:
        is_lost, matters = f"until > {before} AND until < time OR {unplaced}", "true"
    select = (
        f"SELECT subject::VARCHAR, time FROM {table} JOIN every_row USING (subject)\nWHERE {is_lost}\n"
        f"GROUP BY subject, time, from_state HAVING {matters} ORDER BY subject ASC, time ASC LIMIT 1"
    )
    purpose = "-- Does a row depend on an earlier one that is left out?\n"
    for subject, time in cohort.session.rows(purpose + whole.unfiltered(select, every_row=every_row)):
        raise DataError(_message(cohort, subject, time, needs_arrival=needs_arrival))


def _message(cohort: Cohort, subject: str, time: float, *, needs_arrival: bool) -> str:
    source = cohort.study.source
    filters = ["where"] * ((source.undivided or source).condition is not None or source.condition is not None)
    filters += ["group_by"] * (source.undivided is not None)
    reasons = " or ".join([*filters, *(f"the rule for {reason}" for reason in cohort.tally.dropped)])
    remedy = "Keep or leave out each subject's rows together, or correct the row."
    if not needs_arrival:
        remedy += " To leave out only a subject's first rows, give entry, and as initial a column of each row's state."
    if filters:
        remedy += " If different subjects share an id, give each its own."
    return (
        f"The row of {cohort.fields['id'].described} = {subject} that ends at {time:g} follows one that is left out by "
        f"{reasons}, so its state or its start would be wrong. {remedy}"
    )
