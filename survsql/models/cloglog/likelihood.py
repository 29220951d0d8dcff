"""The likelihood of the complementary log-log model, with no row repeated for its intervals.

In interval k a row's cumulative hazard is m = exp(a_k + x'b). The row survives the intervals from `first` up to but
not including `end`, each of which adds -m, and if it has the event it adds log(1 - exp(-m)) for interval `end`.
The parameters are the K values a, then b.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.bands import frequency
from survsql.engine.blocks import Block, Blocks
from survsql.engine.parallel import total
from survsql.engine.regroup import sum_by_key
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.newton import Evaluation, Maximum, maximise
from survsql.numerics.sums import cross_product, sum_by_index


def interval_places(block: Block, ends: Floats, count_partial: bool) -> Block:
    """A block's `first`, `end` and `event`. Follow-up past the last end is censored there."""
    holding = np.searchsorted(ends, block["time"])
    event = block["event"] & (holding < len(ends))
    censored_end = holding + 1 if count_partial else np.searchsorted(ends, block["time"], side="right")
    end = np.where(event, holding, np.minimum(censored_end, len(ends)))
    first = np.searchsorted(np.append(0, ends), block["entry"]) if "entry" in block else np.zeros(len(end), int)
    return {"first": np.minimum(first, end).astype(np.int32), "end": end.astype(np.int32), "event": event}


@dataclass(frozen=True)
class GroupedLikelihood:
    """The likelihood of some rows, whose x is stored less `centre`. `at_risk` and `failing` are weights by interval."""

    blocks: Blocks
    centre: Floats
    mean_offset: float
    at_risk: Floats
    failing: Floats

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood, score and observed information."""
        loglik, score, information = self._centred(self._centring @ parameters)
        return Evaluation(loglik, self._centring.T @ score, self._centring.T @ information @ self._centring)

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """Fit the `free` parameters, less any that are aliased; the others stay at `start`."""
        k, size = len(self.at_risk), len(self._centring)
        asked = np.ones(size, bool) if free is None else free
        # The search is over centred covariates, unless that would move an interval's value that is being held.
        centred = (asked[:k] | (self.at_risk == 0)).all()
        objective, back = (self._centred, self._uncentring) if centred else (self.evaluate, np.eye(size))
        little = 0.05 * self.failing[self.failing > 0].min()  # keeps each interval's share off 0 and 1
        crude = np.log(-np.log1p(-(self.failing + little) / (self.at_risk + 2 * little))) - self.mean_offset
        point = np.zeros(size) if start is None else start.copy()
        if centred:
            point[:k] = crude if start is None or not start[:k].any() else (self._centring @ start)[:k]
        first, free = objective(point), asked.copy()
        free[:k] &= self.at_risk > 0
        free[free] = independent_columns(first.information[np.ix_(free, free)])
        scale = np.sqrt(np.abs(np.diag(first.information)) / self.failing.sum())
        scale[:k] = 1
        found = maximise(objective, point, free=free, scale=scale, weight=float(self.failing.sum()), first=first)
        moved = back * found.free[:, None] + np.diag(~found.free)
        estimate = np.where(found.free, back @ found.estimate, 0.0 if start is None else start)
        return replace(found, estimate=estimate, covariance=moved @ found.covariance @ moved.T)

    def covariances(self, maximum: Maximum, *, expected: bool, robust: bool) -> tuple[Floats, Floats | None]:
        """The inverse of the expected or the observed information, and if asked the sandwich made with it."""
        point = self._centring @ maximum.estimate
        information = self.blocks.sum(partial(_expected, parameters=point)) if expected else self._centred(point)[2]
        inner, bread = np.ix_(maximum.free, maximum.free), np.zeros_like(information)
        bread[inner] = inverse(information[inner])
        back = self._uncentring * maximum.free[:, None]
        sandwich = back @ bread @ self._score_squares(point) @ bread @ back.T if robust else None
        return back @ bread @ back.T, sandwich

    @property
    def _centring(self) -> Floats:
        """The matrix that gives the parameters for centred covariates. An interval with no rows is left alone."""
        k = len(self.at_risk)
        matrix = np.eye(k + len(self.centre))
        matrix[:k, k:] = np.outer(self.at_risk > 0, self.centre)
        return matrix

    @property
    def _uncentring(self) -> Floats:
        return 2 * np.eye(len(self._centring)) - self._centring

    def _centred(self, parameters: Floats) -> Evaluation:
        return self.blocks.sum(partial(_evaluate, parameters=parameters))

    def _score_squares(self, parameters: Floats) -> Floats:
        """The sum of L L', where L is the score of a cluster or, without clusters, of a subject."""
        if not self.blocks.sum(_has_clusters):
            return self.blocks.sum(partial(_subject_squares, parameters=parameters))
        scores, budget = self.blocks.map(partial(_cluster_scores, parameters=parameters)), self.blocks.store.budget
        n_values = self.blocks.n_rows * (len(parameters) // 16 + 1)  # wide rows are merged in more parts
        return total(sum_by_key(scores, n_values, budget, lambda keys, sums: sums.T @ sums))


def interval_counts(block: Block, k: int) -> tuple[Floats, Floats, Floats, Floats]:
    """By interval: the weight at risk and failing, then the same counts of subjects."""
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
    steps, log_risk = np.exp(parameters[:k]), block["x"] @ parameters[k:] + block.get("offset", 0.0)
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
    values = np.column_stack([np.ones(len(x)), x])
    hazard = steps[:, None] * _over_survived(block, k, weight * risk, values)
    by_interval = hazard + sum_by_index(block["end"], k + 1, weight * curvature, values)[:k]
    score = np.append(
        np.bincount(block["end"], weight * slope, k + 1)[:k] - hazard[:, 0], weight * (slope - survived) @ x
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


def _has_clusters(block: Block) -> int:
    return int("cluster" in block)


def _subject_squares(block: Block, parameters: Floats) -> Floats:
    return cross_product(_scores(block, parameters), block["weight"] ** 2 / frequency(block))


def _cluster_scores(block: Block, parameters: Floats) -> Block:
    return {"key": block["cluster"], "values": _scores(block, parameters) * block["weight"][:, None]}
