"""Python runs this as it starts, in each process that the tests launch. DuckDB is not imported before its time."""

import wrapt


@wrapt.when_imported("duckdb")
def _make_strict(duckdb):
    from tests.support import strict_duckdb

    strict_duckdb.turn_on(duckdb)
