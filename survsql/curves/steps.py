"""Step functions by group, of any length: building them from the risk table, and looking values up in them."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import polars as pl
import pyarrow as pa

from survsql import progress
from survsql.arrays import Array, Bools, Floats, Ints
from survsql.curves.life_tables.intervals import check_size
from survsql.curves.risk_table import risk_table
from survsql.data.breaks import as_numbers, rounded
from survsql.data.cohort import Cohort
from survsql.data.groups import label_names, spread_labels
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.numerics.sums import run_starts

# Consecutive steps, as arrays by name. `group` numbers the groups from 0; rows are in order of `group` and `time`.
Piece = Mapping[str, Array]


@dataclass(frozen=True)
class Steps:
    """A table with a row for each group and time, held within the memory budget."""

    spool: Spool
    groups: pl.DataFrame  # a row for each group; no columns if the user gave no groups
    n_groups: int
    time_decimals: int | None
    whole_counts: bool

    @classmethod
    def build(
        cls,
        cohort: Cohort,
        estimate: Callable[[Piece], Piece],
        taken: Collection[str],
        rows: str = "cohort",
        query: Callable[[str], str] | None = None,
    ) -> Self:
        """Add to each piece of the `risk_table` the columns that `estimate` makes of it.

        `taken` are the result's own column names.
        """
        progress.report("Counting risk sets")
        labels: list[pl.DataFrame] = []
        spool = Spool(cohort.session.budget)
        for piece in risk_table(cohort, labels, rows, query or cohort.query):
            with np.errstate(all="ignore"):
                spool.append(pa.record_batch({**piece, **estimate(piece)}))
        found = pl.concat(labels)
        whole = not (cohort.has("frequency") or cohort.has("sampling_weight"))
        return cls(
            spool, spread_labels(found, label_names(cohort, taken)), found.height, cohort.study.time_decimals, whole
        )

    def pieces(self) -> Iterator[Piece]:
        """The rows, some at a time."""
        for batch in self.spool:
            yield {name: batch.column(name).to_numpy() for name in batch.schema.names}

    def frame(self, group: Ints, columns: Mapping[str, Array]) -> pl.DataFrame:
        """Rows for the user: the labels of these groups, then `columns`. NaN becomes NULL."""
        numbers = [
            pl.Series(name, values.astype(np.int64))
            if self.whole_counts and name.startswith("n_") and not np.isnan(values).any()
            else pl.Series(name, values, nan_to_null=True)
            for name, values in columns.items()
        ]
        if self.whole_counts:
            numbers = [column.cast(pl.Int64) if column.name.startswith("n_") else column for column in numbers]
        return pl.DataFrame([*(label.gather(group) for label in self.groups), *numbers])

    def grid(self, columns: Mapping[str, Array]) -> pl.DataFrame:
        """As `frame`, from arrays that broadcast to (groups, m)."""
        shape = np.broadcast_shapes((self.n_groups, 1), *(np.shape(array) for array in columns.values()))
        group = np.repeat(np.arange(self.n_groups), shape[1])
        return self.frame(group, {name: np.broadcast_to(array, shape).ravel() for name, array in columns.items()})

    def times(self, given: float | Iterable[float], name: str = "times") -> Floats:
        """Times that the user asks about: checked, sorted, and rounded as the data were."""
        times = read_times(given, self.time_decimals, name)
        check_size(self.n_groups, len(times))
        return times

    def latest(self, times: Floats, initial: Mapping[str, float], pieces: Iterable[Piece] | None = None) -> Piece:
        """Columns at each group's last step at or before each time (groups, m); `initial` where there is none.

        `times` are (m), or (groups, m) if each group has its own.
        """
        found = {name: np.full((self.n_groups, times.shape[-1]), value, float) for name, value in initial.items()}
        for piece in self.pieces() if pieces is None else pieces:
            group, time, row = _search(piece, times, before=True)
            for name, values in found.items():
                values[group, time] = piece[name][row]
        return found

    def at_risk(self, times: Floats) -> Floats:
        """The number at risk at each time (groups, m). Nobody enters or leaves before the next step."""
        found = np.full((self.n_groups, len(times)), np.nan)
        for piece in self.pieces():
            group, time, row = _search(piece, times, before=False)
            new = np.isnan(found[group, time])
            found[group[new], time[new]] = piece["n_risk"][row[new]]
        return np.where(np.isnan(found), 0.0, found)

    def counts_between(self, times: Floats, names: Sequence[str]) -> Piece:
        """Sums of columns over the steps after the previous time, up to and at each time (groups, m)."""
        sums = {name: np.zeros((self.n_groups, len(times) + 1)) for name in names}
        for piece in self.pieces():
            place = piece["group"].astype(np.int64) * (len(times) + 1) + np.searchsorted(times, piece["time"])
            starts = run_starts(place)
            for name, values in sums.items():
                values.reshape(-1)[place[starts]] += np.add.reduceat(piece[name], starts)
        return {name: values[:, :-1] for name, values in sums.items()}

    def first_times(self, conditions: Callable[[Piece], Iterable[Bools]]) -> Floats:
        """The first time at which each condition holds (groups, conditions); NaN if it never does."""
        found: Floats | None = None
        for piece in self.pieces():
            starts = run_starts(piece["group"])
            firsts = [np.fmin.reduceat(np.where(holds, piece["time"], np.nan), starts) for holds in conditions(piece)]
            found = np.full((self.n_groups, len(firsts)), np.nan) if found is None else found
            found[piece["group"][starts]] = np.fmin(found[piece["group"][starts]], np.transpose(firsts))
        assert found is not None
        return found

    def find(
        self,
        conditions: Callable[[Piece], Iterable[Bools]],
        names: Sequence[str],
        pieces: Iterable[Piece] | None = None,
        *,
        last: bool = False,
    ) -> Piece:
        """Columns at the first (or last) step at which each condition holds (groups, conditions); NaN if none."""
        found: list[Floats] = []  # for each condition, (names, groups)
        for piece in self.pieces() if pieces is None else pieces:
            for i, holds in enumerate(conditions(piece)):
                if i == len(found):
                    found.append(np.full((1 + len(names), self.n_groups), np.nan))
                rows = np.flatnonzero(holds)[:: -1 if last else 1]
                rows = rows[run_starts(piece["group"][rows])]
                rows = rows if last else rows[np.isnan(found[i][0, piece["group"][rows]])]
                found[i][:, piece["group"][rows]] = [piece[name][rows] for name in ("time", *names)]
        return dict(zip(names, np.stack(found, axis=2)[1:], strict=True))

    def totals(self, terms: Callable[[Piece], Iterable[Floats]], pieces: Iterable[Piece] | None = None) -> Floats:
        """The sum of each term over each group's steps (groups, terms)."""
        sums: Floats | None = None
        for piece in self.pieces() if pieces is None else pieces:
            starts = run_starts(piece["group"])
            parts = [np.add.reduceat(term, starts) for term in terms(piece)]
            sums = np.zeros((self.n_groups, len(parts))) if sums is None else sums
            sums[piece["group"][starts]] += np.transpose(parts)
        assert sums is not None
        return sums

    def last_time(self) -> Floats:
        """The end of each group's follow-up (groups, 1)."""
        ends = np.empty((self.n_groups, 1))
        for piece in self.pieces():
            rows = np.append(run_starts(piece["group"])[1:], len(piece["group"])) - 1
            ends[piece["group"][rows], 0] = piece["time"][rows]
        return ends


