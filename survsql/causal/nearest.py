"""Greedy nearest-neighbour matching on one score, without replacement, in one sweep for each control of a set.

The treated choose in order from the highest score down. The free controls that the sweep has passed wait on a stack,
with the lowest on top, and none of those still ahead has been taken in this sweep. So a treated row's nearest control
is either the top of the stack or the next one ahead.
"""

import bisect
import math
import os
import tempfile
from typing import Any, NamedTuple

import numpy as np

from survsql import progress
from survsql.arrays import Array, Floats, Ints
from survsql.engine.budget import Budget

_CHECK_EVERY = 2**16  # treated rows between chances to cancel


class Arm(NamedTuple):
    """One arm's rows, in order of `stratum` and then from the highest `score` down."""

    stratum: Ints
    score: Floats
    row: Ints


def scratch_zeros(budget: Budget, size: int, kind: Any) -> Array:
    """An array of zeros: in memory if the budget allows, and otherwise mapped from a file that has no name."""
    array = np.zeros(size, kind)  # it takes no memory until it is written to
    if not size or budget.hold(array, array.nbytes):
        return array
    folder = budget.directory if budget.directory and os.path.isdir(budget.directory) else None
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.asarray(np.memmap(file, kind, "w+", shape=size))


def nearest_controls(treated: Arm, controls: Arm, ratio: int, width: float, budget: Budget) -> tuple[Ints, Ints]:
    """How many controls each treated row gets; and for each control, its treated row's place from 1, or else 0.

    Every treated row has its turn before any takes a second control. None takes one further off than `width`.
    """
    kind = treated.row.dtype
    count = scratch_zeros(budget, len(treated.row), kind)
    owner, stack = (scratch_zeros(budget, len(controls.row), kind) for _ in range(2))
    for turn in range(ratio):
        if not _sweep(treated, controls, turn, min(width, np.finfo(float).max), count.data, owner.data, stack.data):
            break
    return count, owner


def _sweep(treated: Arm, controls: Arm, turn: int, width: float, count: Any, owner: Any, stack: Any) -> int:
    """Give another control to each treated row that has `turn` of them. Returns how many got one.

    The arrays are memory views, whose items Python reads several times as fast as NumPy's.
    """
    strata: Any = controls.stratum.data
    scores: Any = controls.score.data
    current, ahead, end, height, n_found, width = -1, 0, 0, 0, 0, float(width)
    for i, (stratum, score) in enumerate(zip(treated.stratum.data, treated.score.data, strict=True)):
        if not i % _CHECK_EVERY:
            progress.checkpoint()
        if count[i] != turn:
            continue
        if stratum != current:
            current, height = stratum, 0
            ahead, end = bisect.bisect_left(strata, stratum, end), bisect.bisect_right(strata, stratum, end)
        while ahead < end and (scores[ahead] >= score or owner[ahead]):
            if not owner[ahead]:
                stack[height] = ahead
                height += 1
            ahead += 1
        above = scores[stack[height - 1]] - score if height else math.inf
        below = score - scores[ahead] if ahead < end else math.inf
        if above > width and below > width:
            continue
        if above < below or (above == below and i % 2):  # equal distances go to each side by turns
            height -= 1
            owner[stack[height]] = i + 1
        else:
            owner[ahead] = i + 1
        count[i] += 1
        n_found += 1
    return n_found
