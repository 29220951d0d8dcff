"""What is kept for a connection that has the macros, for as long as it is open."""

import itertools
import threading
import warnings
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.engine.budget import setting_bytes
from survsql.engine.database import OwnDatabases, own_cursor, setting
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.plugin.reader import Reader, Reading, local_paths

_MOST_CURSORS = 1_000  # whose warnings are kept
_numbers = itertools.count(1)
_installations: "weakref.WeakValueDictionary[int, Installation]" = weakref.WeakValueDictionary()


class Installation:
    """The database on which a connection's estimators run, the files that it has opened, and its latest warnings.

    A macro finds it by the `number` in its context: what it tells Python of the calling connection.
    """

    def __init__(self) -> None:
        self.number = next(_numbers)
        self._databases = OwnDatabases()
        self._reader = Reader()
        self._warnings: dict[int, tuple[int, list[dict[str, str]]]] = {}
        self._lock = threading.Lock()
        _installations[self.number] = self

    @staticmethod
    def of(number: int) -> "Installation":
        """The installation with this number."""
        if (found := _installations.get(number)) is None:
            raise DataError("The connection that installed the surv_* macros is closed. Call ss.install on this one.")
        return found

    def cursor(self, context: dict[str, Any]) -> DuckDBPyConnection:
        """A cursor on a database beside the caller's, in the caller's time zone."""
        memory_limit, threads, folder = inner_resources(context["resources"])
        # A database that spills to a connection's own folder is of no use to any other connection.
        cursor = (own_cursor if folder is None else self._databases.cursor)(memory_limit, threads, folder)
        if setting(cursor, "TimeZone") != context["time_zone"]:
            cursor.execute(f"SET SESSION TimeZone = {literal(context['time_zone'])}")
        return cursor

    def reading(self, named: str | Sequence[str] | None, context: dict[str, Any]) -> Reading | None:
        """The files that a table argument names, or None if DuckDB is to find it."""
        if (paths := local_paths(named, context)) is None:
            return None
        return self._reader.read(paths, context, lambda: self.cursor(context))

    def record(self, connection: int, query: int, macro: str, found: Iterable[Warning]) -> None:
        """Keep a call's warnings beside those of the same query, and raise them as Python's, but never as errors."""
        distinct = {str(warning): warning for warning in found}
        with self._lock:
            last_query, rows = self._warnings.pop(connection, (query, []))
            rows = rows if last_query == query else []
            rows += [{"macro": macro, "category": type(w).__name__, "message": text} for text, w in distinct.items()]
            self._warnings[connection] = query, rows
            if len(self._warnings) > _MOST_CURSORS:
                del self._warnings[next(iter(self._warnings))]
        for warning in distinct.values():
            try:
                warnings.warn_explicit(warning, type(warning), macro, 1, module="survsql")
            except Warning:
                warnings.showwarning(warning, type(warning), macro, 1)

    def latest_warnings(self, connection: int) -> list[dict[str, str]]:
        """The warnings of the last query on this connection that ran an estimator."""
        with self._lock:
            return list(self._warnings.get(connection, (0, []))[1])


def inner_resources(resources: str) -> tuple[str, int, str | None]:
    """The estimator runs on a database of our own, beside the caller's, with half of its memory."""
    memory_limit, threads, folder = resources.split("|", 2)
    return (
        f"{min(setting_bytes(memory_limit) // 2, 2**50)} bytes",
        int(threads),
        None if folder in ("", ".tmp") else folder,
    )
