"""Bounds on a maximised log-likelihood from one evaluation, which spare the fits of candidates that cannot win.

Along a step d, the partial likelihood's second derivative is a sum of variances of x'd and its third a sum of third
moments, each at most the range of x'd times the variance. Measure steps by r = sqrt(d'Id), and let k r bound that
range. Then the curvature falls no faster than exp(-k r), and integrating twice gives

    loglik(b + d) <= loglik(b) + U'd - (exp(-k r) + k r - 1) / k^2.

As k goes to 0 this is the usual quadratic. k shrinks as one over the root of the events, and grows with outliers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.numerics.linear import inverse
from survsql.numerics.sums import cross_product

_POWER = 16  # a sum of high powers bounds a maximum, and adds up over blocks


@dataclass(frozen=True)
class Reach:
    """No row is further than `radius` from the mean, as a Mahalanobis distance under `spread`."""

    spread: Floats
    radius: float

    @classmethod
    def of(cls, sum_blocks: Callable[[Callable[[Block], Any]], Any], mean: Floats) -> Self:
        """Two passes over the rows."""
        products, n = sum_blocks(partial(_products, mean=mean))
        variances = np.diag(products) / n
        spread = products / n + np.diag(np.where(variances > 0, 1e-8 * variances, 1.0))  # aliased columns too
        powers = sum_blocks(partial(_distance_powers, mean=mean, precision=inverse(spread)))
        return cls(spread, float(powers) ** (0.5 / _POWER))

    def rate(self, information: Floats, columns: Bools) -> float:
        """k, for steps in these columns, whose information is given and is positive definite."""
        ratios = np.linalg.eigvals(inverse(information) @ self.spread[np.ix_(columns, columns)])
        return 2 * self.radius * math.sqrt(np.abs(ratios).max(initial=0))


def most_gain(score_statistic: float, rate: float) -> float:
    """The most that twice the log-likelihood can rise from a point with this U' I^-1 U."""
    t = rate * math.sqrt(max(score_statistic, 0.0))
    if not t < 1:
        return math.inf
    return score_statistic * (1 + t) if t < 1e-3 else 2 * ((1 - t) * math.log1p(-t) + t) / rate**2


def least_loss(wald_statistic: float, rate: float) -> float:
    """The least that twice the log-likelihood can fall from its maximum, under a hypothesis with this statistic."""
    t = rate * math.sqrt(max(wald_statistic, 0.0))
    if not t < math.inf:
        return 0.0
    return wald_statistic * (1 - t) if t < 1e-3 else 2 * (math.expm1(-t) + t) / rate**2


def _products(block: Block, mean: Floats) -> tuple[Floats, int]:
    return cross_product(block["x"] - mean, np.ones(len(block["x"]))), len(block["x"])


def _distance_powers(block: Block, mean: Floats, precision: Floats) -> float:
    x = block["x"] - mean
    return float((np.einsum("ij,ij->i", x @ precision, x) ** _POWER).sum())
