"""Fine and Gray's weighted partial likelihood, with Breslow's handling of ties.

With r the weight times exp(x'b), the risk at a time t is S0 = sum of r over T >= t, plus G(t-) times the sum of
r / G(T-) over competing failures with T < t. S1 is the same with r x. The baseline hazard's step is d / S0.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.models.cox.likelihood import Predictor
from survsql.models.fine_gray.censoring import COMPETING, FAILED, Timeline, after, before, onward, up_to
from survsql.numerics.linear import independent_columns
from survsql.numerics.newton import Evaluation, Maximum, maximise
from survsql.numerics.sums import cross_product, sum_by_index

Moments = tuple[Floats, Floats]  # sums of risk (T,), and of risk times x (T, p)


@dataclass(frozen=True)
class BandHazard:
    """At one band's times of failure."""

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
        """The sum of these steps, and their sum times G(t-): what later and earlier bands need of them."""
        return np.array([np.ones(len(steps)) @ steps, self.uncensored @ steps])


@dataclass(frozen=True)
class Exposure:
    """Adds up steps given at a band's times of failure, (T,) or (T, q), over each row's weighted time at risk."""

    so_far: Floats  # the steps up to each place
    remaining: Floats  # G(t-) times the steps after it

    @classmethod
    def of(cls, hazard: BandHazard, steps: Floats, totals: Floats, index: int) -> Self:
        """`totals` holds every band's `BandHazard.totals` of the same steps."""
        weighted = (steps.T * hazard.uncensored).T
        return cls(up_to(steps, totals[:index, 0].sum(axis=0)), onward(weighted, totals[index + 1 :, 1].sum(axis=0)))

    def __call__(self, block: Block) -> Floats:
        """Each row's total."""
        place, rows = block["n_failures"], np.flatnonzero(block["outcome"] == COMPETING)
        exposure = self.so_far.take(place, axis=0)
        exposure[rows] += (self.remaining.take(place.take(rows), axis=0).T * block["kept"].take(rows)).T
        return exposure


class Risks:
    """The risk sets at some coefficients. One pass finds what each band needs from the others' rows."""

    def __init__(self, timeline: Timeline, predictor: Predictor) -> None:
        self.timeline, self.predictor = timeline, predictor
        summarise = partial(_band_totals, predictor=predictor)
        totals = timeline.totals(lambda index: timeline.sum(index, summarise), (2, 1 + len(predictor.beta)))
        self.later, self.kept_earlier = after(totals[:, 0]), before(totals[:, 1])  # (bands, 1 + p) of r and r x

    def hazard(self, index: int, *, means: bool = True) -> BandHazard:
        """One band's sums."""
        time, n_event, uncensored = (self.timeline.column(index, name) for name in ("time", "n_event", "uncensored"))
        summarise = partial(_slot_sums, predictor=self.predictor, size=len(time) + 1, means=means)
        leaving, kept = self.timeline.sum(index, summarise)

        def at_risk(part: int, columns: int | slice) -> Floats:
            sums = up_to(kept[part][:-1], self.kept_earlier[index, columns])[1:]
            sums *= uncensored[:, None] if part else uncensored
            return np.add(sums, onward(leaving[part][1:], self.later[index, columns])[:-1], out=sums)

        risk = at_risk(0, 0)
        mean = at_risk(1, slice(1, None)) / risk[:, None] if means else np.empty((len(time), 0))
        return BandHazard(time, n_event, uncensored, risk, mean)


