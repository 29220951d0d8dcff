"""How coefficients vary with time, and the panels of time on which the likelihood is summed.

The parameters are b, the p ordinary coefficients, then for each function g of time the d of the varying columns:
the coefficients at time t are b + sum of g(t) d. If each column has a function of its own, it has only that one d.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.errors import DataError
from survsql.fitting.records import Record

TRANSFORMS: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
    "identity": ("t", np.positive),
    "log": ("log(t)", np.log),
    "sqrt": ("sqrt(t)", np.sqrt),
    "inverse": ("1/t", np.reciprocal),
}
MOST_PANELS = 200
MOST_TIMES = 1_000  # distinct event times, if the terms have different functions

Changes = Sequence[tuple[int, int]]  # for each d, which function it multiplies and whose coefficient it changes


class Panel(NamedTuple):
    """The times at which the shape's `position` is from `low` to `high`; the local clock u runs from -1 to 1 there.

    On a panel the functions of time are `level` + u `slope`.
    """

    low: float
    high: float
    level: Floats
    slope: Floats

    def clock(self, position: Floats) -> tuple[Bools, Floats]:
        """Which positions are inside, and their u, which is 0 outside."""
        inside = (position >= self.low) & (position <= self.high)
        if self.high == self.low:
            return inside, np.zeros(len(position))
        return inside, np.where(inside, 2 * (position - self.low) / (self.high - self.low) - 1, 0.0)


@dataclass(frozen=True)
class Smooth:
    """One function g of time."""

    label: str
    function: Callable[[Floats], Floats]

    @property
    def labels(self) -> list[str]:
        """A name for each function of time."""
        return [self.label]

    def position(self, times: Floats) -> Floats:
        """g(t), which need not be monotone or continuous."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(times.copy()), float)
        if values.shape != times.shape:
            raise DataError("transform must take an array of times and return an array of the same length.")
        return values

    def values(self, times: Floats) -> Floats:
        """The functions at these times (T, 1)."""
        return self.position(times)[:, None]

    def panels(self, event_times: Callable[[], Iterable[Floats]], widest: float) -> list[Panel] | None:
        """Panels no wider than `widest`, each shrunk to the event times in it. None if it takes too many."""
        found: dict[float, tuple[float, float]] = {}
        origin = min(self.checked(times).min() for times in event_times())
        for times in event_times():
            g = np.unique(self.position(times))
            cells, first = np.unique(np.floor((g - origin) / widest), return_index=True)
            if len(found.keys() | set(cells.tolist())) > MOST_PANELS:
                return None
            for cell, low, high in zip(cells.tolist(), g[first], g[np.append(first[1:], len(g)) - 1], strict=True):
                before = found.get(cell, (low, high))
                found[cell] = (min(low, before[0]), max(high, before[1]))
        ends = sorted(found.values())
        return [Panel(a, b, np.array([(a + b) / 2]), np.array([(b - a) / 2])) for a, b in ends]

    def checked(self, times: Floats) -> Floats:
        """g at these event times, where it must be finite."""
        g = self.position(times)
        if not np.isfinite(g).all():
            raise DataError(
                f"{self.label} is not finite at the event time {times[~np.isfinite(g)][0]:g}. "
                "Choose another transform, such as numpy.log1p."
            )
        return g


@dataclass(frozen=True)
class Periods:
    """An indicator for each period but the first."""

    cuts: Floats
    closed: str  # "right": a cut belongs to the earlier period

    @property
    def labels(self) -> list[str]:
        """A name for each function of time."""
        opening, closing = "(]" if self.closed == "right" else "[)"
        ends = [f"{cut:.12g}{closing}" for cut in self.cuts[1:]] + ["inf)"]
        return [f"{opening}{cut:.12g}, {end}" for cut, end in zip(self.cuts, ends, strict=True)]

    def position(self, times: Floats) -> Floats:
        """The period, from 0."""
        return np.searchsorted(self.cuts, times, side="left" if self.closed == "right" else "right").astype(float)

    def values(self, times: Floats) -> Floats:
        """The functions at these times (T, periods - 1)."""
        return np.asarray(self.position(times)[:, None] == np.arange(1, len(self.cuts) + 1), float)

    def panels(self, event_times: Callable[[], Iterable[Floats]], widest: float) -> list[Panel] | None:
        """A panel for each period that has an event."""
        used = sorted({period for times in event_times() for period in np.unique(self.position(times)).tolist()})
        later = np.arange(1, len(self.cuts) + 1)
        return [Panel(k, k, (later == k).astype(float), np.zeros(len(later))) for k in used]


@dataclass(frozen=True)
class Several:
    """A function of its own for each varying column. No one clock serves them all, so each event time is a panel."""

    functions: tuple[Smooth, ...]

    @property
    def labels(self) -> list[str]:
        """A name for each function of time."""
        return [function.label for function in self.functions]

    def position(self, times: Floats) -> Floats:
        """The time itself."""
        return times

    def values(self, times: Floats) -> Floats:
        """The functions at these times (T, varying columns)."""
        return np.hstack([function.values(times) for function in self.functions])

    def panels(self, event_times: Callable[[], Iterable[Floats]], widest: float) -> list[Panel] | None:
        """A panel for each distinct event time."""
        times = np.empty(0)
        for more in event_times():
            if len(times := np.union1d(times, more)) > MOST_TIMES:
                raise DataError(
                    f"A different transform for each term takes a pass over the rows for each distinct event time, and "
                    f"there are more than {MOST_TIMES:,}. Round the times, or use one transform or breaks."
                )
        levels = np.column_stack([function.checked(times) for function in self.functions])
        return [Panel(time, time, level, 0 * level) for time, level in zip(times, levels, strict=True)]


Shape = Smooth | Periods | Several


def changes_of(shape: Shape, varying: Sequence[int]) -> Changes:
    """The function and the column of each d, in the order of the parameters."""
    if isinstance(shape, Several):
        return list(enumerate(varying))
    return [(k, j) for k in range(len(shape.labels)) for j in varying]


def shape_state(shape: Shape) -> dict[str, Any]:
    """What `restored_shape` needs. A function of the user's is not kept, since a file holds no code."""
    if isinstance(shape, Several):
        return {"labels": shape.labels}
    return {"label": shape.label} if isinstance(shape, Smooth) else {"cuts": shape.cuts, "closed": shape.closed}


def restored_shape(record: Record) -> Shape:
    """The shape of a saved model."""
    if record.has("labels"):
        return Several(tuple(map(_restored_function, record.texts("labels"))))
    if record.has("label"):
        return _restored_function(record.text("label"))
    cuts = record.array("cuts", (None,))
    record.require(len(cuts) and (np.diff(cuts) > 0).all(), "cuts", "one or more times, in order")
    return Periods(cuts, record.text("closed", ("right", "left")))


def _restored_function(label: str) -> Smooth:
    return Smooth(label, dict(TRANSFORMS.values()).get(label, _not_saved))


def _not_saved(times: Floats) -> Floats:
    raise DataError("This needs the function that was given as transform, and a saved model holds no code.")


def spread(functions: Floats, changes: Changes, p: int) -> Floats:
    """The matrix (p, parameters) that gives sum of g d for each column, at these values of the functions g."""
    matrix, (function, column) = np.zeros((p, p + len(changes))), np.transpose(changes)
    matrix[column, p + np.arange(len(changes))] = functions[function]
    return matrix


def coefficients_at(functions: Floats, changes: Changes, p: int) -> Floats:
    """The matrix (p, parameters) that gives b + sum of g d."""
    matrix = spread(functions, changes, p)
    matrix[:, :p] = np.eye(p)
    return matrix
