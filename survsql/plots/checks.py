"""Plots of paths that check a model: Arjas's, and the score process among simulated ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.errors import DataError
from survsql.models.cox.checks.score_process import ScoreProcess
from survsql.plots.parts.panels import add_note, chosen_terms, panels
from survsql.plots.parts.style import COLOURS, MOST_CURVES, add_legend, line_style, plain, styled_axes
from survsql.postfit.diagnostics.risk_groups import EventPaths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_arjas(paths: EventPaths, ax: Axes | None) -> Axes:
    """Each risk group's expected events against its observed ones. Under the model they follow the diagonal."""
    n_times, n_groups = paths.observed.shape
    if n_groups > MOST_CURVES:
        raise DataError(f"A plot shows at most {MOST_CURVES} groups, and there are {n_groups}. Ask for fewer.")
    ax = styled_axes(ax, width=5.6, height=5.0)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    lines = [
        ax.plot(np.append(0, observed), np.append(0, expected), marker="o", markevery=[-1], **line_style(i))[0]
        for i, (observed, expected) in enumerate(zip(paths.observed.T, paths.expected.T, strict=True))
    ]
    top = 1.04 * max(paths.observed.max(), paths.expected.max())
    ax.set(xlabel="Observed events", ylabel="Expected events", xlim=(0, top), ylim=(0, top))
    add_legend(ax, lines, [str(i + 1) for i in range(n_groups)], "Risk group", "upper left")
    if paths.thinned:
        add_note(ax, f"At {n_times:,} quantiles of the event times")
    return ax


def plot_score_process(
    process: ScoreProcess, names: Sequence[str], terms: str | Sequence[str] | None, ax: Any
) -> list[Axes]:
    """For each term, the observed process over some simulated ones."""
    chosen, times = chosen_terms(terms, names), np.append(0, process.grid.times)
    axes = panels(len(chosen), ax)
    for panel, name in zip(axes, chosen, strict=True):
        j = names.index(name)
        panel.step(times, np.insert(process.paths[:, j], 0, 0, axis=0), where="post", color="0.75", linewidth=0.7)
        panel.step(times, np.append(0, process.observed[:, j]), where="post", color=COLOURS[1], linewidth=1.8)
        panel.set(xlabel="Time", ylabel=plain(f"Score process of {name}"))
        thinned = f", at {len(times) - 1:,} quantiles of time" if process.grid.thinned else ""
        add_note(panel, f"Grey: {process.paths.shape[2]} simulated{thinned}")
    return axes
