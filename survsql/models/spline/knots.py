"""The options that choose a spline, and the knots that they give on some rows."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql.data.breaks import as_numbers
from survsql.data.cohort import Cohort
from survsql.data.formula.splines import quantiles
from survsql.errors import DataError, check_choice
from survsql.models.spline.family import SCALES, SplineFamily

MOST_DF = 12
_DEFAULT_DF = 3


@dataclass(frozen=True)
class SplineOptions:
    """The checked options. Knots that were given are logarithms of times."""

    scale: str
    df: int
    inner: tuple[float, ...] | None = None
    boundary: tuple[float, ...] | None = None
    varying_df: int | None = None

    @classmethod
    def of(
        cls,
        scale: str | None = None,
        df: int | None = None,
        knots: Sequence[float] | None = None,
        boundary_knots: Sequence[float] | None = None,
        varying_df: int | None = None,
    ) -> Self:
        """From the arguments of `parametric`."""
        check_choice("scale", scale := "hazard" if scale is None else scale, SCALES)
        inner, boundary = _log_times("knots", knots), _log_times("boundary_knots", boundary_knots)
        if boundary is not None and len(boundary) != 2:
            raise DataError(f"boundary_knots must be two times; got {boundary_knots!r}.")
        if inner is not None and df not in (None, len(inner) + 1):
            raise DataError(f"{len(inner)} knots make df = {len(inner) + 1}, and df is {df!r}. Give one of the two.")
        df = _checked_df("df", len(inner) + 1 if inner is not None else _DEFAULT_DF if df is None else df)
        return cls(scale, df, inner, boundary, None if varying_df is None else _checked_df("varying_df", varying_df))

    @property
    def straight_line(self) -> SplineFamily:
        """A spline with no inner knot, which stands in until the rows have been read."""
        return SplineFamily.of(self.scale, (0.0, 1.0))

    def family(self, cohort: Cohort, *, has_varying: bool = False) -> SplineFamily:
        """The family, with any knots that were not given at evenly spaced quantiles of the log event times."""
        own = [k / self.df for k in range(1, self.df)] if self.inner is None else []
        varying = [k / self.varying_df for k in range(1, self.varying_df)] if self.varying_df else []
        first, last, *found = _event_quantiles(cohort, [0, 1, *own, *varying], self.boundary)
        first, last = self.boundary or (first, last)
        if self.inner and not (first < self.inner[0] and self.inner[-1] < last):
            bounds = "boundary_knots" if self.boundary else "the first and last event times"
            raise DataError(
                f"knots must lie between {bounds}, which are {math.exp(first):.6g} and {math.exp(last):.6g}. "
                "They are times, and not their logarithms."
            )
        knots = _distinct("df", [first, *(found[: len(own)] if self.inner is None else self.inner), last])
        if self.varying_df is None or not has_varying:
            return SplineFamily.of(self.scale, knots, knots if has_varying else ())
        return SplineFamily.of(self.scale, knots, _distinct("varying_df", [first, *found[len(own) :], last]))


def _event_quantiles(cohort: Cohort, probs: Sequence[float], within: Sequence[float] | None) -> list[float]:
    """Quantiles of the log event times. An event that is known only to lie in an interval counts at its middle."""
    time = "(greatest(lower, entry, 0) + time) / 2" if cohort.has("lower") else "time"
    log_time = f"(CASE WHEN event = 1 AND time > 0 THEN ln({time}) END)"
    if not (found := quantiles(cohort, log_time, probs, within or (-math.inf, math.inf))):
        raise DataError("No event lies between boundary_knots. They are times, and not their logarithms.")
    return found


def _distinct(name: str, knots: list[float]) -> list[float]:
    if knots[0] == knots[-1]:
        raise DataError("A spline needs events at more than one time. Choose another distribution.")
    if (tied := np.diff(knots) <= 1e-9).any():
        raise DataError(
            f"So many events are at the time {math.exp(knots[tied.argmax()]):.6g} that two knots fall there. "
            f"Lower {name}{', or give knots' * (name == 'df')}."
        )
    return knots


def _log_times(name: str, given: Sequence[float] | None) -> tuple[float, ...] | None:
    if given is None:
        return None
    times = as_numbers(given, name=name)
    if times.ndim != 1 or not (np.isfinite(times).all() and (times > 0).all() and (np.diff(times) > 0).all()):
        raise DataError(f"{name} must be times above 0, in increasing order, and not their logarithms; got {given!r}.")
    return tuple(np.log(times).tolist())


def _checked_df(name: str, df: object) -> int:
    if isinstance(df, bool) or not isinstance(df, numbers.Real) or df not in range(1, MOST_DF + 1):
        raise DataError(f"{name} must be a whole number from 1 to {MOST_DF}; got {df!r}.")
    return int(float(df))
