"""Cumulative incidence: curves with limits, and causes stacked on each other."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.curves.comparing.rank_labels import find_group, group_names
from survsql.curves.competing.incidence import IncidenceParts
from survsql.curves.steps import Piece, Steps
from survsql.engine.blocks import take
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.plots.curves import shade_steps, thinned
from survsql.plots.parts.numbers_at_risk import NumbersAtRisk
from survsql.plots.parts.style import COLOURS, MOST_CURVES, add_legend, group_labels, line_style, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CAUSE_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_HATCHES = ("", "//", "..")
_MOST_PANELS = 12


def plot_incidence(
    curves: IncidenceParts,
    ax: "Axes | None",
    *,
    cause: object,
    limits: bool,
    net: bool,
    at_risk: bool | Iterable[float],
) -> "Axes":
    """Draw incidence curves. With several groups and causes, a group is a colour and a cause a kind of line."""
    steps, k, groups = curves.steps, len(curves.causes), _groups(curves)
    causes = range(k) if cause is None else [find_group(curves.causes.to_frame(), cause, "cause")]
    labels = group_labels(groups)
    crossed = len(labels) > 1 and len(causes) > 1
    if len(causes) > (len(_CAUSE_DASHES) if crossed else MOST_CURVES) or (crossed and len(labels) > len(COLOURS)):
        raise DataError(
            f"{len(causes)} causes in {len(labels)} groups are too many for one plot. Choose one by cause=."
        )
    table = None if at_risk is False else NumbersAtRisk.asked(at_risk, _risk_steps(steps, groups, k), labels)
    ax = styled_axes(ax, height=4.2 + (table.inches if table else 0))
    end = float(steps.last_time().max()) or 1.0
    drawn, lines, names = thinned(curves.exits(), end), [], []
    for group, label in enumerate(labels):
        for place, number in enumerate(causes):
            style = line_style(group if len(labels) > 1 else place)
            style |= {"linestyle": _CAUSE_DASHES[place]} if crossed else {}
            curve = take(drawn, drawn["group"] == group * k + number)
            time, values = np.append(0, curve["time"]), _from_zero(curves.estimates(curve))
            lines += ax.step(time, values["incidence"], where="post", **style)
            names.append(", ".join([label] * bool(groups.width) + [plain(curves.causes[number])]))
            if limits:
                shade_steps(ax, time, values["lower"][:-1], values["upper"][:-1], style["color"])
            if net:
                style["linestyle"] = ":"
                lines += ax.step(time, np.append(0, curve["net"]), where="post", **style)
                names.append(f"{names[-1]} (net)")
    ax.set(xlabel=plain(curves.time_label), ylabel="Cumulative incidence", xlim=(0, end * 1.02))
    ax.set_ylim(0, min(1.02, ax.get_ylim()[1] * 1.15))
    add_legend(ax, lines, names, ", ".join(steps.groups.columns), loc="upper left")
    if table:
        table.add_to(ax)
    return ax


def plot_stacked(curves: IncidenceParts, ax: "Axes | None", *, group: object) -> "Axes | list[Axes]":
    """Draw one group's causes as bands, or each group's in a panel of its own."""
    k, groups = len(curves.causes), _groups(curves)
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
    k, groups = len(curves.causes), _groups(curves)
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
    ax.set(xlabel=plain(curves.time_label), ylabel="Cumulative incidence", xlim=(0, end * 1.01), ylim=(0, 1))
    if legend:
        add_legend(ax, bands[::-1], [plain(cause) for cause in curves.causes][::-1], "cause", loc="upper left")
    if groups.width:
        ax.set_title(plain(f"{', '.join(groups.columns)}: {group_names(groups[index : index + 1])[0]}"))
    return ax


def _groups(curves: IncidenceParts) -> pl.DataFrame:
    labels = curves.steps.groups.gather_every(len(curves.causes))
    return pl.DataFrame(labels.get_columns()[:-1])


def _from_zero(values: Piece) -> Piece:
    return {name: np.append(0, column) for name, column in values.items()}


def _risk_steps(steps: Steps, groups: pl.DataFrame, k: int) -> Steps:
    """The numbers at risk by group, which all of a group's causes share."""
    spool = Spool(steps.spool.budget)
    for piece in steps.pieces():
        if (first := piece["group"] % k == 0).any():
            columns = {"group": piece["group"] // k, "time": piece["time"], "n_risk": piece["n_risk"]}
            spool.append(pa.record_batch(take(columns, first)))
    return replace(steps, spool=spool, groups=groups, n_groups=steps.n_groups // k)
