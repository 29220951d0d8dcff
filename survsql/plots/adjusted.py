"""Survival curves adjusted by a model."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.figure_options import FigureOptions
from survsql.errors import check_choice, count_of
from survsql.plots.parts.curve_panels import one_panel
from survsql.plots.parts.style import add_legend, styled_axes
from survsql.postfit.standardising.adjusted_table import Drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_adjusted(
    curves: Drawn,
    title: str,
    method: str,
    ax: "Axes | None",
    options: FigureOptions | None = None,
    *,
    kind: str = "survival",
    limits: bool,
    quantiles: Callable[[Floats], pl.DataFrame] | None = None,
) -> "Axes":
    """Draw the curves: as steps if every step is known, and otherwise as lines between the times that are."""
    check_choice("kind", kind, ("survival", "failure"))
    groups, is_failure = curves.labels, kind == "failure"
    if method == "risk-score":
        scores = [f"{100 * prob:g}% ({score:.3g})" for prob, score in groups.select("quantile", "score").iter_rows()]
        groups = groups.with_columns(pl.Series("quantile (score)", scores)).drop("quantile", "score")
    panel = one_panel(groups, options or FigureOptions(), float(curves.times[-1]))
    probs, options = panel.guides, panel.options
    guides = quantiles(probs)["time"].to_numpy().reshape(-1, len(probs)) if quantiles and len(probs) else None
    ax, time, lines = styled_axes(ax), np.append(0, curves.times) / panel.unit, []
    for index, style in enumerate(panel.styles):
        values = np.array([np.append(1, curves.values[name][index]) for name in ("survival", "lower", "upper")])
        height, lower, upper = 1 - values if is_failure else values
        if curves.complete:
            lines += ax.step(time, height, where="post", **style)
            # Each step's band must reach the next time, even where the next step has no limits.
            known = np.repeat(~np.isnan(height[1:]), 2)
            band = (np.repeat(time, 2)[1:-1], np.where(known, np.repeat(lower[:-1], 2), np.nan), upper[:-1].repeat(2))
        else:
            lines += ax.plot(time, height, marker="o" if len(time) <= 20 else None, markersize=3, **style)
            band = (time, lower, upper)
        if limits:
            ax.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0)
    ax.set_ylim(0, 1.02)
    sampled = "" if curves.complete else f", computed at {count_of(len(curves.times), 'time')}"
    if options.title is None:
        ax.set_title(title + sampled, loc="left", fontsize=10)
    label = curves.survival_label.removesuffix(" probability") if options.percent else curves.survival_label
    panel.label_axes(ax, curves.time_label, f"1 − {label.lower()}" if is_failure else label)
    if guides is not None:
        panel.draw_guides(ax, guides, probs if is_failure else 1 - probs)
    panel.finish(ax, [], [], "lower right" if is_failure else "lower left")
    if groups.width and options.legend:
        heading = ", ".join(groups.columns) if options.legend_title is None else options.legend_title
        add_legend(ax, lines, panel.labels, heading, "upper left" if is_failure else "upper right")
    return ax
