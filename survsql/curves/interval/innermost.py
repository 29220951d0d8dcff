"""Turnbull's innermost intervals, the only places where the estimate can have mass, and one group's curve on them."""

from dataclasses import dataclass

import numpy as np

from survsql.arrays import Floats
from survsql.numerics.interval_hazards import Runs, maximise_hazards, over_runs

_NO_MASS = 1e-12  # a step in the cumulative hazard under this is rounding noise


@dataclass(frozen=True)
class Curve:
    """The intervals that have mass, in order. The last `stop` is infinite if some outlast follow-up."""

    start: Floats
    stop: Floats
    probability: Floats
    survival: Floats  # after each
    loglik: float
    converged: bool
    cut_short: bool  # it reaches 0 while some subjects have yet to enter

    def bounds(self, times: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest survival past each time, as the mass moves within its intervals."""
        levels, over = np.append(1.0, self.survival), np.searchsorted(self.stop, times, side="right")
        return levels[np.maximum(np.searchsorted(self.start, times), over)], levels[over]


def estimate_curve(since: Floats, after: Floats, until: Floats, weight: Floats) -> Curve:
    """The curve for subjects watched from `since` who fail in (`after`, `until`], or at that time if they are equal."""
    # Time k is at the place 2 k + 1, and just before it is 2 k, so that an exact time is an interval too.
    times, rank = np.unique(np.concatenate([since, after, until]), return_inverse=True)
    entered, left, right = 2 * rank.reshape(3, -1) + 1
    left -= after == until
    # An innermost interval runs from a left end to the next right end or entry (Frydman, 1994), with no end between.
    lefts, rights = np.unique(left), np.unique(np.concatenate([right, entered]))
    stops = rights[np.searchsorted(rights, lefts, side="right")]
    innermost = stops <= np.append(lefts[1:], np.inf)
    starts, stops = lefts[innermost], stops[innermost]
    watched, first, end = (np.searchsorted(stops, place, side="right") for place in (entered, left, right))
    size, failed = len(stops), np.isfinite(until)

    # Where nobody is known to survive, all at risk fail: the step is infinite, and explains every run that holds it.
    ones = np.ones(len(weight))
    unsurvived, needed = over_runs(watched, first, ones, size) == 0, over_runs(first, end, ones * failed, size) > 0
    certain = unsurvived & needed
    n_certain = np.append(0, np.cumsum(certain))
    open_runs = failed & (n_certain[end] == n_certain[first])
    free = ~unsurvived & (over_runs(first, end, ones * open_runs, size) > 0)
    place = np.append(0, np.cumsum(free))
    surviving = over_runs(watched, first, weight, size)[free]
    h = np.where(certain | np.isinf(times[stops // 2]), np.inf, 0.0)
    runs = Runs(place[first[open_runs]], place[end[open_runs]], weight[open_runs], surviving)
    h[free], loglik, converged = maximise_hazards(runs)

    survival = np.exp(-np.cumsum(h))
    probability = np.append(1.0, survival[:-1]) * -np.expm1(-h)
    kept = (h > _NO_MASS) & (probability > 0)
    start, stop = np.maximum(times[starts // 2], 0), times[stops // 2]
    cut_short = bool(certain.any() and (watched > certain.argmax()).any())
    return Curve(start[kept], stop[kept], probability[kept], survival[kept], loglik, converged, cut_short)
