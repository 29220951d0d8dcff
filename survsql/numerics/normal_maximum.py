"""The upper tail of the largest of some correlated standard normals that span at most three dimensions.

Split the event by which of them is the largest. Given that one's value z, what is left of the others is a normal point
in a plane, and they stay below z while that point is within a distance that depends on its direction. The integrals
over the distance and over z have a closed form, which leaves one over the direction. Far tails keep their digits.
"""

import math

import numpy as np

from survsql.arrays import Floats

_DIRECTIONS = 2**14
_SAME = 1e-12  # variables whose correlation is this close to 1 are one


def maximum_tail(correlation: Floats, value: float, *, absolute: bool) -> float:
    """The probability that the largest variable, or the largest absolute value, exceeds `value`."""
    sizes, axes = np.linalg.eigh(np.pad(correlation, (0, 2)))
    vectors = (axes[:, -3:] * np.sqrt(np.maximum(sizes[-3:], 0)))[:-2]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors = np.vstack([vectors, -vectors]) if absolute else vectors
    vectors = vectors[~np.tril(vectors @ vectors.T > 1 - _SAME, -1).any(axis=1)]
    return min(sum(_largest(own, np.delete(vectors, j, axis=0), value) for j, own in enumerate(vectors)), 1.0)


def _largest(own: Floats, others: Floats, value: float) -> float:
    """The probability that the variable along the unit vector `own` exceeds both `value` and all the others."""
    from scipy.special import ndtr

    if not len(others):
        return float(ndtr(-value))
    angles = (np.arange(_DIRECTIONS) + 0.5) * (2 * math.pi / _DIRECTIONS)
    directions = np.linalg.svd(own[None])[2][1:].T @ [np.cos(angles), np.sin(angles)]
    # In each direction, the others stay below z for as long as the distance times this is below z.
    steepest = (others @ directions / (1 - others @ own)[:, None]).max(axis=0)
    shrink = np.abs(steepest) / np.hypot(steepest, 1)
    beyond = ndtr(-abs(value) / np.maximum(shrink, 1e-100))
    if value >= 0:
        return float(np.mean(ndtr(-value) - (steepest > 0) * shrink * beyond))
    return float(np.mean(0.5 - np.where(steepest > 0, shrink / 2, shrink * (beyond - 0.5))))
