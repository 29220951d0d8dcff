"""Fine and Gray's weighted risk sets, with Breslow's handling of ties.

With r the weight times exp(x'b), the risk at a time t is S0 = sum of r over those observed, plus G(t) times the sum of
r / G(T) over competing failures with T < t. S1 is the same with r x. The baseline hazard's step is d / S0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block
from survsql.models.cox.hazards import LogRisk
from survsql.models.fine_gray.censoring import COMPETING, Timeline
from survsql.models.fine_gray.places import Places
from survsql.numerics.sums import column_sums, exp, sum_by_index

Moments = tuple[Floats, Floats]  # sums of risk (T,), and of risk times x (T, p)


@dataclass(frozen=True)
class ChunkHazard:
    """At one chunk's times of failure. A blank place has no events."""

    places: Places
    stratum: Ints  # (T,)
    time: Floats  # (T,)
    n_event: Floats  # (T,)
    observed: Floats  # (T,) G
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
        """What other chunks need of some steps: their sum in the last stratum, and their sum times G in the first."""
        first = self.places.first
        return np.array([steps[self.places.last].sum(axis=0), self.observed[first] @ steps[first]])


class Carried(NamedTuple):
    """For each chunk, the sum of some steps in earlier chunks, and their sum times G in later ones."""

    earlier: Floats
    later: Floats

    @classmethod
    def of(cls, timeline: Timeline, totals: Floats) -> Self:
        """From every chunk's `ChunkHazard.totals`."""
        return cls(timeline.from_earlier(totals[:, 0]), timeline.from_later(totals[:, 1]))


@dataclass(frozen=True)
class WeightedExposure:
    """Adds up steps given at a chunk's times of failure, (T,) or (T, q), over each row's weighted time at risk."""

    so_far: Floats  # the steps up to each place
    remaining: Floats  # G times the steps after it

    @classmethod
    def of(cls, hazard: ChunkHazard, steps: Floats, carried: Carried, index: int) -> Self:
        """For the chunk of this number."""
        places, weighted = hazard.places, (steps.T * hazard.observed).T
        return cls(places.up_to(steps, carried.earlier[index]), places.after(weighted, carried.later[index]))

    def __call__(self, block: Block) -> Floats:
        """Each row's total."""
        place, rows = block["failure_place"], np.flatnonzero(block["outcome"] == COMPETING)
        exposure = self.so_far.take(place, axis=0)
        if "entry_failure_place" in block:
            exposure -= self.so_far.take(block["entry_failure_place"], axis=0)
        exposure[rows] += (self.remaining.take(place.take(rows), axis=0).T * block["kept"].take(rows)).T
        return exposure


class Risks:
    """The risk sets at some coefficients. One pass finds what each chunk needs from the others' rows."""

    def __init__(self, timeline: Timeline, predictor: LogRisk) -> None:
        self.timeline, self.predictor = timeline, predictor

        def of_chunk(index: int) -> Floats:
            places = timeline.failures[index]
            summarise = partial(_chunk_totals, predictor=predictor, ends=(places.first, places.last))
            return timeline.sum(index, summarise, packed=True)

        totals = timeline.totals(of_chunk, (2, 1 + len(predictor.beta)))  # of r and r x
        self.later, self.kept_earlier = timeline.from_later(totals[:, 0]), timeline.from_earlier(totals[:, 1])

    def hazard(self, index: int, *, means: bool = True) -> ChunkHazard:
        """One chunk's sums."""
        names, places = ("stratum", "time", "n_event", "observed"), self.timeline.failures[index]
        stratum, time, n_event, observed = (self.timeline.column(index, name) for name in names)
        summarise = partial(_time_sums, predictor=self.predictor, size=places.size, means=means)
        leaving, kept = self.timeline.sum(index, summarise, packed=True)

        def at_risk(part: int, columns: int | slice) -> Floats:
            sums = places.before(kept[part], self.kept_earlier[index, columns])
            sums *= observed[:, None] if part else observed
            sums += places.onward(leaving[part], self.later[index, columns])
            sums[places.starts] = 1 - part
            return sums

        risk = at_risk(0, 0)
        mean = at_risk(1, slice(1, None)) / risk[:, None] if means else np.empty((len(time), 0))
        return ChunkHazard(places, stratum, time, n_event, observed, risk, mean)

    def carried(self, steps: Callable[[ChunkHazard], Floats], shape: tuple[int, ...], *, means: bool) -> Carried:
        """What a `WeightedExposure` to these steps (T, *shape) needs from other chunks."""

        def of_chunk(index: int) -> Floats:
            hazard = self.hazard(index, means=means)
            return hazard.totals(steps(hazard))

        return Carried.of(self.timeline, self.timeline.totals(of_chunk, (2, *shape)))

    def carried_hazard(self) -> Carried:
        """The same, for the baseline hazard."""
        return self.carried(lambda hazard: hazard.step, (), means=False)


def kept_sums(block: Block, risk: Floats, place: str, size: int, *, means: bool = True) -> Moments:
    """By the rows' `place`, the sums over competing failures of r / G(T), and of that times x."""
    rows = np.flatnonzero(block["outcome"] == COMPETING)
    x = block["x"][rows] if means else None
    return _moments(block[place].take(rows), size, risk.take(rows) * block["kept"].take(rows), x)


def _moments(place: Ints, size: int, risk: Floats, x: Floats | None) -> Moments:
    return sum_by_index(place, size, risk), np.empty((size, 0)) if x is None else sum_by_index(place, size, risk, x)


def _chunk_totals(block: Block, predictor: LogRisk, ends: tuple[slice, slice]) -> Floats:
    """Sums over those at risk as the chunk's first stratum begins, and over the competing failures of its last."""
    risk, (first, last) = block["weight"] * exp(predictor.log_risk(block)), ends
    both = np.array([risk, risk * block["kept"]])
    if "stratum" in block or "entry_failure_place" in block:
        place = block["failure_place"]
        both[0] *= (place > 0) & (place < first.stop) & (block.get("entry_failure_place", 0) == 0)
        both[1] *= place >= last.start
    return np.column_stack([both.sum(axis=1), column_sums(both, block["x"])])


def _time_sums(block: Block, predictor: LogRisk, size: int, means: bool) -> tuple[Moments, Moments]:
    risk, x = block["weight"] * exp(predictor.log_risk(block)), block["x"] if means else None
    leaving = _moments(block["failure_place"], size, risk, x)
    if "entry_failure_place" in block:
        entering = _moments(block["entry_failure_place"], size, risk, x)
        leaving = leaving[0] - entering[0], leaving[1] - entering[1]
    return leaving, kept_sums(block, risk, "failure_place", size, means=means)
