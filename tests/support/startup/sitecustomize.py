"""Python runs this as it starts, in each process that the tests launch."""

from tests.support import strict_duckdb

strict_duckdb.turn_on()
