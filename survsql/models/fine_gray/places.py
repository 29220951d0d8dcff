"""Tables by time within a chunk, and running sums down them that begin anew in each stratum.

A table has a place for each of some chosen times. Before a stratum's first time comes a blank place, for the rows that
leave before it. Place 0 is blank too, and belongs to no stratum: an entry before every exit points there.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql.arrays import Array, Bools, Floats, Ints
from survsql.numerics.sums import running


@dataclass(frozen=True)
class Places:
    """The layout of one table. Each sum takes values (size, ...), and what it `carried` from other chunks."""

    starts: Ints  # the blank places
    size: int

    @classmethod
    def of(cls, chosen: Bools, stratum_starts: Ints) -> tuple[Self, Ints]:
        """The layout for the chosen ones of a chunk's times; and for every time, the last place at or before it."""
        steps = chosen.astype(np.int32)
        steps[stratum_starts] += 1
        place = np.cumsum(steps, dtype=np.int32)
        return cls(np.append(0, (place - chosen)[stratum_starts]), int(place[-1]) + 1), place

    @property
    def first(self) -> slice:
        """The places of the first stratum."""
        return slice(1, int(self.starts[2]) if len(self.starts) > 2 else self.size)

    @property
    def last(self) -> slice:
        """The places of the last stratum."""
        return slice(int(self.starts[-1]), self.size)

    def filled(self, place: Ints, values: Array) -> Array:
        """A table with these values at these places, and zero at the others."""
        table = np.zeros(self.size, values.dtype)
        table[place] = values
        return table

    def up_to(self, values: Floats, carried: Floats | float = 0.0) -> Floats:
        """The sums up to and including each place."""
        sums = values.copy()
        sums[1] += carried
        return running(sums, self.starts)

    def before(self, values: Floats, carried: Floats | float = 0.0) -> Floats:
        """The sums before each place that is not blank."""
        sums = np.empty(values.shape)
        sums[1:] = values[:-1]
        sums[self.starts] = 0
        sums[1] = carried
        return running(sums, self.starts)

    def onward(self, values: Floats, carried: Floats | float = 0.0) -> Floats:
        """The sums from each place on."""
        sums = values.copy()
        sums[-1] += carried
        return running(sums, self.starts, backward=True)

    def after(self, values: Floats, carried: Floats | float = 0.0) -> Floats:
        """The sums after each place, of values that are zero at the blank ones."""
        sums = np.empty(values.shape)
        sums[:-1], sums[-1] = values[1:], carried
        return running(sums, self.starts, backward=True)
