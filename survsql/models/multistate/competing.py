"""State probabilities where only the first state is left. They are running sums, and need no matrices.

With S the chance of still being in the first state, cause k's probability is the sum over u of S(u-) f(u) dA_k(u),
where f is the factor of `chances`. A jump at u changes that term, and multiplies S and every later term by one ratio.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.models.multistate.jumps import Jumps, chance_slopes, chances


@dataclass(frozen=True)
class Competing:
    """The J jumps of n rows, at U distinct times."""

    jumps: Jumps
    n_states: int
    start: int
    product: bool
    moments: Floats  # (U,) the distinct times
    place: Ints  # (J,) each jump's place among them
    total: Floats  # (U, n) the hazard of leaving
    factor: Floats  # (U, n)
    staying: Floats  # (U + 1, n) S before each time, and after the last

    @classmethod
    def of(cls, jumps: Jumps, n_states: int, start: int, *, product: bool) -> Self:
        """From jumps that all leave the state `start`."""
        is_first = np.diff(jumps.time, prepend=-1) > 0
        place, total = np.cumsum(is_first) - 1, jumps.hazard[is_first]
        # Few jumps share a time, so adding them a layer at a time is much faster than `reduceat`.
        layer = np.arange(len(place)) - np.flatnonzero(is_first)[place]
        for depth in range(1, layer.max(initial=0) + 1):
            total[place[layer == depth]] += jumps.hazard[layer == depth]
        stay, factor = chances(total, product=product)
        staying = np.ones((len(total) + 1, total.shape[1]))
        np.cumprod(stay, axis=0, out=staying[1:])
        return cls(jumps, n_states, start, product, jumps.time[is_first], place, total, factor, staying)

    @property
    def has_slopes(self) -> bool:
        """Whether the ratio is finite. It is not where the product form's chance of staying has just reached zero."""
        return not (self.product and (self.total == 1).any())

    def probabilities(self, times: Floats) -> Floats:
        """(times, n, K)"""
        found = np.zeros((len(times), self.total.shape[1], self.n_states))
        found[:, :, self.start] = self.staying[np.searchsorted(self.moments, times, "right")]
        leaving = self.staying[:-1] * self.factor
        for target in np.unique(self.jumps.target):
            own = self.jumps.target == target
            arrived = np.zeros((own.sum() + 1, leaving.shape[1]))
            np.cumsum(self.jumps.hazard[own] * leaving[self.place[own]], axis=0, out=arrived[1:])
            found[:, :, target] = arrived[np.searchsorted(self.jumps.time[own], times, "right")]
        return found

    def slopes(self, time: float) -> Floats:
        """(n, J', K) the derivatives of the probabilities at a time, by the jumps up to it."""
        reached = int(np.searchsorted(self.moments, time, "right"))
        jumps = self.jumps.part(slice(0, int(np.searchsorted(self.place, reached))))
        place, total, before = self.place[: len(jumps.time)], self.total[:reached], self.staying[:reached]
        of_stay, of_factor = chance_slopes(total, product=self.product)
        ratio = of_stay / (1 - total) if self.product else np.full_like(total, -1)  # the derivative of log stay
        leaving, of_leaving = before * self.factor[:reached], before * of_factor
        found = np.zeros((self.n_states, *jumps.hazard.shape))
        found[self.start] = (ratio * self.staying[reached])[place]
        for target in np.unique(jumps.target):
            own, hazard, later = jumps.target == target, np.zeros_like(total), np.zeros_like(total)
            hazard[place[own]] = jumps.hazard[own]
            np.cumsum((hazard * leaving)[:0:-1], axis=0, out=later[-2::-1])
            found[target] = (of_leaving * hazard + ratio * later)[place]
            found[target, own] += leaving[place[own]]
        return found.T
