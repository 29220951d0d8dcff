"""The Poisson likelihood of counts whose mean is expected + person-years x exp(intercept + x'b)."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block, Blocks
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.row_values import RowValues
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import products_with_one, sums_with_one, times_vector


class RateTotals(NamedTuple):
    """What does not depend on the coefficients."""

    events: float
    n_events: float  # without the sampling weights
    person_years: float
    expected: float
    saturated: float  # the log-likelihood when every mean equals its count
    products: Floats  # (1 + p, 1 + p) of the centred design


def _totals(block: Block) -> RateTotals:
    from scipy.special import gammaln, xlogy

    weight, events, x = block["weight"], block["events"], block["x"]
    count, years, expected = (float(weight @ block[name]) for name in ("events", "person_years", "expected"))
    saturated = weight @ (xlogy(events, events) - events - gammaln(events + 1))
    n_events = float(frequency(block) @ events)
    return RateTotals(count, n_events, years, expected, float(saturated), products_with_one(x, weight))


def _means(block: Block, parameters: Floats) -> tuple[Floats, Floats, Floats]:
    """Each cell's excess events, its mean, and the share of the one in the other, which is 1 for ordinary rates."""
    excess = block["person_years"] * np.exp(times_vector(block["x"], parameters[1:]) + parameters[0])
    mean = block["expected"] + excess
    return excess, mean, np.divide(excess, mean, out=np.ones_like(mean), where=mean > 0)


def _evaluation(block: Block, parameters: Floats) -> Evaluation:
    """One block's log-likelihood less the saturated one. A step that overflows is the solver's to shorten."""
    from scipy.special import xlogy

    weight, events, x = block["weight"], block["events"], block["x"]
    with np.errstate(all="ignore"):
        excess, mean, share = _means(block, parameters)
        loglik = weight @ (xlogy(events, mean / np.maximum(events, 1)) + events - mean)
        curvature = excess - events * share * (1 - share)
        score = sums_with_one(weight * (events * share - excess), x)
        return Evaluation(float(loglik), score, products_with_one(x, weight * curvature))


def _scores(block: Block, parameters: Floats) -> Floats:
    excess, _, share = _means(block, parameters)
    return _with_intercept(block["x"]) * (block["events"] * share - excess)[:, None]


def _row_events(block: Block, parameters: Floats) -> Floats:
    return np.column_stack([block["events"], _means(block, parameters)[1]])


@dataclass(frozen=True)
class RateLikelihood(Likelihood):
    """The likelihood of a cohort's cells. The parameters are the intercept, then the design's columns."""

    is_concave = False  # as that of excess rates is not

    blocks: Blocks

    @cached_property
    def totals(self) -> RateTotals:
        """What does not depend on the coefficients."""
        return self.blocks.packed.sum(_totals)

    @property
    def event_weight(self) -> float:
        return self.totals.events

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        found: Evaluation = self.blocks.packed.sum(partial(_evaluation, parameters=parameters))
        return found._replace(loglik=found.loglik + self.totals.saturated)

    def starts(self, asked: Bools) -> list[Floats]:
        totals = self.totals
        rate = max(totals.events - totals.expected, totals.events / 10) / totals.person_years
        return [np.pad([np.log(rate)], (0, len(asked) - 1))]

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        products = self.totals.products
        return Geometry(products, np.diag(products), np.sqrt(np.diag(products) / products[0, 0]))

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.blocks, partial(_scores, parameters=parameters))

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.blocks, partial(_row_events, parameters=parameters))


def _with_intercept(x: Floats) -> Floats:
    return np.column_stack([np.ones(len(x)), x])
