"""Fine and Gray's weighted partial likelihood. `risks.py` has the sums at each time of failure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.row_values import RowValues
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.models.cox.hazards import LogRisk
from survsql.models.fine_gray.censoring import FAILED, Timeline
from survsql.models.fine_gray.influence import Influence
from survsql.models.fine_gray.risks import Risks, WeightedExposure
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import column_sums, cross_product, exp


@dataclass(frozen=True)
class SubdistributionLikelihood(Likelihood):
    """The likelihood of some arranged rows. `mean` is that of their x, and `mean_offset` of their offset."""

    timeline: Timeline
    mean: Floats
    mean_offset: float

    def predictor(self, beta: Floats) -> LogRisk:
        """The log risk at these coefficients, zero for the average row."""
        return LogRisk(beta, float(self.mean @ beta) + self.mean_offset)

    def loglik(self, parameters: Floats) -> float:
        risks = self.risks(parameters)
        denominators = self.timeline.each(lambda index: risks.hazard(index, means=False).log_denominators())
        return self._log_numerators(risks.predictor) - total(denominators)

    def score(self, parameters: Floats, wanted: Bools) -> Floats:
        """It takes one pass, where `evaluate` takes two."""
        hazards = self.timeline.each(self.risks(parameters).hazard)
        return np.asarray(self._observed[0] - total(hazard.n_event @ hazard.mean for hazard in hazards))

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        return self._evaluate(parameters)[0]

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        return self.from_information(*self._evaluate(point))

    @property
    def event_weight(self) -> float:
        return self._observed[2]

    def risks(self, beta: Floats) -> Risks:
        """The risk sets at these coefficients."""
        return Risks(self.timeline, self.predictor(beta))

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        """They include a row's influence through the curve of censoring."""
        return Influence(self.risks(parameters)).values()

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        risks = self.risks(parameters)
        carried = risks.carried_hazard()

        def prepare(index: int) -> Callable[[Block], Floats]:
            hazard = risks.hazard(index, means=False)
            return partial(
                _row_events,
                predictor=risks.predictor,
                exposure=WeightedExposure.of(hazard, hazard.step, carried, index),
            )

        return self.timeline.row_values(lambda: self.timeline.each(prepare))

    def event_residuals(self, parameters: Floats) -> RowValues[Block]:
        risks = self.risks(parameters)
        return self.timeline.row_values(
            lambda: self.timeline.each(lambda i: partial(_schoenfeld, mean=risks.hazard(i).mean))
        )

    @cached_property
    def _observed(self) -> tuple[Floats, float, float]:
        """The weighted sums over failures of x, of the offset and of 1."""
        return self.timeline.risk_sets.packed.sum_blocks(_failure_sums)

    def _log_numerators(self, predictor: LogRisk) -> float:
        x, offset, weight = self._observed
        return float(x @ predictor.beta) + offset - weight * predictor.shift

    def _evaluate(self, beta: Floats) -> tuple[Evaluation, Floats]:
        """Also the information's diagonal before the means are taken out. As in Cox's model, no matrix per time."""
        risks = self.risks(beta)
        carried = risks.carried_hazard()

        def visit(index: int) -> tuple[float, Floats, Floats, Floats]:
            hazard = risks.hazard(index)
            exposure = WeightedExposure.of(hazard, hazard.step, carried, index)
            summarise = partial(_expected_squares, predictor=risks.predictor, exposure=exposure)
            squares = self.timeline.sum(index, summarise, packed=True)
            means = cross_product(hazard.mean, hazard.n_event)
            return hazard.log_denominators(), hazard.n_event @ hazard.mean, squares, means

        denominators, expected, squares, means = total(self.timeline.each(visit))
        with np.errstate(all="ignore"):
            loglik, information = self._log_numerators(risks.predictor) - denominators, squares - means
            return Evaluation(loglik, self._observed[0] - expected, (information + information.T) / 2), np.diag(squares)


def _failure_sums(block: Block) -> tuple[Floats, float, float]:
    observed = block["weight"] * (block["outcome"] == FAILED)
    offset = float(observed @ block["offset"]) if "offset" in block else 0.0
    return column_sums(observed, block["x"]), offset, float(observed.sum())


def _expected_squares(block: Block, predictor: LogRisk, exposure: WeightedExposure) -> Floats:
    return cross_product(block["x"], block["weight"] * exp(predictor.log_risk(block)) * exposure(block))


def _row_events(block: Block, predictor: LogRisk, exposure: WeightedExposure) -> Floats:
    return np.column_stack([block["outcome"] == FAILED, np.exp(predictor.log_risk(block)) * exposure(block)])


def _schoenfeld(block: Block, mean: Floats) -> Block:
    failed = np.flatnonzero(block["outcome"] == FAILED)
    return {"key": block["row"][failed], "values": block["x"][failed] - mean[block["failure_place"][failed]]}