@dataclass(frozen=True)
class SubdistributionLikelihood:
    """The likelihood of some arranged rows. `mean` is that of their x, and `mean_offset` of their offset."""

    timeline: Timeline
    mean: Floats
    mean_offset: float

    def predictor(self, beta: Floats) -> Predictor:
        """The log risk at these coefficients, zero for the average row."""
        return Predictor(beta, float(self.mean @ beta) + self.mean_offset)

    def loglik(self, beta: Floats) -> float:
        """The log-likelihood alone."""
        risks = Risks(self.timeline, self.predictor(beta))
        denominators = self.timeline.each(lambda index: risks.hazard(index, means=False).log_denominators())
        return self._log_numerators(risks.predictor) - total(denominators)

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood, score and information."""
        return self._evaluate(parameters)[0]

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """Fit the `free` coefficients, less any that are aliased; the others stay at `start`."""
        start = np.zeros(len(self.mean)) if start is None else start
        asked = np.ones(len(start), bool) if free is None else free
        (first, squares), free = self._evaluate(start), asked.copy()
        free[asked] = independent_columns(first.information[np.ix_(asked, asked)], squares[asked])
        if start[asked & ~free].any() or (not first.is_finite and start[asked].any()):
            return self.maximise(np.where(asked, 0.0, start), asked)  # the start was no help
        scale = np.sqrt(np.abs(squares) / self._observed[2])
        return maximise(self.evaluate, start, free=free, scale=scale, weight=self._observed[2], first=first)

    @cached_property
    def _observed(self) -> tuple[Floats, float, float]:
        """The weighted sums over failures of x, of the offset and of 1."""
        return self.timeline.risk_sets.sum_blocks(_failure_sums)

    def _log_numerators(self, predictor: Predictor) -> float:
        x, offset, weight = self._observed
        return float(x @ predictor.beta) + offset - weight * predictor.shift

    def _evaluate(self, beta: Floats) -> tuple[Evaluation, Floats]:
        """Also the information's diagonal before the means are taken out. As in Cox's model, no matrix per time."""
        risks = Risks(self.timeline, self.predictor(beta))

        def step_totals(index: int) -> Floats:
            hazard = risks.hazard(index, means=False)
            return hazard.totals(hazard.step)

        totals = self.timeline.totals(step_totals, (2,))

        def visit(index: int) -> tuple[float, Floats, Floats, Floats]:
            hazard = risks.hazard(index)
            exposure = Exposure.of(hazard, hazard.step, totals, index)
            squares = self.timeline.sum(index, partial(_expected_squares, predictor=risks.predictor, exposure=exposure))
            means = cross_product(hazard.mean, hazard.n_event)
            return hazard.log_denominators(), hazard.n_event @ hazard.mean, squares, means

        denominators, expected, squares, means = total(self.timeline.each(visit))
        with np.errstate(all="ignore"):
            loglik, information = self._log_numerators(risks.predictor) - denominators, squares - means
            return Evaluation(loglik, self._observed[0] - expected, (information + information.T) / 2), np.diag(squares)


def kept_sums(block: Block, risk: Floats, place: str, size: int, *, means: bool = True) -> Moments:
    """By the rows' `place`, the sums over competing failures of r / G(T-), and of that times x."""
    rows = np.flatnonzero(block["outcome"] == COMPETING)
    x = block["x"].take(rows, axis=0) if means else None
    return _moments(block[place].take(rows), size, risk.take(rows) * block["kept"].take(rows), x)


def _moments(place: Ints, size: int, risk: Floats, x: Floats | None) -> Moments:
    return sum_by_index(place, size, risk), np.empty((size, 0)) if x is None else sum_by_index(place, size, risk, x)


def _band_totals(block: Block, predictor: Predictor) -> Floats:
    risk = block["weight"] * np.exp(predictor.log_risk(block))
    both = np.array([risk, risk * block["kept"]])
    return np.column_stack([both.sum(axis=1), both @ block["x"]])


def _slot_sums(block: Block, predictor: Predictor, size: int, means: bool) -> tuple[Moments, Moments]:
    risk = block["weight"] * np.exp(predictor.log_risk(block))
    leaving = _moments(block["n_failures"], size, risk, block["x"] if means else None)
    return leaving, kept_sums(block, risk, "n_failures", size, means=means)


def _failure_sums(block: Block) -> tuple[Floats, float, float]:
    observed = block["weight"] * (block["outcome"] == FAILED)
    return observed @ block["x"], float(observed @ block["offset"]) if "offset" in block else 0.0, float(observed.sum())


def _expected_squares(block: Block, predictor: Predictor, exposure: Exposure) -> Floats:
    return cross_product(block["x"], block["weight"] * np.exp(predictor.log_risk(block)) * exposure(block))
