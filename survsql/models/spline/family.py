"""The spline as a family: g(S) = eta + s(log t), where s is a natural cubic spline.

g is log(-log S) on the hazard scale, the log odds of having had the event on the odds scale, and -Phi^-1(S) on the
normal scale. With no inner knot these are the Weibull, the log-logistic and the log-normal.

The coordinates are eta, the spline's coefficients, and the further coefficients of the effects that vary with time.
Every basis begins with log t, so that coefficient is one coordinate, which the second formula adds to.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from survsql.arrays import Floats
from survsql.models.parametric.families import FAMILIES, Family, Hazards, LogLinear
from survsql.numerics.jets import Jet

# For each scale, the family that a straight line gives, and what the coefficients are.
SCALES = {"hazard": ("weibull", "ph"), "odds": ("loglogistic", "po"), "normal": ("lognormal", "probit")}

_STEPS_BETWEEN_KNOTS = 16


def basis(log_time: Floats, knots: Sequence[float]) -> Iterator[tuple[Floats, Floats | float]]:
    """Royston and Parmar's basis functions, each with its derivative: log t, and then one for each inner knot.

    For the knot k, between a and b, it is (x - k)+^3 - m (x - a)+^3 - (1 - m) (x - b)+^3, where m = (b - k) / (b - a).
    Beyond b the cubes cancel, so the straight line is written out.
    """
    yield log_time, 1.0
    first, *inner, last = knots
    within = np.clip(log_time, first, last)
    beyond, from_first = np.maximum(log_time - last, 0), within - first
    square = from_first * from_first
    cube = square * from_first
    for knot in inner:
        share, past = (last - knot) / (last - first), np.maximum(within - knot, 0)
        slope = 3 * (past * past - share * square)
        yield past * past * past - share * cube + slope * beyond, slope


@dataclass(frozen=True)
class SplineFamily(Family):
    """`knots` are logarithms of times, with the two boundaries. So are `varying_knots`, if any effect varies."""

    scale: str
    knots: tuple[float, ...]
    varying_knots: tuple[float, ...]

    @classmethod
    def of(cls, scale: str, knots: Sequence[float], varying_knots: Sequence[float] = ()) -> Self:
        """The family with these knots."""
        shapes = tuple(f"spline_{k}" for k in range(2, len(knots)))
        title = f"Spline ({len(knots) - 1} df)"
        return cls("spline", title, shapes, scale, tuple(knots), tuple(varying_knots), forms=(SCALES[scale][1],))

    @property
    def straight(self) -> LogLinear:
        """The family that this is when the spline is a straight line."""
        return cast(LogLinear, FAMILIES[SCALES[self.scale][0]])

    @property
    def in_log_time(self) -> bool:
        return True

    @property
    def n_varying(self) -> int:
        return max(len(self.varying_knots) - 2, 0)

    @property
    def joins(self) -> tuple[float, ...]:
        return tuple(np.exp(np.union1d(self.knots, self.varying_knots)).tolist())

    @property
    def grid(self) -> Floats:
        """Log times from the first knot to the last. Outside them the spline's slope stays as it is there."""
        spans = itertools.pairwise(np.union1d(self.knots, self.varying_knots))
        return np.unique([np.linspace(start, end, _STEPS_BETWEEN_KNOTS + 1) for start, end in spans])

    def checkpoints(self, coordinates: Sequence[Floats]) -> Sequence[Floats]:
        return list(self.grid)

    def functions(self, log_time: Floats) -> list[tuple[Floats, Floats | float]]:
        """What each coordinate after eta multiplies, and its derivative by log time."""
        varying = itertools.islice(basis(log_time, self.varying_knots), 1, None) if self.n_varying else ()
        return [*basis(log_time, self.knots), *varying]

    def typical_log_time(self, coordinates: Sequence[Floats]) -> Floats:
        return np.asarray(np.mean(self.knots))

    def at(self, time: Floats, log_time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        """h is the hazard of the standard distribution at w = g(S), times dw / d log t, over t."""
        w, slope = coordinates[0], Jet(np.zeros(np.shape(log_time)))
        for coefficient, (value, derivative) in zip(coordinates[1:], self.functions(log_time), strict=True):
            w, slope = w + coefficient * value, slope + coefficient * derivative
        of_w = self.straight.standard(w, Jet(0.0))
        return Hazards.with_factor(of_w.log_hazard - log_time, slope, of_w.log_cumulative)
