"""Landmark analysis: `survived_to`, for every test and model that takes it.

Times stay on their clock. Rows that end by the landmark are left out by the source's condition, so they are not counted
as dropped, and whatever reads the rows again leaves them out too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from survsql.data.breaks import as_numbers, rounded
from survsql.data.fields import Field, Landmark
from survsql.data.reading.sources import Source, as_source
from survsql.data.study import Study
from survsql.engine.quoting import identifier, literal
from survsql.errors import DataError
from survsql.options import shared_option


@shared_option
def takes_survived_to(
    function: Callable[..., Any], source: Any, *, survived_to: float | None = None, **options: Any
) -> Any:
    """For a method that looks only at who is at risk when an event happens.

    Parameters
    ----------
    survived_to
        A landmark: only follow-up after this time is analysed, in those who are then still free of the event. Times
        stay on the same clock.
    """
    return _from_landmark(function, source, survived_to, options, enters=False)


@shared_option
def enters_at_survived_to(
    function: Callable[..., Any], source: Any, *, survived_to: float | None = None, **options: Any
) -> Any:
    """For a model that uses the whole time at risk, and takes `entry`.

    Parameters
    ----------
    survived_to
        A landmark: only follow-up after this time is analysed, as if those who are then still free of the event had
        entered late. Times stay on the same clock, and predictions are given survival to the landmark.
    """
    return _from_landmark(function, source, survived_to, options, enters=True)


def _from_landmark(
    function: Callable[..., Any], source: Any, given: Any, options: dict[str, Any], *, enters: bool
) -> Any:
    if options.get("upper") is not None:
        raise DataError("With upper, it is not known who was free of the event at survived_to. Use entry.")
    decimals = options.get("time_decimals", 9)
    study = Study.of(as_source(source, options.get("connection")), (), time_decimals=decimals)
    landmark = Landmark(_read_landmark(given, decimals), enters, options.get("entry") if enters else None)
    rows, entry = _reaching(study, landmark, options["time"], options.get("entry"))
    try:
        found = function(rows, **options | ({"entry": entry} if enters else {}))
    except DataError as error:
        if "it has 0 rows" in str(error):
            raise DataError(f"Nobody is followed beyond survived_to = {landmark.time:g}.") from None
        raise
    return replace(found, _landmark=landmark.time)


def from_landmark(study: Study, landmark: Landmark | None) -> Study:
    """Other rows with outcomes, read as a fit from this landmark read its own."""
    fields = {item.name: item for item in study.fields}
    if landmark is None or "time" not in fields:
        return study
    given = fields["entry"].text if "entry" in fields else None
    rows, entry = _reaching(replace(study, fields=(), rules=()), landmark, fields["time"].text, given)
    if entry is not None and entry != given:
        fields["entry"] = Field("entry", entry, "time")
    return replace(study, source=rows, fields=tuple(fields.values()), landmark=landmark)


def _reaching(study: Study, landmark: Landmark, time: str, entry: str | None) -> tuple[Source, str | None]:
    """The rows that are followed beyond the landmark, and their entry."""
    up_to = f"BETWEEN 0 AND {literal(landmark.time)}"  # a negative or missing time is left for the usual checks
    with study.open() as cohort:

        def duration(name: str, text: str) -> str:
            cohort.columns.compile(Field(name, text, "time"))
            column = cohort.columns.find(text)
            sql = f"({text}\n)" if column is None else identifier(column)
            return f"_surv_time({sql}, {literal(study.time_decimals)})"

        condition = f"NOT coalesce({duration('time', time)} {up_to}, false)"
        if landmark.enters and entry is None:
            entry = f"{landmark.time!r}::DOUBLE" if landmark.time else None
        elif landmark.enters and entry is not None:
            entered = duration("entry", entry)
            entry = f"if({entered} {up_to}, {literal(landmark.time)}, {entered})"
    rows = study.source
    condition = condition if rows.condition is None else f"({rows.condition}\n) AND {condition}"
    return replace(rows, condition=condition, landmark=landmark), entry


def _read_landmark(given: float, time_decimals: int | None) -> float:
    times = as_numbers(given, name="survived_to").ravel()
    if len(times) != 1 or not 0 <= times[0] < float("inf"):
        raise DataError(f"survived_to must be one finite time, zero or more; got {given!r}.")
    return float(rounded(times, time_decimals)[0])
