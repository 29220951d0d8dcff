"""Frames of pandas, Polars and Arrow, made ready for DuckDB.

DuckDB reads most columns in place. One that it would round, refuse or strip of its levels is converted, and since that
can cost a pass in Python, only once an analysis uses it. Until then it stands as a column of NULLs.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.data.fields import Table
from survsql.data.reading import exact_values
from survsql.data.reading.column_meanings import enum_type
from survsql.data.reading.exact_values import Levels, Unreadable
from survsql.engine.budget import Budget
from survsql.engine.quoting import identifier
from survsql.engine.session import BATCH_ROWS, Session
from survsql.engine.spool import Spool, empty_batch

_MOST_CELLS_AT_ONCE = 10**6  # up to here, converting plain columns costs less than finding out which are used


@dataclass
class Prepared:
    """A frame that DuckDB can read, and what it does not tell DuckDB. Columns go by their names in SQL.

    `enums` are text columns to be given levels. `value_types` are the SQL types of categories that are not text.
    """

    data: Any
    names: Sequence[str]
    enums: dict[str, Sequence[str]] = field(default_factory=dict)
    value_types: dict[str, str] = field(default_factory=dict)
    zones: dict[str, str] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    unreadable: set[str] = field(default_factory=set)
    converted: dict[int, Any] = field(default_factory=dict)  # by place; None for a column that cannot be read

    def table(self, session: Session) -> Table:
        """SQL to put after FROM, valid while `session` lasts."""
        return Table(with_enums(session.attach("source", self.data), self.enums), self.names, self.problems)

    def refuse(self, name: str, reason: Unreadable) -> None:
        """Make it an error to use a column."""
        self.problems[name] = str(reason)
        self.unreadable.add(name)

    def add_levels(self, name: str, levels: Levels) -> None:
        """Make a column of the levels' names a factor."""
        self.enums[name] = levels.names
        if levels.value_type:
            self.value_types[name] = levels.value_type


class Frame:
    """A user's frame. `waiting` are the places of the columns that need converting."""

    def __init__(self, data: Any, names: Sequence[str], waiting: Collection[int]) -> None:
        self.data, self.names, self.waiting = data, names, frozenset(waiting)

    @cached_property
    def sql_names(self) -> list[str]:
        """The columns' names, made to differ by more than case."""
        return distinct_names(self.names)

    def prepared(self, wanted: Collection[int], earlier: Prepared | None = None) -> Prepared:
        """The frame with the columns at these places converted, besides those that were `earlier`."""
        found = earlier or Prepared(None, self.names)
        found.data = self.data
        for place in set(wanted).difference(found.converted):
            try:
                found.converted[place] = self._converted(place, self.sql_names[place], found)
            except Unreadable as error:
                found.converted[place] = None
                found.refuse(self.sql_names[place], error)
        for name in (name for name, count in Counter(self.names).items() if count > 1):
            first, *others = (self._column(place) for place, other in enumerate(self.names) if other == name)
            if not all(first.equals(other) for other in others):
                found.problems[name] = "is there more than once, with different values. Rename or drop the others."
        self._assemble(dict.fromkeys(self.waiting) | found.converted, found)
        return found

    def _column(self, place: int) -> Any:
        raise NotImplementedError

    def _converted(self, place: int, name: str, found: Prepared) -> Any:
        """One column as DuckDB should read it. What is learned of it goes in `found`."""
        raise NotImplementedError

    def _assemble(self, columns: Mapping[int, Any], found: Prepared) -> None:
        """Put in `found` the frame with these columns replaced, by NULLs where they are None."""
        raise NotImplementedError


