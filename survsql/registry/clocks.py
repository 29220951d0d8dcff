"""`follow_up`: from dates to the entry, time and event that any estimator takes."""

import math
import numbers
from collections.abc import Iterator
from typing import Any

import polars as pl
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Field, Labels, label_fields
from survsql.data.reading.sources import derived_from, ordered_levels, takes_where
from survsql.data.rows.row_output import lasting_budget
from survsql.data.rules import Rule, Tally
from survsql.engine.quoting import identifier, literal
from survsql.engine.spool import Spool
from survsql.errors import DataError, check_choice, count_of, warn
from survsql.registry.dates import YEAR, Day, as_day, dated_cohort
from survsql.results import Result, result

_DERIVED = ("entry", "time", "event")
_AFTER_CONTACT = "event after last contact"


@takes_where
def follow_up(
    source: Any,
    *,
    start: Column,
    end: Column | None = None,
    event: Column | None = None,
    event_date: Column | None = None,
    study_end: Day | None = None,
    max_years: float | None = None,
    entry: Column | None = None,
    birth: Column | None = None,
    clock: str = "time",
    epoch: Day = "1900-01-01",
    unit: str = "days",
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> "FollowUp":
    """Derive `entry`, `time` and `event` from dates, and count what each rule removes.

    Follow-up stops at the first of the event, `end`, `study_end` and `max_years`. A later event is a censoring there.

    Parameters
    ----------
    source, connection
        As for `kaplan_meier`.
    start, end, entry, birth
        Columns or expressions that are dates: the origin, the last contact, late entry, and birth. With no `end`,
        everyone without an event is followed to `study_end`.
    event, event_date
        Give one: whether `end` was an event, or the date of the event, which is NULL if there was none.
    study_end, max_years
        The last day of the study, and the longest follow-up since the origin.
    clock, epoch, unit
        "time" since the origin, "age" since `birth`, or "calendar" time since `epoch`; in "days" or "years".
    keys
        The columns to carry along. By default all, but for any named `entry`, `time` or `event`.

    Examples
    --------
    >>> one = pl.DataFrame({"joined": ["2020-01-01"], "died_on": ["2020-01-20"]})
    >>> rows = ss.registry.follow_up(one, start="joined", event_date="died_on", study_end="2020-01-11")
    >>> rows.table.select("time", "event").row(0)
    (10.0, False)
    >>> ss.kaplan_meier(rows, "time", "event").n
    1
    """
    check_choice("clock", clock, ("time", "age", "calendar"))
    check_choice("unit", unit, ("days", "years"))
    if (event is None) == (event_date is None):
        raise DataError("Give either event, whether `end` was an event, or event_date, the date of the event.")
    if end is None and (event is not None or study_end is None):
        raise DataError("Give end, the date of last contact. Only event_date with study_end can do without it.")
    if clock == "age" and birth is None:
        raise DataError("The clock 'age' needs birth, the date of birth.")
    if max_years is not None and not (isinstance(max_years, numbers.Real) and 0 < max_years < math.inf):
        raise DataError(f"max_years must be a number above 0; got {max_years!r}.")

    # Everything is in days since the start. Each stop is named by what it does to a later event.
    stops = {} if end is None else {_AFTER_CONTACT: "(end_on - start_on)"}
    rules = (
        []
        if end is None or event_date is None
        else [Rule("end_on IS NULL AND event_date_on IS NULL", f"missing {end}")]
    )
    if study_end is not None:
        stops["event after the study's end"] = f"({literal(as_day('study_end', study_end))} - start_on)"
        rules.append(Rule(f"start_on > {literal(as_day('study_end', study_end))}", "start after the study's end"))
    if max_years is not None:
        stops["event after the longest follow-up"] = literal(round(max_years * YEAR, 7))
    happens = "CASE WHEN event = 1 THEN end_on - start_on END" if event_date is None else "(event_date_on - start_on)"
    # `least` skips NULLs: right for an event that never came, and the rules drop a row with no last contact either.
    leaves, enters = f"least({happens}, {', '.join(stops.values())})", "0"
    if entry is not None:
        enters = "greatest(entry_on - start_on, 0)"
        rules.append(Rule(f"{leaves} <= {enters}", "no follow-up after entry"))
    elif clock != "time":
        rules.append(Rule(f"{leaves} = 0", "no follow-up"))
    zero = {"time": "start_on", "age": "birth_on", "calendar": literal(as_day("epoch", epoch))}[clock]
    if clock == "calendar":
        rules.append(Rule(f"start_on < {zero}", f"start {start!r} is before the epoch", "Set epoch.", "start_on"))

    dates = {"birth": birth, "start": start, "end": end, "event_date": event_date, "entry": entry}
    fields = [] if event is None else [Field("event", event, "event")]
    optional = () if event_date is None else ("end", "event_date")
    with dated_cohort(source, dates, fields, rules, connection, required=["start"], optional=optional) as cohort:
        kept = _carry(cohort, keys)
        tally, attrition = cohort.tally, _attrition(cohort, happens, leaves, stops)
        days = literal(YEAR if unit == "years" else 1.0)
        derived = [
            f"(start_on - {zero} + {enters}) / {days} AS entry",
            f"(start_on - {zero} + {leaves}) / {days} AS time",
            f"coalesce({happens} = {leaves}, false) AS event",
        ]
        batches = cohort.session.batches(cohort.query(f"SELECT {', '.join([*kept, *derived])} FROM cohort"))
        rows = Spool(lasting_budget(cohort.session)).extend(map(_with_ordered_levels, batches))
    if late := attrition.filter(pl.col("step") == _AFTER_CONTACT)["n_censored"].sum():
        warn(f"In {count_of(float(late), 'row')} {event_date!r} is after {end!r}, the last contact: censored there.")
    followed = FollowUp(
        sql=cohort.session.sql,
        attrition=attrition,
        _tally=Tally(tally.n, attrition["n_events"][-1], tally.dropped),
        _rows=rows,
        _connection=cohort.session.connection,
        _name=f"Follow-up in {unit}, on the clock {clock!r}",
    )
    return derived_from(cohort.columns, followed)


def _carry(cohort: Cohort, keys: Labels) -> list[str]:
    """Add the columns to keep, and return the SQL that selects them."""
    fields = label_fields("keys", list(cohort.columns.types) if keys is None else keys, "carried")
    names = {item: cohort.columns.find(item.text) or item.text for item in fields}
    kept = {item: name for item, name in names.items() if name.casefold() not in _DERIVED}
    if keys is not None and len(kept) < len(names):
        raise DataError("keys cannot name entry, time or event, which are derived. Rename that column first.")
    cohort.add(*kept)
    return [f"{item.name} AS {identifier(name)}" for item, name in kept.items()]


def _attrition(cohort: Cohort, happens: str, leaves: str, stops: dict[str, str]) -> pl.DataFrame:
    """The rules that remove rows, in the order in which they apply; then the stops that censor events."""
    censored = " ".join(f"WHEN {happens} > {sql} AND {sql} = {leaves} THEN {i}" for i, sql in enumerate(stops.values()))
    select = f"SELECT CASE {censored} ELSE -1 END AS stop, sum(copies) AS n FROM cohort WHERE {happens} IS NOT NULL"
    found = dict(cohort.session.rows(f"FROM {cohort.summarise('stops', f'{select} GROUP BY ALL', ['stop'])}"))
    dropped = cohort.tally.dropped
    remaining, events = int(cohort.tally.n) + sum(dropped.values()), sum(found.values())
    steps: list[tuple[str, int, int, int, int | None]] = [("source", 0, remaining, 0, None)]
    for problem in dict.fromkeys(rule.problem for rule in cohort.rules if rule.remedy is None):
        remaining -= dropped.get(problem, 0)
        steps.append((problem, dropped.get(problem, 0), remaining, 0, None))
    steps[-1] = (*steps[-1][:4], events)
    for i, name in enumerate(stops):
        if name != _AFTER_CONTACT or cohort.has("event_date_on"):
            events -= found.get(i, 0)
            steps.append((name, 0, remaining, found.get(i, 0), events))
    counts = dict.fromkeys(("n_removed", "n_remaining", "n_censored", "n_events"), pl.Int64)
    return pl.DataFrame(steps, schema={"step": pl.String, **counts}, orient="row")


def _with_ordered_levels(batch: pa.RecordBatch) -> pa.RecordBatch:
    """An ENUM reaches Arrow as a dictionary with no order; a model's reference level depends on that order."""
    columns = [
        pa.DictionaryArray.from_arrays(column.indices, column.dictionary, ordered=True)
        if pa.types.is_dictionary(column.type)
        else column
        for column in batch.columns
    ]
    return pa.record_batch(columns, names=batch.schema.names)


@result
class FollowUp(Result):
    """The rows with `entry`, `time` and `event`: a source for any estimator. Beyond a few, they wait on disk.

    Attributes
    ----------
    attrition
        A row for each `step`: `n_removed` and `n_remaining` rows, then the events that it made censorings,
        `n_censored`, and the `n_events` left.
    """

    attrition: pl.DataFrame
    _rows: Spool
    _connection: DuckDBPyConnection
    _name: str

    @property
    def table(self) -> pl.DataFrame:
        """All the rows, in memory."""
        return pl.concat(self._frames())

    @property
    def relation(self) -> DuckDBPyRelation:
        """The rows as a DuckDB relation, to filter or to write to Parquet without holding them in memory."""
        relation = self._connection.from_arrow(self._rows)
        casts = [
            f"{identifier(name)}::ENUM({', '.join(map(literal, levels))}) AS {identifier(name)}"
            for name, levels in ordered_levels([self._rows.batch(0)]).items()
        ]
        return relation.project(f"* REPLACE ({', '.join(casts)})") if casts else relation

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return self._rows.__arrow_c_stream__(requested_schema)

    def _frames(self) -> Iterator[pl.DataFrame]:
        return self._rows.frames()

    def _title(self) -> str:
        return self._name

    def _shown(self) -> pl.DataFrame:
        return self.attrition
