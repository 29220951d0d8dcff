"""Net survival curves, and rates with their limits."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.errors import DataError
from survsql.plots.parts.style import add_legend, group_labels, line_style, plain, styled_axes
from survsql.registry.rate_table import RateParts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survsql.registry.net.result import NetSurvival

_MOST_ROWS = 80
_CLOCKS = {"age": "Age", "year": "Calendar year", "time": "Years since the start"}


def plot_net_survival(
    net: "NetSurvival",
    groups: pl.DataFrame,
    breaks: Floats,
    ax: "Axes | None",
    *,
    standardised: bool,
    limits: bool,
    observed: bool,
) -> "Axes":
    """Draw a curve for each group and margin."""
    labels, table = group_labels(_named(groups)), net.at(breaks)
    ax, lines = styled_axes(ax), []
    for index, curve in enumerate(table.iter_slices(len(breaks))):
        style, time = line_style(index), curve["time"].to_numpy()
        lines += ax.plot(time, curve["survival"].to_numpy(), **style)
        if limits:
            lower, upper = (curve[name].fill_null(curve["survival"]).to_numpy() for name in ("lower", "upper"))
            ax.fill_between(time, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
        if observed:
            ax.plot(time, curve["observed"].to_numpy(), color=style["color"], linewidth=0.6)
    top = min(float(np.nanmax(table["survival"].to_numpy())), 1.5)
    ylabel = "Age-standardised net survival" if standardised else "Net survival"
    ax.set(xlabel=_CLOCKS["time"], xlim=(0, breaks[-1]), ylim=(0, top * 1.02))
    ax.set_ylabel(ylabel + " (thin: observed)" * observed)
    if groups.width:
        add_legend(ax, lines, labels, ", ".join(groups.columns))
    return ax


def plot_rates(rates: RateParts, ax: "Axes | None") -> "Axes":
    """Draw the ratios along the first clock, with a line for each group and other band; or a row for each group."""
    table = rates.table
    keys = [*rates.groups, *rates.clocks[1:]]
    if not rates.clocks:
        return _plot_rows(rates, table, keys, ax)
    clock, lines = rates.clocks[0], []
    labels = group_labels(_named(table.select(keys).unique(maintain_order=True)) if keys else pl.DataFrame())
    ax = styled_axes(ax)
    for index, part in enumerate(table.partition_by(keys) if keys else [table]):
        x, value, lower, upper = (part[name].to_numpy() for name in (clock, rates.ratio, "lower", "upper"))
        lines += ax.plot(x, value, marker="o", markersize=3.5, **line_style(index))
        ax.vlines(x, lower, upper, color=line_style(index)["color"], linewidth=0.9)
    if rates.ratio == "smr":
        ax.axhline(1, color="0.6", linewidth=0.8)
    if clock != "time":
        ax.locator_params("x", integer=True)
    ax.set(xlabel=f"{_CLOCKS[clock]}, at the start of the band", ylabel=rates.axis_label, ylim=(0, None))
    if keys:
        add_legend(ax, lines, labels, ", ".join(keys))
    return ax


def _plot_rows(rates: RateParts, table: pl.DataFrame, keys: list[str], ax: "Axes | None") -> "Axes":
    if table.height > _MOST_ROWS:
        raise DataError(f"A plot shows at most {_MOST_ROWS} rows, and there are {table.height:,}. Filter first.")
    labels = [plain(", ".join(row)) for row in _named(table.select(keys)).iter_rows()] if keys else ["All"]
    ax, y, colour = styled_axes(ax, height=1.2 + 0.25 * table.height), np.arange(table.height), line_style(0)["color"]
    ax.hlines(y, table["lower"].to_numpy(), table["upper"].to_numpy(), color=colour)
    ax.plot(table[rates.ratio].to_numpy(), y, "o", color=colour, markersize=4)
    if rates.ratio == "smr":
        ax.axvline(1, color="0.6", linewidth=0.8)
    ax.set_yticks(y, labels)
    ax.set(xlabel=rates.axis_label, xlim=(0, None), ylim=(table.height - 0.5, -0.5))
    return ax


def _named(groups: pl.DataFrame) -> pl.DataFrame:
    """The labels as text, with 'All' for a total."""
    return pl.DataFrame({c.name: ["All" if value is None else str(value) for value in c.to_list()] for c in groups})
