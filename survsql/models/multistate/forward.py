"""State probabilities when every hazard runs on the time since the start: a product of one matrix for each time.

A jump at u changes the probabilities at t by p(u-) dM(u) P(u, t), where M(u) is the matrix at u, and P(u, t) is the
product of those after it. For areas the state has K more places, in which each probability is added up over time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.curves.multistate.chain import accumulate
from survsql.models.multistate.competing import Competing
from survsql.models.multistate.jumps import Jumps, Reached, chance_slopes, chances

_TERMS, _SMALL = (
    8,
    1 / 16,
)  # of the series for exp(A), which is exact to rounding for a matrix whose rows are this small


@dataclass(frozen=True)
class Forward:
    """The clock of a Markov model. No jump may be from a state to itself."""

    n_states: int
    start: int
    product: bool

    def size(self, n_jumps: int, horizon: float) -> int:
        """About how many numbers are held for each row."""
        return (n_jumps + 1) * self.n_states**2

    def steps(self, jump_times: Floats, end: float) -> Floats:
        """The times at which a probability can change."""
        return jump_times

    def horizon(self, time: float) -> float:
        """The latest jump that counts by this time."""
        return time

    def reached(self, jumps: Jumps, times: Floats, *, areas: bool, slopes: bool) -> Iterator[Reached]:
        """The probabilities or areas at each of these times, which are in order."""
        if not areas and (jumps.source == self.start).all():
            causes = Competing.of(jumps, self.n_states, self.start, product=self.product)
            if not slopes or causes.has_slopes:
                for time, values in zip(times, causes.probabilities(times), strict=True):
                    yield Reached(values, causes.slopes(time) if slopes else None)
                return
        k, (n_jumps, n) = self.n_states, jumps.hazard.shape
        now = np.tile(np.eye(k * (1 + areas))[self.start], (n, 1, 1))
        found, first, since = np.empty((n, n_jumps * slopes, now.shape[2])), 0, 0.0
        for time, last in zip(times, np.searchsorted(jumps.time, times, "right"), strict=True):
            part = jumps.part(slice(first, last))
            moments, place = np.unique(part.time, return_inverse=True)
            hazards = part.matrices(place, len(moments) + 1, k)  # the last has none, and runs on to `time`
            steps = self._steps(hazards, chained := self._chained(part, place, len(hazards)))
            if areas:
                steps = _with_areas(steps, np.diff([since, *moments, time]))
            (so_far,) = accumulate((steps,), lambda a, b: (a[0] @ b[0],))
            if slopes:
                (to_come,) = accumulate((steps[:0:-1],), lambda a, b: (b[0] @ a[0],))
                before = np.concatenate([now[None], now @ so_far[:-1]])[place, :, 0, :k]
                own = self._own_slopes(part, hazards[place], before, chained[place])
                found[:, :first] = found[:, :first] @ so_far[-1]
                found[:, first:last] = (own[:, :, None] @ to_come[::-1][place, :, :k])[:, :, 0].swapaxes(0, 1)
            now, first, since = now @ so_far[-1], last, time
            yield Reached(now[:, 0, -k:], found[:, :last, -k:] if slopes else None)

    def _chained(self, jumps: Jumps, place: Ints, size: int) -> Bools:
        """At which times a state is both entered and left. The exponential form lets a subject do both at once."""
        left, entered = np.zeros((2, size, self.n_states), bool)
        left[place, jumps.source] = entered[place, jumps.target] = True
        return np.asarray((left & entered).any(axis=1) & (not self.product))

    def _steps(self, hazards: Floats, chained: Bools) -> Floats:
        stay, factor = chances(np.einsum("...ij->...i", hazards), product=self.product)
        steps, diagonal = hazards * factor[..., None], np.arange(self.n_states)
        steps[..., diagonal, diagonal] = stay
        if chained.any():
            steps[chained] = _exponential(hazards[chained])[0]
        return steps

    def _own_slopes(self, jumps: Jumps, hazards: Floats, before: Floats, chained: Bools) -> Floats:
        """p(u-) dM(u) for each jump (J, n, K), from the hazards at its time and the probabilities before it."""
        each, units = np.arange(len(jumps.time)), np.eye(self.n_states)
        source, target, out = units[jumps.source, None], units[jumps.target, None], hazards[each, :, jumps.source]
        total = np.einsum("...j->...", out)[..., None]
        (_, factor), (of_stay, of_factor) = (f(total, product=self.product) for f in (chances, chance_slopes))
        found = before[each, :, jumps.source, None] * (of_stay * source + factor * target + of_factor * out)
        if chained.any():
            direction = (source[..., None] * (target - source)[:, :, None])[chained]
            found[chained] = (before[chained, :, None] @ _exponential(hazards[chained], direction)[1])[:, :, 0]
        return np.asarray(found)


def _with_areas(steps: Floats, widths: Floats) -> Floats:
    k = steps.shape[-1]
    found = np.tile(np.eye(2 * k), (*steps.shape[:2], 1, 1))
    found[..., :k, :k], found[..., :k, k:] = steps, widths[:, None, None, None] * np.eye(k)
    return found


def _exponential(hazards: Floats, direction: Floats | None = None) -> tuple[Floats, Floats]:
    """exp(A), where A is the hazards with rows that add to zero, and its derivative in a direction.

    Each A is halved until its series is short, and the sum is squared as often. SciPy takes one matrix at a time.
    """
    total, unit = hazards.sum(axis=-1), np.eye(hazards.shape[-1])
    halvings = np.ceil(np.log2(np.maximum(2 * total.max(axis=-1) / _SMALL, 1)))
    scale = 0.5 ** halvings[..., None, None]
    small, slope = (hazards - total[..., None] * unit) * scale, np.zeros_like(hazards)
    value = slope + unit
    for order in range(_TERMS, 0, -1):
        if direction is not None:
            slope = (direction * scale @ value + small @ slope) / order
        value = unit + small @ value / order
    for level in range(int(halvings.max(initial=0))):
        more = halvings > level
        half = value[more]
        if direction is not None:
            slope[more] = half @ slope[more] + slope[more] @ half
        whole = half @ half
        value[more] = whole / whole.sum(axis=-1, keepdims=True)  # or else rounding doubles with each squaring
    return value, slope
