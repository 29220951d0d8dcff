"""The test of proportional subdistribution hazards: Cox's, on Fine and Gray's weighted risk sets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.fitting.state import FitState
from survsql.models.cox.checks.methods import ph_test_by
from survsql.models.cox.checks.proportional import ProportionalHazardsTest, from_residual_sums, from_score_sums
from survsql.models.cox.hazards import LogRisk
from survsql.models.fine_gray.censoring import COMPETING, FAILED
from survsql.models.fine_gray.likelihood import SubdistributionLikelihood
from survsql.models.fine_gray.risks import ChunkHazard, Risks, WeightedExposure
from survsql.numerics.sums import cross_product
from survsql.postfit.diagnostics.time_scales import time_scale

_Scale = Callable[[ChunkHazard], Floats]  # g at a chunk's times of failure, with mean 0 and variance 1 over the events


def ph_test(
    state: FitState, transform: str = "km", *, by_term: bool = True, method: str = "score"
) -> ProportionalHazardsTest:
    """Test whether each effect changes with time, as R's `cox.zph` does on the rows from `finegray`.

    Parameters
    ----------
    transform
        The scale of time: "km" (one less the Kaplan-Meier estimate), "rank", "identity" or "log". For the first two,
        one who fails of another cause is followed to the end.
    by_term
        Test the columns of a factor or a spline together. Otherwise there is a row for each coefficient.
    method
        "score" is the exact score test. "correlation" is the approximation of 1994, and adds the column `rho`.

    Examples
    --------
    >>> rows = trial.with_columns(cause=pl.col("relapsed") * (1 + pl.col("weeks") % 2))
    >>> ss.fine_gray(rows, "weeks", "cause", "arm", of=1).ph_test().table["term"].to_list()
    ['arm', 'GLOBAL']
    """
    return ph_test_by(_tests, state, transform, by_term, method)


def _tests(state: FitState, transform: str, method: str, tested: Sequence[Sequence[int]]) -> tuple[pl.DataFrame, str]:
    (scale, varies), free = _scale(state, transform), state.maximum.free
    inner = np.ix_(free, free)
    with state.problem() as problem:
        likelihood, sql = cast(SubdistributionLikelihood, problem.likelihood), problem.rows.cohort.session.sql
        risks = likelihood.risks(state.maximum.estimate)

        def residual_sums(index: int) -> tuple[Floats, Floats]:
            hazard = risks.hazard(index)
            return risks.timeline.sum(index, partial(_residual_sums, mean=hazard.mean, g=scale(hazard)))

        score, squares = total(risks.timeline.each(residual_sums))
        if method == "score":
            expected, means = (sums[:, free][:, :, free] for sums in _information(risks, scale))
            return from_score_sums(score[free], expected, means, tested), sql
        covariance, events = state.maximum.covariance[inner], likelihood.event_weight
        return from_residual_sums(score[free], squares[inner], tested, covariance, events, varies), sql


def _scale(state: FitState, transform: str) -> tuple[_Scale, bool]:
    """The scale of time, and whether it varies at all."""
    with state.rows([]) as rows:
        rows = replace(rows, blocks=rows.blocks.with_columns(partial(_followed_to_end, end=state.details.end.max())))
        g, chunks = np.concatenate([part[:] for part in time_scale(rows, transform)]), rows.risk_sets.chunks
        time, weight = (np.concatenate([c.stored_times[name][:] for c in chunks]) for name in ("time", "weight"))
    g = g - g[0]  # so that a constant g is exactly zero
    g -= np.average(g, weights=weight)
    spread, (times, first) = np.sqrt(np.average(g**2, weights=weight)), np.unique(time, return_index=True)
    values = g[first] / (spread or 1.0)
    return lambda hazard: np.interp(hazard.time, times, values), bool(spread)


def _followed_to_end(block: Block, end: float) -> Block:
    time = np.where(block["outcome"] == COMPETING, end, block["time"])
    return {"time": time, "event": block["outcome"] == FAILED}


def _information(risks: Risks, scale: _Scale) -> tuple[Floats, Floats]:
    """The sums over failures of 1, g and g^2 times the risk set's mean of x x', and its mean's outer product."""

    def steps(hazard: ChunkHazard) -> Floats:
        return hazard.step[:, None] * np.vander(scale(hazard), 3, increasing=True)

    def visit(index: int) -> tuple[Floats, Floats]:
        hazard = risks.hazard(index)
        exposure = WeightedExposure.of(hazard, steps(hazard), carried, index)
        squares = risks.timeline.sum(index, partial(_expected_squares, predictor=risks.predictor, exposure=exposure))
        return squares, np.array([cross_product(hazard.mean, step * hazard.at_risk) for step in steps(hazard).T])

    carried = risks.carried(steps, (3,), means=False)
    return total(risks.timeline.each(visit))


def _expected_squares(block: Block, predictor: LogRisk, exposure: WeightedExposure) -> Floats:
    risk = block["weight"] * np.exp(predictor.log_risk(block))
    return np.array([cross_product(block["x"], risk * hazard) for hazard in exposure(block).T])


def _residual_sums(block: Block, mean: Floats, g: Floats) -> tuple[Floats, Floats]:
    failed = np.flatnonzero(block["outcome"] == FAILED)
    place, weight = block["failure_place"][failed], block["weight"][failed]
    residuals = block["x"][failed] - mean[place]
    return (weight * g[place]) @ residuals, cross_product(residuals, weight)
