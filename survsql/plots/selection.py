"""Plots for building and checking a model: the shape of an effect, a score's histogram, and calibration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.errors import DataError
from survsql.plots.parts.style import COLOURS, add_note, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_shape(
    table: pl.DataFrame, x_label: str, y_label: str, ax: "Axes | None", *, points: bool = False, note: str | None = None
) -> "Axes":
    """`coef` against `value`, with `lower` and `upper` if the table has them: as bars at points, or else as a band."""
    ax = styled_axes(ax)
    value = table["value"].to_numpy()
    ax.plot(value, table["coef"].to_numpy(), color=COLOURS[0], linewidth=1.8, marker="o" if points else None)
    if "lower" in table.columns:
        lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
        if points:
            ax.vlines(value, lower, upper, color=COLOURS[0], linewidth=1)
        else:
            ax.fill_between(value, lower, upper, color=COLOURS[0], alpha=0.15, linewidth=0)
        ax.axhline(0, color="0.2", linestyle="--", linewidth=1)
    if note:
        add_note(ax, note)
    ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
    return ax


def plot_scores(edges: Floats, counts: Floats, breaks: Sequence[float], ax: "Axes | None") -> "Axes":
    """A histogram, with a line at each boundary between risk groups."""
    ax = styled_axes(ax)
    ax.bar(edges[:-1], counts, np.diff(edges), align="edge", color=COLOURS[0], edgecolor="white", linewidth=0.5)
    for cut in breaks:
        ax.axvline(cut, color=COLOURS[1], linestyle="--", linewidth=1.4)
    ax.set(xlabel="Prognostic index", ylabel="Subjects")
    return ax


def plot_calibration(table: pl.DataFrame, time: float, ax: "Axes | None") -> "Axes":
    """Each risk group's observed survival against that predicted, and the line on which they would agree."""
    if table["predicted"].null_count() == table.height:
        raise DataError("There is no predicted survival to plot: that takes a fitted model, and a time in follow-up.")
    ax = styled_axes(ax, width=4.8, height=4.8)
    predicted, observed, lower, upper = (table[name].to_numpy() for name in ("predicted", "survival", "lower", "upper"))
    ax.plot([0, 1], [0, 1], color="0.2", linestyle="--", linewidth=1)
    ax.vlines(predicted, lower, upper, color=COLOURS[0], linewidth=1)
    ax.plot(predicted, observed, "o", color=COLOURS[0], clip_on=False)
    ax.set(xlabel=f"Predicted survival at {time:g}", ylabel="Observed (Kaplan-Meier)", xlim=(0, 1), ylim=(0, 1))
    return ax
