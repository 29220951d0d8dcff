"""Figures with a panel for each term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.errors import DataError, check_choice
from survsql.plots.parts.style import styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 24


def chosen_terms(terms: str | Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """The terms that were asked for, or all of them."""
    chosen = list(names) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in chosen:
        check_choice("A term", name, names)
    if not 0 < len(chosen) <= MOST_PANELS:
        raise DataError(f"A figure has 1 to {MOST_PANELS} panels, and this needs {len(chosen):,}. Choose some terms.")
    return chosen


def panels(count: int, ax: Any = None) -> list[Axes]:
    """The given axes, or a new grid of this many."""
    if ax is not None or count == 1:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) != count:
            raise DataError(f"ax must hold one set of axes for each panel: {count}, not {len(given)}.")
        return [styled_axes(one) for one in given]
    import matplotlib.pyplot as plt

    columns = 2 if count in (2, 4) else 3 if count <= 12 else 4
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(3.9 * columns, 3.0 * rows), layout="constrained")
    return [styled_axes(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def add_note(ax: Axes, text: str) -> None:
    """Say, above the panel, how the data were thinned."""
    ax.set_title(text, loc="right", fontsize="x-small", color="0.4")
