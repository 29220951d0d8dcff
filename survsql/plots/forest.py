"""The forest plot: ratios with their limits, one to a line, on a logarithmic axis."""

from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from survsql.arrays import Floats
from survsql.errors import DataError
from survsql.plots.parts.room import LEFT, RIGHT, Room
from survsql.plots.parts.style import COLOURS, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 100
_WIDEST = 1e4  # a limit further than this from its estimate runs off the axis, so that it does not crush the others


def forest_plot(
    labels: Iterable[object],
    ratios: Iterable[float | None],
    lower: Iterable[float | None],
    upper: Iterable[float | None],
    *,
    axis_label: str = "Hazard ratio",
    weights: Iterable[float | None] | None = None,
    pooled: Collection[int] = (),
    notes: Sequence[str | None] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the lines from top to bottom, with their numbers on the right.

    `weights` set the markers' areas. The lines numbered in `pooled` are diamonds. A line with a note shows the note
    in place of its numbers, and no marker.
    """
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    names = [plain(label) for label in labels]
    if not 0 < len(names) <= MOST_LINES:
        raise DataError(f"A forest plot shows 1 to {MOST_LINES} lines, and there are {len(names):,}.")
    ratio, low, high = (np.array(list(values), float) for values in (ratios, lower, upper))
    notes = notes or [None] * len(names)
    drawn = np.isfinite(ratio) & (ratio > 0) & np.array([note is None for note in notes])
    ax = styled_axes(ax, width=5.6 + 0.075 * max(map(len, names)), height=1.1 + 0.32 * len(names))
    ax.set_xscale("log")
    left, right = _range(ratio[drawn], low[drawn], high[drawn])
    sizes = _marker_sizes(weights, len(names), pooled)
    ax.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    for i in np.flatnonzero(drawn).tolist():
        ends = np.clip([low[i], high[i]], left, right)
        if i in pooled and np.isfinite(ends).all():
            ax.fill([ends[0], ratio[i], ends[1], ratio[i]], [i, i - 0.3, i, i + 0.3], color=COLOURS[1], linewidth=0)
            continue
        ax.plot(ends, [i, i], color=COLOURS[0], linewidth=1.4)
        ax.plot(ratio[i], i, "s", color=COLOURS[0], markersize=sizes[i])
        for end, beyond, arrow in ((left, low[i] < left, "<"), (right, high[i] > right, ">")):
            if beyond:
                ax.plot(end, i, arrow, color=COLOURS[0], markersize=5, clip_on=False)
    for i, note in enumerate(notes):
        text = plain(note) if note is not None else _numbers(ratio[i], low[i], high[i])
        ax.annotate(text, (1, i), (10, 0), ax.get_yaxis_transform(), "offset points", va="center")
    ax.set(xlim=(left, right), ylim=(len(names) - 0.4, -0.6), xlabel=plain(axis_label))
    ax.set_yticks(range(len(names)), names)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    if right / left < 6:
        ax.set_xticks([tick for tick in _even_ticks(left, right) if left <= tick <= right])
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if right / left < 300 else (1,), numticks=12))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    Room(ax, (LEFT, RIGHT))(ax, None)
    return ax


def _even_ticks(left: float, right: float) -> list[float]:
    from matplotlib.ticker import MaxNLocator

    return list(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(left, right))


def _range(ratio: Floats, low: Floats, high: Floats) -> tuple[float, float]:
    shown = np.log(np.concatenate([[1.0], ratio, low[low > ratio / _WIDEST], high[high < ratio * _WIDEST]]))
    margin = 0.06 * np.ptp(shown) or 0.5
    return float(np.exp(shown.min() - margin)), float(np.exp(shown.max() + margin))


def _marker_sizes(weights: Iterable[float | None] | None, n: int, pooled: Collection[int]) -> Floats:
    if weights is None:
        return np.full(n, 5.5)
    weight = np.nan_to_num(np.array(list(weights), float))
    weight[list(pooled)] = 0
    return np.asarray(np.maximum(12 * np.sqrt(weight / (weight.max() or 1)), 2.5))


def _numbers(ratio: float, low: float, high: float) -> str:
    def shown(value: float) -> str:
        return f"{value:.{3 if abs(ratio - 1) < 0.1 else 2}f}" if 0.1 <= value < 1000 else f"{value:.2g}"

    if np.isnan(ratio):
        return "no estimate"
    return shown(ratio) + ("" if np.isnan(low) or np.isnan(high) else f" ({shown(low)} to {shown(high)})")
