"""`start_stop` and `split_follow_up`: one row per subject into several, by the macros of `40_start_stop.sql`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql import limits
from survsql.data.breaks import read_cuts
from survsql.data.causes import Causes, Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Field, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.reshaping.changes import Pieces, Wide, add_exposures, add_wide, wide_columns
from survsql.data.reshaping.derived import carry_columns, making_room, open_lasting, select_list
from survsql.data.reshaping.measurements import add_initial, add_measurements, add_moment
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.data.types import is_numeric, is_text
from survsql.engine.quoting import is_nan, literal
from survsql.errors import DataError, count_of, quiet, warn

MOST_LAGS = 20


@takes_where
def start_stop(
    source: Any,
    time: str,
    event: str,
    *,
    entry: str | None = None,
    exposures: Mapping[str, str] | None = None,
    wide: Wide | None = None,
    breaks: Iterable[float] | None = None,
    measurements: Any = None,
    id: str | None = None,
    measured_at: str | None = None,
    lag: float | Sequence[float] = 0,
    cause: str | None = None,
    censored: Code = 0,
    origin: str | None = None,
    initial: Mapping[str, str] | None = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Cut follow-up wherever a covariate changes. A change at time t counts from just after t.

    Parameters
    ----------
    source, time, event, entry, time_decimals, connection
        As for `kaplan_meier`.
    exposures
        New 0/1 columns, each with the time at which it turns to 1, NULL for never: ``{"transplanted": "wait"}``.
    wide, breaks
        Covariates with a column for each period: a stem such as "emp" for emp1, emp2, ..., a list of stems, or a
        mapping from a new name to its columns. `breaks` are the periods' bounds, by default 0, 1, 2, ...
    measurements, id, measured_at
        A second source with a row for each visit, the subject's key in both, and the visit's time. Its other columns
        are carried forward, over missing values too, and are NULL before the first visit.
    lag
        Use the value from this long before; a list gives a column for each. Lag 2 of `emp` is `emp_lag2`.
    cause, censored
        For competing risks: why follow-up ended, and the code that means censored, which every piece but a row's last
        then has. A column keeps its name; an expression makes the column `cause`.
    origin
        The source's date or timestamp at which `time`, in days, is 0. `measured_at` is then a date or timestamp too.
    initial
        For measured columns, the value before the first measurement: a column or expression of the source, as in
        ``{"bili": "baseline_bili", "on_drug": "0"}``.

    Returns
    -------
    A lazy relation, in no order: the source's other columns, the new ones, then `start, stop, event`. A row that
    cannot be cut stays whole, with a warning, for the estimator that reads it to drop and count.

    Examples
    --------
    >>> patients = pl.DataFrame({"days": [50, 30], "died": [1, 0], "wait": [20, None]})
    >>> rows = ss.start_stop(patients, "days", "died", exposures={"transplanted": "wait"})
    >>> rows.order("start, stop").fetchall()
    [(20, 0, 0.0, 20.0, 0), (None, 0, 0.0, 30.0, 0), (20, 1, 20.0, 50.0, 1)]
    """
    if not exposures and not wide and measurements is None:
        raise DataError("Say what changes with time: give exposures, wide or measurements.")
    if len({measurements is None, id is None, measured_at is None}) > 1:
        raise DataError("measurements, id and measured_at go together: give all three.")
    if measurements is None and (origin is not None or initial):
        raise DataError("origin and initial are for measurements. Give those too, with id and measured_at.")
    if breaks is not None and not wide:
        raise DataError("breaks are the periods of wide columns. To cut at fixed times, use split_follow_up.")
    study = _study(source, time, event, entry, time_decimals, connection)
    lags = read_cuts(lag, time_decimals, MOST_LAGS, "lag")
    if np.isinf(lags).any():
        raise DataError(f"lag must be finite; got {lag!r}.")
    with open_lasting(study) as (cohort, session):
        series = wide_columns(cohort.columns, wide, numbered=breaks is None) if wide else {}
        kept = _kept(cohort, [column for columns in series.values() for column in columns])
        if id is not None:
            cohort.add(Field("id", id, "carried"))
        pieces = Pieces(lags.tolist())
        if series:
            add_wide(pieces, cohort, series, breaks)
        if exposures:
            add_exposures(pieces, cohort, exposures)
        if cause is not None:
            _add_cause(cohort, pieces, kept, cause, censored)
        first_values = add_initial(cohort, initial or {})
        if origin is not None:
            add_moment(cohort, "origin", origin, "carried")
        _check(cohort)
        if id is not None and measured_at is not None:
            add_measurements(pieces, cohort, measurements, id, measured_at, first_values)
        return session.lasting(_query(cohort, pieces, kept))


