"""Exact weighted quantiles of values that are never held together, from sums alone.

A double's bits, suitably flipped, sort as it does. Each pass counts the next few bits among the values that agree
with a quantile so far, and so fixes those bits of it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from survsql.arrays import Array, Floats

Block = TypeVar("Block")

_SIGN = np.uint64(1 << 63)
_CLOSE = 1e-12  # a share this near to a level has reached it


def quantiles(
    sum_over_blocks: Callable[[Callable[[Block], Floats]], Floats],
    weighted: Callable[[Block], tuple[Floats, Floats]],
    levels: Floats,
) -> Floats:
    """For each level above 0, the least value with at least that share of the weight at or below it.

    `weighted` gives a block's values and their weights. `sum_over_blocks` is, for instance, `Blocks.sum`.
    """
    found, needed, left = np.zeros(len(levels), np.uint64), None, 64
    while left:
        bits = min(left, 13 if len(levels) <= 32 else 8)
        left -= bits
        prefixes, which = np.unique(found, return_inverse=True)
        counts = sum_over_blocks(partial(_count, weighted=weighted, prefixes=prefixes, bits=bits, left=left))[which]
        up_to = np.cumsum(counts, axis=1)
        needed = levels * up_to[:, -1] * (1 - _CLOSE) if needed is None else np.minimum(needed, up_to[:, -1])
        digit = (up_to < needed[:, None]).sum(axis=1)
        needed = needed - np.where(digit > 0, up_to[np.arange(len(digit)), digit - 1], 0.0)
        found = found << np.uint64(bits) | digit.astype(np.uint64)
    return np.asarray(np.where(found & _SIGN, found ^ _SIGN, ~found).view(np.float64))


def midpoint_quantiles(
    sum_over_blocks: Callable[[Callable[[Block], Floats]], Floats],
    weighted: Callable[[Block], tuple[Floats, Floats]],
    levels: Floats,
) -> Floats:
    """As `quantiles`, but halfway to the next value where the share at or below one is exactly the level."""
    either_side = np.clip(np.concatenate([levels, levels * (1 + 2 * _CLOSE)]), 1e-300, 1)
    return np.asarray(quantiles(sum_over_blocks, weighted, either_side).reshape(2, -1).mean(axis=0))


def _count(
    block: Block, weighted: Callable[[Block], tuple[Floats, Floats]], prefixes: Array, bits: int, left: int
) -> Floats:
    """For each prefix, the weight of the values that begin with it, by their next `bits` bits."""
    values, weights = weighted(block)
    raw = (values + 0.0).view(np.uint64)  # the sum turns -0 into 0
    leading = np.where(raw & _SIGN, ~raw, raw | _SIGN) >> np.uint64(left)
    prefix = leading >> np.uint64(bits)
    which = np.searchsorted(prefixes[:-1], prefix)
    rows = np.flatnonzero(prefixes[which] == prefix)
    place = (which[rows] << bits) + (leading[rows] & np.uint64(2**bits - 1)).astype(np.intp)
    return np.bincount(place, weights[rows], len(prefixes) << bits).reshape(len(prefixes), -1).astype(np.float64)
