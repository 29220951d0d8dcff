"""The likelihood of a parametric model, and the search for its maximum.

Callers see parameters for the covariates as given. Blocks hold them centred, and the search works on that scale, so
that a covariate far from zero costs no precision.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.model_rows import ModelRows
from survsql.engine.bands import frequency
from survsql.engine.blocks import Block, Blocks
from survsql.errors import DataError
from survsql.models.parametric.contributions import evaluate_block, prepared, row_scores
from survsql.models.parametric.families import FAMILIES, Family
from survsql.models.parametric.layout import Layout
from survsql.models.parametric.starts import Moments, constant_hazard, least_squares, moments
from survsql.numerics.approach import approach
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.newton import Evaluation, Guide, Maximum, maximise
from survsql.numerics.sums import cross_product

_FLAT = 1e12  # a variance this large, for one row and in units of `_scale`, is no information at all
_FLAT_SHAPE = 1e7  # and this large, for a shape and one event
_ASTRAY = 0.25  # in units of `_scale`: a sample whose estimates are this far off has missed something


@dataclass(frozen=True)
class PreparedRows:
    """Rows ready for any family, with a sample of them if they are many."""

    blocks: Blocks
    centre: Floats
    extent: Floats  # as in `ModelRows`, as is the next
    weight_unit: float
    sample: "PreparedRows | None" = None
    events: float | None = None  # their weight, if known

    @classmethod
    def of(cls, rows: ModelRows) -> Self:
        """Take the logarithms of the times, once."""
        sample, shared = rows.sample(), (rows.centre, rows.extent, rows.weight_unit)
        few = None if sample is None else cls(sample.with_columns(prepared), *shared)
        few = few if few and few.sums.events else None
        return cls(rows.blocks.with_columns(prepared), *shared, few, rows.event_sums and rows.event_sums[1])

    @cached_property
    def unsampled(self) -> "PreparedRows":
        """The same rows, for a search that takes nothing from the sample."""
        return replace(self, sample=None)

    @cached_property
    def sums(self) -> Moments:
        """The rows' moments. The sample's serve, unless it lacks a direction that the whole may have."""
        if self.sample and independent_columns(self.sample.sums.products[:-1, :-1]).all():
            return self.sample.sums
        return self.blocks.sum(moments)


@dataclass(frozen=True)
class FullLikelihood:
    """The likelihood of some rows under a layout."""

    rows: PreparedRows
    layout: Layout

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood, score and information."""
        return self._evaluate(parameters, self.layout.centring(self.rows.centre), np.ones(self.layout.size, bool))

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """Fit the `free` parameters, less any that are aliased; the others stay at `start`."""
        asked = np.ones(self.layout.size, bool) if free is None else free
        return self.uncentred(self.maximise_centred(start, asked), asked)

    def maximise_centred(self, start: Floats | None, asked: Bools, *, rough: bool = False) -> Maximum:
        """As `maximise`, but the free intercepts that come back are those of the centred covariates."""
        free = self.estimable(asked)
        given = np.zeros(len(free)) if start is None else np.where(asked & ~free, 0.0, start)
        given = self.layout.centring(self.rows.centre, free) @ given
        to_centred = self.layout.centring(self.rows.centre, ~free)

        objective = partial(self._evaluate, to_centred=to_centred, wanted=free)
        climb = partial(maximise, objective, free=free, scale=self._scale, weight=self._events)

        def search(point: Floats, guide: Guide | None = None) -> Maximum:
            point = np.where(free, point, given)
            found = climb(point, guide=guide, rough=rough)
            if found.converged or found.infinite.any():
                return found
            # With a small sigma, rounding in the log-likelihood can hide the gain of a last step. Take it on trust.
            score = objective(found.estimate).score
            with np.errstate(all="ignore"):
                step = found.covariance @ score
                is_last = 0 < step @ score < 1e-7 * self.rows.weight_unit
            return climb(found.estimate + step) if is_last else found

        found = []
        if start is not None and start[free].any():
            found.append(search(given))
        if self.rows.sample and not any(map(self._is_final, found)):
            small = replace(self, rows=self.rows.sample)
            if (near := small.maximise_centred(start, free, rough=True)).converged:
                point, guide = self._approach(small, near, to_centred, free)
                if point is not None and self._agrees(whole := search(point, guide), near):
                    return whole
            return replace(self, rows=self.rows.unsampled).maximise_centred(start, asked, rough=rough)
        if not any(map(self._is_final, found)):
            found += self._from_scratch(map(search, self._starts(free, given)))
        best = _best(found, 1e-7 * self.rows.weight_unit)
        if rough and any(each.converged and self._distance(each, best) > _ASTRAY for each in found):
            return replace(best, converged=False)  # a sample cannot say which of two maxima is the whole's highest
        return replace(best, converged=best.converged and not self._is_flat(best))

    def check_periods(self) -> None:
        """Refuse breaks that leave a period in which nobody was observed: its hazard could be anything."""
        if breaks := self.layout.family.breaks:
            edges = np.array([0, *breaks, np.inf])
            for j in np.flatnonzero(self.rows.blocks.sum(partial(_observed, edges=edges)) == 0):
                raise DataError(f"Nobody is at risk between {edges[j]:.12g} and {edges[j + 1]:.12g}. Drop a break.")

    def uncentred(self, maximum: Maximum, asked: Bools) -> Maximum:
        """The result of `maximise_centred`, for the covariates as given."""
        back = self.layout.centring(-self.rows.centre, asked)
        covariance, infinite = back @ maximum.covariance @ back.T, maximum.infinite.copy()
        spread = np.diag(covariance) * self._scale**2
        for intercept, slopes, _ in self.layout.predictors:
            # A centred intercept runs away with any slope. The true one does only if it shares that slope's variance.
            if infinite[slopes].any():
                infinite[intercept] = spread[intercept] > 1e-4 * spread[slopes][infinite[slopes]].min()
        if self.layout.family.name == "generalised-gamma" and infinite[-1]:
            infinite[-2] = maximum.free[-2]  # sigma goes to 0 as the shape grows, in step with it
        return replace(maximum, estimate=back @ maximum.estimate, covariance=covariance, infinite=infinite)

    def robust_covariance(self, centred: Maximum, *, clustered: bool) -> Floats:
        """V (sum of L L') V on the centred scale, where L is the score of a cluster or else of a subject."""
        blocks, layout, estimate = self.rows.blocks, self.layout, centred.estimate
        if clustered:
            meat = blocks.sum_by_key(partial(_cluster_scores, layout=layout, parameters=estimate), _squares)
        else:
            meat = blocks.sum(partial(_subject_squares, layout=layout, parameters=estimate))
        return centred.covariance @ meat @ centred.covariance

    def _approach(
        self, small: Self, near: Maximum, to_centred: Floats, free: Bools
    ) -> tuple[Floats | None, Guide | None]:
        """A start and a guide for the search, from the maximum of a sample that can estimate the same parameters."""
        if not (self.rows.events and free.any() and np.array_equal(near.free, free)):
            return near.estimate, None
        extent = self._scale.copy()
        for intercept, slopes, columns in self.layout.predictors:
            extent[slopes] = self.rows.extent[columns] + np.abs(self.rows.centre[columns]) * ~free[intercept]
        return approach(
            lambda parameters: self._evaluate(parameters, to_centred, free, curved=False).score,
            partial(small._evaluate, to_centred=to_centred, wanted=free),
            near,
            self.rows.events / small.rows.sums.events,
            self._scale,
            extent,
        )

    def _agrees(self, whole: Maximum, sampled: Maximum) -> bool:
        """Whether a search from a sample's estimates reached a finite maximum near them, and so is the plain one's."""
        errors = np.sqrt(np.diag(sampled.covariance) * self.rows.weight_unit) * self._scale
        is_near = self._distance(whole, sampled) <= max(_ASTRAY, min(5 * errors.max(), 1.0))
        return whole.converged and is_near and not self._is_flat(whole)

    def _distance(self, one: Maximum, other: Maximum) -> float:
        return float((np.abs(one.estimate - other.estimate) * self._scale).max())

    @property
    def _events(self) -> float:
        """The total weight of the events."""
        return self.rows.events or self.rows.sums.events

    def _evaluate(self, parameters: Floats, to_centred: Floats, wanted: Bools, *, curved: bool = True) -> Evaluation:
        needed = np.asarray(to_centred[:, wanted].any(axis=1))
        summarise = partial(
            evaluate_block, layout=self.layout, parameters=to_centred @ parameters, wanted=needed, curved=curved
        )
        loglik, score, information = self.rows.blocks.sum(summarise)
        with np.errstate(all="ignore"):
            return Evaluation(loglik, score @ to_centred, to_centred.T @ information @ to_centred)

    def estimable(self, asked: Bools) -> Bools:
        """Which of these parameters belong to no column that is a combination of earlier ones."""
        free = asked.copy()
        for intercept, slopes, columns in self.layout.predictors:
            place = np.r_[0, np.arange(columns.start, columns.stop) + 1]
            products, part = self.rows.sums.products[np.ix_(place, place)], free[intercept : slopes.stop]
            if not part[0]:  # with no intercept to absorb it, the centre counts
                shift = np.eye(len(place))
                shift[0, 1:] = self.rows.centre[columns]
                products = shift.T @ products @ shift
            part[part.copy()] = independent_columns(products[np.ix_(part, part)])
        return free

    @cached_property
    def _scale(self) -> Floats:
        """What each parameter multiplies, roughly."""
        sums, scale = self.rows.sums, np.ones(self.layout.size)
        spread = np.sqrt(np.diag(sums.products)[1:-1] / sums.weight)
        for _, slopes, columns in self.layout.predictors:
            scale[slopes] = spread[columns]
        if self.layout.family.shapes == ("slope",):
            scale[-1] = sums.time / sums.weight
        return scale

    def _is_flat(self, found: Maximum) -> bool:
        """Whether the search ended on a ridge, as it does where the data cannot tell the parameters apart.

        A curved ridge keeps a trace of information, so shapes, which no collinearity can inflate, are judged sooner.
        """
        variance, sums = np.diag(found.covariance) * self._scale**2, self.rows.sums
        of_shapes = variance[self.layout.size - len(self.layout.family.shapes) :]
        return bool(
            (variance * sums.weight > _FLAT).any()
            or (of_shapes * min(sums.events, 1e3 * self.rows.weight_unit) > _FLAT_SHAPE).any()
        )

    def _is_final(self, found: Maximum) -> bool:
        """Whether another start is of no use: a maximum, or one but for coefficients that separate the events."""
        return found.converged or any(found.infinite[slopes].any() for _, slopes, _ in self.layout.predictors)

    def _from_scratch(self, searches: Iterable[Maximum]) -> list[Maximum]:
        found = []
        for maximum in searches:
            found.append(maximum)
            if self._is_final(maximum):
                break
        return found

    def _starts(self, free: Bools, given: Floats) -> list[Floats]:
        """Centred points to start from, the most promising first."""
        sums, family, (width,) = self.rows.sums, self.layout.family, self.layout.widths
        starts = [constant_hazard(family, sums, width, sums.exposure / sums.events)]
        if family.shapes == ("log_scale",):
            starts.append(least_squares(sums, np.r_[True, self.estimable(np.r_[True, free[1:]])[1:-1]]))
        elif family.name == "generalised-gamma" and free[0]:
            held = (self.layout.centring(-self.rows.centre) @ given)[:-1] * ~free[:-1]
            starts = [
                np.append(self._under(FAMILIES[name]).maximise_centred(held, free[:-1]).estimate, shape)
                for name, shape in (("weibull", 1.0), ("lognormal", 0.0))
            ]
        if not free[0]:
            starts = [self._without_intercept(start, free, given) for start in starts]
        if len(starts) == 1:
            return starts
        to_centred, nothing = self.layout.centring(self.rows.centre, ~free), np.zeros(len(free), bool)
        logliks = [self._evaluate(np.where(free, start, given), to_centred, nothing).loglik for start in starts]
        return [starts[i] for i in np.argsort(np.negative(logliks))]

    def _without_intercept(self, start: Floats, free: Bools, given: Floats) -> Floats:
        """A centred start with the free slopes that best reproduce its linear predictor, once the intercept is held."""
        _, slopes, columns = self.layout.predictors[0]
        linear, chosen = slice(slopes.stop), free[: slopes.stop]
        move, point = self.layout.centring(self.rows.centre)[linear, linear], np.where(free, start, given)
        products = self.rows.sums.products[: columns.stop + 1, : columns.stop + 1]
        across = move[:, chosen].T @ products
        point[linear][chosen] += inverse(across @ move[:, chosen]) @ across @ (start[linear] - move @ point[linear])
        return point

    def _under(self, family: Family) -> "FullLikelihood":
        return FullLikelihood(self.rows, replace(self.layout, family=family))


