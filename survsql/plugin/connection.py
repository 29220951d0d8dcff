"""`connect` and `install`."""

import os
import threading
from contextlib import suppress
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from survsql.engine import macros
from survsql.engine.database import open_database
from survsql.plugin import calls
from survsql.plugin.macro_text import fetch_function, macro_statement, result_types
from survsql.verbs import all_verbs

_lock = threading.Lock()


def connect(
    database: str | os.PathLike[str] = ":memory:",
    *,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_directory: str | os.PathLike[str] | None = None,
) -> DuckDBPyConnection:
    """Open a DuckDB connection with survsql installed.

    Parameters
    ----------
    database
        A database file, or ":memory:". Nothing of survsql's is written to a file.
    memory_limit
        Such as "1GB": the budget for DuckDB and Python's blocks together. DuckDB is given three quarters of it.
    threads
        The number of cores to use; all by default.
    temp_directory
        Where rows spill beyond the limit; the system's temporary folder by default.

    Examples
    --------
    >>> con = ss.connect(memory_limit="1GB")
    >>> con.sql("SELECT df FROM surv_logrank('trial', weeks, relapsed, group_by := arm)").fetchall()[0]
    (1,)
    """
    connection = open_database(database, memory_limit=memory_limit, threads=threads, temp_directory=temp_directory)
    _install(connection, shared=os.fspath(database) == ":memory:")
    return connection


def install(connection: DuckDBPyConnection) -> DuckDBPyConnection:
    """Add the `surv_*` macros to a connection, even a read-only one, and return it.

    They are temporary: the database and the settings stay as they are. A cursor is a connection of its own, and
    needs its own `install`.

    Examples
    --------
    >>> import duckdb
    >>> con = ss.install(duckdb.connect())
    >>> con.sql("SELECT count(*) FROM surv_km('trial', weeks, relapsed)").fetchall()[0]
    (24,)
    """
    _install(connection, shared=False)
    return connection


def _install(connection: DuckDBPyConnection, *, shared: bool) -> None:
    """With `shared`, the macros go in the database itself, where its cursors see them too."""
    with _lock:
        streamed: dict[str, Any] = {"type": "arrow", "null_handling": "special"}
        _define(connection, "_surv_send", calls.send, None, "BOOLEAN", **streamed)
        _define(connection, "_surv_reads_file", calls.reads_file, ["VARCHAR"], "BOOLEAN")
        _define(connection, "_surv_open", calls.open_inbox, ["BIGINT", "VARCHAR", "VARCHAR"], "BIGINT")
        _define(connection, "_surv_start", calls.start, ["BIGINT", "BIGINT", "VARCHAR"], "BIGINT")
        _define(connection, "_surv_wait", calls.wait, ["BIGINT", "BIGINT"], "BIGINT", **streamed)
        tokens = _lasting_tokens(connection)
        statements = list(macros.definitions().values())
        for verb in all_verbs().values():
            row = connection.struct_type(dict(result_types(verb)))
            _define(connection, fetch_function(verb), calls.fetch, ["BIGINT", "BIGINT"], row, **streamed)
            statements.append(macro_statement(verb, tokens))
        for statement in statements:
            connection.execute(statement if shared else macros.temporary(statement))
        macros.mark_loaded(connection)


def _define(connection: DuckDBPyConnection, name: str, *definition: Any, **options: Any) -> None:
    with suppress(duckdb.CatalogException, duckdb.NotImplementedException):  # another connection to this database did
        connection.create_function(name, *definition, side_effects=True, **options)


def _lasting_tokens(connection: DuckDBPyConnection) -> str:
    """A query for new tokens that works for as long as the database is open.

    A view would keep the source alive, but would show among the user's tables. So a function that is never called
    holds its handle, which, unlike the relation, does not keep the connection open.
    """
    relation = connection.from_arrow(calls.Tokens())
    handles = relation._sources()
    _define(connection, f"_surv_keep_{handles[0].name}", lambda: len(handles), [], "BIGINT")
    return relation.sql_query()
