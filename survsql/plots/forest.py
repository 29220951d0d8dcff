"""The forest plot: ratios with their limits, one to a line, on a logarithmic axis."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql import journal
from survsql.arrays import Floats
from survsql.errors import DataError
from survsql.plots.parts.room import LEFT, RIGHT, Room
from survsql.plots.parts.style import COLOURS, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 100
_GAP, _INDENT = 14, 10  # points: between columns of text, and before a level
_TEXT_SHARE, _SMALLEST_TYPE = 0.66, 0.6  # of the width of axes that are given, and of the usual size of type
_WIDEST = 1e4  # a limit further than this from its estimate runs off the axis, so that it does not crush the others


def forest_plot(
    labels: Iterable[object],
    ratios: Iterable[float | None],
    lower: Iterable[float | None],
    upper: Iterable[float | None],
    *,
    axis_label: str = "Hazard ratio",
    heading: str = "",
    weights: Iterable[float | None] | None = None,
    pooled: Collection[int] = (),
    notes: Sequence[str | None] | None = None,
    before: Mapping[str, Sequence[str]] | None = None,
    after: Mapping[str, Sequence[str]] | None = None,
    indented: Collection[int] = (),
    series: Sequence[int] = (),
    digits: int = 2,
    sides: Sequence[str] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the lines from top to bottom, with their numbers on the right under `heading`.

    `weights` set the markers' areas. The lines numbered in `pooled` are diamonds. A line with a note shows the note
    in place of its numbers. `before` and `after` are columns of text on either side, by heading. `series` numbers the
    lines' colours, and `sides` says what the left and the right of 1 mean.
    """
    names = [plain(label) for label in labels]
    if not 0 < (count := len(names) - sum(note in ("", journal.REFERENCE) for note in notes or ())) <= MOST_LINES:
        raise DataError(f"A forest plot shows 1 to {MOST_LINES} lines, and there are {count:,}.")
    ratio, low, high = (np.array(list(values), float) for values in (ratios, lower, upper))
    notes = notes or [None] * len(names)
    numbers = [
        journal.ratio(ratio[i], low[i], high[i], digits) if note is None else note for i, note in enumerate(notes)
    ]
    on_left, on_right = list((before or {}).items()), [(heading, numbers), *(after or {}).items()]
    label_width = _GAP + max(
        _width(name, bold=bool(indented) and i not in indented) + _INDENT * (i in indented)
        for i, name in enumerate(names)
    )
    text_width = label_width + sum(_column_width(*column) for column in (*on_left, *on_right))
    room = np.inf if ax is None else _TEXT_SHARE * _points_across(ax)
    if room < _SMALLEST_TYPE * text_width:  # in a narrow panel, the ratios alone
        on_left, on_right, text_width = [], on_right[:1], label_width + _column_width(*on_right[0])
    scale = float(np.clip(room / text_width, _SMALLEST_TYPE, 1))
    left_widths, right_widths = ([_column_width(*column) for column in side] for side in (on_left, on_right))
    width = max(3.0, sum(map(_width, sides)) / 50) + text_width / 72
    ax = styled_axes(ax, width=width, height=1.2 + 0.27 * len(names) + 0.3 * bool(sides))

    drawn = np.isfinite(ratio) & (ratio > 0) & np.array([note is None for note in notes])
    left, right = _range(ratio[drawn], low[drawn], high[drawn])
    _ratio_axis(ax, left, right)
    sizes = _marker_sizes(weights, len(names), pooled)
    for i, note in enumerate(notes):
        colour, ends = (
            COLOURS[series[i] % len(COLOURS) if series else int(i in pooled)],
            np.clip([low[i], high[i]], left, right),
        )
        if note == journal.REFERENCE:
            ax.plot(1, i, "o", color=colour, markerfacecolor="white", markersize=5)
        elif drawn[i] and i in pooled and np.isfinite(ends).all():
            ax.fill([ends[0], ratio[i], ends[1], ratio[i]], [i, i - 0.3, i, i + 0.3], color=colour, linewidth=0)
        elif drawn[i]:
            ax.plot(ends, [i, i], color=colour, linewidth=1.4)
            ax.plot(ratio[i], i, "s", color=colour, markersize=sizes[i])
            for end, beyond, arrow in ((left, low[i] < left, "<"), (right, high[i] > right, ">")):
                if beyond:
                    ax.plot(end, i, arrow, color=colour, markersize=5, clip_on=False)

    for j, column in enumerate(on_right):
        _write_column(ax, *column, edge=1, offset=sum(right_widths[:j]) + _GAP, scale=scale)
    for j, column in enumerate(on_left):
        _write_column(ax, *column, edge=0, offset=-sum(left_widths[j + 1 :]) - _GAP, scale=scale)
    _write_labels(ax, names, indented, label_width + sum(left_widths), scale)
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=plain(axis_label))
    if sides:
        ax.xaxis.labelpad = 20
        for text, offset, align in ((f"← {sides[0]}", -6, "right"), (f"{sides[1]} →", 6, "left")):
            place = ax.get_xaxis_transform()
            ax.annotate(plain(text), (1, 0), (offset, -21), place, "offset points", ha=align, va="top", size="small")
    Room(ax, (LEFT, RIGHT))(ax, None)
    return ax


