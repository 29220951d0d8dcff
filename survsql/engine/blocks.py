"""Rows as blocks of NumPy arrays: in memory up to the budget, on disk beyond it.

A matrix with many sparse columns is kept as `SparseRows`. A function of a block still finds an ordinary array there,
and gets such a block in pieces small enough for that, unless its caller asks for the blocks as they are `packed`.
"""

import copy
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from survsql.arrays import Array, Bools, Floats
from survsql.engine import tuning
from survsql.engine.budget import Budget, ScratchFile
from survsql.engine.memory import is_shared, lasting
from survsql.engine.parallel import ordered_map, total
from survsql.numerics.sparse_rows import SparseRows, as_array

T = TypeVar("T")

# Arrays of equal length, by name. Functions of a block must not change them.
Block = Mapping[str, Array]


@dataclass(frozen=True)
class _OnDisk:
    file: ScratchFile
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        array = np.empty((stop - start, *self.shape[1:]), self.dtype)
        if array.size:
            self.file.read_into(_bytes(array), self.offset + start * (array.nbytes // len(array)))
        return array


@dataclass(frozen=True)
class _Sparse:
    """The arrays of `SparseRows`, each of which may be on disk."""

    dense: "Stored"
    is_dense: Bools
    values: "Stored"
    columns: "Stored"
    ends: "Stored"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dense.shape[0], len(self.is_dense)

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + self.values.nbytes + self.columns.nbytes + self.ends.nbytes

    def __getitem__(self, rows: slice) -> Any:
        start, stop, _ = rows.indices(self.shape[0])
        ends = self.ends[start : stop + 1]
        held = slice(int(ends[0]), int(ends[-1]))
        return SparseRows(self.dense[rows], self.is_dense, self.values[held], self.columns[held], ends - ends[0])


Stored = Array | _OnDisk | _Sparse


class Store:
    """Keeps arrays. Slicing what it returns gives them back."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self._file = ScratchFile(budget)
        self._is_closed = False

    def matrix(self, n_rows: int, n_columns: int) -> Floats:
        """An empty matrix to fill and `keep`, stored by columns."""
        size = n_rows * n_columns
        will_last = not self._is_closed and self.budget.has_room(8 * size)
        values = lasting(size, np.dtype(float)) if will_last else np.empty(size)
        return values.reshape(n_columns, n_rows).T

    def keep(self, array: Array | SparseRows) -> Stored:
        """Keep an array in memory if the budget allows, and otherwise on disk."""
        if isinstance(array, SparseRows):
            rest = map(self.keep, (array.values, array.columns, array.ends))
            return _Sparse(self.keep(array.dense), array.is_dense, *rest)
        if not array.size or is_shared(array) or self.budget.hold(array, array.nbytes):
            return array
        return _OnDisk(self._file, self._file.append(_bytes(np.ascontiguousarray(array))), array.shape, array.dtype)

    def keep_block(self, block: Block) -> dict[str, Stored]:
        """Keep each array of a block."""
        return {name: self.keep(array) for name, array in block.items()}

    def close(self) -> None:
        """Give the disk space back now."""
        self._file.close()
        self._is_closed = True


class _Loading(Mapping[str, Array]):
    """Some rows of a stored block, whose arrays are read when first used."""

    def __init__(self, stored: Mapping[str, Stored], rows: slice, *, packed: bool) -> None:
        self._stored, self._rows, self._is_packed = stored, rows, packed
        self._loaded: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._loaded:
            array = self._stored[name][self._rows]
            self._loaded[name] = array if self._is_packed else as_array(array)
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)


class Blocks:
    """A sequence of blocks. A model sees them only through pure functions of one block.

    `map`, `sample` and `drain` bring every block's result to the caller; the rest work on Spark too.
    """

    outcomes: "Blocks | None" = None  # where a pass is costly: the rows merged by stratum, time and event, without x

    def __init__(self, store: Store, stored: Iterable[Mapping[str, Stored]]) -> None:
        self.store = store
        self._stored = list(stored)
        self._is_packed = False

    def __len__(self) -> int:
        return sum(len(self._pieces(stored)) for stored in self._stored)

    @property
    def is_sparse(self) -> bool:
        """Whether a matrix is kept as `SparseRows`."""
        return any(isinstance(array, _Sparse) for stored in self._stored[:1] for array in stored.values())

    @property
    def packed(self) -> "Blocks":
        """The same blocks, for functions that use a matrix only in the ways that `SparseRows` allows."""
        if not self.is_sparse:
            return self
        view = copy.copy(self)
        view._is_packed = True
        return view

    @property
    def n_rows(self) -> int:
        """The number of rows in all the blocks."""
        return sum(next(iter(block.values())).shape[0] for block in self._stored)

    @property
    def n_bytes(self) -> int:
        """The size of all the blocks' arrays."""
        return sum(array.nbytes for block in self._stored for array in block.values())

    def sum(self, summarise: Callable[[Block], T]) -> T:
        """The sum of each block's summary: numbers or arrays, or tuples or dicts of them."""
        return total(self.map(summarise))

    def map(self, function: Callable[[Block], T]) -> Iterator[T]:
        """The function's value for each block, in order."""
        pieces = [(stored, rows) for stored in self._stored for rows in self._pieces(stored)]
        threads = self.store.budget.threads
        return ordered_map(lambda piece: function(_Loading(*piece, packed=self._is_packed)), pieces, threads)

    def with_columns(self, compute: Callable[[Block], Block], without: Collection[str] = ()) -> "Blocks":
        """The same rows with arrays added or replaced. The others are shared, not copied."""

        def changed(stored: Mapping[str, Stored]) -> list[dict[str, Stored]]:
            found: list[dict[str, Stored]] = []
            vectors: list[Block] = []
            for rows in (pieces := self._pieces(stored)):
                added = compute(_Loading(stored, rows, packed=self._is_packed))
                if len(pieces) == 1:
                    return [{**stored, **self.store.keep_block(added)}]
                if all(array.ndim == 1 for array in added.values()):
                    vectors.append(added)
                else:  # a dense matrix for the whole block might not fit, so the pieces become blocks
                    rest = {name: array[rows].copy("K") for name, array in stored.items() if name not in added}
                    found.append(self.store.keep_block({**rest, **added}))
            return found or [{**stored, **self.store.keep_block(concatenate(vectors))}]

        merged = itertools.chain.from_iterable(ordered_map(changed, self._stored, self.store.budget.threads))
        return Blocks(self.store, ({k: v for k, v in block.items() if k not in without} for block in merged))

    def time_keys(self, keys_of: Callable[[Block], Array], n_columns: int) -> Array | None:
        """The sorted union of the blocks' keys, or None as soon as there are too many for one chunk."""
        keys: Array | None = None
        for found in self.packed.map(keys_of):
            keys = found if keys is None else np.union1d(keys, found)
            if len(keys) > tuning.chunk_times(n_columns):
                return None
        return keys

    def sample(self, step: int, store: Store) -> "Blocks":
        """Every `step`-th row, in another store."""
        parts = self.packed.map(lambda block: {name: array[::step].copy("K") for name, array in block.items()})
        kept = []
        while group := list(itertools.islice(parts, step)):
            kept.append(store.keep_block(concatenate(group)))
        return Blocks(store, kept)

    def drain(self) -> Iterator[Block]:
        """Each block once, forgetting it, so that its memory is free for what is made from it."""
        while self._stored:
            stored = self._stored.pop(0)
            yield from (_Loading(stored, rows, packed=self._is_packed) for rows in self._pieces(stored))

    def _pieces(self, stored: Mapping[str, Stored]) -> list[slice]:
        for array in () if self._is_packed else stored.values():
            if isinstance(array, _Sparse):
                n_rows, size = array.shape[0], tuning.block_rows(array.shape[1])
                return [slice(start, start + size) for start in range(0, max(n_rows, 1), size)]
        return [slice(None)]


def concatenate(blocks: Collection[Block]) -> dict[str, Array]:
    """Several blocks as one."""
    return {name: stacked([block[name] for block in blocks]) for name in next(iter(blocks))}


def stacked(arrays: Sequence[Any]) -> Any:
    """The rows of several arrays, or of several `SparseRows`, as one."""
    return SparseRows.stacked(arrays) if isinstance(arrays[0], SparseRows) else np.concatenate(arrays)


def take(block: Block, rows: Array | slice) -> dict[str, Array]:
    """Some of a block's rows."""
    return {name: array[rows] for name, array in block.items()}


def _bytes(array: Array) -> memoryview:
    return memoryview(array.reshape(-1).view(np.uint8))  # type: ignore[arg-type]
