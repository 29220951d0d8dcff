"""Measurements at visits, in a table of their own, as steps of a query that cut rows and add columns."""

from collections.abc import Mapping

from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Kind
from survsql.data.formats.calendars import date_advice
from survsql.data.reading.sources import as_source
from survsql.data.reshaping.changes import Pieces, add_change_time, lagged
from survsql.data.reshaping.derived import carry_columns
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError, count_of, quiet, warn


def add_initial(cohort: Cohort, initial: Mapping[str, str]) -> dict[str, str]:
    """Add the values that hold before the first measurement. Returns each one's field, by its measured column."""
    if not isinstance(initial, Mapping):
        raise DataError(f"initial must map measured columns to values, as in {{'bili': 'bili_0'}}; got {initial!r}.")
    texts = (value if isinstance(value, str) else literal(value) for value in initial.values())
    fields = [Field(f"initial_{i}", text, "carried") for i, text in enumerate(texts)]
    cohort.add(*fields)
    return {name: item.name for name, item in zip(initial, fields, strict=True)}


def add_moment(cohort: Cohort, name: str, text: str, kind_of_field: Kind) -> None:
    """Add a date or timestamp. As a "label" it leaves out the rows that have none; "carried" keeps them."""
    sql, kind = cohort.columns.compile(Field(name, text, "carried"))
    if not kind.id.startswith(("date", "timestamp")):
        raise DataError(f"{name} {text!r} has the type {kind}, which is not a date. {date_advice(text, kind)}")
    cohort.add(Field(name, text, kind_of_field, sql))


def add_measurements(
    pieces: Pieces, cohort: Cohort, measurements: object, id: str, measured_at: str, initial: Mapping[str, str]
) -> None:
    """Each measured value holds from just after its visit until the next one that has a value."""
    session, decimals = cohort.session, cohort.study.time_decimals
    visits = Cohort(
        session, Study(as_source(measurements, session.connection), (Field("id", id, "label"),), (), decimals)
    )
    if by_date := cohort.has("origin"):
        add_moment(visits, "measured_at", measured_at, "label")
    elif visits.columns.compile(Field("measured_at", measured_at, "carried"))[1].id.startswith(("date", "timestamp")):
        raise DataError(f"measured_at {measured_at!r} is a date. Name each subject's date of time 0 in origin.")
    else:
        add_change_time(visits, "measured_at", measured_at, optional=False)
    values = carry_columns(visits, [visits.columns.find(id), visits.columns.find(measured_at)])
    if not values:
        raise DataError(f"measurements has no column but {id!r} and {measured_at!r}.")
    for name in initial.keys() - values.keys():
        raise DataError(f"initial names {name!r}, and the measured columns are {', '.join(values)}.")
    _check_visits(cohort, visits, "measured_at" if by_date else lagged(visits, "measured_at", 0))
    timed = {"timed": _in_days(cohort) if by_date else "FROM cohort"}
    pieces.step(f"SELECT *, id AS _surv_id FROM {pieces.last}")
    for k, lag in enumerate(pieces.lags):
        listed = ", ".join(f"_surv_nan_to_null({field}) AS measured{k}_{field}" for field in values.values())
        subjects, since = pieces.last, lagged(visits, "measured_at", lag)
        measured = pieces.step(
            visits.query(f"SELECT id AS _surv_id, {since} AS _surv_from, {listed} FROM timed", **timed)
        )
        pieces.step(f"FROM _surv_carry({literal(subjects)}, {literal(measured)})")
        for name, field in values.items():
            value = f"measured{k}_{field}"
            pieces.add(name, lag, f"coalesce({value}, {initial[name]})" if name in initial else value)


def _in_days(cohort: Cohort) -> str:
    """SQL for the visits, with their dates as days since their subject's origin."""
    origins = cohort.unfiltered("SELECT DISTINCT id, origin FROM checked")
    ((n_lacking,),) = cohort.session.rows(cohort.unfiltered("SELECT count(*) FROM checked WHERE origin IS NULL"))
    if n_lacking:
        missing = f"{cohort.fields['origin'].described} is missing in {count_of(n_lacking, 'row')}"
        raise DataError(f"{missing}, whose measurements cannot be placed in time. Leave them out with where.")
    repeated = f"SELECT min(id::VARCHAR) FROM (SELECT id FROM ({origins}) GROUP BY id HAVING count(*) > 1)"
    if (example := cohort.session.rows(repeated)[0][0]) is not None:
        raise DataError(f"{cohort.fields['origin'].described} differs between the rows of id {example}. Give one.")
    days = "_surv_time(measured_at - origin, NULL)"
    return f"SELECT cohort.* REPLACE ({days} AS measured_at) FROM cohort JOIN ({origins}) USING (id)"


def _check_visits(cohort: Cohort, visits: Cohort, when: str) -> None:
    with quiet():
        unused = dict(visits.tally.dropped)
    ((repeated, example, strangers),) = cohort.session.rows(
        visits.query(
            "SELECT count(*) FILTER (n > 1), min(id::VARCHAR) FILTER (n > 1), sum(n) FILTER (subject IS NULL)\n"
            "FROM visits LEFT JOIN subjects ON id = subject",
            visits=f"SELECT id, count(*) AS n FROM cohort GROUP BY id, {when}",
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
