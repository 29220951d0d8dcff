"""Scoring every row with a model that is already fitted, in Python and through a stored model in SQL."""

from collections.abc import Callable

from duckdb import DuckDBPyConnection

import survsql as ss
from benchmarks.ours import Answer

_DAYS = 1000


def _fitted(path: str, terms: list[str], memory_limit: str) -> DuckDBPyConnection:
    """A connection that has the model of the first rows in the table `stored`."""
    con = ss.connect(memory_limit=memory_limit)
    con.execute(f"CREATE TABLE sample AS FROM '{path}' LIMIT 100000")
    con.execute(f"CREATE TABLE stored AS FROM surv_fit('sample', days, died, '{' + '.join(terms)}')")
    return con


def in_python(path: str, terms: list[str], memory_limit: str) -> Callable[[], Answer]:
    con = _fitted(path, terms, memory_limit)
    fit = ss.cox("sample", "days", "died", terms, connection=con)
    return lambda: fit.survival(path, _DAYS).aggregate("avg(survival), avg(lower)").fetchall()[0]


def in_sql(path: str, terms: list[str], memory_limit: str) -> Callable[[], Answer]:
    con = _fitted(path, terms, memory_limit)
    query = f"SELECT avg(survival), avg(lower) FROM surv_model_predict('stored', '{path}', times := [{_DAYS}])"
    return lambda: con.sql(query).fetchall()[0]
