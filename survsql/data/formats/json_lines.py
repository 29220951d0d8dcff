"""JSON lines, or a JSON array of records, which DuckDB reads in place."""

import glob
from collections.abc import Sequence

import duckdb

from survsql.data.fields import Table
from survsql.data.formats.cells import as_date
from survsql.data.quoting import identifier, literal
from survsql.engine.session import Session
from survsql.errors import DataError

_DATE = r"\d{4}-\d\d-\d\d"
_TIMESTAMP = _DATE + r"([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[-+]\d\d(:?\d\d)?)?)?"
_EVERY_RECORD = (
    "sample_size = -1, maximum_sample_files = -1, union_by_name = true, map_inference_threshold = -1, "
    "field_appearance_threshold = 0"
)
_ADVICE = 'Each record must be an object such as {"days": 12, "died": true}, on a line of its own or in one array.'


def json_table(session: Session, paths: Sequence[str]) -> Table:
    """SQL for the files, with types that come from every record. A field of mixed types is text."""
    listed = literal(path if "://" in path else glob.escape(path) for path in paths)
    files = f"{listed}, format = 'auto', records = true, hive_partitioning = false"
    # On a cursor of its own, so that a refusal cannot fail the user's transaction.
    with Session(session.cursor()) as trial:
        try:
            found = trial.relation(f"FROM read_json({files}, {_EVERY_RECORD})")
        except (duckdb.InvalidInputException, duckdb.BinderException, duckdb.IOException) as error:
            raise DataError(f"Cannot read {paths[0]!r}: {str(error).splitlines()[0]} {_ADVICE}") from None
        if all(kind.id in ("struct", "list", "map") for kind in found.types):
            raise DataError(f"{paths[0]!r} is JSON, but not a list of records. {_ADVICE}")
        # DuckDB would guess whether the day or the month is first in 01-02-2020, so dates start as text.
        types = {
            identifier(name): "VARCHAR" if kind.id.startswith(("varchar", "date", "time")) else str(kind)
            for name, kind in zip(found.columns, found.types, strict=True)
        }
        columns = ", ".join(f"{name}: {literal(kind)}" for name, kind in types.items())
        rows = f"read_json({files}, columns = {{{columns}}})"
        dates = _iso_dates(trial, rows, [name for name, kind in types.items() if kind == "VARCHAR"])
    return Table(f"(SELECT * REPLACE ({', '.join(dates)}) FROM {rows})" if dates else rows, found.columns)


def _iso_dates(session: Session, rows: str, texts: Sequence[str]) -> list[str]:
    """SQL for each of the text columns that holds only dates or timestamps with the year first."""
    forms = [
        f"max(CASE WHEN {name} IS NULL THEN 0 WHEN NOT regexp_full_match({name}, {literal(_TIMESTAMP)}) "
        f"OR TRY_CAST({name}[:10] AS DATE) IS NULL THEN 3 WHEN strlen({name}) > 10 THEN 2 ELSE 1 END)"
        for name in texts
    ]
    found = session.relation(f"SELECT {', '.join(forms)} FROM {rows}").fetchall()[0] if texts else ()
    return [
        f"{f'{name}::DATE' if form == 1 else as_date(name, day_first=False, clock=True)} AS {name}"
        for name, form in zip(texts, found, strict=True)
        if form in (1, 2)
    ]
