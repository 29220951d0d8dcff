"""What a pickle holds in place of a frame, a table or a relation."""

from collections.abc import Collection
from dataclasses import dataclass

import pyarrow as pa

from survsql.data.fields import Table
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.errors import DataError


@dataclass(frozen=True)
class Copy:
    """Some columns of a source, with their SQL types, not all of which Arrow keeps, and their own names."""

    rows: pa.Table
    types: tuple[str, ...]
    names: tuple[str, ...]

    def table(self, session: Session) -> Table:
        """SQL to put after FROM, valid while `session` lasts."""
        names = map(identifier, self.rows.column_names)
        listed = [f"CAST({name} AS {kind}) AS {name}" for name, kind in zip(names, self.types, strict=True)]
        return Table(f"(SELECT {', '.join(listed)} FROM {session.attach('source', self.rows)})", self.names)


@dataclass(frozen=True)
class LeftBehind:
    """Rows that a pickle could not take with it."""

    reason: str

    def table(self, session: Session) -> Table:
        """Refuse to read them."""
        raise DataError(
            f"This needs the rows, which were not pickled with the result because {self.reason}. Run the analysis "
            "again, or keep a model for predictions with `save`."
        )


def copy_of(session: Session, table: str, used: Collection[str] | None, *, any_size: bool) -> Copy | LeftBehind:
    """The used columns of a table, or all of them, if they fit the memory budget or may be of any size."""
    relation = session.relation(f"FROM {table}")
    own = dict(zip(relation.columns, table.names if isinstance(table, Table) else (), strict=False))
    types = {
        name: "INTEGER" if "null" in kind.id else str(kind)
        for name, kind in zip(relation.columns, relation.types, strict=True)
        if used is None or name in used
    }
    select = f"SELECT {', '.join(map(identifier, types)) or 'true AS survsql_row'} FROM {table}"
    batches, size = [], 0
    for batch in session.batches(select):
        batches.append(batch)
        size += batch.nbytes
        if size > session.budget.bytes and not any_size:
            return LeftBehind("they do not fit the memory limit")
    rows = pa.Table.from_batches(batches) if batches else session.relation(select).to_arrow_table()
    return Copy(rows, tuple(types.values()) or ("BOOLEAN",), tuple(own.get(name, name) for name in types))
