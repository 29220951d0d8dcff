"""The table of numbers at risk under a time axis, which follows that axis as it changes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.arrays import Floats
from survsql.curves.steps import Steps
from survsql.data.breaks import rounded
from survsql.errors import DataError
from survsql.plots.parts.room import BOTTOM, LEFT, RIGHT, TOP, Room
from survsql.plots.parts.style import line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Annotation

MOST_TIMES = 50
ROW_POINTS = 14
_FONT_PER_ROW = 9 / ROW_POINTS
_DIGIT_WIDTH = 0.64  # as a share of the font's size
_SMALLEST_FONT, _LOWEST_ROW, _KEPT_FOR_CURVES = 6, 7, 150  # points


@dataclass(frozen=True)
class NumbersAtRisk:
    """One result's part of the table. With no `times`, there is a column at each tick from `start` on.

    Its times are in the axis's unit, which is `unit` of the steps'. A `column` other than the number at risk is summed
    up to each time, and has its own `heading`.
    """

    steps: Steps
    labels: list[str]
    times: Floats | None
    start: float
    are_people: bool
    unit: float = 1.0
    colours: Sequence[str] | None = None
    column: str = "n_risk"
    heading: str = ""

    @classmethod
    def asked(
        cls, at_risk: bool | Iterable[float], steps: Steps, labels: list[str], start: float = 0, sampled: bool = False
    ) -> "NumbersAtRisk | None":
        """The table that a plot's `at_risk` asks for, if any. `sampled` says that there are sampling weights."""
        times = None
        if isinstance(at_risk, Iterable) or at_risk not in (None, False, True):
            times = steps.times(at_risk, "at_risk")
            if len(times) > MOST_TIMES:
                raise DataError(f"at_risk has {len(times):,} times, and a plot has room for {MOST_TIMES}. Use `at`.")
            if times[0] < start:
                raise DataError(f"at_risk has the time {times[0]:g}, but the curves begin at {start:g}.")
        elif not at_risk:
            return None
        whole = steps.whole_counts or all((piece["n_risk"] % 1 == 0).all() for piece in steps.pieces())
        return cls(steps, labels, times, start, whole and not sampled)

    @property
    def inches(self) -> float:
        """The height that a new figure needs for it."""
        return (len(self.labels) + 1.5) * ROW_POINTS / 72

    def add_to(self, ax: "Axes") -> None:
        """Draw it, below any table that the axes have already."""
        if self.times is not None:
            ax.set_xticks(self.times)
        locator = ax.get_axes_locator()
        table = locator if isinstance(locator, _Table) else _Table(ax)
        table.add(self)
        table(ax, None)

    def texts(self, times: Floats) -> list[list[str]]:
        """A row of counts for each group."""
        if not len(times):
            return [[] for _ in self.labels]
        asked = rounded(times * self.unit, self.steps.time_decimals)
        if self.column == "n_risk":
            # Rows that enter at 0 are at risk from just after it, and that is the number that a reader expects there.
            counts, entering = self.steps.at_risk(asked), self.steps.at_risk(np.array([np.finfo(float).tiny]))
            counts[:, times == 0] = np.maximum(counts[:, times == 0], entering)
        else:
            counts = self.steps.counts_between(asked, [self.column])[self.column].cumsum(axis=1)
        return [[f"{n:,.0f}" if self.are_people or n >= 100 else f"{n:.3g}" for n in row] for row in counts]


