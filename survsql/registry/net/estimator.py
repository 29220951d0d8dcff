"""`net_survival`: survival as it would be if only the disease could kill."""

from dataclasses import replace
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Labels, Rows
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice, check_fraction
from survsql.numerics.inference import CONF_TYPES
from survsql.registry.dates import OLDEST, Period, followed_fields, period_days
from survsql.registry.margins import Groups
from survsql.registry.net.result import COLUMNS, METHODS, NetSurvival
from survsql.registry.net.sums import interval_breaks, interval_sums
from survsql.registry.population import Match, Population
from survsql.registry.standards import Standard
from survsql.registry.timeline import Timeline, completed_age


@takes_where
def net_survival(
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
    years: float = 5,
    method: str = "pohar-perme",
    width: float = 1 / 12,
    after: float = 0,
    period: Period | None = None,
    standard: Any = None,
    group_by: Labels = None,
    margins: bool = False,
    entry: Column | None = None,
    weights: Column | None = None,
    conf_type: str = "log",
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> NetSurvival:
    """Estimate net survival from deaths of any cause and the general population's death rates.

    Parameters
    ----------
    source, group_by, weights, connection
        As for `kaplan_meier`.
    population
        A source with the columns `year`, `age`, those of `match`, and `rate` (deaths per person-year) or `survival`
        (the probability of surviving one year). Stata's `_year`, `_age` and `prob` will do. Beyond its last age or
        year, the last is used.
    birth, start, end, entry
        Columns or expressions that are dates: of birth, diagnosis, death or last contact, and late entry.
    time, year
        In place of `start` and `end`: the years of follow-up, and the calendar year of the start, such as 1994.5 for
        the middle of 1994. `entry` is then in years since the start.
    age
        In place of `birth`: the age at the start, in years. It is taken as exact.
    event
        Whether follow-up ended in death, from any cause.
    match
        The other columns that the rates depend on, such as sex; or a mapping from them to expressions on `source`.
    years, width
        The horizon, and the width of the intervals, in years.
    method
        "pohar-perme" or "ederer2".
    after
        Give conditional survival, of those who have survived this many years. All times then count from there.
    period
        The first and last year, or date, of a calendar window. Only the time and the deaths inside it count.
    standard
        Standardise by age at the start: "icss1", "icss2", "icss3", a mapping from the first age of each group to its
        weight, or a source with the columns `age` and `weight`.
    margins
        Add the totals over every subset of `group_by`. A column that is summed over is NULL.
    conf_type, conf_level
        The scale ("log", "log-log" or "plain") and the level of the limits. Log-log has none above a survival of 1.

    Examples
    --------
    >>> from survsql.simulation import write_population, write_registry
    >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
    >>> net = ss.registry.net_survival(
    ...     "patients.parquet", "rates.csv", birth="birth", start="diagnosis", end="exit", event="died", match="sex"
    ... )
    >>> round(net.at(5)["survival"][0], 1)
    0.5
    """
    check_choice("method", method, METHODS)
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_fraction("conf_level", conf_level)
    if not (isinstance(after, int | float | np.number) and 0 <= after <= OLDEST):
        raise DataError(f"after must be a number of years, from 0 to {OLDEST}; got {after!r}.")
    breaks, window = interval_breaks(years, width), None if period is None else period_days(period)
    timeline = Timeline(birth, start, end, entry, time, age, year)
    with timeline.open(source, followed_fields(event, weights, group_by), connection) as cohort:
        rates = Population.read(population, cohort, match)
        ages = None if standard is None else Standard.read(standard, cohort)
        if ages is not None and ages.ages[0] > 0:
            youngest = f"{completed_age(cohort)} < {literal(ages.ages[0])}"
            too_young = Rule(youngest, f"age under {ages.ages[0]:g}, where the standard begins")
            cohort.study = replace(cohort.study, rules=(*cohort.study.rules, too_young))
        tally, groups, weighted = cohort.tally, Groups.of(cohort, margins, COLUMNS), method == "pohar-perme"
        sums, n_beyond_table = interval_sums(
            cohort, rates, groups, ages, years=years, width=width, after=after, period=period, weighted=weighted
        )
    return NetSurvival(
        sql=cohort.session.sql,
        method=method,
        conf_type=conf_type,
        conf_level=conf_level,
        n_beyond_table=n_beyond_table,
        _tally=tally,
        _groups=groups,
        _sums=sums,
        _breaks=breaks,
        _times=np.array(breaks[1:]),
        _standard=ages,
        _window=window,
        _after=float(after),
    )
