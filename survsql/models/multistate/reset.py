"""State probabilities when the clock starts again in each state, by the renewal equations on a lattice of times.

Let q(d) be the matrix of the chances of leaving each state for another after exactly d, and S(d) the chances of still
being there. The chances of arriving in each state at each time are then R = I + q + q*q + ..., where * is convolution,
and the probabilities are R*S. Fourier transforms turn that series into the inverse of I - q.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.models.multistate.jumps import Jumps, Reached, chance_slopes, chances

CELLS = 20_000  # into which follow-up is cut, unless the durations are multiples of a longer unit
_WRAPPED = 1e-13  # what is left, by damping, of the terms that a transform folds back onto the early ones
_NOISE = 1e-11  # a probability below this is the transforms' rounding


@dataclass(frozen=True)
class Reset:
    """The clock of a semi-Markov model. The durations are multiples of `unit` or, unless `is_exact`, rounded to it."""

    n_states: int
    start: int
    product: bool
    unit: float
    is_exact: bool

    @classmethod
    def of(cls, n_states: int, start: int, product: bool, durations: Floats, end: float) -> Self:
        """The clock for jumps at these durations, and for times up to `end`."""
        tick = 1e-9 if end < 1e6 else 1.0
        ticks = np.rint(durations / tick)
        unit = tick * float(np.gcd.reduce(ticks.astype(np.int64))) if end < 1e15 else 0.0
        is_exact = 0 < end <= unit * CELLS and np.allclose(ticks * tick, durations, 1e-13, 0)
        return cls(n_states, start, product, unit if is_exact else end / CELLS or 1.0, is_exact)

    def size(self, n_jumps: int, horizon: float) -> int:
        """About how many numbers are held for each row."""
        return int(4 * (horizon / self.unit + 2) + n_jumps) * self.n_states**2

    def steps(self, jump_times: Floats, end: float) -> Floats:
        """The times at which a probability can change."""
        return np.asarray(np.minimum(self.unit * np.arange(int(self._cells(np.array(end))) + 1), end), float)

    def horizon(self, time: float) -> float:
        """The latest jump that counts by this time."""
        return time + self.unit

    def reached(self, jumps: Jumps, times: Floats, *, areas: bool, slopes: bool) -> Iterator[Reached]:
        """The probabilities or areas at each of these times, which are in order."""
        cells, wanted = self._cells(jumps.time), self._cells(times)
        jumps, cells = jumps.part(np.flatnonzero(cells <= wanted[-1])), cells[cells <= wanted[-1]]
        hazards = jumps.matrices(cells, size := int(wanted[-1]) + 1, self.n_states)
        stay, factor = chances(total := hazards.sum(axis=-1), product=self.product)
        staying = np.cumprod(stay, axis=0)
        before = np.concatenate([np.ones_like(stay[:1]), staying[:-1]])
        leaving = (before * factor)[..., None] * hazards
        series = _Series(size)
        arrivals = np.linalg.inv(np.eye(self.n_states) - series.transform(leaving))
        from_start, onward = arrivals[:, :, self.start], arrivals * series.transform(staying)[:, :, None]
        values = series.inverse(onward[:, :, self.start])
        values[values < _NOISE] = 0
        by_move, by_stay = {}, series.inverse(from_start) if slopes else values
        for source, target in set(zip(jumps.source, jumps.target, strict=True)) if slopes else ():
            by_move[source, target] = series.inverse(from_start[:, :, source, None] * onward[:, :, target])
        of_stay, of_factor = chance_slopes(total, product=self.product) if slopes else (stay, factor)
        of_log_stay = np.divide(of_stay, stay, out=np.zeros_like(stay), where=stay > 0)
        for time, last in zip(times, wanted, strict=True):
            left = partial(self._by_duration, last=last, time=time, areas=areas)
            if not slopes:
                yield Reached(left(values)[0], None)
                continue
            span, met = slice(last + 1), jumps.part(slice(np.searchsorted(cells, last, "right")))
            found = np.zeros((len(met.time), *values.shape[1:]))
            for source in np.unique(met.source):
                # What the result gains from a move out of this state after each duration, and from a longer stay.
                gains = {target: left(effect) for (state, target), effect in by_move.items() if state == source}
                moving = np.sum([hazards[span, :, source, target, None] * g for target, g in gains.items()], axis=0)
                now = (before * factor)[span, :, source, None] * moving
                kept = now.copy()
                kept[:, :, source] += staying[span, :, source] * left(by_stay)[:, :, source]
                later = np.cumsum(kept[::-1], axis=0)[::-1] - now
                common = (before * of_factor)[span, :, source, None] * moving + of_log_stay[
                    span, :, source, None
                ] * later
                for target, gain in gains.items():
                    own = np.flatnonzero((met.source == source) & (met.target == target))
                    found[own] = (common + (before * factor)[span, :, source, None] * gain)[cells[own]]
            yield Reached(left(values)[0], found.swapaxes(0, 1))

    def _cells(self, times: Floats) -> Ints:
        return np.floor(times / self.unit + (1e-9 if self.is_exact else 0.5)).astype(np.intp)

    def _by_duration(self, curve: Floats, *, last: int, time: float, areas: bool) -> Floats:
        """For each duration d, a curve at the time that is left after d, or the area under it up to then."""
        known = curve[: last + 1]
        if areas:
            known = self.unit * (np.cumsum(known, axis=0) - known) + (time - last * self.unit) * known
        return known[::-1]


class _Series:
    """Sequences of so many terms along the first axis, whose convolution is the product of their transforms."""

    def __init__(self, size: int) -> None:
        from scipy.fft import next_fast_len

        self.size, self.padded = size, next_fast_len(4 * size, True)
        self.damping = _WRAPPED ** (np.arange(size) / self.padded)

    def transform(self, terms: Array) -> Array:
        return np.fft.rfft((terms.T * self.damping).T, self.padded, axis=0)

    def inverse(self, transformed: Array) -> Floats:
        return np.asarray((np.fft.irfft(transformed, self.padded, axis=0)[: self.size].T / self.damping).T)
