"""Everything that can be given as a source, as one SQL table expression."""

import itertools
import math
import os
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import duckdb
import polars as pl
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.fields import Column, Landmark, Table
from survsql.data.formats.options import ReadOptions
from survsql.data.reading import files
from survsql.data.reading.copies import Copy, LeftBehind, copy_of
from survsql.data.reading.exact_values import declares_levels, is_readable, zones_of
from survsql.data.reading.frames import ArrowFrame, Frame, PandasFrame, PolarsFrame, Prepared, spooled, with_enums
from survsql.data.reading.source_columns import SourceColumns
from survsql.engine.parts import Part, Whole
from survsql.engine.quoting import literal
from survsql.engine.session import Session
from survsql.engine.spark.tasks import not_covered
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.options import shared_option

Derived = TypeVar("Derived")

# By the id of some derived rows, the value types and the zones of the source that they came from.
_inherited: dict[int, tuple[Mapping[str, str], Mapping[str, str]]] = {}
_HOME = "_con"  # the private attribute in which a DuckDB relation keeps its connection


@dataclass(frozen=True)
class Source:
    """A user's data in a form that can be read again, with the connection that reads it.

    `copies` names a column that says how many identical rows each row stands for. `enums` gives the declared order
    of levels, `value_types` the SQL type of levels that are not text, and `zones` the time zones of timestamps: Arrow
    carries none of these into DuckDB. `used` collects the columns that have been read: a pickle holds no others.
    An analysis sees only the rows that meet the `condition`, which includes that of any `landmark`.
    """

    data: Any
    connection: DuckDBPyConnection | None = None
    copies: str | None = None
    enums: Mapping[str, Sequence[str]] = field(default_factory=dict)
    value_types: Mapping[str, str] = field(default_factory=dict)
    zones: Mapping[str, str] = field(default_factory=dict)
    condition: str | None = None
    used: set[str] = field(default_factory=set, compare=False)
    landmark: Landmark | None = None
    undivided: "Source | None" = field(default=None, compare=False, repr=False)  # of which these rows are one group

    @property
    def on_spark(self) -> bool:
        """Whether the rows are in a Spark DataFrame."""
        return _is_instance(self.data, "pyspark.sql", "DataFrame")

    @property
    def is_unadorned(self) -> bool:
        """Whether `table` is the data as it stands, which a subclass may change."""
        return type(self) is Source

    @property
    def is_rereadable(self) -> bool:
        """Whether to read the rows again instead of copying them: local Parquet, a table, a view or a relation."""
        if isinstance(self.data, files.Files):
            return self.data.is_local_parquet
        return isinstance(self.data, str | DuckDBPyRelation)

    @property
    def known_rows(self) -> float:
        """The number of rows where it is known without a query, and otherwise infinity."""
        if isinstance(self.data, Frame) and not isinstance(self.data.data, pl.LazyFrame):
            return len(self.data.data)
        rows = self.data.data if isinstance(self.data, Prepared) else self.data
        return rows.n_rows if isinstance(rows, Spool) else math.inf

    @property
    def whole(self) -> Whole | None:
        """What these rows share with the other groups of a source, while each is analysed in turn."""
        return self.data.whole if isinstance(self.data, Part) else None

    def session(self) -> Session:
        """A new session on the source's connection."""
        if (whole := self.whole) is None:
            return Session(self.connection)
        is_alike = whole.session is not None and whole.connection is self.connection
        whole.session, whole.connection = Session(self.connection, whole.session if is_alike else None), self.connection
        return whole.session

    def columns(self, session: Session) -> SourceColumns:
        """The columns, valid while `session` lasts. Unlike `table`, this converts only those that come to be used."""
        return SourceColumns(session, self)

    def table(self, session: Session) -> str:
        """SQL to put after FROM, valid while `session` lasts."""
        if isinstance(self.data, str):
            return session.as_the_user_sees(_named_table(self.data))
        if isinstance(self.data, Frame):
            return self.data.prepared(self.data.waiting).table(session)
        if isinstance(self.data, files.Files | Prepared | Copy | LeftBehind):
            return self.data.table(session)
        schema = None if isinstance(self.data, DuckDBPyRelation) else getattr(self.data, "schema", None)
        names = schema.names if isinstance(schema, pa.Schema) else []
        attach = session.attach if self.whole is None else session.attach_later
        return Table(with_enums(attach("source", self.data), self.enums), names)

    def detached(self) -> "Source":
        """The source as a pickle holds it: the paths of files or a copy of the used columns, and no connection."""
        if isinstance(self.data, files.Files | Copy | LeftBehind):
            return replace(self, connection=None)
        if self.on_spark:
            return Source(LeftBehind("they are on Spark"))
        used = self.used | {self.copies} if self.copies else set(self.used)
        is_in_memory = isinstance(self.data, Frame) and not isinstance(self.data.data, pl.LazyFrame)
        try:
            with Session(self.connection) as session:
                columns = self.columns(session)
                found = [name for name in used if columns.find(name) is not None]
                copy = copy_of(session, columns.table, found, any_size=is_in_memory)
        except DataError as error:
            return Source(LeftBehind(f"they could no longer be read ({error})"))
        value_types = {name: kind for name, kind in columns.value_types.items() if name in found}
        zones = {name: zone for name, zone in columns.zones.items() if name in found}
        return Source(copy, copies=self.copies, value_types=value_types, zones=zones, condition=self.condition)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = self.detached()
        return type(kept), (kept.data, None, kept.copies, {}, kept.value_types, kept.zones, self.condition)


