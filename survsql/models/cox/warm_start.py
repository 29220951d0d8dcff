"""A start for a large Cox fit that is so near the maximum that one full pass usually ends it."""

import numpy as np

from survsql.arrays import Floats
from survsql.data.model_rows import ModelRows
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.numerics.approach import approach
from survsql.numerics.newton import Guide


def warm_start(rows: ModelRows, ties: str) -> tuple[PartialLikelihood, Floats | None, Guide | None]:
    """The partial likelihood, with a start and a guide for it if a sample of the rows pins the coefficients down."""
    mean, sample = rows.means - rows.centre, rows.sample() if len(rows.centre) else None
    if sample is None or not sample.sum(lambda block: int(block["event"].sum())):
        return PartialLikelihood(rows.risk_sets, ties, mean, rows.mean_offset), None, None
    small = PartialLikelihood(rows.within_strata(rows.arranged(sample)), ties, mean, rows.mean_offset)
    found = small.maximise(rough=True)
    known = None if rows.cohort.has("known_effect") or rows.risk_sets.is_levelled else rows.event_sums
    observed = known and (known[0], 0.0, known[1])
    whole = PartialLikelihood(rows.risk_sets, ties, mean, rows.mean_offset, observed=observed)
    if not found.converged or not found.free.all():
        return whole, found.estimate if found.converged else None, None
    spread = np.sqrt(np.diag(np.linalg.inv(found.covariance)) / small.event_weight)
    factor = whole.event_weight / small.event_weight
    return whole, *approach(whole.score, small.evaluate, found, factor, spread, rows.extent)
