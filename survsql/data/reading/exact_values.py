"""Python objects and Arrow columns in types that DuckDB reads, without the loss of any value."""

import datetime
import decimal
import enum
import math
import numbers
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

_MOST_WHOLE = 10**38  # DuckDB's decimals have 38 digits
_MOST_DIGITS = 18  # arithmetic on a longer decimal soon overflows


class Unreadable(Exception):
    """A column cannot be read. The message completes the sentence "The column 'x' ..."."""


@dataclass(frozen=True)
class Levels:
    """A categorical column's levels as text, in order, and the SQL type of their values if those are not text."""

    names: tuple[str, ...]
    value_type: str | None = None


def levels_of(values: Sequence[Any]) -> Levels:
    """The levels that these categories give."""
    names = tuple(map(_level_name, values))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise Unreadable(f"has two categories that are both written {twice!r}. Merge or rename them.")
    return Levels(names, _value_type(values))


def from_objects(values: Sequence[Any]) -> pa.Array:
    """Python objects as an Arrow array of the one type that holds them all. None and NaN are missing."""
    kinds = set(map(type, values))
    if any(issubclass(kind, np.generic) for kind in kinds) and kinds - {type(None)} != {np.float32}:
        values = [_from_numpy(value) for value in values]
        kinds = set(map(type, values))
    if kinds & {float, decimal.Decimal}:
        values = [None if isinstance(value, float | decimal.Decimal) and value != value else value for value in values]
        kinds = set(map(type, values))
    kinds.discard(type(None))
    try:
        if kinds <= {str} or kinds == {bool} or kinds == {np.float32}:
            return pa.array(values, pa.string() if kinds <= {str} else None, from_pandas=True)
        if all(issubclass(kind, numbers.Real | decimal.Decimal) for kind in kinds):
            return _numbers(values, kinds)
        if all(issubclass(kind, datetime.date) for kind in kinds) and kinds != {datetime.date}:
            return _timestamps(values)
        if any(issubclass(kind, str | enum.Enum | uuid.UUID | os.PathLike) for kind in kinds):
            return pa.array([value if value is None else str(value) for value in values], pa.string())
        # Arrow would take a number among dates or durations for a count of days or microseconds.
        if not any(issubclass(kind, numbers.Number) for kind in kinds):
            return readable(pa.array(values, from_pandas=True))
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        pass
    found = ", ".join(sorted(kind.__name__ for kind in kinds))
    raise Unreadable(f"holds Python objects that make no one type ({found}). Convert it to numbers, dates or text.")


