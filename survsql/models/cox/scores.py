"""Each row's share of the score."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.sums import Exposure, RiskSets, RiskSums
from survsql.models.cox.hazards import Hazards, LogRisk, expected_events


@dataclass(frozen=True)
class RowScores:
    """The score residuals of one chunk's rows, before weighting: the integral of (x - mean) dM over time at risk."""

    predictor: LogRisk
    hazard: Exposure
    efron_correction: Floats  # (T + 1,)
    mean_hazard: Exposure
    mean_correction: Floats | None  # (T + 1, p), with Efron's ties
    mean: Floats  # (T, p)

    def __call__(self, block: Block) -> Floats:
        """(n, p). An entry correction's is what its row did not live through: add them up times their weights."""
        log_risk, x = self.predictor.with_values(block)
        risk, event = np.exp(log_risk), np.flatnonzero(block["event"])
        martingale = block["event"] - expected_events(block, log_risk, self.hazard, self.efron_correction)
        scores = self.mean_hazard.of(block, log_risk)
        scores *= risk[:, None]
        scores += x * martingale[:, None]
        stop = block["stop"][event]
        seen = self.mean.take(stop, axis=0)
        if self.mean_correction is not None:
            seen += self.mean_correction.take(stop, axis=0) * risk[event, None]
        scores[event] -= seen
        return scores


def row_scores(risk_sets: RiskSets, predictor: LogRisk, ties: str) -> Callable[[RiskSums], RowScores]:
    """A function from a chunk's sums, made with `predictor.with_values`, to its rows' scores."""

    def both_increments(sums: RiskSums) -> Floats:
        hazards = Hazards(sums, ties)
        return np.column_stack([hazards.increment, hazards.mean_increment])

    carried = risk_sets.carried(predictor.with_values, both_increments)
    hazard = [{risk_range: totals[0] for risk_range, totals in chunk.items()} for chunk in carried]
    mean_hazard = [{risk_range: totals[1:] for risk_range, totals in chunk.items()} for chunk in carried]

    def prepare(sums: RiskSums) -> RowScores:
        hazards = Hazards(sums, ties)
        return RowScores(
            predictor,
            Exposure(sums, hazards.increment, hazard),
            hazards.efron_correction,
            Exposure(sums, hazards.mean_increment, mean_hazard),
            hazards.mean_correction if len(hazards.tied) else None,
            hazards.mean,
        )

    return prepare


def schoenfeld(block: Block, predictor: LogRisk, mean: Floats) -> tuple[Ints, Floats]:
    """Which of a block's rows are events, and their x less `mean` (T, p), the mean of their risk set."""
    events = np.flatnonzero(block["event"])
    return events, predictor.values(block).take(events, axis=0) - mean.take(block["stop"][events], axis=0)
