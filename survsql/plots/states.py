"""The probabilities of several states, as lines or stacked, and the hazard ratios of their transitions."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
from matplotlib.axes import Axes

from survsql import journal
from survsql.arrays import Floats
from survsql.errors import DataError, check_choice
from survsql.fitting.state import FitState
from survsql.plots.coefficients import plot_entries
from survsql.plots.curves import shade_steps
from survsql.plots.parts.style import add_legend, group_labels, line_style, plain, styled_axes
from survsql.postfit.inference.levels import curve_columns
from survsql.report.entries import Entry, note_for

_POINTS = 2_000  # along the time axis, which is more than a printer can tell apart
_MOST_PANELS = 12


class StateCurves(NamedTuple):
    """What is needed to draw the probabilities of states."""

    at: Callable[[Floats], pl.DataFrame]  # in order of group, state and time
    groups: pl.DataFrame
    states: Sequence[str]
    start: float
    ends: Floats  # of each group's follow-up
    time_label: str


def plot_states(
    curves: StateCurves, ax: Any, *, kind: str, states: Sequence[str] | None, limits: bool
) -> Axes | list[Axes]:
    """Draw each chosen state's probability in each group."""
    check_choice("kind", kind, ("lines", "stacked"))
    chosen = list(curves.states if states is None else [states] if isinstance(states, str) else states)
    for name in chosen:
        check_choice("states", name, tuple(curves.states))
    labels, names = group_labels(curves.groups), list(map(plain, chosen))
    table = curves.at(np.union1d(np.linspace(curves.start, curves.ends.max(), _POINTS), curves.ends))
    values = (
        table.select("time", "probability", "lower", "upper").to_numpy().reshape(len(labels), len(curves.states), -1, 4)
    )
    values = values[:, [curves.states.index(name) for name in chosen]]
    by_state = kind == "lines" and len(labels) > 1
    legend_title = ", ".join(curves.groups.columns)
    titles, entries = (names, labels) if by_state else ([f"{legend_title}: {label}" for label in labels], names)
    panels = _panels(len(titles), ax)
    for panel, title, drawn in zip(panels, titles, values.swapaxes(0, 1) if by_state else values, strict=True):
        handles = _stack(panel, drawn) if kind == "stacked" else _lines(panel, drawn, limits=limits)
        panel.set(xlabel=plain(curves.time_label), ylabel="Probability", xlim=(curves.start, curves.ends.max() or 1.0))
        panel.set_ylim(0, 1.0 if kind == "stacked" else 1.02)
        if by_state or curves.groups.width:
            panel.set_title(title)
    on_figure = ax is None and (len(panels) > 1 or kind == "stacked")
    add_legend(panels[0].figure if on_figure else panels[0], handles, entries, legend_title * by_state)
    return panels if len(panels) > 1 else panels[0]


def plot_transitions(table: pl.DataFrame, counts: pl.DataFrame, state: FitState, ax: Axes | None) -> Axes:
    """A forest plot of a multi-state fit's table, under a heading for each transition."""
    events = {(source, target): journal.count(n) for source, target, n in counts.iter_rows()}
    curves, entries = curve_columns(state.design, []), []
    for move, rows in itertools.groupby(table.iter_rows(named=True), lambda row: (row["from_state"], row["to_state"])):
        heading = " to ".join(side or "any state" for side in move) if any(move) else "Every transition"
        entries.append(Entry(heading, note="", before={"Events": events.get(move, "")}))
        for row in rows:
            if row["term"] in curves:
                entry = Entry(curves[row["term"]], note=note_for("curve"), indented=True)
            else:
                ratio, after = (row["hazard_ratio"], row["lower"], row["upper"]), journal.p_value(row["p_value"])
                entry = Entry(row["term"], ratio, note_for(row["status"]), after={"P value": after}, indented=True)
            entries += [entry] * (entry != entries[-1])
    return plot_entries(entries, "hazard_ratio", state.conf_level, ax)


def _panels(count: int, ax: Any) -> list[Axes]:
    if ax is None and count == 1:
        return [styled_axes(None)]
    if ax is not None:
        if len(given := np.ravel(ax)) != count:
            raise DataError(f"This figure has {count} panels, and ax has {len(given)}. Give an axes for each.")
        return list(map(styled_axes, given))
    if count > _MOST_PANELS:
        raise DataError(f"A figure has at most {_MOST_PANELS} panels, and this would have {count}. Choose fewer.")
    rows = -(-count // 3)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(3.6 * columns, 3.0 * rows + 0.6), layout="constrained")
    return [styled_axes(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def _lines(ax: Axes, curves: Floats, *, limits: bool) -> list[Any]:
    lines = []
    for index, (time, probability, lower, upper) in enumerate(curves.mT):
        lines += ax.step(time, probability, where="post", **line_style(index))
        if limits:
            shade_steps(ax, time, lower[:-1], upper[:-1], line_style(index)["color"])
    return lines


def _stack(ax: Axes, curves: Floats) -> list[Any]:
    time, tops = curves[0, :, 0], np.cumsum(curves[:, :, 1], axis=0)
    look: dict[str, Any] = {"step": "post", "alpha": 0.8, "linewidth": 0}
    return [
        ax.fill_between(time, top - curve[:, 1], top, facecolor=line_style(index)["color"], **look)
        for index, (curve, top) in enumerate(zip(curves, tops, strict=True))
    ]
