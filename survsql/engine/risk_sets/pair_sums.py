"""Each row's concordant, tied and comparable pairs, within the budget.

A row is a point at its exit and, with late entry, a second one of negative weight at its entry. A comparable pair is
an event and a strictly later point of its stratum, a censoring being later than the events at its time.

The points are cut into chunks by (stratum, time) and into buckets by (stratum, score). A pair in one chunk is counted
when that chunk is in memory, a pair in two chunks and one bucket when that bucket is, and any other from a table of
totals by chunk and bucket. A key that is itself a cut gets a part of its own, which is streamed, so ties never make a
part too large.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, concatenate, take
from survsql.engine.parallel import ordered_map
from survsql.engine.regroup import Parts
from survsql.engine.risk_sets.event_times import Counter, sort_keys
from survsql.numerics.pairs import across_steps, dense_ranks, falling_and_level
from survsql.numerics.sums import run_starts

T = TypeVar("T")

_MOST_CUTS = 512


def pair_sums(rows: Blocks) -> Iterator[Block]:
    """Blocks of points with the weight of their `concordant`, `tied` and `comparable` pairs, in no particular order.

    The rows have `time`, `event`, `weight` and `score`, and perhaps `entry` and `stratum`. Other arrays are carried.
    Concordant means that the event has the higher score. A row's totals are the sums over its points. If there is an
    `as_first` or an `as_second`, it multiplies a row's weight as the earlier of a pair, or as the later.
    """
    budget = rows.store.budget
    time_cuts, score_cuts = _cuts(rows, "time"), _cuts(rows, "score")
    grid = _Grid(3 * len(time_cuts) + 1, 2 * len(score_cuts) + 1)
    placed = rows.map(lambda block: _placed(_points(block), time_cuts, score_cuts))
    with Parts(map(grid.counted, placed), lambda block: block["chunk"], grid.shape[0], budget) as chunks:
        grid.finish()
        in_chunks = ordered_map(partial(_within_chunk, grid=grid), _pieces(chunks, 3), budget.threads)
        if grid.shape[0] == 1:
            yield from in_chunks
            return
        buckets = Parts(in_chunks, lambda block: block["bucket"], grid.shape[1], budget)
    with buckets:
        yield from ordered_map(partial(_across_chunks, grid=grid), _pieces(buckets, 2), budget.threads)


def sums_below(
    rows: Blocks, column: str, weights_of: Callable[[Block], Floats], finish: Callable[[Block, Floats, Floats], T]
) -> Iterator[T]:
    """For each row, the sums of some weights (q, n) over the rows with a lower value, plus half those with its own.

    `finish` is given each block, in no particular order, with its weights and those sums. There are no strata.
    """
    budget, cuts = rows.store.budget, _cuts(rows, column)
    size = 2 * len(cuts) + 1
    totals: list[Floats] = []

    def placed(block: Block) -> tuple[Block, Floats]:
        place, at_cut = _place(block, column, cuts)
        bucket = 2 * place + at_cut
        sums = np.array([np.bincount(bucket, weight, size) for weight in weights_of(block)], float)
        return {**block, "bucket": bucket.astype(np.int16)}, sums

    def counted() -> Iterator[Block]:
        for block, sums in rows.map(placed):
            totals[:] = [sum(totals, sums)]
            yield block

    def ranked(block: Block) -> T:
        bucket = int(block["bucket"][0])
        before, own = totals[0][:, :bucket].sum(axis=1, keepdims=True), totals[0][:, bucket, None]
        order = np.arange(len(block[column])) if bucket % 2 else np.argsort(block[column])
        block = {name: array.T.take(order, axis=-1).T for name, array in block.items() if name != "bucket"}
        weights = weights_of(block)
        if bucket % 2:
            return finish(block, weights, np.broadcast_to(before + own / 2, weights.shape))
        starts = run_starts(block[column])
        tied = len(starts) < len(order)
        runs = np.add.reduceat(weights, starts, axis=1) if tied else weights
        below = before + np.cumsum(runs, axis=1) - runs / 2
        return finish(block, weights, np.repeat(below, np.diff(starts, append=len(order)), axis=1) if tied else below)

    with Parts(counted(), lambda block: block["bucket"], size, budget) as buckets:
        yield from ordered_map(ranked, _pieces(buckets, 2), budget.threads)


class _Grid:
    """Weights by chunk and bucket, and by stratum: `first` of the events, and `second` of all the points."""

    def __init__(self, n_chunks: int, n_buckets: int) -> None:
        self.shape = (n_chunks, n_buckets)
        self._cells = np.zeros((2, n_chunks * n_buckets))
        self._strata = np.zeros((2, 1))

    def counted(self, block: Block) -> Block:
        cell, stratum = block["chunk"].astype(np.intp) * self.shape[1] + block["bucket"], _stratum(block)
        if (short := int(stratum.max()) + 1 - self._strata.shape[1]) > 0:
            self._strata = np.pad(self._strata, ((0, 0), (0, short)))
        for i, weight in enumerate(_weights(block)):
            np.add.at(self._cells[i], cell, weight)
            np.add.at(self._strata[i], stratum, weight)
        return block

    def finish(self) -> None:
        first, second = self._cells.reshape(2, *self.shape)
        self.earlier, self.later = _sums_before(first, 0), _sums_after(second, 0)  # in the same bucket
        self.earlier_higher, self.later_lower = _sums_after(self.earlier, 1), _sums_before(self.later, 1)
        self.earlier_chunks, self.later_chunks = self.earlier.sum(axis=1), self.later.sum(axis=1)
        self.earlier_strata, self.later_strata = _sums_before(self._strata[0], 0), _sums_after(self._strata[1], 0)


def _within_chunk(block: Block, grid: _Grid) -> Block:
    """The pairs inside a chunk, and every comparable pair: those of any two steps, less those of two strata."""
    (first, second), chunk, stratum = _weights(block), block["chunk"][0], _stratum(block)
    comparable = second * (grid.earlier_chunks[chunk] - grid.earlier_strata[stratum])
    comparable += first * (grid.later_chunks[chunk] - grid.later_strata[stratum])
    concordant = tied = np.zeros(len(first))
    if chunk % 3 == 0:
        # A time's bits sort as the time does, and leave room for one more.
        moment = ((block["time"] + 0.0).view(np.uint64) << np.uint64(1)) + ~block["event"]
        step = dense_ranks(moment, stratum)
        concordant, tied = falling_and_level(step, dense_ranks(block["score"], stratum), first, second)
        order = np.argsort(step)
        comparable[order] += across_steps(np.zeros_like(step), step[order], first[order], second[order])
    kept = {name: array for name, array in block.items() if name != "time"}
    return kept | {"concordant": concordant, "tied": tied, "comparable": comparable}


def _across_chunks(block: Block, grid: _Grid) -> Block:
    (first, second), chunk, bucket = _weights(block), block["chunk"], block["bucket"][0]
    concordant = second * grid.earlier_higher[chunk, bucket] + first * grid.later_lower[chunk, bucket]
    if bucket % 2:
        tied = second * grid.earlier[chunk, bucket] + first * grid.later[chunk, bucket]
    else:
        falling, tied = falling_and_level(chunk, dense_ranks(block["score"], _stratum(block)), first, second)
        concordant += falling
    return {**block, "concordant": block["concordant"] + concordant, "tied": block["tied"] + tied}


def _points(block: Block) -> Block:
    exits = {name: array for name, array in block.items() if name != "entry"}
    if "entry" not in block:
        return exits
    entries = {"time": block["entry"], "event": np.zeros_like(block["event"]), "weight": -block["weight"]}
    return concatenate([exits, exits | entries])


def _cuts(rows: Blocks, column: str) -> Array:
    """Keys that cut the points into parts of about a block each."""
    part = max(tuning.BLOCK_ROWS, 2 * rows.n_rows // _MOST_CUTS)
    step = max(1, part // 256) | 1

    def sample(block: Block) -> Array:
        return sort_keys(_points(take(block, slice(None, None, step))), column).copy()

    keys = np.sort(np.concatenate(list(rows.map(sample))))
    return np.unique(keys[part // step :: part // step])


def _placed(points: Block, time_cuts: Array, score_cuts: Array) -> Block:
    """Band 3i is before cut i, and the next two are its events and its other points. Bucket 2i is before cut i."""
    (chunk, at_time), (bucket, at_score) = _place(points, "time", time_cuts), _place(points, "score", score_cuts)
    return {
        **points,
        "chunk": (3 * chunk + at_time * (2 - points["event"])).astype(np.int16),
        "bucket": (2 * bucket + at_score).astype(np.int16),
    }


def _place(points: Block, column: str, cuts: Array) -> tuple[Ints, Array]:
    keys = sort_keys(points, column)
    if np.iscomplexobj(cuts) or len(cuts) < 8 or not np.isfinite(cuts[-1] - cuts[0]):
        place = np.searchsorted(cuts, keys)
        return place, np.append(cuts, np.nan)[place] == keys
    at_most = Counter(cuts).at_most(keys)
    at_cut = np.append(np.nan, cuts).take(at_most) == keys
    return at_most - at_cut, at_cut


def _pieces(parts: Parts, period: int) -> Iterable[Block]:
    """Each part between two cuts whole, and each part at a cut in blocks."""
    for part in range(parts.n_parts):
        yield from parts.blocks(part, tuning.BLOCK_ROWS if part % period else 2**62)


def _weights(block: Block) -> tuple[Floats, Floats]:
    first, second = block["weight"] * block["event"], block["weight"]
    if "as_first" in block:
        first *= block["as_first"]
    return first, second * block["as_second"] if "as_second" in block else second


def _stratum(block: Block) -> Ints:
    return block["stratum"] if "stratum" in block else np.zeros(len(block["weight"]), np.int32)


def _sums_before(values: Floats, axis: int) -> Floats:
    return np.cumsum(values, axis) - values


def _sums_after(values: Floats, axis: int) -> Floats:
    return np.flip(_sums_before(np.flip(values, axis), axis), axis)
