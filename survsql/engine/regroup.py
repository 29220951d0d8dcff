"""Moving rows between blocks, so that those which belong together are together, within the budget."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.engine import tuning
from survsql.engine.blocks import Block, Store, Stored, concatenate, stacked
from survsql.engine.budget import Budget
from survsql.engine.parallel import ordered_map
from survsql.numerics.sums import sum_by_index

T = TypeVar("T")

_RECORDS = ""  # the name under which a chunk keeps its vectors


class Parts:
    """Rows dealt into numbered parts. Use it in a `with` block, which releases them."""

    def __init__(self, blocks: Iterable[Block], part_of: Callable[[Block], Ints], n_parts: int, budget: Budget) -> None:
        self._store = Store(budget)
        self.n_parts = n_parts

        def deal(chunk: list[Block]) -> tuple[dict[str, Stored], Ints]:
            block = chunk[0] if len(chunk) == 1 else concatenate(chunk)
            part = part_of(block).astype(np.uint16 if n_parts < 2**16 else np.intp)
            ends = np.concatenate([[0], np.cumsum(np.bincount(part, minlength=n_parts))])
            return self._store.keep_block(_pack(block, np.argsort(part, kind="stable"))), ends

        chunk_bytes = min(tuning.REGROUP_BYTES, budget.bytes // (4 * budget.threads))
        self._chunks = list(ordered_map(deal, _chunks(blocks, chunk_bytes), budget.threads))

    def __enter__(self) -> "Parts":
        return self

    def __exit__(self, *error: object) -> None:
        self._chunks = []
        self._store.close()

    def blocks(self, part: int, block_rows: int) -> Iterator[dict[str, Array]]:
        """One part's rows, in the order in which they came, as blocks of about `block_rows`."""
        pieces: list[Block] = []
        size = 0
        for packed, ends in self._chunks:
            first, last = int(ends[part]), int(ends[part + 1])
            for start in range(first, last, block_rows):
                stop = min(start + block_rows, last)
                pieces.append({name: stored[start:stop] for name, stored in packed.items()})
                size += stop - start
                if size >= block_rows:
                    yield _unpack(pieces)
                    pieces, size = [], 0
        if pieces:
            yield _unpack(pieces)


def sum_by_key(
    blocks: Iterable[Block], n_rows: int, budget: Budget, finish: Callable[[Ints, Floats], T], *, dense: bool = False
) -> Iterator[T]:
    """Add up the rows of `values` that share an integer `key`, and give `finish` the keys and sums, some at a time.

    `n_rows` is about how many rows there are. With `dense`, keys are row numbers below it and come out in order.
    """
    n_parts = min(n_rows // tuning.BLOCK_ROWS + 1, 4 * tuning.MOST_CHUNKS)

    def part_of(block: Block) -> Ints:
        key = block["key"].astype(np.uint64)
        return key * np.uint64(n_parts) // np.uint64(n_rows) if dense else key % np.uint64(n_parts)

    def merge(part: int) -> list[T]:
        merged = [_merge(block["key"], block["values"]) for block in parts.blocks(part, 2 * tuning.BLOCK_ROWS)]
        if len(merged) > 1:
            merged = [_merge(*map(np.concatenate, zip(*merged, strict=True)))]
        return [finish(*sums) for sums in merged]

    with Parts(blocks, part_of, n_parts, budget) as parts:
        for results in ordered_map(merge, range(n_parts), budget.threads):
            yield from results


def _merge(keys: Ints, values: Floats) -> tuple[Ints, Floats]:
    distinct, index = np.unique(keys, return_inverse=True)
    return distinct, sum_by_index(index, len(distinct), np.ones(len(index)), values)


def _chunks(blocks: Iterable[Block], chunk_bytes: int) -> Iterator[list[Block]]:
    chunk: list[Block] = []
    size = 0
    for block in blocks:
        chunk.append(block)
        size += sum(array.nbytes for array in block.values())
        if size >= chunk_bytes:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _pack(block: Block, order: Ints) -> dict[str, Array]:
    """The block's rows in this order. Vectors become one array of records, so that a part is read in few pieces."""
    vectors = {name: array for name, array in block.items() if array.ndim == 1}
    records = np.empty(len(order), np.dtype([(name, array.dtype) for name, array in vectors.items()], align=True))
    for name, array in vectors.items():
        records[name] = array.take(order)
    return {_RECORDS: records} | {name: _rows(array, order) for name, array in block.items() if array.ndim > 1}


def _rows(matrix: Array, order: Ints) -> Array:
    if not isinstance(matrix, np.ndarray):
        return matrix[order]
    return matrix.T.take(order, axis=-1).T if matrix.flags.f_contiguous else matrix.take(order, axis=0)


def _unpack(pieces: list[Block]) -> dict[str, Array]:
    layout = pieces[0][_RECORDS].dtype
    records = np.concatenate([piece[_RECORDS].view(np.uint8) for piece in pieces]).view(layout)
    matrices = {name: stacked([piece[name] for piece in pieces]) for name in pieces[0] if name != _RECORDS}
    return {name: np.ascontiguousarray(records[name]) for name in layout.names or ()} | matrices
