"""Output with a row for each input row, as a DuckDB relation."""

from collections.abc import Iterable, Mapping

import polars as pl
import pyarrow as pa
from duckdb import DuckDBPyRelation
from duckdb.sqltypes import DuckDBPyType

from survsql.engine.budget import Budget
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.engine.spool import Spool

_MOST_HELD = 2**26  # bytes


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