def as_source(data: Any, connection: DuckDBPyConnection | None = None) -> Source:
    """Recognise a source. A stream that can be read only once is read now, into a spool.

    A result that keeps its rows as a source gives it by `__survsql_source__`, so that they are not copied.
    """
    source = _recognised(data.__survsql_source__() if hasattr(type(data), "__survsql_source__") else data, connection)
    if (inherited := _inherited.get(id(data))) is None:
        return source
    if isinstance(source.data, Prepared):
        source.data.zones.clear()  # Arrow was given the connection's zone
    return replace(source, value_types=inherited[0], zones=inherited[1])


def derived_from(columns: SourceColumns, rows: Derived) -> Derived:
    """Note that a relation or a result carries these columns, with the zones and categories that SQL cannot hold."""
    if columns.value_types or columns.zones:
        _inherited[id(rows)] = columns.value_types, columns.zones
        weakref.finalize(rows, _inherited.pop, id(rows), None)
    return rows


def _recognised(data: Any, connection: DuckDBPyConnection | None) -> Source:
    if isinstance(data, Source):
        return data if connection is None else replace(data, connection=connection)
    if isinstance(data, str) and _is_table(data, connection):
        return Source(data, connection)
    if isinstance(data, str | os.PathLike):
        data = [data]
    if isinstance(data, list | tuple) and data and all(isinstance(path, str | os.PathLike) for path in data):
        return Source(files.Files([os.fspath(path) for path in data], ReadOptions()), connection)
    if isinstance(data, DuckDBPyRelation):
        if connection in (None, home := _connection_of(data, connection)) and home is not None:
            return Source(data, home)
    elif isinstance(data, pl.DataFrame | pl.LazyFrame):
        return Source(PolarsFrame(data), connection)
    elif _is_instance(data, "pandas", "DataFrame"):
        return Source(PandasFrame(data), connection)
    elif isinstance(data, pa.Table | pa.RecordBatch):
        return Source(ArrowFrame(pa.table(data)), connection)
    elif _is_instance(data, "pyarrow.dataset", "Dataset"):
        # DuckDB reads a dataset in place, unless it would refuse a column or lose its levels.
        if all(is_readable(kind) and not declares_levels(kind) for kind in data.schema.types):
            return Source(data, connection, zones=zones_of(data.schema))
        data = data.scanner()
    elif _is_instance(data, "pyspark.sql", "DataFrame"):
        return SparkSource(data, connection)
    elif isinstance(data, Spool):
        return Source(data, connection)
    return _spooled(data, connection)


