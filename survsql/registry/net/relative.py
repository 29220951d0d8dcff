"""`relative_survival`: the life table of observed, expected and relative survival, as Stata's `strs` prints it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import progress
from survsql.arrays import Floats
from survsql.curves.life_tables.intervals import check_size
from survsql.data.breaks import as_numbers
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Labels, Rows
from survsql.data.reading.sources import takes_where
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice, check_fraction
from survsql.numerics.inference import CONF_TYPES, survival_limits
from survsql.registry.dates import OLDEST, YEAR, Period, followed_fields
from survsql.registry.lexis import MOST_BREAKS, count_passed
from survsql.registry.margins import Groups
from survsql.registry.population import Match, Population, warn_if_far_beyond
from survsql.registry.timeline import Timeline, birth_year, observed_days, start_age
from survsql.results import Table, nan_to_null

_COUNTS = ("n_risk", "n_event", "n_censor", "person_years")
_SURVIVALS = ("observed", "expected", "relative")
_COLUMNS = ("start", "stop", *_COUNTS, *(f"interval_{name}" for name in _SURVIVALS), *_SURVIVALS)
_NOISE = 1e-9  # years


@takes_where
def relative_survival(
    source: Any,
    population: Rows,
    *,
    birth: Column | None = None,
    start: Column | None = None,
    end: Column | None = None,
    event: Column,
    time: Column | None = None,
    age: Column | None = None,
    year: Column | None = None,
    match: Match = None,
    breaks: Iterable[float] = (0, 1, 2, 3, 4, 5),
    period: Period | None = None,
    group_by: Labels = None,
    margins: bool = False,
    entry: Column | None = None,
    weights: Column | None = None,
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> Table:
    """The actuarial life table of observed, expected (Ederer II) and relative survival.

    The table has the groups, then `start, stop, n_risk, n_event, n_censor, person_years`; then `interval_observed`,
    `interval_expected` and `interval_relative`; their products so far, `observed`, `expected` and `relative`; and the
    `std_err`, `lower` and `upper` of the last. With `period` or `entry`, an interval's observed survival comes from its
    death rate, since the actuarial rule does not allow for those who join it late.

    Parameters
    ----------
    source, population, birth, start, end, event, time, age, year, match
        As for `net_survival`.
    period, group_by, margins, entry, weights, connection
        As for `net_survival`.
    breaks
        The edges of the intervals, in years since the start. They need not be evenly spaced.
    conf_type, conf_level
        The scale ("log-log", "log" or "plain") and the level of the limits. They are those of observed survival,
        divided by the expected.

    Examples
    --------
    >>> rates = pl.DataFrame({"year": [2010], "age": [70], "survival": [0.96]})
    >>> four = pl.DataFrame({"years": [0.5, 1, 1, 1], "died": [True, False, False, False], "age": 70, "year": 2010})
    >>> life = ss.registry.relative_survival(four, rates, time="years", event="died", age="age", year="year")
    >>> round(life.table["relative"][0], 6)
    0.78125
    """
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_fraction("conf_level", conf_level)
    edges, is_actuarial = _checked(breaks), period is None and entry is None
    timeline = Timeline(birth, start, end, entry, time, age, year)
    with timeline.open(source, followed_fields(event, weights, group_by), connection) as cohort:
        rates = Population.read(population, cohort, match)
        tally, groups = cohort.tally, Groups.of(cohort, margins, (*_COLUMNS, "std_err", "lower", "upper"))
        check_size(groups.n_rows, len(edges))
        sums = _sums(cohort, rates, groups, edges, period)
    n, d, w, y, surviving = np.moveaxis(groups.totals(sums), -1, 0)  # each is (groups, intervals)
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_actuarial:
            effective = n - w / 2
            p, log_variance = 1 - d / effective, d / (effective * (effective - d))
        else:
            p, log_variance = np.exp(-np.diff(edges) * d / y), np.diff(edges) ** 2 * d / y**2
        p_expected = surviving / n
        observed, expected = p.cumprod(axis=1), p_expected.cumprod(axis=1)
        log_std_err = np.sqrt(log_variance.cumsum(axis=1))
        lower, upper = survival_limits(observed, log_std_err, conf_type, conf_level)
        values = [*np.broadcast_arrays(edges[:-1], edges[1:], n), d, w, y, p, p_expected, p / p_expected]
        columns = dict(zip(_COLUMNS, [*values, observed, expected, observed / expected], strict=True))
        columns |= {"std_err": observed * log_std_err / expected, "lower": lower / expected, "upper": upper / expected}
    table = nan_to_null(pl.DataFrame({name: column.ravel() for name, column in columns.items()}))
    how = "actuarial" if is_actuarial else "from death rates"
    return Table(
        sql=cohort.session.sql,
        _tally=tally,
        _table=groups.labelled(np.repeat(np.arange(len(n)), len(edges) - 1), table),
        _name=f"Relative survival, Ederer II, {how}, {100 * conf_level:g}% {conf_type} limits",
    )


def _sums(cohort: Cohort, population: Population, groups: Groups, edges: Floats, period: Period | None) -> Floats:
    """As (groups, intervals, sums): those followed, their deaths, withdrawals and years, and the survivors expected."""
    noise, breaks, year = literal(_NOISE), literal(edges), literal(YEAR)
    first, last = count_passed(edges[1:], f"since + {noise} >="), count_passed(edges[:-1], f"until - {noise} >")
    steps = {
        "timed": f"SELECT *, {observed_days(cohort, period)}, opens / {year} AS since, closes / {year} AS until,\n"
        f"    {start_age(cohort)} AS aged, {birth_year(cohort)} AS born FROM cohort",
        "split": f"SELECT *, unnest(range({first}, {last})) AS j FROM timed WHERE opens < closes",
        "pieces": f"SELECT *, {breaks}[j + 1] AS low, {breaks}[j + 2] AS high FROM split",
    }
    keys = ["grp", *population.fields, "j"]
    select = (
        f"SELECT {', '.join(keys)},\n"
        f"    floor(aged + low + {noise})::INTEGER AS age, floor(born + aged + low + {noise})::INTEGER AS year,\n"
        f"    sum(weight) AS n, sum(weight * (died AND until <= high + {noise})::INTEGER) AS d,\n"
        f"    sum(weight * (NOT died AND until < high - {noise})::INTEGER) AS w,\n"
        "    sum(weight * (least(until, high) - greatest(since, low))) AS y\nFROM pieces GROUP BY ALL"
    )
    progress.report("Splitting")
    cells = population.coded(cohort, cohort.summarise("pieces", select, [*keys, "age", "year"], **steps))
    sums, years_beyond = np.zeros((groups.n_ids, len(edges) - 1, 5)), 0.0
    listed = f"SELECT id, j, code, year, age, n, d, w, y FROM {cells} JOIN {groups.ids} USING (grp) ORDER BY ALL ASC"
    for part in cohort.session.frames(listed):
        group, j, code, years, ages = part[:, :5].to_numpy().astype(np.int64).T
        counts, lengths = part[:, 5:].to_numpy().astype(float), np.diff(edges)[j]
        hazard = np.zeros(part.height)
        # The rate is that of the age and the year in which the interval begins; a long one moves on each year.
        for k in range(int(np.ceil(lengths.max(initial=0) - _NOISE))):
            rows, spans = np.flatnonzero(lengths > k + _NOISE), np.minimum(lengths - k, 1)
            rate, beyond = population.require(code[rows], years[rows] + k, ages[rows] + k)
            hazard[rows] += rate * spans[rows]
            years_beyond += float((counts[:, 3] * spans / lengths)[rows] @ beyond)
        np.add.at(sums, (group, j), np.column_stack([counts, counts[:, 0] * np.exp(-hazard)]))
    if not sums.any():
        raise DataError("No one is followed inside the period and the breaks. Check period, entry and breaks.")
    warn_if_far_beyond(years_beyond, float(sums[..., 3].sum()))
    return sums


def _checked(breaks: Iterable[float]) -> Floats:
    edges = as_numbers(breaks, MOST_BREAKS, "breaks", in_years=True)
    if edges.ndim != 1 or len(edges) < 2 or not ((np.diff(edges) > 1e-6).all() and 0 <= edges[0] < edges[-1] <= OLDEST):
        raise DataError(f"breaks must be two or more increasing years, from 0 to {OLDEST}; got {breaks!r:.200}.")
    return edges