def is_readable(kind: pa.DataType) -> bool:
    """Whether DuckDB reads this Arrow type as what it means."""
    if isinstance(kind, pa.BaseExtensionType):
        return not kind.extension_name.startswith("pandas.") and is_readable(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return is_readable(kind.value_type)
    if pa.types.is_float16(kind) or pa.types.is_decimal256(kind):
        return False
    return all(is_readable(kind.field(i).type) for i in range(kind.num_fields))


def readable(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """The column in a type that DuckDB reads."""
    if is_readable(column.type):
        return column
    if pa.types.is_float16(column.type):
        return column.cast(pa.float32())
    if pa.types.is_decimal256(column.type):
        return from_objects(column.to_pylist())
    raise unknown_type(column.type)


def unknown_type(kind: object) -> Unreadable:
    """The complaint about a type that has no equal in SQL."""
    return Unreadable(f"has the type {kind}, which cannot be read. Convert it to numbers, dates or text.")


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds text."""
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def declares_levels(kind: pa.DataType) -> bool:
    """Whether an Arrow type is a factor with levels of its own. Unordered text is only a way to store text."""
    return bool(pa.types.is_dictionary(kind) and (kind.ordered or not is_text(kind.value_type)))


def as_ordered(column: pa.Field) -> pa.Field:
    """A dictionary column with its stored levels taken as ordered. Those of a Polars Categorical come in no order."""
    if not pa.types.is_dictionary(column.type) or any(
        key.startswith(b"_PL_CATEGORICAL") for key in column.metadata or ()
    ):
        return column
    return column.with_type(pa.dictionary(column.type.index_type, column.type.value_type, ordered=True))


def dictionary_levels(chunks: Sequence[pa.DictionaryArray]) -> Levels:
    """The levels of a dictionary column: in their order if it is ordered, and otherwise sorted."""
    distinct = dict.fromkeys(tuple(_categories(chunk.dictionary)) for chunk in chunks)
    # A chunk may list only some of the levels, so the longest list sets the order.
    listed = (value for values in sorted(distinct, key=len, reverse=True) for value in values if value is not None)
    values = list(dict.fromkeys(listed))
    return levels_of(values if not chunks or chunks[0].type.ordered else sorted(values))


def as_level_names(chunk: pa.DictionaryArray) -> pa.Array:
    """A dictionary's values as the names of their levels."""
    names = [None if value is None else _level_name(value) for value in _categories(chunk.dictionary)]
    return pa.array(names, pa.string()).take(chunk.indices)


def zones_of(schema: pa.Schema) -> dict[str, str]:
    """The time zone of each column of timestamps that has one."""
    return {item.name: item.type.tz for item in schema if pa.types.is_timestamp(item.type) and item.type.tz}


def _categories(dictionary: pa.Array) -> list[Any]:
    if isinstance(dictionary.type, pa.BaseExtensionType):  # pandas' intervals and periods
        return list(dictionary.to_pandas())
    if pa.types.is_struct(dictionary.type) and dictionary.type.names == ["left", "right"]:  # the same, from a file
        return [f"{ends['left']} to {ends['right']}" for ends in dictionary.to_pylist()]
    if dictionary.type.num_fields:
        return list(map(str, dictionary.to_pylist()))
    values = dictionary.to_numpy() if dictionary.type == pa.float32() else dictionary.to_pylist()
    return [value if value == value else None for value in values]


def _level_name(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating) and math.isfinite(value) and value == int(value):
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.tzinfo is None:
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def _value_type(values: Sequence[Any]) -> str | None:
    def all_are(kinds: Any) -> bool:
        return bool(values) and all(isinstance(value, kinds) for value in values)

    if all_are(bool | np.bool_):
        return "BOOLEAN"
    if all_are(datetime.timedelta):
        return "INTERVAL"
    if all_are(numbers.Integral):
        return "BIGINT" if all(abs(int(value)) < 2**63 for value in values) else "HUGEINT"
    if all_are(numbers.Real | decimal.Decimal):
        return "DOUBLE"
    if all_are(datetime.datetime):
        return "TIMESTAMP" if values[0].tzinfo is None else "TIMESTAMPTZ"
    return "DATE" if all_are(datetime.date) else None


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.timedelta64):
        return value.astype("timedelta64[us]").item()
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if isinstance(value, np.floating):
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def _numbers(values: Sequence[Any], kinds: set[type]) -> pa.Array:
    """Whole numbers stay whole, since they may be ids. Decimals stay decimal where they are short."""
    present = [value for value in values if value is not None]
    if kinds <= {int, decimal.Decimal} and decimal.Decimal in kinds and all(map(math.isfinite, present)):
        decimals = pa.array([value if value is None else decimal.Decimal(value) for value in values])
        if decimals.type.precision <= _MOST_DIGITS:
            return decimals
    is_long = any(2**53 < abs(value) < math.inf and float(value) != value for value in present)
    if all(issubclass(kind, int) for kind in kinds) or (is_long and all(value % 1 == 0 for value in present)):
        if (largest := max(map(abs, present))) >= _MOST_WHOLE:
            raise Unreadable("has whole numbers of more than 38 digits. Convert it to text.")
        whole = [value if value is None else int(value) for value in values]
        return pa.array(whole, pa.int64() if largest < 2**63 else pa.decimal128(38, 0))
    if is_long:
        raise Unreadable("has both fractions and whole numbers too long for a float. Convert it to floats or text.")
    return pa.array([value if value is None else float(value) for value in values], pa.float64())


def _timestamps(values: Sequence[Any]) -> pa.Array:
    """A date among timestamps is its midnight."""
    midnight = datetime.time()
    stamps = [
        v if v is None or isinstance(v, datetime.datetime) else datetime.datetime.combine(v, midnight) for v in values
    ]
    zones = {None if stamp.tzinfo is None else str(stamp.tzinfo) for stamp in stamps if stamp is not None}
    if None in zones and len(zones) > 1:
        raise Unreadable("has some timestamps with a time zone and others without. Give them all a zone, or none.")
    return pa.array(stamps, pa.timestamp("us", "UTC") if len(zones) > 1 else None)
