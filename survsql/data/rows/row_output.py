"""Output with a row for each input row, as a DuckDB relation."""

import weakref
from collections.abc import Iterable, Mapping

import polars as pl
import pyarrow as pa
from duckdb import DuckDBPyRelation
from duckdb.sqltypes import DuckDBPyType

from survsql.data.rules import Tally
from survsql.engine.budget import Budget
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.engine.spool import Spool

_MOST_HELD = 2**26  # bytes

_tallies: dict[int, Tally] = {}  # by the id of a relation, which can have no attributes of its own


def with_tally(rows: DuckDBPyRelation, tally: Tally) -> DuckDBPyRelation:
    """Note the counts of the rows that a relation was made from, for a door's column `n_dropped`."""
    _tallies[id(rows)] = tally
    weakref.finalize(rows, _tallies.pop, id(rows), None)
    return rows


def n_dropped_from(rows: object) -> int | None:
    """How many rows were dropped in making a relation, if that was noted."""
    return sum(tally.dropped.values()) if (tally := _tallies.get(id(rows))) else None


def lasting_budget(session: Session) -> Budget:
    """A budget for what outlives its call. Later calls have budgets of their own, so this one is small."""
    budget = Budget("0 bytes", session.budget.threads, session.budget.directory)
    budget.bytes = min(session.budget.bytes // 8, _MOST_HELD)
    return budget


def row_relation(
    session: Session,
    batches: Iterable[pa.RecordBatch | pl.DataFrame],
    types: Mapping[str, DuckDBPyType] | None = None,
) -> DuckDBPyRelation:
    """The batches, read now, as a relation on the session's connection that can be read many times.

    There must be at least one batch, which may be empty. All but the first few wait in a nameless temporary file,
    which goes when the relation does. `types` gives columns back the types that Arrow loses, such as ENUM and UUID.
    """
    relation = session.connection.from_arrow(Spool(lasting_budget(session)).extend(batches))
    found = dict(zip(relation.columns, relation.types, strict=True))
    casts = [
        f"CAST({identifier(name)} AS {kind}) AS {identifier(name)}"
        for name, kind in (types or {}).items()
        if kind.id in ("enum", "uuid", "hugeint", "uhugeint") and found[name] != kind
    ]
    return relation.project(f"* REPLACE ({', '.join(casts)})") if casts else relation
