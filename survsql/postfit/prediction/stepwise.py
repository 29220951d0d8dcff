"""Curves of steps whose hazards are not proportional, so that each row has a step of its own at every event time.

A step's error is noise, which is independent from one event time to the next, and a part that follows the model's
coefficients, if it has any. Every prediction is a sum of steps, and its variance follows by the delta method.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import Block, take
from survsql.errors import DataError
from survsql.fitting.predictor import Predictor, even_grid

NO_ONE_SCORE = "Effects change with time, so curves can cross: no one score orders them."
MOST_NUMBERS = 20_000_000  # in a table of steps
_VALUES = 2**20  # that are made at once
_MOST_TIMES = 2_000  # that show a whole curve
_ROUNDING = 1e-15  # relative: `after` plus a time is taken to reach a step that it misses by no more
_FLAT = 1e-10  # a curve this close to a level is at that level


def check_size(n_numbers: int, most: int = MOST_NUMBERS) -> None:
    """Refuse a table of steps that is too large to hold."""
    if n_numbers > most:
        raise DataError(
            f"The steps of this model's curves make more than {most:,} numbers. Fit it with fewer distinct event "
            "times, as by time_decimals, or with fewer terms."
        )


class Increments(NamedTuple):
    """Some rows' steps. Without limits, there is only the first array."""

    hazard: Floats  # (n, T)
    noise: Floats | None = None  # (n, T) its variance, given the coefficients
    gradient: Floats | None = None  # (n, T, q) its derivative by coefficients that are scaled to have variance I


class Part(NamedTuple):
    """Some rows of one stratum, with the steps that they meet."""

    rows: Ints
    steps: slice  # among all the steps
    time: Floats  # (T,)
    start: Floats  # (n, 1) the time from which the rows' own are counted
    end: float  # of what is known
    increments: Increments

    def sums(self, values: Floats, times: Floats) -> Floats:
        """Values (n, T, ...) added up to each of some times (n, k, ...)."""
        place = np.searchsorted(self.time, (self.start + times) * (1 + _ROUNDING), side="right")
        totals = np.zeros((len(values), len(self.time) + 1, *values.shape[2:]))
        np.cumsum(values, axis=1, out=totals[:, 1:])
        return totals[np.arange(len(values))[:, None], place]

    def is_known(self, times: Floats) -> Bools:
        """(n, k)"""
        return np.asarray((self.start + times) * (1 - _ROUNDING) <= self.end)


