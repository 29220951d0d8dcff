"""A spline model's likelihood, and the search for times at which its hazard is negative.

Nothing holds the spline to rise. The likelihood only keeps the hazard positive at each event.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.fitting.likelihood import Geometry
from survsql.models.parametric.layout import FamilyLayout
from survsql.models.parametric.likelihood import FullLikelihood
from survsql.models.spline.family import SplineFamily
from survsql.numerics.newton import Maximum


@dataclass(frozen=True)
class SplineLikelihood(FullLikelihood):
    """The likelihood of a `SplineFamily`."""

    @property
    def family(self) -> SplineFamily:
        """The layout's family."""
        return cast(SplineFamily, self.layout.family)

    def starts(self, asked: Bools) -> list[Floats]:
        """No effects, and the straight line that is a constant hazard on the hazard scale."""
        sums, start = self.sums, np.zeros(self.layout.size)
        start[0] = math.log(sums.events / sums.exposure) - sums.offset / sums.weight
        start[self.layout.parts[1].intercepts] = 1
        return [start]

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        """A column that is aliased in the second formula is aliased with every function of time."""
        products, magnitude, scale, _ = super().geometry(point, wanted)
        intercept, slopes, _ = self.layout.parts[1]
        across = products[intercept, slopes]
        centred, magnitude = products[slopes, slopes] - across.T @ across / self.sums.weight, magnitude.copy()
        spreads = [np.std(value) for value, _ in self.family.functions(self.family.grid)[1:]]
        for coordinate, spread in zip(self.layout.makers[2:], spreads, strict=True):
            if coordinate.constant is not None:
                scale[coordinate.constant] = spread
            else:
                own = coordinate.slopes
                products[own, own], magnitude[own], scale[own] = centred, magnitude[slopes], scale[slopes] * spread
        return Geometry(products, magnitude, scale)

    def is_flat(self, found: Maximum, scale: Floats) -> bool:
        """The basis functions are nearly collinear by design, so only the first formula's coefficients are judged."""
        judged = np.zeros(len(scale))
        judged[self.layout.parts[0].slopes] = 1
        return super().is_flat(replace(found, covariance=found.covariance * judged), scale)

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        return math.inf

    def negative_hazard(self, parameters: Floats) -> tuple[float, float, float] | None:
        """The first and last times at which some row's hazard is negative, and the share of rows with such a time."""
        grid = self.family.grid
        derivatives = np.array([np.broadcast_to(slope, grid.shape) for _, slope in self.family.functions(grid)])
        count = partial(_negative, layout=self.layout, parameters=parameters, derivatives=derivatives)
        if self.layout.widths[1]:
            by_time, weight, whole = self.rows.blocks.sum(count)
        else:
            by_time, weight, whole = count({"x": np.zeros((1, self.layout.widths[0])), "weight": np.ones(1)})
        if not weight:
            return None
        times = np.r_[0, np.exp(grid[1:-1]), math.inf][by_time > 0]
        return float(times[0]), float(times[-1]), weight / whole


def _negative(
    block: Block, layout: FamilyLayout, parameters: Floats, derivatives: Floats
) -> tuple[Floats, float, float]:
    """How many rows have a falling spline at each time; the weight of those that ever do; and the weight of all."""
    by_time, weight = np.zeros(derivatives.shape[1]), 0.0
    for rows in layout.slices(block, ("x", "weight"), per_row=4):
        coefficients = [jet.value for jet in layout.coordinates(rows, parameters)[1:]]
        falls = np.column_stack(np.broadcast_arrays(*coefficients)) @ derivatives < 0
        by_time += falls.sum(axis=0)
        weight += float(rows["weight"] @ falls.any(axis=1))
    return by_time, weight, float(block["weight"].sum())
