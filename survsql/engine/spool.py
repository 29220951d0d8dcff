"""Arrow batches that can be read many times: in memory up to the budget, on disk beyond it."""

import threading
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.engine.budget import Budget, ScratchFile


class _Held:
    """A batch in memory; the budget is charged while this object lives."""

    def __init__(self, batch: pa.RecordBatch) -> None:
        self.batch = batch


class Spool:
    """A table of any size that DuckDB, Polars and pandas can all read, as often as they like."""

    def __init__(self, budget: Budget, schema: pa.Schema | None = None) -> None:
        self.schema = schema
        self.n_rows = 0
        self.lengths: list[int] = []  # of the batches
        self.budget = budget
        self._file = ScratchFile(budget)
        self._parts: list[_Held | tuple[int, int]] = []
        self._lock = threading.Lock()

    def append(self, batch: pa.RecordBatch) -> None:
        """Add a batch at the end. Safe to call from several threads."""
        part: _Held | tuple[int, int] = _Held(batch)
        if not self.budget.hold(part, batch.get_total_buffer_size()):
            data = memoryview(_as_bytes(batch))
            part = (self._file.append(data), data.nbytes)
        with self._lock:
            if self.schema is None:
                self.schema = batch.schema
            self._parts.append(part)
            self.lengths.append(batch.num_rows)
            self.n_rows += batch.num_rows

    def extend(self, parts: Iterable[pa.RecordBatch | pl.DataFrame]) -> Self:
        """Add Arrow batches or Polars frames, in order."""
        for part in parts:
            if isinstance(part, pl.DataFrame):
                table = part.to_arrow()
                self.schema = table.schema if self.schema is None else self.schema
                self.extend(table.to_batches())
            else:
                self.append(part)
        return self

    def batch(self, index: int) -> pa.RecordBatch:
        """The index-th batch."""
        part = self._parts[index]
        if isinstance(part, _Held):
            return part.batch
        data = pa.allocate_buffer(part[1])
        self._file.read_into(memoryview(data), part[0])
        return pa.ipc.open_stream(data).read_next_batch()

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        return map(self.batch, range(len(self._parts)))

    def frames(self) -> Iterator[pl.DataFrame]:
        """The batches as Polars frames; one empty frame if there are none."""
        yield from map(to_frame, self if self._parts else [pa.Table.from_batches([], self.schema)])

    def close(self) -> None:
        """Release the rows now."""
        self._parts = []
        self._file.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the rows themselves, since the file that they may wait in has no name."""
        return _unpickled, (self.budget.bytes, self.budget.threads, self.schema, list(map(_as_bytes, self)))

    def __arrow_c_schema__(self) -> Any:
        assert self.schema is not None
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return pa.RecordBatchReader.from_batches(self.schema, iter(self)).__arrow_c_stream__(requested_schema)


def _as_bytes(batch: pa.RecordBatch) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue()


def _unpickled(room: int, threads: int, schema: pa.Schema | None, batches: Iterable[pa.Buffer]) -> Spool:
    budget = Budget("0 bytes", threads, None)
    budget.bytes, budget.threads = room, threads
    return Spool(budget, schema).extend(pa.ipc.open_stream(data).read_next_batch() for data in batches)


def coalesced(batches: Iterable[pa.RecordBatch], least_rows: int) -> Iterator[pa.RecordBatch]:
    """The same rows with small batches joined. DuckDB ends a batch wherever its source does."""
    waiting: list[pa.RecordBatch] = []
    n_rows = 0
    for batch in batches:
        waiting.append(batch)
        n_rows += batch.num_rows
        if n_rows >= least_rows:
            yield waiting[0] if len(waiting) == 1 else pa.concat_batches(waiting)
            waiting, n_rows = [], 0
    if waiting:
        yield pa.concat_batches(waiting)


def to_frame(data: pa.RecordBatch | pa.Table) -> pl.DataFrame:
    """Arrow data as a Polars frame, without copying. Polars has no intervals, so they become durations."""
    for place, column in enumerate(data.schema):
        if pa.types.is_interval(column.type):
            data = data.set_column(place, column.name, _as_duration(data.column(place)))
    frame = pl.from_arrow(data, rechunk=False)
    assert isinstance(frame, pl.DataFrame)
    return frame


def _as_duration(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A month counts as 30 days, and twelve months as 365.25."""
    spans = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    layout = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    parts = np.frombuffer(spans.buffers()[1] or b"", layout, len(spans), spans.offset * layout.itemsize)
    months = np.fmod(parts["months"], 12).astype("i8")
    hours = (parts["months"] - months) // 12 * 8766 + (30 * months + parts["days"]) * 24
    missing = spans.is_null().to_numpy(zero_copy_only=False)
    return pa.array(hours * 3_600_000_000 + parts["nanoseconds"] // 1000, pa.duration("us"), mask=missing)


def empty_batch(schema: pa.Schema) -> pa.RecordBatch:
    """A batch with no rows. PyArrow 24 and older cannot make one of an enum's type from an empty list."""
    return pa.record_batch([pa.nulls(0, kind) for kind in schema.types], schema=schema)
