"""DuckDB as its next version will be: a bare name is not taken for a table's name in a table function."""

import functools

import duckdb

STRICT = "SET GLOBAL table_function_identifier_conversion = 'DISABLE_IMPLICIT_STRING'"
usual_connect = duckdb.connect


def turn_on():
    """Make every connection that this process opens from now on strict."""

    @functools.wraps(usual_connect)
    def connect(*arguments, **options):
        return usual_connect(*arguments, **options).execute(STRICT)

    duckdb.connect = connect
