"""The parts of one table, analysed in turn. What their analyses have in common is done once for them all.

Planning a query takes DuckDB as long as a thousand rows take to fit. So a query that many parts ask for, and that
gives one row for each of theirs, is run once over the whole table, and each part takes its own slice of the result.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb
import numpy as np
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError

_ROWS_FOR_A_QUERY = 50_000  # reading this many rows costs about as much as planning a few queries
_MOST_RESULTS = 4


class Whole:
    """The rows of all the parts, in order. `label` is a column that the parts themselves lack."""

    def __init__(self, rows: Spool, label: str) -> None:
        self.session: Session | None = None  # an earlier part's, whose settings hold for the next
        self.connection: duckdb.DuckDBPyConnection | None = None  # which that session was given
        self.bound: dict[str, dict[str, DuckDBPyType]] = {}  # the columns of queries over any part
        self._rows, self._label = rows, label
        self._asked: Counter[str] = Counter()
        self._results: dict[str, _Result | None] = {}

    def result(self, session: Session, select: str, table: str) -> "_Result | None":
        """The result over the whole of a query that reads a part's `table`, once enough parts have asked for it."""
        key = select.replace(table, "")
        if key not in self._results and len(self._results) < _MOST_RESULTS:
            self._asked[key] += 1
            if self._asked[key] > max(1, self._rows.n_rows // _ROWS_FOR_A_QUERY):
                self._results[key] = self._run(session, select, table)
        return self._results.get(key)

    def _run(self, session: Session, select: str, table: str) -> "_Result | None":
        """None if it fails: the part that is at fault will say so, under its own name."""
        whole = f"(SELECT * EXCLUDE ({self._label}) FROM {session.attach('source', self._rows)})"
        try:
            found = Spool(self._rows.budget).extend(session.batches(select.replace(table, whole)))
        except (duckdb.Error, DataError):
            return None
        return _Result(found) if found.n_rows == self._rows.n_rows else None


class Part(Spool):
    """Some consecutive rows of a table. `whole` is set only while it is this part's turn."""

    whole: Whole | None = None
    _first_row = 0

    @contextmanager
    def in_turn(self, whole: Whole, first_row: int) -> Iterator[None]:
        """Share work with the other parts inside the block."""
        self.whole, self._first_row = whole, first_row
        try:
            yield
        finally:
            self.whole = None

    def shared_batch(self, session: Session, select: str) -> pa.RecordBatch | None:
        """The result of a query that maps each row to one row, in order, or None if it must be run for this part."""
        if self.whole is None or (table := session.waiting_name(self, select)) is None:
            return None
        if (result := self.whole.result(session, select, table)) is None:
            return None
        session.note(select)
        return result.rows(self._first_row, self._first_row + self.n_rows)


class _Result:
    def __init__(self, spool: Spool) -> None:
        self._spool, self._starts = spool, np.cumsum([0, *spool.lengths])
        self._last: tuple[int, pa.RecordBatch] | None = None  # spares reading a batch from disk for each part

    def rows(self, start: int, stop: int) -> pa.RecordBatch:
        pieces = []
        while start < stop:
            index = int(np.searchsorted(self._starts, start, side="right")) - 1
            if self._last is None or self._last[0] != index:
                self._last = index, self._spool.batch(index)
            pieces.append(self._last[1].slice(start - int(self._starts[index]), stop - start))
            start += pieces[-1].num_rows
        return pieces[0] if len(pieces) == 1 else pa.concat_batches(pieces)
