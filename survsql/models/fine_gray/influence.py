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

from survsql.arrays import Floats, Ints
from survsql.engine.bands import frequency
from survsql.engine.blocks import Block
from survsql.engine.parallel import ordered_map, total
from survsql.models.cox.likelihood import Predictor
from survsql.models.fine_gray.censoring import CENSORED, FAILED, before, up_to
from survsql.models.fine_gray.likelihood import BandHazard, Exposure, Moments, Risks, kept_sums
from survsql.numerics.sums import cross_product


@dataclass(frozen=True)
class RowInfluence:
    """The influence of one band's rows, before weighting. There are q columns: the covariates, then the times."""

    predictor: Predictor
    hazard: Exposure
    mean_hazard: Exposure
    mean: Floats  # (T, q) at the times of failure
    censoring: Floats  # (C, q) q / n at the times of censoring
    censoring_hazard: Floats  # (C + 1, q) that times the hazard of censoring, summed up to each place

    def after(self, earlier: Floats) -> Self:
        """The same, with the earlier bands' total (q,) added to `censoring_hazard`."""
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

    def squares(self, *, clustered: bool) -> Floats:
        """The sum of L L' (q, q), where L is the influence of a cluster or, without clusters, of a subject."""
        timeline, shape = self._timeline, self._mean_totals.shape[2:]
        if clustered:  # clusters are gathered from the last band back, so the earlier bands' totals take a pass
            starts = before(timeline.totals(lambda index: self._band(index).censoring_hazard[-1].copy(), shape))
            return timeline.risk_sets.sum_by_key(
                self._risks.predictor.alone,
                lambda sums: partial(_by_cluster, rows=self._band(sums.index).after(starts[sums.index])),
                _squares,
            )

        def in_order() -> Iterator[tuple[int, RowInfluence]]:
            so_far = np.zeros(shape)
            for index, own in enumerate(timeline.each(self._band)):
                rows = own.after(so_far)
                so_far = rows.censoring_hazard[-1]
                yield index, rows

        def visit(band: tuple[int, RowInfluence]) -> Floats:
            return timeline.sum(band[0], partial(_subject_squares, rows=band[1]))

        return total(ordered_map(visit, in_order(), timeline.risk_sets.budget.threads))

    def _band(self, index: int) -> RowInfluence:
        """The tables for one band's rows, but for the hazard of censoring in earlier bands."""
        predictor, hazard = self._risks.predictor, self._risks.hazard(index)
        mean = self._mean(hazard)
        exposure = Exposure.of(hazard, hazard.step, self._hazard_totals, index)
        mean_exposure = Exposure.of(hazard, mean * hazard.step[:, None], self._mean_totals, index)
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

    def _mean(self, hazard: BandHazard) -> Floats:
        of_times = (hazard.time[:, None] <= self._times) / -hazard.at_risk[:, None]
        return np.hstack([hazard.mean, of_times]) if of_times.shape[1] else hazard.mean

    def _step_totals(self, index: int) -> Floats:
        hazard = self._risks.hazard(index)
        return np.column_stack([hazard.totals(hazard.step), hazard.totals(self._mean(hazard) * hazard.step[:, None])])


def baseline_at(risks: Risks, times: Floats) -> tuple[Floats, Floats]:
    """The baseline hazard up to each time (m,), and the integral of the risk set's mean against it (m, p)."""

    def visit(index: int) -> tuple[Floats, Floats]:
        hazard = risks.hazard(index)
        place = np.searchsorted(hazard.time, times, side="right")
        return up_to(hazard.step)[place], up_to(hazard.mean * hazard.step[:, None])[place]

    return total(risks.timeline.each(visit))


def _kept_sums(block: Block, predictor: Predictor, size: int) -> Moments:
    return kept_sums(block, block["weight"] * np.exp(predictor.log_risk(block)), "n_censorings", size)


def _by_cluster(block: Block, rows: RowInfluence) -> Block:
    return {"key": block["cluster"], "values": rows(block) * block["weight"][:, None]}


def _subject_squares(block: Block, rows: RowInfluence) -> Floats:
    return cross_product(rows(block), block["weight"] ** 2 / frequency(block))


def _squares(keys: Ints, sums: Floats) -> Floats:
    return sums.T @ sums