@dataclass(frozen=True)
class Stepwise(Predictor):
    """`steps` has `stratum` and `time`, in that order, and whatever `increments` needs.

    Where a row's steps add up to less than zero, its survival is 1 and has no limits.
    """

    steps: Block
    end: Floats  # (strata,)
    labels: Strata | None
    has_limits: bool

    @abstractmethod
    def increments(self, rows: Block, steps: Block, *, limits: bool) -> Increments:
        """These rows' increments at these steps."""

    @property
    def strata(self) -> Strata | None:
        return self.labels

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        hazard = np.empty((len(block["x"]), len(times)))
        for part in self.parts(block, times.max(), limits=False):
            found = np.maximum(part.sums(part.increments.hazard, times), 0)
            hazard[part.rows] = found if carried_on else np.where(part.is_known(times), found, np.nan)
        return hazard

    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        hazard, error = np.full((2, len(block["x"]), len(times)), np.nan)
        for part in self.parts(block, times.max(), limits=self.has_limits):
            steps, noise, gradient = part.increments
            found = np.where(part.is_known(times), part.sums(steps, times), np.nan)
            hazard[part.rows] = np.where(found < 0, np.finfo(float).tiny, found)  # since 0 would have no error
            if noise is not None and gradient is not None:
                variance = part.sums(noise, times) + (part.sums(gradient, times) ** 2).sum(axis=2)
                error[part.rows] = np.sqrt(variance) / np.where(found > 0, found, np.nan)
        return hazard, error

    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> dict[str, Floats]:
        found = {name: np.full((len(block["x"]), len(probs)), np.nan) for name in ("time", "lower", "upper")}
        for part in self.parts(block, np.inf, limits=self.has_limits):
            (steps, noise, gradient), times = part.increments, np.append(part.time, np.nan)
            hazards = {"time": (hazard := np.cumsum(steps, axis=1))}
            if noise is not None and gradient is not None:
                variance = np.cumsum(noise, axis=1) + (np.cumsum(gradient, axis=1) ** 2).sum(axis=2)
                width = z * np.sqrt(variance) / np.where(hazard > 0, hazard, np.nan)
                for name, side in (("lower", width), ("upper", -width)):
                    hazards[name] = hazard * (np.exp(side) if conf_type == "log-log" else 1 + side)
            for name, values in hazards.items():
                failure = -np.expm1(-values)
                for k in np.flatnonzero(probs < 1):
                    reached = _first(failure >= probs[k] - min(_FLAT, probs[k] / 2))
                    time = times[reached]
                    if name == "time":  # on a stretch that is flat at exactly the level, its midpoint
                        left = (np.abs(failure - probs[k]) > _FLAT) & (np.arange(len(part.time)) >= reached[:, None])
                        time = (time + np.fmin(times[_first(left)], part.end)) / 2
                    found[name][part.rows, k] = time - part.start[:, 0]
        return found

    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        area, error = np.full((2, len(block["x"]), len(taus)), np.nan)
        for part in self.parts(block, taus.max(), limits=self.has_limits):
            (steps, noise, gradient), edges = part.increments, np.append(part.time, np.inf) - part.start
            hazard = np.cumsum(steps, axis=1)
            survival = np.exp(-np.maximum(hazard, 0))
            for k, (tau, is_known) in enumerate(zip(taus, part.is_known(taus).T, strict=True)):
                within = np.clip(edges, 0, tau)
                pieces = survival * np.diff(within, axis=1)
                area[part.rows, k] = np.where(is_known, within[:, 0] + pieces.sum(axis=1), np.nan)
                if noise is not None and gradient is not None:
                    later = np.cumsum((pieces * (hazard > 0))[:, ::-1], axis=1)[:, ::-1]  # the area that a step moves
                    variance = (later**2 * noise).sum(axis=1) + (np.einsum("it,itq->iq", later, gradient) ** 2).sum(1)
                    error[part.rows, k] = np.where(is_known, np.sqrt(variance), np.nan)
        return area, error

    def grid(self, most: float) -> tuple[Floats, bool]:
        times = np.union1d(self.steps["time"], self.end)
        return (times, True) if len(times) <= min(most, _MOST_TIMES) else (even_grid(self.end.max()), False)

    def span(self, stratum: int, until: float) -> slice:
        """A stratum's steps up to a time."""
        first, last = np.searchsorted(self.steps["stratum"], [stratum, stratum + 1])
        return slice(first, first + np.searchsorted(self.steps["time"][first:last], until, side="right"))

    def parts(self, block: Block, horizon: float, *, limits: bool) -> Iterator[Part]:
        """The rows, a few at a time, with the steps that they meet by the horizon."""
        n, width = block["x"].shape
        strata, start = block.get("stratum", np.zeros(n, np.intp)), block.get("after", np.zeros(n))[:, None]
        given = {name: block[name] for name in ("x", "offset") if name in block}
        for stratum in np.unique(strata).tolist():
            members = np.flatnonzero(strata == stratum)
            span = self.span(stratum, (start[members].max() + horizon) * (1 + _ROUNDING))
            steps = take(self.steps, span)
            size = max(1, _VALUES // ((len(steps["time"]) + 1) * (2 * width + 2 if limits else 1)))
            for rows in np.split(members, range(size, len(members), size)):
                found = self.increments(take(given, rows), steps, limits=limits)
                if "after" in block:
                    for values in (values for values in found if values is not None):
                        values[steps["time"] <= start[rows]] = 0
                yield Part(rows, span, steps["time"], start[rows], self.end[stratum], found)


def _first(flags: Bools) -> Ints:
    """The first true place in each row, or one past the last."""
    return np.asarray(np.column_stack([flags, np.ones(len(flags), bool)]).argmax(axis=1))
