"""Fitting and comparing models that use some of one set of prepared columns. Each is fitted at most once."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.errors import DataError
from survsql.fitting import bounds
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.newton import Evaluation, Maximum
from survsql.postfit.inference import hypotheses
from survsql.selection.prepared import Prepared


class ChiSquare(NamedTuple):
    """A test. Its statistic is NaN where undefined, and it has no df if the columns tested are aliased."""

    statistic: float
    df: int

    @property
    def p_value(self) -> float | None:
        """The upper tail."""
        return chi_square_p_value(self.statistic, self.df)

    @property
    def log_p(self) -> float:
        """Its logarithm, which still ranks tests whose p-values underflow; NaN where there is none."""
        if (p := self.p_value) is None or p > 1e-290:
            return math.nan if p is None else math.log(p)
        if math.isinf(self.statistic):
            return -math.inf
        a, x = self.df / 2, self.statistic / 2
        series = 1 + np.cumprod((a - np.arange(1, 60)) / x).sum()
        return (a - 1) * math.log(x) - x - math.lgamma(a) + math.log(series)


class Models:
    """Models by their masks. `near` is a model from whose maximum another's is predicted, as a start."""

    def __init__(self, prepared: Prepared, own_columns: Sequence[int] | None = None) -> None:
        self.prepared = prepared
        self._maxima: dict[bytes, Maximum] = {}
        self._evaluations: dict[bytes, Evaluation] = {}
        self._variances: dict[bytes, Floats] = {}
        self._starts: dict[bytes, Floats] = {}
        if own_columns is not None and prepared.state.maximum.converged:
            own = prepared.mask(own_columns)
            self._maxima[own.tobytes()] = prepared.own(own)

    def maximum(self, mask: Bools, near: Bools | None = None) -> Maximum:
        """A model's fit."""
        key = mask.tobytes()
        if key not in self._maxima:
            start = self._starts.pop(key, None)
            if start is None and near is not None and self.maximum(near).converged:
                start = _newton(self.maximum(near).estimate, self.evaluation(near), mask)
            with np.errstate(all="ignore"):
                found = self.prepared.problem.search(start, mask)
            if not found.is_settled:
                raise DataError(
                    "A candidate model did not converge, so it cannot be compared with the others. "
                    "Merge sparse levels, drop nearly collinear terms, or choose a simpler model."
                )
            self._maxima[key] = found
        return self._maxima[key]

    def evaluation(self, mask: Bools) -> Evaluation:
        """The derivatives by every parameter, at a model's maximum."""
        key = mask.tobytes()
        if key not in self._evaluations:
            self._evaluations[key] = self.prepared.likelihood.evaluate(self.maximum(mask).estimate)
        return self._evaluations[key]

    def variance(self, mask: Bools) -> Floats:
        """A model's covariance: the robust one, if the full model's is."""
        if mask.tobytes() not in self._variances:
            found, problem = self.prepared.with_errors(self.maximum(mask)), self.prepared.problem
            self._variances[mask.tobytes()] = problem.sandwich(found) if problem.is_robust else found.covariance
        return self._variances[mask.tobytes()]

    def test(self, smaller: Bools, larger: Bools, method: str, near: Bools) -> ChiSquare:
        """Test a model within a larger one."""
        if method == "score":
            null, at_null = self.maximum(smaller, near), self.evaluation(smaller)
            free = self._estimable(null.free, larger & ~smaller)
            hypothesis = hypotheses.all_zero(~smaller, free)
            return ChiSquare(hypotheses.score_statistic(hypothesis, at_null), hypothesis.df)
        big = self.maximum(larger, near)
        if method == "wald":
            # If a column that stays is aliased only with those tested, their coefficients carry its effect too.
            if (smaller & ~big.free).any() and (self.maximum(smaller, near).free & ~big.free).any():
                return ChiSquare(math.nan, int(big.free.sum() - self.maximum(smaller).free.sum()))
            hypothesis = hypotheses.all_zero(~smaller, big.free)
            return ChiSquare(hypotheses.wald_statistic(hypothesis, big, self.variance(larger)), hypothesis.df)
        small = self.maximum(smaller, near)
        return ChiSquare(max(2 * (big.loglik - small.loglik), 0.0), int(big.free.sum() - small.free.sum()))

    def ceilings(self, current: Bools, larger: Bools, passes: int) -> Iterator[ChiSquare]:
        """Ceilings on the likelihood ratio for adding columns: one for free, then closer ones that cost a pass each.

        The passes are Newton's steps, so a fit that is needed after all goes on from the last.
        """
        here, df, key = self.maximum(current), int((larger & ~current).sum()), larger.tobytes()
        if not here.converged or key in self._maxima:
            return
        point, found = here.estimate, self.evaluation(current)
        for left in range(passes, -1, -1):
            if (rate := self._rate(point, found, larger)) == math.inf:
                return
            score = found.score[larger]
            gain = bounds.most_gain(float(score @ inverse(found.information[np.ix_(larger, larger)]) @ score), rate)
            yield ChiSquare(2 * (found.loglik - here.loglik) + gain + _rounding(here.loglik), df)
            if not left or gain < _rounding(here.loglik):
                return
            point, before = _newton(point, found, larger), found.loglik
            with np.errstate(all="ignore"):
                found = self.prepared.likelihood.evaluate(point, larger)
            if not found.is_finite or found.loglik < before:
                return
            self._starts[key] = _newton(point, found, larger)

    def highest(self, masks: Sequence[Bools], near: Bools) -> int:
        """Which model has the highest log-likelihood. Those that are sure to lose are not fitted to the end."""
        if len(masks) == 1 or not self.maximum(near).converged:
            return int(np.argmax([self.maximum(mask, near).loglik for mask in masks]))
        point, found = self.maximum(near).estimate, self.evaluation(near)
        starts = np.array([_newton(point, found, mask) for mask in masks])
        promise = [step @ (found.score - found.information @ step / 2) for step in starts - point]
        logliks = np.full(len(masks), -np.inf)
        for i in np.argsort(promise)[::-1]:
            if logliks.max() == -np.inf or not self._stays_below(masks[i], starts[i], logliks.max()):
                logliks[i] = self.maximum(masks[i], near).loglik
        return int(logliks.argmax())

    def _stays_below(self, mask: Bools, point: Floats, loglik: float) -> bool:
        """Whether a few of Newton's steps from a point prove that a model cannot reach this log-likelihood."""
        before = -math.inf
        for _ in range(0 if mask.tobytes() in self._maxima else 3):
            with np.errstate(all="ignore"):
                found = self.prepared.likelihood.evaluate(point, mask)
            if not found.is_finite or found.loglik < before:
                break
            rate, score = self._rate(point, found, mask), found.score[mask]
            self._starts[mask.tobytes()] = point = _newton(point, found, mask)
            if rate == math.inf or (before := found.loglik) >= loglik:
                break
            gain = bounds.most_gain(float(score @ inverse(found.information[np.ix_(mask, mask)]) @ score), rate)
            if 2 * (loglik - found.loglik) > gain + _rounding(loglik):
                return True
        return False

    def at_least(self, smaller: Bools, current: Bools) -> ChiSquare | None:
        """A floor under the likelihood ratio for dropping columns, if there is one."""
        here = self.maximum(current)
        if not here.converged or (here.free != current).any():
            return None
        rate = self._rate(here.estimate, self.evaluation(current), current)
        wald = self.test(smaller, current, "wald", current)
        return ChiSquare(max(bounds.least_loss(wald.statistic, rate) - _rounding(here.loglik), 0.0), wald.df)

    def _rate(self, point: Floats, found: Evaluation, mask: Bools) -> float:
        information = found.information[np.ix_(mask, mask)]
        # Nearly aliased columns get no bound: only a fit says how many df they have.
        if not found.is_finite or not independent_columns(information, 1e5 * np.diag(information)).all():
            return math.inf
        return self.prepared.likelihood.curvature_rate(point, found.information, mask)

    def _estimable(self, present: Bools, added: Bools) -> Bools:
        """The parameters present, and those added that are not aliased with them."""
        order = np.r_[np.flatnonzero(present), np.flatnonzero(added)]
        free = np.zeros(len(present), bool)
        free[order] = self.prepared.independent(order)
        return free | present


def _newton(point: Floats, found: Evaluation, mask: Bools) -> Floats:
    """The maximum of the quadratic approximation at a point, with the parameters outside `mask` at zero."""
    free = mask.copy()
    free[mask] = independent_columns(found.information[np.ix_(mask, mask)])
    pull = found.score[free] + found.information[np.ix_(free, ~free)] @ point[~free]
    start = np.zeros(len(point))
    start[free] = point[free] + inverse(found.information[np.ix_(free, free)]) @ pull
    return start


def _rounding(loglik: float) -> float:
    return 1e-6 + 1e-11 * abs(loglik)
