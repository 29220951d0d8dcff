"""`expected_survival`: how a cohort would survive if it had the general population's death rates."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import progress
from survsql.arrays import Floats
from survsql.curves.life_tables.intervals import check_size
from survsql.data.breaks import as_numbers
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Labels, Rows, Times
from survsql.data.reading.sources import takes_where
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice
from survsql.registry.dates import OLDEST, YEAR, followed_fields
from survsql.registry.diagonals import cumulative_hazard
from survsql.registry.lexis import count_passed
from survsql.registry.margins import Groups
from survsql.registry.net.paths import NOISE, Paths, cell_at
from survsql.registry.net.sums import by_slot, interval_breaks
from survsql.registry.population import Match, Population, beyond_table_notes, warn_if_far_beyond
from survsql.registry.timeline import Timeline, observed_days
from survsql.results import Table, nan_to_null, result

_METHODS = {"ederer": "Ederer I", "hakulinen": "Hakulinen", "conditional": "Ederer II"}
_MOST_TIMES = 2_000


@result
class ExpectedSurvival(Table):
    """A cohort's expected survival.

    Attributes
    ----------
    n_beyond_table
        The number of people for whom the population's last age or year stood in for a later one.
    """

    n_beyond_table: float


@takes_where
def expected_survival(
    source: Any,
    population: Rows,
    *,
    times: Times,
    birth: Column | None = None,
    start: Column | None = None,
    end: Column | None = None,
    time: Column | None = None,
    age: Column | None = None,
    year: Column | None = None,
    match: Match = None,
    method: str = "ederer",
    width: float = 1 / 12,
    group_by: Labels = None,
    margins: bool = False,
    weights: Column | None = None,
    connection: DuckDBPyConnection | None = None,
) -> ExpectedSurvival:
    """The survival of people like these in the general population, as R's `survexp` gives it.

    The table has the groups, then `time, n_risk, survival`. It is NULL once no one is followed.

    Parameters
    ----------
    source, population, birth, start, end, time, age, year, match, group_by, margins, weights, connection
        As for `net_survival`.
    times
        The years since the start to report.
    method
        "ederer" is the mean of everyone's own expected survival, and needs neither `end` nor `time`. "hakulinen"
        follows each person's match until `end` or `time`, which should be the potential follow-up, for those who died
        too. "conditional", or Ederer II, adds up the mean hazard of those who are still followed.
    width
        The step, in years, by which the last two methods move on the risk set. Ederer's is exact.

    Examples
    --------
    >>> rates = pl.DataFrame({"year": [2010, 2010], "age": [60, 70], "survival": [0.99, 0.97]})
    >>> two = pl.DataFrame({"age": [60, 70], "year": 2010})
    >>> expected = ss.registry.expected_survival(two, rates, age="age", year="year", times=1)
    >>> round(expected.table["survival"][0], 6)
    0.98
    """
    check_choice("method", method, _METHODS)
    asked, is_exact = np.unique(as_numbers(times, _MOST_TIMES, "times", in_years=True)), method == "ederer"
    if not len(asked) or not ((asked >= 0) & (asked <= OLDEST)).all() or not asked[-1]:
        raise DataError(f"times must be years since the start, from 0 to {OLDEST} and not all 0; got {times!r:.200}.")
    steps = interval_breaks(asked[-1], 1 if is_exact else width)
    grid = np.union1d(asked, steps[np.abs(steps[:, None] - asked).min(axis=1) > NOISE])
    timeline = Timeline(birth, start, end, None, time, age, year)
    with timeline.open(source, followed_fields(None, weights, group_by), connection, needs_end=not is_exact) as cohort:
        rates = Population.read(population, cohort, match)
        tally, groups = cohort.tally, Groups.of(cohort, margins, ("time", "n_risk", "survival"))
        check_size(groups.n_rows, len(grid))
        whole = f"0 AS opens, {literal(asked[-1] * YEAR)} AS closes, false AS died"
        days = whole if is_exact else observed_days(cohort, None)
        paths = Paths.of(cohort, rates, groups, days, years=asked[-1], width=1)
        sums = _sums(cohort, paths, groups, grid)
    n, n_at_end, y, hazard, alive, deaths, _ = np.moveaxis(groups.totals(sums), -1, 0)
    warn_if_far_beyond(float(sums[..., -1].sum()), float(sums[..., 2].sum()))
    with np.errstate(divide="ignore", invalid="ignore"):
        surviving = (
            np.exp(-hazard / y * np.diff(grid)) if method == "conditional" else 1 - deaths / alive * np.diff(grid)
        )
    places = np.searchsorted(grid, asked)
    n_risk = np.column_stack([n[:, 0], n_at_end])[:, places]
    survival = np.column_stack([np.ones(len(n)), np.maximum(surviving, 0).cumprod(axis=1)])[:, places]
    columns = {"time": np.tile(asked, len(n)), "n_risk": n_risk, "survival": np.where(n_risk > 0, survival, np.nan)}
    table = nan_to_null(pl.DataFrame({name: values.ravel() for name, values in columns.items()}))
    return ExpectedSurvival(
        sql=cohort.session.sql,
        n_beyond_table=paths.n_beyond_table,
        _tally=replace(tally, has_events=cohort.has("event")),
        _table=groups.labelled(np.repeat(np.arange(len(n)), len(asked)), table),
        _name=f"Expected survival, {_METHODS[method]}",
        _footer=beyond_table_notes(paths.n_beyond_table, "patient"),
    )


def _sums(cohort: Cohort, paths: Paths, groups: Groups, grid: Floats) -> Floats:
    """As (groups, steps, sums): the people in each step of the grid and at its end; their years and their expected
    hazard; the years of their matches who are alive at its start, and those matches' deaths; the years past the table.
    """
    edges, noise, n_steps = literal(grid), literal(NOISE), len(grid) - 1
    low, high = cumulative_hazard("opening", "(aged + low)"), cumulative_hazard("closing", "(aged + high)")
    n_entered = count_passed(grid[:-1], f"until - {noise} >")
    progress.report("Splitting")
    slots, sums = by_slot(
        cohort,
        ["1", "reaches", "y", "to_high - to_low", "exp(-to_low) * y", "exp(-to_low) - exp(-to_high)", "y_beyond"],
        **paths.steps,
        split=f"SELECT *, id * {n_steps} AS curve, unnest(range({n_entered})) AS j FROM placed",
        cut=f"SELECT *, {edges}[j + 1] AS low, least(until, {edges}[j + 2]) AS high,\n"
        f"    (until + {noise} >= {edges}[j + 2])::INTEGER AS reaches FROM split",
        rated=f"SELECT *, {cell_at('(aged + low)')} AS opening, {cell_at(f'(aged + high - {noise} / 2)')} AS closing\n"
        "FROM cut",
        pieces=f"SELECT *, high - low AS y, {low} - at_first AS to_low, {high} - at_first AS to_high,\n"
        "    closing.beyond * y AS y_beyond FROM rated",
    )
    dense = np.zeros((groups.n_ids * n_steps, len(sums)))
    dense[slots] = sums.T
    return dense.reshape(groups.n_ids, n_steps, -1)
