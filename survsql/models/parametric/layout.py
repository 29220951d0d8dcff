"""How a family's parameters make a row's coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.fitting.layout import Layout
from survsql.models.parametric.families import Family
from survsql.numerics.jets import Jet
from survsql.numerics.sums import times_vector


class Maker(NamedTuple):
    """Where a coordinate's parameters are: it is its `constant`, plus its `slopes` times some `columns` of x."""

    constant: int | None
    slopes: slice = slice(0, 0)
    columns: slice = slice(0, 0)

    @property
    def has_slopes(self) -> bool:
        """Whether it depends on any covariate."""
        return bool(self.slopes.stop > self.slopes.start)


@dataclass(frozen=True)
class FamilyLayout(Layout):
    """The parameters of a family: each linear predictor's intercept and slopes, then its shapes.

    After those, a spline has further slopes on its last formula's columns. They have no intercept that could take up
    the centring, so they multiply the columns as given, which are x plus `centre`.
    """

    family: Family = field(kw_only=True)
    centre: Floats | None = field(default=None, kw_only=True, compare=False)

    @classmethod
    def of(cls, family: Family, widths: tuple[int, ...], centre: Floats | None = None) -> Self:
        """The layout for linear predictors with so many columns."""
        return cls(widths, 1, len(family.shapes) + family.n_varying * widths[-1], family=family, centre=centre)

    @cached_property
    def makers(self) -> list[Maker]:
        """One for each coordinate, in the order of the parameters."""
        found = [Maker(intercepts.start, slopes, columns) for intercepts, slopes, columns in self.parts]
        first, width = self.size - self.family.n_varying * self.widths[-1], self.widths[-1]
        found += [Maker(place) for place in range(self.size - self.n_shapes, first)]
        starts = (first + k * width for k in range(self.family.n_varying))
        return found + [Maker(None, slice(start, start + width), self.parts[-1].columns) for start in starts]

    def columns(self, maker: Maker, x: Floats) -> Floats:
        """What a coordinate's slopes multiply."""
        if maker.constant is not None:
            return x[:, maker.columns]
        assert self.centre is not None
        return x[:, maker.columns] + self.centre[maker.columns]

    def coordinates(
        self, rows: Block, parameters: Floats, wanted: Bools | None = None, *, curved: bool = True
    ) -> list[Jet]:
        """The rows' coordinates. Only those that depend on a `wanted` parameter (by default, all) are variables."""
        found = []
        for k, maker in enumerate(self.makers):
            constant = [] if maker.constant is None else [maker.constant]
            value = parameters[constant].sum()
            if maker.has_slopes or k < len(self.widths):
                value = times_vector(self.columns(maker, rows["x"]), parameters[maker.slopes]) + value
            if k == 0 and "offset" in rows:
                value += rows["offset"]
            is_variable = wanted is None or wanted[constant].any() or wanted[maker.slopes].any()
            found.append(Jet.variable(value, k, curved=curved) if is_variable else Jet(value))
        return found

    def gradient(self, jet: Jet, x: Floats) -> Floats:
        """(n, size): a jet's derivatives by the parameters, for rows with these covariates."""
        gradient = np.zeros((len(x), self.size))
        for k, derivative in jet.first.items():
            if (maker := self.makers[k]).constant is not None:
                gradient[:, maker.constant] = derivative
            gradient[:, maker.slopes] = np.reshape(derivative, (-1, 1)) * self.columns(maker, x)
        return gradient

    def slices(self, rows: Block, names: tuple[str, ...], per_row: int = 1) -> Iterator[Block]:
        """These arrays, where there, in slices short enough for a jet's many arrays to take little memory.

        Shorter ones would suit the cache, but threads then spend their time waiting for Python's lock.
        """
        arrays = {name: rows[name] for name in names if name in rows}
        longest = 16_384 if per_row > 1 or self.family.is_bulky else 131_072
        step = max(1, min(longest, 2**20 // len(self.makers) ** 2) // per_row)
        for start in range(0, max(len(arrays["x"]), 1), step):
            yield {name: array[start : start + step] for name, array in arrays.items()}