class Previous:
    """Each step's value at the step before, over successive pieces; `initial` at a group's first step."""

    def __init__(self, initial: float) -> None:
        self._initial = initial
        self._last = (-1, initial)

    def __call__(self, values: Floats, group: Ints) -> Floats:
        same_group = np.diff(group, prepend=self._last[0]) == 0
        shifted = np.append(self._last[1], values[:-1])
        self._last = (int(group[-1]), float(values[-1]))
        return np.where(same_group, shifted, self._initial)


def read_times(given: float | Iterable[float], time_decimals: int | None, name: str = "times") -> Floats:
    """Times that the user asks about: checked, sorted, without repeats, and rounded as the data were."""
    times = as_numbers(given, name=name).ravel()
    if not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise DataError(f"{name} must be one or more finite numbers, zero or more; got {given!r:.200}.")
    return np.unique(rounded(times, time_decimals))


def positions(piece: Piece, group: Ints, times: Floats, side: Literal["left", "right"] = "left") -> Ints:
    """Where these pairs of group and time would go among the piece's steps."""
    keys, wanted = np.empty(len(piece["group"]), complex), np.empty(times.shape, complex)  # sort by group, then time
    keys.real, keys.imag, wanted.real, wanted.imag = piece["group"], piece["time"], group, times
    return np.searchsorted(keys, wanted, side=side)


def _search(piece: Piece, times: Floats, *, before: bool) -> tuple[Ints, Ints, Ints]:
    """For the piece's groups and all the times: the pairs that have a step at or before (or after), and that step."""
    groups, m = piece["group"], times.shape[-1]
    group, time = np.divmod(np.arange(int(groups[0]) * m, (int(groups[-1]) + 1) * m), m)
    wanted = times[time] if times.ndim == 1 else times[group, time]
    row = positions(piece, group, wanted, "right") - 1 if before else positions(piece, group, wanted)
    found = (row >= 0) & (row < len(groups)) & (groups[np.clip(row, 0, len(groups) - 1)] == group)
    return group[found], time[found], row[found]
