"""The Aalen-Johansen estimate: the transitions at each time, and their product.

Every group's times lie on one axis. A group begins with an extra place, its origin, whose step forgets the group before
and gives the distribution of the first states.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.reshaping.histories import CENSORED
from survsql.engine.blocks import Block, concatenate, take
from survsql.engine.budget import Budget
from survsql.engine.risk_sets.event_times import EventTimeIndex
from survsql.engine.spool import Spool
from survsql.errors import DataError

ORIGIN = -1.0  # the time of a group's origin
Parts = TypeVar("Parts", bound=tuple[Floats, ...])


@dataclass(frozen=True)
class Paths:
    """Rows in order of subject and time, and the axis of each group's origin and distinct times of exit."""

    rows: Spool  # stratum (the group's number), entry, time, from_state, to_state, is_first, weight, sampling_weight
    group: Ints  # (T,)
    time: Floats  # (T,)
    counted_at: Ints  # (groups,) the place whose risk set gives the first states; -1 where every first row counts
    n_states: int
    start: float  # the earliest entry

    @staticmethod
    def check_size(n_times: int, n_states: int, budget: Budget) -> None:
        """Refuse an axis whose matrices, about ten for each time, would not fit in memory."""
        if n_times > (most := max(budget.bytes, 2**28) // (80 * n_states**2)):
            raise DataError(
                f"There are {n_times:,} distinct times, and with these states about {most:,} fit within memory_limit. "
                "Round the times with time_decimals, or raise the limit."
            )

    def blocks(self) -> Iterator[Block]:
        """Whole subjects at a time. A row is at risk at the places after `start`, up to and at `stop`."""
        index = EventTimeIndex(self.group + 1j * self.time)
        for block in _whole_subjects(self.rows):
            start, stop, counted_at = (
                index.find(block, "entry"),
                index.find(block, "time"),
                self.counted_at[block["stratum"]],
            )
            is_counted = np.where(counted_at < 0, block["is_first"], (start < counted_at) & (counted_at <= stop))
            yield {**block, "start": start.astype(np.intp), "stop": stop.astype(np.intp), "is_counted": is_counted}

    @property
    def is_origin(self) -> Bools:
        """(T,)"""
        return np.asarray(self.time == ORIGIN)

    @property
    def widths(self) -> Floats:
        """(T,) the time since the place before, counted from `start`."""
        return np.where(self.is_origin, 0.0, np.diff(np.maximum(self.time, self.start), prepend=0))


@dataclass(frozen=True)
class Chain:
    """The estimate at each of T places, for K states. Numbers at risk are weighted."""

    n_risk: Floats  # (T, K)
    n_first: Floats  # (groups,) the weight of those whose states make the first distribution
    increments: Floats  # (T, K, K) the hazards from state to state; each row adds to zero
    probability: Floats  # (T, K)

    @classmethod
    def of(cls, paths: Paths) -> Self:
        """Count the rows, and multiply the steps."""
        size, k = len(paths.time), paths.n_states
        moves, first = np.zeros((size, k, k)), np.zeros((len(paths.counted_at), k))
        change, rows_change = np.zeros((size, k)), np.zeros((size, k))  # in those at risk, going backwards in time
        for block in paths.blocks():
            weight, state = block["weight"] * block["sampling_weight"], block["from_state"]
            for place, sign in ((block["stop"], 1.0), (block["start"], -1.0)):
                np.add.at(change, (place, state), sign * weight)
                np.add.at(rows_change, (place, state), sign)
            moved = (block["to_state"] != CENSORED) & (block["to_state"] != state)
            np.add.at(moves, (block["stop"][moved], state[moved], block["to_state"][moved]), weight[moved])
            np.add.at(first, (block["stratum"], state), weight * block["is_counted"])
        n_risk = np.where(_from_the_end(rows_change) > 0, _from_the_end(change), 0.0)
        leaving, diagonal = moves.sum(axis=2), np.arange(k)
        n_risk = np.where(n_risk <= leaving * (1 + 1e-10), leaving, n_risk)  # all leave, but for rounding
        moves[:, diagonal, diagonal] = -leaving
        increments = np.divide(moves, n_risk[:, :, None], out=moves, where=n_risk[:, :, None] > 0)
        steps = np.eye(k) + increments
        steps[paths.is_origin] = (first / first.sum(axis=1, keepdims=True))[:, None, :]
        (products,) = accumulate((steps,), lambda a, b: (a[0] @ b[0],))
        return cls(n_risk, first.sum(axis=1), increments, products[:, 0].copy())

    @property
    def shares(self) -> Floats:
        """(T, K) the probability that each unit of weight at risk stands for."""
        before = np.roll(self.probability, 1, axis=0)
        return np.asarray(np.divide(before, self.n_risk, out=np.zeros_like(before), where=self.n_risk > 0))


def accumulate(parts: Parts, then: Callable[[Parts, Parts], Parts]) -> Parts:
    """Each element combined with all before it, by pairs, so that NumPy does the looping. `then` is associative."""

    def each(rows: slice, of: Parts = parts) -> Parts:
        return tuple(part[rows] for part in of)  # type: ignore[return-value]

    if (n := len(parts[0])) < 2:
        return parts
    odd = accumulate(then(each(slice(0, n - 1, 2)), each(slice(1, n, 2))), then)
    even = then(each(slice((n - 1) // 2), odd), each(slice(2, n, 2)))
    found = tuple(part.copy() for part in parts)
    for whole, at_odd, at_even in zip(found, odd, even, strict=True):
        whole[1::2], whole[2::2] = at_odd, at_even
    return found  # type: ignore[return-value]


def _from_the_end(change: Floats) -> Floats:
    return np.cumsum(change[::-1], axis=0)[::-1]


def _whole_subjects(rows: Spool) -> Iterator[Block]:
    waiting: list[Block] = []
    for batch in rows:
        block = {name: batch[name].to_numpy(zero_copy_only=False) for name in batch.schema.names}
        if len(firsts := np.flatnonzero(block["is_first"])) and (waiting or firsts[-1]):
            yield concatenate([*waiting, take(block, np.arange(firsts[-1]))])
            waiting, block = [], take(block, np.arange(firsts[-1], batch.num_rows))
        waiting.append(block)
    yield concatenate(waiting)
