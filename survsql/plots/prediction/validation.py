"""Calibration plots and decision curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.errors import DataError
from survsql.plots.parts.panels import MOST_PANELS, panels
from survsql.plots.parts.style import COLOURS, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(table: pl.DataFrame, groups: pl.DataFrame, curve: pl.DataFrame, ax: Any) -> "Axes | list[Axes]":
    """Observed against predicted risk, with a panel for each time."""
    if table.height > MOST_PANELS:
        raise DataError(f"A figure has at most {MOST_PANELS} panels, and there are {table.height} times. Give fewer.")
    axes = [styled_axes(None, width=4.8, height=4.8)] if ax is None and table.height == 1 else panels(table.height, ax)
    for panel, time in zip(axes, table["time"], strict=True):
        points, line = (_arrays(frame.filter(time=time)) for frame in (groups, curve))
        top = (
            min(1.05 * np.nanmax([*points["upper"], *points["predicted"], *line["predicted"], *line["observed"]]), 1)
            or 1
        )
        panel.plot([0, top], [0, top], color="0.3", linestyle="--", linewidth=1, label="Perfect calibration")
        if len(line["predicted"]):
            panel.fill_between(
                line["predicted"], line["lower"], line["upper"], color=COLOURS[0], alpha=0.15, linewidth=0
            )
            panel.plot(line["predicted"], line["observed"], color=COLOURS[0], linewidth=1.8, label="Smooth curve")
        panel.vlines(points["predicted"], points["lower"], points["upper"], color=COLOURS[1], linewidth=1)
        panel.plot(points["predicted"], points["observed"], "o", color=COLOURS[1], markersize=4, label="Risk groups")
        panel.set(xlabel=f"Predicted risk by time {time:g}", ylabel="Observed risk", xlim=(0, top), ylim=(0, top))
    axes[0].legend(frameon=False, loc="best", fontsize="small")
    return axes[0] if len(axes) == 1 else axes


def plot_decision_curve(table: pl.DataFrame, ax: "Axes | None") -> "Axes":
    """Net benefit against the threshold, with a colour for each time."""
    by_time = table.partition_by("time", maintain_order=True)
    if len(by_time) > len(COLOURS):
        raise DataError(
            f"A decision curve shows at most {len(COLOURS)} times, and there are {len(by_time)}. Give fewer."
        )
    ax = styled_axes(ax)
    for colour, frame in zip(COLOURS, by_time, strict=False):
        line, when = _arrays(frame), f", by time {frame['time'][0]:g}"
        style: dict[str, Any] = {"color": colour, "marker": "o" if frame.height < 10 else None}
        ax.plot(line["threshold"], line["net_benefit"], linewidth=1.8, label=f"Treat by the model{when}", **style)
        ax.plot(line["threshold"], line["treat_all"], linewidth=1, linestyle="--", label=f"Treat all{when}", **style)
    ax.axhline(0, color="0.3", linewidth=1, label="Treat none")
    top = np.nanmax([*table["net_benefit"].to_numpy(), *table["treat_all"].to_numpy(), 0.001])
    ax.set(xlabel="Threshold risk", ylabel="Net benefit", ylim=(-0.15 * top, 1.08 * top))
    # Beyond the highest prediction nobody is treated, and there is nothing to see.
    if 0 < (used := table.filter(pl.col("treated") > 0)["threshold"].to_numpy()).size < table.height:
        ax.set_xlim(0, min(1.15 * used.max() + 0.01, 1))
    ax.legend(frameon=False, loc="upper right")
    return ax


def _arrays(frame: pl.DataFrame) -> dict[str, Any]:
    return {column.name: column.to_numpy() for column in frame}
