"""Each row's share of the score, and the sandwich variance made from those shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.engine.bands import frequency
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets import Exposure, RiskSums
from survsql.models.cox.likelihood import Hazards, PartialLikelihood, Predictor, expected_events
from survsql.numerics.sums import cross_product


@dataclass(frozen=True)
class RowScores:
    """The score residuals of one band's rows, before weighting: the integral of (x - mean) dM over time at risk."""

    predictor: Predictor
    hazard: Exposure
    spared: Floats  # (T + 1,)
    mean_hazard: Exposure
    mean_spared: Floats | None  # (T + 1, p), with Efron's ties
    mean: Floats  # (T, p)

    def of(self, block: Block) -> Floats:
        """(n, p). A ghost's is what its row did not live through: add them up times their weights."""
        log_risk, x = self.predictor.with_values(block)
        risk, event = np.exp(log_risk), np.flatnonzero(block["event"])
        martingale = block["event"] - expected_events(block, log_risk, self.hazard, self.spared)
        scores = self.mean_hazard.of(block, log_risk)
        scores *= risk[:, None]
        scores += x * martingale[:, None]
        stop = block["stop"][event]
        seen = self.mean.take(stop, axis=0)
        if self.mean_spared is not None:
            seen += self.mean_spared.take(stop, axis=0) * risk[event, None]
        scores[event] -= seen
        return scores


def row_scores(likelihood: PartialLikelihood, predictor: Predictor) -> Callable[[RiskSums], RowScores]:
    """A function from a band's sums, made with `predictor.with_values`, to its rows' scores."""
    ties = likelihood.ties

    def both_increments(sums: RiskSums) -> Floats:
        hazards = Hazards(sums, ties)
        return np.column_stack([hazards.increment, hazards.mean_increment])

    carried = likelihood.risk_sets.carried(predictor.with_values, both_increments)
    hazard = [{tier: totals[0] for tier, totals in band.items()} for band in carried]
    mean_hazard = [{tier: totals[1:] for tier, totals in band.items()} for band in carried]

    def prepare(sums: RiskSums) -> RowScores:
        hazards = Hazards(sums, ties)
        return RowScores(
            predictor,
            Exposure(sums, hazards.increment, hazard),
            hazards.spared,
            Exposure(sums, hazards.mean_increment, mean_hazard),
            hazards.mean_spared if len(hazards.tied) else None,
            hazards.mean,
        )

    return prepare


def schoenfeld(block: Block, predictor: Predictor, mean: Floats) -> tuple[Ints, Floats]:
    """Which of a block's rows are events, and their x less `mean` (T, p), the mean of their risk set."""
    events = np.flatnonzero(block["event"])
    return events, predictor.values(block).take(events, axis=0) - mean.take(block["stop"][events], axis=0)


def score_squares(likelihood: PartialLikelihood, beta: Floats, *, clustered: bool) -> Floats:
    """The sum of L L', where L is the weighted score of a cluster or, without clusters, of a subject.

    Without clusters, blocks with late entry must have `row`, by which a ghost finds its row.
    """
    predictor, risk_sets = likelihood.predictor(beta), likelihood.risk_sets
    prepare = row_scores(likelihood, predictor)
    if clustered or (len(risk_sets.bands) > 1 and risk_sets.sum_blocks(_has_late_entry)):
        keyed = _cluster_scores if clustered else _subject_scores
        return risk_sets.sum_by_key(predictor.with_values, lambda sums: partial(keyed, scores=prepare(sums)), _squares)

    def visit(sums: RiskSums) -> Floats:
        return sums.band.blocks.sum(partial(_subject_squares, scores=prepare(sums)))

    return total(risk_sets.sweep(predictor.with_values, visit))


def robust_covariance(likelihood: PartialLikelihood, beta: Floats, covariance: Floats, *, clustered: bool) -> Floats:
    """The sandwich: V, `score_squares`, V."""
    return covariance @ score_squares(likelihood, beta, clustered=clustered) @ covariance


def _has_late_entry(block: Block) -> int:
    return int("start" in block)


def _cluster_scores(block: Block, scores: RowScores) -> Block:
    return {"key": block["cluster"], "values": scores.of(block) * block["weight"][:, None]}


def _subject_scores(block: Block, scores: RowScores) -> Block:
    """Scaled so that a row's square is the sum of its subjects' squares."""
    scale = block["weight"] / np.sqrt(np.abs(frequency(block)))
    return {"key": block["row"], "values": scores.of(block) * scale[:, None]}


def _subject_squares(block: Block, scores: RowScores) -> Floats:
    return cross_product(scores.of(block), block["weight"] ** 2 / frequency(block))


def _squares(keys: Ints, sums: Floats) -> Floats:
    return sums.T @ sums
