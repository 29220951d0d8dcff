"""Turnbull's curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.curves.interval.innermost import Curve
from survsql.plots.parts.style import add_legend, group_labels, line_style, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_INTERVALS = 4_000  # on one curve; beyond it, neighbours are drawn as one


def plot_turnbull(groups: pl.DataFrame, curves: Sequence[Curve], ax: "Axes | None") -> "Axes":
    """Draw each curve straight across its intervals of mass, and shade the boxes within which it could run."""
    labels, ax, lines, merged = group_labels(groups), styled_axes(ax), [], False
    for index, curve in enumerate(curves):
        style, n = line_style(index), int(np.isfinite(curve.stop).sum())
        first = np.arange(0, n, n // _MOST_INTERVALS + 1)
        last, merged = np.append(first[1:], n)[: len(first)] - 1, merged or len(first) < n
        levels = np.append(1.0, curve.survival)
        time = np.column_stack([curve.start[first], curve.stop[last]]).ravel()
        survival = np.column_stack([levels[first], levels[last + 1]]).ravel()
        end = curve.start[-1] if n < len(curve.stop) else curve.stop[-1]
        lines += ax.plot([0, *time, end], [1, *survival, levels[n]], **style)
        low, high = levels[last + 1], levels[first]
        boxes = np.column_stack([low, low, low, low]).ravel(), np.column_stack([low, high, high, low]).ravel()
        ax.fill_between(np.repeat(time, 2), *boxes, color=style["color"], alpha=0.2, linewidth=0)
    ax.set(xlabel="Time" + " (neighbouring intervals merged)" * merged, ylabel="Survival probability", ylim=(0, 1.02))
    ax.set_xlim(left=0)
    if groups.width:
        add_legend(ax, lines, labels, ", ".join(groups.columns))
    return ax
