"""`person_years` and `smr`: events against the time at risk, and against the events expected in it."""

from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.life_tables.intervals import check_positive
from survsql.curves.weighting import is_robust
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Labels, Rows, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.engine.spark.tasks import not_covered
from survsql.errors import DataError, check_fraction, count_of
from survsql.numerics.sums import run_starts
from survsql.registry.counts import rate_unit
from survsql.registry.dates import YEAR, Period, followed_fields
from survsql.registry.exact import poisson_limits, poisson_p_value
from survsql.registry.lexis import Breaks, Lexis
from survsql.registry.margins import Groups
from survsql.registry.population import Match, Population, beyond_table_notes, warn_if_far_beyond
from survsql.registry.rate_table import RateTable
from survsql.registry.robust_rates import event_variances, robust_rates
from survsql.registry.timeline import Timeline
from survsql.results import nan_to_null

MOST_CELLS = 5_000_000
_SUMS = ("n_event", "person_years", "expected", "beyond")
_SHARED = ("person_years", "lower", "upper", "suppressed")


@takes_where
def person_years(
    source: Any,
    *,
    start: Column | None = None,
    end: Column | None = None,
    event: Column,
    birth: Column | None = None,
    time: Column | None = None,
    age: Column | None = None,
    year: Column | None = None,
    age_breaks: Breaks = None,
    year_breaks: Breaks = None,
    time_breaks: Breaks = None,
    period: Period | None = None,
    group_by: Labels = None,
    margins: bool = False,
    entry: Column | None = None,
    weights: Column | None = None,
    per: float = 1,
    conf_level: float = 0.95,
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> RateTable:
    """Split follow-up by age, calendar year and time since the start, and give each cell's rate with exact limits.

    The table has the groups, `age`, `year` and `time` where they have breaks, then `n_event, person_years, rate,
    lower, upper`. A band is named by its start. Cells with no time at risk have no row.

    Parameters
    ----------
    source, start, end, event, birth, time, age, year, period, group_by, margins, entry, weights, connection
        As for `net_survival`; the event may be of any kind. An age is needed only with `age_breaks`.
    age_breaks, year_breaks, time_breaks
        The edges of the bands, in years; the last may be infinite. Time outside them is counted apart.
    per
        The rate is per this many person-years.
    sampling_weights, cluster
        Sampling weights, and labels of rows that are not independent. Either gives robust limits, on the log scale.

    Examples
    --------
    >>> one = pl.DataFrame({"joined": ["2018-12-21"], "left": ["2019-01-05"], "died": [True]})
    >>> cells = ss.registry.person_years(one, start="joined", end="left", event="died", year_breaks=range(2018, 2021))
    >>> cells.table.select("year", "n_event", (365.25 * pl.col("person_years")).round()).rows()
    [(2018, 0.0, 10.0), (2019, 1.0, 5.0)]
    """
    check_fraction("conf_level", conf_level)
    check_positive("per", per)
    lexis = Lexis.of(age_breaks, year_breaks, time_breaks)
    timeline = Timeline(birth, start, end, entry, time, age, year)
    _, *robust = survival_fields("1", None, sampling_weights=sampling_weights, cluster=cluster)
    fields = [*followed_fields(event, weights, group_by), *robust]
    needs_age, needs_year = age_breaks is not None, year_breaks is not None or period is not None
    with timeline.open(source, fields, connection, needs_age=needs_age, needs_year=needs_year) as cohort:
        if robust and cohort.study.source.on_spark:
            raise not_covered()
        cells, shared = _tabulate(cohort, lexis, None, period, margins, ("n_event", "rate"))
    events, years = cells["n_event"].to_numpy(), cells["person_years"].to_numpy()
    ratios = robust_rates(cells, per, conf_level) if robust else _ratios("rate", events, years / per, conf_level)
    return RateTable(
        **shared,
        _values=cells.select(*lexis.breaks, "n_event", "person_years").hstack(ratios),
        _ratio="rate",
        _axis_label=f"Rate {rate_unit(per)}",
        _name=f"Rates {rate_unit(per)}, {'robust' if robust else 'exact'} {100 * conf_level:g}% limits",
        _is_robust=bool(robust),
        _is_weighted=sampling_weights is not None,
    )


@takes_where
def smr(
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
    age_breaks: Breaks = None,
    year_breaks: Breaks = None,
    time_breaks: Breaks = None,
    period: Period | None = None,
    group_by: Labels = None,
    margins: bool = False,
    entry: Column | None = None,
    weights: Column | None = None,
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> RateTable:
    """The standardised mortality ratio or, with rates of incidence and a diagnosis as the event, the SIR.

    The arguments are as for `net_survival` and `person_years`. The table has the groups and bands, then `observed,
    expected, person_years, smr, lower, upper, p_value`, with exact limits and an exact test of a ratio of 1.

    Examples
    --------
    >>> one = pl.DataFrame({"born": ["1950-06-01"], "joined": ["2010-01-01"], "left": ["2014-01-01"], "died": [True]})
    >>> rates = pl.DataFrame({"year": range(2010, 2015), "rate": 0.05})
    >>> rates = rates.join(pl.DataFrame({"age": range(100)}), how="cross")
    >>> ratio = ss.registry.smr(one, rates, birth="born", start="joined", end="left", event="died")
    >>> round(ratio.table["smr"][0], 6)
    5.0
    """
    check_fraction("conf_level", conf_level)
    lexis = Lexis.of(age_breaks, year_breaks, time_breaks)
    timeline = Timeline(birth, start, end, entry, time, age, year)
    with timeline.open(source, followed_fields(event, weights, group_by), connection) as cohort:
        rates = Population.read(population, cohort, match)
        cells, shared = _tabulate(cohort, lexis, rates, period, margins, ("observed", "expected", "smr", "p_value"))
    observed, expected = cells["n_event"].to_numpy(), cells["expected"].to_numpy()
    expected = np.where(expected > 0, expected, np.nan)
    counts = cells.select(*lexis.breaks, pl.col("n_event").alias("observed"), "expected", "person_years")
    ratios = _ratios("smr", observed, expected, conf_level).with_columns(p_value=poisson_p_value(observed, expected))
    return RateTable(
        **shared,
        _values=nan_to_null(counts.hstack(ratios)),
        _ratio="smr",
        _axis_label="Observed / expected",
        _name=f"Standardised ratio, exact {100 * conf_level:g}% limits",
    )


def _ratios(name: str, events: Floats, divisor: Floats, conf_level: float) -> pl.DataFrame:
    lower, upper = poisson_limits(events, conf_level)
    return pl.DataFrame({name: events / divisor, "lower": lower / divisor, "upper": upper / divisor})


def _tabulate(
    cohort: Cohort,
    lexis: Lexis,
    population: Population | None,
    period: Period | None,
    margins: bool,
    columns: tuple[str, ...],
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The sums by `row` of the groups and by band, and the attributes that every `RateTable` of them has."""
    tally, clocks = cohort.tally, list(lexis.breaks)
    keys = ["grp"] if population is None else ["grp", *population.fields]
    summary = lexis.cells(cohort, period, keys, single_years=population is not None)
    groups = Groups.read(cohort, summary, margins, (*clocks, *columns, *_SHARED))
    if not groups.n_ids:
        raise DataError("No one is followed inside the period. Check period and entry.")
    coded = f"(SELECT *, 0 AS code FROM {summary})" if population is None else population.coded(cohort, summary)
    select = (
        f"SELECT id, code, age, year, time, n_event, days FROM {coded} JOIN {groups.ids} USING (grp) ORDER BY ALL ASC"
    )
    cells = pl.DataFrame()
    for part in cohort.session.frames(select):
        cells = _added(pl.concat([cells, _banded(part, lexis, population)], how="diagonal"), ["id", *clocks])
        if cells.height > MOST_CELLS:
            raise DataError(f"The table has more than {MOST_CELLS:,} cells. Use fewer groups or wider bands.")
    inside = cells.drop_nulls()
    if inside.is_empty():
        raise DataError("All the follow-up is outside the breaks. They are in years; check them.")
    outside = cells.filter(pl.any_horizontal(pl.all().is_null()))
    years, events, beyond = outside["person_years"].sum(), outside["n_event"].sum(), inside["beyond"].sum()
    warn_if_far_beyond(float(beyond), float(inside["person_years"].sum()))
    notes = [f"Outside the breaks: {years:,.2f} person-years and {count_of(float(events), 'event')}."] * bool(years)
    cells = _added(inside.join(groups.members, on="id").sort("row", "id", *clocks), ["row", *clocks]).sort(
        "row", *clocks
    )
    if is_robust(cohort):
        cells = cells.with_columns(event_variances(cohort, lexis, period, groups, cells))
    return cells.cast({clock: pl.Int64 for clock in clocks if clock != "time"}), {
        "sql": cohort.session.sql,
        "person_years_outside": years,
        "n_events_outside": events,
        "person_years_beyond_table": beyond,
        "_tally": tally,
        "_groups": groups,
        "_rows": cells["row"].to_numpy(),
        "_clocks": clocks,
        "_footer": notes + beyond_table_notes(float(beyond), "person-year"),
    }


def _banded(part: pl.DataFrame, lexis: Lexis, population: Population | None) -> pl.DataFrame:
    """Cells of single years with their bands, NULL outside the breaks, and their expected events."""
    years = part["days"].to_numpy() / YEAR
    bands = {clock: lexis.band_starts(clock, part[clock].to_numpy()) for clock in lexis.breaks}
    rate, beyond = np.zeros(part.height), np.zeros(part.height, bool)
    if population is not None:
        inside = np.flatnonzero(np.isfinite([years, *bands.values()]).all(axis=0))
        code, year, age = (part[name].to_numpy()[inside] for name in ("code", "year", "age"))
        rate[inside], beyond[inside] = population.require(code, year, age)
    sums = dict(zip(_SUMS, (part["n_event"], years, rate * years, beyond * years), strict=True))
    return nan_to_null(pl.DataFrame({"id": part["id"], **bands, **sums}))


def _added(cells: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """The sums for each of the keys. Polars would add them in the order in which its threads happened to run."""
    cells = cells.sort(keys, maintain_order=True)
    starts = run_starts(cells.select(pl.struct(keys).rle_id()).to_series().to_numpy())
    sums = [pl.Series(name, np.add.reduceat(cells[name].to_numpy(), starts)) for name in _SUMS]
    return cells.select(keys)[starts].hstack(sums)
