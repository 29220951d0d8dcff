"""Where a model's parameters are."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats


class Part(NamedTuple):
    """One formula's intercepts and slopes among the parameters, and its columns of x."""

    intercepts: slice
    slopes: slice
    columns: slice


@dataclass(frozen=True)
class Layout:
    """The parameters are each formula's intercepts and slopes, then `n_shapes` others. An offset goes with the first.

    A formula has `n_intercepts`: none in Cox's model, one in most, and one for each interval of grouped times.
    """

    widths: tuple[int, ...]
    n_intercepts: int = 0
    n_shapes: int = 0

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(self.widths) + len(self.widths) * self.n_intercepts + self.n_shapes

    @cached_property
    def parts(self) -> list[Part]:
        """Where each formula is."""
        found, place, column = [], 0, 0
        for width in self.widths:
            first = place + self.n_intercepts
            found.append(Part(slice(place, first), slice(first, first + width), slice(column, column + width)))
            place, column = first + width, column + width
        return found

    @cached_property
    def is_slope(self) -> Bools:
        """Which parameters multiply a column of x. They are in the order of the columns."""
        found = np.zeros(self.size, bool)
        for part in self.parts:
            found[part.slopes] = True
        return found

    def centring(self, centre: Floats, moved: Bools | None = None) -> Floats:
        """The matrix that takes parameters for x to those for x - centre. Only `moved` intercepts change."""
        matrix = np.eye(self.size)
        for intercepts, slopes, columns in self.parts:
            matrix[intercepts, slopes] = centre[columns] * (1 if moved is None else moved[intercepts, None])
        return matrix
