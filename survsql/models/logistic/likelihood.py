"""The likelihood of events whose log odds are intercept + x'b + offset."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block, Blocks
from survsql.engine.row_values import RowValues
from survsql.fitting.likelihood import Likelihood
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import products_with_one, sums_with_one, times_vector
from survsql.numerics.tails import expit


@dataclass(frozen=True)
class BinaryLikelihood(Likelihood):
    """The parameters are the intercept, then the design's columns."""

    blocks: Blocks
    mean_offset: float

    @cached_property
    def totals(self) -> tuple[float, float]:
        """The weight of the rows with the event, and of those without."""
        return self.blocks.packed.sum(_totals)

    @property
    def event_weight(self) -> float:
        """n p (1 - p), which is near the count of the rarer outcome."""
        events, others = self.totals
        return events * (others / (events + others))

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        return self.blocks.packed.sum(partial(_evaluate, parameters=parameters))

    def score(self, parameters: Floats, wanted: Bools) -> Floats:
        return self.blocks.packed.sum(partial(_score, parameters=parameters))

    def starts(self, asked: Bools) -> list[Floats]:
        events, others = self.totals
        return [np.pad([np.log(events / others) - self.mean_offset], (0, len(asked) - 1))]

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.blocks, partial(_row_scores, parameters=parameters))

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.blocks, partial(_row_events, parameters=parameters))


def log_odds(block: Block, parameters: Floats) -> Floats:
    """Each row's log odds of the event (n,)."""
    return np.asarray(times_vector(block["x"], parameters[1:]) + (parameters[0] + block.get("offset", 0.0)))


def _totals(block: Block) -> tuple[float, float]:
    return float(block["weight"] @ block["event"]), float(block["weight"] @ ~block["event"])


def _residuals(block: Block, parameters: Floats) -> Floats:
    """The event less its probability. It is found as the chance of the other outcome, so that nothing cancels."""
    sign = 2.0 * block["event"] - 1
    return sign * expit(-sign * log_odds(block, parameters))


def _score(block: Block, parameters: Floats) -> Floats:
    return sums_with_one(block["weight"] * _residuals(block, parameters), block["x"])


def _evaluate(block: Block, parameters: Floats) -> Evaluation:
    x, weight, sign = block["x"], block["weight"], 2.0 * block["event"] - 1
    with np.errstate(all="ignore"):
        own = sign * log_odds(block, parameters)  # the log odds of the outcome that was seen
        small = np.exp(-np.abs(own))
        loglik = weight @ (np.minimum(own, 0) - np.log1p(small))
        residual, curvature = sign * np.where(own > 0, small, 1.0) / (1 + small), weight * small / (1 + small) ** 2
        return Evaluation(float(loglik), sums_with_one(weight * residual, x), products_with_one(x, curvature))


def _row_scores(block: Block, parameters: Floats) -> Floats:
    residual = _residuals(block, parameters)
    return np.column_stack([residual, block["x"] * residual[:, None]])


def _row_events(block: Block, parameters: Floats) -> Floats:
    return np.column_stack([block["event"], expit(log_odds(block, parameters))])