@dataclass(frozen=True)
class CentredDerivatives:
    """A likelihood whose derivatives are by the centred parameters.

    A score test that leaves the intercepts free is the same on that scale, where its sums do not cancel.
    """

    inner: FullLikelihood

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood at parameters for the covariates as given."""
        size, centred = len(parameters), self.inner.layout.centring(self.inner.rows.centre) @ parameters
        return self.inner._evaluate(centred, np.eye(size), np.ones(size, bool))

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """As for the inner likelihood."""
        return self.inner.maximise(start, free)


def _best(found: list[Maximum], slack: float) -> Maximum:
    """The highest point reached; among those within `slack` of it, one that converged."""
    return max(found, key=lambda m: m.loglik + slack * m.converged if np.isfinite(m.loglik) else -np.inf)


def _observed(block: Block, edges: Floats) -> Ints:
    """How many rows are observed in some part of each period."""
    end = np.maximum(block["time"], block.get("upper", 0.0))
    entered = np.searchsorted(edges[1:], block.get("entry", np.zeros(len(end))), side="right")
    left = np.searchsorted(edges, end)
    return np.cumsum(np.bincount(entered, minlength=len(edges)) - np.bincount(left, minlength=len(edges)))[:-1]


def _cluster_scores(block: Block, layout: Layout, parameters: Floats) -> Block:
    return {"key": block["cluster"], "values": row_scores(block, layout, parameters) * block["weight"][:, None]}


def _subject_squares(block: Block, layout: Layout, parameters: Floats) -> Floats:
    return cross_product(row_scores(block, layout, parameters), block["weight"] ** 2 / frequency(block))


def _squares(keys: Ints, sums: Floats) -> Floats:
    return sums.T @ sums
