"""Scatter plots of residuals of any number of rows, read as a stream."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from duckdb import DuckDBPyRelation

from survsql.arrays import Floats
from survsql.engine.quoting import identifier
from survsql.errors import DataError
from survsql.numerics.smoothing import lowess, lowess_variance
from survsql.plots.parts.panels import add_note
from survsql.plots.parts.style import COLOURS, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 5_000
_BINS = 100
_SPAN = 0.5
_EXTREMES = 200


@dataclass(frozen=True)
class Cloud:
    """Points in a relation, by the names of its columns. Those with no finite x or y are left out."""

    relation: DuckDBPyRelation
    x: str
    y: str
    weight: str | None = None
    scale: Callable[[Floats], Floats] = np.asarray  # applied to x

    def pieces(self) -> Iterator[Floats]:
        """Arrays (n, 3) of x, y and weight."""
        x, y, weight = identifier(self.x), identifier(self.y), identifier(self.weight) if self.weight else "1"
        listed = f"{x}::DOUBLE AS x, {y}::DOUBLE AS y, {weight}::DOUBLE AS weight"
        for batch in self.relation.project(listed).to_arrow_reader(131_072):
            xs, ys, weights = (column.to_numpy(zero_copy_only=False) for column in batch.columns)
            points = np.column_stack([self.scale(xs), ys, weights])
            yield points[np.isfinite(points).all(axis=1)]

    def sample(self, extremes: int = 0) -> tuple[Floats, int]:
        """At most `MOST_POINTS` points, at random but for the `extremes` with the largest |y|; and how many exist."""
        random, count, kept = np.random.default_rng(0), 0, np.empty((0, 4))
        for points in self.pieces():
            count += len(points)
            kept = np.vstack([kept, np.column_stack([points, random.random(len(points))])])
            if len(kept) > MOST_POINTS:
                ticket = kept[:, 3].copy()  # the lowest ones stay
                ticket[np.argpartition(-np.abs(kept[:, 1]), extremes)[:extremes]] = -1
                kept = kept[np.argpartition(ticket, MOST_POINTS)[:MOST_POINTS]]
        if not count:
            raise DataError("There is nothing to plot: every point is missing.")
        return kept[:, :3], count

    def bin_means(self, cuts: Floats) -> Floats:
        """A point for each bin that has any: the weighted means of x and y, and the total weight."""
        sums = np.zeros((3, len(cuts) + 1))
        for x, y, weight in (points.T for points in self.pieces()):
            place = np.searchsorted(cuts, x)
            sums += [np.bincount(place, values, len(cuts) + 1) for values in (weight * x, weight * y, weight)]
        x, y, weight = sums[:, sums[2] > 0]
        return np.column_stack([x / weight, y / weight, weight])


def plot_trend(
    cloud: Cloud, ax: Axes, x_label: str, y_label: str, *, level: float | None = 0.0, spread: float | None = None
) -> None:
    """The points, or the means of bins if they are many, with a lowess smooth.

    The dashed line is level or, with `level=None`, the least-squares line. `spread` is the half-width of the limits of
    one point of weight 1, from which the smooth gets a band.
    """
    points, count = cloud.sample()
    if count > len(points):
        points = cloud.bin_means(np.unique(np.quantile(points[:, 0], np.arange(1, _BINS) / _BINS)))
        add_note(ax, f"Means of {count:,} points in {len(points)} bins")
    x, y, weight = points[np.argsort(points[:, 0], kind="stable")].T
    _dots(ax, x, y, x_label, y_label)
    # No robustness iterations: they would follow the median, and it is the mean of these residuals that matters.
    smooth = lowess(x, y, weight / weight.min(), span=_SPAN, iterations=0)
    ax.plot(x, smooth, color=COLOURS[1], linewidth=2)
    if spread is not None:
        width = spread * np.sqrt(lowess_variance(x, weight / weight.min(), span=_SPAN) / weight.min())
        ax.fill_between(x, smooth - width, smooth + width, color=COLOURS[1], alpha=0.2, linewidth=0)
    if level is not None:
        ax.axhline(level, color="0.2", linestyle="--", linewidth=1)
    elif x[0] < x[-1]:
        line = np.polynomial.Polynomial.fit(x, y, 1, w=np.sqrt(weight))
        ax.plot(x[[0, -1]], line(x[[0, -1]]), color="0.2", linestyle="--", linewidth=1)


def plot_influence(cloud: Cloud, ax: Axes, x_label: str, y_label: str) -> None:
    """The points or, if they are many, the most extreme ones and a sample of the rest."""
    points, count = cloud.sample(_EXTREMES)
    if count > len(points):
        add_note(ax, f"The {_EXTREMES} largest of {count:,}, and {len(points) - _EXTREMES:,} at random")
    _dots(ax, points[:, 0], points[:, 1], x_label, y_label)
    ax.axhline(0, color="0.2", linestyle="--", linewidth=1)


def _dots(ax: Axes, x: Floats, y: Floats, x_label: str, y_label: str) -> None:
    ax.scatter(x, y, s=12, color=COLOURS[0], alpha=0.7 if len(x) < 500 else 0.35, linewidths=0)
    ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
