"""The one search for a likelihood's maximum: where it starts, which columns are aliased, and what it settles for.

A borrowed start, from the caller or from a sample of the rows, only saves time. Unless it leads to a finite maximum,
the search begins again from the likelihood's own starts.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.fitting.likelihood import Likelihood
from survsql.numerics.approach import approach
from survsql.numerics.newton import Maximum, PilotFit

_ASTRAY = 0.25  # in units of the scale: a sample whose estimates are this far off has missed something
_EQUAL = 1e-7  # log-likelihoods this close are equal, for a subject of weight 1


class _End(NamedTuple):
    """Where one climb ended, and the scale that it went by."""

    maximum: Maximum
    scale: Floats

    def distance(self, other: "_End") -> float:
        return float((np.abs(self.maximum.estimate - other.maximum.estimate) * self.scale).max(initial=0))


@dataclass(frozen=True)
class Search:
    """A likelihood, with that of a sample of its rows if they are many.

    `extent` is the largest value that each slope multiplies, and 0 for other parameters. `weight_unit` is the weight
    of an average subject.
    """

    likelihood: Likelihood
    sample: Likelihood | None = None
    extent: Floats | float = 0.0
    weight_unit: float = 1.0

    def run(self, start: Floats | None, asked: Bools) -> Maximum:
        """Fit the `asked` parameters, less any that are aliased. The others stay at `start`, or at 0."""
        return self._run(np.zeros(len(asked)) if start is None else start, asked, rough=False).maximum

    def _run(self, start: Floats, asked: Bools, *, rough: bool) -> _End:
        ends: list[_End] = []
        if start[asked].any() and (end := self._climb(start, asked, rough=rough, borrowed=True)):
            if end.maximum.converged:
                return end
            ends.append(end)
        if self.sample is not None and asked.any() and (end := self._from_sample(self.sample, start, asked)):
            return end
        for point in self.likelihood.starts(asked):
            if end := self._climb(np.where(asked, point, start), asked, rough=rough):
                ends.append(end)
            if ends[-1].maximum.converged and not self.likelihood.has_rival_maxima:
                break
        best = max(reversed(ends) if self.likelihood.is_concave else ends, key=self._height)
        if rough and any(end.maximum.converged and end.distance(best) > _ASTRAY for end in ends):
            # A sample cannot say which of two maxima is the highest for all the rows.
            return best._replace(maximum=replace(best.maximum, converged=False))
        return best

    def _climb(self, point: Floats, asked: Bools, *, rough: bool = False, borrowed: bool = False) -> _End | None:
        """None if a `borrowed` point is no help: the likelihood overflows there, or a column looks aliased."""
        geometry = self.likelihood.geometry(point, asked)
        free, first = geometry.independent(asked), geometry.first
        if borrowed and (point[asked & ~free].any() or (first is not None and not first.is_finite)):
            return None
        if point[asked & ~free].any():
            point, first = np.where(asked & ~free, 0.0, point), None
        return self._ended(self.likelihood.climb(point, free, geometry.scale, first=first, rough=rough), geometry.scale)

    def _ended(self, found: Maximum, scale: Floats) -> _End:
        likelihood = self.likelihood
        if not (found.converged or found.infinite.any() or likelihood.is_concave):
            # With a sharp peak, rounding in the log-likelihood can hide the gain of a last step. Take it on trust.
            with np.errstate(all="ignore"):
                step = found.covariance @ (score := likelihood.score(found.estimate, found.free))
                if 0 < step @ score < _EQUAL * self.weight_unit:
                    found = likelihood.climb(found.estimate + step, found.free, scale)
        return _End(replace(found, converged=found.converged and not likelihood.is_flat(found, scale)), scale)

    def _from_sample(self, sample: Likelihood, start: Floats, asked: Bools) -> _End | None:
        """The maximum by way of the sample's, if that is sure to be the one that the plain search finds."""
        near = Search(sample, weight_unit=self.weight_unit)._run(start, asked, rough=True)
        if not near.maximum.converged:
            return None
        if np.array_equal(near.maximum.free, asked):  # then no column is aliased in the whole either
            point, pilot = self._approach(sample, near)
            if point is None:
                return None
            end: _End | None = self._ended(self.likelihood.climb(point, asked, near.scale, pilot=pilot), near.scale)
        else:
            end = self._climb(near.maximum.estimate, asked, borrowed=True)
        if end is None or not end.maximum.converged:
            return None
        errors = np.sqrt(np.diag(near.maximum.covariance) * self.weight_unit) * near.scale
        is_near = end.distance(near) <= max(_ASTRAY, min(5 * errors.max(), 1.0))
        return end if self.likelihood.is_concave or is_near else None

    def _approach(self, sample: Likelihood, near: _End) -> tuple[Floats | None, PilotFit | None]:
        free, whole = near.maximum.free, self.likelihood
        return approach(
            lambda parameters: whole.score(parameters, free),
            lambda parameters: sample.evaluate(parameters, None if free.all() else free),
            near.maximum,
            whole.event_weight / sample.event_weight,
            near.scale,
            np.where(self.extent, self.extent, near.scale),
        )

    def _height(self, end: _End) -> float:
        """Among ends of equal height, one that converged is the best."""
        found = end.maximum
        return found.loglik + _EQUAL * self.weight_unit * found.converged if np.isfinite(found.loglik) else -np.inf
