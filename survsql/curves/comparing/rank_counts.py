"""Every group's numbers at risk and failing at each event time of each stratum, within the memory budget."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
import pyarrow as pa

from survsql import progress
from survsql.arrays import Array, Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.exact_sums import weighted_sum
from survsql.data.groups import run_numbers
from survsql.engine import tuning
from survsql.engine.blocks import Block, concatenate, take
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.numerics.sums import RunningTotal, run_starts, running, sum_by_index

_REMAINDER = 1e-12  # of a risk set: what fractional weights can leave behind in a group that is empty


@dataclass(frozen=True)
class EventTimes:
    """Some consecutive event times, in order of stratum and time."""

    stratum: Ints  # (T,)
    time: Floats  # (T,)
    n_risk: Floats  # (T, k)
    n_event: Floats  # (T, k) of the cause asked for
    n_other: Floats  # (T, k) of the other causes


@dataclass(frozen=True)
class GroupCounts:
    """The rows of `_surv_group_moves`, latest first, in pieces that each begin with those already at risk."""

    groups: pl.DataFrame  # grp, n, last_time; in sort order
    n_times: int  # about how many event times there are
    _moves: Spool

    @classmethod
    def read(cls, cohort: Cohort, most_groups: int, causes: str | None = None) -> Self:
        """Count in SQL. With competing risks, `causes` is the table that numbers them."""
        session = cohort.session
        totals = f"SELECT grp, {weighted_sum(cohort)} AS n, max(time) AS last_time FROM cohort GROUP BY grp"
        coded = session.store(
            "groups", cohort.query("SELECT *, row_number() OVER (ORDER BY grp ASC) - 1 AS code FROM seen", seen=totals)
        )
        ((k,),) = session.rows(f"SELECT count(*) FROM {coded}")
        if not 2 <= k <= most_groups:
            described = ", ".join(item.described for item in cohort.labels("group")) or "group_by"
            raise DataError(f"This test compares from 2 to {most_groups:,} groups, and {described} makes {k:,}.")
        groups = session.frame(f"SELECT grp, n, last_time FROM {coded} ORDER BY code ASC")
        progress.report("Counting risk sets")
        event, joined = ("event", "") if causes is None else ("number", f" JOIN {causes} USING (cause)")
        query = cohort.query(
            "FROM _surv_group_moves('numbered') ORDER BY stratum DESC, time DESC, grp ASC, event ASC",
            numbered=f"SELECT code::SMALLINT AS grp, stratum, entry, time, {event}::SMALLINT AS event, weight\n"
            f"FROM cohort JOIN {coded} USING (grp){joined}",
        )
        frames = run_numbers(session.frames(query, tuning.block_rows(k)), "stratum", most=None)
        blocks = ({"stratum": -run, **{c.name: c.to_numpy() for c in frame.drop("stratum")}} for frame, run in frames)
        moves, n_times = Spool(session.budget), 0
        for piece in _self_contained(_whole_times(blocks), k):
            moves.append(pa.record_batch(piece))
            n_times += len(run_starts(piece["time"][piece["event"] > 0]))
        return cls(groups, n_times, moves)

    def __len__(self) -> int:
        return self.groups.height

    def times(self, cause: int = 1, *, width: int = 1) -> Iterator[EventTimes]:
        """The times of any event, from the first, so few at once that a table of `width` columns stays small."""
        for index in reversed(range(len(self._moves.lengths))):
            batch = self._moves.batch(index)
            stratum, *rest = _spread({name: batch[name].to_numpy() for name in batch.schema.names}, len(self), cause)
            step = max(16, min(tuning.BLOCK_ROWS, tuning.BLOCK_VALUES // (4 * width)))
            for start in range(0, len(stratum), step):
                rows = slice(start, start + step)
                yield EventTimes(stratum[rows], *(array[rows] for array in rest))


class JustBefore:
    """As `RunningTotal`, but each row's total is that of the rows before it."""

    def __init__(self, operation: np.ufunc = np.add) -> None:
        self._total, self._identity = RunningTotal(operation), operation.identity
        self._last: tuple[int, Floats] | None = None

    def __call__(self, values: Floats, group: Ints) -> Floats:
        """The totals for the next piece, whose rows have these group numbers."""
        totals = self._total(values, group)
        before = np.roll(totals, 1, axis=0)
        before[run_starts(group)] = self._identity
        if self._last is not None and self._last[0] == group[0]:
            before[0] = self._last[1]
        self._last = (int(group[-1]), totals[-1])
        return before


def tie_correction(n_risk: Floats, n_event: Floats) -> Floats:
    """(n - d) / (n - 1), by which tied events vary less than independent ones; 1 for up to one event."""
    return np.divide(n_risk - n_event, n_risk - 1, out=np.ones(n_risk.shape), where=(n_event > 1) & (n_risk > 1))


def _new_time(moves: Block) -> Array:
    """Which rows are the first of their stratum and time."""
    return np.append(True, (np.diff(moves["time"]) != 0) | (np.diff(moves["stratum"]) != 0))


def _whole_times(blocks: Iterable[Block]) -> Iterator[Block]:
    """The same rows, cut so that no time is divided between two pieces."""
    held: list[Block] = []
    for block in blocks:
        joined = concatenate([*held, block])
        if cut := int(np.flatnonzero(_new_time(joined))[-1]):
            yield take(joined, slice(0, cut))
        held = [take(joined, slice(cut, None))]
    yield from held


def _self_contained(pieces: Iterable[Block], k: int) -> Iterator[Block]:
    """Where a stratum goes on into the next piece, those at risk join that piece as censored at its first time."""
    stratum, at_risk = None, np.zeros(k)
    for moves in pieces:
        if moves["stratum"][0] == stratum:
            carried = take(moves, np.zeros(k, np.intp))
            carried.update(grp=np.arange(k, dtype=np.int16), event=np.zeros(k, np.int16), change=at_risk)
            moves = concatenate([carried, moves])
        stratum = moves["stratum"][-1]
        at_risk = sum_by_index(moves["grp"], k, moves["change"] * (moves["stratum"] == stratum))
        yield moves


def _spread(moves: Block, k: int, cause: int) -> tuple[Array, ...]:
    """A piece as the fields of `EventTimes`."""
    is_new, event, change = _new_time(moves), moves["event"], moves["change"]
    row = np.cumsum(is_new) - 1
    stratum, time, place = moves["stratum"][is_new], moves["time"][is_new], row * k + moves["grp"]

    def table(chosen: Array | slice) -> Floats:
        return sum_by_index(place[chosen], len(time) * k, change[chosen]).reshape(-1, k)

    failing = row[event > 0]
    kept = failing[run_starts(failing)][::-1]
    n_risk = running(table(slice(None)), run_starts(stratum)).take(kept, axis=0)
    n_event, n_other = (table(rows).take(kept, axis=0) for rows in (event == cause, (event > 0) & (event != cause)))
    n_risk[n_risk < _REMAINDER * (n_risk @ np.ones(k))[:, None]] = 0
    return stratum[kept], time[kept], np.maximum(n_risk, n_event + n_other), n_event, n_other
