"""The jumps of the transitions' cumulative hazards, and the chances of moving that they give at one time.

With hazards h out of a state that add up to H, the "exponential" form stays with the chance exp(-H), and the "product"
form with 1 - H, or 0 if that is negative. Those who leave are divided in proportion to h.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from survsql.arrays import Floats, Ints


class Jumps(NamedTuple):
    """J jumps in order of time, with their sizes for n rows."""

    time: Floats  # (J,)
    source: Ints  # (J,) the state that is left
    target: Ints  # (J,)
    hazard: Floats  # (J, n)

    def part(self, chosen: slice | Ints) -> "Jumps":
        """Some of the jumps."""
        return Jumps(self.time[chosen], self.source[chosen], self.target[chosen], self.hazard[chosen])

    def matrices(self, place: Ints, size: int, n_states: int) -> Floats:
        """The hazards (size, n, K, K) from state to state, with each jump added in at its place."""
        found = np.zeros((size, self.hazard.shape[1], n_states, n_states))
        np.add.at(np.moveaxis(found, 1, -1), (place, self.source, self.target), self.hazard)
        return found


class Reached(NamedTuple):
    """At one time, each state's probability or the area under it, and its derivatives by the first J' jumps."""

    values: Floats  # (n, K)
    slopes: Floats | None  # (n, J', K)


class Clock(Protocol):
    """How probabilities follow from jumps: on the time since the start, or on the time in the current state."""

    def size(self, n_jumps: int, horizon: float) -> int:
        """About how many numbers are held for each row."""

    def steps(self, jump_times: Floats, end: float) -> Floats:
        """The times at which a probability can change."""

    def horizon(self, time: float) -> float:
        """The latest jump that counts by this time."""

    def reached(self, jumps: Jumps, times: Floats, *, areas: bool, slopes: bool) -> Iterator[Reached]:
        """The probabilities or areas at each of these times, which are in order."""


def chances(total: Floats, *, product: bool) -> tuple[Floats, Floats]:
    """For a total hazard out of a state, the chance of staying, and that of each move as a multiple of its hazard."""
    if product:
        return np.maximum(1 - total, 0), 1 / np.maximum(total, 1)
    return np.exp(-total), np.divide(-np.expm1(-total), total, out=np.ones_like(total), where=total > 0)


def chance_slopes(total: Floats, *, product: bool) -> tuple[Floats, Floats]:
    """The derivatives of `chances`."""
    if product:
        return np.where(total <= 1, -1.0, 0.0), -1.0 * (total > 1) / np.maximum(total, 1) ** 2
    stay, factor = chances(total, product=False)
    return -stay, np.divide(stay - factor, total, out=total / 3 - 0.5, where=total > 1e-5)
