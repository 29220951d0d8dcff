"""The distinct event times of each stratum, and where a row's times fall among them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.engine.blocks import Block
from survsql.numerics.sums import run_starts

_LARGEST_TABLE = 2**21


@dataclass(frozen=True)
class EventTimes:
    """Event times in order of stratum and time."""

    stratum: Ints
    time: Floats
    n_event: Floats  # events at that time, counting frequency weights
    weight: Floats  # their total weight, counting sampling weights too

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def starts(self) -> Ints:
        """Each stratum's first event time."""
        return run_starts(self.stratum)

    @property
    def first_run(self) -> slice:
        """The event times of the first stratum."""
        return slice(0, self.starts[1] if len(self.starts) > 1 else len(self))

    @property
    def last_run(self) -> slice:
        """The event times of the last stratum."""
        return slice(self.starts[-1], len(self))


def sort_keys(block: Block, column: str = "time", rows: Array | slice = slice(None)) -> Array:
    """Keys that sort by stratum and then time: the time, or with strata the complex number (stratum, time)."""
    time = block[column][rows]
    return block["stratum"][rows] + 1j * time if "stratum" in block else time


def event_keys(block: Block) -> Array:
    """The distinct sort keys of a block's events."""
    events = np.flatnonzero(block["event"])
    time = block["time"].take(events)
    if "stratum" not in block:
        return np.unique(time)
    times, rank = np.unique(time, return_inverse=True)
    packed = np.sort(block["stratum"].take(events).astype(np.int64) * len(times) + rank)
    stratum, rank = np.divmod(packed[run_starts(packed)], max(len(times), 1))
    return np.asarray(stratum + 1j * times[rank])


class EventTimeIndex:
    """Finds, for a stratum and a time, the stratum's last event time at or before that time."""

    def __init__(self, keys: Array) -> None:
        self._stratified = np.iscomplexobj(keys)
        self.stratum: Ints = keys.real.astype(np.int32) if self._stratified else np.zeros(len(keys), np.int32)
        self.time: Floats = np.ascontiguousarray(keys.imag) if self._stratified else keys
        self._times = Counter(np.unique(self.time) if self._stratified else self.time)
        if self._stratified:
            self._width = len(self._times.values) + 1.0
            self._pairs = Counter(self.stratum * self._width + self._times.at_most(self.time))

    def find(self, block: Block, column: str) -> Ints:
        """Each row's event-time index for this column; one past the last where its stratum has no event so early."""
        time_index = self._times.at_most(block[column])
        if self._stratified:
            time_index = self._pairs.at_most(block["stratum"] * self._width + time_index)
        time_index -= 1
        none = time_index < 0
        if self._stratified:
            none |= self.stratum[time_index] != block["stratum"]
        time_index[none] = len(self.time)
        return time_index


class Counter:
    """Counts how many of some sorted keys are at most x, several times as fast as a binary search.

    The keys' range is cut into equal buckets. A table gives the count before each, and a few steps finish it.
    """

    def __init__(self, values: Array) -> None:
        self.values = values
        self._latest = float(values.imag.max(initial=0)) + 1 if np.iscomplexobj(values) else 0.0
        places = self._place(values) if len(values) else np.zeros(1)
        self._first, span = places[0], places[-1] - places[0]
        # Whole numbers, such as days, get a bucket each, and need no steps.
        self._exact = (
            not np.iscomplexobj(values) and span < min(_LARGEST_TABLE, 200 * len(values)) and not (places % 1).any()
        )
        self._size = int(span) + 1 if self._exact else min(max(4 * len(values), 2**14), _LARGEST_TABLE)
        self._per_unit = 1.0 if self._exact or span < 1e-290 else (self._size - 1) / span
        counts = np.bincount(self._bucket(values), minlength=self._size + 1)
        self._table = (np.cumsum(counts) - (0 if self._exact else counts)).astype(np.int32)
        self._padded = np.append(values, np.inf)

    def at_most(self, x: Array) -> Ints:
        """The count for each of some finite keys."""
        counts: Ints = self._table.take(self._bucket(x))
        if self._exact:
            return counts
        counts += self._padded.take(counts) <= x
        counts += self._padded.take(counts) <= x
        crowded = np.flatnonzero(self._padded.take(counts) <= x)
        order = crowded[np.argsort(x[crowded])]  # searching in order is faster, sort included
        counts[order] = np.searchsorted(self.values, x[order], side="right")
        return counts

    def _place(self, keys: Array) -> Floats:
        """Numbers in the same order as the keys."""
        return keys.real + np.clip(keys.imag / self._latest, 0, 1) if self._latest else keys.real

    def _bucket(self, keys: Array) -> Ints:
        if self._exact:
            places = np.floor(keys, dtype=float)
            places -= self._first
        else:
            places = np.subtract(self._place(keys), self._first, dtype=float)
            places *= self._per_unit
        places += 1
        return np.asarray(np.clip(places, 0, self._size, out=places), np.intp)