def ordered_levels(batches: Sequence[pa.RecordBatch], *, unordered_too: bool = False) -> dict[str, list[str]]:
    """The levels of the ordered text dictionaries among these batches' columns."""
    return {
        name: column.dictionary.to_pylist()
        for batch in batches
        for name, column in zip(batch.schema.names, batch.columns, strict=True)
        if pa.types.is_dictionary(column.type)
        and (column.type.ordered or unordered_too)
        and all(isinstance(level, str) for level in column.dictionary.to_pylist())
    }


def _spooled(data: Any, connection: DuckDBPyConnection | None) -> Source:
    if _is_instance(data, "pyarrow.dataset", "Scanner"):
        data = data.to_reader()
    if not hasattr(data, "__arrow_c_stream__"):
        raise DataError(
            f"A {type(data).__name__} is not a source. Give a path, a table name, a DuckDB relation, "
            "a Polars, pandas or Spark frame, or Arrow data."
        )
    with Session(connection) as session:
        reader = pa.RecordBatchReader.from_stream(data)
        prepared = spooled(reader.schema, reader, session.budget)
    if isinstance(data, DuckDBPyRelation):  # its ENUMs arrive as unordered dictionaries
        prepared.enums |= ordered_levels(list(itertools.islice(prepared.data, 1)), unordered_too=True)
    return Source(prepared, connection)


def _connection_of(relation: DuckDBPyRelation, given: DuckDBPyConnection | None) -> DuckDBPyConnection | None:
    """A relation's own connection, which alone sees its temporary tables. None means that its rows must be copied.

    DuckDB has no public way to ask for it. Should the private one go, nothing is copied unless the user asks.
    """
    home = getattr(relation, _HOME, None)
    if not isinstance(home, DuckDBPyConnection) and given is None:
        raise DataError(
            f"DuckDB {duckdb.__version__} does not tell which connection a relation belongs to. Pass a `connection`, "
            "and the relation's rows are copied to it; or make the relation a view, and pass its name too."
        )
    return home if isinstance(home, DuckDBPyConnection) else None


def _is_instance(data: object, module: str, name: str) -> bool:
    """`isinstance` that never imports the module: if it is not loaded, `data` cannot come from it."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _named_table(name: str) -> str:
    return f"query_table({literal(name)})"


def _is_table(text: str, connection: DuckDBPyConnection | None) -> bool:
    if files.looks_like_path(text) and not (connection is not None and text.isidentifier()):
        return False
    if connection is None:
        raise DataError(f"There is no file {text!r}. If it is a table or a view, pass its `connection`.")
    try:
        connection.sql(f"FROM {_named_table(text)}")
    except duckdb.Error as error:
        if os.path.exists(text):
            return False
        raise DataError(f"There is no file, table or view {text!r}. {error}") from None
    return True


@shared_option
def takes_where(function: Callable[..., Any], source: Any, *, where: Column | None = None, **options: Any) -> Any:
    """Analyse some of a source's rows.

    Parameters
    ----------
    where
        A SQL condition, such as "PARAMCD = 'OS'". Only the rows that meet it are analysed, and the others are not
        counted as dropped.
    """
    rows = as_source(source, options.get("connection"))
    if rows.condition is not None and isinstance(where, str):
        where = f"({rows.condition}\n) AND ({where}\n)"
    return function(replace(rows, condition=where), **options)


class SparkSource(Source):
    """On the driver it has columns and types, so that SQL binds, and refuses to be read."""

    def table(self, session: Session) -> str:
        return session.attach("source", _Unreadable(self.data.limit(0).toArrow().schema))


class _Unreadable:
    def __init__(self, schema: pa.Schema) -> None:
        self._schema = schema

    def __arrow_c_schema__(self) -> object:
        return self._schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        raise not_covered()
