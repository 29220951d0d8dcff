"""Curves from a model: a covariate's effect, the baselines on a log-log scale, and the functions of a distribution."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.engine.blocks import take
from survsql.errors import DataError, check_choice
from survsql.fitting.state import FitState
from survsql.models.cox.smoothing import baseline_steps, time_label
from survsql.plots.curves import in_log_time, log_time_axis
from survsql.plots.parts.panels import panels
from survsql.plots.parts.style import (
    COLOURS,
    add_legend,
    add_note,
    add_text,
    check_range,
    group_labels,
    line_style,
    log_ratio_axis,
    plain,
    styled_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FUNCTIONS = {
    "survival": "Survival probability",
    "hazard": "Hazard",
    "cumulative-hazard": "Cumulative hazard",
    "density": "Density",
}
_WIDEST_BAND = 20  # by default, a band is shown up to this many times the curve's own extremes


def plot_effect(
    table: pl.DataFrame,
    reference: float,
    percentiles: Floats | None,
    ax: "Axes | None",
    labels: tuple[str, str],
    title: str | None,
    y_range: Sequence[float] | None,
) -> "Axes":
    """Draw an effect's table, whose last columns are the ratio and its limits."""
    check_range(y_range, above=0)
    value, *_, ratio, lower, upper = (column.to_numpy() for column in table.sort("value"))
    if not (known := np.isfinite(ratio) & (ratio > 0) & (value != reference)).any():
        raise DataError("There is nothing to draw: no ratio is known but that of the reference value.")
    ax = styled_axes(ax)
    ax.plot(value, ratio, **line_style(0))
    ax.fill_between(value, lower, upper, color=COLOURS[0], alpha=0.15, linewidth=0)
    ax.axhline(1, color="0.4", linewidth=0.8)
    ax.plot(reference, 1, "o", color="black", markersize=5)
    if percentiles is not None:
        within = percentiles[(percentiles >= value[0]) & (percentiles <= value[-1])]
        ax.plot(within, np.full(len(within), 0.015), "|", color="0.4", transform=ax.get_xaxis_transform())
    ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]), yscale="log")
    ax.margins(x=0.01, y=0.08)
    low, high = ax.get_ylim()
    shown = max(low, min(ratio[known].min(), 1) / _WIDEST_BAND), min(high, max(ratio[known].max(), 1) * _WIDEST_BAND)
    ax.set_ylim(*(shown if y_range is None else y_range))
    log_ratio_axis(ax)
    add_text(ax, f"Reference: {reference:g}", "upper left")
    if title is not None:
        ax.set_title(plain(title), loc="left")
    return ax


def plot_log_log(state: FitState, ax: "Axes | None") -> "Axes":
    """Draw each stratum's log cumulative hazard, for a row at the covariates' means, against log time."""
    if not state.inputs.strata:
        raise DataError("An adjusted log-log plot compares strata. Fit the model with the variable to check as strata.")
    steps = baseline_steps(state, "mean", "A log-log plot")
    labels = group_labels(steps.groups)
    events = (take(piece, piece["n_event"] > 0) for piece in steps.pieces())
    drawn, ax, lines = in_log_time(events, steps, float(steps.last_time().max())), styled_axes(ax), []
    for index, own in enumerate(drawn):
        lines += ax.step(own["time"], np.log(own["total"]), where="post", **line_style(index))
    ax.set(xlabel=plain(time_label(state)), ylabel="log(−log survival)")
    log_time_axis(ax)
    add_legend(ax, lines, labels, ", ".join(steps.groups.columns), "upper left")
    if state.terms:
        add_note(ax, f"Adjusted for {', '.join(state.terms)}")
    return ax


def plot_distribution(table: pl.DataFrame, name: str, kind: str | None, ax: Any) -> list["Axes"]:
    """Draw one function of a distribution, or all four. A further curve on the same axes gets the next colour."""
    if kind is not None:
        check_choice("kind", kind, _FUNCTIONS)
    kinds = list(_FUNCTIONS) if kind is None else [kind]
    axes = panels(len(kinds), ax)
    for panel, function in zip(axes, kinds, strict=True):
        heights = table[function.replace("-", "_")].to_numpy()
        panel.plot(table["time"].to_numpy(), heights, label=plain(name), **line_style(len(panel.lines)))
        panel.set(xlabel="Time", ylabel=_FUNCTIONS[function], xmargin=0)
        panel.autoscale()
        panel.set_ylim(0, 1.02 if function == "survival" else None)
    add_legend(axes[0], list(axes[0].lines), [str(line.get_label()) for line in axes[0].lines])
    return axes
