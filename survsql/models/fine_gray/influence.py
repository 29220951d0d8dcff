"""Each row's influence on the score and on the baseline hazard, including its influence through G.

For the score (Fine and Gray, 1999, section 4) it is eta + psi:

- eta is the integral of (x - mean) w dM, with w the row's weight in the risk set and M its failures less their hazard;
- psi is the integral of q / n dM_c, with n the number at risk and M_c its censoring less the hazard of censoring;
- q(u) sums (x - mean) w times the hazard, over the competing failures before u and the times from u on.

The baseline hazard up to a time s is one more column of the same, with x = 0 and mean = -1 / S0 up to s.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.row_values import RowValues
from survsql.fitting.sandwich import score_squares
from survsql.models.cox.hazards import LogRisk
from survsql.models.fine_gray.censoring import CENSORED, FAILED, up_to
from survsql.models.fine_gray.risks import ChunkHazard, Moments, Risks, WeightedExposure, kept_sums


@dataclass(frozen=True)
class RowInfluence:
    """The influence of one chunk's rows, before weighting. There are q columns: the covariates, then the times."""

    predictor: LogRisk
    hazard: WeightedExposure
    mean_hazard: WeightedExposure
    mean: Floats  # (T, q) at the times of failure
    censoring: Floats  # (C, q) q / n at the times of censoring
    censoring_hazard: Floats  # (C + 1, q) that times the hazard of censoring, summed up to each place

    def after(self, earlier: Floats) -> Self:
        """The same, with the earlier chunks' total (q,) added to `censoring_hazard`."""
        return replace(self, censoring_hazard=self.censoring_hazard + earlier)

    def __call__(self, block: Block) -> Floats:
        """(n, q)"""
        log_risk, x = self.predictor.with_values(block)
        risk, is_failed = np.exp(log_risk), block["outcome"] == FAILED
        failed, censored = np.flatnonzero(is_failed), np.flatnonzero(block["outcome"] == CENSORED)
        influence = self.mean_hazard(block)
        influence *= risk[:, None]
        influence[:, : x.shape[1]] += x * (is_failed - risk * self.hazard(block))[:, None]
        influence[failed] -= self.mean.take(block["n_failures"][failed] - 1, axis=0)
        influence -= self.censoring_hazard.take(block["n_censorings"], axis=0)
        influence[censored] += self.censoring.take(block["n_censorings"][censored] - 1, axis=0)
        return influence


class Influence:
    """The influence on the score, and on the baseline hazard at each of `times`."""

    def __init__(self, risks: Risks, times: Floats) -> None:
        self._risks, self._timeline, self._times = risks, risks.timeline, times
        width = len(risks.predictor.beta) + len(times)
        totals = self._timeline.totals(self._step_totals, (2, 1 + width))
        self._hazard_totals, self._mean_totals = totals[:, :, 0], totals[:, :, 1:]

    def values(self) -> RowValues[Floats]:
        """Each row's influence (n, q), before weighting."""

        def in_order() -> Iterator[RowInfluence]:
            so_far = np.zeros(self._mean_totals.shape[2:])
            for own in self._timeline.each(self._chunk):
                rows = own.after(so_far)
                so_far = rows.censoring_hazard[-1]
                yield rows

        return self._timeline.row_values(in_order)

    def _chunk(self, index: int) -> RowInfluence:
        """The tables for one chunk's rows, but for the hazard of censoring in earlier chunks."""
        predictor, hazard = self._risks.predictor, self._risks.hazard(index)
        mean = self._mean(hazard)
        exposure = WeightedExposure.of(hazard, hazard.step, self._hazard_totals, index)
        mean_exposure = WeightedExposure.of(hazard, mean * hazard.step[:, None], self._mean_totals, index)
        n_censor, n_risk, place = (self._timeline.column(index, name) for name in ("n_censor", "n_risk", "n_earlier"))
        risk, x = self._timeline.sum(index, partial(_kept_sums, predictor=predictor, size=len(n_censor) + 1))
        earlier = self._risks.kept_earlier[index]
        risk, x = up_to(risk[:-1], earlier[0])[1:], up_to(x[:-1], earlier[1:])[1:]
        x *= (exposure.remaining.take(place) / n_risk)[:, None]
        censoring = mean_exposure.remaining.take(place, axis=0)
        censoring *= (-risk / n_risk)[:, None]
        censoring[:, : x.shape[1]] += x
        censoring_hazard = up_to(censoring * (n_censor / n_risk)[:, None])
        return RowInfluence(predictor, exposure, mean_exposure, mean, censoring, censoring_hazard)

    def _mean(self, hazard: ChunkHazard) -> Floats:
        of_times = (hazard.time[:, None] <= self._times) / -hazard.at_risk[:, None]
        return np.hstack([hazard.mean, of_times]) if of_times.shape[1] else hazard.mean

    def _step_totals(self, index: int) -> Floats:
        hazard = self._risks.hazard(index)
        return np.column_stack([hazard.totals(hazard.step), hazard.totals(self._mean(hazard) * hazard.step[:, None])])


def joint_covariance(risks: Risks, mean: Floats, bread: Floats, times: Floats, *, clustered: bool) -> Floats:
    """The covariance of the baseline hazard at each time, for a row at `mean`, and then of the coefficients.

    A subject's influence on the coefficients is V U, with U that on the score and V the `bread`. On the hazard it is W,
    at fixed coefficients, less A' V U, where A is the integral of the risk set's mean of x against the hazard.
    """

    def visit(index: int) -> Floats:
        hazard = risks.hazard(index)
        return up_to((hazard.mean - mean) * hazard.step[:, None])[np.searchsorted(hazard.time, times, side="right")]

    k, moments = len(times), total(risks.timeline.each(visit))
    matrix = np.block([[-moments @ bread, np.eye(k)], [bread, np.zeros((len(bread), k))]])
    return np.asarray(matrix @ score_squares(Influence(risks, times).values(), clustered=clustered) @ matrix.T)


def _kept_sums(block: Block, predictor: LogRisk, size: int) -> Moments:
    return kept_sums(block, block["weight"] * np.exp(predictor.log_risk(block)), "n_censorings", size)