class PandasFrame(Frame):
    """DuckDB reads a frame of plain columns in place. Any other goes to it as an Arrow table.

    DuckDB would take an object column's type from a sample, and keep only categories that are text. Beside an
    Arrow-backed column it would keep none.
    """

    def __init__(self, data: Any) -> None:
        self._dtypes = list(data.dtypes)
        odd = {place for place, dtype in enumerate(self._dtypes) if not self._is_plain(data, place, dtype)}
        self._is_in_place = not odd
        if odd and data.size > _MOST_CELLS_AT_ONCE:
            odd.update(range(len(self._dtypes)))
        elif odd:
            odd.update(place for place, dtype in enumerate(self._dtypes) if dtype == np.dtype(object))
        super().__init__(data, list(map(str, data.columns)), odd)

    @staticmethod
    def _is_plain(data: Any, place: int, dtype: Any) -> bool:
        import pandas as pd

        if isinstance(dtype, np.dtype):
            if dtype.kind == "O":  # one text makes the column text, and DuckDB's sample holds the first row
                return len(data) > 0 and type(data.iat[0, place]) is str
            return dtype.kind in "biufmM" and dtype.isnative and dtype.itemsize <= 8
        if isinstance(dtype, pd.CategoricalDtype):
            return len(dtype.categories) > 0 and dtype.categories.inferred_type == "string"
        is_nullable = dtype.name.startswith(("Int", "UInt", "Float", "boolean"))
        return is_nullable or isinstance(dtype, pd.StringDtype | pd.DatetimeTZDtype)

    def prepared(self, wanted: Collection[int], earlier: Prepared | None = None) -> Prepared:
        at_once = () if self._is_in_place else set(range(len(self.names))) - self.waiting
        return super().prepared({*wanted, *at_once}, earlier)

    def _column(self, place: int) -> Any:
        return self.data.iloc[:, place]

    def _converted(self, place: int, name: str, found: Prepared) -> Any:
        import pandas as pd

        column = self._column(place)
        held = pd.api.types.infer_dtype(column) if column.dtype == object else None
        if held == "string":
            return pa.array(column, pa.large_string(), from_pandas=True)
        if held in ("interval", "period"):
            column = pd.Series(pd.array(column.to_numpy()))
        dtype = column.dtype
        if dtype.name == "period[D]":
            return pa.array(column.dt.start_time).cast(pa.date32())
        if isinstance(dtype, pd.CategoricalDtype | pd.IntervalDtype | pd.PeriodDtype):
            factor = pd.Categorical(column)
            categories = factor.categories
            levels = exact_values.levels_of(list(categories.to_numpy() if categories.dtype == "f4" else categories))
            found.add_levels(name, levels)
            if zone := _zone_name(categories.dtype):
                found.zones[name] = zone
            codes = pa.array(factor.codes, mask=factor.codes < 0)
            return pa.DictionaryArray.from_arrays(codes, pa.array(levels.names, pa.string())) if levels.names else None
        if isinstance(dtype, pd.ArrowDtype) or (dtype != np.dtype(object) and self._is_plain(self.data, place, dtype)):
            array = pa.array(column)
            array = _arrow_column(
                array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]), name, found
            )
        else:
            array = exact_values.from_objects(_objects(column))
        found.zones |= exact_values.zones_of(pa.schema({name: array.type}))
        return array.cast(pa.timestamp("us", array.type.tz), safe=False) if name in found.zones else array

    def _assemble(self, columns: Mapping[int, Any], found: Prepared) -> None:
        if self._is_in_place:
            zones = ((place, _zone_name(dtype)) for place, dtype in enumerate(self._dtypes))
            found.zones |= {self.sql_names[place]: zone for place, zone in zones if zone}
            return
        nulls = pa.nulls(len(self.data), pa.bool_())
        table = pa.table([nulls if columns[i] is None else columns[i] for i in range(len(self.names))], self.sql_names)
        found.data = pa.Table.from_batches(table.to_batches(BATCH_ROWS), table.schema)


class PolarsFrame(Frame):
    """An eager or a lazy frame. Arrow has no place for Python objects or for 128-bit integers."""

    def __init__(self, data: pl.DataFrame | pl.LazyFrame) -> None:
        self._schema = data.collect_schema()
        waiting = [place for place, dtype in enumerate(self._schema.values()) if not self._suits_duckdb(dtype)]
        super().__init__(data, self._schema.names(), waiting)

    @classmethod
    def _suits_duckdb(cls, dtype: Any) -> bool:
        if isinstance(dtype, pl.List | pl.Array):
            return cls._suits_duckdb(dtype.inner)
        if isinstance(dtype, pl.Struct):
            return all(cls._suits_duckdb(item.dtype) for item in dtype.fields)
        return type(dtype).__name__ not in ("Object", "Int128", "UInt128", "Float16")

    def _converted(self, place: int, name: str, found: Prepared) -> Any:
        dtype = self._schema[self.names[place]]
        if dtype.is_float():
            return pl.nth(place).cast(pl.Float32)
        if isinstance(self.data, pl.DataFrame) and not dtype.is_nested():
            array = exact_values.from_objects(self.data.to_series(place).to_list())
            found.zones |= exact_values.zones_of(pa.schema({name: array.type}))
            return pl.Series(array)
        if dtype.is_integer():
            return pl.nth(place).cast(pl.Decimal(38, 0))
        raise exact_values.unknown_type(dtype)

    def _assemble(self, columns: Mapping[int, Any], found: Prepared) -> None:
        for name, dtype in zip(self.sql_names, self._schema.values(), strict=True):
            if isinstance(dtype, pl.Enum):
                found.enums[name] = dtype.categories.to_list()
            elif isinstance(dtype, pl.Datetime) and dtype.time_zone:
                found.zones[name] = dtype.time_zone
        if columns:
            nulls = pl.lit(None, pl.Boolean)
            found.data = self.data.with_columns(
                (nulls if column is None else column).alias(self.names[place]) for place, column in columns.items()
            )


