"""Opening DuckDB with a memory limit and a private scratch folder."""

import os
import shutil
import tempfile
import threading
import weakref
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from survsql.engine.budget import DUCKDB_SHARE, setting_bytes
from survsql.engine.macros import mark_loaded, share_macros
from survsql.engine.quoting import literal
from survsql.errors import DataError


def open_database(
    database: str | os.PathLike[str] = ":memory:",
    *,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_directory: str | os.PathLike[str] | None = None,
) -> DuckDBPyConnection:
    """A connection whose memory limit leaves room for Python's blocks, and whose spills only the owner can read."""
    try:
        connection = duckdb.connect(os.fspath(database))
        connection.execute("SET enable_progress_bar_print = false")
        if threads is not None:
            connection.execute(f"SET threads = {literal(threads)}")
        if memory_limit is not None:
            connection.execute(f"SET memory_limit = {literal(memory_limit)}")
            whole = setting_bytes(setting(connection, "memory_limit"))
            connection.execute(f"SET memory_limit = '{int(whole * DUCKDB_SHARE)}B'")
        if temp_directory is not None or setting(connection, "temp_directory") in _default_folders(database):
            connection.execute(f"SET temp_directory = {literal(_spill_folder(connection, temp_directory))}")
    except duckdb.Error as error:
        raise DataError(f"Cannot open the connection: {error}") from None
    return connection


def setting(connection: DuckDBPyConnection, name: str) -> str:
    """One of DuckDB's settings, as text."""
    return str(connection.sql(f"SELECT current_setting({literal(name)})").fetchall()[0][0])


class OwnDatabases:
    """Databases that survsql keeps for its own work, one for each choice of resources. They close when this goes."""

    def __init__(self) -> None:
        self._open: dict[object, DuckDBPyConnection] = {}
        self._lock = threading.Lock()

    def cursor(
        self, memory_limit: str | None = None, threads: int | None = None, temp_directory: str | None = None
    ) -> DuckDBPyConnection:
        """A new cursor on a database with these resources."""
        key = os.getpid(), memory_limit, threads, temp_directory  # a database does not survive a fork
        with self._lock:
            if key not in self._open:
                self._open[key] = _own_database(memory_limit, threads, temp_directory)
            cursor = self._open[key].cursor()
        mark_loaded(cursor)
        return cursor


own_cursor = OwnDatabases().cursor  # for work that has no connection of the user's


def _own_database(memory_limit: str | None, threads: int | None, temp_directory: str | None) -> DuckDBPyConnection:
    connection = open_database(memory_limit=memory_limit, threads=threads, temp_directory=temp_directory)
    connection.execute("SET GLOBAL perfect_ht_threshold = 17")  # bits: decades of days by a few groups
    share_macros(connection)
    return connection


def _default_folders(database: str | os.PathLike[str]) -> tuple[str, ...]:
    """The settings that mean that nobody has chosen a scratch folder for this database yet."""
    return (".tmp", os.fspath(database) + ".tmp", os.path.realpath(database) + ".tmp")


def _spill_folder(connection: DuckDBPyConnection, given: str | os.PathLike[str] | None) -> str:
    """DuckDB's spill files are world-readable, so they go in a folder that is not."""
    if given is not None:
        folder = Path(given).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not folder.stat().st_mode & 0o077:
            return str(folder)
    return private_folder(connection, None if given is None else folder)


def private_folder(owner: object, parent: str | os.PathLike[str] | None) -> str:
    """A new folder that only this user can read. It is removed when `owner` goes, or Python exits."""
    private = tempfile.mkdtemp(prefix="survsql-", dir=parent)
    weakref.finalize(owner, _remove, private, os.getpid())
    return private


def _remove(folder: str, creator: int) -> None:
    if os.getpid() == creator:
        shutil.rmtree(folder, ignore_errors=True)
