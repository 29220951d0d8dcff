"""Follow-up lines: each subject's time under observation, and how it ended."""

from typing import TYPE_CHECKING, Any

import polars as pl
from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Field, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.data.types import is_numeric
from survsql.errors import DataError, check_choice
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 1_000


@takes_where
def follow_up_lines(
    source: Any,
    time: Column,
    event: Column,
    *,
    entry: Column | None = None,
    origin: Column | None = None,
    label: Column | None = None,
    max_lines: int = 50,
    connection: DuckDBPyConnection | None = None,
) -> "FollowUpLines":
    """Take each subject's follow-up, or that of a random sample of subjects, to draw as lines. A row is a subject.

    Parameters
    ----------
    source, time, event, entry, connection
        As for `kaplan_meier`.
    origin
        When each subject's time 0 was, for a plot in calendar time: a date, if the times are in days, or a number in
        the times' own unit.
    label
        A column or expression that names each subject.
    max_lines
        Beyond this many rows, a random sample is taken, and the figure says so.

    Examples
    --------
    >>> ss.follow_up_lines(trial, "weeks", "relapsed", max_lines=10).table.height
    10
    """
    if not isinstance(max_lines, int) or not 1 <= max_lines <= MOST_LINES:
        raise DataError(f"max_lines must be a whole number from 1 to {MOST_LINES:,}; got {max_lines!r}.")
    fields = survival_fields(time, event, entry=entry)
    fields += () if origin is None else (Field("origin", origin, "label"),)
    fields += () if label is None else (Field("label", label, "carried"),)
    with Study.of(source, fields, connection=connection).open() as cohort:
        tally, listed = cohort.tally, ["label::VARCHAR AS label"] * (label is not None)
        if origin is not None:
            kind = cohort.types["origin"]
            if not (is_numeric(kind) or kind.id.startswith(("date", "timestamp"))):
                raise DataError(f"origin {origin!r} has the type {kind}. It must be a date or a number.")
            listed.append(f"origin::{'DOUBLE' if is_numeric(kind) else 'TIMESTAMP'} AS origin")
        select = (
            f"SELECT {', '.join([*listed, 'coalesce(entry, 0) AS entry'])}, time, event = 1 AS event FROM cohort\n"
            f"USING SAMPLE reservoir({max_lines} ROWS) REPEATABLE (0) ORDER BY ALL ASC"
        )
        lines = cohort.session.frame(cohort.query(select))
    return FollowUpLines(
        sql=cohort.session.sql,
        _tally=tally,
        _table=lines,
        _name="Follow-up lines",
        _footer=[f"A random sample of {lines.height:,} of {tally.n:,} rows"] * (lines.height < tally.n),
        _time_label=time,
    )


@result
class FollowUpLines(Table):
    """`entry, time, event` for each subject, after any `label` and `origin`."""

    _time_label: str

    def plot(self, ax: "Axes | None" = None, *, kind: str | None = None) -> "Axes":
        """Draw a line for each subject, ending in a cross for an event or a circle for a censoring.

        Parameters
        ----------
        kind
            "calendar" time, in order of origin; or "study" time, longest first. By default calendar time, if known.

        Examples
        --------
        >>> ss.follow_up_lines(trial, "weeks", "relapsed").plot().get_xlabel()
        'weeks'
        """
        from survsql.plots.scatter import plot_lines

        table, is_dated = self.table, "origin" in self.table.columns
        check_choice("kind", kind := kind or ("calendar" if is_dated else "study"), ("calendar", "study"))
        if kind == "study":
            lines = table.sort("time", descending=True, maintain_order=True)
            return plot_lines(lines, self._time_label, self._notes(), ax)
        if not is_dated:
            raise DataError("Calendar time needs the date at which each subject's time began. Give origin.")
        ends = pl.col("entry", "time")
        elapsed = ends if table["origin"].dtype.is_numeric() else (ends * 86_400e3).cast(pl.Duration("ms"))
        lines = table.with_columns(elapsed + pl.col("origin")).sort("entry", maintain_order=True)
        return plot_lines(lines, "Calendar time", self._notes(), ax)
