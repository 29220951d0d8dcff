"""The nonparametric maximum likelihood for interval-censored times, in terms of the hazard.

Let h_j >= 0 be the cumulative hazard's step in cell j. A subject survives some cells, and may then be known to fail
within a run of them. With c_j the weight known to survive cell j, and H_i the sum of h over run i,

    log L = sum of w_i log(1 - exp(-H_i)) - sum of c_j h_j.

This is concave, with late entry too. So the Kuhn-Tucker conditions prove a maximum: the slope in each h_j is zero
where h_j > 0, and not above zero elsewhere. Each round takes three steps, none of which lowers log L: one of EM;
one of the iterative convex minorant, which alone would converge and which finds the cells that have mass; and one of
Newton's method on those cells, which makes the end fast.
"""

from dataclasses import dataclass

import numpy as np

from survsql import progress
from survsql.arrays import Floats, Ints
from survsql.numerics.sums import sum_by_index

TOLERANCE = 1e-9  # of a slope, relative to the weight at risk in its cell
MOST_ROUNDS = 500
_CONJUGATE_STEPS = 100


def over_runs(first: Ints, end: Ints, values: Floats, size: int) -> Floats:
    """For each cell, the sum of the values of the runs first <= j < end that hold it."""
    # From the right, so that the small sums of the tail are not differences of large ones.
    changes = np.bincount(end, values, size + 1) - np.bincount(first, values, size + 1)
    return np.asarray(np.cumsum(changes[:0:-1])[::-1], float)


@dataclass(frozen=True)
class Runs:
    """The runs of cells first <= j < end within which `weight` failed. Every cell has survivors."""

    first: Ints
    end: Ints
    weight: Floats
    surviving: Floats  # (cells,)

    def totals(self, h: Floats) -> Floats:
        """The sum of h over each run."""
        cumulative = np.concatenate([[0.0], np.cumsum(h)])
        return np.where(self.end == self.first + 1, h[self.first], cumulative[self.end] - cumulative[self.first])

    def by_cell(self, values: Floats) -> Floats:
        """For each cell, the sum of the values of its runs. Exact times, whose values are large, are added apart."""
        single, size = self.end == self.first + 1, len(self.surviving)
        return np.bincount(self.first, values * single, size) + over_runs(self.first, self.end, values * ~single, size)

    def loglik(self, h: Floats) -> float:
        """The log-likelihood."""
        return float(self.weight @ np.log(-np.expm1(-self.totals(h))) - self.surviving @ h)

    def derivatives(self, h: Floats) -> tuple[Floats, Floats]:
        """The slope in each h_j, and minus the second derivative in each H_i."""
        odds = 1 / np.expm1(self.totals(h))
        return self.by_cell(self.weight * odds) - self.surviving, self.weight * odds * (1 + odds)


def maximise_hazards(runs: Runs) -> tuple[Floats, float, bool]:
    """The steps, the log-likelihood, and whether the Kuhn-Tucker conditions hold."""
    if not len(runs.weight):
        return np.zeros(len(runs.surviving)), 0.0, True
    at_risk = runs.surviving + runs.by_cell(runs.weight)
    # With each failure spread evenly over its run. For exact times this is already the product-limit estimate.
    h = np.log1p(np.maximum(runs.by_cell(runs.weight / (runs.end - runs.first)), 0) / runs.surviving)
    with np.errstate(all="ignore"):
        for count in range(MOST_ROUNDS):
            progress.report(f"Iteration {count + 1}")
            slope = runs.derivatives(h)[0] / at_risk
            if np.where(h > 0, np.abs(slope), slope).max() <= TOLERANCE:
                return h, runs.loglik(h), True
            h = _newton_step(runs, _minorant_step(runs, h * (1 + slope)))
        return h, runs.loglik(h), False


def _minorant_step(runs: Runs, h: Floats) -> Floats:
    """Newton's step in the cumulative hazard with only the diagonal, projected on rising sequences."""
    from scipy.optimize import isotonic_regression

    slope, curvature = runs.derivatives(h)
    diagonal = (np.bincount(runs.first, curvature, len(h) + 1) + np.bincount(runs.end, curvature, len(h) + 1))[1:]
    diagonal[diagonal <= 0] = curvature.mean()
    target = isotonic_regression(np.cumsum(h) - np.diff(slope, append=0) / diagonal, weights=diagonal).x
    return _uphill(runs, h, np.diff(np.maximum(target, 0), prepend=0) - h, slope)


def _newton_step(runs: Runs, h: Floats) -> Floats:
    """On the cells that have mass, by conjugate gradients, so that no matrix is formed."""
    from scipy.sparse.linalg import LinearOperator, cg

    slope, curvature = runs.derivatives(h)
    support, size = np.flatnonzero(h > 0), np.count_nonzero(h > 0)
    place = np.concatenate([[0], np.cumsum(h > 0)])
    pairs, pair = np.unique(place[runs.first] * (size + 1) + place[runs.end], return_inverse=True)
    weight = sum_by_index(pair, len(pairs), curvature)
    merged = Runs(pairs // (size + 1), pairs % (size + 1), weight, runs.surviving[support])
    diagonal = merged.by_cell(merged.weight)
    information = LinearOperator((size, size), lambda v: merged.by_cell(merged.weight * merged.totals(v)), dtype=float)
    scaling = LinearOperator((size, size), lambda v: v / diagonal, dtype=float)
    step = np.zeros(len(h))
    step[support] = cg(information, slope[support], rtol=1e-4, maxiter=_CONJUGATE_STEPS, M=scaling)[0]
    return _uphill(runs, h, step, slope)


def _uphill(runs: Runs, h: Floats, step: Floats, slope: Floats) -> Floats:
    """The first of step, step/2, ..., kept at zero or more, that gains a share of what the slope promises."""
    here = runs.loglik(h)
    for halvings in range(30):
        trial: Floats = np.maximum(h + step / 2**halvings, 0)
        promised = max(float(slope @ (trial - h)), 0)
        if runs.loglik(trial) >= here + 0.01 * promised - 1e-14 * abs(here):
            return trial
    return h
