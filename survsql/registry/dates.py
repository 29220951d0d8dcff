"""A cohort whose follow-up is given as dates.

Time is counted in whole days. A person is at risk on each day after the start, up to and including the end.
"""

import datetime
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Labels, label_fields
from survsql.data.formats.calendars import date_advice
from survsql.data.reading.column_meanings import wall_clock
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.data.types import is_text
from survsql.engine.quoting import literal
from survsql.errors import DataError

YEAR = 365.25  # days
Day = datetime.date | str
Period = Sequence[int | Day]

EARLIEST, LATEST = datetime.date(1800, 1, 1), datetime.date(2199, 12, 31)
OLDEST = 125  # years, at the start
_IN_ORDER = (("birth", "start"), ("start", "end"), ("start", "event_date"))
_SWAPPED = "Look for swapped columns and two-digit years; correct or filter out those rows."


@contextmanager
def dated_cohort(
    source: Any,
    dates: Mapping[str, str | None],
    fields: Sequence[Field],
    rules: Sequence[Rule],
    connection: DuckDBPyConnection | None,
    *,
    required: Sequence[str] = ("birth", "start", "end"),
    optional: Sequence[str] = (),
) -> Iterator[Cohort]:
    """A cohort with a checked DATE column `<argument>_on` for each of the `dates` that was given.

    `required` dates must be given, and `optional` ones may be NULL in a row without its being dropped.
    """
    for name in required:
        if dates[name] is None:
            raise DataError(f"{name} is needed: a column or an expression that is a date.")
    given = {name: Field(f"{name}_0", text, "carried") for name, text in dates.items() if text is not None}
    study = Study.of(source, [*given.values(), *fields], connection=connection, rules=[*_date_rules(given), *rules])
    with study.open() as cohort:
        for name, item in given.items():
            sql, kind = cohort.columns.compile(item)
            if is_text(kind) or "null" in kind.id:
                # DuckDB would read 01/02/20 as a day of the year 1.
                sql = f"CASE WHEN regexp_matches({sql}::VARCHAR, '^ *[0-9]{{4}}') THEN {sql}::VARCHAR END"
            elif not kind.id.startswith(("date", "timestamp")):
                raise DataError(
                    f"{item.described} has the type {kind}, which is not a date. {date_advice(item.text, kind)}"
                )
            elif "zone" in kind.id or "tz" in kind.id:
                zone = cohort.columns.zones.get(cohort.columns.find(item.text) or "")
                sql = f"{sql}::TIMESTAMPTZ" if zone is None else wall_clock(sql, zone)
            cohort.add(Field(f"{name}_on", item.text, "label", f"TRY_CAST({sql} AS DATE)", name in optional))
        yield cohort


def followed_fields(event: str | None, weights: str | None, group_by: Labels) -> list[Field]:
    """The fields that the estimators on dates share."""
    frequency = [] if weights is None else [Field("frequency", weights, "weight")]
    outcome = [] if event is None else [Field("event", event, "event")]
    return [*outcome, *frequency, *label_fields("group", group_by)]


def period_days(period: Period) -> tuple[datetime.date, datetime.date]:
    """The first and last days of a calendar window, given as two years or two dates, both included."""
    if isinstance(period, str) or not hasattr(period, "__len__") or len(period) != 2:
        raise DataError(f"period takes the first and the last year or date, as in (2015, 2019); got {period!r}.")
    first, last = (
        as_day("period", f"{value}-{day}" if isinstance(value, numbers.Integral) or str(value).isdigit() else value)
        for value, day in zip(period, ("01-01", "12-31"), strict=True)
    )
    if first > last:
        raise DataError(f"period ends on {last}, before it begins on {first}.")
    return first, last


def as_day(name: str, value: object) -> datetime.date:
    """An option that is a date."""
    try:
        return datetime.datetime.fromisoformat(str(value)).date()
    except ValueError:
        raise DataError(f"{name} must be a date, such as '2019-12-31'; got {value!r}.") from None


def completed_years(birth: str, day: str) -> str:
    """SQL for the age on a day. In other years than leap years, 28 February stands for the 29th."""
    years = f"(year({day}) - year({birth}))"
    return f"({years} - ({birthday(birth, years)} > {day})::INTEGER)"


def birthday(birth: str, age: str) -> str:
    """SQL for the day on which an age is reached."""
    return f"({birth} + to_years({age}::INTEGER))::DATE"


def _date_rules(given: Mapping[str, Field]) -> Iterator[Rule]:
    for name, item in given.items():
        yield Rule(
            f"{item.name} IS NOT NULL AND {name}_on IS NULL",
            f"{item.described} is not a date",
            "Write dates as 2019-12-31, or read them with an expression such as strptime(day, '%d/%m/%Y').",
            item.name,
        )
        yield Rule(
            f"{name}_on NOT BETWEEN {literal(EARLIEST)} AND {literal(LATEST)}",
            f"{item.described} is outside the years {EARLIEST.year} to {LATEST.year}",
            "If that is a code for an unknown date, set it to NULL.",
            item.name,
        )
    for early, late in _IN_ORDER:
        if early in given and late in given:
            yield Rule(
                f"{late}_on < {early}_on",
                f"{given[late].described} is before {given[early].described}",
                _SWAPPED,
                f"{late}_on::VARCHAR || ' < ' || {early}_on::VARCHAR",
            )
    if "birth" in given:
        yield Rule(
            f"start_on - birth_on > {int(OLDEST * YEAR)}",
            f"{given['birth'].described} is more than {OLDEST} years before {given['start'].described}",
            _SWAPPED,
            "birth_on::VARCHAR || ' to ' || start_on::VARCHAR",
        )
