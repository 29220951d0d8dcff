"""Finding a place for a legend or a box of text where it covers nothing."""

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.legend import Legend
from matplotlib.offsetbox import AnchoredText
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import Bbox, ScaledTranslation, Transform

MOVABLE = "survsql-movable"  # the label of a box that may be moved
_CORNERS = ("upper right", "upper left", "lower left", "lower right")
_INSIDE = (*_CORNERS, "center right", "center left", "upper center", "lower center")
_CLEARANCE, _TITLE_GAP = 2, 10  # points
_FAINT = 0.3  # the opacity of shaded limits is below this

Box = Legend | AnchoredText


def movable_boxes(ax: Axes) -> list[Box]:
    """The legend and the boxes of text that survsql put on these axes."""
    boxes = (box for box in (ax.get_legend(), *ax.artists) if isinstance(box, Box))
    return [box for box in boxes if box.get_label() == MOVABLE and box.get_visible()]


def keep_clear(ax: Axes, renderer: Any) -> None:
    """Move any box that covers something. It goes off the shading if it can, and out of the axes if it must.

    Outside, a tall box stands beside the axes and a wide one above them. It stays there, so that layouts settle.
    """
    if not (boxes := movable_boxes(ax)):
        return
    ax.get_xlim()  # this settles any limits that wait to be scaled
    (solid, faint), above = _drawn(ax, renderer), 0.0
    for box in boxes:
        anchor, extent = box.get_bbox_to_anchor(), box.get_window_extent(renderer)
        is_beside, is_above = anchor.x0 > ax.bbox.x1 - 1, anchor.y0 > ax.bbox.y1 - 1
        if not (is_beside or is_above or any(_settle(ax, box, kept, renderer) for kept in (solid + faint, solid))):
            is_above = extent.width * ax.bbox.height > extent.height * ax.bbox.width
            box.set_bbox_to_anchor(Bbox.from_bounds(1, 0, 0, 1), ax.transAxes)
            _put(box, "upper left" if isinstance(box, Legend) else "lower left")
        if is_above:
            box.set_bbox_to_anchor(Bbox.from_bounds(0, 1, 1, 0), _raised(ax, above))
            _put(box, "lower right")
            above += extent.height * 72 / ax.figure.dpi + _CLEARANCE
        solid.append((_outline(box.get_window_extent(renderer)), True))
    for title in (child for child in ax.get_children() if above and isinstance(child, Text) and child not in ax.texts):
        title.set_transform(_raised(ax, above + _TITLE_GAP))


def _raised(ax: Axes, points: float) -> Transform:
    return ax.transAxes + ScaledTranslation(0, points / 72, ax.figure.dpi_scale_trans)


def _settle(ax: Axes, box: Box, avoided: Sequence[tuple[Path, bool]], renderer: Any) -> bool:
    """Leave the box where it is or else at the first place that is clear, and say whether there was one."""
    for place in (None, *_INSIDE):
        if place is not None:
            _put(box, place)
        extent = box.get_window_extent(renderer)
        fits = extent.width < ax.bbox.width and extent.height < ax.bbox.height
        around = extent.padded(_CLEARANCE * ax.figure.dpi / 72)
        if fits and not any(path.intersects_bbox(around, filled) for path, filled in avoided):
            return True
    return False


def _put(box: Box, place: Any) -> None:
    if isinstance(box, Legend):
        box.set_loc(place)
    else:
        box.loc = box.codes[place]


def _drawn(ax: Axes, renderer: Any) -> tuple[list[tuple[Path, bool]], list[tuple[Path, bool]]]:
    """What is on the axes, as paths in pixels and whether each is filled: first the rest, then the shading."""
    solid = [(_outline(text.get_window_extent(renderer)), True) for text in ax.texts if text.get_text()]
    faint: list[tuple[Path, bool]] = []
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        solid += [(_points(path.vertices) if line.get_linestyle() == "None" else path, False)]
    solid += [(patch.get_transform().transform_path(patch.get_path()), patch.get_fill()) for patch in ax.patches]
    for shapes in ax.collections:
        if isinstance(shapes, PathCollection):
            solid.append((_points(shapes.get_offset_transform().transform(shapes.get_offsets())), False))
            continue
        paths: Iterator[Path] = map(shapes.get_transform().transform_path, shapes.get_paths())
        is_faint = (shapes.get_alpha() or 1) < _FAINT
        (faint if is_faint else solid).extend((path, not isinstance(shapes, LineCollection)) for path in paths)
    return solid, faint


def _points(places: Any) -> Path:
    """Points as a path of strokes that have no length."""
    strokes = places.repeat(3, axis=0).astype(float)
    strokes[2::3] = float("nan")
    return Path(strokes)


def _outline(extent: Bbox) -> Path:
    return Path(extent.corners()[[0, 1, 3, 2, 0]])
