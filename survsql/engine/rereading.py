"""Blocks that are not kept, but made from the source again for each pass.

Every pass checks that it saw the rows of the first, so no result mixes two versions of the source. Passes are costly,
so the first also keeps a sample of the rows and their weights by time, which spare several.
"""

import copy
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from survsql.arrays import Array
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, Store, concatenate, take
from survsql.engine.parallel import ordered_map, total
from survsql.engine.risk_sets.event_times import EventTimeIndex, event_keys
from survsql.numerics.sparse_rows import SparseRows, as_array
from survsql.numerics.sums import sum_by_index

T = TypeVar("T")

_LEAST_STEP = 8  # between the rows of a sample


class FirstPass:
    """What is kept of the blocks as they go by for the first time."""

    def __init__(self, store: Store, most_times: int) -> None:
        """`most_times` is how many event times fit in memory, or 0 if the model has no use for them."""
        self.store, self.most_times = store, most_times
        self.n_blocks = self.n_rows = self.n_bytes = 0
        self.is_sparse = False
        self.step = _LEAST_STEP
        self._sampled: list[Block] = []
        self._outcomes: list[Block] | None = [] if most_times else None

    def outcomes_of(self, block: Block) -> Block | None:
        """What `add` needs with a block. Any thread may work it out."""
        return None if self._outcomes is None else merged_outcomes(block)

    def add(self, block: Block, outcomes: Block | None) -> None:
        """Take note of the next block."""
        n_rows = len(block["weight"])
        self.n_blocks, self.n_rows, self.n_bytes = self.n_blocks + 1, self.n_rows + n_rows, self.n_bytes + size(block)
        self.is_sparse = isinstance(block["x"], SparseRows)
        self._sampled.append(_every(self.step, block))
        # The number of rows is not known in advance, so the sample is halved whenever it outgrows its room.
        if self.n_rows > self.step * tuning.MOST_SAMPLED_ROWS or self.n_bytes > self.step * self.store.budget.bytes / 3:
            self.step *= 2
            for i, part in enumerate(self._sampled):
                self._sampled[i] = _every(2, part)
        if self._outcomes is not None and outcomes is not None:
            merged = merged_outcomes(concatenate([*self._outcomes, outcomes]))
            self._outcomes = [merged] if len(merged["time"]) <= 2 * self.most_times else None

    def finish(self) -> tuple[list[Block], Blocks | None]:
        """Every `step`-th row; and the `merged_outcomes` of all the rows, unless they are too many."""
        kept: list[Block] = []
        while group := self._sampled[: self.step]:
            del self._sampled[: self.step]
            kept.append(concatenate(group))
        outcomes = Blocks(self.store, map(self.store.keep_block, self._outcomes)) if self._outcomes else None
        return kept, outcomes


class _Change(NamedTuple):
    """The arguments of one `with_columns`."""

    compute: Callable[[Block], Block]
    without: Collection[str]
    is_packed: bool


@dataclass(frozen=True)
class _Piece:
    """Some rows of a block as it was read, and what is to be done to them."""

    block: Block
    rows: slice
    changes: tuple[_Change, ...]

    def made(self, is_packed: bool) -> Block:
        block = take(self.block, self.rows)
        for change in self.changes:
            added = change.compute(_as_asked(block, change.is_packed))
            block = {name: array for name, array in {**block, **added}.items() if name not in change.without}
        return _as_asked(block, is_packed)


class RereadBlocks(Blocks):
    """The blocks that `scan` gives. It must raise before it ends unless their rows are those of the `first` pass."""

    def __init__(self, scan: Callable[[], Iterable[Block]], first: FirstPass) -> None:
        super().__init__(first.store, [])
        self._scan, self._first = scan, first
        self._sample, self.outcomes = first.finish()
        self._changes: tuple[_Change, ...] = ()
        self._most_rows = 2**62  # in a block
        self._one_at_a_time = threading.Lock()  # a connection streams one query

    def __len__(self) -> int:
        return self._first.n_blocks

    @property
    def is_sparse(self) -> bool:
        return self._first.is_sparse

    @property
    def n_rows(self) -> int:
        return self._first.n_rows

    @property
    def n_bytes(self) -> int:
        return self._first.n_bytes

    def sum(self, summarise: Callable[[Block], T]) -> T:
        with self._one_at_a_time:
            return total(self.map(summarise))

    def map(self, function: Callable[[Block], T]) -> Iterator[T]:
        threads = self.store.budget.threads
        return ordered_map(lambda piece: function(piece.made(self._is_packed)), self._read(), threads)

    def drain(self) -> Iterator[Block]:
        return self.map(dict)

    def with_columns(self, compute: Callable[[Block], Block], without: Collection[str] = ()) -> Blocks:
        changed = copy.copy(self)
        changed._changes = (*self._changes, _Change(compute, without, self._is_packed))
        changed._is_packed, changed.outcomes = False, None
        return changed

    def resized(self, most_rows: int) -> Blocks:
        """The same rows, in blocks of at most this many."""
        smaller = copy.copy(self)
        smaller._most_rows = most_rows
        return smaller

    def time_keys(self, keys_of: Callable[[Block], Array], n_columns: int) -> Array | None:
        """One chunk may be much longer here, because the other way is to copy the rows to disk."""
        most, keys = tuning.reread_times(n_columns, self.store.budget.bytes), np.empty(0)
        for found in (self.outcomes or self).packed.map(keys_of):
            if len(keys := np.union1d(keys, found)) > most:
                return None
        return keys

    def sample(self, step: int, store: Store) -> Blocks:
        """Comes from the first pass, and so is only about every `step`-th row."""
        thinner = step // self._first.step
        parts = (_every(thinner, block) if thinner > 1 else block for block in self._sample)
        pieces = (piece for block in parts for piece in self._cut(block))
        return Blocks(store, (store.keep_block(piece.made(is_packed=True)) for piece in pieces))

    def _read(self) -> Iterator[_Piece]:
        return (piece for block in self._scan() for piece in self._cut(block, self._is_packed))

    def _cut(self, block: Block, is_packed: bool = True) -> Iterator[_Piece]:
        most = self._most_rows
        if self.is_sparse and not (is_packed and all(change.is_packed for change in self._changes)):
            most = min(most, tuning.block_rows(block["x"].shape[1]))
        for start in range(0, len(block["weight"]), most):
            yield _Piece(block, slice(start, start + most), self._changes)


def merged_outcomes(block: Block) -> Block:
    """A row for each distinct stratum, time and event, with the total `weight` and `frequency` of its rows."""
    index = EventTimeIndex(event_keys({**block, "event": np.ones(len(block["time"]), bool)}))
    cell, n_cells = 2 * index.find(block, "time") + block["event"], 2 * len(index.time)
    merged: dict[str, Array] = {
        name: sum_by_index(cell, n_cells, block[name]) for name in ("weight", "frequency") if name in block
    }
    merged |= {"time": index.time.repeat(2), "event": np.tile([False, True], len(index.time))}
    merged |= {"stratum": index.stratum.repeat(2)} if "stratum" in block else {}
    return take(merged, merged["weight"] > 0)


def size(block: Block) -> int:
    """A block's bytes."""
    return sum(array.nbytes for array in block.values())


def _every(step: int, block: Block) -> Block:
    return {name: array[::step].copy("K") for name, array in block.items()}


def _as_asked(block: Block, is_packed: bool) -> Block:
    return block if is_packed else {name: as_array(array) for name, array in block.items()}
