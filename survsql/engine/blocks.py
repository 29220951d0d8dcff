"""Rows as blocks of NumPy arrays: in memory up to the budget, on disk beyond it."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from survsql.arrays import Array, Floats
from survsql.engine import tuning
from survsql.engine.budget import Budget, ScratchFile
from survsql.engine.memory import is_shared, lasting
from survsql.engine.parallel import ordered_map, total

T = TypeVar("T")

# Arrays of equal length, by name. Functions of a block must not change them.
Block = Mapping[str, Array]


@dataclass(frozen=True)
class _OnDisk:
    file: ScratchFile
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        array = np.empty((stop - start, *self.shape[1:]), self.dtype)
        if array.size:
            self.file.read_into(_bytes(array), self.offset + start * (array.nbytes // len(array)))
        return array


Stored = Array | _OnDisk


class Store:
    """Keeps arrays. Slicing what it returns gives them back."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self._file = ScratchFile(budget)

    def matrix(self, n_rows: int, n_columns: int) -> Floats:
        """An empty matrix to fill and `keep`, stored by columns."""
        size = n_rows * n_columns
        values = lasting(size, np.dtype(float)) if self.budget.has_room(8 * size) else np.empty(size)
        return values.reshape(n_columns, n_rows).T

    def keep(self, array: Array) -> Stored:
        """Keep an array in memory if the budget allows, and otherwise on disk."""
        if not array.size or is_shared(array) or self.budget.hold(array, array.nbytes):
            return array
        return _OnDisk(self._file, self._file.append(_bytes(np.ascontiguousarray(array))), array.shape, array.dtype)

    def keep_block(self, block: Block) -> dict[str, Stored]:
        """Keep each array of a block."""
        return {name: self.keep(array) for name, array in block.items()}

    def close(self) -> None:
        """Give the disk space back now."""
        self._file.close()


class _Loading(Mapping[str, Array]):
    """A stored block whose arrays are read when first used."""

    def __init__(self, stored: Mapping[str, Stored]) -> None:
        self._stored = stored
        self._loaded: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._loaded:
            self._loaded[name] = self._stored[name][:]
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

    def __init__(self, store: Store, stored: Iterable[Mapping[str, Stored]]) -> None:
        self.store = store
        self._stored = list(stored)

    def __len__(self) -> int:
        return len(self._stored)

    @property
    def n_rows(self) -> int:
        """The number of rows in all the blocks."""
        return sum(next(iter(block.values())).shape[0] for block in self._stored)

    @property
    def n_bytes(self) -> int:
        """The size of all the blocks' arrays."""
        return sum(math.prod(array.shape) * array.dtype.itemsize for block in self._stored for array in block.values())

    def sum(self, summarise: Callable[[Block], T]) -> T:
        """The sum of each block's summary: numbers or arrays, or tuples or dicts of them."""
        return total(self.map(summarise))

    def map(self, function: Callable[[Block], T]) -> Iterator[T]:
        """The function's value for each block, in order."""
        return ordered_map(lambda stored: function(_Loading(stored)), self._stored, self.store.budget.threads)

    def with_columns(self, compute: Callable[[Block], Block], without: Collection[str] = ()) -> "Blocks":
        """The same rows with arrays added or replaced. The others are shared, not copied."""
        added = self.map(lambda block: self.store.keep_block(compute(block)))
        merged = ({**old, **new} for old, new in zip(self._stored, added, strict=True))
        return Blocks(self.store, ({k: v for k, v in block.items() if k not in without} for block in merged))

    def time_keys(self, keys_of: Callable[[Block], Array], n_columns: int) -> Array | None:
        """The sorted union of the blocks' keys, or None as soon as there are too many for one chunk."""
        keys: Array | None = None
        for found in self.map(keys_of):
            keys = found if keys is None else np.union1d(keys, found)
            if len(keys) > tuning.chunk_times(n_columns):
                return None
        return keys

    def sample(self, step: int, store: Store) -> "Blocks":
        """Every `step`-th row, in another store."""
        parts = self.map(lambda block: {name: array[::step].copy("K") for name, array in block.items()})
        kept = []
        while group := list(itertools.islice(parts, step)):
            kept.append(store.keep_block(concatenate(group)))
        return Blocks(store, kept)

    def drain(self) -> Iterator[Block]:
        """Each block once, forgetting it, so that its memory is free for what is made from it."""
        while self._stored:
            yield _Loading(self._stored.pop(0))


def concatenate(blocks: Collection[Block]) -> dict[str, Array]:
    """Several blocks as one."""
    return {name: np.concatenate([block[name] for block in blocks]) for name in next(iter(blocks))}


def take(block: Block, rows: Array | slice) -> dict[str, Array]:
    """Some of a block's rows."""
    return {name: array[rows] for name, array in block.items()}


def _bytes(array: Array) -> memoryview:
    return memoryview(array.reshape(-1).view(np.uint8))  # type: ignore[arg-type]
