"""Sums over the control and the treated rows, before and after adjustment. One pass gives them all.

Unless it says otherwise, an array has the shape (2, 2, ...): before and after, then control and treated.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from survsql.arrays import Floats, Ints
from survsql.data.rows.model_rows import Range
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency
from survsql.numerics.tails import expit

BINS = 50  # of equal width in the propensity score
UNLIKE = 20  # a row is far from the other arm if its odds of its own are this many times the whole cohort's


class ArmSums(NamedTuple):
    """They add up over blocks."""

    n: Floats  # subjects
    weight: Floats
    squares: Floats  # of each subject's weight
    x: Floats  # (2, 2, p) weighted sums of the centred columns
    xx: Floats  # (2, 2, p) and of their squares
    histogram: Floats  # (2, 2, BINS) weight by propensity score
    tails: Floats  # (2, 2, 2) subjects whose odds of treatment are far below the whole cohort's, and far above
    kept: Floats  # (2,) the weight before adjustment of the rows that are kept
    extremes: Range  # (2,) of a subject's weight in each arm, after


def arm_sums(block: Block, log_odds: Floats, adjustment: Floats, overall: float) -> ArmSums:
    """The sums of a block whose weights are multiplied by `adjustment`, which is 0 for a row that is left out.

    `overall` is the log odds of treatment in the whole cohort.
    """
    arm, subjects, x = block["event"].astype(np.intp), frequency(block), block["x"]
    stages = (block["weight"], block["weight"] * adjustment)
    counts = (subjects, subjects * (adjustment > 0))

    def by_arm(values: tuple[Floats, ...], place: Ints | int = 0, size: int = 1) -> Floats:
        index = (arm * size + place).astype(np.intp, copy=False)
        return np.array([np.bincount(index, each, 2 * size) for each in values], float).reshape(2, 2, size)

    spread = np.array([weight * is_in for weight in stages for is_in in (~block["event"], block["event"])])
    histogram = by_arm(stages, np.minimum(expit(log_odds) * BINS, BINS - 1).astype(np.intp), BINS)
    side = np.searchsorted([overall - np.log(UNLIKE), overall + np.log(UNLIKE)], log_odds)
    by_side, own = by_arm(counts, side, 3), stages[1] / subjects
    ranges = [Range.of(own[(arm == a) & (adjustment > 0)]) for a in (0, 1)]
    return ArmSums(
        by_side.sum(axis=2),
        histogram.sum(axis=2),
        by_arm(tuple(weight**2 / subjects for weight in stages))[:, :, 0],
        np.dot(spread, x).reshape(2, 2, x.shape[1]),
        np.dot(spread, x * x).reshape(2, 2, x.shape[1]),
        histogram,
        by_side[:, :, ::2],
        np.bincount(arm, block["weight"] * (adjustment > 0), 2).astype(float),
        Range(np.array([each.low for each in ranges]), np.array([each.high for each in ranges])),
    )


@dataclass(frozen=True)
class Arms:
    """The sums of all the rows, whose columns had `centre` taken off. Each arm's weights are then times its `scale`."""

    sums: ArmSums
    centre: Floats
    scale: Floats

    @property
    def effective_n(self) -> Floats:
        """Kish's effective sample size (2, 2): how many subjects of equal weight give a mean as precise."""
        return self.sums.weight**2 / self.sums.squares

    @property
    def means(self) -> Floats:
        """The columns' weighted means (2, 2, p)."""
        return self.sums.x / self.sums.weight[:, :, None] + self.centre

    @property
    def mean_squares(self) -> Floats:
        """The columns' weighted mean squares about those means (2, 2, p)."""
        weight = self.sums.weight[:, :, None]
        whole = self.sums.xx / weight
        found = whole - (self.sums.x / weight) ** 2
        return np.where(found > 1e-12 * whole, found, 0.0)

    def summary(self) -> pl.DataFrame:
        """A row for each arm."""
        sums = self.sums
        return pl.DataFrame(
            {
                "treated": [False, True],
                "n_before": sums.n[0],
                "n": sums.n[1],
                "n_removed": sums.n[0] - sums.n[1],
                "effective_n": self.effective_n[1],
                "total_weight": sums.weight[1] * self.scale,
                "min_weight": sums.extremes.low * self.scale,
                "max_weight": sums.extremes.high * self.scale,
            }
        )
