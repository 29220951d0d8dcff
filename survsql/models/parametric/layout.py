"""Where a model's parameters are, and how they make a row's coordinates."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.models.parametric.families import Family
from survsql.numerics.jets import Jet
from survsql.numerics.sums import times_vector


@dataclass(frozen=True)
class Layout:
    """The parameters are each linear predictor's intercept and slopes, then the family's shapes.

    `widths` says how many of the columns of x each predictor has. An offset belongs to the first.
    """

    family: Family
    widths: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.widths) + sum(self.widths) + len(self.family.shapes)

    @cached_property
    def constants(self) -> list[int]:
        """For each coordinate, the place of its intercept, or of the shape that it is."""
        steps = [*(width + 1 for width in self.widths), *(1 for _ in self.family.shapes)]
        return [0, *itertools.accumulate(steps)][:-1]

    @cached_property
    def predictors(self) -> list[tuple[int, slice, slice]]:
        """For each linear predictor: its intercept, its slopes, and its columns of x."""
        return [
            (place, slice(place + 1, place + 1 + width), slice(place - k, place - k + width))
            for k, (place, width) in enumerate(zip(self.constants, self.widths, strict=False))
        ]

    def coordinates(
        self, rows: Block, parameters: Floats, wanted: Bools | None = None, *, curved: bool = True
    ) -> list[Jet]:
        """The rows' coordinates. Only those that depend on a `wanted` parameter (by default, all) are variables."""
        values = [parameters[place] for place in self.constants]
        for k, (_, slopes, columns) in enumerate(self.predictors):
            values[k] = times_vector(rows["x"][:, columns], parameters[slopes]) + values[k]
        if "offset" in rows:
            values[0] += rows["offset"]
        spans = itertools.pairwise([*self.constants, self.size])
        return [
            Jet.variable(value, k, curved=curved) if wanted is None or wanted[start:end].any() else Jet(value)
            for k, (value, (start, end)) in enumerate(zip(values, spans, strict=True))
        ]

    def gradient(self, jet: Jet, x: Floats) -> Floats:
        """(n, size): a jet's derivatives by the parameters, for rows with these covariates."""
        gradient = np.zeros((len(x), self.size))
        for k, derivative in jet.first.items():
            gradient[:, self.constants[k]] = derivative
        for intercept, slopes, columns in self.predictors:
            gradient[:, slopes] = gradient[:, intercept, None] * x[:, columns]
        return gradient

    def centring(self, centre: Floats, moved: Bools | None = None) -> Floats:
        """The matrix that takes parameters for x to those for x - centre. Only `moved` intercepts change."""
        matrix = np.eye(self.size)
        for intercept, slopes, columns in self.predictors:
            if moved is None or moved[intercept]:
                matrix[intercept, slopes] = centre[columns]
        return matrix

    def slices(self, rows: Block, names: tuple[str, ...], per_row: int = 1) -> Iterator[Block]:
        """These arrays, where there, in slices short enough for a jet's many arrays to take little memory.

        Shorter ones would suit the cache, but threads then spend their time waiting for Python's lock.
        """
        arrays = {name: rows[name] for name in names if name in rows}
        longest = 16_384 if per_row > 1 or self.family.is_bulky else 131_072
        step = max(1, min(longest, 2**20 // len(self.constants) ** 2) // per_row)
        for start in range(0, max(len(arrays["x"]), 1), step):
            yield {name: array[start : start + step] for name, array in arrays.items()}