class _Table(Room):
    """The text of the table, written anew whenever the axis has changed."""

    def __init__(self, ax: "Axes") -> None:
        super().__init__(ax, (LEFT, BOTTOM, RIGHT, TOP))
        self._parts: list[NumbersAtRisk] = []
        self._texts: list[Annotation] = []
        self._written_for: object = None
        self._indent = 0.0  # of the labels, in points. No part's is less than that of the part above it

    def add(self, part: NumbersAtRisk) -> None:
        self._forget_if_cleared()
        self._parts.append(part)
        self._written_for = None

    def write(self, renderer: Any) -> None:
        self._forget_if_cleared()
        ax, point = self.ax, self.ax.figure.dpi / 72
        ruler = ax.xaxis.get_tightbbox(renderer)
        top = round(9 + (0 if ruler is None else max(ax.bbox.y0 - ruler.y0, 0) / point))
        ticks, height = self._in_view(ax.get_xticks()), self._row_height()
        state = (ticks.tolist(), ax.get_xlim(), ax.get_xscale(), round(ax.bbox.width / point), top, height)
        if state == self._written_for:
            return
        for text in self._texts:
            if text in ax.texts:
                text.remove()
        self._texts, self._written_for = [], state
        self._indent = 0.0
        for part in self._parts:
            top += self._write_part(part, ticks, top, height) * height

    def _write_part(self, part: NumbersAtRisk, ticks: Floats, top: float, height: float) -> int:
        """Write from `top` points below the axes, and return the number of rows."""
        ax, size = self.ax, height * _FONT_PER_ROW
        times = ticks[ticks >= part.start] if part.times is None else self._in_view(part.times)
        rows = [
            (label, part.colours[index] if part.colours else line_style(index)["color"], counts)
            for index, (label, counts) in enumerate(zip(part.labels, part.texts(times), strict=True))
        ]
        if not np.isin(times, ticks).all():
            rows.insert(0, ("Time", "0.4", [f"{time:g}" for time in times]))
        places = (ax.get_xaxis_transform().transform(np.c_[times, times])[:, 0] - ax.bbox.x0) * 72 / ax.figure.dpi
        halves = np.array([[len(text) for text in row] for *_, row in rows]).max(axis=0) * size * _DIGIT_WIDTH / 2
        # Counts that would run together are written smaller and, failing that, some are left out.
        spare = np.min((abs(np.diff(places)) - 2) / (halves[1:] + halves[:-1]), initial=1)
        scale = min(max(spare, _SMALLEST_FONT / size), 1)
        halves, size = halves * scale, size * scale
        shown = _apart(places, halves)
        indent = self._indent = max(self._indent, 10 + np.max(halves - places, initial=0))

        def put(text: str, time: float | None, shift: float, row: int, align: str, **style: Any) -> None:
            along = "axes fraction" if time is None else "data"
            style |= {"annotation_clip": False, "ha": align, "va": "top", "fontsize": size}
            offset = (shift, -top - row * height)
            self._texts.append(
                ax.annotate(text, (time or 0, 0), offset, (along, "axes fraction"), "offset points", **style)
            )

        heading = "Number at risk" if part.are_people else "Sum of weights at risk"
        if part.heading:
            heading = part.heading + " (sum of weights)" * (not part.are_people)
        put(heading, None, 10 - indent, 0, "left", fontweight="bold")
        for row, (label, colour, counts) in enumerate(rows, 1):
            put(label, None, -indent, row, "right", color=colour)
            for column in shown:
                put(counts[column], times[column], 0, row, "center")
        return len(rows) + 1

    def _in_view(self, times: Any) -> Floats:
        low, high = sorted(self.ax.get_xlim())
        times, slack = np.unique(np.asarray(times, float)), 0 if self.ax.get_xscale() == "log" else 1e-10 * (high - low)
        return np.asarray(times[(times >= low * (1 - 1e-10) - slack) & (times <= high * (1 + 1e-10) + slack)])

    def _row_height(self) -> float:
        """Rows shrink where they would leave a small panel no room for its curves."""
        place, figure = self.ax.get_subplotspec(), self.ax.figure
        share = 1 if place is None else len(place.rowspan) / place.get_gridspec().nrows
        panel = share * figure.bbox.height * 72 / figure.dpi
        n_rows = sum(len(part.labels) + 1 for part in self._parts) or 1
        return float(np.clip(max(panel - _KEPT_FOR_CURVES, 0.3 * panel) // n_rows, _LOWEST_ROW, ROW_POINTS))

    def _forget_if_cleared(self) -> None:
        if self._texts and self._texts[0] not in self.ax.texts:
            self._parts, self._texts = [], []


def _apart(places: Floats, halves: Floats) -> list[int]:
    """The columns to show, of those at these places and with these half-widths, so that no two run together."""
    shown: list[int] = []
    for column, place in enumerate(places):
        if not shown or abs(place - places[shown[-1]]) > halves[column] + halves[shown[-1]] + 1:
            shown.append(column)
    return shown
