"""The robust variance of cumulative incidence, by the infinitesimal jackknife.

In the notation of `aalen_johansen`, with dM a unit's failures at a time less its share of everyone's, its influence on
F(t) is the sum over s <= t of

    S(s-) / n  dM_cause(s)  -  (F(t) - F(s)) / (n - d)  dM(s).

With a constant f in place of F(t), that is a sum of jumps like a survival curve's, whose variance V(f) the `Jackknife`
gives at every time. V is a quadratic in f, so V(0), V(1) and the factor of f^2 give V(F(t)).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from survsql.arrays import Floats
from survsql.curves.comparing.rank_sums import ratio
from survsql.curves.steps import Piece, Previous, Steps
from survsql.curves.survival.jackknife import Jackknife
from survsql.data.cohort import Cohort
from survsql.engine.spool import Spool


def incidence_jackknife(cohort: Cohort, numbered: str, n_causes: int) -> Jackknife:
    """The jackknife of a curve for each group and cause. `numbered` is SQL for the rows, with both as numbers."""
    analysed = f"FROM _surv_rows_by_cause('numbered', {n_causes})"
    return Jackknife(cohort, lambda select: cohort.query(select, numbered=numbered, analysed=analysed), n_causes)


def with_robust_variance(steps: Steps, jackknife: Jackknife) -> Steps:
    """The same steps with another `variance`."""
    parts = [partial(_jumps, steps, np.full(steps.n_groups, f)) for f in (0.0, 1.0)] + [partial(_slopes, steps)]
    spool = Spool(steps.spool.budget)
    for batch, *found in zip(steps.spool, *[jackknife.variances(steps, part) for part in parts], strict=True):
        f, (at_zero, at_one, curvature) = batch["incidence"].to_numpy(), found
        variance = np.maximum((1 - f) * at_zero + f * at_one - f * (1 - f) * curvature, 0) * ((f > 0) & (f < 1))
        spool.append(batch.drop_columns("variance").append_column("variance", pa.array(variance)))
    steps.spool.close()
    return replace(steps, spool=spool)


def covariances(steps: Steps, jackknife: Jackknife, times: Floats, reference: int) -> Floats:
    """Each curve's covariance (curves, times) with that of the same cause in the group numbered `reference`."""
    incidence = steps.latest(times, {"incidence": 0})["incidence"]
    sums = (_jumps(steps, f, until) for f, until in zip(incidence.T, times, strict=True))
    return np.column_stack([jackknife.covariances(pieces, reference)[1] for pieces in sums])


def _jumps(steps: Steps, f: Floats, until: float = np.inf) -> Iterator[Piece]:
    """What a failure of any cause adds to the influence, and what one of the curve's own cause adds besides."""
    previous = Previous(1.0)
    for piece in steps.pieces():
        group, n, counts = piece["group"], piece["n_risk"], piece["time"] <= until
        of_any = ratio(piece["incidence"] - f[group], n - piece["n_event"])
        of_own = ratio(previous(piece["event_free"], group), n)
        yield {**piece, "jump": of_any * counts, "own_jump": of_own * counts}


def _slopes(steps: Steps) -> Iterator[Piece]:
    for piece in steps.pieces():
        yield {**piece, "jump": ratio(np.ones_like(piece["time"]), piece["n_risk"] - piece["n_event"])}
