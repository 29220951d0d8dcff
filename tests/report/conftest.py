"""Data for the tests of reports."""

import polars as pl
import pytest

from tests.support.data import simulated


@pytest.fixture(scope="session")
def patchy():
    """The simulated cohort with the missing values that `tests/r/parts/report.R` gives it."""
    return simulated().with_columns(
        x=pl.when(pl.col("id") % 10 > 0).then("x"), site=pl.when(pl.col("id") % 17 > 0).then("site")
    )
