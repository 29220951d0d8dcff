"""Life tables and hazards."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.arrays import Floats
from survsql.curves.life_tables.intervals import Intervals
from survsql.errors import check_choice
from survsql.numerics.inference import rate_limits
from survsql.plots.curves import shade_steps
from survsql.plots.parts.style import add_legend, add_note, group_labels, line_style, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Columns = Mapping[str, Floats]

_POPULATION_KINDS = {
    "survival": ("survival", "Survival probability"),
    "hazard": ("rate", "Deaths per person-year"),
    "life-expectancy": ("life_expectancy", "Life expectancy, years"),
    "probability": ("probability", "Probability of dying in the interval"),
    "survivors": ("survivors", "Survivors"),
}
_ON_LOG_SCALE = ("hazard", "probability", "survivors")


def plot_life_table(
    table: Intervals, ax: "Axes | None", time_label: str, conf_level: float, *, kind: str, limits: bool, steps: bool
) -> "Axes":
    """Draw an actuarial table's survival, hazard or density."""
    check_choice("kind", kind, ("survival", "hazard", "density"))

    def draw(ax: "Axes", rows: Columns, style: dict[str, Any]) -> Any:
        edges = _edges(rows)
        if kind != "survival":
            bounds = rate_limits(rows[kind], rows[f"{kind}_std_err"], "log", conf_level)
            return _draw_bands(ax, edges, rows[kind], bounds if limits else None, style)
        survival, lower, upper = (np.append(1, rows[name][: len(edges) - 1]) for name in ("survival", "lower", "upper"))
        if limits and steps:
            shade_steps(ax, edges, lower[:-1], upper[:-1], style["color"])
        elif limits:
            ax.fill_between(edges, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
        shape = {"drawstyle": "steps-post"} if steps else {"marker": "o" if len(edges) <= 50 else "", "markersize": 3}
        return ax.plot(edges, survival, **style, **shape)[0]

    label = "Survival probability" if kind == "survival" else kind.capitalize()
    ax = _draw_groups(table, ax, draw, (time_label, label))
    ax.set_ylim(0, 1.02 if kind == "survival" else None)
    return ax


def plot_hazard(table: Intervals, ax: "Axes | None", labels: tuple[str, str], *, limits: bool) -> "Axes":
    """Draw a hazard in bands, or a smoothed one."""

    def draw(ax: "Axes", rows: Columns, style: dict[str, Any]) -> Any:
        if "start" in rows:
            bounds = (rows["lower"], rows["upper"]) if limits else None
            return _draw_bands(ax, _edges(rows), rows["hazard"], bounds, style)
        if limits:
            ax.fill_between(rows["time"], rows["lower"], rows["upper"], color=style["color"], alpha=0.15, linewidth=0)
        return ax.plot(rows["time"], rows["hazard"], **style)[0]

    ax = _draw_groups(table, ax, draw, labels)
    # Limits on the log scale soar where the hazard nears 0, and would flatten the curves.
    highest = np.fmax.reduce(table["hazard"])
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * highest) if highest > 0 else None)
    return ax


def plot_population(table: Intervals, ax: "Axes | None", *, kind: str) -> "Axes":
    """Draw one column of a population's life table against age."""
    check_choice("kind", kind, _POPULATION_KINDS)
    column, label = _POPULATION_KINDS[kind]

    def draw(ax: "Axes", rows: Columns, style: dict[str, Any]) -> Any:
        if kind not in _ON_LOG_SCALE:
            return ax.plot(rows["age"], rows[column], **style)[0]
        middle = rows["age"] + np.nan_to_num(rows["width"]) / 2 * (kind == "hazard")
        return ax.semilogy(middle, np.where(rows[column] > 0, rows[column], np.nan), **style)[0]

    ax = _draw_groups(table, ax, draw, ("Age", label))
    if kind not in _ON_LOG_SCALE:
        ax.set_ylim(0, 1.02 if kind == "survival" else None)
    return ax


def _draw_groups(
    table: Intervals, ax: "Axes | None", draw: Callable[["Axes", Columns, dict[str, Any]], Any], labels: tuple[str, str]
) -> "Axes":
    names = group_labels(table.groups)
    ax = styled_axes(ax)
    lines = [
        draw(ax, {name: values[table.group == index] for name, values in table.columns.items()}, line_style(index))
        for index in range(len(names))
    ]
    ax.set(xlabel=plain(labels[0]), ylabel=labels[1])
    ax.margins(x=0.01)
    if "stop" in table.columns and np.isinf(table["stop"]).any():
        add_note(ax, "The open last interval is not drawn")
    if table.groups.width:
        add_legend(ax, lines, names, ", ".join(table.groups.columns))
    return ax


def _edges(rows: Columns) -> Floats:
    """The edges of the intervals that have an end."""
    return np.append(rows["start"][0], rows["stop"][np.isfinite(rows["stop"])])


def _draw_bands(
    ax: "Axes", edges: Floats, heights: Floats, bounds: tuple[Floats, Floats] | None, style: dict[str, Any]
) -> Any:
    drawn = slice(len(edges) - 1)
    if bounds is not None:
        shade_steps(ax, edges, bounds[0][drawn], bounds[1][drawn], style["color"])
    return ax.plot(np.repeat(edges, 2)[1:-1], np.repeat(heights[drawn], 2), **style)[0]
