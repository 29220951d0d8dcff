"""Person-time cut on three clocks, and added up as it is cut.

Each day at risk belongs to its calendar year, and to the age in completed years on that day.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql import progress
from survsql.arrays import Floats
from survsql.curves.weighting import weight_columns
from survsql.data.breaks import as_numbers
from survsql.data.cohort import Cohort
from survsql.data.exact_sums import weighted_sum
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.registry.dates import YEAR, Period, birthday
from survsql.registry.timeline import days_between, is_dated, observed_days

Breaks = Iterable[float] | None
MOST_BREAKS = 2_000
_LONGEST = 400 * YEAR  # days between the earliest date and the latest
CLOCKS = ("age", "year", "time")


@dataclass(frozen=True)
class Lexis:
    """The breaks on each clock that has any."""

    breaks: dict[str, Floats]

    @classmethod
    def of(cls, age: Breaks, year: Breaks, time: Breaks) -> Self:
        """From the options, checked."""
        given = zip(CLOCKS, (age, year, time), strict=True)
        return cls({clock: _checked(clock, breaks) for clock, breaks in given if breaks is not None})

    def cells(self, cohort: Cohort, period: Period | None, keys: list[str], *, single_years: bool) -> str:
        """A summary of `days` and `n_event` by `keys`, single `age` and `year`, and `time`, the start of a band.

        A clock that is not needed is 0. Time outside the bands has the `time` -1.
        """
        steps = self.pieces(cohort, period, keys, single_years=single_years)
        progress.report("Splitting")
        days, events = weighted_sum(cohort, "days", _LONGEST), weighted_sum(cohort, "failed")
        if cohort.has("sampling_weight"):  # which no count of rows bounds
            days, events = "fsum(weight * days)", "fsum(weight * failed)"
        select = (
            "-- Add up the days at risk and the events in each cell.\n"
            f"SELECT {', '.join([*keys, *CLOCKS])}, {days} AS days, {events} AS n_event\n"
            "FROM pieces GROUP BY ALL"
        )
        return cohort.summarise("lexis", select, [*keys, *CLOCKS], **steps)

    def pieces(
        self,
        cohort: Cohort,
        period: Period | None,
        keys: list[str],
        *,
        single_years: bool = False,
        by_unit: bool = False,
    ) -> dict[str, str]:
        """Steps that end with `pieces`: each row's `days` in each cell, and whether it `failed` there.

        `by_unit` adds the independent `unit` that the row belongs to, and its `size` in a robust variance.
        """
        origins = filter(cohort.has, ("birth_on", "start_on", "age_0", "year_0"))
        carried, kept = ", ".join([*keys, weight_columns(cohort), *origins]), ", ".join([*keys, "weight"])
        if by_unit:
            unit = "cluster" if cohort.has("cluster") else "row_number() OVER ()"
            carried, kept = f"{carried}, {unit} AS unit", f"{kept}, size, unit"
        steps = {
            "dated": f"SELECT {carried}, {observed_days(cohort, period)} FROM cohort",
            "whole": "SELECT *, opens AS low, closes AS high FROM dated WHERE opens < closes",
        }

        def cut(clock: str, source: str, bands: str, low: str, high: str) -> str:
            """Each piece (low, high], in days since the start, becomes its parts in each of some bands."""
            steps[f"{clock}_bands"] = f"SELECT *, unnest({bands}) AS {clock} FROM {source}"
            replaced = f"greatest(low, {low}) AS low, least(high, {high}) AS high"
            steps[f"by_{clock}"] = f"FROM (SELECT * REPLACE ({replaced}) FROM {clock}_bands) WHERE low < high"
            return f"by_{clock}"

        def cut_yearly(clock: str, source: str) -> str:
            """The same at each whole year of a clock whose reading at the start was given as a number."""
            low, high = (f"{clock}_0 + {end} / {literal(YEAR)}" for end in ("low", "high"))
            ends = (days_between(edge, f"{clock}_0") for edge in (clock, f"{clock} + 1"))
            return cut(clock, source, f"range(floor({low})::INTEGER, ceil({high})::INTEGER)", *ends)

        last, found = "whole", dict.fromkeys(CLOCKS, "0")
        by_age = single_years or "age" in self.breaks
        by_year = single_years or "year" in self.breaks or (by_age and cohort.has("birth_on"))
        if by_year and not is_dated(cohort):
            last, found["year"] = cut_yearly("year", last), "year"
        elif by_year:
            years = "range(year(start_on + low::INTEGER + 1), year(start_on + high::INTEGER) + 1)"
            ends = (f"make_date({year}, 12, 31) - start_on" for year in ("year - 1", "year"))
            last, found["year"] = cut("year", last, years, *ends), "year"
        if by_age and not cohort.has("birth_on"):
            last, found["age"] = cut_yearly("age", last), "age"
        elif by_age:
            # A calendar year has two ages: one up to the eve of its birthday, and one after.
            eve = f"{birthday('birth_on', 'turns')} - start_on - 1"
            steps["birthdays"] = f"SELECT *, year - year(birth_on) AS turns, {eve} AS eve FROM {last}"
            ends = (f"CASE WHEN age {test} turns THEN eve END" for test in ("=", "<"))
            last, found["age"] = cut("age", "birthdays", "[turns - 1, turns]", *ends), "age"
        if "time" in self.breaks:
            starts = np.array([-1, *self.breaks["time"]])
            days = np.array([*np.round(starts * YEAR, 7), np.inf])
            edges, labels = literal(days), literal([*starts[:-1], -1.0])
            bands = f"range({count_passed(days, 'low >=')}, {count_passed(days, 'high >')} + 1)"
            last, found["time"] = cut("band", last, bands, f"{edges}[band]", f"{edges}[band + 1]"), f"{labels}[band]"
        cells = ", ".join(f"{sql} AS {clock}" for clock, sql in found.items())
        steps["pieces"] = (
            f"SELECT {kept}, {cells},\n    high - low AS days, (died AND high = closes)::INTEGER AS failed\nFROM {last}"
        )
        return steps

    def band_start_sql(self, clock: str) -> str:
        """As `band_starts`, for a column of `pieces`. It is NULL for a clock with no breaks."""
        if (breaks := self.breaks.get(clock)) is None:
            return "NULL::DOUBLE"
        return f"{literal([None, *breaks[:-1], None])}[1 + {count_passed(breaks, f'{clock} >=')}]"

    def band_starts(self, clock: str, values: Floats) -> Floats:
        """The start of each value's band; NaN outside the bands."""
        breaks = self.breaks[clock]
        return np.array([np.nan, *breaks[:-1], np.nan])[np.searchsorted(breaks, values, side="right")]


def count_passed(edges: Floats, test: str, before: int = 0) -> str:
    """SQL for how many of some increasing edges pass a test, as a binary search."""
    if not len(edges):
        return str(before)
    half = len(edges) // 2
    above, below = count_passed(edges[half + 1 :], test, before + half + 1), count_passed(edges[:half], test, before)
    return f"CASE WHEN {test} {literal(edges[half])} THEN {above} ELSE {below} END"


def _checked(clock: str, given: Iterable[float]) -> Floats:
    breaks = as_numbers(given, MOST_BREAKS, f"{clock}_breaks", in_years=True)
    if breaks.ndim != 1 or len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all() or breaks[0] < 0:
        raise DataError(
            f"{clock}_breaks must be two or more increasing numbers, zero or more; the last may be inf. Got {given!r}."
        )
    if clock != "time" and (breaks != np.floor(breaks)).any():
        raise DataError(f"{clock}_breaks must be whole years; got {breaks[breaks != np.floor(breaks)][0]:g}.")
    return breaks
