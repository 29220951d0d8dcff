"""Cumulative incidence: curves with limits, and causes stacked on each other."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Floats
from survsql.curves.comparing.rank_labels import find_group, group_names
from survsql.curves.competing.incidence import IncidenceParts
from survsql.curves.figure_options import FigureOptions
from survsql.curves.steps import Steps
from survsql.curves.survival.summaries import FLAT
from survsql.engine.blocks import take
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.plots.curves import shade_steps, steps_to_draw, thinned
from survsql.plots.parts.curve_panels import Entries, Panel, draw_panels, own_labels
from survsql.plots.parts.statistics import incidence_statistics
from survsql.plots.parts.style import COLOURS, MOST_CURVES, add_legend, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CAUSE_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_HATCHES = ("", "//", "..")
_MOST_PANELS = 12


def plot_incidence(
    curves: IncidenceParts,
    ax: Any,
    options: FigureOptions,
    *,
    start: float,
    cause: object,
    limits: bool,
    net: bool,
    at_risk: bool | Iterable[float],
    cause_labels: Sequence[str] | Mapping[Any, str] | None,
) -> "Axes | list[Axes]":
    """Draw incidence curves. With several groups and causes, a group is a colour and a cause a kind of line."""
    causes = _chosen_causes(curves.causes, cause, cause_labels)
    on_axis = cause_labels is not None and len(causes) == 1 and bool(curves.groups.width)
    draw = partial(_draw, causes=causes, on_axis=on_axis, limits=limits, net=net, at_risk=at_risk)
    return draw_panels(
        curves, ax, options, draw, start=start, legend_names=["cause"] * (not on_axis), corner="upper left"
    )


def _chosen_causes(every: pl.Series, cause: object, labels: Sequence[str] | Mapping[Any, str] | None) -> dict[Any, str]:
    """The name of each cause to draw, by its code."""
    if every[0] is None:
        return {None: "No events"}
    places = range(len(every)) if cause is None else [find_group(every.to_frame(), cause, "cause")]
    if len(places) > MOST_CURVES:
        raise DataError(f"{len(places)} causes are too many for one plot. Choose one by cause=.")
    names = list(map(plain, every)) if labels is None else own_labels(every.to_frame(), labels, "cause_labels")
    return {every[place]: names[place] for place in places}


def _draw(
    curves: IncidenceParts,
    panel: Panel,
    axes: Callable[[float], "Axes"],
    *,
    causes: dict[Any, str],
    on_axis: bool,
    limits: bool,
    net: bool,
    at_risk: bool | Iterable[float],
) -> Entries:
    """A cause that nobody in this panel has is drawn at 0. `on_axis` names the one cause there, not in the legend."""
    steps, codes, n_groups = curves.steps, curves.causes.to_list(), panel.every_group.height
    crossed = n_groups > 1 and len(causes) > 1
    if crossed and (len(causes) > len(_CAUSE_DASHES) or n_groups > len(COLOURS)):
        raise DataError(f"{len(causes)} causes in {n_groups} groups are too many for one plot. Choose one by cause=.")
    numbers = [codes.index(code) if code in codes else None for code in causes]
    events = {f"n_{i}": "Cumulative events" + f", {name}" * (len(causes) > 1) for i, name in enumerate(causes.values())}
    sampled = any(item.role == "sampling_weights" for item in curves.study.fields)
    tables = panel.tables(at_risk, _counted_steps(curves, numbers), events, sampled=sampled)
    statistics, drawn = incidence_statistics(curves, panel, causes), steps_to_draw(curves.exits(), steps, panel, {})
    ax, entries, chosen = axes(sum(table.inches for table in tables)), [], []
    for group, (label, style) in enumerate(zip(panel.labels, panel.styles, strict=True)):
        for place, (name, number) in enumerate(zip(causes.values(), numbers, strict=True)):
            if len(causes) > 1:
                style = style | {"linestyle": _CAUSE_DASHES[place]} if crossed else panel.style_of(place)
            curve = drawn[index := group * len(codes) + (number or 0)]
            if number is None:
                curve = {**curve, **dict.fromkeys(("incidence", "variance", "net"), 0 * curve["time"])}
            chosen += [index] * (number is not None)
            time, values = curve["time"] / panel.unit, curves.estimates(curve)
            name = label if on_axis else f"{label}, {name}" if curves.groups.width else name
            entries.append((name, ax.step(time, values["incidence"], where="post", **style)[0]))
            if limits:
                shade_steps(ax, time, values["lower"][:-1], values["upper"][:-1], style["color"])
            if net:
                (line,) = ax.step(time, curve["net"], where="post", color=style["color"], linestyle=":", linewidth=1.6)
                entries.append((f"{name} (net)", line))
    ax.set_ylim(0, min(1.02, ax.get_ylim()[1] * 1.15))
    of_cause = f" of {next(iter(causes.values()))}".replace(r"\$", "$") * on_axis
    panel.label_axes(ax, _time_label(curves), f"Cumulative incidence{of_cause}")
    if len(probs := panel.guides):
        panel.draw_guides(ax, _quantiles(steps, probs)[chosen], probs)
    panel.finish(ax, tables, statistics, "lower right")
    return entries


def _quantiles(steps: Steps, probs: Floats) -> Floats:
    """The first time at which each curve reaches each of these heights (curves, probs)."""
    return steps.first_times(lambda piece: (piece["incidence"] >= prob - FLAT for prob in probs))


def _time_label(curves: IncidenceParts) -> str:
    return curves.study.fields[0].text


def plot_stacked(curves: IncidenceParts, ax: "Axes | None", *, group: object) -> "Axes | list[Axes]":
    """Draw one group's causes as bands, or each group's in a panel of its own."""
    k, groups = len(curves.causes), curves.groups
    if group is not None and not groups.width:
        raise DataError(f"There is no group {group!r}: the curves were made without group_by.")
    if k > MOST_CURVES:
        raise DataError(f"A plot shows at most {MOST_CURVES} causes, and there are {k}. Pool some.")
    if group is not None or groups.height < 2:
        return _stack(curves, styled_axes(ax), 0 if group is None else find_group(groups, group), legend=True)
    if ax is not None or groups.height > _MOST_PANELS:
        raise DataError(f"These axes can show one group. Choose it, as in group={group_names(groups[:1])[0]!r}.")
    import matplotlib.pyplot as plt

    rows = -(-groups.height // 3)
    columns = -(-groups.height // rows)
    figure = plt.figure(figsize=(3.8 * columns, 3.6 * rows), layout="constrained")
    panels = [styled_axes(figure.add_subplot(rows, columns, i + 1)) for i in range(groups.height)]
    for index, panel in enumerate(panels):
        _stack(curves, panel, index, legend=index == 0).set_xlim(0, 1.01 * curves.steps.last_time().max() or 1.0)
    return panels


def _stack(curves: IncidenceParts, ax: "Axes", index: int, *, legend: bool) -> "Axes":
    k, groups = len(curves.causes), curves.groups
    end = float(curves.steps.last_time()[index * k, 0]) or 1.0
    mine = (take(piece, piece["group"] // k == index) for piece in curves.exits())
    drawn = thinned((piece for piece in mine if len(piece["time"])), end)
    time = np.append(0, np.unique(drawn["time"]))
    edges, floor, bands = np.append(time, end * 1.01), np.zeros(len(time) + 1), []
    for number in range(k):
        curve = take(drawn, drawn["group"] == index * k + number)
        top = floor + np.append(0, curve["incidence"])[np.searchsorted(curve["time"], edges, side="right")]
        hatch, colour = divmod(number, len(COLOURS))
        look: dict[str, Any] = {"facecolor": COLOURS[colour], "hatch": _HATCHES[hatch], "alpha": 0.8, "linewidth": 0}
        bands.append(ax.fill_between(edges, floor, top, step="post", **look))
        floor = top
    ax.set(xlabel=plain(_time_label(curves)), ylabel="Cumulative incidence", xlim=(0, end * 1.01), ylim=(0, 1))
    if legend:
        add_legend(ax, bands[::-1], [plain(cause) for cause in curves.causes][::-1], "cause", loc="upper left")
    if groups.width:
        ax.set_title(plain(f"{', '.join(groups.columns)}: {group_names(groups[index : index + 1])[0]}"))
    return ax


def _counted_steps(curves: IncidenceParts, numbers: Sequence[int | None]) -> Steps:
    """Steps by group, with the counts that its causes share, and `n_0`, `n_1`, ... for the events of these causes.

    The rows of each further cause repeat the numbers at risk, and add only its own events.
    """
    steps, k = curves.steps, len(curves.causes)
    spool = Spool(steps.spool.budget)
    for piece in steps.pieces():
        group, cause = np.divmod(piece["group"], k)
        columns = {"group": group, "time": piece["time"], "n_risk": piece["n_risk"]}
        columns["n_censor"] = piece["n_censor"] * (cause == 0)
        columns |= {f"n_{i}": piece["n_cause"] * (cause == number) for i, number in enumerate(numbers)}
        for number in {0, *numbers} - {None}:  # a piece must be in order of group and time, so it holds one cause
            if (cause == number).any():
                spool.append(pa.record_batch(take(columns, cause == number)))
    return replace(steps, spool=spool, groups=curves.groups, n_groups=steps.n_groups // k)
