"""Exposures and wide columns, which say when a covariate changes, as steps of a query that cut rows and add columns."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from survsql import limits
from survsql.data.breaks import read_cuts, rounded
from survsql.data.cohort import Cohort
from survsql.data.fields import Columns, Field
from survsql.data.types import is_numeric, is_text
from survsql.engine.quoting import is_nan, literal
from survsql.errors import DataError, count_of

Wide = str | Sequence[str] | Mapping[str, Sequence[str]]


class Pieces:
    """Steps that cut the rows of the step `whole` ever finer, and the SQL of the columns that they add, by name."""

    def __init__(self, lags: Sequence[float]) -> None:
        self.lags = lags
        self.steps: dict[str, str] = {}
        self.added: dict[str, str] = {}
        self.last = "whole"

    def step(self, sql: str) -> str:
        """Add a step, and return its name."""
        self.last = f"step_{len(self.steps)}"
        self.steps[self.last] = sql
        return self.last

    def cut(self, cuts: str) -> str:
        """Cut at a sorted list of times. Returns the column that counts those up to each piece's start."""
        uncut = self.step(f"SELECT *, {cuts} AS _surv_cuts FROM {self.last}")
        self.step(f"SELECT * RENAME (_surv_piece AS {uncut}_piece) FROM _surv_cut({literal(uncut)})")
        return f"{uncut}_piece"

    def add(self, name: str, lag: float, sql: str) -> None:
        """Add a covariate's column for one lag."""
        name = f"{name}_lag{lag:.12g}".replace(".", "_") if lag else name
        if name in self.added:
            raise DataError(f"Two new columns would be called {name!r}. Rename one.")
        self.added[name] = sql


def wide_columns(columns: Columns, wide: Wide, *, numbered: bool) -> dict[str, list[str]]:
    """Each wide covariate's columns, in order of time. With `numbered`, a stem's must run 1, 2, 3, ..."""
    if isinstance(wide, Mapping):
        return {name: [columns.require(column, "wide") for column in listed] for name, listed in wide.items()}
    series = {}
    for stem in [wide] if isinstance(wide, str) else wide:
        matches = (re.fullmatch(re.escape(stem) + r"[_.]?(\d+)", column) for column in columns.types)
        found = sorted((int(match[1]), match[0]) for match in matches if match)
        if not found:
            raise DataError(f"wide: there are no columns {stem}1, {stem}2, ... Give a mapping from a name to columns.")
        if numbered and [number for number, _ in found] != list(range(1, len(found) + 1)):
            raise DataError(
                f"wide: the columns of {stem!r} are not numbered 1, 2, 3, ... Give their periods in breaks."
            )
        series[stem] = [column for _, column in found]
    return series


def add_wide(pieces: Pieces, cohort: Cohort, series: Mapping[str, list[str]], breaks: Iterable[float] | None) -> None:
    """Column j holds between the j-th break and the next. Outside the breaks the covariate is NULL."""
    decimals, longest = cohort.study.time_decimals, max(map(len, series.values()))
    bounds = read_cuts(range(longest + 1) if breaks is None else breaks, decimals, limits.INTERVALS)
    for name, columns in series.items():
        if not columns or len(columns) != len(bounds) - 1:
            raise DataError(
                f"wide: {name!r} has {count_of(len(columns), 'column')}, but there are {len(bounds) - 1} periods. "
                "breaks must hold the start of each period and the end of the last, which may be infinite."
            )
    lists = []
    for i, columns in enumerate(series.values()):
        fields = [Field(f"wide{i}_{j}", column, "carried") for j, column in enumerate(columns)]
        cohort.add(*fields)
        # A CSV column with no value in it is read as text, and must not turn the others into text.
        numeric = [item.name for item in fields if is_numeric(cohort.types[item.name])]
        values = [
            f"{item.name}::DOUBLE" if numeric and is_text(cohort.types[item.name]) else item.name for item in fields
        ]
        lists.append(f"[{', '.join(values)}] AS series_{i}")
    pieces.step(f"SELECT *, {', '.join(lists)} FROM {pieces.last}")
    shifted = [rounded(bounds + lag, decimals) for lag in pieces.lags]
    cuts = np.unique(np.concatenate(shifted))
    piece = pieces.cut(literal(cuts))
    for i, name in enumerate(series):
        for lag, own in zip(pieces.lags, shifted, strict=True):
            column_of_piece = [0, *np.searchsorted(own, cuts, side="right").tolist()]
            pieces.add(name, lag, f"series_{i}[{literal(column_of_piece)}[{piece} + 1]]")


def add_exposures(pieces: Pieces, cohort: Cohort, exposures: Mapping[str, str]) -> None:
    """Each exposure is 0 up to and at its time, and 1 after it."""
    if not isinstance(exposures, Mapping):
        raise DataError(f"exposures must map each new name to a time, as in {{'treated': 'wait'}}; got {exposures!r}.")
    for i, (name, text) in enumerate(exposures.items()):
        field = f"exposures_{i}"
        add_change_time(cohort, field, text, optional=True)
        for lag in pieces.lags:
            known = f"NOT {is_nan(field)}"
            piece = pieces.cut(f"CASE WHEN {known} THEN [{lagged(cohort, field, lag)}] ELSE [] END")
            pieces.add(name, lag, f"{piece}::INTEGER")


def add_change_time(cohort: Cohort, name: str, text: str, *, optional: bool) -> None:
    """Unlike follow-up, such a time may be negative: the change came before the clock started."""
    sql, kind = cohort.columns.compile(Field(name, text, "number"))
    if kind.id == "boolean":
        raise DataError(f"{text!r} is true or false. Give the time of the change, NULL if there was none.")
    read = f"({sql})::VARCHAR::DOUBLE" if kind.id == "float" else sql  # a FLOAT means the digits it prints
    cohort.add(Field(name, text, "number", read, optional))


def lagged(cohort: Cohort, field: str, lag: float) -> str:
    """SQL for the time at which a change takes effect."""
    return f"_surv_round({field} + {literal(lag)}, {literal(cohort.study.time_decimals)})"
