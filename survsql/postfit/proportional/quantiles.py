"""The times at which predicted curves, and their limits, fall to a level.

A limit's curve need not be monotone, so its first crossing cannot be found by bisection, and trying every step for
every row would take quadratic time. But the standard error of log H(t | x) is the distance from a point that depends
on x alone to a point u(t) that depends on t alone. Between two times it changes by no more than the length of u's
path. So a row that is far from its level can safely skip ahead, and needs only a few jumps.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from survsql.arrays import Floats, Ints

_FLAT = 1e-10  # a curve this close to a level is at that level
_LONGEST = 50.0  # jump


class RowCurves(NamedTuple):
    """The rows whose curves are searched."""

    stratum: Ints  # (n,)
    log_risk: Floats  # (n, 1) over the baseline
    x: Floats | None  # (n, q) whitened; None for no limits
    end: Floats  # (strata,) the last follow-up


class Steps(NamedTuple):
    """A piece of the baseline."""

    stratum: Ints
    time: Floats
    log_hazard: Floats
    point: Floats  # (T, q + 1) u times the critical value
    shrinkage: Floats  # (T,) of the distance, for the product form


def crossing_times(
    curves: RowCurves, pieces: Iterable[Steps], probs: Floats, z: float, conf_type: str
) -> dict[str, Floats]:
    """`time, lower, upper`, each (n, k); NaN where the curve does not fall so far."""
    n, k = len(curves.stratum), len(probs)
    point = np.zeros((n, 1)) if curves.x is None else np.column_stack([z * curves.x, np.zeros(n)])
    row, log_risk = np.repeat(np.arange(n), k), curves.log_risk
    stratum = curves.stratum[row]

    def search(survival: Floats, side: int) -> _Search:
        with np.errstate(divide="ignore"):
            level = np.log(-np.log(np.clip(survival, 0, 1))) - log_risk
        return _Search(row, stratum, point, level.ravel(), side, conf_type)

    reached = np.where(probs < 1, 1 - probs + np.minimum(_FLAT, probs / 2), 0)
    searches = {"time": search(reached, 0), "passed": search(1 - probs - _FLAT, 0)}
    if curves.x is not None:
        searches |= {"lower": search(reached, 1), "upper": search(reached, -1)}
    for path, reach in _with_reach(pieces):
        for one in searches.values():
            one.advance(path, reach)
    found = {name: one.found.reshape(n, k) for name, one in searches.items()}
    # On a stretch that is flat at exactly the level, its midpoint.
    passed = np.where(np.isnan(found["passed"]), curves.end[stratum].reshape(n, k), found["passed"])
    time = np.where(probs < 1, (found["time"] + passed) / 2, found["time"])
    return {"time": time} | {name: found.get(name, np.full((n, k), np.nan)) for name in ("lower", "upper")}


def _with_reach(pieces: Iterable[Steps]) -> Iterator[tuple[Steps, Floats]]:
    """Each piece, and how far its hazard, point and shrinkage have moved in all, over it and the earlier ones."""
    previous, reach = None, np.zeros(1)
    for piece in pieces:
        _, _, log_hazard, point, shrinkage = piece
        before = (log_hazard[:1], point[:1], shrinkage[:1]) if previous is None else previous
        rise = np.linalg.norm(np.diff(point, axis=0, prepend=before[1]), axis=1)
        rise += np.abs(np.diff(shrinkage, prepend=before[2])) + np.abs(np.diff(log_hazard, prepend=before[0]))
        previous = (log_hazard[-1:], point[-1:], shrinkage[-1:])
        # No jump is longer than _LONGEST, so a rise above that stops every one.
        reach = reach[-1] + np.cumsum(np.where(rise < 2 * _LONGEST, rise, 2 * _LONGEST))
        yield piece, reach


class _Search:
    """For each case, the first time at which the curve (side 0), or its lower (1) or upper (-1) limit, is at a level.

    `level` is the baseline's log cumulative hazard at which the case's curve itself is there.
    """

    def __init__(self, row: Ints, stratum: Ints, point: Floats, level: Floats, side: int, conf_type: str) -> None:
        self.row, self.stratum, self.point, self.level = row, stratum, point, level
        self.side, self.conf_type = side, conf_type
        self.found = np.full(len(row), np.nan)
        self.goal = np.zeros(len(row))  # the reach up to which a case needs no check; infinite once it is found

    def advance(self, path: Steps, reach: Floats) -> None:
        cases = np.flatnonzero(self.goal <= reach[-1])
        stratum = self.stratum[cases]
        cases = cases[(stratum >= path.stratum[0]) & (stratum <= path.stratum[-1])]
        step, stop = (np.searchsorted(path.stratum, self.stratum[cases], side=side) for side in ("left", "right"))
        goal = self.goal[cases]
        while len(cases):
            step = np.maximum(step, np.searchsorted(reach, goal))
            inside = step < stop
            self.goal[cases[~inside]] = goal[~inside]
            cases, step, stop = cases[inside], step[inside], stop[inside]
            gap = self._gap(cases, step, path)
            crossed = gap <= 0
            self.found[cases[crossed]] = path.time[step[crossed]]
            self.goal[cases[crossed]] = np.inf
            goal = reach[step] + np.minimum(np.nan_to_num(gap, nan=_LONGEST), _LONGEST)
            goal -= 1e-8 + 1e-12 * goal  # to be safe from rounding
            cases, step, stop, goal = cases[~crossed], step[~crossed] + 1, stop[~crossed], goal[~crossed]

    def _gap(self, cases: Ints, step: Ints, path: Steps) -> Floats:
        """Zero or less at or past the level. Otherwise, no more than the reach that is needed to get there."""
        log_hazard = path.log_hazard[step]
        short, ended = self.level[cases] - log_hazard, log_hazard == np.inf
        if self.side == 0:
            return np.where(ended, 0.0, short)
        apart = self.point[self.row[cases]] - path.point[step]
        distance = np.sqrt(np.einsum("ij,ij->i", apart, apart))
        width = distance * path.shrinkage[step]
        if self.conf_type == "log-log":
            gap = short - self.side * width
        elif self.side == 1:
            gap = short - np.log1p(width)
        else:
            gap = np.where(short > 1, short, (width + np.expm1(short)) / np.exp(np.maximum(short, 0)))
        return np.where(ended, np.nan, gap / np.maximum(distance, 1))  # a curve at 0 has no limits
