"""The three ways to say when a covariate changes, each as steps of a query that cut rows and add columns."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from survsql import limits
from survsql.data.breaks import read_cuts, rounded
from survsql.data.cohort import Cohort
from survsql.data.fields import Columns, Field
from survsql.data.reading.sources import as_source
from survsql.data.reshaping.derived import carry_columns
from survsql.data.study import Study
from survsql.data.types import is_numeric, is_text
from survsql.engine.quoting import is_nan, literal
from survsql.errors import DataError, count_of, quiet, warn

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
        _add_change_time(cohort, field, text, optional=True)
        for lag in pieces.lags:
            known = f"NOT {is_nan(field)}"
            piece = pieces.cut(f"CASE WHEN {known} THEN [{_lagged(cohort, field, lag)}] ELSE [] END")
            pieces.add(name, lag, f"{piece}::INTEGER")


def add_measurements(pieces: Pieces, cohort: Cohort, measurements: object, id: str, measured_at: str) -> None:
    """Each measured value holds from just after its visit until the next one that has a value."""
    session = cohort.session
    study = Study(
        as_source(measurements, session.connection), (Field("id", id, "label"),), (), cohort.study.time_decimals
    )
    visits = Cohort(session, study)
    _add_change_time(visits, "measured_at", measured_at, optional=False)
    values = carry_columns(visits, [visits.columns.find(id), visits.columns.find(measured_at)])
    if not values:
        raise DataError(f"measurements has no column but {id!r} and {measured_at!r}.")
    _check_visits(cohort, visits)
    pieces.step(f"SELECT *, id AS _surv_id FROM {pieces.last}")
    for k, lag in enumerate(pieces.lags):
        listed = ", ".join(f"_surv_nan_to_null({field}) AS measured{k}_{field}" for field in values.values())
        subjects, since = pieces.last, _lagged(visits, "measured_at", lag)
        measured = pieces.step(visits.query(f"SELECT id AS _surv_id, {since} AS _surv_from, {listed} FROM cohort"))
        pieces.step(f"FROM _surv_carry({literal(subjects)}, {literal(measured)})")
        for name, field in values.items():
            pieces.add(name, lag, f"measured{k}_{field}")


def _add_change_time(cohort: Cohort, name: str, text: str, *, optional: bool) -> None:
    """Unlike follow-up, such a time may be negative: the change came before the clock started."""
    sql, kind = cohort.columns.compile(Field(name, text, "number"))
    if kind.id == "boolean":
        raise DataError(f"{text!r} is true or false. Give the time of the change, NULL if there was none.")
    read = f"({sql})::VARCHAR::DOUBLE" if kind.id == "float" else sql  # a FLOAT means the digits it prints
    cohort.add(Field(name, text, "number", read, optional))


def _lagged(cohort: Cohort, field: str, lag: float) -> str:
    return f"_surv_round({field} + {literal(lag)}, {literal(cohort.study.time_decimals)})"


def _check_visits(cohort: Cohort, visits: Cohort) -> None:
    with quiet():
        unused = dict(visits.tally.dropped)
    ((repeated, example, strangers),) = cohort.session.rows(
        visits.query(
            "SELECT count(*) FILTER (n > 1), min(id::VARCHAR) FILTER (n > 1), sum(n) FILTER (subject IS NULL)\n"
            "FROM visits LEFT JOIN subjects ON id = subject",
            visits=f"SELECT id, count(*) AS n FROM cohort GROUP BY id, {_lagged(visits, 'measured_at', 0)}",
            subjects=cohort.unfiltered("SELECT DISTINCT id AS subject FROM checked"),
        )
    )
    if repeated:
        raise DataError(
            f"measurements has several rows for one id and time in {count_of(repeated, 'case')} (such as id "
            f"{example}). Merge them first, as with GROUP BY and avg."
        )
    if strangers:
        unused["an id that is not in the source"] = strangers
    if unused:
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in unused.items())
        warn(f"Left out {count_of(sum(unused.values()), 'measurement')}: {reasons}.")
