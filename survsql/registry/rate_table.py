"""The result of `person_years`, `smr` and `standardised_rates`: a long table of counts and ratios."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np
import polars as pl

from survsql.arrays import Ints
from survsql.errors import DataError
from survsql.registry.margins import TOTAL, Groups
from survsql.registry.suppression import Suppressed, blanked, hidden_cells
from survsql.results import Result, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOT_FROM_EVENTS = ("person_years", "expected", "reason")

P = ParamSpec("P")
R = TypeVar("R")


class RateParts(NamedTuple):
    """What a table of rates hands to the function that draws it."""

    table: pl.DataFrame
    groups: Sequence[str]
    clocks: Sequence[str]
    ratio: str
    axis_label: str


@result
class RateTable(Result):
    """Rates or standardised ratios, by group and band.

    Attributes
    ----------
    person_years_outside, n_events_outside
        The time and the events that fell outside the breaks, and are in no row.
    person_years_beyond_table
        The time for which the population's last age or year stood in for a later one.
    """

    person_years_outside: float = 0.0
    n_events_outside: float = 0.0
    person_years_beyond_table: float = 0.0
    _groups: Groups
    _rows: Ints  # of the groups, for each of `_values`
    _values: pl.DataFrame  # the clocks, the count of events, and the rest
    _clocks: Sequence[str] = ()
    _ratio: str  # the column that `lower` and `upper` are the limits of
    _axis_label: str
    _name: str
    _footer: Sequence[str] = ()
    _is_robust: bool = False  # its cells are not independent Poisson counts
    _is_weighted: bool = False

    @property
    def table(self) -> pl.DataFrame:
        """The groups, the start of the band on each clock that has breaks, the counts, and the ratio with limits."""
        return self._groups.labelled(self._rows, self._values).clone()

    def suppress(self, below: int = 5) -> Suppressed:
        """A table to publish, from which no count of events from 1 to `below - 1` can be worked out.

        Parameters
        ----------
        below
            Counts from 1 to one less than this are hidden, with whatever would give them back.

        Examples
        --------
        >>> cells = pl.DataFrame({"area": ["a", "b", "c"], "age": 0, "cases": [2, 30, 90], "people": 1e4})
        >>> rates = ss.registry.standardised_rates(
        ...     cells, "cases", "people", age="age", standard={0: 1}, group_by="area", margins=True
        ... )
        >>> rates.suppress(5).table["n_event"].to_list()
        [None, None, 90.0, 122.0]
        """
        if self._is_weighted:
            raise DataError("With sampling_weights, n_event does not show how few the people are. Suppress without.")
        derived = [name for name in self._values.columns if name not in (*self._clocks, *_NOT_FROM_EVENTS)]
        counts, hidden = self._values[derived[0]].to_numpy(), np.zeros(len(self._rows), bool)
        # No total runs across bands, so each band is a table of its own.
        bands = self._values.with_row_index().group_by(*self._clocks, pl.lit(0).alias("all")).agg("index")
        for rows in (indices.to_numpy() for indices in bands["index"]):
            hidden[rows] = hidden_cells(self._groups.levels[self._rows[rows]], counts[rows], below)
        return Suppressed.of(self, blanked(self.table, hidden, derived), hidden, below)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ratios with their limits: along the clock if one has breaks, or else a row for each group.

        Examples
        --------
        >>> cells = pl.DataFrame({"area": ["a", "b"], "age": 0, "cases": [30, 90], "people": 1e4})
        >>> ss.registry.standardised_rates(cells, "cases", "people", age="age", standard={0: 1}).plot().get_xlabel()
        'Age-standardised rate per 100,000 person-years'
        """
        from survsql.plots.registry import plot_rates

        return plot_rates(
            RateParts(self.table, self._groups.labels.columns, self._clocks, self._ratio, self._axis_label), ax
        )

    def _title(self) -> str:
        return self._name

    def _notes(self) -> list[str]:
        return list(self._footer)


def from_cells(function: Callable[P, R]) -> Callable[P, R]:
    """Let a function of counts take a `RateTable`. Only inner cells count, as the margins repeat their events."""

    @functools.wraps(function)
    def without_margins(source: Any, *arguments: Any, **options: Any) -> R:
        if isinstance(source, Suppressed):
            raise DataError("A suppressed table lacks its small counts. Use the result that it was made from.")
        if isinstance(source, RateTable) and source._is_robust:
            raise DataError(
                "Cells made with sampling_weights or cluster are not independent counts. Make them without, with the "
                "subject and its weight in group_by, and give those two options to poisson."
            )
        if isinstance(source, RateTable):
            source = source.table.filter((source._groups.levels[source._rows] != TOTAL).all(axis=1))
        return cast(Callable[..., R], function)(source, *arguments, **options)

    without_margins.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return cast(Callable[P, R], without_margins)
