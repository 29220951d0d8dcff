"""One call's use of a connection: its queries, and everything that must be released afterwards."""

import functools
import os
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import TracebackType
from typing import Any, Self

import duckdb
import polars as pl
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql import kernels, progress
from survsql.engine import macros, settings
from survsql.engine.budget import Budget
from survsql.engine.database import own_cursor, setting
from survsql.engine.parallel import single_threaded_blas
from survsql.engine.quoting import literal
from survsql.engine.script import readable
from survsql.engine.spool import coalesced, to_frame
from survsql.errors import DataError

BATCH_ROWS = 131_072
TEMPORARY_NAME = r"\bsurvsql_\w+_[0-9a-f]{8}\b"  # of what `store` and `attach` make
_INTERRUPTED = re.compile(r"^Query interrupted|INTERRUPT Error|^Interrupted|\bKeyboardInterrupt\b")
_NO_PREFETCHING = "disable_parquet_prefetching"
_NOT_THE_DATA = (duckdb.InterruptException, duckdb.InternalException, duckdb.FatalException)


class Session:
    """Runs SQL for one call under DuckDB's default settings, and leaves the connection as it found it.

    DuckDB's complaints about the data leave the `with` block as `DataError`.
    """

    def __init__(self, connection: DuckDBPyConnection | None = None, like: "Session | None" = None) -> None:
        """`like` is a session on the same connection that has just ended, whose settings need not be asked again."""
        self.connection = own_cursor() if connection is None else connection
        self.is_own = connection is None
        self._settings: tuple[Any, ...] = (
            like._settings if like else _own_settings(os.getpid()) if connection is None else _settings_of(connection)
        )
        *resources, values = self._settings
        self.budget = Budget(*resources)
        self._unusual = {} if values is None else settings.unusual(values)
        self._defaults = ExitStack()
        self._log: list[str] = []
        self._refused: dict[str, DataError] = {}
        self._waiting: dict[str, object] = {}
        self._registered: set[str] = set()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._defaults.enter_context(settings.at_defaults(self.connection, self._unusual))
        self._cleanup.callback(self._defaults.close)
        self._cleanup.enter_context(single_threaded_blas())
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._cleanup.close()
        if error is not None and is_interruption(error) and not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if isinstance(error, duckdb.Error):
            with _as_data_errors():
                raise error

    @property
    def sql(self) -> str:
        """The statements run so far, as a script to read."""
        return readable(self._log)

    def cursor(self) -> DuckDBPyConnection:
        """Another connection to the same database, in the same time zone, and outside the user's transaction."""
        cursor = DuckDBPyConnection.cursor(self.connection)  # the user's own kind of cursor would be given macros
        if (zone := setting(self.connection, "TimeZone")) != setting(cursor, "TimeZone"):
            cursor.execute(f"SET SESSION TimeZone = {literal(zone)}")
        return cursor

    def stop_prefetching(self) -> None:
        """Read Parquet a page at a time. Fetching whole row groups suits a network, and costs memory and time here."""
        with suppress(duckdb.InvalidInputException):  # the settings are locked
            if setting(self.connection, _NO_PREFETCHING) == "False":
                self.connection.execute(f"SET SESSION {_NO_PREFETCHING} = true")
                self._undo(lambda: self.connection.execute(f"RESET SESSION {_NO_PREFETCHING}"))

    def as_the_user_sees(self, table: str) -> str:
        """A user's view or relation, with the rows that it has under the connection's own settings.

        A session sets those aside, as they would change its results. They may choose a view's rows too, so if any is
        unusual, the rows are first copied to a temporary table.
        """
        if not self._unusual:
            return table
        self._defaults.close()
        try:
            return self.store("seen", f"FROM {table}")
        finally:
            self._defaults.enter_context(settings.at_defaults(self.connection, self._unusual))

    def on_exit(self, action: Callable[[], object]) -> None:
        """Run `action` when the session ends, however it ends."""
        self._cleanup.callback(action)

    def expect(self, n_rows: float) -> None:
        """From now on, use the compiled loops if a job with so many rows repays them."""
        if kernels.suit(n_rows):
            self._cleanup.enter_context(kernels.used(True))

    def note(self, sql: str) -> None:
        """Add to `sql` a statement that runs elsewhere."""
        self._log.append(sql)

    def refuse(self, table: str, error: DataError) -> None:
        """From now on, a query that would read this table raises instead."""
        self._refused[table] = error

    def relation(self, sql: str) -> DuckDBPyRelation:
        """A query, bound but not run. Macros of `sql/` that it calls are loaded if they are missing."""
        for name in [name for name in self._waiting if name in sql and name not in self._registered]:
            self._register(name, self._waiting[name])
        macros.load(self.connection, sql)
        try:
            return self.connection.sql(sql)
        except duckdb.CatalogException:  # a rollback takes temporary macros with it
            macros.load(self.connection, sql, again=True)
            return self.connection.sql(sql)

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        """A small result, as tuples."""
        self._running(sql)
        return self.relation(sql).fetchall()

    def frame(self, sql: str) -> pl.DataFrame:
        """A small result, as a Polars frame."""
        self._running(sql)
        return to_frame(self.relation(sql).to_arrow_table())

    def batches(self, sql: str, size: int | None = None) -> Iterator[pa.RecordBatch]:
        """A result of any size, streamed. Run no other query until it ends."""
        self._running(sql)
        reader = self.relation(sql).to_arrow_reader(size or BATCH_ROWS)
        self.on_exit(reader.close)
        try:
            for batch in coalesced(reader, (size or BATCH_ROWS) // 2):
                progress.checkpoint()
                yield batch
        except (OSError, pa.ArrowException) as error:  # how DuckDB's errors come out of a stream
            if is_interruption(error):
                raise KeyboardInterrupt from None
            raise DataError(_first_paragraph(error)) from None
        finally:
            reader.close()  # a caller may stop early, and an open result keeps the connection busy

    def frames(self, sql: str, size: int | None = None) -> Iterator[pl.DataFrame]:
        """A result of any size, streamed as Polars frames."""
        return map(to_frame, self.batches(sql, size))

    def store(self, purpose: str, sql: str) -> str:
        """Keep a query's rows in a temporary table, which spills if it must, and return its name."""
        name = _unique(purpose)
        statement = f"CREATE TEMP TABLE {name} AS\n{sql}"
        self._running(statement)
        self.relation(sql)  # binding first keeps a mistake in it from failing the user's transaction
        self._undo(lambda: self.connection.execute(f"DROP TABLE IF EXISTS temp.{name}"))
        self.connection.execute(statement)
        return name

    def attach(self, purpose: str, data: object) -> str:
        """Make a frame, an Arrow object or a relation readable from SQL, and return its name."""
        name = _unique(purpose)
        self._register(name, data)
        return self.as_the_user_sees(name) if isinstance(data, DuckDBPyRelation) else name

    def attach_later(self, purpose: str, data: object) -> str:
        """As `attach`, for Arrow data that no query may come to read. DuckDB learns of it only when one does."""
        self._waiting[name := _unique(purpose)] = data
        return name

    def waiting_name(self, data: object, sql: str) -> str | None:
        """The name under which some SQL reads data of `attach_later`, if it does."""
        return next((name for name, waiting in self._waiting.items() if waiting is data and name in sql), None)

    def _register(self, name: str, data: object) -> None:
        self.connection.register(name, data)
        self._registered.add(name)
        self._undo(lambda: self.connection.unregister(name))

    def _running(self, sql: str) -> None:
        progress.checkpoint()
        for error in (error for table, error in self._refused.items() if table in sql):
            raise error
        self.note(sql)

    def _undo(self, action: Callable[[], object]) -> None:
        def attempt() -> None:
            with suppress(duckdb.Error):  # the user's transaction failed; its rollback undoes this too
                action()

        self.on_exit(attempt)


def is_interruption(error: BaseException) -> bool:
    """Whether an error is Ctrl-C or a cancellation, in any of the forms in which DuckDB passes those on."""
    if isinstance(error, duckdb.Error | RuntimeError | OSError | pa.ArrowException):
        return bool(_INTERRUPTED.search(str(error)))
    return isinstance(error, KeyboardInterrupt)


def _settings_of(connection: DuckDBPyConnection) -> tuple[Any, ...]:
    """The arguments of a `Budget`, then `settings.VALUES`."""
    resources = "current_setting('memory_limit'), current_setting('threads'), current_setting('temp_directory')"
    with _as_data_errors():
        return connection.sql(f"SELECT {resources}, {settings.VALUES}").fetchall()[0]


@functools.cache
def _own_settings(process: int) -> tuple[Any, ...]:
    """Those of a process's own database, which nothing changes."""
    return *_settings_of(own_cursor())[:-1], None


def _unique(purpose: str) -> str:
    return f"survsql_{purpose}_{secrets.token_hex(4)}"


def _first_paragraph(error: BaseException) -> str:
    return str(error).split("\n\nLINE ")[0].strip()


@contextmanager
def _as_data_errors() -> Iterator[None]:
    try:
        yield
    except _NOT_THE_DATA:
        raise
    except duckdb.OutOfMemoryException as error:
        first_line = str(error).splitlines()[0]
        raise DataError(f"{first_line} Raise memory_limit, lower threads, or free some disk space.") from None
    except duckdb.Error as error:
        raise DataError(_first_paragraph(error)) from None
