"""Hazard ratios over time, and paired survival curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from survsql.errors import DataError
from survsql.fitting.state import state_of
from survsql.plots.coefficients import curve_columns
from survsql.plots.parts.style import add_legend, add_note, group_labels, line_style, log_ratio_axis, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survsql.models.cox.time_effects.fit import VaryingFit
    from survsql.models.designs.paired import Paired

_POINTS = 1_000


def plot_time_effects(fit: "VaryingFit", ax: "Axes | None") -> "Axes":
    """Draw each varying column's hazard ratio with its limits, on a logarithmic axis."""
    state = state_of(fit)
    assert state.study is not None
    table = fit.at(np.linspace(state.details[0], state.details[1], _POINTS))
    names, status = fit.table["term"], fit.table["status"]
    curves = curve_columns(state.design, names.filter(status == "aliased").to_list())
    left_out = dict.fromkeys(curves[name] for name in table["term"].unique(maintain_order=True) if name in curves)
    table = table.filter(~table["term"].is_in(list(curves)))
    note = f"Not drawn, as a curve has no single hazard ratio: {', '.join(left_out)}"
    if table.is_empty():
        raise DataError(f"{note}. Let another term vary, or group that covariate.")
    labels = group_labels(table.select("term").unique(maintain_order=True))
    ax, lines = styled_axes(ax), []
    for index, curve in enumerate(table.partition_by("term")):
        time, ratio, lower, upper = (curve[name].to_numpy() for name in ("time", "hazard_ratio", "lower", "upper"))
        style = line_style(index)
        lines += ax.plot(time, ratio, **style)
        ax.fill_between(time, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    ax.axhline(1, color="0.4", linewidth=0.8)
    time_label = next(item.text for item in state.study.fields if item.name == "time")
    ax.set(xlabel=plain(time_label), ylabel=f"Hazard ratio ({100 * fit.conf_level:g}% limits)")
    log_ratio_axis(ax)
    add_legend(ax, lines, labels)
    if left_out:
        add_note(ax, note)
    return ax


def plot_paired(found: "Paired", end: float, arms: Sequence[str], labels: tuple[str, str], ax: "Axes | None") -> "Axes":
    """Draw the two curves of a paired analysis."""
    table, ax, lines = found.at(np.linspace(0, end, 4 * _POINTS)), styled_axes(ax), []
    for index, curve in enumerate(table.partition_by("treatment")):
        lines += ax.step(curve["time"].to_numpy(), curve["survival"].to_numpy(), where="post", **line_style(index))
    time, treatment = labels
    ax.set(xlabel=plain(time), ylabel="Survival probability", xlim=(0, end * 1.02), ylim=(0, 1.02))
    add_legend(ax, lines, [plain(arm) for arm in arms], treatment)
    return ax
