"""The baseline hazard of a frailty model, for a frailty of 1.

It is Cox's, with each group's estimated log frailty b as an offset. Its errors take b to be coefficients too, with the
inverse of the penalised information as their covariance. That is the observed information of the marginal likelihood,
with the frailty's variance taken as known, as it is for the coefficients.

Let M be the penalised information about b, C that between b and the coefficients, and B the derivative of -log H by b.
Then log H at two times gains the covariance B' M^-1 B, and the risk sets' mean of x loses C' M^-1 B.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from survsql.arrays import Floats
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.errors import DataError
from survsql.fitting.state import FitState
from survsql.models.cox.baseline import estimate_baseline
from survsql.models.cox.frailty.group_effects import GroupDerivatives, GroupLikelihood
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.knots import with_knots

_WORK = 2e7  # rows times knots; each knot takes some passes of its own
_MOST_VALUES = 30_000_000  # groups times knots
_TOGETHER = 16  # knots that share their passes


def frailty_baseline(state: FitState, ties: str, effects: Floats, times: Floats | None, *, limits: bool) -> Baseline:
    """The baseline, or as much of it as some times need. `effects` are the groups' log frailties."""
    with state.rows() as rows:
        rows = replace(rows, blocks=rows.blocks.with_columns(partial(_with_offsets, effects=effects)))
        beta, variance = state.maximum.estimate, state.details.variance
        baseline = estimate_baseline(rows, beta, ties, state.means, state.mean_offset, product=False)
        if not variance:
            return baseline
        knots = None
        if limits and state.maximum.converged:
            baseline, knots = with_knots(baseline, times, min(_WORK / rows.n_rows, 500))
        if knots is None:
            stored = [{name: piece[name] for name in ("stratum", "time", "hazard")} for piece in baseline.stored]
            return replace(baseline, stored=stored)
        if len(effects) * len(knots["time"]) > _MOST_VALUES:
            raise DataError(f"With {len(effects):,} groups, limits are given only for survival at a few times.")
        shared, lost = _through_effects(rows, ties, beta, np.exp(effects) / variance, knots)
    at = {name: values[:, 0] for name, values in baseline.at(knots["stratum"], knots["time"][:, None]).items()}
    hazard, own = at["hazard"], at["variance"] * at["hazard"] ** 2
    noise = np.minimum.outer(own, own) * np.equal.outer(knots["stratum"], knots["stratum"])
    noise += shared * np.outer(hazard, hazard)
    slopes = (lost - at["mean"]) * hazard[:, None]
    across = slopes @ state.variance
    joint = np.block([[noise + across @ slopes.T, across], [across.T, state.variance]])
    return baseline.with_covariance(knots["time"], joint, knots["stratum"])


def _with_offsets(block: Block, effects: Floats) -> Block:
    return {"offset": effects.take(block["frailty"]) + block.get("offset", 0.0)}


def _through_effects(rows: ModelRows, ties: str, beta: Floats, penalty: Floats, knots: Block) -> tuple[Floats, Floats]:
    """B' M^-1 B (k, k) and B' M^-1 C (k, p), for rows that have the effects in their offsets."""
    none, k = np.zeros(len(penalty)), len(knots["time"])
    likelihood = GroupLikelihood(
        rows.risk_sets, ties, rows.means - rows.centre, rows.mean_offset, effects=none, n_event=none
    )
    derivatives, batches = GroupDerivatives(likelihood, beta), [slice(i, i + _TOGETHER) for i in range(0, k, _TOGETHER)]
    right = np.empty((len(penalty), k + len(beta)))
    for some in batches:
        right[:, :k][:, some] = derivatives.on_hazard({name: values[some] for name, values in knots.items()})
    right[:, k:] = derivatives.with_coefficients()
    found = np.vstack([derivatives.solve(penalty, right[:, :k][:, some], 1e-9).T @ right for some in batches])
    return (found[:, :k] + found[:, :k].T) / 2, found[:, k:]
