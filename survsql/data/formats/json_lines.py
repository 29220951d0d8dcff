"""JSON lines, or a JSON array of records, which DuckDB reads in place."""

import glob
from collections.abc import Sequence

import duckdb

from survsql.data.fields import Table
from survsql.data.quoting import identifier, literal
from survsql.engine.session import Session
from survsql.errors import DataError

# Left to itself, DuckDB guesses whether the day or the month is first in 01-02-2020.
_OPTIONS = (
    "format = 'auto', records = true, hive_partitioning = false, dateformat = '%Y-%m-%d', timestampformat = 'iso'"
)


def json_table(session: Session, paths: Sequence[str]) -> Table:
    """SQL for the files, with types that come from every record. A field of mixed types is text."""
    files = f"{literal(path if '://' in path else glob.escape(path) for path in paths)}, {_OPTIONS}"
    every_record = "sample_size = -1, maximum_sample_files = -1, union_by_name = true, map_inference_threshold = -1"
    advice = 'Each record must be an object such as {"days": 12, "died": true}, on a line of its own or in one array.'
    # On a cursor of its own, so that a refusal cannot fail the user's transaction.
    with Session(session.connection.cursor()) as trial:
        try:
            found = trial.relation(f"FROM read_json({files}, {every_record}, field_appearance_threshold = 0)")
        except (duckdb.InvalidInputException, duckdb.BinderException, duckdb.IOException) as error:
            raise DataError(f"Cannot read {paths[0]!r}: {str(error).splitlines()[0]} {advice}") from None
        types = dict(zip(found.columns, found.types, strict=True))
    if all(kind.id in ("struct", "list", "map") for kind in types.values()):
        raise DataError(f"{paths[0]!r} is JSON, but not a list of records. {advice}")
    columns = ", ".join(
        f"{identifier(name)}: {literal('VARCHAR' if str(kind) == 'JSON' else str(kind))}"
        for name, kind in types.items()
    )
    return Table(f"read_json({files}, columns = {{{columns}}})", list(types))
