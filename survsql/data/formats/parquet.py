"""Parquet files as one table."""

import glob
import itertools
from collections.abc import Mapping, Sequence

import polars as pl
import pyarrow as pa

from survsql.data.fields import Table
from survsql.data.formats.partitions import beyond, constants, partition_types, partitions
from survsql.data.formats.text_table import union
from survsql.data.reading.column_meanings import enum_type
from survsql.data.reading.exact_values import Levels, as_ordered, dictionary_levels, levels_of, zones_of
from survsql.engine.quoting import identifier, literal
from survsql.errors import DataError

_AS_MICROSECONDS = {"s": "* 1000000", "ms": "* 1000", "us": "", "ns": "// 1000"}


def parquet_table(paths: Sequence[str], root: str, levels: Mapping[str, Levels]) -> tuple[Table, dict[str, str]]:
    """SQL for the files, with their columns matched by name, and the zones of their timestamps.

    Folders below `root` add columns, but never replace one that a file has.
    """
    schemas = {path: file_schema(path) for path in paths}
    added = {path: beyond(partitions(path, root), schemas[path].names) for path in paths}
    # DuckDB reads every folder of a path or none. Where neither is right, the values are written out.
    is_hive = all(added[path] == partitions(path) for path in paths)
    types = partition_types([pair for pairs in added.values() for pair in pairs])
    runs = itertools.groupby(paths, key=lambda path: (_durations(schemas[path]), () if is_hive else added[path]))
    table = union([_select(list(run), durations, is_hive, constants(pairs, types)) for (durations, pairs), run in runs])
    if levels:
        casts = [f"{_as_factor(identifier(name), found)} AS {identifier(name)}" for name, found in levels.items()]
        table = f"(SELECT * REPLACE ({', '.join(casts)}) FROM {table})"
    zones = {pair for schema in schemas.values() for pair in zones_of(schema).items()}
    agreed = {name: zone for name, zone in zones if sum(name == other for other, _ in zones) == 1}
    return Table(table, schemas[paths[0]].names), agreed


def stored_levels(paths: Sequence[str]) -> dict[str, Levels]:
    """The levels of the files' categorical columns. Parquet keeps no order for categories that are not text."""
    import pyarrow.parquet as pq

    chunks: dict[str, list[pa.DictionaryArray]] = {}
    values: dict[str, set[object]] = {}
    for path in paths:
        if "://" in path:
            raise DataError(f"categories=True needs a file on this machine. Download {path!r} first.")
        schema = file_schema(path)
        texts = [item.name for item in schema if pa.types.is_dictionary(item.type) and as_ordered(item).type.ordered]
        described = (schema.pandas_metadata or {}).get("columns", ())
        others = {item["field_name"] for item in described if item["pandas_type"] == "categorical"}
        others = others.intersection(schema.names).difference(texts)
        if any(key.startswith(b"_PL_ENUM") for item in schema for key in item.metadata or ()):
            for name, dtype in pl.read_parquet_schema(path).items():
                if isinstance(dtype, pl.Enum):
                    chunks.setdefault(name, []).append(_no_rows(pa.array(dtype.categories.to_list(), pa.string())))
        with pq.ParquetFile(pa.OSFile(path)) as file:
            for batch in file.iter_batches(columns=[*texts, *others]) if texts or others else ():
                for name in texts:
                    seen, dictionary = chunks.setdefault(name, []), batch[name].dictionary
                    if not seen or not seen[-1].dictionary.equals(dictionary):
                        seen.append(_no_rows(dictionary))
                for name in others:
                    if not isinstance(batch[name].type, pa.BaseExtensionType) and not batch[name].type.num_fields:
                        values.setdefault(name, set()).update(batch[name].unique().drop_null().to_pylist())
    found = {name: dictionary_levels(seen) for name, seen in chunks.items()}
    found |= {name: levels_of(sorted(seen)) for name, seen in values.items()}
    return {name: levels for name, levels in found.items() if levels.names}


def file_schema(path: str) -> pa.Schema:
    """A file's Arrow schema, or an empty one where only DuckDB can tell."""
    import pyarrow.parquet as pq

    if "://" in path:
        return pa.schema([])
    try:
        with pq.ParquetFile(pa.OSFile(path)) as file:
            return file.schema_arrow
    except pa.ArrowNotImplementedError:
        return pa.schema([])  # DuckDB may know the type
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"The Parquet file {path!r} is cut short or damaged. {error}") from None


def _durations(schema: pa.Schema) -> list[tuple[str, str]]:
    """Polars and pandas store a duration as a bare count of small units, and name the unit in Arrow's metadata."""
    return sorted((column.name, column.type.unit) for column in schema if pa.types.is_duration(column.type))


def _no_rows(levels: pa.Array) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(pa.array([], pa.int32()), levels, ordered=True)


def _as_factor(column: str, levels: Levels) -> str:
    if levels.value_type is not None:
        cases = (f"WHEN {literal(name)}::{levels.value_type} THEN {literal(name)}" for name in levels.names)
        column = f"CASE {column}::VARCHAR::{levels.value_type} {' '.join(cases)} END"
    return f"CAST({column} AS {enum_type(levels.names)})"


def _select(paths: Sequence[str], durations: Sequence[tuple[str, str]], is_hive: bool, added: str) -> str:
    listed = literal([path if "://" in path else glob.escape(path) for path in paths])
    by_name = ", union_by_name = true" if len(paths) > 1 else ""
    casts = [
        f"to_microseconds({identifier(name)} {_AS_MICROSECONDS[unit]}) AS {identifier(name)}"
        for name, unit in durations
    ]
    replaced = f" REPLACE ({', '.join(casts)})" if casts else ""
    folders = "" if is_hive else ", hive_partitioning = false"
    return f"SELECT *{replaced}{added} FROM read_parquet({listed}{by_name}{folders})"
