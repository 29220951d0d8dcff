"""Robust limits for the rates of `person_years`, with sampling weights or clusters.

A rate is a ratio of weighted sums, D / T. With d and t a unit's own weighted events and time in the cell, its variance
is the sum of (d - t D / T)^2 over the units, divided by T^2.
"""

import numpy as np
import polars as pl

from survsql.data.cohort import Cohort
from survsql.numerics.inference import critical_value
from survsql.registry.dates import YEAR, Period
from survsql.registry.lexis import CLOCKS, Lexis
from survsql.registry.margins import Groups
from survsql.results import nan_to_null


def event_variances(
    cohort: Cohort, lexis: Lexis, period: Period | None, groups: Groups, cells: pl.DataFrame
) -> pl.Series:
    """For each of the cells, T^2 times its rate's variance; NaN where there is only one unit."""
    session, clocks = cohort.session, list(lexis.breaks)
    steps = lexis.pieces(cohort, period, ["grp"], by_unit=True)
    bands = ", ".join(f"{lexis.band_start_sql(clock)} AS {clock}" for clock in CLOCKS)
    members = session.attach("members", groups.members.to_arrow())
    placed = (
        f"SELECT row, {bands}, unit, size * failed AS d, size * days / {YEAR} AS t\n"
        f"FROM pieces JOIN {groups.ids} USING (grp) JOIN {members} USING (id)"
    )
    select = "-- Sum the squares for the robust variance.\nFROM _surv_rate_squares('placed')"
    squares = session.frame(cohort.query(select, **steps, placed=placed))
    found = cells.join(squares, on=["row", *clocks], how="left", maintain_order="left")
    rate = pl.col("n_event") / pl.col("person_years")
    variance = (pl.col("dd") - 2 * rate * pl.col("dt") + rate**2 * pl.col("tt")).clip(0)
    return found.select(variance=pl.when(pl.col("n_units") > 1).then(variance).otherwise(np.nan)).to_series()


def robust_rates(cells: pl.DataFrame, per: float, conf_level: float) -> pl.DataFrame:
    """`rate, lower, upper`, with normal limits for the logarithm. A cell with no events has none."""
    rate = per * pl.col("n_event") / pl.col("person_years")
    factor = (critical_value(conf_level) * pl.col("variance").sqrt() / pl.col("n_event")).exp()
    return nan_to_null(cells.select(rate=rate, lower=rate / factor, upper=rate * factor))
