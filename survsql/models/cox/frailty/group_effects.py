"""The partial likelihood with a log hazard ratio b for each of very many groups, and its derivatives by those.

No groups-by-groups matrix is formed. One pass multiplies the information by a few vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.sums import Exposure, RiskSums, Terms
from survsql.engine.row_values import RowValues
from survsql.models.cox.hazards import Hazards, LogRisk, expected_events
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.numerics.linear import conjugate_gradients
from survsql.postfit.proportional.knots import up_to_knots


@dataclass(frozen=True)
class _WithEffects(LogRisk):
    effects: Floats = field(kw_only=True)

    def log_risk(self, block: Block) -> Floats:
        return np.asarray(super().log_risk(block) + self.effects.take(block["frailty"]))


@dataclass(frozen=True)
class GroupLikelihood(PartialLikelihood):
    """The partial likelihood with `effects` (G,) added to the log risk. Blocks number their rows' `frailty` group."""

    effects: Floats = field(kw_only=True)
    n_event: Floats = field(kw_only=True)  # (G,)

    def predictor(self, beta: Floats, columns: Bools | None = None) -> LogRisk:
        """The log risk at these coefficients and the groups' effects."""
        return _WithEffects(beta, super().predictor(beta).shift, columns, self.mean_offset, effects=self.effects)

    def _log_numerators(self, predictor: LogRisk) -> float:
        return super()._log_numerators(predictor) + float(self.n_event @ self.effects)


class GroupDerivatives:
    """The derivatives by the groups' effects at one point. The score is each group's events less its `expected`."""

    def __init__(self, likelihood: GroupLikelihood, beta: Floats) -> None:
        self._likelihood, self._predictor = likelihood, likelihood.predictor(beta)
        self._carried = likelihood.carried_hazard(self._predictor)

        def prepare(sums: RiskSums) -> Callable[[Block], tuple[Ints, Floats]]:
            hazards = Hazards(sums, likelihood.ties)
            exposure = Exposure(sums, hazards.increment, self._carried)
            return partial(
                _expected, predictor=self._predictor, exposure=exposure, efron_correction=hazards.efron_correction
            )

        self.expected = self._by_group(self._predictor.alone, prepare, 1)[:, 0]

    def times(self, vectors: Floats) -> Floats:
        """The information about the effects, times `vectors` (G, k)."""
        return self._product(partial(_looked_up, predictor=self._predictor, vectors=vectors), vectors.shape[1])

    def with_coefficients(self) -> Floats:
        """The information between the effects and the coefficients (G, p)."""
        return self._product(self._predictor.with_values, len(self._predictor.beta))

    def on_hazard(self, knots: Block) -> Floats:
        """Less the derivative (G, k), by each group's effect, of the log of the baseline hazard at some knots."""
        likelihood = self._likelihood

        def increments(sums: RiskSums) -> tuple[Floats, Floats]:
            """What a unit of risk takes from the steps (T, k), and Efron's correction to that (T + 1, k)."""
            hazards, times = Hazards(sums, likelihood.ties), sums.event_times
            steps = up_to_knots(times.stratum, times.time, knots) * (hazards.breslow / sums.at_risk)[:, None]
            correction = np.zeros((len(times) + 1, steps.shape[1]))
            correction[hazards.tied] = steps[hazards.tied] * hazards.means.f_g2[:, None]
            steps[hazards.tied] *= hazards.means.g2[:, None]
            return steps, correction

        def prepare(sums: RiskSums) -> Callable[[Block], tuple[Ints, Floats]]:
            steps, correction = increments(sums)
            return partial(_on_steps, self._predictor, Exposure(sums, steps, carried), correction)

        carried = likelihood.risk_sets.carried(self._predictor.alone, lambda sums: increments(sums)[0])
        found = self._by_group(self._predictor.alone, prepare, len(knots["time"]))
        return np.asarray(found / found.sum(axis=0))  # raising every effect alike divides H

    def solve(self, penalty: Floats, right: Floats, tolerance: float) -> Floats:
        """Solve a system (G, k) whose matrix is the information about the effects, with a penalty on its diagonal."""

        def times(vectors: Floats) -> Floats:
            return self.times(vectors) + penalty[:, None] * vectors

        return conjugate_gradients(times, right, self.expected + penalty, tolerance)

    def _product(self, terms: Terms, width: int) -> Floats:
        """For each group, the sum over events of the risk set's covariance between being in it and the values."""
        ties = self._likelihood.ties
        carried = self._likelihood.risk_sets.carried(terms, lambda sums: Hazards(sums, ties).mean_increment)

        def prepare(sums: RiskSums) -> Callable[[Block], tuple[Ints, Floats]]:
            hazards = Hazards(sums, ties)
            hazard = Exposure(sums, hazards.increment, self._carried), hazards.efron_correction
            means = Exposure(sums, hazards.mean_increment, carried), hazards.mean_correction
            return partial(_covariances, terms=terms, hazard=hazard, means=means)

        return self._by_group(terms, prepare, width)

    def _by_group(
        self, terms: Terms, prepare: Callable[[RiskSums], Callable[[Block], tuple[Ints, Floats]]], width: int
    ) -> Floats:
        sums = np.zeros((width, len(self._likelihood.effects)))
        for group, values in RowValues.over(self._likelihood.risk_sets, terms, prepare):
            for column, addends in zip(sums, values.T, strict=True):
                np.add.at(column, group, addends)
        return sums.T


def _looked_up(block: Block, predictor: LogRisk, vectors: Floats) -> tuple[Floats, Floats]:
    return predictor.log_risk(block), vectors[block["frailty"]]


def _expected(block: Block, predictor: LogRisk, exposure: Exposure, efron_correction: Floats) -> tuple[Ints, Floats]:
    expected = block["weight"] * expected_events(block, predictor.log_risk(block), exposure, efron_correction)
    return block["frailty"], expected[:, None]


def _covariances(
    block: Block, terms: Terms, hazard: tuple[Exposure, Floats], means: tuple[Exposure, Floats]
) -> tuple[Ints, Floats]:
    log_risk, values = terms(block)
    assert values is not None
    mean = means[0].of(block, log_risk) - means[1].take(block["stop"], axis=0) * block["event"][:, None]
    own = expected_events(block, log_risk, *hazard)[:, None] * values
    return block["frailty"], block["weight"][:, None] * (own - np.exp(log_risk)[:, None] * mean)


def _on_steps(predictor: LogRisk, exposure: Exposure, correction: Floats, block: Block) -> tuple[Ints, Floats]:
    log_risk = predictor.log_risk(block)
    steps = exposure.of(block, log_risk) - correction.take(block["stop"], axis=0) * block["event"][:, None]
    return block["frailty"], (block["weight"] * np.exp(log_risk))[:, None] * steps
