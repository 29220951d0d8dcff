"""Plots with a mark for each subject: the censored scatterplot, and follow-up lines."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.survival.points import sample_points
from survsql.data.reading.sources import takes_where

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 60  # follow-up lines that have room for their labels


@takes_where
def censored_scatter(
    source: Any,
    time: str,
    event: str,
    covariate: str,
    *,
    curve: Callable[[Floats], Floats] | None = None,
    max_points: int = 5_000,
    ax: "Axes | None" = None,
    connection: DuckDBPyConnection | None = None,
) -> "Axes":
    """Plot time against a covariate, with one symbol for events and another for censorings.

    Parameters
    ----------
    source, time, event, connection
        As for `kaplan_meier`.
    covariate
        A numeric column or expression.
    curve
        A function from an array of covariate values to times, such as a model's fitted times, to draw as a line.
    max_points
        Beyond this many rows, a random sample is drawn, and the figure says so.
    ax
        The axes to draw on; new ones by default.

    Examples
    --------
    >>> ss.censored_scatter(trial, "weeks", "relapsed", "arm = 'placebo'").get_ylabel()
    'weeks'
    """
    return sample_points(source, time, event, covariate, max_points=max_points, connection=connection).plot(ax, curve)


def plot_points(
    points: pl.DataFrame,
    labels: tuple[str, str],
    notes: Sequence[str],
    ax: "Axes | None",
    curve: Callable[[Floats], Floats] | None,
) -> "Axes":
    """Draw the points, and a fitted curve over their range."""
    from survsql.plots.parts.style import COLOURS, add_note, plain, styled_axes

    ax = styled_axes(ax)
    x, time, event = (column.to_numpy() for column in points)
    look: dict[str, Any] = {"markersize": 5} if len(x) <= 500 else {"markersize": 2.5, "alpha": 0.5}
    ax.plot(x[event], time[event], "x", color=COLOURS[0], label="Event", **look)
    ax.plot(x[~event], time[~event], "o", color=COLOURS[1], fillstyle="none", label="Censored", **look)
    if curve is not None:
        grid = np.linspace(x.min(), x.max(), 200)
        ax.plot(grid, curve(grid), color="black", linewidth=1.6, label="Fitted")
    ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.3)
    for note in notes:
        add_note(ax, note)
    return ax


def plot_lines(lines: pl.DataFrame, time_label: str, notes: Sequence[str], ax: "Axes | None") -> "Axes":
    """Draw each row from `entry` to `time`, the first at the top."""
    from survsql.plots.parts.style import COLOURS, add_legend, add_note, plain, styled_axes

    is_few = lines.height <= _MOST_NAMED
    ax = styled_axes(ax, height=min(max(1.2 + 0.13 * lines.height, 3), 8))
    entry, time, event = (lines[name].to_numpy() for name in ("entry", "time", "event"))
    place, size = np.arange(lines.height), 5 if is_few else 2
    ax.hlines(place, entry, time, color="0.35", linewidth=1 if is_few else 0.4)
    marks = ax.plot(time[event], place[event], "x", color=COLOURS[1], markersize=size)
    marks += ax.plot(time[~event], place[~event], "o", color=COLOURS[0], markerfacecolor="white", markersize=size)
    ax.set(xlabel=plain(time_label), ylabel="Subject", ylim=(lines.height, -1), yticks=[])
    if is_few and "label" in lines.columns:
        ax.set_yticks(place, [plain(label) for label in lines["label"].fill_null("")], fontsize=8)
    if lines["time"].dtype.is_temporal():
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    add_legend(ax, marks, ["Event", "Censored"])
    for note in notes:
        add_note(ax, note)
    return ax
