"""Likelihood-ratio, Wald and score tests that some parameters are zero, and the limits that invert the first.

A statistic that is undefined, or not valid for the fit, is NaN here and NULL in a table.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.fitting.problem import Problem
from survsql.numerics.linear import independent_columns, inverse, quadratic_form
from survsql.numerics.newton import Evaluation, Maximum, maximise

_LIMIT_TOLERANCE = 1e-9  # of a profile limit, relative to its distance from the estimate


@dataclass(frozen=True)
class Hypothesis:
    """The parameters are `basis` (p, k) times k others, or equally `constraints` (df, p) times them is zero.

    Where it only sets some parameters to zero, `kept` marks the rest.
    """

    basis: Floats
    constraints: Floats
    kept: Bools | None = None

    @property
    def df(self) -> int:
        """The degrees of freedom."""
        return len(self.constraints)


def all_zero(tested: Bools, free: Bools) -> Hypothesis:
    """The hypothesis that these parameters are zero. Aliased ones stay out, and do not count."""
    identity, kept = np.eye(len(free)), free & ~tested
    return Hypothesis(identity[:, kept], identity[free & tested], kept)


def wald_statistic(hypothesis: Hypothesis, maximum: Maximum, covariance: Floats) -> float:
    """(Cb)' (CVC')^-1 (Cb). Undefined if it involves an infinite estimate, or with too few clusters for its df."""
    constraints = hypothesis.constraints
    if constraints[:, maximum.infinite].any() or not maximum.is_settled:
        return math.nan
    statistic, df = quadratic_form(constraints @ maximum.estimate, constraints @ covariance @ constraints.T)
    return statistic if df == hypothesis.df else math.nan


def score_statistic(hypothesis: Hypothesis, at_null: Evaluation, variance: Floats | None = None) -> float:
    """The score across the hypothesis, less its regression on the score within it, against its variance.

    `variance` is that of the whole score, where it is not the information.
    """
    basis, information = hypothesis.basis, at_null.information
    efficient = hypothesis.constraints
    efficient = efficient - efficient @ information @ basis @ inverse(basis.T @ information @ basis) @ basis.T
    variance = information if variance is None else variance
    statistic, df = quadratic_form(efficient @ at_null.score, efficient @ variance @ efficient.T)
    return statistic if df == hypothesis.df else math.nan


def restricted(problem: Problem, maximum: Maximum, hypothesis: Hypothesis) -> tuple[Floats, float]:
    """The estimates and the log-likelihood under a hypothesis; the latter is NaN if the search fails."""
    near = _nearest(maximum, hypothesis.constraints, np.zeros(hypothesis.df))
    if hypothesis.kept is not None:
        return _refit(problem, maximum, np.where(hypothesis.kept, near, 0.0), hypothesis.kept)
    basis = hypothesis.basis

    def within(parameters: Floats) -> Evaluation:
        loglik, score, information = problem.evaluate(basis @ parameters)
        return Evaluation(loglik, basis.T @ score, basis.T @ information @ basis)

    start = np.asarray(np.linalg.lstsq(basis, near, rcond=None)[0], np.float64)
    first = within(start)
    size = abs(first.loglik) or 1.0  # it grows with the weight of the events, which is not known here
    found = maximise(within, start, first=first, scale=np.sqrt(np.abs(np.diag(first.information)) / size))
    return basis @ found.estimate, found.loglik if found.is_settled else math.nan


def profile_limit(problem: Problem, maximum: Maximum, j: int, z: float) -> float:
    """The value of parameter j, on the side that z's sign gives, at which twice the log-likelihood has fallen by z²."""
    estimate, side = float(maximum.estimate[j]), math.copysign(1, z)
    if maximum.infinite[j] and side * estimate > 0:
        return side * math.inf
    unit, others = np.eye(len(maximum.free))[[j]], maximum.free & (np.arange(len(maximum.free)) != j)
    if maximum.converged and (limit := _limit_by_newton(problem, maximum, j, z)) is not None:
        return limit

    def excess(distance: float) -> float:
        """On the square-root scale, where it is nearly a straight line."""
        start = _nearest(maximum, unit, np.array([estimate + side * distance]))
        start[j] = estimate + side * distance
        return math.sqrt(max(2 * (maximum.loglik - _refit(problem, maximum, start, others)[1]), 0)) - abs(z)

    step = abs(estimate) / 4 if maximum.infinite[j] else abs(z) * math.sqrt(maximum.covariance[j, j])
    return estimate + side * _first_root(excess, -abs(z), step)


