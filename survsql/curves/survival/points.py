"""The rows that a censored scatterplot shows."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.fields import Column, Field, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 1_000_000


@result
class Points(Table):
    """`covariate, time, event` for all of a cohort's rows, or for a sample of them."""

    _labels: tuple[str, str]

    def plot(self, ax: "Axes | None" = None, curve: Callable[[Floats], Floats] | None = None) -> "Axes":
        """Draw the points.

        Examples
        --------
        >>> ax = sample_points(trial, "weeks", "relapsed", "weeks % 2").plot()
        """
        from survsql.plots.scatter import plot_points

        return plot_points(self.table, self._labels, self._notes(), ax, curve)


@takes_where
def sample_points(
    source: Any,
    time: Column,
    event: Column,
    covariate: Column,
    *,
    max_points: int = 5_000,
    connection: DuckDBPyConnection | None = None,
) -> Points:
    """A simple random sample of at most `max_points` rows. The options are as for `censored_scatter`."""
    if not isinstance(max_points, int) or not 1 <= max_points <= MOST_POINTS:
        raise DataError(f"max_points must be a whole number from 1 to {MOST_POINTS:,}; got {max_points!r}.")
    fields = (*survival_fields(time, event), Field("covariate", covariate, "number"))
    with Study.of(source, fields, connection=connection).open() as cohort:
        tally = cohort.tally
        select = (
            "SELECT covariate, time, event = 1 AS event FROM cohort\n"
            f"USING SAMPLE reservoir({max_points} ROWS) REPEATABLE (0) ORDER BY ALL ASC"
        )
        points = cohort.session.frame(cohort.query(select))
    return Points(
        sql=cohort.session.sql,
        _tally=tally,
        _table=points,
        _name="Censored scatterplot",
        _footer=[f"A random sample of {points.height:,} of {tally.n:,} rows"] * (points.height < tally.n),
        _labels=(covariate, time),
    )
