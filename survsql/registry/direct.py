"""`standardised_rates`: direct standardisation by age."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.curves.life_tables.intervals import check_positive
from survsql.data.fields import Column, Field, Labels, label_fields
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import check_fraction
from survsql.registry.counts import count_fields, rate_unit
from survsql.registry.exact import gamma_limits
from survsql.registry.margins import Groups
from survsql.registry.rate_table import RateTable, from_cells
from survsql.registry.standards import Standard
from survsql.results import nan_to_null

_COLUMNS = ("n_event", "person_years", "crude_rate", "rate", "std_err", "lower", "upper", "reason", "suppressed")


@from_cells
@takes_where
def standardised_rates(
    source: Any,
    n_event: Column,
    person_years: Column,
    *,
    age: Column,
    standard: Any,
    group_by: Labels = None,
    margins: bool = False,
    per: float = 100_000,
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> RateTable:
    """Standardise rates directly, to the age distribution of a standard population, with gamma limits.

    The table has the groups, then `n_event, person_years, crude_rate, rate, std_err, lower, upper, reason`.

    Parameters
    ----------
    source
        Cells with a count and its person-years: from `person_years`, or cases beside a census.
    n_event, person_years, age
        Columns or expressions. `age` is a number, the start of the cell's band. No band may straddle two of the
        standard's age groups.
    standard, group_by, margins, connection
        As for `net_survival`.
    per
        The rates are per this many person-years.

    Examples
    --------
    >>> cells = pl.DataFrame({"age": [0, 50], "cases": [10, 40], "people": [100_000, 20_000]})
    >>> rates = ss.registry.standardised_rates(cells, "cases", "people", age="age", standard={0: 3, 50: 1})
    >>> round(rates.table["rate"][0], 6)
    57.5
    """
    check_fraction("conf_level", conf_level)
    check_positive("per", per)
    fields, rules = count_fields(n_event, person_years)
    fields += [Field("age", age, "number"), *label_fields("group", group_by)]
    with Study.of(source, fields, connection=connection).open() as cohort:
        ages = Standard.read(standard, cohort)
        young = Rule(f"age < {literal(ages.ages[0])}", f"age under {ages.ages[0]:g}, where the standard begins")
        cohort.study = replace(cohort.study, rules=(*rules, young))
        tally = cohort.tally
        added = "sum(weight * n_event) AS events, sum(weight * person_years) AS years"
        select = f"SELECT grp, {ages.group_sql('age')} AS band, {added} FROM cohort GROUP BY ALL"
        summary = cohort.summarise("ages", select, ["grp", "band"])
        groups = Groups.read(cohort, summary, margins, _COLUMNS)
        found = cohort.session.frame(f"SELECT id, band, events, years FROM {summary} JOIN {groups.ids} USING (grp)")
    sums = np.zeros((groups.n_ids, len(ages.ages), 2))
    sums[found["id"].to_numpy(), found["band"].to_numpy()] = found.select("events", "years").to_numpy()
    counts, years = np.moveaxis(groups.totals(sums), -1, 0)  # each (rows, age groups)
    empty = (years == 0) & (ages.weights > 0)
    step = per * ages.weights / np.where(years > 0, years, np.inf)  # what one event adds to the rate
    step[empty] = np.nan
    rate, variance = (step * counts).sum(axis=1), (step**2 * counts).sum(axis=1)
    lower, upper = gamma_limits(rate, variance, step.max(axis=1), conf_level)
    reasons = [f"no person-years at ages {ages.label(row.argmax())}" if row.any() else None for row in empty]
    n_event, total = counts.sum(axis=1), years.sum(axis=1)
    columns = (n_event, total, per * n_event / total, rate, np.sqrt(variance), lower, upper)
    values = pl.DataFrame(dict(zip(_COLUMNS, columns, strict=False)))
    return RateTable(
        sql=cohort.session.sql,
        _tally=replace(tally, n_events=float(found["events"].sum())),
        _groups=groups,
        _rows=np.arange(groups.n_rows),
        _values=nan_to_null(values).with_columns(reason=pl.Series(reasons, dtype=pl.String)),
        _ratio="rate",
        _axis_label=f"Age-standardised rate {rate_unit(per)}",
        _name=f"Age-standardised rates {rate_unit(per)}, {100 * conf_level:g}% gamma limits",
    )
