"""How a family's parameters make a row's coordinates."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.fitting.layout import Layout
from survsql.models.parametric.families import Family
from survsql.numerics.jets import Jet
from survsql.numerics.sums import times_vector


@dataclass(frozen=True)
class FamilyLayout(Layout):
    """The parameters of a family: each linear predictor's intercept and slopes, then its shapes."""

    family: Family = field(kw_only=True)

    @classmethod
    def of(cls, family: Family, widths: tuple[int, ...]) -> Self:
        """The layout for linear predictors with so many columns."""
        return cls(widths, 1, len(family.shapes), family=family)

    @cached_property
    def constants(self) -> list[int]:
        """For each coordinate, the place of its intercept, or of the shape that it is."""
        steps = [*(width + 1 for width in self.widths), *(1 for _ in self.family.shapes)]
        return [0, *itertools.accumulate(steps)][:-1]

    @cached_property
    def predictors(self) -> list[tuple[int, slice, slice]]:
        """For each linear predictor: its intercept, its slopes, and its columns of x."""
        return [(intercepts.start, slopes, columns) for intercepts, slopes, columns in self.parts]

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

    def slices(self, rows: Block, names: tuple[str, ...], per_row: int = 1) -> Iterator[Block]:
        """These arrays, where there, in slices short enough for a jet's many arrays to take little memory.

        Shorter ones would suit the cache, but threads then spend their time waiting for Python's lock.
        """
        arrays = {name: rows[name] for name in names if name in rows}
        longest = 16_384 if per_row > 1 or self.family.is_bulky else 131_072
        step = max(1, min(longest, 2**20 // len(self.constants) ** 2) // per_row)
        for start in range(0, max(len(arrays["x"]), 1), step):
            yield {name: array[start : start + step] for name, array in arrays.items()}
