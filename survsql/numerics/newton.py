"""The one maximiser: Newton's method with step halving."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survsql import progress
from survsql.arrays import Bools, Floats
from survsql.numerics.linear import inverse

MAX_ITERATIONS = 100
STEP_TOLERANCE = 1e-9  # a step this small, in units of `scale`, ends the search
GAIN_TOLERANCE = 1e-11  # so does a gain this small, for each event, if steps no longer shrink
ROUNDING = 1e-13  # a fall this small, relative to the log-likelihood's terms, is not a fall
ROUGH_STEP, ROUGH_GAIN = 2e-2, 20.0  # a step within both ends a search that only looks for a start
PILOT_TOLERANCE = 2e-8  # the most that a sample may move the information, relative to itself
LEAST_SAMPLE_ERROR = 4e-3  # no sample's derivatives are trusted further than this, relative to the whole's
LONGEST_STEP = 5.0  # in units of `scale`; doubled whenever such a step succeeds


class Evaluation(NamedTuple):
    """A log-likelihood with its derivatives. Those of separate blocks add up."""

    loglik: float
    score: Floats  # (p,)
    information: Floats  # (p, p) minus the second derivatives

    @property
    def is_finite(self) -> bool:
        """Whether nothing overflowed."""
        return bool(np.isfinite(self.loglik) and np.isfinite(self.score).all() and np.isfinite(self.information).all())


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. Parameters that were not free keep their start, and have no variance."""

    estimate: Floats  # (p,)
    loglik: float
    covariance: Floats  # (p, p) the inverse information
    free: Bools
    infinite: Bools  # still growing when the log-likelihood had stopped
    converged: bool  # to a finite maximum
    iterations: int

    @property
    def is_settled(self) -> bool:
        """Whether the log-likelihood reached its highest value, even if an estimate did not stay finite."""
        return self.converged or bool(self.infinite.any())


@dataclass(frozen=True)
class PilotFit:
    """A sample that says how the information changes over a last, very short step, which spares a full evaluation.

    The error is the step times the sample's relative error. Heavy tails make both larger than they seem, so the step
    is measured at the furthest row, and the sample's information is compared with the whole's.
    """

    sample: Callable[[Floats], Evaluation]
    factor: float  # the whole's log-likelihood is about this many times the sample's
    reach: float  # the longest step, in units of `scale`, for which it is worth asking
    extent: Floats  # (p,) the largest value that each parameter multiplies

    def change(self, before: Floats, step: Floats, information: Floats, free: Bools) -> Floats | None:
        """What the whole's `information` gains over a step, or None if the sample cannot be trusted to say."""
        known, inner = self.factor * self.sample(before).information, np.ix_(free, free)
        if not np.isfinite(known).all():
            return None
        ratios = np.diag(inverse(information[inner])) / np.diag(inverse(known[inner]))
        error = max(float(np.abs(np.log(ratios)).max()), LEAST_SAMPLE_ERROR)
        if not (np.abs(step) * self.extent).max() * error <= PILOT_TOLERANCE:
            return None
        return np.asarray(self.factor * self.sample(before + step).information - known)


def maximise(
    objective: Callable[[Floats], Evaluation],
    start: Floats,
    *,
    free: Bools | None = None,
    scale: Floats | None = None,
    weight: float | None = None,
    first: Evaluation | None = None,
    pilot: PilotFit | None = None,
    rough: bool = False,
) -> Maximum:
    """Maximise over the `free` parameters. `first` is the objective at `start`, if known.

    `scale` is the spread of each parameter's covariate, so that parameter times scale has no units. `weight` is the
    total weight of the events, against which changes in the log-likelihood are judged, so that multiplying all weights
    by a constant changes nothing. A `rough` search ends early: its result serves only as a start.
    """
    free = np.ones(len(start), bool) if free is None else free
    units = (np.ones(len(start)) if scale is None else scale)[free]
    inner = np.ix_(free, free)
    estimate, here = start.astype(float), objective(start) if first is None else first
    covariance = np.zeros((len(start), len(start)))
    infinite, settled = np.zeros(len(start), bool), False
    previous, longest, iteration = np.full(free.sum(), np.inf), LONGEST_STEP, 0
    while here.is_finite:
        covariance[inner] = inverse(here.information[inner])
        step = covariance[inner] @ here.score[free]
        size, gain = np.abs(step) * units, float(step @ here.score[free]) / 2
        # Near a finite maximum steps shrink quadratically. On the way to infinity they keep their size.
        lasting = size >= 0.6 * previous
        running_away = lasting & (size > 1e-7) & (np.abs(step) > 1e-3 * np.abs(estimate[free]))
        if pilot is not None and size.max() <= pilot.reach:
            whole_step = np.zeros(len(start))
            whole_step[free] = step
            if (change := pilot.change(estimate, whole_step, here.information, free)) is not None:
                estimate += whole_step
                here = here._replace(loglik=here.loglik + gain, information=here.information + change)
                covariance[inner], settled = inverse(here.information[inner]), True
                break
        if size.max(initial=0) <= STEP_TOLERANCE or (rough and size.max() <= ROUGH_STEP and gain <= ROUGH_GAIN):
            estimate[free] += step
            settled = True
            break
        events = 1 + abs(here.loglik) / 10 if weight is None else weight
        if gain <= GAIN_TOLERANCE * events and lasting[size.argmax()]:
            infinite[free], settled = running_away, True
            break
        iteration += 1
        progress.report(f"Iteration {iteration}")
        shortened = min(1.0, longest / size.max())
        lowest = here.loglik - ROUNDING * (30 * events + abs(here.loglik))
        found = _uphill(objective, estimate, lowest, free, step * shortened) if iteration <= MAX_ITERATIONS else None
        if found is None:
            infinite[free] = running_away & (np.abs(estimate[free]) * units > 10)
            break
        estimate, here, fraction = found
        longest *= 2 if shortened < 1 and fraction == 1 else 1
        previous = size
    is_peak = settled and _is_positive(here.information[inner], infinite[free])
    return Maximum(estimate, here.loglik, covariance, free, infinite, is_peak and not infinite.any(), iteration)


def _uphill(
    objective: Callable[[Floats], Evaluation], estimate: Floats, lowest: float, free: Bools, step: Floats
) -> tuple[Floats, Evaluation, float] | None:
    """The first of step, step/2, step/4, ... that leaves the log-likelihood no lower than `lowest`."""
    for halvings in range(20):
        trial = estimate.copy()
        trial[free] += step / 2**halvings
        with np.errstate(all="ignore"):
            there = objective(trial)
        if there.is_finite and there.loglik >= lowest:
            return trial, there, 0.5**halvings
    return None


def _is_positive(information: Floats, ignored: Bools) -> bool:
    """Whether a point where the score vanishes is a maximum, not a saddle or a ridge."""
    try:
        np.linalg.cholesky(information[np.ix_(~ignored, ~ignored)])
    except np.linalg.LinAlgError:
        return False
    return True
