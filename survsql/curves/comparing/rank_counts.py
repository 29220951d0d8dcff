"""Every group's numbers at risk and failing at each event time of each stratum, within the memory budget.

Where the rows have merged into few cells, the window macros of `20_logrank.sql` give the numbers at risk and the
log-rank sums, and they are only spread into a table here. Windows cost a sort each, so for more cells DuckDB sorts
once, and the same running sums are carried through its batches.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
import pyarrow as pa

from survsql import limits, progress
from survsql.arrays import Array, Floats, Ints
from survsql.curves.weighting import weight_columns
from survsql.data.cohort import Cohort
from survsql.data.exact_sums import weighted_sum
from survsql.data.groups import label_names, run_numbers, spread_labels
from survsql.engine import tuning
from survsql.engine.blocks import Block, concatenate, take
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.numerics.sums import RunningTotal, run_starts, running, sum_by_index

MOST_SUMMED = 8_000  # cells, up to which windows give the expected events too
MOST_WINDOWED = 150_000  # and up to which they give the numbers at risk
_REMAINDER = 1e-12  # of a risk set: what fractional weights can leave behind in a group that is empty

_ORDER = "ORDER BY stratum DESC, time DESC, grp ASC"
_STEPS = "SELECT stratum, time, grp, cause, n_event, n_risk"
_GROUP_STEPS = f"-- Count who is at risk.\n{_STEPS} FROM _surv_group_steps('changes') {_ORDER}, cause ASC"
_LOGRANK_STEPS = (
    "-- Count who is at risk, and the events that each group expects.\n"
    f"{_STEPS}, expected FROM _surv_logrank_steps('numbered') {_ORDER}"
)
_MOVES = (
    "-- Sort the exits and entries. Python adds them up as they come, which is quicker than a window over so many.\n"
    f"FROM _surv_group_moves('numbered') {_ORDER}, event ASC"
)


@dataclass(frozen=True)
class EventTimes:
    """Some consecutive event times, in order of stratum and time."""

    stratum: Ints  # (T,) numbered from 0, in sort order
    time: Floats  # (T,)
    n_risk: Floats  # (T, k)
    n_event: Floats  # (T, k) of the cause asked for
    n_other: Floats  # (T, k) of the other causes


@dataclass(frozen=True)
class GroupCounts:
    """Each group's steps, latest first, in pieces that each begin with those already at risk."""

    groups: pl.DataFrame  # grp, n, last_time; in sort order
    n_times: int  # about how many event times there are
    totals: Floats | None  # (2, k) the observed and expected events, where SQL has counted them
    numbered: str  # SQL for the cohort's rows with their groups and causes numbered, while the cohort is open
    _strata: "_Strata"
    _moves: Spool

    @classmethod
    def read(cls, cohort: Cohort, most_groups: int, causes: str | None = None) -> Self:
        """Count in SQL. With competing risks, `causes` is the table that numbers them."""
        session, coded = cohort.session, _numbered_groups(cohort)
        groups = session.frame(f"FROM {coded} ORDER BY code ASC LIMIT {most_groups + 1}")
        if not 2 <= (k := groups.height) <= most_groups:
            ((k,),) = session.rows(f"SELECT count(*) FROM {coded}")
            described = ", ".join(item.described for item in cohort.labels("group")) or "group_by"
            raise DataError(f"This test compares from 2 to {most_groups:,} groups, and {described} makes {k:,}.")
        progress.report("Counting risk sets")
        numbered = _numbered_rows(cohort, coded, causes)
        cells, steps = groups["cells"].to_numpy().sum(), {"numbered": numbered}
        if cells > MOST_WINDOWED:
            select = _MOVES
        elif cells > MOST_SUMMED or causes is not None:
            select, steps["changes"] = _GROUP_STEPS, "FROM _surv_group_changes('numbered')"
        else:
            select = _LOGRANK_STEPS
        frames = session.frames(cohort.query(select, **steps), tuning.block_rows(k))
        strata, moves, n_times = _Strata(label_names(cohort, stem="stratum")), Spool(session.budget), 0
        totals = np.zeros((2, k)) if select == _LOGRANK_STEPS else None
        for piece in _self_contained(_whole_times(strata.numbered(frames)), k):
            moves.append(pa.record_batch(piece))
            n_times += len(run_starts(piece["time"][_failing(piece)]))
            if totals is not None:
                totals += [sum_by_index(piece["grp"], k, piece[name]) for name in ("n_event", "expected")]
        return cls(groups.select("grp", "n", "last_time"), n_times, totals, numbered, strata, moves)

    def __len__(self) -> int:
        return self.groups.height

    @property
    def n_strata(self) -> int:
        """The number of strata, with or without events."""
        return self._strata.count

    def strata(self) -> pl.DataFrame:
        """The labels of the strata, in sort order; no columns if the user gave none."""
        return self._strata.labels()

    def times(self, cause: int = 1, *, width: int = 1) -> Iterator[EventTimes]:
        """The times of any event, from the first, so few at once that a table of `width` columns stays small."""
        for index in reversed(range(len(self._moves.lengths))):
            batch = self._moves.batch(index)
            stratum, *rest = _spread({name: batch[name].to_numpy() for name in batch.schema.names}, len(self), cause)
            stratum = stratum + (self.n_strata - 1)
            step = max(16, min(tuning.BLOCK_ROWS, tuning.BLOCK_VALUES // (4 * width)))
            for start in range(0, len(stratum), step):
                rows = slice(start, start + step)
                yield EventTimes(stratum[rows], *(array[rows] for array in rest))


class _Strata:
    """Numbers the strata 0, -1, -2, ... as they come, the last first, and keeps their labels unless they are many."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.count, self._names = 0, names
        self._seen: list[pl.DataFrame] = []

    def numbered(self, frames: Iterable[pl.DataFrame]) -> Iterator[Block]:
        for frame, run in run_numbers(frames, "stratum", most=None):
            if self._names and run[-1] < limits.GROUPS:
                starts = run_starts(run)
                self._seen.append(frame["stratum"].gather(starts[run[starts] >= self.count]).to_frame())
            self.count = int(run[-1]) + 1
            yield {"stratum": -run, **{column.name: column.to_numpy() for column in frame.drop("stratum")}}

    def labels(self) -> pl.DataFrame:
        if self.count > limits.GROUPS:
            raise DataError(f"There are {self.count:,} strata, and a table can list at most {limits.GROUPS:,}.")
        return spread_labels(pl.concat(self._seen).reverse(), self._names, "stratum") if self._names else pl.DataFrame()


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


def _numbered_groups(cohort: Cohort) -> str:
    """A table of the groups, with their sizes and their `code` from 0."""
    n = "fsum(weight * sampling_weight)" if cohort.has("sampling_weight") else weighted_sum(cohort)
    seen = f"SELECT grp, {n} AS n, max(time) AS last_time, count(*) AS cells FROM cohort GROUP BY grp"
    select = "-- Number the groups.\nSELECT *, row_number() OVER (ORDER BY grp ASC) - 1 AS code FROM seen"
    return cohort.session.store("groups", cohort.query(select, seen=seen))


def _numbered_rows(cohort: Cohort, groups: str, causes: str | None) -> str:
    event, joined = ("event", "") if causes is None else ("number", f" JOIN {causes} USING (cause)")
    return (
        f"SELECT code::SMALLINT AS grp, stratum, entry, time, {event}::SMALLINT AS event, {weight_columns(cohort)}\n"
        f"FROM cohort JOIN {groups} USING (grp){joined}"
    )


def _failing(moves: Block) -> Array:
    return np.asarray(moves["n_event" if "n_risk" in moves else "event"] > 0)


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
        count = "n_risk" if "n_risk" in moves else "change"
        if moves["stratum"][0] == stratum:
            carried = {name: np.zeros(k, values.dtype) for name, values in moves.items()}
            carried.update({"grp": np.arange(k, dtype=np.int16), count: at_risk})
            carried.update(stratum=np.full(k, stratum), time=np.full(k, moves["time"][0]))
            moves = concatenate([carried, moves])
        stratum = moves["stratum"][-1]
        is_last = moves["stratum"] == stratum
        if count == "change":
            at_risk = sum_by_index(moves["grp"], k, moves["change"] * is_last)
        else:
            at_risk = np.zeros(k)
            at_risk[moves["grp"][is_last]] = moves["n_risk"][is_last]  # of a group's rows, the last one stays
        yield moves


def _spread(moves: Block, k: int, cause: int) -> tuple[Array, ...]:
    """A piece as the fields of `EventTimes`."""
    is_new, is_failing, is_windowed = _new_time(moves), _failing(moves), "n_risk" in moves
    row = np.cumsum(is_new) - 1
    stratum, time, place = moves["stratum"][is_new], moves["time"][is_new], row * k + moves["grp"]
    kind, count = (moves[name] for name in (("cause", "n_event") if is_windowed else ("event", "change")))

    def table(chosen: Array | slice) -> Floats:
        return sum_by_index(place[chosen], len(time) * k, count[chosen]).reshape(-1, k)

    failing = row[is_failing]
    kept = failing[run_starts(failing)][::-1]
    if is_windowed:  # a group's number at risk is that of its next step, if it has one in the stratum
        step = np.full(len(time) * k, -1)
        step[place] = np.arange(len(place))
        step = np.maximum.accumulate(step.reshape(-1, k), axis=0).take(kept, axis=0)
        n_risk = np.where((step >= 0) & (moves["stratum"][step] == stratum[kept, None]), moves["n_risk"][step], 0)
    else:
        n_risk = running(table(slice(None)), run_starts(stratum)).take(kept, axis=0)
    n_event, n_other = (table(rows).take(kept, axis=0) for rows in (kind == cause, is_failing & (kind != cause)))
    n_risk[n_risk < _REMAINDER * (n_risk @ np.ones(k))[:, None]] = 0
    return stratum[kept], time[kept], np.maximum(n_risk, n_event + n_other), n_event, n_other
