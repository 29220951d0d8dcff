"""The censored scatterplot."""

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