@takes_where
def split_follow_up(
    source: Any,
    time: str,
    event: str,
    breaks: float | Iterable[float],
    *,
    entry: str | None = None,
    cause: str | None = None,
    censored: Code = 0,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Cut follow-up at fixed times. An event at a cut belongs to the period that ends there.

    Parameters
    ----------
    source, time, event, entry, time_decimals, connection
        As for `kaplan_meier`.
    breaks
        The times at which to cut, in increasing order.
    cause, censored
        As for `start_stop`.

    Returns
    -------
    A lazy relation, as from `start_stop`, with `period`: one more than the number of breaks up to the row's start.

    Examples
    --------
    >>> rows = ss.split_follow_up(trial, "weeks", "relapsed", [10, 20])
    >>> rows.aggregate("period, sum(event), sum(stop - start)").order("period").fetchall()
    [(1, 18, 329.0), (2, 8, 144.0), (3, 4, 68.0)]
    """
    study = _study(source, time, event, entry, time_decimals, connection)
    cuts = read_cuts(breaks, time_decimals, limits.INTERVALS)
    with open_lasting(study) as (cohort, session):
        kept, pieces = _kept(cohort), Pieces([0])
        pieces.added["period"] = f"{pieces.cut(literal(cuts))} + 1"
        if cause is not None:
            _add_cause(cohort, pieces, kept, cause, censored)
        _check(cohort)
        return session.lasting(_query(cohort, pieces, kept))


def _study(
    source: Any, time: str, event: str, entry: str | None, decimals: int | None, connection: DuckDBPyConnection | None
) -> Study:
    rules = [Rule("time = 0", "time 0, which start-stop rows cannot hold")] if entry is None else []
    fields = survival_fields(time, event, entry=entry)
    return Study.of(source, fields, connection=connection, rules=rules, time_decimals=decimals)


def _kept(cohort: Cohort, spent: Sequence[str] = ()) -> dict[str, str]:
    """The subject's own time and event are left out: on a piece of follow-up they would be taken for the piece's."""
    outcome = [cohort.columns.find(item.text) for item in cohort.study.fields]
    return carry_columns(cohort, [*outcome, *spent])


def _add_cause(cohort: Cohort, pieces: Pieces, kept: dict[str, str], cause: str, censored: Code) -> None:
    """Leave the cause on a row's last piece only. A missing one stays on all, so that the whole row is dropped."""
    field = Field("cause", cause, "carried")
    _, kind = cohort.columns.compile(replace(field, kind="label"))
    if not (is_numeric(kind) or is_text(kind)):
        raise DataError(f"{field.described} has the type {kind}. Causes are numbers or text.")
    cohort.add(field)
    causes = Causes(field, is_numeric(kind), None)
    code = causes.code(censored, "censored")
    counts = f"count(*) FILTER (NOT ({causes.is_not(code)})), count(*) FILTER (event = 0)"
    ((n_coded, n_without_event),) = cohort.session.rows(cohort.unfiltered(f"SELECT {counts} FROM checked"))
    if n_without_event and not n_coded:
        absent = f"No row has the code for censoring, {censored!r}. {causes.found(cohort)} Name it in censored"
        if not (causes.numeric or isinstance(censored, str)):
            raise DataError(f"{absent}.")
        warn(f"{absent}, unless nobody is censored.")
    filler = literal(int(code) if isinstance(code, float) and code.is_integer() else code)
    if n_coded:  # then the column's own type can hold it, and an ENUM keeps its order
        filler = f"cast_to_type({filler}, cause)"
    sql = f"CASE WHEN _surv_stop < time AND NOT _surv_label_missing(cause) THEN {filler} ELSE cause END"
    if (column := cohort.columns.find(cause)) is None:
        pieces.add("cause", 0, sql)
    else:
        kept[column] = sql


def _check(cohort: Cohort) -> None:
    with quiet():
        dropped = cohort.tally.dropped
    if dropped:
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in dropped.items())
        warn(f"{count_of(sum(dropped.values()), 'row')} could not be cut, and an estimator will drop them: {reasons}.")


def _query(cohort: Cohort, pieces: Pieces, kept: dict[str, str]) -> str:
    outcome = {"start": "_surv_start", "stop": "_surv_stop", "event": "_surv_failed::INTEGER"}
    names = [name.casefold() for name in (*pieces.added, *outcome)]
    if len(set(names)) < len(names):
        raise DataError(f"Two new columns would be called {max(names, key=names.count)!r}. Rename one.")
    start, stop, failed = (
        f"CASE WHEN NOT {is_nan(name)} THEN {name} END" if cohort.has(name) else "0::DOUBLE"
        for name in ("entry", "time", "event")
    )
    whole = f"SELECT *, {start} AS _surv_start, {stop} AS _surv_stop, {failed} AS _surv_failed FROM checked"
    added = pieces.added | outcome
    select = f"SELECT {select_list(making_room(kept, added) | added)} FROM {pieces.last}"
    return cohort.unfiltered(select, whole=whole, **pieces.steps)
