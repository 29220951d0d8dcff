"""One call's use of a connection: its queries, and everything that must be released afterwards."""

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

from survsql import progress
from survsql.engine import macros, settings
from survsql.engine.budget import Budget
from survsql.engine.database import own_cursor, setting
from survsql.engine.parallel import single_threaded_blas
from survsql.engine.quoting import literal
from survsql.engine.spool import coalesced, to_frame
from survsql.errors import DataError

BATCH_ROWS = 131_072
TEMPORARY_NAME = r"\bsurvsql_\w+_[0-9a-f]{8}\b"  # of what `store` and `attach` make
_INTERRUPTED = re.compile(r"^Query interrupted|INTERRUPT Error|^Interrupted|\bKeyboardInterrupt\b")
_NOT_THE_DATA = (duckdb.InterruptException, duckdb.InternalException, duckdb.FatalException)


class Session:
    """Runs SQL for one call under DuckDB's default settings, and leaves the connection as it found it.

    DuckDB's complaints about the data leave the `with` block as `DataError`.
    """

    def __init__(self, connection: DuckDBPyConnection | None = None) -> None:
        self.connection = own_cursor() if connection is None else connection
        with _as_data_errors():
            *resources, values = self.connection.sql(
                "SELECT current_setting('memory_limit'), current_setting('threads'), "
                + "current_setting('temp_directory'), "
                + ("NULL" if connection is None else settings.VALUES)
            ).fetchall()[0]
        self.budget = Budget(*resources)
        self._unusual = {} if values is None else settings.unusual(values)
        self._defaults = ExitStack()
        self._log: list[str] = []
        self._refused: dict[str, DataError] = {}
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
        """The statements run so far."""
        return ";\n\n".join(self._log) + ";"

    def cursor(self) -> DuckDBPyConnection:
        """Another connection to the same database, in the same time zone, and outside the user's transaction."""
        cursor = DuckDBPyConnection.cursor(self.connection)  # the user's own kind of cursor would be given macros
        if (zone := setting(self.connection, "TimeZone")) != setting(cursor, "TimeZone"):
            cursor.execute(f"SET SESSION TimeZone = {literal(zone)}")
        return cursor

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

    def note(self, sql: str) -> None:
        """Add to `sql` a statement that runs elsewhere."""
        self._log.append(sql)

    def refuse(self, table: str, error: DataError) -> None:
        """From now on, a query that would read this table raises instead."""
        self._refused[table] = error

    def relation(self, sql: str) -> DuckDBPyRelation:
        """A query, bound but not run. Macros of `sql/` that it calls are loaded if they are missing."""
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
        self.connection.register(name, data)
        self._undo(lambda: self.connection.unregister(name))
        return self.as_the_user_sees(name) if isinstance(data, DuckDBPyRelation) else name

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
