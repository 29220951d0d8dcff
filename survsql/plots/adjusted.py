"""Survival curves adjusted by a model."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.errors import count_of
from survsql.plots.parts.style import add_legend, group_labels, line_style, plain, styled_axes
from survsql.postfit.standardising.adjusted_table import Drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_adjusted(curves: Drawn, title: str, method: str, ax: "Axes | None", *, limits: bool) -> "Axes":
    """Draw the curves: as steps if every step is known, and otherwise as lines between the times that are."""
    groups = curves.labels
    if method == "risk-score":
        scores = [f"{100 * prob:g}% ({score:.3g})" for prob, score in groups.select("quantile", "score").iter_rows()]
        groups = groups.drop("quantile", "score").hstack([pl.Series("quantile (score)", scores)])
    labels, ax = group_labels(groups), styled_axes(ax)
    time, lines = np.append(0, curves.times), []
    for index in range(len(labels)):
        style = line_style(index)
        survival, lower, upper = (np.append(1, curves.values[name][index]) for name in ("survival", "lower", "upper"))
        if curves.complete:
            lines += ax.step(time, survival, where="post", **style)
            # Each step's band must reach the next time, even where the next step has no limits.
            known = np.repeat(~np.isnan(survival[1:]), 2)
            band = (np.repeat(time, 2)[1:-1], np.where(known, np.repeat(lower[:-1], 2), np.nan), upper[:-1].repeat(2))
        else:
            lines += ax.plot(time, survival, marker="o" if len(time) <= 20 else None, markersize=3, **style)
            band = (time, lower, upper)
        if limits:
            ax.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0)
    ax.set(xlabel=plain(curves.time_label), ylabel=curves.survival_label, ylim=(0, 1.02))
    ax.set_xlim(0, 1.02 * (time[-1] or 1))
    sampled = "" if curves.complete else f", computed at {count_of(len(curves.times), 'time')}"
    ax.set_title(title + sampled, loc="left", fontsize=10)
    if groups.width:
        add_legend(ax, lines, labels, ", ".join(groups.columns))
    return ax
