"""Aalen's estimator: at each event time, the least-squares regression of who fails on the covariates of those at risk.

Let z = (1, x). With M the weighted sum of z z' over those at risk, the step of the cumulative coefficients is M^-1
times the weighted sum of z over those who fail. Its covariance is M^-1 F M^-1, where F sums z z' over those who fail,
with sampling weights squared.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block, Store, Stored
from survsql.engine.parallel import ordered_map
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.risk_sets.event_times import EventTimes
from survsql.engine.risk_sets.sums import RiskSets, RiskSums
from survsql.numerics.sums import cross_product
from survsql.postfit.diagnostics.time_scales import failure_before

T = TypeVar("T")

TESTS = ("aalen", "unit", "at-risk", "km", "km-over-se")

# A column is lost at a time when the others leave less than this share of its sum of squares.
_DEPENDENT = 1e-10
# With late entry a risk set's sums are differences, whose rounding error is up to this share of the cohort's sums.
_CANCELLED = 1e-14


class Steps(NamedTuple):
    """One chunk's part of the estimate, at its T usable event times, for the P coefficients."""

    counts: Stored  # (3, T) time, subjects at risk, events
    coef: Stored  # (P, T) cumulative within the chunk
    variance: Stored  # (P, T) likewise
    totals: Floats  # (2, P) their last values
    skipped: Stored  # the chunk's other event times
    scores: Floats  # (tests, P) sums of weight times step, for each of `TESTS`
    covariances: Floats  # (tests, P, P)
    terms: Block | None = None  # what a variance with clusters is made from


def with_intercept(block: Block, columns: Bools) -> Floats:
    """z (n, P)."""
    return np.column_stack([np.ones(len(block["weight"])), block["x"].compress(columns, axis=1)])


def cohort_squares(block: Block) -> Floats:
    """The weighted sum of z z', with every column."""
    return cross_product(with_intercept(block, np.ones(block["x"].shape[1], bool)), block["weight"])


