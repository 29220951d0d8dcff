"""JSON lines, or a JSON array of records, read into a private copy."""

import glob
from collections.abc import Sequence

import duckdb

from survsql.data.formats.cells import S, Spelling, spellings
from survsql.data.formats.column_types import Reading, readings
from survsql.data.formats.options import ReadOptions
from survsql.data.reading.frames import Prepared, spooled
from survsql.engine.budget import Budget
from survsql.engine.quoting import identifier, literal
from survsql.engine.session import BATCH_ROWS, Session
from survsql.errors import DataError

_SAMPLE_ROWS = 1024
_EVERY_RECORD = "sample_size = -1, map_inference_threshold = -1, field_appearance_threshold = 0"
_ADVICE = 'Each record must be an object such as {"days": 12, "died": true}, on a line of its own or in one array.'


def read_json(session: Session, path: str, options: ReadOptions, budget: Budget) -> Prepared:
    """The records, with types that come from every record. Text is read as a cell of CSV is."""
    address = literal(path if "://" in path else glob.escape(path))
    files = f"{address}, format = 'auto', records = true, hive_partitioning = false"
    # On a cursor of its own, so that a refusal cannot fail the user's transaction.
    with Session(session.cursor()) as trial:
        try:
            found = trial.relation(f"FROM read_json({files}, {_EVERY_RECORD})")
        except (duckdb.InvalidInputException, duckdb.BinderException, duckdb.IOException) as error:
            raise DataError(f"Cannot read {path!r}: {str(error).splitlines()[0]} {_ADVICE}") from None
        if all(kind.id in ("struct", "list", "map") for kind in found.types):
            raise DataError(f"{path!r} is JSON, but not a list of records. {_ADVICE}")
        # DuckDB would guess whether the day or the month is first in 01-02-2020, so dates start as text.
        types = {
            identifier(name): "VARCHAR" if kind.id.startswith(("varchar", "date", "time")) else str(kind)
            for name, kind in zip(found.columns, found.types, strict=True)
        }
        columns = ", ".join(f"{name}: {literal(kind)}" for name, kind in types.items())
        rows = f"read_json({files}, columns = {{{columns}}})"
        texts = [name for name in found.columns if types[identifier(name)] == "VARCHAR"]
        read = _readings(trial, rows, texts, options)
        listed = ", ".join(
            f"{read[name].sql if name in read else identifier(name)} AS {identifier(name)}" for name in found.columns
        )
        # On several threads, DuckDB's reader can put a record out of its place. Numbering the rows keeps it to one.
        numbered = trial.relation(f"SELECT {listed}, row_number() OVER () FROM {rows}").to_arrow_reader(BATCH_ROWS)
        with numbered:
            schema = numbered.schema.remove(len(found.columns))
            records = spooled(schema, (batch.select(schema.names) for batch in numbered), budget)
    records.problems |= {name: reading.problem for name, reading in read.items() if reading.problem}
    return records


def _readings(session: Session, rows: str, texts: Sequence[str], options: ReadOptions) -> dict[str, Reading]:
    """Each field is judged alone: the point of a true number owes nothing to the commas in another's text."""

    def spelled(names: Sequence[str], table: str) -> dict[str, tuple[Spelling, str | None]]:
        values = ", ".join(map(identifier, names))
        cells = f"SELECT DISTINCT unnest({literal(names)}) AS place, unnest([{values}]) AS raw FROM {table}"
        answer = session.relation(spellings(cells, options.missing)).fetchall() if names else []
        return dict.fromkeys(names, (S(0), None)) | {name: (S(kind), example) for name, kind, example in answer}

    found = spelled(texts, f"(FROM {rows} LIMIT {_SAMPLE_ROWS})")
    found |= spelled([name for name in texts if S.WORD not in found[name][0]], rows)  # one word makes a field text
    return {name: readings([(identifier(name), *found[name])], options, set())[0] for name in texts}
