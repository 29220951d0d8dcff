"""The likelihood of the complementary log-log model, with no row repeated for its intervals.

In interval k a row's cumulative hazard is m = exp(a_k + x'b). The row survives the intervals from `first` up to but
not including `end`, each of which adds -m, and if it has the event it adds log(1 - exp(-m)) for interval `end`.
The parameters are the K values a, then b.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.blocks import Block, Blocks
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.row_values import RowValues
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import column_sums, cross_product, sum_by_index, times_vector


def interval_places(block: Block, ends: Floats, count_partial: bool) -> Block:
    """A block's `first`, `end` and `event`. Follow-up past the last end is censored there."""
    holding = np.searchsorted(ends, block["time"])
    event = block["event"] & (holding < len(ends))
    censored_end = holding + 1 if count_partial else np.searchsorted(ends, block["time"], side="right")
    end = np.where(event, holding, np.minimum(censored_end, len(ends)))
    first = np.searchsorted(np.append(0, ends), block["entry"]) if "entry" in block else np.zeros(len(end), int)
    return {"first": np.minimum(first, end).astype(np.int32), "end": end.astype(np.int32), "event": event}


@dataclass(frozen=True)
class GroupedLikelihood(Likelihood):
    """The likelihood of rows that have their `interval_places`, in `k` intervals."""

    blocks: Blocks
    k: int
    mean_offset: float
    expected: bool  # whether standard errors come from the expected information

    @cached_property
    def counts(self) -> tuple[Floats, Floats, Floats, Floats]:
        """By interval: the weight at risk and failing, then the same counts of subjects."""
        return self.blocks.packed.sum(partial(_counts, k=self.k))

    @property
    def event_weight(self) -> float:
        return float(self.counts[1].sum())

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        return self.blocks.packed.sum(partial(_evaluate, parameters=parameters))

    def starts(self, asked: Bools) -> list[Floats]:
        at_risk, failing, _, _ = self.counts
        little = 0.05 * failing[failing > 0].min()  # keeps each interval's share off 0 and 1
        crude = np.log(-np.log1p(-(failing + little) / (at_risk + 2 * little))) - self.mean_offset
        return [np.pad(crude * (at_risk > 0), (0, len(asked) - self.k))]

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        found = super().geometry(point, wanted)
        found.scale[: self.k] = 1
        return found

    def information(self, parameters: Floats) -> Floats | None:
        return self.blocks.sum(partial(_expected, parameters=parameters)) if self.expected else None

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.blocks, partial(_scores, parameters=parameters))

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.blocks, partial(_row_events, parameters=parameters))


def _counts(block: Block, k: int) -> tuple[Floats, Floats, Floats, Floats]:
    counts = []
    for weight in (block["weight"], frequency(block)):
        failing = sum_by_index(block["end"], k + 1, weight * block["event"])[:k]
        counts += [_over_survived(block, k, weight)[:, 0] + failing, failing]
    return counts[0], counts[1], counts[2], counts[3]


def _over_survived(block: Block, k: int, weight: Floats, values: Floats | None = None) -> Floats:
    """By interval, the sum of weight, or of weight times values, over the rows that survive it (K, q)."""
    values = np.ones((len(weight), 1)) if values is None else values

    def later(place: Ints, total_by: Callable[[Ints], Floats]) -> Floats:
        return np.cumsum(total_by(place)[:0:-1], axis=0)[::-1]

    by_value = partial(sum_by_index, size=k + 1, weight=weight, values=values)
    if not block["first"].any():
        return later(block["end"], by_value)
    by_count = partial(sum_by_index, size=k + 1, weight=np.ones(len(weight)))
    present = later(block["end"], by_count) > later(block["first"], by_count)  # elsewhere the difference is rounding
    return (later(block["end"], by_value) - later(block["first"], by_value)) * present[:, None]


def _row_terms(block: Block, parameters: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """exp(a); and by row exp(x'b), the hazard survived, and the event's term with its slope and minus its curvature."""
    k = len(parameters) - block["x"].shape[1]
    steps, log_risk = np.exp(parameters[:k]), times_vector(block["x"], parameters[k:]) + block.get("offset", 0.0)
    spans = np.cumsum(np.triu(np.tile(np.append(0, steps), (k + 1, 1)), 1), axis=1)  # sums with no subtraction
    risk, failed = np.exp(log_risk), np.flatnonzero(block["event"])
    m = np.minimum(risk[failed] * steps[block["end"][failed]], 700)
    probability = -np.expm1(-m)
    term, slope, curvature = np.zeros((3, len(risk)))
    term[failed], slope[failed] = np.log(probability), m / np.expm1(m)
    curvature[failed] = slope[failed] * (m / probability - 1)
    return steps, risk, risk * spans[block["first"], block["end"]], term, slope, curvature


def _evaluate(block: Block, parameters: Floats) -> Evaluation:
    steps, risk, survived, term, slope, curvature = _row_terms(block, parameters)
    x, weight, k = block["x"], block["weight"], len(steps)
    both = (np.ones((len(x), 1)), x)
    hazard = steps[:, None] * np.hstack([_over_survived(block, k, weight * risk, values) for values in both])
    failing = np.hstack([sum_by_index(block["end"], k + 1, weight * curvature, values) for values in both])
    by_interval = hazard + failing[:k]
    score = np.append(
        np.bincount(block["end"], weight * slope, k + 1)[:k] - hazard[:, 0], column_sums(weight * (slope - survived), x)
    )
    information = _assembled(by_interval, cross_product(x, weight * (survived + curvature)))
    return Evaluation(float(weight @ (term - survived)), score, information)


def _expected(block: Block, parameters: Floats) -> Floats:
    """The expected information: each interval entered has the weight m² / (exp(m) - 1)."""
    steps, risk = _row_terms(block, parameters)[:2]
    values, last = np.column_stack([np.ones(len(risk)), block["x"]]), block["end"] + block["event"]
    by_interval, by_row = np.zeros((len(steps), values.shape[1])), np.zeros(len(risk))
    for j, step in enumerate(steps):
        m = np.clip(risk * step, 1e-300, 700)
        share = block["weight"] * m * (m / np.expm1(m)) * ((block["first"] <= j) & (j < last))
        by_interval[j] = share @ values
        by_row += share
    return _assembled(by_interval, cross_product(block["x"], by_row))


def _assembled(by_interval: Floats, by_covariate: Floats) -> Floats:
    return np.block([[np.diag(by_interval[:, 0]), by_interval[:, 1:]], [by_interval[:, 1:].T, by_covariate]])


def _scores(block: Block, parameters: Floats) -> Floats:
    """Each row's score before weighting (n, K + p)."""
    steps, risk, survived, _, slope, _ = _row_terms(block, parameters)
    j, first, end = np.arange(len(steps)), block["first"][:, None], block["end"][:, None]
    by_interval = (j == end) * slope[:, None] - ((first <= j) & (j < end)) * np.outer(risk, steps)
    return np.hstack([by_interval, block["x"] * (slope - survived)[:, None]])


def _row_events(block: Block, parameters: Floats) -> Floats:
    """A row is expected to have the sum of its chances of failing in the intervals that it entered."""
    steps, risk = _row_terms(block, parameters)[:2]
    last = block["end"] + block["event"]
    chances = (-np.expm1(-risk * step) * ((block["first"] <= j) & (j < last)) for j, step in enumerate(steps))
    return np.column_stack([block["event"], sum(chances)])
