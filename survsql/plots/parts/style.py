"""The look that every figure shares."""

import math
import os
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredText
from matplotlib.ticker import LogFormatter

from survsql.data.breaks import as_numbers
from survsql.errors import DataError
from survsql.files import replacing
from survsql.plots.parts.placing import MOVABLE
from survsql.plots.parts.room import RIGHT, TOP, Room

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":")
MOST_CURVES = len(COLOURS) * len(_DASHES)


def styled_axes(ax: Axes | None, *, width: float = 6.4, height: float = 4.2) -> Axes:
    """The given axes, or new ones, in the shared style."""
    if ax is None:
        ax = plt.figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of the index-th curve."""
    dashes, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[dashes % len(_DASHES)], "linewidth": 1.6}


def plain(text: object) -> str:
    """A label that matplotlib draws as it is, not as mathematics."""
    return str(text).replace("$", r"\$")


def group_labels(groups: pl.DataFrame) -> list[str]:
    """A label for each row of group columns; 'All' if there are none."""
    if groups.height > MOST_CURVES:
        raise DataError(f"A plot shows at most {MOST_CURVES} groups, and there are {groups.height:,}. Filter first.")
    return [plain(", ".join(map(str, row))) for row in groups.iter_rows()] if groups.width else ["All"]


def add_legend(on: Any, handles: list[Any], labels: list[str], title: str = "", loc: Any = "upper right") -> None:
    """A legend that shows every label, even one that begins with an underscore.

    On axes it starts at `loc`, and moves if it would cover something. On a figure it is a row under the panels.
    """
    place = {"loc": loc} if isinstance(on, Axes) else {"loc": "outside lower center", "ncols": min(len(labels), 4)}
    legend = on.legend(handles, [" "] * len(labels), title=plain(title) or None, frameon=False, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    if isinstance(on, Axes):
        _let_move(on, legend)


def add_text(ax: Axes, text: str, loc: str = "lower left") -> None:
    """Lines of text that start at `loc`, and move if they would cover something."""
    box = AnchoredText(text, loc, frameon=False, pad=0.2, prop={"fontsize": 9, "linespacing": 1.4})
    _let_move(ax, ax.add_artist(box))


def _let_move(ax: Axes, box: Any) -> None:
    box.set_label(MOVABLE)
    if not isinstance(ax.get_axes_locator(), Room):
        Room(ax, (RIGHT, TOP))


def add_note(ax: Axes, text: str) -> None:
    """Small print above the axes, to say that what is drawn was binned or sampled."""
    ax.set_title(plain(text), loc="right", fontsize=8, color="#666666")


def log_ratio_axis(ax: Axes) -> None:
    """Put ratios on a log scale, with plain numbers at as many ticks as have room."""
    ax.set_yscale("log")
    chooser = LogFormatter(minor_thresholds=(2, 0.5))
    chooser.set_axis(ax.yaxis)
    chooser.set_locs()
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if chooser(x) else "")


def check_range(y_range: Sequence[float] | None, above: float = -math.inf) -> None:
    """Refuse a `y_range` that is not two numbers in order."""
    if y_range is None:
        return
    ends = as_numbers(y_range, name="y_range")
    if ends.shape != (2,) or not above < ends[0] < ends[1] < math.inf:
        kind = "finite" if math.isinf(above) else "positive"
        raise DataError(f"y_range must be two {kind} numbers, the lower first; got {y_range!r}.")


def save_figure(ax: Any, path: str | os.PathLike[str]) -> None:
    """Write the figure of some axes, or of a list of them, in the format that the path's suffix names."""
    figure = (ax if isinstance(ax, Axes) else ax[0]).figure.figure
    assert isinstance(figure, Figure)
    try:
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=200, format=scratch.suffix[1:] or "png")
    except ValueError as error:
        raise DataError(f"Cannot write {os.fspath(path)!r}: {error}") from None
    finally:
        plt.close(figure)