@dataclass(frozen=True)
class LeastSquares:
    """The regressions on some `columns` of x, from which `centre` was subtracted."""

    risk_sets: RiskSets
    columns: Bools
    centre: Floats  # (P - 1,)
    squares: Floats  # (P,) the cohort's sums of squares of z
    sampled: bool  # with sampling weights
    min_at_risk: float
    clustered: bool

    @classmethod
    def of(cls, rows: ModelRows, free: Bools, squares: Floats, min_at_risk: float) -> Self:
        """The regressions on the `free` ones of 1 and x, whose cross-products over the cohort are `squares`."""
        # Time chunks are sized by the number of columns, and here every product of two columns is one.
        risk_sets = replace(rows, centre=np.zeros(len(free) * (len(free) + 1) // 2)).arranged(rows.blocks)
        sampled, clustered = rows.cohort.has("sampling_weight"), rows.cohort.has("cluster")
        return cls(risk_sets, free[1:], rows.centre[free[1:]], np.diag(squares)[free], sampled, min_at_risk, clustered)

    def steps(self, scratch: Store, store: Store) -> list[Steps]:
        """Each chunk's steps, earliest first, kept in `store`."""
        failure = [scratch.keep(values) for values in failure_before(self.risk_sets, scratch)]

        def finish(sums: RiskSums, usable: Bools, inverse: Floats, failing: Floats, squares: Floats) -> Steps:
            n_risk, survival = sums.at_risk_values[usable, -1].round(9), 1 - failure[sums.index][:][usable]
            return self._steps(sums.event_times, usable, store, inverse, failing, squares, n_risk, survival)

        return list(self._solved(finish))[::-1]

    def increments(self, origin: Floats) -> Iterator[Block]:
        """For each chunk, latest first: `time`, and the `step` and its `covariance` for 1 and x less `origin`."""
        move = np.eye(len(origin) + 1)
        move[0, 1:] = origin - self.centre

        def finish(sums: RiskSums, usable: Bools, inverse: Floats, failing: Floats, squares: Floats) -> Block:
            solver = move @ inverse
            found = {"step": (solver @ failing)[:, :, 0], "covariance": solver @ squares @ solver.mT}
            return {"time": sums.event_times.time[usable], **found}

        return self._solved(finish)

    def _solved(self, finish: Callable[[RiskSums, Bools, Floats, Floats, Floats], T]) -> Iterator[T]:
        """For each chunk, latest first, what `finish` makes of M^-1, the failures' z and F at its usable times."""
        size = len(self.centre) + 1
        pairs = np.array(np.triu_indices(size))
        # A lone chunk keeps the rows in their large blocks, so their products are made a few at a time.
        chunks = np.array_split(pairs, 1 if len(self.risk_sets.chunks) > 1 else (size + 1) // 2, axis=1)

        def sweeps(squared: bool) -> Iterator[tuple[RiskSums, ...]]:
            terms = [partial(_products, columns=self.columns, pairs=chunk, squared=squared) for chunk in chunks]
            return zip(*(self.risk_sets.sweep(each, lambda sums: sums) for each in terms), strict=True)

        def matrices(parts: tuple[RiskSums, ...], values: Callable[[RiskSums], Floats]) -> Floats:
            place = np.empty((size, size), np.intp)
            place[pairs[0], pairs[1]] = place[pairs[1], pairs[0]] = np.arange(pairs.shape[1])
            return np.hstack([values(sums)[:, :-1] for sums in parts]).take(place, axis=1)

        def solve(found: tuple[tuple[RiskSums, ...], ...]) -> T:
            sums = found[0][0]
            at_risk = matrices(found[0], lambda sums: sums.at_risk_values)
            failing = [matrices(parts, lambda sums: sums.failing_values) for parts in found]
            n_risk = sums.at_risk_values[:, -1].round(9)
            noise = self.squares * _CANCELLED * (sums.present is not None)
            inverse, usable = _inverses(at_risk, noise)
            usable &= n_risk >= self.min_at_risk
            return finish(sums, usable, inverse[usable], failing[0][usable, :, :1], failing[-1][usable])

        found = zip(*(sweeps(squared) for squared in [False, True][: 1 + self.sampled]), strict=True)
        return ordered_map(solve, found, self.risk_sets.budget.threads)

    def _steps(
        self,
        event_times: EventTimes,
        usable: Bools,
        store: Store,
        inverse: Floats,  # (T, P, P)
        failing: Floats,  # (T, P, 1)
        failing_squares: Floats,  # (T, P, P)
        n_risk: Floats,
        survival: Floats,
    ) -> Steps:
        uncentre = np.eye(len(self.centre) + 1)
        uncentre[0, 1:] = -self.centre
        solver = uncentre @ inverse
        step, covariance = (solver @ failing)[:, :, 0], solver @ failing_squares @ solver.mT
        variance = np.maximum(np.einsum("tii->ti", covariance), 0)
        spread = np.einsum("tij,ij->ti", solver, uncentre)  # the diagonal of M^-1, for x as it was given
        # A step that is exactly zero, as a factor's is when another level fails, has only rounding for a variance.
        usual = spread * np.einsum("tij,tij->t", inverse, failing_squares)[:, None]
        moves = (variance > _DEPENDENT * usual) | (step**2 > _DEPENDENT**2 * usual)
        step, variance = np.where(moves, step, 0.0), np.where(moves, variance, 0.0)
        km, ones = survival[:, None], np.ones_like(step)
        over_se = np.where(variance > _DEPENDENT * usual, km / np.sqrt(variance), 0)
        weights = [1 / spread, ones, n_risk[:, None] * ones, km * ones, over_se]
        weights = [weight * moves for weight in weights]
        terms = None
        if self.clustered:
            terms = {"time": event_times.time[usable], "solver": solver, "step": (inverse @ failing)[:, :, 0]}
            terms["weights"] = np.stack(weights, axis=1)
        return Steps(
            store.keep(np.array([event_times.time[usable], n_risk, event_times.n_event[usable]])),
            store.keep(np.ascontiguousarray(np.cumsum(step, axis=0).T)),
            store.keep(np.ascontiguousarray(np.cumsum(variance, axis=0).T)),
            np.array([step.sum(axis=0), variance.sum(axis=0)]),
            store.keep(event_times.time[~usable]),
            np.array([np.einsum("ti,ti->i", weight, step) for weight in weights]),
            np.array([np.einsum("ti,tij,tj->ij", weight, covariance, weight) for weight in weights]),
            terms,
        )


def _products(block: Block, columns: Bools, pairs: Ints, squared: bool) -> tuple[Floats, Floats]:
    """Some entries of z z', then one over the sampling weight. With `squared`, the sampling weight is the risk."""
    z, sampling = with_intercept(block, columns), np.abs(block["weight"] / frequency(block))
    values = z.take(np.append(pairs[0], 0), axis=1)
    values *= z.take(np.append(pairs[1], 0), axis=1)
    values[:, -1] /= sampling
    return np.log(sampling) if squared else np.zeros(len(z)), values


def _inverses(matrices: Floats, noise: Floats) -> tuple[Floats, Bools]:
    """The inverses of some cross-product matrices (T, P, P), and which of them have full rank."""
    floor = _DEPENDENT * np.abs(np.einsum("tii->ti", matrices)) + noise
    try:
        inverse = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        inverse = np.zeros_like(matrices)
        inverse[regular] = np.linalg.inv(matrices[regular])
    left = 1 / np.einsum("tii->ti", inverse)  # of each column's sum of squares, by its regression on the others
    return np.asarray(inverse, float), ((left > floor) & np.isfinite(left)).all(axis=1)
