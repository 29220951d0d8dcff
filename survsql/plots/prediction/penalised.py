"""The path of a penalised model's coefficients, and its cross-validated deviance."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.errors import DataError
from survsql.plots.parts.style import COLOURS, add_legend, add_note, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survsql.models.penalised.model import PenalisedDetails

_NAMED = 6  # coefficients


def plot_path(details: "PenalisedDetails", names: list[str], ax: "Axes | None") -> "Axes":
    """Each coefficient against the penalty. Those that are largest at the chosen penalty are named."""
    ax, shown = styled_axes(ax, width=7.2), _shown(details)
    path = details.path[shown] * details.scale
    sizes = np.abs(details.path[details.chosen] * details.scale) + 1e-9 * np.abs(path[-1])
    largest = np.argsort(-sizes, kind="stable")[:_NAMED]
    lines = [
        ax.plot(details.penalties[shown], path[:, j], color=colour, linewidth=1.6)[0]
        for j, colour in zip(largest, COLOURS, strict=False)
    ]
    ax.axhline(0, color="0.3", linewidth=0.8)
    labels = [plain(names[j]) for j in largest]
    if details.penalty:
        lines.append(ax.axvline(details.penalty, color="0.2", linestyle="--", linewidth=1))
        labels.append("Chosen penalty")
    add_legend(ax, lines, labels, loc=(1.02, 0.3))
    if len(names) > _NAMED:
        ax.plot(details.penalties[shown], np.delete(path, largest, axis=1), color="0.75", linewidth=0.8, zorder=1)
        add_note(ax, f"The {_NAMED} largest of {len(names):,} coefficients are named")
    ax.set(xscale="log", xlabel="Penalty", ylabel="Log hazard ratio for one standard deviation")
    return ax


def plot_cross_validation(table: pl.DataFrame, best: float, simplest: float, ax: "Axes | None") -> "Axes":
    """The deviance at each penalty, with a bar of one standard error each way."""
    ax, table = styled_axes(ax), table.filter(pl.col("penalty") > 0)
    penalty, deviance, std_err = (table[name].to_numpy() for name in ("penalty", "deviance", "std_err"))
    ax.vlines(penalty, deviance - std_err, deviance + std_err, color="0.7", linewidth=1)
    ax.plot(penalty, deviance, "o", color=COLOURS[0], markersize=3.5)
    for value, style, label in ((best, "--", "Best"), (simplest, ":", "Within one standard error")):
        ax.axvline(value, color="0.2", linestyle=style, linewidth=1.1, label=f"{label}: {value:.3g}")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    ax.set(xscale="log", xlabel="Penalty", ylabel="Cross-validated deviance for each event")
    return ax


def _shown(details: "PenalisedDetails") -> slice:
    if (count := np.count_nonzero(details.penalties)) < 2:
        raise DataError("There is no path to draw: it has fewer than two penalties above zero. Give a smaller penalty.")
    return slice(count)
