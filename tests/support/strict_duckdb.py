"""DuckDB as its next version will be: a bare name is not taken for a table's name in a table function.

This module must not import DuckDB, because in a process that a test starts, that import is what calls `turn_on`.
"""

STRICT = "SET GLOBAL table_function_identifier_conversion = 'DISABLE_IMPLICIT_STRING'"
usual_connect = None  # DuckDB's own, once it has been replaced


def turn_on(duckdb):
    """Make every connection that this process opens from now on strict."""
    global usual_connect
    if usual_connect is None:
        usual_connect = duckdb.connect
        duckdb.connect = lambda *arguments, **options: usual_connect(*arguments, **options).execute(STRICT)
