"""Hiding small counts, and the further cells from which they could be worked out.

A small count is protected by a box: in each column, its own level and one other, which may be the total. Adding an
amount to the count, and adding and subtracting it in turn round the box's corners, keeps every total right. So once the
corners are hidden, what is published fits a table in which the count is not small at all.
"""

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats, Ints
from survsql.errors import DataError
from survsql.registry.margins import TOTAL
from survsql.results import Result, Table, report_lines, result

_Cell = tuple[int, ...]
_TOTAL_COST = 3  # how many times worse it is to lose a cell for each column that it sums over


@result
class Suppressed(Table):
    """A table to publish. Hidden values are NULL, in rows where `suppressed` is true. It keeps no overall totals."""

    _dropped: Mapping[str, int]

    @classmethod
    def of(cls, whole: Result, table: pl.DataFrame, hidden: Bools, below: int) -> Self:
        """From a result, and its table with the hidden values already NULL."""
        note = f"Counts from 1 to {below - 1} are hidden, with what would give them back."
        marked = table.with_columns(suppressed=hidden)
        return cls(_table=marked, _name=report_lines(whole)[0][0], _footer=[note], _dropped=whole.dropped)

    @property
    def dropped(self) -> Mapping[str, int]:
        """The number of rows dropped, by reason."""
        return dict(self._dropped)


def blanked(table: pl.DataFrame, hidden: Bools, columns: Sequence[str]) -> pl.DataFrame:
    """The table with NULL in these columns of the hidden rows."""
    return table.with_columns(pl.when(~pl.Series(hidden)).then(pl.col(name)).alias(name) for name in columns)


def hidden_cells(levels: Ints, counts: Floats, below: int) -> Bools:
    """Which cells to hide in one table, whose `levels` are (cells, columns) with `TOTAL` in its margins."""
    if isinstance(below, bool) or not isinstance(below, numbers.Integral) or below < 2:
        raise DataError(f"The smallest count to show must be a whole number, 2 or more; got {below!r}.")
    hidden = (counts > 0) & (counts < below)
    is_margin = (levels == TOTAL).any(axis=1)
    if not (hidden.any() and is_margin.any()):
        return hidden
    table = _Table(levels, counts, hidden)
    # A small total is made of small cells, and is a corner of their boxes.
    for i in np.flatnonzero(hidden & ~is_margin):
        box = min(table.boxes(table.cells[i], below - counts[i]), key=table.cost)
        table.hidden.update(box)
    return np.array([cell in table.hidden for cell in table.cells])


class _Table:
    def __init__(self, levels: Ints, counts: Floats, hidden: Bools) -> None:
        self.cells: list[_Cell] = list(map(tuple, levels.tolist()))
        self.counts = dict(zip(self.cells, counts.tolist(), strict=True))
        self.hidden = set(itertools.compress(self.cells, hidden))
        self._lines: dict[tuple[int, _Cell], list[_Cell]] = {}
        for cell, axis in itertools.product(self.cells, range(levels.shape[1])):
            if TOTAL not in cell and self.counts[cell] > 1:
                self._lines.setdefault(_line(cell, axis), []).append(cell)

    def cost(self, cells: Sequence[_Cell]) -> float:
        """What is lost by hiding these cells too."""
        return sum(_TOTAL_COST ** cell.count(TOTAL) for cell in cells if cell not in self.hidden)

    def boxes(self, cell: _Cell, rise: float) -> Iterator[list[_Cell]]:
        """Some boxes that let a cell rise by this much. The box of all its totals always does."""
        partners = [[*self._neighbours(cell, axis, rise), TOTAL] for axis in range(len(cell))]
        for opposite in itertools.product(*partners):
            box = []
            for corner in itertools.product(*zip(cell, opposite, strict=True)):
                falls = sum(level not in (own, TOTAL) for level, own in zip(corner, cell, strict=True)) % 2
                # A corner that falls stays above zero, since a reader may know that it is not empty.
                if corner not in self.counts or (falls and self.counts[corner] < rise + 1):
                    break
                box.append(corner)
            else:
                yield box

    def _neighbours(self, cell: _Cell, axis: int, rise: float) -> list[int]:
        """The most promising other levels of one column: those already hidden, then the smallest."""
        line = self._lines.get(_line(cell, axis), [])
        able = [other for other in line if other != cell and self.counts[other] >= rise + 1]
        able.sort(key=lambda other: (other not in self.hidden, self.counts[other]))
        return [other[axis] for other in able[: max(1, 6 - len(cell))]]


def _line(cell: _Cell, axis: int) -> tuple[int, _Cell]:
    return axis, cell[:axis] + cell[axis + 1 :]
