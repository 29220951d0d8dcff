"""Tables with a row for each group and interval of time: counting them, and reading them from a source."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
import polars as pl

from survsql import limits
from survsql.arrays import Array, Bools, Floats, Ints
from survsql.curves.weighting import weighted_rows
from survsql.data.breaks import as_numbers, in_days
from survsql.data.cohort import Cohort
from survsql.data.groups import label_names, run_numbers, spread_labels
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice
from survsql.numerics.sums import run_starts, running
from survsql.results import nan_to_null

MOST_ROWS = 10_000_000  # groups times intervals, or times the times that are asked for


def check_positive(name: str, value: object) -> None:
    """Refuse an option that is not a positive, finite number."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise DataError(f"{name} must be a positive number; got {value!r}.")


def check_size(n_groups: int, n_each: float) -> None:
    """Refuse a table too large to be read by anyone."""
    if n_groups * n_each > MOST_ROWS:
        raise DataError(
            f"{n_groups:,} groups with {n_each:,.0f} rows each would make a table of over {MOST_ROWS:,} rows. "
            "Ask for fewer intervals or times."
        )


@dataclass(frozen=True)
class Cuts:
    """How the user divides time: at `breaks` or every `width`, into intervals that are `closed` on one side."""

    breaks: list[float] | None
    width: float | None
    closed: str

    @classmethod
    def of(cls, breaks: Iterable[float] | None, width: float | None, closed: str) -> Self:
        """The options, checked."""
        check_choice("closed", closed, ("left", "right"))
        if (breaks is None) == (width is None):
            raise DataError("Give either breaks, as in [0, 12, 24], or width, as in 12.")
        if breaks is None:
            check_positive("width", width := in_days(width))
            return cls(None, width, closed)
        edges = as_numbers(breaks, name="breaks")
        if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and (edges[1:] > edges[:-1]).all()):
            raise DataError(f"breaks must be two or more increasing times, zero or more; got {breaks!r:.200}.")
        if len(edges) - 1 > limits.INTERVALS:
            raise DataError(f"breaks give more than {limits.INTERVALS:,} intervals.")
        return cls(edges.tolist(), None, closed)

    def count(self, cohort: Cohort, taken: Collection[str]) -> "Intervals":
        """`start, stop, n_risk, n_late, n_event, n_censor, person_time` for each group and interval."""
        session, options = cohort.session, (self.breaks, self.width, cohort.study.time_decimals)
        edges = session.store(
            "breaks", cohort.query(f"FROM _surv_breaks('cohort', {', '.join(map(literal, options))})")
        )
        if cohort.has("group"):
            sizes = cohort.query(f"SELECT count(DISTINCT grp), (SELECT count(*) - 1 FROM {edges}) FROM cohort")
            check_size(*session.rows(sizes)[0])
        right, exact = map(literal, (self.closed == "right", cohort.is_collapsed))  # exact sums cost a pass
        rows, query = weighted_rows(cohort)
        counts = f"_surv_interval_counts('{rows}', '{edges}', {right}, exact_ := {exact})"
        return Intervals.read(cohort, query(f"FROM {counts} ORDER BY grp ASC, start ASC"), taken)


@dataclass(frozen=True)
class Intervals:
    """Columns in order of group and time. `group` numbers the rows of `groups`."""

    groups: pl.DataFrame
    group: Ints
    columns: Mapping[str, Floats]

    @classmethod
    def read(cls, cohort: Cohort, query: str, taken: Collection[str]) -> Self:
        """From a query that gives `grp` and numbers, in order. NULL becomes NaN."""
        rows = cohort.session.frame(f"{query} LIMIT {MOST_ROWS + 1}")
        if rows.height > MOST_ROWS:
            raise DataError(f"The table would have over {MOST_ROWS:,} rows. Is the source a table of intervals?")
        ((_, group),) = run_numbers([rows])
        groups = spread_labels(rows.select("grp")[run_starts(group)], label_names(cohort, taken))
        return cls(groups, group, {column.name: column.cast(pl.Float64).to_numpy() for column in rows.drop("grp")})

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]

    @property
    def is_first(self) -> Bools:
        """Whether each row is its group's first."""
        return np.asarray(np.diff(self.group, prepend=-1) != 0)

    @property
    def is_last(self) -> Bools:
        """Whether each row is its group's last."""
        return np.roll(self.is_first, -1)

    def running(self, values: Floats, operation: np.ufunc = np.add, *, backward: bool = False) -> Floats:
        """Running sums or products within each group."""
        return running(values, run_starts(self.group), backward=backward, operation=operation)

    def previous(self, values: Floats, initial: float = np.nan) -> Floats:
        """The value in the row before; `initial` in a group's first."""
        return np.where(self.is_first, initial, np.roll(values, 1))

    def following(self, values: Floats) -> Floats:
        """The value in the row after; NaN in a group's last."""
        return np.where(self.is_last, np.nan, np.roll(values, -1))

    def place(self, wrong: Bools, name: str = "start") -> str:
        """Where the first wrong row is, for a message: 'start 5 in the group male'."""
        row = int(np.argmax(wrong))
        labels = self.groups.row(int(self.group[row])) if self.groups.width else ()
        return f"{name} {self[name][row]:g}" + (f" in the group {', '.join(map(str, labels))}" if labels else "")

    def frame(self, columns: Mapping[str, Array], whole: Collection[str] = ()) -> pl.DataFrame:
        """Rows for the user: the labels, then `columns`, of which `whole` are integers. NaN becomes NULL."""
        numbers = nan_to_null(pl.DataFrame(dict(columns)))
        numbers = numbers.cast({name: pl.Int64 for name in whole if name in columns})
        return pl.DataFrame([*(label.gather(self.group) for label in self.groups), *numbers])