def _ratio_axis(ax: "Axes", left: float, right: float) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax.set(xscale="log", xlim=(left, right))
    ax.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    if right / left < 6:
        ticks = [tick for tick in _even_ticks(left, right) if left <= tick <= right]
        if left < 0.8 and min(ticks) >= 1:  # even steps can leave the part below 1 bare
            ticks.insert(0, float(np.ceil(10 * left) / 10))
        ax.set_xticks(ticks)
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if right / left < 300 else (1,), numticks=12))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def _write_labels(ax: "Axes", names: Sequence[str], indented: Collection[int], margin: float, scale: float) -> None:
    """The lines' labels, flush left at `margin` points from the axes. Those that have levels under them are bold."""
    from matplotlib.transforms import ScaledTranslation

    ax.tick_params(axis="y", length=0, pad=scale * margin, labelsize=scale * _type_size())
    ax.set_yticks(range(len(names)), names, ha="left")
    ax.spines["left"].set_visible(False)
    indent = ScaledTranslation(scale * _INDENT / 72, 0, ax.figure.dpi_scale_trans)
    for i, label in enumerate(ax.get_yticklabels() if indented else ()):
        if i in indented:
            label.set_transform(label.get_transform() + indent)
        else:
            label.set_fontweight("bold")


def _write_column(ax: "Axes", heading: str, cells: Sequence[str], *, edge: int, offset: float, scale: float) -> None:
    """A column of text that is aligned `offset` points from the left or the right edge of the axes."""
    style: dict[str, Any] = {"textcoords": "offset points", "ha": ("right", "left")[edge], "size": scale * _type_size()}
    for i, text in enumerate(cells):
        ax.annotate(plain(text), (edge, i), (scale * offset, 0), ax.get_yaxis_transform(), va="center", **style)
    if heading:
        ax.annotate(
            plain(heading), (edge, 1), (scale * offset, 3), "axes fraction", va="bottom", weight="bold", **style
        )


def _points_across(ax: "Axes") -> float:
    """The width of the part of the figure that the axes and their text may fill."""
    place = ax.get_subplotspec()
    share = ax.get_position().width if place is None else len(place.colspan) / place.get_gridspec().ncols
    return float(share * ax.figure.bbox.width * 72 / ax.figure.dpi)


def _type_size() -> float:
    from matplotlib import rcParams

    return float(rcParams["font.size"])


def _column_width(heading: str, cells: Sequence[str]) -> float:
    return max(_width(heading, bold=True), *map(_width, set(cells))) + _GAP


def _width(text: str, *, bold: bool = False) -> float:
    """The width of a text in points."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(weight="bold" if bold else "normal")
    return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n"))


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
