"""`connect` and `install`."""

import functools
import os
import secrets
import threading
import weakref
from contextlib import suppress
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection
from duckdb.sqltypes import BIGINT

from survsql.engine import macros
from survsql.engine.database import open_database
from survsql.engine.quoting import identifier, literal
from survsql.plugin import calls, macro_text
from survsql.plugin.help_table import HELP_TYPE, help_rows
from survsql.plugin.installation import Installation
from survsql.plugin.macro_text import Link, fetch_function, fetched_types
from survsql.verbs import all_verbs

_LIBRARY = "_survsql"
_WARNINGS = "STRUCT(macro VARCHAR, category VARCHAR, message VARCHAR)[]"
_lock = threading.RLock()
_libraries: "weakref.WeakKeyDictionary[DuckDBPyConnection, _Library]" = weakref.WeakKeyDictionary()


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
    statements = _install(connection)
    if os.fspath(database) == ":memory:":
        _share(connection, statements)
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
    _install(connection)
    return connection


def _install(connection: DuckDBPyConnection) -> list[str]:
    """Create the macros as temporary ones, which `USE` does not hide nor an export take. Returns their statements."""
    with _lock:
        installation = Installation()
        suffix = _define_functions(connection)
        link = Link(installation.number, _lasting_tokens(connection, installation), suffix)
        statements = [*macros.definitions().values(), *macro_text.statements(link)]
        for statement in statements:
            connection.execute(macros.temporary(statement))
        macros.mark_loaded(connection)
    return statements


def _define_functions(connection: DuckDBPyConnection) -> str:
    """Give the database the Python functions, unless it has them. Returns the suffix of their names.

    A clash of names would abort an open transaction, and that cannot see what others have made since it began. So
    inside one, the functions get names of their own.
    """
    with suppress(duckdb.CatalogException):
        connection.sql("SELECT _surv_warnings(0, 0)")  # only bound, which cannot fail a transaction
        return ""
    first, second = (connection.sql("SELECT txid_current()").fetchall() for _ in range(2))
    if first != second:
        with suppress(duckdb.CatalogException, duckdb.NotImplementedException, duckdb.TransactionException):
            return _create_functions(connection, "")
    return _create_functions(connection, f"_{secrets.token_hex(4)}")


def _create_functions(connection: DuckDBPyConnection, suffix: str) -> str:
    """They are plain functions of a module: other connections call them after this one has let go of them."""

    def define(name: str, *definition: Any, side_effects: bool = True, **options: Any) -> None:
        connection.create_function(name + suffix, *definition, side_effects=side_effects, **options)

    streamed: dict[str, Any] = {"type": "arrow", "null_handling": "special"}
    define("_surv_read", calls.read, ["VARCHAR"], "VARCHAR", side_effects=False)
    define("_surv_send", calls.send, None, "BOOLEAN", **streamed)
    define("_surv_reads_file", calls.reads_file, ["VARCHAR"], "BOOLEAN")
    define("_surv_open", calls.open_inbox, ["BIGINT", "VARCHAR", "VARCHAR"], "BIGINT")
    define("_surv_start", calls.start, ["BIGINT", "BIGINT", "VARCHAR"], "BIGINT")
    define("_surv_wait", calls.wait, ["BIGINT", "BIGINT"], "BIGINT", **streamed)
    define("_surv_query", calls.query, ["VARCHAR", "BIGINT", "VARCHAR", "VARCHAR"], "VARCHAR", side_effects=False)
    define("_surv_help", help_rows, [], HELP_TYPE)
    for name, types in _fetch_functions().items():
        define(name, calls.fetch, [BIGINT, BIGINT], connection.struct_type(types), **streamed)
    define("_surv_warnings", calls.latest_warnings, ["BIGINT", "BIGINT"], _WARNINGS)  # last, as the sign of all
    return suffix


@functools.cache
def _fetch_functions() -> dict[str, dict[str, Any]]:
    """The fields that each function for rows returns. A type given by its name would be parsed every time."""
    return {
        fetch_function(verb): {name: getattr(duckdb.sqltypes, kind) for name, kind in fetched_types(verb).items()}
        for verb in all_verbs().values()
    }


def _lasting_tokens(connection: DuckDBPyConnection, installation: Installation) -> str:
    """A query for new tokens. Their source, and the installation, last until the connection is closed or collected.

    A view would keep the source alive, but would show among the user's tables. So a function that is never called
    holds its handle, which, unlike the relation, does not keep the connection open. DuckDB gives that handle only by a
    private method.
    """
    relation = connection.from_arrow(calls.Tokens())
    try:
        kept = [installation, relation._sources()[0]]
    except (AttributeError, TypeError, IndexError):
        raise ImportError(
            f"The surv_* macros do not work with DuckDB {duckdb.__version__}, whose relations do not give their "
            "sources. Upgrade survsql, or install DuckDB 2.0. The Python functions work as they are."
        ) from None
    connection.create_function(f"_surv_keep_{secrets.token_hex(8)}", lambda: len(kept), [], "BIGINT")
    return relation.sql_query()


class _Library:
    """The macros for a connection's cursors, in a hidden database that is filled when the first cursor is made."""

    def __init__(self, statements: list[str]) -> None:
        self._statements = statements
        self._is_filled = False

    def lend(self, cursor: DuckDBPyConnection) -> None:
        """Let a new cursor see the macros."""
        ((database,),) = cursor.sql("SELECT current_database()").fetchall()
        try:
            with _lock:
                if not self._is_filled:
                    cursor.execute(f"ATTACH IF NOT EXISTS ':memory:' AS {_LIBRARY} (HIDDEN true); USE {_LIBRARY}")
                    for statement in self._statements:
                        cursor.execute(statement)
                    self._is_filled = True
            cursor.execute(f"SET search_path = {literal(f'{identifier(database)}.main,{_LIBRARY}.main')}")
        except (duckdb.PermissionException, duckdb.InvalidInputException):  # the user has locked the database down
            for statement in self._statements:
                cursor.execute(macros.temporary(statement))


class _SharingConnection(DuckDBPyConnection):
    """A connection whose cursors have the macros too, though these are not in its database."""

    __slots__ = ()

    def cursor(self) -> DuckDBPyConnection:
        """Another connection to the same database."""
        cursor = super().cursor()
        _libraries[self].lend(cursor)
        _libraries[cursor] = _libraries[self]
        cursor.__class__ = _SharingConnection
        return cursor

    duplicate = cursor


def _share(connection: DuckDBPyConnection, statements: list[str]) -> None:
    """Let an in-memory connection's cursors see the macros."""
    try:
        connection.__class__ = _SharingConnection  # DuckDB has no way to open a connection of another class
        _libraries[connection] = _Library(statements)
    except TypeError:  # then they go in the database itself, where only an export is the worse for it
        for statement in statements:
            connection.execute(statement)
