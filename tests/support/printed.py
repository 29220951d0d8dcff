"""Cohorts made to have the statistics that a book prints without its rows.

Everyone in them leaves at one time, so Breslow's likelihood is that of a table of counts, with a known maximum.
The counts are fractional, and go in the column `w`.
"""

import math
import warnings

import polars as pl

import survsql as ss


def counted(cells):
    """A row of events and a row of survivors for each cell, which is a dict of `events`, `size` and covariates."""
    table = pl.DataFrame(cells).with_columns(t=1)
    events, survivors = pl.col("events").cast(float), (pl.col("size") - pl.col("events")).cast(float)
    return pl.concat([table.with_columns(e=1, w=events), table.with_columns(e=0, w=survivors)]).drop("events", "size")


def two_arms(coef, events, **columns):
    """Two cells with `events` each. The coefficient of x is `coef`, and its variance is 2 / `events`."""
    return [{"x": x, "events": events, "size": 10 * events * math.exp(-coef * x), **columns} for x in (0, 1)]


def fitted(estimator, rows, *arguments, **options):
    """A fit to counted rows, without the warning that their counts are fractional."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.DataWarning)
        return estimator(rows, "t", "e", *arguments, weights="w", **options)
