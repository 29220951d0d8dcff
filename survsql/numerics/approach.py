"""Nearing the maximum of a large problem by passes that sum only the score. A sample supplies the information."""

import math
from collections.abc import Callable

import numpy as np

from survsql.arrays import Floats
from survsql.numerics.linear import secant_update
from survsql.numerics.newton import LEAST_SAMPLE_ERROR, STEP_TOLERANCE, Evaluation, Maximum, PilotFit

# Where steps shrink slowly, as when the sample has few events in some levels, Newton's method ends the search sooner.
_SLOW, _ONE_STEP_AWAY = 0.15, 2e-5


def approach(
    score: Callable[[Floats], Floats],
    sample: Callable[[Floats], Evaluation],
    rough: Maximum,
    factor: float,
    scale: Floats,
    extent: Floats,
) -> tuple[Floats | None, PilotFit | None]:
    """A start so near the maximum that one full evaluation usually ends the search, and a pilot fit for that search.

    `rough` is the maximum of `sample`, whose log-likelihood times `factor` is about the whole's. The solver judges the
    start as it does any other. There is none if the whole is nothing like the sample, as when the sample missed an
    outlier. `scale` is as for `maximise`, and `extent` as for `PilotFit`.
    """
    estimate, covariance = rough.estimate, rough.covariance / factor
    error = max(LEAST_SAMPLE_ERROR, float((np.sqrt(np.diag(rough.covariance)) * scale).max()))
    previous, last = math.inf, None
    while True:
        with np.errstate(all="ignore"):
            here = score(estimate) * rough.free
            covariance = covariance if last is None else secant_update(covariance, last[0], last[1] - here)
            step = covariance @ here
        size = float(np.abs(step * scale).max())
        if not size < min(previous / 2, 1):
            return estimate if size < 1 else None, None
        estimate = estimate + step
        # Each step is shorter than the last by about the sample's error, which says how long the next would be.
        shrinking = 1.0 if last is None else size / previous
        error = error if last is None else max(error, shrinking)
        if size * shrinking * error < STEP_TOLERANCE:
            return estimate, PilotFit(sample, factor, STEP_TOLERANCE / error, extent)
        if last is not None and shrinking > _SLOW and size * shrinking < _ONE_STEP_AWAY:
            return estimate, None
        previous, last = size, (step, here)
