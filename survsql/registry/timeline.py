"""Where each person's follow-up lies on the clocks of time, age and calendar year, in whichever form it was given.

Its length comes from the dates `start` and `end`, or from `time` and `year`. The age comes from the date `birth`, or
from `age`. The functions here give SQL over a cohort that `Timeline.open` has opened, and hide the difference.
"""

import calendar
import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.rules import Rule
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.registry.dates import EARLIEST, LATEST, OLDEST, YEAR, Period, completed_years, dated_cohort, period_days

_IN_YEARS = "Give it in years, as in 'months / 12' or 'days / 365.25'."


@dataclass(frozen=True)
class Timeline:
    """The columns or expressions that place the follow-up. `entry` is a date or, with `time`, years since the start."""

    birth: str | None = None
    start: str | None = None
    end: str | None = None
    entry: str | None = None
    time: str | None = None
    age: str | None = None
    year: str | None = None

    @contextmanager
    def open(
        self,
        source: Any,
        fields: Sequence[Field],
        connection: DuckDBPyConnection | None,
        *,
        needs_age: bool = True,
        needs_year: bool = True,
        needs_end: bool = True,
    ) -> Iterator[Cohort]:
        """The cohort with these fields too, without the rows that have no time at risk."""
        self._check(needs_age, needs_year, needs_end)
        dates = {"birth": self.birth, "start": self.start, "end": self.end}
        dates["entry"] = self.entry if self.time is None else None
        with dated_cohort(source, dates, fields, list(self._rules()), connection, required=()) as cohort:
            _add_numbers(cohort, {"age_0": self.age, "year_0": self.year})
            if self.time is not None:
                _add_numbers(cohort, {"time": self.time, "entry": self.entry})
            yield cohort

    def _check(self, needs_age: bool, needs_year: bool, needs_end: bool) -> None:
        for name in ("birth", "start", "end") if self.time is not None else ():
            if getattr(self, name) is not None:
                raise DataError(f"Give time, with age and year, or dates, and not both. Leave out {name} or time.")
        if needs_end and self.time is None and (self.start is None or self.end is None):
            raise DataError("Give the follow-up as the dates start and end, or as time, in years, with age and year.")
        if self.start is None and (self.birth is not None or self.end is not None):
            raise DataError("Give start, the date on which follow-up began.")
        if self.start is not None and self.year is not None:
            raise DataError("year goes with time. With dates, the year is that of start, so leave year out.")
        if self.birth is not None and self.age is not None:
            raise DataError("Give birth, the date of birth, or age, the age at the start, and not both.")
        if needs_age and self.birth is None and self.age is None:
            either = "birth, the date of birth, or " if self.time is None else ""
            raise DataError(f"Give {either}age, the age at the start in years.")
        if needs_year and self.start is None and self.year is None:
            raise DataError("Give year, the calendar year of the start.")

    def _rules(self) -> Iterator[Rule]:
        if self.age is not None:
            remedy = "Give it in years. If that is a code for an unknown age, set it to NULL."
            yield Rule(f"age_0 NOT BETWEEN 0 AND {OLDEST}", f"age {self.age!r} is not 0 to {OLDEST}", remedy, "age_0")
        if self.end is not None:
            yield Rule("end_on = start_on", "no follow-up")
            if self.entry is not None:
                yield Rule("end_on <= entry_on", "no follow-up after entry")
        if self.year is not None:
            yield Rule(
                f"floor(year_0) NOT BETWEEN {EARLIEST.year} AND {LATEST.year}",
                f"year {self.year!r} is outside {EARLIEST.year} to {LATEST.year}",
                "Write it with four digits. If that is a code for an unknown year, set it to NULL.",
                "year_0",
            )
        if self.time is None:
            return
        reached, said = ("time", "") if self.age is None else ("age_0 + time", f" plus age {self.age!r}")
        yield Rule(f"{reached} > {OLDEST}", f"time {self.time!r}{said} is over {OLDEST} years", _IN_YEARS, "time")
        yield Rule("time = 0", "no follow-up")


def _add_numbers(cohort: Cohort, texts: dict[str, str | None]) -> None:
    """Add fields that are in years. An interval, which other estimators read as days, is converted."""
    for name, text in ((name, text) for name, text in texts.items() if text is not None):
        item = Field(name, text, "time" if name in ("time", "entry") else "number")
        sql, kind = cohort.columns.compile(item)
        if kind.id.startswith(("date", "timestamp")):
            raise DataError(f"{item.described} is a date, and must be a number of years. Dates go in start and end.")
        in_years = f"(epoch({sql}) / {literal(86400 * YEAR)})" if kind.id == "interval" else None
        cohort.add(Field(name, text, item.kind, in_years))


def is_dated(cohort: Cohort) -> bool:
    """Whether the follow-up was given by the dates `start` and `end`."""
    return cohort.has("start_on")


def observed_days(cohort: Cohort, period: Period | None) -> str:
    """SQL for `opens`, `closes` and `died`: the days (opens, closes] since the start that count, and how they end."""
    opens, closes = ["0"], "(end_on - start_on)" if is_dated(cohort) else _days("time")
    died = "event = 1" if cohort.has("event") else "false"
    if cohort.has("entry_on") or cohort.has("entry"):
        opens.append("entry_on - start_on" if is_dated(cohort) else _days("entry"))
    if period is not None:
        first, last = period_days(period)
        opens.append(_days_to_end_of(cohort, first - datetime.timedelta(days=1)))
        closing = _days_to_end_of(cohort, last)
        closes, died = f"least({closes}, {closing})", f"{died} AND {closes} <= {closing}"
    return f"greatest({', '.join(opens)}) AS opens, {closes} AS closes, {died} AS died"


def start_age(cohort: Cohort) -> str:
    """SQL for the age at the start, in years with their fraction."""
    return "age_0" if cohort.has("age_0") else f"((start_on - birth_on) / {literal(YEAR)})"


def completed_age(cohort: Cohort) -> str:
    """SQL for the age at the start, in completed years."""
    return "floor(age_0)" if cohort.has("age_0") else completed_years("birth_on", "start_on")


def birth_year(cohort: Cohort) -> str:
    """SQL for the birth as a calendar year with a fraction."""
    if cohort.has("birth_on"):
        return _as_year("birth_on")
    return f"({_as_year('start_on') if is_dated(cohort) else 'year_0'} - age_0)"


def days_between(years: str, origin: str) -> str:
    """SQL for the days from one number of years to another. Rounding makes the edges of two clocks meet."""
    return f"round(({years} - {origin}) * {literal(YEAR)}, 6)"


def _as_year(day: str) -> str:
    """The shift of 0.625 days puts every day from 1901 to 2099 in its own year."""
    return f"(1970 + ({day} - DATE '1970-01-01' + 0.625e0) / {literal(YEAR)})"


def _days(years: str) -> str:
    """Years as days. A time that only rounding keeps from a whole day, half month or tenth of a year is put on it."""
    days = f"({years} * {literal(YEAR)})"
    nearest = f"(round({days} * 160) / 160)"
    return f"(CASE WHEN abs({days} - {nearest}) <= 2e-7 * {days} THEN {nearest} ELSE {days} END)"


def _days_to_end_of(cohort: Cohort, day: datetime.date) -> str:
    if is_dated(cohort):
        return f"({literal(day)} - start_on)"
    return days_between(literal(day.year + day.timetuple().tm_yday / (365 + calendar.isleap(day.year))), "year_0")
