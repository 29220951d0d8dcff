"""Moving each stratum's covariates and offset to the cohort's means, where the strata lie far apart.

A partial likelihood compares rows only within a stratum, so the move changes nothing in it. Without it, a covariate
such as a matched set's calendar day takes exp(x'b) out of range, and its variance is lost to rounding.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets.chunks import TimeChunk
from survsql.numerics.sparse_rows import Matrix, SparseRows, as_array
from survsql.numerics.sums import sum_by_index

_FAR = 60.0  # from the mean: in spreads within strata for a covariate, and in log risk for the offset
_GLANCE = 4_096  # rows of each block from which that spread is judged


def levelled(chunks: list[TimeChunk], mean: Floats, mean_offset: float, extent: Floats) -> list[TimeChunk]:
    """The chunks, moved if need be so that each stratum's events average `mean` and `mean_offset`.

    `extent` is how far from its mean each of the leading columns of x reaches; any further columns stay as they are.
    Moved chunks have a `displacement`, and if their rows are numbered, the covariates as they were in `given_x`.
    """
    differences = partial(_differences, mean_offset)
    squares, pairs, far_offsets, measured = total(chunk.blocks.packed.sum(differences) for chunk in chunks)
    spread = np.sqrt(squares[: len(extent)] / max(2 * pairs, 1))
    is_rounding = (spread > 0) & (spread < 1e-13 * extent)  # such a column is aliased, and must stay so
    moving = np.zeros(len(squares) + 1, bool)
    moving[: len(extent)], moving[-1] = (extent > _FAR * spread) & ~is_rounding, far_offsets > 0
    moving[:-1] &= measured > 0  # a rare flag seems to have no spread, but it cannot set strata far apart
    if not moving.any():
        return chunks
    target = np.concatenate([mean, np.zeros(len(squares) - len(mean)), [mean_offset]])
    found, last = [], (-1, target)
    for chunk in chunks:
        event_times = chunk.event_times()
        size = len(event_times.starts)
        run = np.append(np.searchsorted(event_times.starts, np.arange(len(event_times)), side="right") - 1, size)
        sums, weight = chunk.blocks.sum(partial(_event_sums, run, size + 1))
        displacement = np.where(moving, sums[:size] / weight[:size, None] - target, 0.0)
        if chunk.first_stratum == last[0]:  # a stratum moves as one, through all its chunks
            displacement[0] = last[1]
        last = (chunk.last_stratum, displacement[-1])
        blocks = chunk.blocks.with_columns(partial(_moved, run, displacement, target, moving))
        found.append(replace(chunk, blocks=blocks, displacement=blocks.store.keep(displacement)))
    return found


def _differences(mean_offset: float, block: Block) -> tuple[Floats, int, int, Floats]:
    """The squared differences of x between some rows of one stratum, their number, and the number of far offsets.

    Last comes a count for each column that stays at 0 only if the column is sparse, and holds nothing but 0 and 1.
    """
    x: Matrix = block["x"]
    stratum = block["stratum"][: min(_GLANCE, tuning.block_rows(x.shape[1]))]
    order = np.argsort(stratum, kind="stable")
    steps = np.diff(as_array(x[order]), axis=0)[np.diff(stratum[order]) == 0]
    far = int((np.abs(block["offset"] - mean_offset) > _FAR).sum()) if "offset" in block else 0
    measured = np.ones(x.shape[1])
    if isinstance(x, SparseRows):
        measured = x.is_dense + sum_by_index(x.columns, x.shape[1], np.abs(x.values - 1))
    return (steps**2).sum(axis=0), len(steps), far, measured


def _event_sums(run: Ints, size: int, block: Block) -> tuple[Floats, Floats]:
    """By stratum, the weighted sums over events of x and the offset, and of 1."""
    place, weight = run[block["stop"]], block["weight"] * block["event"]
    offset = sum_by_index(place, size, weight * block.get("offset", 0.0))
    return np.column_stack([sum_by_index(place, size, weight, block["x"]), offset]), sum_by_index(place, size, weight)


def _moved(run: Ints, displacement: Floats, target: Floats, moving: Bools, block: Block) -> Block:
    place = run[block["stop"]]
    is_at_risk = place < len(displacement)  # any other row is in no risk set, and is put at the mean

    def move(values: Floats, j: int) -> Floats:
        return np.where(is_at_risk, values - displacement[:, j].take(place, mode="clip"), target[j])

    moved = {"x": block["x"].copy("K")}
    for j in np.flatnonzero(moving[:-1]):
        moved["x"][:, j] = move(block["x"][:, j], int(j))
    if moving[-1]:
        moved["offset"] = move(block["offset"], -1)
    return moved | ({"given_x": block["x"]} if "row" in block else {})
