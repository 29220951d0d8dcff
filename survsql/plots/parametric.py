"""A parametric or cure model drawn beside its data, and the curves that only such models have."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.data.fields import Labels
from survsql.errors import DataError
from survsql.fitting.state import FitState
from survsql.models.parametric.overlays import Overlay, observed_rates, observed_survival
from survsql.plots.parts.style import add_legend, add_text, group_labels, line_style, log_ratio_axis, plain, styled_axes
from survsql.postfit.standardising.adjusted_table import Drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OBSERVED: dict[str, Any] = {"linewidth": 1.0, "alpha": 0.55}
_CAUSES = {"the disease": "-", "other causes": "--"}
_WIDEST_BAND = 20  # a band is shown up to this many times the curve's own extremes


def plot_overlay(state: FitState, kind: str, group_by: Labels, ax: "Axes | None") -> "Axes":
    """Draw a fit's "survival", "hazard" or "cox-snell" residuals beside its rows."""
    draw = {"survival": _plot_fit, "hazard": _plot_hazard, "cox-snell": _plot_cox_snell}[kind]
    return draw(Overlay.of(state, group_by), ax)


def plot_hazard_ratios(table: pl.DataFrame, labels: tuple[str, str, str], ax: "Axes | None") -> "Axes":
    """Draw a ratio against time. The labels are those of the time, of the ratio and of the figure."""
    time, ratio, lower, upper = (table[name].to_numpy() for name in ("time", "hazard_ratio", "lower", "upper"))
    if not np.isfinite(ratio).any():
        raise DataError("There is nothing to draw: the ratio is not known at any of these times.")
    ax, style = styled_axes(ax), line_style(0)
    ax.plot(time, ratio, marker="o" if len(time) <= 20 else None, markersize=3, **style)
    ax.fill_between(time, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    ax.axhline(1, color="0.4", linewidth=0.8)
    ax.set(xlabel=plain(labels[0]), ylabel=labels[1], yscale="log", xlim=(0, None))
    low, high = ax.get_ylim()
    ax.set_ylim(max(low, min(np.nanmin(ratio), 1) / _WIDEST_BAND), min(high, max(np.nanmax(ratio), 1) * _WIDEST_BAND))
    log_ratio_axis(ax)
    ax.set_title(plain(labels[2]), loc="left", fontsize=10)
    return ax


def plot_crude(curves: Drawn, ax: "Axes | None", *, limits: bool) -> "Axes":
    """Draw each group in its colour: a solid line for the disease, and a dashed one for other causes."""
    groups, ax, time = group_labels(curves.labels), styled_axes(ax), np.append(0, curves.times)
    lines: list[Any] = []
    for index in range(len(groups)):
        for cause, dashes in enumerate(_CAUSES.values()):
            style: dict[str, Any] = line_style(index) | {"linestyle": dashes}
            middle, *band = (
                np.append(0, curves.values[name][index, :, cause]) for name in ("probability", "lower", "upper")
            )
            lines += ax.plot(time, middle, marker="o" if len(time) <= 20 else None, markersize=3, **style)
            if limits:
                ax.fill_between(time, band[0], band[1], color=style["color"], alpha=0.15, linewidth=0)
    ax.set(xlabel=plain(curves.time_label), ylabel=curves.survival_label, xlim=(0, 1.02 * (time[-1] or 1)), ylim=(0, 1))
    labels = [f"{group}: {cause}" if curves.labels.width else cause for group in groups for cause in _CAUSES]
    add_legend(ax, lines, labels, ", ".join(curves.labels.columns))
    return ax


def _plot_fit(overlay: Overlay, ax: "Axes | None") -> "Axes":
    """Each group's fitted survival, over its Kaplan-Meier steps."""
    labels, ax, lines = group_labels(overlay.groups), styled_axes(ax), []
    times = overlay.end * np.linspace(0, 1, 101) ** 2
    for index, rows in enumerate(overlay.each_group()):
        style = line_style(index)
        if overlay.exact:
            time, survival = observed_survival(rows)
            ax.step(np.append(0, time), np.append(1, survival), where="post", **style | _OBSERVED)
        lines += ax.plot(times, np.exp(-overlay.fitted(rows, times)), **style)
    label = "Net survival" if overlay.excess else "Survival probability"
    ax.set(xlabel=plain(overlay.time_label), ylabel=label, xlim=(0, overlay.end), ylim=(0, 1.02))
    return _finished(ax, overlay, lines, labels, " over Kaplan-Meier" * overlay.exact)


def _plot_hazard(overlay: Overlay, ax: "Axes | None") -> "Axes":
    """The hazard of each group's fitted curve, over its observed rates."""
    labels, ax, lines = group_labels(overlay.groups), styled_axes(ax), []
    breaks = [time for time in overlay.curves.layout.family.breaks if time < overlay.end]
    times = np.linspace(0, overlay.end, 121)
    times = np.unique(np.float32([*times, *breaks]).astype(float))  # type: ignore[arg-type]
    for index, rows in enumerate(overlay.each_group()):
        style = line_style(index)
        if overlay.exact:
            edges, rates = observed_rates(rows)
            ax.stairs(rates, edges, baseline=None, **style | _OBSERVED)
        hazard = np.diff(overlay.fitted(rows, times)) / np.diff(times)
        if breaks:
            lines += ax.step(times, np.append(hazard[0], hazard), where="pre", **style)
        else:
            lines += ax.plot((times[1:] + times[:-1]) / 2, hazard, **style)
    lowest = min(line.get_ydata().min() for line in lines)  # type: ignore[union-attr]
    label = "Excess hazard" if overlay.excess else "Hazard"
    ax.set(xlabel=plain(overlay.time_label), ylabel=label, xlim=(0, overlay.end), ylim=(min(1.2 * lowest, 0), None))
    return _finished(ax, overlay, lines, labels, " over observed rates" * overlay.exact)


def _plot_cox_snell(overlay: Overlay, ax: "Axes | None") -> "Axes":
    """-log of the Kaplan-Meier curve of the Cox-Snell residuals. If the model holds, it follows the diagonal."""
    labels, ax, lines, points = group_labels(overlay.groups), styled_axes(ax), [], []
    for index, rows in enumerate(overlay.each_group()):
        residual, survival = observed_survival(overlay.cox_snell(rows))
        cumulative = -np.log(np.where(survival > 0, survival, np.nan))
        lines += ax.step(np.append(0, residual), np.append(0, cumulative), where="post", **line_style(index))
        rose = np.diff(cumulative, prepend=0) > 0
        points.append((residual[rose], cumulative[rose]))
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8, linestyle="--")
    texts = []
    for index, (label, (x, y)) in enumerate(zip(labels, points, strict=True)):
        if len(x) > 1:
            slope, intercept = np.polyfit(x, y, 1)
            ax.plot(x[[0, -1]], intercept + slope * x[[0, -1]], color=line_style(index)["color"], linestyle=":")
            texts.append(f"{label}: slope {slope:.2f}, intercept {intercept:.2f}")
    if texts:
        add_text(ax, "\n".join(["Least squares (dotted)", *texts]), "lower right")
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals", xlim=(0, None), ylim=(0, None))
    return _finished(ax, overlay, lines, labels, "")


def _finished(ax: "Axes", overlay: Overlay, lines: list[Any], labels: list[str], beside: str) -> "Axes":
    if overlay.groups.width:
        add_legend(ax, lines, labels, ", ".join(overlay.groups.columns))
    sample = f" (a sample of {len(overlay.rows['time']):,} rows)" if overlay.sampled else ""
    ax.set_title(f"{overlay.curves.layout.family.title} fit{beside}{sample}", fontsize=10, loc="left")
    return ax
