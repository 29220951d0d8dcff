"""Each row's influence on the score and on the baseline hazard, including its influence through G.

For the score (Fine and Gray, 1999, section 4) it is eta + psi:

- eta is the integral of (x - mean) w dM, with w the row's weight in the risk set and M its failures less their hazard;
- psi is the integral of q / n dM_c, with n the number at risk and M_c its censoring less the hazard of censoring;
- q(u) sums (x - mean) w times the hazard, over the competing failures before u and the times from u on.

With late entry G is n / S, and psi is the derivative of the score by the row's weight through n and S. Let r(u) be as
q(u), for the competing failures up to u and the times after it. Then psi sums (r - q) / n over the row's time at risk,
less the integral of r / (n - d) dM_a, where d and M_a are for failures of any cause.

A stratum's baseline hazard up to a time s is one more column of the same, with x = 0 and mean = -1 / S0 up to s.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.row_values import RowValues
from survsql.fitting.sandwich import score_squares
from survsql.models.cox.hazards import LogRisk
from survsql.models.fine_gray.censoring import CENSORED, COMPETING, FAILED
from survsql.models.fine_gray.risks import Carried, ChunkHazard, Moments, Risks, WeightedExposure, kept_sums
from survsql.postfit.proportional.knots import up_to_knots


@dataclass(frozen=True)
class RowInfluence:
    """The influence of one chunk's rows, before weighting. There are q columns: the covariates, then the knots."""

    predictor: LogRisk
    hazard: WeightedExposure
    mean_hazard: WeightedExposure
    mean: Floats  # (T, q) at the times of failure
    leaving: tuple[int, ...]  # the outcomes that move G
    jump: Floats  # (C, q) psi's term for one who leaves so
    expected: Floats  # (C, q) what psi loses by being at risk, summed up to each place

    def __call__(self, block: Block) -> Floats:
        """(n, q)"""
        log_risk, x = self.predictor.with_values(block)
        risk, is_failed = np.exp(log_risk), block["outcome"] == FAILED
        failed, place = np.flatnonzero(is_failed), block["change_place"]
        influence = self.mean_hazard(block)
        influence *= risk[:, None]
        influence[:, : x.shape[1]] += x * (is_failed - risk * self.hazard(block))[:, None]
        influence[failed] -= self.mean.take(block["failure_place"][failed], axis=0)
        influence -= self.expected.take(place, axis=0)
        if "entry_change_place" in block:
            influence += self.expected.take(block["entry_change_place"], axis=0)
        for outcome in self.leaving:
            rows = np.flatnonzero(block["outcome"] == outcome)
            influence[rows] += self.jump.take(place[rows], axis=0)
        return influence


class Influence:
    """The influence on the score, and on the baseline hazard at any `knots`, each a `stratum` and a `time`."""

    def __init__(self, risks: Risks, knots: Block | None = None) -> None:
        self._risks, self._timeline, self._knots = risks, risks.timeline, knots
        width = len(risks.predictor.beta) + (0 if knots is None else len(knots["time"]))
        earlier, later = risks.carried(self._steps, (1 + width,), means=True)
        self._of_hazard, self._of_mean = Carried(earlier[:, 0], later[:, 0]), Carried(earlier[:, 1:], later[:, 1:])

    def values(self) -> RowValues[Floats]:
        """Each row's influence (n, q), before weighting."""
        timeline = self._timeline

        def in_order() -> Iterator[RowInfluence]:
            so_far = np.zeros(0)
            for index, rows in enumerate(timeline.each(self._chunk)):
                if timeline.continues(index):
                    rows.expected[timeline.changes[index].first] += so_far
                so_far = rows.expected[-1]
                yield rows

        return timeline.row_values(in_order)

    def _chunk(self, index: int) -> RowInfluence:
        """The tables for one chunk's rows, but for what `expected` has from earlier chunks."""
        timeline, predictor, hazard = self._timeline, self._risks.predictor, self._risks.hazard(index)
        mean, places, earlier = self._mean(hazard), timeline.changes[index], self._risks.kept_earlier[index]
        exposure = WeightedExposure.of(hazard, hazard.step, self._of_hazard, index)
        mean_exposure = WeightedExposure.of(hazard, mean * hazard.step[:, None], self._of_mean, index)
        n_leaving, n_risk = timeline.column(index, "n_leaving"), timeline.column(index, "n_risk")
        kept = timeline.sum(index, partial(_kept_sums, predictor=predictor, size=places.size))

        def across(add_up: Callable[[Floats, Floats], Floats], place: Ints) -> Floats:
            """q / n or r / n: over the competing failures that `add_up` takes, and the times after these places."""
            risk, x = add_up(kept[0], earlier[0]), add_up(kept[1], earlier[1:])
            x *= (exposure.remaining.take(place) / n_risk)[:, None]
            found = mean_exposure.remaining.take(place, axis=0)
            found *= (-risk / n_risk)[:, None]
            found[:, : x.shape[1]] += x
            return found

        q, share = across(places.before, timeline.column(index, "earlier")), (n_leaving / n_risk)[:, None]
        if not timeline.is_truncated:
            return RowInfluence(predictor, exposure, mean_exposure, mean, (CENSORED,), q, places.up_to(q * share))
        r = across(places.up_to, timeline.column(index, "reached"))
        jump = np.divide(-r, 1 - share, out=np.zeros_like(r), where=share < 1)
        expected = places.up_to(jump * share + q - r)
        return RowInfluence(predictor, exposure, mean_exposure, mean, (FAILED, COMPETING), jump, expected)

    def _mean(self, hazard: ChunkHazard) -> Floats:
        if self._knots is None:
            return hazard.mean
        reached = up_to_knots(hazard.stratum, hazard.time, self._knots)
        return np.hstack([hazard.mean, reached / -hazard.at_risk[:, None]])

    def _steps(self, hazard: ChunkHazard) -> Floats:
        return np.column_stack([hazard.step, self._mean(hazard) * hazard.step[:, None]])


def joint_covariance(risks: Risks, origin: Floats, bread: Floats, knots: Block, *, clustered: bool) -> Floats:
    """The covariance of the baseline hazard at each knot, and then of the coefficients.

    A subject's influence on the coefficients is V U, with U that on the score and V the `bread`. On the hazard it is W,
    at fixed coefficients, less A' V U, where A is the integral of the risk set's mean of x against the hazard.
    That mean is measured from the `origin` (strata, p) of its stratum.
    """

    def visit(index: int) -> Floats:
        hazard = risks.hazard(index)
        steps = (hazard.mean - origin[hazard.stratum]) * hazard.step[:, None]
        return np.asarray(up_to_knots(hazard.stratum, hazard.time, knots).T @ steps)

    k, moments = len(knots["time"]), total(risks.timeline.each(visit))
    matrix = np.block([[-moments @ bread, np.eye(k)], [bread, np.zeros((len(bread), k))]])
    return np.asarray(matrix @ score_squares(Influence(risks, knots).values(), clustered=clustered) @ matrix.T)


def _kept_sums(block: Block, predictor: LogRisk, size: int) -> Moments:
    return kept_sums(block, block["weight"] * np.exp(predictor.log_risk(block)), "change_place", size)
