"""The simulated rows with a treatment that depends on their covariates, as `tests/r/parts/causal.R` makes it."""

import functools

import polars as pl

from tests.support.data import simulated

FORMULA = "x + z + age + arm"


@functools.cache
def observational():
    """The rows, with their number from 1 in `row`, and `treated`."""
    score = 0.6 * pl.col("x") + 0.5 * pl.col("z") + 0.3 * (pl.col("arm") == "b") + 5 * pl.col("off")
    return simulated().with_columns(treated=(score > 0.9).cast(pl.Int64)).with_row_index("row", 1)
