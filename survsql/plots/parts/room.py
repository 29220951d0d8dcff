"""Keeping the text around a plot inside its figure, and clear of the plots beside it."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.plots.parts.placing import keep_clear, movable_boxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

LEFT, BOTTOM, RIGHT, TOP = range(4)  # places in a box's `extents`
_UPRIGHT = (BOTTOM, TOP)
_GAP, _SMALLEST = 4, 36  # points: around the text, and of the axes' width and height


class Room:
    """Moves these sides of the axes inwards, as far as their text needs, unless the figure lays itself out.

    It is the axes' locator, since matplotlib calls that whenever it is about to draw or measure them.
    """

    def __init__(self, ax: "Axes", sides: Collection[int]) -> None:
        self.ax, self._sides = ax, sides
        earlier: Any = ax.get_axes_locator()
        self._locator: Any = earlier._locator if isinstance(earlier, Room) else earlier
        ax.set_axes_locator(self)

    def __call__(self, ax: Any, renderer: Any) -> Any:
        if self._locator is not None:
            ax.apply_aspect(position := self._locator(ax, renderer))
            self._update(renderer)
            return position
        self._update(renderer)
        for _ in range(3):  # smaller axes may have other ticks
            if _is_laid_out(ax) or not self._make_room(renderer):
                break
            self._update(renderer)
        return ax.get_position(original=True)

    def get_subplotspec(self) -> Any:
        """The axes' place in their grid, which `tight_layout` asks of a locator."""
        owner = self.ax if self._locator is None else self._locator
        return owner.get_subplotspec() if hasattr(owner, "get_subplotspec") else None

    def write(self, renderer: Any) -> None:
        """Bring up to date any text that depends on the axes."""

    def _update(self, renderer: Any) -> None:
        self.write(renderer)
        keep_clear(self.ax, renderer)

    def _make_room(self, renderer: Any) -> bool:
        ax, figure, point = self.ax, self.ax.figure, self.ax.figure.dpi / 72
        box, needed, free = ax.bbox.frozen(), _with_text(ax, renderer), list(figure.bbox.extents)
        for other in figure.axes:
            if other is not ax and other.get_visible():
                beside, taken = other.bbox, _with_text(other, renderer)
                if beside.x0 < box.x1 and beside.x1 > box.x0 and beside.y1 <= box.y0:
                    free[BOTTOM] = max(free[BOTTOM], taken.y1)
                elif beside.y0 < box.y1 and beside.y1 > box.y0 and beside.x1 <= box.x0:
                    free[LEFT] = max(free[LEFT], taken.x1)
                elif beside.y0 < box.y1 and beside.y1 > box.y0 and beside.x0 >= box.x1:
                    free[RIGHT] = min(free[RIGHT], taken.x0)
                elif beside.x0 < box.x1 and beside.x1 > box.x0 and beside.y0 >= box.y1:
                    free[TOP] = min(free[TOP], beside.y0)
        moved = False
        for side in self._sides:
            inwards, size = -1 if side in (RIGHT, TOP) else 1, ax.bbox.height if side in _UPRIGHT else ax.bbox.width
            short = inwards * (free[side] - needed.extents[side])
            if short > 0.5 and (shift := min(short + _GAP * point, size - _SMALLEST * point)) > 0.5:
                _move(ax, side, inwards * shift / (figure.bbox.height if side in _UPRIGHT else figure.bbox.width))
                moved = True
        return moved


def _is_laid_out(ax: "Axes") -> bool:
    from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine

    engine = ax.figure.figure.get_layout_engine()
    return isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine) and ax.get_subplotspec() is not None


def _with_text(ax: "Axes", renderer: Any) -> "Bbox":
    """As `get_tightbbox`, which would call the locator again."""
    texts = [
        text.get_window_extent(renderer) for text in (ax.title, *ax.texts) if text.get_visible() and text.get_text()
    ]
    texts += [box.get_window_extent(renderer) for box in movable_boxes(ax)]
    rulers = [axis.get_tightbbox(renderer) for axis in (ax.xaxis, ax.yaxis)]
    return ax.bbox.union([ax.bbox, *texts, *(box for box in rulers if box is not None)])


def _move(ax: "Axes", side: int, shift: float) -> None:
    """Move one side, and with it that of any axes which share the scale along it and are in line."""
    edge = ax.get_position(original=True).extents[side]
    for other in (ax.get_shared_y_axes() if side in _UPRIGHT else ax.get_shared_x_axes()).get_siblings(ax):
        extents, in_layout = list(other.get_position(original=True).extents), other.get_in_layout()
        if other.figure is ax.figure and np.isclose(extents[side], edge):
            extents[side] += shift
            left, bottom, right, top = extents
            other.set_position((left, bottom, right - left, top - bottom))
            other.set_in_layout(in_layout)
