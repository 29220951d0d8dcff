"""A parametric or cure model drawn beside its data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.data.fields import Labels
from survsql.fitting.state import FitState
from survsql.models.parametric.overlays import Overlay, observed_rates, observed_survival
from survsql.plots.parts.style import add_legend, add_text, group_labels, line_style, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OBSERVED: dict[str, Any] = {"linewidth": 1.0, "alpha": 0.55}


def plot_overlay(state: FitState, kind: str, group_by: Labels, ax: "Axes | None") -> "Axes":
    """Draw a fit's "survival", "hazard" or "cox-snell" residuals beside its rows."""
    draw = {"survival": _plot_fit, "hazard": _plot_hazard, "cox-snell": _plot_cox_snell}[kind]
    return draw(Overlay.of(state, group_by), ax)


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
    ax.set(xlabel=plain(overlay.time_label), ylabel="Survival probability", xlim=(0, overlay.end), ylim=(0, 1.02))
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
    ax.set(xlabel=plain(overlay.time_label), ylabel="Hazard", xlim=(0, overlay.end), ylim=(0, None))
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
