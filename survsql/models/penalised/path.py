"""The coefficients at each of a falling sequence of penalties, by a proximal quasi-Newton method.

The information is costly, so it is found at one point, the anchor, and serves every penalty whose solution seems to lie
near. Those are improved side by side, each correcting its own copy of the information from its steps, by BFGS. The
scores are always exact, and a penalty is finished only when its conditions for a minimum hold for every column.

Here coefficients are for columns scaled to variance 1, and the log-likelihood is divided by the total weight.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from survsql import progress
from survsql.arrays import Bools, Floats
from survsql.models.penalised.likelihoods import ManyLikelihoods
from survsql.numerics.lasso import lasso_minimum

TOLERANCE = 1e-7  # of the conditions for a minimum, relative to the square root of the share of events
FINAL_TOLERANCE = 1e-11  # the same, for the penalty that is chosen
_REACH = 0.5  # the variance of the change in the linear predictor, over which one information serves
_ROUNDS = 8  # of steps with one information
_MOST_ANCHORS = 25  # for one penalty
_MOST_TOGETHER = 64  # penalties
_FEW_COLUMNS = 256  # up to here, the information is found for them all
_DAMPING = 1e-9  # keeps steps finite where the columns are dependent


class Point(NamedTuple):
    """Coefficients, with the log-likelihood and the score there."""

    beta: Floats
    loglik: float
    score: Floats


@dataclass
class _Search:
    """The search at one penalty."""

    lasso: Floats  # (p,) what multiplies |b|
    ridge: Floats  # (p,) and b² / 2
    point: Point
    tolerance: float
    length: float = 1.0  # of the next step, as a share of the whole
    secants: list[tuple[Floats, Floats]] = field(default_factory=list)  # BFGS adds u u' and subtracts v v'

    def objective(self, point: Point) -> float:
        return float(self.lasso @ np.abs(point.beta) + self.ridge @ point.beta**2 / 2 - point.loglik)

    def violations(self) -> Floats:
        """How far each column is from its condition for a minimum."""
        beta, slope = self.point.beta, self.point.score - self.ridge * self.point.beta
        return np.where(
            beta != 0, np.abs(slope - self.lasso * np.sign(beta)), np.maximum(np.abs(slope) - self.lasso, 0)
        )

    def is_finished(self, columns: Bools | slice = slice(None)) -> bool:
        """Whether these columns meet their conditions."""
        return bool(self.violations()[columns].max() <= self.tolerance)

    def proposal(self, information: Floats, columns: Bools, start: Floats) -> Floats:
        """A step towards the minimum of the quadratic approximation, in which only these columns move."""
        curvature, beta = information.copy(), self.point.beta.copy()
        if self.secants:
            added, taken = np.transpose(self.secants, (1, 0, 2))
            curvature += np.vstack([added, taken]).T @ np.vstack([added, -taken])
        linear = self.point.score[columns] + curvature @ beta[columns]
        curvature.flat[:: len(curvature) + 1] += self.ridge[columns]
        target = lasso_minimum(curvature, linear, self.lasso[columns], start[columns])
        beta[columns] = target if self.length == 1 else beta[columns] + self.length * (target - beta[columns])
        return beta

    def consider(self, trial: Point, information: Floats, columns: Bools) -> None:
        """Move to the trial if it is no worse, and otherwise shorten the next step."""
        if not (np.isfinite(trial.loglik) and np.isfinite(trial.score).all()):
            self.length /= 8
            return
        step, change = (trial.beta - self.point.beta)[columns], (self.point.score - trial.score)[columns]
        expected = information @ step + sum(u * (u @ step) - v * (v @ step) for u, v in self.secants)
        if 0 < 0.05 * (step @ expected) < step @ change < 20 * (step @ expected):
            self.secants.append((change / np.sqrt(step @ change), expected / np.sqrt(step @ expected)))
        if self.objective(trial) <= self.objective(self.point) + 1e-13 * (1 + abs(self.point.loglik)):
            self.point, self.length = trial, min(4 * self.length, 1.0)
        else:
            self.length /= 3


@dataclass(frozen=True)
class PathProblem:
    """A penalised likelihood. A column whose `scale` is 0 has no coefficient."""

    likelihoods: ManyLikelihoods
    weight: float
    scale: Floats  # (p,) the columns' standard deviations
    penalised: Bools
    l1_ratio: float

    def as_given(self, betas: Floats) -> Floats:
        """Coefficients for the columns in their own units."""
        return np.asarray(betas / np.where(self.scale > 0, self.scale, np.inf))

    def at(self, betas: Floats) -> list[Point]:
        """Each row of coefficients as a point."""
        logliks, scores = self.likelihoods.evaluate(self.as_given(betas))
        with np.errstate(all="ignore"):
            return list(map(Point, betas, logliks / self.weight, self.as_given(scores) / self.weight))

    def solve(self, penalties: Floats, start: Point, *, finely: bool = False) -> tuple[list[Point], Bools]:
        """The minimum at each penalty, and whether it was reached. The last may be found `finely`."""
        share = self.likelihoods.single.event_weight / self.weight
        tolerance = TOLERANCE * np.sqrt(share)
        sizes = np.outer(penalties, self.penalised)
        searches = [_Search(size * self.l1_ratio, size * (1 - self.l1_ratio), start, tolerance) for size in sizes]
        if finely:
            searches[-1].tolerance = FINAL_TOLERANCE * np.sqrt(share)
        for first, search in enumerate(searches):
            progress.report(f"Penalty {first + 1} of {len(searches)}")
            for _ in range(_MOST_ANCHORS):
                search.point = min(search.point, searches[max(first - 1, 0)].point, key=search.objective)
                if search.is_finished():
                    break
                pending = [other for other in searches[first:] if not other.is_finished()]
                self._improve(pending[:_MOST_TOGETHER], share)
        # Rounding error in a great many rows may keep the score a little above the finest tolerance.
        reached = [search.violations().max() <= tolerance for search in searches]
        return [search.point for search in searches], np.array(reached)

    def _improve(self, pending: list[_Search], share: float) -> None:
        """Some rounds of steps for the first search, and for those after it that its information suits."""
        anchor, columns = pending[0].point, self._working_columns(pending)
        information = self.likelihoods.information(self.as_given(anchor.beta), columns)
        information /= self.weight * np.outer(self.scale[columns], self.scale[columns])
        information.flat[:: len(information) + 1] += _DAMPING * share
        near: list[_Search] = []
        trials = [anchor.beta]
        for search in pending:
            search.point, search.secants = min(search.point, anchor, key=search.objective), []
            trial = search.proposal(information, columns, trials[-1])
            step = (trial - anchor.beta)[columns]
            if near and step @ information @ step > _REACH * share:
                break
            near.append(search)
            trials.append(trial)
        trials = trials[1:]
        for rounds_left in reversed(range(_ROUNDS)):
            for search, point in zip(near, self.at(np.array(trials)), strict=True):
                search.consider(point, information, columns)
            near = [search for search in near if not search.is_finished(columns)]
            if not (near and rounds_left):
                return
            trials = [search.proposal(information, columns, search.point.beta) for search in near]

    def _working_columns(self, pending: list[_Search]) -> Bools:
        """The columns that are in use, and as many again of those that are nearest to entering."""
        usable = self.scale > 0
        if usable.sum() <= _FEW_COLUMNS or not self.l1_ratio:
            return usable
        used = np.any([search.point.beta != 0 for search in pending], axis=0) | ~self.penalised
        strength = np.where(used, np.inf, np.abs(pending[0].point.score))
        return np.asarray(usable & (strength >= np.sort(strength)[::-1][: 2 * used.sum() + 64][-1]))
