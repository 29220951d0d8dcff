import polars as pl
import pytest

from tests.support.data import simulated


@pytest.fixture(scope="session")
def rows():
    """The simulated cohort with the two risks of `tests/r/parts/validation.R`. `b` has few distinct values."""
    a, b = pl.col("x") + 0.5 * pl.col("z") - 0.3, (pl.col("age") / 10).round(mode="half_to_even") / 2 - 3
    return simulated().with_columns(a=1 / (1 + (-a).exp()), b=1 / (1 + (-b).exp()))