class ArrowFrame(Frame):
    """An Arrow table. DuckDB reads a dictionary as its values, without their order."""

    def __init__(self, data: pa.Table) -> None:
        waiting = [place for place, kind in enumerate(data.schema.types) if not self._suits_duckdb(kind)]
        super().__init__(data, data.schema.names, waiting)

    @staticmethod
    def _suits_duckdb(kind: pa.DataType) -> bool:
        if pa.types.is_dictionary(kind):
            return exact_values.is_text(kind.value_type)
        return exact_values.is_readable(kind)

    def _column(self, place: int) -> Any:
        return self.data.column(place)

    def _converted(self, place: int, name: str, found: Prepared) -> Any:
        return _arrow_column(self._column(place), name, found)

    def _assemble(self, columns: Mapping[int, Any], found: Prepared) -> None:
        schema = self.data.schema
        found.zones |= exact_values.zones_of(pa.schema(zip(self.sql_names, schema.types, strict=True)))
        for place, kind in enumerate(schema.types):
            if place in columns:
                column = pa.nulls(len(self.data), pa.bool_()) if columns[place] is None else columns[place]
                found.data = found.data.set_column(place, self.names[place], column)
            elif exact_values.declares_levels(kind):
                found.add_levels(self.sql_names[place], exact_values.dictionary_levels(self._column(place).chunks))


def spooled(schema: pa.Schema, batches: Iterable[pa.RecordBatch], budget: Budget) -> Prepared:
    """Arrow batches that can be read only once, kept in a spool. A factor's levels come from all of them."""
    names = distinct_names(schema.names)
    found = Prepared(Spool(budget), schema.names)
    found.zones = exact_values.zones_of(pa.schema(zip(names, schema.types, strict=True)))
    factors: dict[int, list[pa.DictionaryArray]] = {
        place: [] for place, kind in enumerate(schema.types) if exact_values.declares_levels(kind)
    }
    others = [i for i, kind in enumerate(schema.types) if i not in factors and not exact_values.is_readable(kind)]
    for batch in itertools.chain(batches, [None]):
        if batch is None:
            if found.data.schema is not None:
                break
            batch = empty_batch(schema)
        for place, seen in factors.items():
            column = batch.column(place)
            if not seen or not seen[-1].dictionary.equals(column.dictionary):
                seen.append(
                    pa.DictionaryArray.from_arrays(
                        pa.array([], column.type.index_type), column.dictionary, ordered=column.type.ordered
                    )
                )
            if not exact_values.is_text(column.type.value_type):
                batch = batch.set_column(place, schema.names[place], exact_values.as_level_names(column))
        for place in others:
            column = batch.column(place)
            if pa.types.is_float16(column.type):
                column = exact_values.readable(column)
            else:
                found.refuse(names[place], exact_values.unknown_type(column.type))
                column = pa.nulls(len(column), pa.bool_())
            batch = batch.set_column(place, schema.names[place], column)
        found.data.append(batch)
    for place, seen in factors.items():
        try:
            found.add_levels(names[place], exact_values.dictionary_levels(seen))
        except Unreadable as error:
            found.refuse(names[place], error)
    return found


def with_enums(table: str, enums: Mapping[str, Sequence[str]]) -> str:
    """SQL for a table with these levels given to its text columns."""
    casts = [
        f"CAST({identifier(name)} AS {enum_type(levels)}) AS {identifier(name)}"
        for name, levels in enums.items()
        if levels
    ]
    return f"(SELECT * REPLACE ({', '.join(casts)}) FROM {table})" if casts else table


def distinct_names(names: Sequence[str]) -> list[str]:
    """Names as DuckDB makes them: one that repeats an earlier one, in any case, gets a number."""
    repeats: dict[bytes, int] = {}
    distinct = []
    for place, given in enumerate(names):
        name = stem = given or f"v{place}"
        while (folded := name.encode().lower()) in repeats:
            repeats[stem.encode().lower()] += 1
            name = f"{stem}_{repeats[stem.encode().lower()]}"
        repeats[folded] = 0
        distinct.append(name)
    return distinct


def _arrow_column(column: pa.ChunkedArray, name: str, found: Prepared) -> pa.Array | pa.ChunkedArray:
    if not pa.types.is_dictionary(column.type):
        return exact_values.readable(column)
    if exact_values.declares_levels(column.type):
        found.add_levels(name, exact_values.dictionary_levels(column.chunks))
    return pa.chunked_array(map(exact_values.as_level_names, column.chunks), pa.string())


def _objects(column: Any) -> list[Any]:
    """A pandas column's values, with None for every kind of missing one."""
    values = column.to_numpy(dtype=object, copy=True)
    values[column.isna().to_numpy()] = None
    return list(values)


def _zone_name(dtype: Any) -> str | None:
    """The time zone of a pandas type, as Arrow names it."""
    zone = getattr(dtype, "tz", None)
    return None if zone is None else str(pa.timestamp("us", zone).tz)
