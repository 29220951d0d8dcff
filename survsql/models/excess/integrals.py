"""Means, over some rows, of what net survival R and the population's survival P give together.

    alive(t) = P(t) R(t)        other(t) = integral of R d(1 - P)        years(t) = integral of P R

Those who are neither alive nor dead of other causes have died of the disease. P is cheap, and has a kink at each
birthday and new year. R is costly and smooth. So R is found at a few nodes in each panel of log time and interpolated,
and the integrals go by Simpson's rule over short cells. All of it is linear in R, so R's gradient takes the same path.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.models.parametric.predictor import FamilyCurves

_NODES = np.polynomial.chebyshev.chebpts1(8)
_EARLY = np.exp(np.arange(-9.0, -2, 1.5))  # in years, the ends of the first panels; later ones grow by `_GROWTH`
_GROWTH = 1.6
_CELLS_A_YEAR, _FEWEST_CELLS, _MOST_CELLS = 24, 8, 64  # the last two are for a panel
_SIMPSON = np.array([1, 4, 1]) / 6
# The integral of f dg over a cell is f' M g, for quadratics f and g that are given at its start, middle and end.
_STIELTJES = np.array([[-3, 4, -1], [-4, 0, 4], [1, -4, 3]]) / 6


class Totals(NamedTuple):
    """Weighted sums at each time (k, 1 + size): the value, and then its derivatives by the parameters."""

    alive: Floats
    other: Floats
    years: Floats
    expected_years: Floats  # the integral of P alone


def net_with_gradient(curves: FamilyCurves, rows: Block, times: Floats) -> Floats:
    """(n, k, 1 + size): R, and then its derivatives."""
    log_cumulative, gradient = curves.with_gradients(rows, times, "log_cumulative")
    cumulative = np.where(times > 0, np.exp(np.minimum(log_cumulative, 7.0)), 0.0)[:, :, None]
    relative = np.dstack([np.ones_like(cumulative), np.where(cumulative > 0, -cumulative * gradient, 0)])
    return np.asarray(np.exp(-cumulative) * relative)


def totals(
    curves: FamilyCurves, rows: Block, expected: Callable[[Floats], Floats], times: Floats, year: float
) -> Totals:
    """The sums over rows whose P is `expected`, which gives (n, m) for m times. A `year` is so many units of time."""
    width = 1 + curves.layout.size
    ends, steps, alive = [np.zeros(1)], [np.zeros((1, 3, width))], [np.eye(1, width) * rows["weight"].sum()]
    for edges, nodes in _panels(times, curves.layout.family.joins, year):
        points = np.append(np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) / 2]).ravel(), edges[-1])
        cells = 2 * np.arange(len(edges) - 1)[:, None] + np.arange(3)  # (cells, 3) places among the points
        weighted = expected(points) * rows["weight"][:, None]
        products = np.zeros((len(points), len(nodes), width))  # the sums of P at each point times R at each node
        if weighted.max() > 1e-13 * rows["weight"].max():
            products = np.tensordot(weighted, net_with_gradient(curves, rows, nodes), (0, 0))
        interpolation = _interpolation(points, nodes)
        both = np.einsum("mk,mkw->mw", interpolation, products)
        step, lengths = np.zeros((len(cells), 3, width)), np.diff(edges)
        step[:, 0] = -np.einsum("cak,ab,cbkw->cw", interpolation[cells], _STIELTJES, products[cells], optimize=True)
        step[:, 1] = lengths[:, None] * (_SIMPSON @ both[cells])
        step[:, 2, 0] = lengths * (weighted.sum(axis=0)[cells] @ _SIMPSON)
        ends.append(edges[1:])
        steps.append(step)
        alive.append(both[2::2])
    places = np.searchsorted(np.concatenate(ends), times)
    return Totals(np.concatenate(alive)[places], *np.concatenate(steps).cumsum(axis=0)[places].swapaxes(0, 1))


def _panels(times: Floats, joins: tuple[float, ...], year: float) -> Iterator[tuple[Floats, Floats]]:
    """The edges of each panel's cells, which include the times asked for, and its nodes."""
    if (last := times.max()) == 0:
        return
    later = _EARLY[-1] * year * _GROWTH ** np.arange(1, 60)
    ends = np.unique(np.minimum([times[times > 0].min(), *(_EARLY * year), *later, *joins, last], last))
    yield np.array([0, ends[0]]), ends[:1]  # so short that R is taken as constant
    for start, end in itertools.pairwise(ends):
        count = min(max(math.ceil((end - start) / year * _CELLS_A_YEAR), _FEWEST_CELLS), _MOST_CELLS)
        edges = np.union1d(np.linspace(start, end, count + 1), times[(times > start) & (times < end)])
        yield edges, start * (end / start) ** ((_NODES + 1) / 2) if end > start * (1 + 1e-9) else edges[-1:]


def _interpolation(points: Floats, nodes: Floats) -> Floats:
    """(points, nodes): the weights that give a polynomial in log time at the points, from its values at the nodes."""
    if len(nodes) == 1:
        return np.ones((len(points), 1))
    place = 2 * np.log(points / points[0]) / np.log(points[-1] / points[0]) - 1
    at_points, at_nodes = (np.polynomial.chebyshev.chebvander(x, len(nodes) - 1) for x in (place, _NODES))
    return np.asarray(at_points @ np.linalg.inv(at_nodes))
