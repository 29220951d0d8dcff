"""Fine and Gray's weighted risk sets, with Breslow's handling of ties.

With r the weight times exp(x'b), the risk at a time t is S0 = sum of r over T >= t, plus G(t-) times the sum of
r / G(T-) over competing failures with T < t. S1 is the same with r x. The baseline hazard's step is d / S0.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block
from survsql.models.cox.hazards import LogRisk
from survsql.models.fine_gray.censoring import COMPETING, Timeline, after, before, onward, up_to
from survsql.numerics.sums import sum_by_index

Moments = tuple[Floats, Floats]  # sums of risk (T,), and of risk times x (T, p)


@dataclass(frozen=True)
class ChunkHazard:
    """At one chunk's times of failure."""

    time: Floats  # (T,)
    n_event: Floats  # (T,)
    uncensored: Floats  # (T,) G(t-)
    at_risk: Floats  # (T,) S0
    mean: Floats  # (T, p) S1 / S0; no columns if they were not asked for

    @property
    def step(self) -> Floats:
        """The baseline hazard's steps (T,)."""
        return self.n_event / self.at_risk

    def log_denominators(self) -> float:
        """The sum over failures of log S0."""
        return float(self.n_event @ np.log(self.at_risk))

    def totals(self, steps: Floats) -> Floats:
        """The sum of these steps, and their sum times G(t-): what later and earlier chunks need of them."""
        return np.array([np.ones(len(steps)) @ steps, self.uncensored @ steps])


@dataclass(frozen=True)
class WeightedExposure:
    """Adds up steps given at a chunk's times of failure, (T,) or (T, q), over each row's weighted time at risk."""

    so_far: Floats  # the steps up to each place
    remaining: Floats  # G(t-) times the steps after it

    @classmethod
    def of(cls, hazard: ChunkHazard, steps: Floats, totals: Floats, index: int) -> Self:
        """`totals` holds every chunk's `ChunkHazard.totals` of the same steps."""
        weighted = (steps.T * hazard.uncensored).T
        return cls(up_to(steps, totals[:index, 0].sum(axis=0)), onward(weighted, totals[index + 1 :, 1].sum(axis=0)))

    def __call__(self, block: Block) -> Floats:
        """Each row's total."""
        place, rows = block["n_failures"], np.flatnonzero(block["outcome"] == COMPETING)
        exposure = self.so_far.take(place, axis=0)
        exposure[rows] += (self.remaining.take(place.take(rows), axis=0).T * block["kept"].take(rows)).T
        return exposure


class Risks:
    """The risk sets at some coefficients. One pass finds what each chunk needs from the others' rows."""

    def __init__(self, timeline: Timeline, predictor: LogRisk) -> None:
        self.timeline, self.predictor = timeline, predictor
        summarise = partial(_chunk_totals, predictor=predictor)
        totals = timeline.totals(lambda index: timeline.sum(index, summarise), (2, 1 + len(predictor.beta)))
        self.later, self.kept_earlier = after(totals[:, 0]), before(totals[:, 1])  # (chunks, 1 + p) of r and r x

    def hazard(self, index: int, *, means: bool = True) -> ChunkHazard:
        """One chunk's sums."""
        time, n_event, uncensored = (self.timeline.column(index, name) for name in ("time", "n_event", "uncensored"))
        summarise = partial(_time_sums, predictor=self.predictor, size=len(time) + 1, means=means)
        leaving, kept = self.timeline.sum(index, summarise)

        def at_risk(part: int, columns: int | slice) -> Floats:
            sums = up_to(kept[part][:-1], self.kept_earlier[index, columns])[1:]
            sums *= uncensored[:, None] if part else uncensored
            return np.add(sums, onward(leaving[part][1:], self.later[index, columns])[:-1], out=sums)

        risk = at_risk(0, 0)
        mean = at_risk(1, slice(1, None)) / risk[:, None] if means else np.empty((len(time), 0))
        return ChunkHazard(time, n_event, uncensored, risk, mean)


def kept_sums(block: Block, risk: Floats, place: str, size: int, *, means: bool = True) -> Moments:
    """By the rows' `place`, the sums over competing failures of r / G(T-), and of that times x."""
    rows = np.flatnonzero(block["outcome"] == COMPETING)
    x = block["x"].take(rows, axis=0) if means else None
    return _moments(block[place].take(rows), size, risk.take(rows) * block["kept"].take(rows), x)


def _moments(place: Ints, size: int, risk: Floats, x: Floats | None) -> Moments:
    return sum_by_index(place, size, risk), np.empty((size, 0)) if x is None else sum_by_index(place, size, risk, x)


def _chunk_totals(block: Block, predictor: LogRisk) -> Floats:
    risk = block["weight"] * np.exp(predictor.log_risk(block))
    both = np.array([risk, risk * block["kept"]])
    return np.column_stack([both.sum(axis=1), both @ block["x"]])


def _time_sums(block: Block, predictor: LogRisk, size: int, means: bool) -> tuple[Moments, Moments]:
    risk = block["weight"] * np.exp(predictor.log_risk(block))
    leaving = _moments(block["n_failures"], size, risk, block["x"] if means else None)
    return leaving, kept_sums(block, risk, "n_failures", size, means=means)
