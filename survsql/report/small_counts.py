"""Which cells of a report to hide, so that no small count can be read or worked out from its totals."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.registry.margins import TOTAL
from survsql.registry.suppression import hidden_cells

HIDDEN = "*"


def check_below(below: int) -> None:
    """Refuse a threshold that is not a whole number, 2 or more."""
    hidden_cells(np.zeros((0, 1), np.int64), np.zeros(0), below)


def is_small(counts: Any, below: int) -> Bools:
    """Which counts must not be shown."""
    values = np.asarray(counts, float)
    return (values > 0) & (values < below)


def hidden_with_totals(counts: Floats, below: int) -> Bools:
    """Which cells of a two-way table to hide (rows, columns + 1). The last column stands for the rows' totals.

    The columns' totals are taken to be published elsewhere. Where one of them would have to go, every cell does.
    """
    n_rows, n_columns = counts.shape
    whole = np.pad(counts, ((0, 1), (0, 1)))
    whole[-1, :-1] = counts.sum(axis=0)
    whole[:, -1] = whole.sum(axis=1)
    levels = np.array(list(itertools.product([*range(n_rows), TOTAL], [*range(n_columns), TOTAL])), np.int64)
    hidden = hidden_cells(levels, whole.ravel(), below).reshape(whole.shape)
    return np.asarray(hidden[:-1] | hidden[-1].any())


def hidden_levels(n: Floats, n_event: Floats, below: int) -> Bools:
    """Which levels to hide whole, given their subjects and events (levels, arms). Those with no event count too."""
    counts = np.nan_to_num(np.hstack([n_event, np.maximum(n - n_event, 0), n * np.isnan(n_event)]))
    return np.asarray(hidden_with_totals(counts, below).any(axis=1))


def unless_hidden(row: Mapping[str, Any], column: str, text: str) -> str:
    """A cell's text, or the mark of a hidden one if suppression took this column of its row."""
    return HIDDEN if row.get("suppressed") and row[column] is None else text
