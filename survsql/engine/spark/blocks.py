"""Blocks that stay on the executors."""

import pickle
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from survsql import kernels, limits
from survsql.arrays import Array, Floats, Ints
from survsql.engine.blocks import Block, Blocks, Store
from survsql.engine.parallel import add, total
from survsql.engine.regroup import sum_by_key
from survsql.engine.session import Session
from survsql.engine.spark.tasks import Batches, Frame, not_covered, reduced, task_session
from survsql.errors import DataError

T = TypeVar("T")

# Spark sizes its batches by rows, so a block is cached as many short pieces.
_PIECE_BYTES = 2048
_FEW_PARTITIONS = 4
_SHUFFLED_ROWS = 2_000_000  # for each task that adds up by key


def cached(session: Session, frame: Frame, items_of: Callable[[Batches], Iterable[object]]) -> Frame:
    """What a function makes of each partition, in Spark's cache until the session ends. `items` reads it back."""
    pieces = frame.mapInArrow(partial(_as_pieces, items_of), "piece binary, last boolean").persist()
    session.on_exit(lambda: pieces.unpersist(blocking=True))
    return pieces


def items(batches: Batches) -> Iterator[Any]:
    """The objects in a partition of a `cached` frame."""
    waiting: list[bytes] = []
    for batch in batches:
        for piece, last in zip(batch.column(0).to_pylist(), batch.column(1).to_pylist(), strict=True):
            waiting.append(piece)
            if last:
                yield pickle.loads(b"".join(waiting))
                waiting = []


@dataclass(frozen=True)
class Steps:
    """The arrays to add to a cached block, and to leave out, in turn. They are cheaper to redo than to cache."""

    changes: tuple[tuple[Callable[[Block], Block], Collection[str]], ...] = ()

    def __call__(self, block: Block) -> Block:
        for compute, without in self.changes:
            block = {name: array for name, array in {**block, **compute(block)}.items() if name not in without}
        return block


class SparkBlocks(Blocks):
    """A `cached` frame whose items each begin with a block. `store` is the driver's, for summaries."""

    def __init__(self, store: Store, frame: Frame, n_rows: int, n_partitions: int, steps: Steps) -> None:
        super().__init__(store, [])
        self._frame, self._n_rows, self._n_partitions, self.steps = frame, n_rows, n_partitions, steps

    def __len__(self) -> int:
        return self._n_partitions

    @property
    def n_rows(self) -> int:
        return self._n_rows

    def sum(self, summarise: Callable[[Block], T]) -> T:
        return self._reduce(summarise, add)

    def with_columns(self, compute: Callable[[Block], Block], without: Collection[str] = ()) -> Blocks:
        steps = replace(self.steps, changes=(*self.steps.changes, (compute, without)))
        return SparkBlocks(self.store, self._frame, self._n_rows, self._n_partitions, steps)

    def time_keys(self, keys_of: Callable[[Block], Array], n_columns: int) -> Array | None:
        most = limits.SPARK_TIME_VALUES // (n_columns + 1)
        return _within(most, self._reduce(keys_of, partial(_union, most)))

    def sum_by_key(self, function: Callable[[Block], Block], summarise: Callable[[Ints, Floats], T]) -> T:
        n_tasks = self._n_rows // _SHUFFLED_ROWS + 2
        keyed = self._frame.mapInArrow(partial(_keyed_rows, self.steps, function), "key long, values array<double>")
        finish = partial(_sum_by_key, summarise, self._n_rows // n_tasks)
        found = reduced(keyed.repartition(n_tasks, "key"), finish, total, few=n_tasks <= _FEW_PARTITIONS)
        assert found is not None
        return found

    def map(self, function: Callable[[Block], T]) -> Iterator[T]:
        raise not_covered()

    def drain(self) -> Iterator[Block]:
        raise not_covered()

    def sample(self, step: int, store: Store) -> Blocks:
        raise not_covered()

    def _reduce(self, summarise: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        fold = partial(_fold, merge)
        in_task = partial(_fold_partition, fold, self.steps, summarise, self._n_rows)
        found: tuple[int, T] | None = reduced(self._frame, in_task, fold, few=self._n_partitions <= _FEW_PARTITIONS)
        if found is None or found[0] != self._n_rows:  # Spark remakes a lost part of its cache from the source
            raise DataError("The DataFrame gave other rows when it was read again. Write it to a table first.")
        return found[1]


def _as_pieces(items_of: Callable[[Batches], Iterable[object]], batches: Batches) -> Iterator[pa.RecordBatch]:
    for item in items_of(batches):
        data = pickle.dumps(item, protocol=5)
        ends = np.append(np.arange(0, len(data), _PIECE_BYTES), len(data)).astype(np.int32)
        pieces = pa.Array.from_buffers(pa.binary(), len(ends) - 1, [None, pa.py_buffer(ends), pa.py_buffer(data)])
        yield pa.record_batch([pieces, pa.array(ends[1:] == len(data))], names=["piece", "last"])


def _blocks(steps: Steps, batches: Batches) -> Iterator[Block]:
    return (steps(block) for block, *_ in items(batches) if len(block["weight"]))


def _fold(merge: Callable[[T, T], T], counted: Iterator[tuple[int, T]]) -> tuple[int, T]:
    """Merge summaries, and add up the numbers of rows behind them."""
    with np.errstate(all="ignore"):
        n_rows, summary = next(counted)
        for more, other in counted:
            n_rows, summary = n_rows + more, merge(summary, other)
    return n_rows, summary


def _fold_partition(
    fold: Callable[[Iterator[tuple[int, T]]], tuple[int, T]],
    steps: Steps,
    summarise: Callable[[Block], T],
    n_rows: int,
    batches: Batches,
) -> tuple[int, T] | None:
    try:
        with kernels.used(kernels.suit(n_rows)):  # each executor asks whether it has Numba itself
            return fold((len(block["weight"]), summarise(block)) for block in _blocks(steps, batches))
    except StopIteration:
        return None


def _union(most: int, left: Array, right: Array) -> Array:
    return _within(most, np.union1d(left, right))


def _within(most: int, keys: Array) -> Array:
    if len(keys) > most:
        raise DataError(
            f"There are more than {most:,} distinct event times, counted in each stratum. On Spark, those times "
            f"(covariate columns + 1) may be at most {limits.SPARK_TIME_VALUES:,}. Round the times, as in "
            "'ceil(days)', or use fewer strata."
        )
    return keys


def _keyed_rows(steps: Steps, function: Callable[[Block], Block], batches: Batches) -> Iterator[pa.RecordBatch]:
    for found in map(function, _blocks(steps, batches)):
        n, width = found["values"].shape
        values = pa.ListArray.from_arrays(np.arange(n + 1, dtype=np.int32) * width, found["values"].ravel())
        yield pa.record_batch([pa.array(found["key"].astype(np.int64)), values], names=["key", "values"])


def _sum_by_key(summarise: Callable[[Ints, Floats], T], n_rows: int, batches: Batches) -> T | None:
    blocks = (
        {"key": batch.column(0).to_numpy(), "values": batch.column(1).flatten().to_numpy().reshape(len(batch), -1)}
        for batch in batches
        if len(batch)
    )
    with task_session() as session:
        summaries = list(sum_by_key(blocks, n_rows, session.budget, summarise))
    return total(summaries) if summaries else None
