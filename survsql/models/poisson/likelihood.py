"""The Poisson likelihood of counts whose mean is expected + person-years x exp(intercept + x'b)."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.numerics.linear import independent_columns
from survsql.numerics.newton import Evaluation, Maximum, maximise

_FAR = 30  # standard deviations


class Totals(NamedTuple):
    """What does not depend on the coefficients."""

    events: float
    person_years: float
    expected: float
    saturated: float  # the log-likelihood when every mean equals its count
    products: Floats  # (1 + p, 1 + p) of the centred design


def block_totals(block: Block) -> Totals:
    """One block's `Totals`."""
    from scipy.special import gammaln, xlogy

    weight, events, x = block["weight"], block["events"], _with_intercept(block["x"])
    count, years, expected = (float(weight @ block[name]) for name in ("events", "person_years", "expected"))
    saturated = weight @ (xlogy(events, events) - events - gammaln(events + 1))
    return Totals(count, years, expected, float(saturated), (x.T * weight) @ x)


def block_evaluation(block: Block, shift: Floats, parameters: Floats) -> Evaluation:
    """One block's log-likelihood less the saturated one, for the covariates x + shift."""
    from scipy.special import xlogy

    weight, events, x = block["weight"], block["events"], _with_intercept(block["x"] + shift)
    excess = block["person_years"] * np.exp(x @ parameters)
    mean = block["expected"] + excess
    share = np.divide(excess, mean, out=np.ones_like(mean), where=mean > 0)  # 1 in ordinary Poisson regression
    loglik = weight @ (xlogy(events, mean / np.maximum(events, 1)) + events - mean)
    curvature = excess - events * share * (1 - share)
    return Evaluation(float(loglik), (weight * (events * share - excess)) @ x, (x.T * (weight * curvature)) @ x)


class RateLikelihood:
    """A cohort's cells, for fitting. The parameters are any intercept, then the design's columns."""

    def __init__(self, rows: ModelRows, intercept: bool) -> None:
        self._rows, self._intercept = rows, intercept
        self.totals: Totals = rows.blocks.sum(block_totals)

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood and its derivatives."""
        if self._intercept:
            return self._evaluate(self._rows.centre, parameters)
        loglik, score, information = self._evaluate(self._rows.centre, np.append(0, parameters))[:3]
        return Evaluation(loglik, score[1:], information[1:, 1:])

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """Fit the `free` parameters, less any that are aliased; the others stay at `start`."""
        totals, centre = self.totals, self._rows.centre
        size = len(centre) + 1
        log_rate = np.log(max(totals.events - totals.expected, totals.events / 10) / totals.person_years)
        if not self._intercept:
            return self._without_intercept(log_rate, start, free)
        free = independent_columns(totals.products) & (np.ones(size, bool) if free is None else free)
        if start is None:
            start = np.zeros(size)
            start[0] = log_rate
        spread = np.sqrt(np.diag(totals.products) / totals.products[0, 0])
        if not free[0]:
            return maximise(
                self.evaluate, start, free=free, weight=self.totals.events, scale=np.hypot(spread, [0, *centre])
            )
        # A column far from zero, such as a calendar year, is nearly the intercept again: the search centres it.
        moved = np.where(np.abs(centre) > _FAR * spread[1:], centre, 0)
        back = np.eye(size)
        back[0, 1:] = -moved
        centred = np.array([start[0] + moved @ start[1:], *start[1:]])
        found = maximise(
            partial(self._evaluate, centre - moved), centred, free=free, weight=self.totals.events, scale=spread
        )
        covariance, infinite = back @ found.covariance @ back.T, np.abs(back) @ found.infinite > 0
        return replace(found, estimate=back @ found.estimate, covariance=covariance, infinite=infinite)

    def _without_intercept(self, log_rate: float, start: Floats | None, free: Bools | None) -> Maximum:
        """The search starts from the coefficients that come nearest to giving every row the overall rate."""
        uncentring = np.eye(len(self._rows.centre) + 1)
        uncentring[1:, 0] = self._rows.centre
        moments = uncentring @ self.totals.products @ uncentring.T / self.totals.products[0, 0]
        means, products = moments[0, 1:], moments[1:, 1:]
        free = independent_columns(products) & (True if free is None else free)
        if start is None:
            start = np.zeros(len(means))
            start[free] = np.linalg.solve(products[np.ix_(free, free)], log_rate * means[free])
        return maximise(self.evaluate, start, free=free, weight=self.totals.events, scale=np.sqrt(np.diag(products)))

    def _evaluate(self, shift: Floats, parameters: Floats) -> Evaluation:
        found: Evaluation = self._rows.blocks.sum(partial(_quietly, shift=shift, parameters=parameters))
        return found._replace(loglik=found.loglik + self.totals.saturated)


def _quietly(block: Block, shift: Floats, parameters: Floats) -> Evaluation:
    """A step that overflows is the solver's to shorten."""
    with np.errstate(all="ignore"):
        return block_evaluation(block, shift, parameters)


def _with_intercept(x: Floats) -> Floats:
    return np.column_stack([np.ones(len(x)), x])