def _limit_by_newton(problem: Problem, maximum: Maximum, j: int, z: float) -> float | None:
    """The limit and the other parameters together, with one evaluation a step and no refit.

    Each step goes to the limit of the quadratic approximation, which is Venzon and Moolgavkar's method. The result is
    None unless the steps shrink fast, as they do where the log-likelihood is nearly quadratic.
    """
    free, inner = maximum.free, np.ix_(maximum.free, maximum.free)
    others, place = free & (np.arange(len(free)) != j), int(free[:j].sum())
    likelihood, target = problem.working(problem.likelihood, others), maximum.loglik - z**2 / 2
    wald = maximum.estimate + z * maximum.covariance[j] / math.sqrt(maximum.covariance[j, j])
    point, previous = problem.to_working(others) @ wald, abs(z)
    while True:
        with np.errstate(all="ignore"):
            here = likelihood.evaluate(point, None if free.all() else free)
        if not here.is_finite or not independent_columns(here.information[inner]).all():
            return None
        covariance = inverse(here.information[inner])
        to_peak = covariance @ here.score[free]
        if (fall := here.loglik + to_peak @ here.score[free] / 2 - target) <= 0:
            return None
        step = to_peak + math.copysign(math.sqrt(2 * fall / covariance[place, place]), z) * covariance[place]
        size = math.sqrt(abs(step @ here.information[inner] @ step))  # in standard errors
        if not size < previous / 3:
            return None
        point[free] += step
        # The quadratic is wrong by about size / previous of itself, so this bounds its error in the log-likelihood.
        if size**3 / previous <= _LIMIT_TOLERANCE * z**2:
            return float(point[j])
        previous = size


def _first_root(function: Callable[[float], float], at_zero: float, step: float) -> float:
    """Where a rising function, negative at 0, crosses zero; NaN if it cannot be evaluated or never does."""
    from scipy.optimize import brentq

    known, low, high = {0.0: at_zero}, 0.0, step

    def remembered(x: float) -> float:
        if x not in known:
            known[x] = function(x)
        return known[x]

    for _ in range(12):
        if math.isnan(remembered(high)):
            high = (low + high) / 2
        elif known[high] < 0:
            low, high = high, 2 * high
        else:
            try:
                return float(brentq(remembered, low, high, xtol=_LIMIT_TOLERANCE * step))
            except ValueError:  # a refit on the way failed
                break
    return math.nan


def _nearest(maximum: Maximum, constraints: Floats, values: Floats) -> Floats:
    """Where the constrained maximum would be if the log-likelihood were quadratic: a start for finding it."""
    if not maximum.converged:
        return np.where(maximum.infinite, 0.0, maximum.estimate)
    across = maximum.covariance @ constraints.T
    return maximum.estimate + across @ inverse(constraints @ across) @ (values - constraints @ maximum.estimate)


def _refit(problem: Problem, maximum: Maximum, start: Floats, free: Bools) -> tuple[Floats, float]:
    """A start far out can fail, or make a column look aliased or infinite. Then try the fit's estimates, and zero."""
    unbounded = None
    for guess in (start, np.where(maximum.infinite, 0.0, maximum.estimate), np.zeros(len(start))):
        with np.errstate(all="ignore"):
            found = problem.maximise(np.where(free, guess, start), free)
        if found.is_settled and (found.free == free).all():
            if not (found.infinite & ~maximum.infinite).any():
                return found.estimate, found.loglik
            unbounded = found if unbounded is None or found.loglik > unbounded.loglik else unbounded
    return (start, math.nan) if unbounded is None else (unbounded.estimate, unbounded.loglik)
