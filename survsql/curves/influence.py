"""Robust variances of sums over event times: each independent unit's influence on several such sums at once.

A row's influence is a jump at its own failure, less the drift that gathers while it is at risk. Both depend on its
stratum, group and times alone, so the rows, sorted once, look them up in a table of the event times as it goes by.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from survsql import progress
from survsql.arrays import Array, Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.groups import run_numbers
from survsql.engine import tuning
from survsql.engine.blocks import Block, take
from survsql.engine.spool import Spool
from survsql.numerics.sums import RunningTotal, cross_product


@dataclass(frozen=True)
class Influence:
    """What one subject of each group does to m sums, at some consecutive event times in order of stratum and time."""

    stratum: Ints  # (T,)
    time: Floats  # (T,)
    at_risk: Floats  # (T, k, m) what it takes from them by being at risk then
    failing: Floats  # (T, k, m) what it adds by failing then of the cause asked for
    failing_otherwise: Floats | None = None  # and of another cause


@dataclass(frozen=True)
class Units:
    """The exits and entries of a cohort's rows, in order of stratum and time, with the unit that each belongs to."""

    count: int | None  # None where each unit has a single exit and no entry, so that nothing need be added up
    _moves: Spool

    @classmethod
    def read(cls, cohort: Cohort, rows: str, *, within_strata: bool = False) -> Self:
        """From SQL for the rows, with `stratum, entry, time`, numbers in `grp` and `event`, and `weight_columns`.

        `within_strata` makes a cluster's rows in each stratum a unit of their own.
        """
        progress.report("Robust variance")
        is_alone = not (cohort.has("cluster") or cohort.has("entry"))
        if cohort.has("cluster"):
            unit = f"dense_rank() OVER (ORDER BY {'stratum ASC, ' * within_strata}cluster ASC) - 1"
        else:
            unit = "0" if is_alone else "row_number() OVER (ORDER BY time, entry, size, stratum, grp, event) - 1"
        select = (
            "-- Sort the exits and entries, for the robust variance.\nFROM _surv_unit_moves('units') ORDER BY ALL ASC"
        )
        query = cohort.query(select, numbered=rows, units=f"SELECT *, {unit} AS unit FROM numbered")
        moves, count = Spool(cohort.session.budget), 0
        for frame, stratum in run_numbers(cohort.session.frames(query), "stratum", most=None):
            block = {column.name: column.to_numpy() for column in frame.drop("stratum")}
            moves.append(pa.record_batch({"stratum": stratum, **block}))
            count = max(count, int(block["unit"].max()) + 1)
        return cls(None if is_alone else count, moves)

    def covariance(self, table: Callable[[], Iterable[Influence]], m: int, cause: int = 1) -> Floats:
        """The sum over the units of the products of their influences (m, m)."""
        products = (cross_product(values, np.ones(len(values))) for _, values in self.influences(table, m, cause))
        return sum(products, np.zeros((m, m)))

    def influences(
        self, table: Callable[[], Iterable[Influence]], m: int, cause: int = 1
    ) -> Iterator[tuple[Ints, Floats]]:
        """Some units at a time: the stratum of one of each unit's rows, and the unit's influence (units, m).

        Units that would not fit the memory budget together are taken in turn, and `table` is called for each turn.
        """
        if self.count is None:
            yield from ((moves["stratum"], values) for moves, values in self._by_move(table(), m, cause))
            return
        most = max(1_024, self._moves.budget.bytes // (32 * (m + 1)))
        for first in range(0, self.count, most):
            n = min(most, self.count - first)
            strata, totals = np.zeros(n, np.int64), np.zeros((m, n))
            for moves, values in self._by_move(table(), m, cause, range(first, first + n)):
                unit = moves["unit"] - first
                strata[unit] = moves["stratum"]
                for total, column in zip(totals, values.T, strict=True):
                    np.add.at(total, unit, column)
            yield strata, totals.T

    def _by_move(
        self, table: Iterable[Influence], m: int, cause: int, units: range | None = None
    ) -> Iterator[tuple[Block, Floats]]:
        for moves, piece, drift in _side_by_side(self._blocks(m, units), _with_drift(table)):
            progress.checkpoint()
            group, event = moves["grp"], moves["event"]
            row = np.searchsorted(_keys(piece.stratum, piece.time), moves["key"], side="right") - 1
            has_drift = (row >= 0) & (piece.stratum[row] == moves["stratum"])
            values = drift[row, group] * (np.where(event < 0, 1, -1) * has_drift)[:, None]
            kinds = (piece.failing, event == cause), (piece.failing_otherwise, (event > 0) & (event != cause))
            for jump, chosen in kinds:
                if jump is not None:
                    values[chosen] += jump[row[chosen], group[chosen]]
            yield moves, values * moves["size"][:, None]

    def _blocks(self, m: int, units: range | None) -> Iterator[Block]:
        for batch in self._moves:
            moves = {name: batch[name].to_numpy() for name in batch.schema.names}
            if units is not None and len(units) != self.count:
                moves = take(moves, (moves["unit"] >= units.start) & (moves["unit"] < units.stop))
            moves["key"], step = _keys(moves["stratum"], moves["time"]), tuning.block_rows(m)
            yield from (take(moves, slice(start, start + step)) for start in range(0, len(moves["key"]), step))


def _keys(stratum: Ints, time: Floats) -> Array:
    """Complex numbers sort by their real part, and then by the other."""
    return np.asarray(stratum + 1j * time)


def _with_drift(table: Iterable[Influence]) -> Iterator[tuple[Influence, Floats]]:
    drift = RunningTotal()
    return ((piece, drift(piece.at_risk, piece.stratum)) for piece in table)


def _side_by_side(
    blocks: Iterable[Block], pieces: Iterator[tuple[Influence, Floats]]
) -> Iterator[tuple[Block, Influence, Floats]]:
    """The moves, cut so that each part comes with the piece that has the last event time up to its own."""
    current, following = next(pieces, None), next(pieces, None)
    for block in blocks:
        start, length = 0, len(block["key"])
        while start < length and current is not None:
            stop = length
            if following is not None:
                stop = int(np.searchsorted(block["key"], _keys(following[0].stratum[:1], following[0].time[:1])[0]))
            if stop > start:
                yield take(block, slice(start, stop)), *current
            if stop < length:
                current, following = following, next(pieces, None)
            start = stop
