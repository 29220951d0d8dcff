"""The likelihood of a parametric model."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.row_values import RowValues
from survsql.errors import DataError
from survsql.fitting.bounds import Reach
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.fitting.search import Search
from survsql.models.parametric.contributions import evaluate_block, expected_events, prepared, row_scores
from survsql.models.parametric.families import FAMILIES
from survsql.models.parametric.layout import FamilyLayout
from survsql.models.parametric.starts import Moments, constant_hazard, least_squares, moments
from survsql.numerics.newton import Evaluation, Maximum

_FLAT = 1e12  # a variance this large, for one row and in units of the scale, is no information at all
_FLAT_SHAPE = 1e7  # and this large, for a shape and one event
_MANY_EVENTS = 10_000  # from here on, the log-likelihood is near enough to concave to bound


def with_logarithms(rows: ModelRows) -> ModelRows:
    """Rows that are ready for any family. Their logarithms of time are taken once."""
    blocks = rows.blocks.packed
    return rows if blocks.sum(_is_prepared) else replace(rows, blocks=blocks.with_columns(prepared))


@dataclass(frozen=True)
class FullLikelihood(Likelihood):
    """The likelihood of rows that have been through `with_logarithms`."""

    is_concave = False

    rows: ModelRows
    layout: FamilyLayout

    @cached_property
    def sums(self) -> Moments:
        """The rows' moments."""
        return self.rows.blocks.packed.sum(moments)

    @property
    def event_weight(self) -> float:
        return self.sums.events if self.rows.event_sums is None else self.rows.event_sums[1]

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        wanted = np.ones(len(parameters), bool) if wanted is None else wanted
        summarise = partial(evaluate_block, layout=self.layout, parameters=parameters, wanted=wanted)
        return self.rows.blocks.packed.sum(summarise)

    def score(self, parameters: Floats, wanted: Bools) -> Floats:
        summarise = partial(evaluate_block, layout=self.layout, parameters=parameters, wanted=wanted, curved=False)
        return self.rows.blocks.packed.sum(summarise).score

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        """That of each formula's own columns. A shape is never aliased."""
        layout, sums = self.layout, self.sums
        products, scale = np.eye(layout.size) * sums.weight, np.ones(layout.size)
        for intercept, slopes, columns in layout.parts:
            own, place = slice(intercept.start, slopes.stop), np.r_[0, np.arange(columns.start, columns.stop) + 1]
            products[own, own] = sums.products[np.ix_(place, place)]
            scale[slopes] = np.sqrt(np.diag(products)[slopes] / sums.weight)
        scale[layout.size - layout.n_shapes :] = layout.family.shape_units(sums.time / sums.weight)
        return Geometry(products, np.diag(products), scale)

    def starts(self, asked: Bools) -> list[Floats]:
        sums, family, (width,) = self.sums, self.layout.family, self.layout.widths
        starts = [constant_hazard(family, sums, width, sums.exposure / sums.events)]
        if family.starts_from:
            starts = [np.append(self._special_case(name, asked[:-1]), shape) for name, shape in family.starts_from]
        elif family.accelerated and family.shapes:
            usable = self.geometry(starts[0], asked).independent(np.r_[True, asked[1:]])
            starts.append(least_squares(sums, usable[: 1 + width]))
        return (
            starts
            if len(starts) == 1
            else sorted(starts, key=lambda start: -np.nan_to_num(self.loglik(start), nan=-np.inf))
        )

    def is_flat(self, found: Maximum, scale: Floats) -> bool:
        """A curved ridge keeps a trace of information, so shapes, which collinearity cannot affect, fail sooner."""
        variance, unit = np.diag(found.covariance) * scale**2, self.rows.weight_unit
        of_shapes = variance[self.layout.size - self.layout.n_shapes :] * min(self.event_weight, 1e3 * unit)
        weight = unit * max(self.rows.tally.n, self.rows.n_rows)
        return bool((variance * weight > _FLAT).any() or (of_shapes > _FLAT_SHAPE).any())

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.rows.blocks, partial(row_scores, layout=self.layout, parameters=parameters))

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return RowValues.of(self.rows.blocks, partial(_row_events, layout=self.layout, parameters=parameters))

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        """As for Cox, on the scale of the standardised residual, with a wide allowance for intercept and shape."""
        family, is_slope = self.layout.family, self.layout.is_slope
        if self.rows.tally.n_events < _MANY_EVENTS or family.is_bulky or self.rows.cohort.has("background"):
            return math.inf
        covariance, own = np.linalg.inv(information[np.ix_(mask, mask)]), is_slope[mask]
        slopes = self._reach.rate(np.linalg.inv(covariance[np.ix_(own, own)]), mask[is_slope])
        errors = np.sqrt(np.diag(covariance)[~own]) * self.geometry(parameters, mask).scale[~is_slope]
        steepness = math.exp(-parameters[-1]) if family.accelerated and family.shapes else 1.0
        return float(steepness * (slopes + 2 * errors[0]) + 10 * errors[1:].max(initial=0))

    def check_periods(self) -> None:
        """Refuse breaks that leave a period in which nobody was observed: its hazard could be anything."""
        if breaks := self.layout.family.breaks:
            edges = np.array([0, *breaks, np.inf])
            for j in np.flatnonzero(self.rows.blocks.sum(partial(_observed, edges=edges)) == 0):
                raise DataError(f"Nobody is at risk between {edges[j]:.12g} and {edges[j + 1]:.12g}. Drop a break.")

    @cached_property
    def _reach(self) -> Reach:
        return Reach.of(self.rows.blocks.sum, self.rows.means - self.rows.centre)

    def _special_case(self, name: str, asked: Bools) -> Floats:
        simpler = FullLikelihood(self.rows, FamilyLayout.of(FAMILIES[name], self.layout.widths))
        return Search(simpler, weight_unit=self.rows.weight_unit).run(None, asked).estimate


def _is_prepared(block: Block) -> int:
    return int("exact" in block)


def _row_events(block: Block, layout: FamilyLayout, parameters: Floats) -> Floats:
    return np.column_stack([block["event"], expected_events(block, layout, parameters)])


def _observed(block: Block, edges: Floats) -> Ints:
    """How many rows are observed in some part of each period."""
    end = np.maximum(block["time"], block.get("upper", 0.0))
    entered = np.searchsorted(edges[1:], block.get("entry", np.zeros(len(end))), side="right")
    left = np.searchsorted(edges, end)
    return np.cumsum(np.bincount(entered, minlength=len(edges)) - np.bincount(left, minlength=len(edges)))[:-1]
