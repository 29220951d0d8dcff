"""Plans that are kept from one small frame to the next, as a bootstrap or a simulation gives them.

Introducing a frame to DuckDB and binding a query take as long as fitting a few hundred rows. So each thread keeps, for
each recent schema, a cursor with one view, whose rows are swapped, and the queries that have been bound to that view.
"""

import functools
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from survsql.data.fields import Table
from survsql.data.reading.frames import Prepared, with_enums
from survsql.engine import tuning
from survsql.engine.database import own_cursor
from survsql.engine.session import Session, is_interruption

_VIEW = "survsql_small_frame"
_MOST_COLUMNS = 100
_MOST_SCHEMAS, _MOST_QUERIES = 4, 64

_here = threading.local()


class _Slot:
    """Arrow data whose rows can be swapped."""

    def __init__(self, schema: pa.Schema) -> None:
        self.schema, self.rows = schema, pa.Table.from_batches([], schema)

    def __arrow_c_schema__(self) -> Any:
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return self.rows.__arrow_c_stream__(requested_schema)


class _Plans:
    """What is known of frames with one schema."""

    def __init__(self, schema: pa.Schema) -> None:
        self.bound: dict[str, dict[str, DuckDBPyType]] = {}
        self._slot = _Slot(schema)

    @functools.cached_property
    def _relation(self) -> Callable[[str], duckdb.DuckDBPyRelation]:
        return functools.lru_cache(_MOST_QUERIES)(own_cursor().register(_VIEW, self._slot).sql)

    def run(self, select: str, rows: pa.Table) -> pa.Table:
        empty, self._slot.rows = self._slot.rows, rows
        try:
            return self._relation(select).to_arrow_table()
        finally:
            self._slot.rows = empty


@dataclass(frozen=True)
class SmallFrame:
    """A frame that its own session learns of only if a query that has no kept plan reads it."""

    table: Table
    _name: str
    _rows: pa.Table
    _plans: _Plans

    @classmethod
    def of(cls, session: Session, frame: Prepared) -> Self | None:
        """None for a larger frame, and on a connection of the user's, whose macros and settings may matter."""
        if type(session) is not Session or not session.is_own or (rows := _as_arrow(frame.data)) is None:
            return None
        recent: dict[object, _Plans] = vars(_here).setdefault("recent", {})
        key = os.getpid(), rows.schema.serialize().to_pybytes(), with_enums("", frame.enums)
        plans = recent[key] = recent.pop(key) if key in recent else _Plans(rows.schema)
        if len(recent) > _MOST_SCHEMAS:
            del recent[next(iter(recent))]
        if len(plans.bound) > _MOST_QUERIES:
            plans.bound.clear()
        name = session.attach_later("source", frame.data)
        return cls(Table(with_enums(name, frame.enums), frame.names, frame.problems), name, rows, plans)

    @property
    def bound(self) -> dict[str, dict[str, DuckDBPyType]]:
        """The columns of queries over any frame with this schema."""
        return self._plans.bound

    def batches(self, session: Session, select: str, size: int) -> list[pa.RecordBatch] | None:
        """The result of a query that reads no other table. None if it fails: the session will then say why."""
        try:
            found = self._plans.run(select.replace(self._name, _VIEW), self._rows)
        except duckdb.Error as error:
            if is_interruption(error):
                raise
            return None
        session.note(select)
        return list(found.combine_chunks().to_batches(size))


def _as_arrow(data: Any) -> pa.Table | None:
    """A small frame as DuckDB would see it. Of pandas's frames, that is certain only for those of plain numbers."""
    n_rows, n_columns = getattr(data, "shape", (0, 0))
    if not (0 < n_rows <= tuning.FEW_ROWS and n_columns <= _MOST_COLUMNS):
        return None
    if isinstance(data, pa.Table | pl.DataFrame):
        return data if isinstance(data, pa.Table) else data.to_arrow()
    names = list(data.columns)
    if len({name.lower() for name in names if isinstance(name, str) and name}) < n_columns:
        return None
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in data.dtypes):
        return None
    return pa.table([pa.array(column.to_numpy(), from_pandas=True) for _, column in data.items()], names)
