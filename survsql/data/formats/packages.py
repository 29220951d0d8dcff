"""The files of Stata, SAS and SPSS, read into private copies."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from survsql.data.fields import Table
from survsql.data.formats.calendars import sas_time, spss_time, stata_time
from survsql.data.formats.libraries import library
from survsql.data.formats.options import ReadOptions
from survsql.data.formats.text_table import union
from survsql.data.formats.transport import check_transport
from survsql.engine.budget import Budget
from survsql.engine.quoting import identifier, literal
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError

_CHUNK_CELLS = 2_000_000
_TIMES = {"dta": stata_time, "sas7bdat": sas_time, "xport": sas_time, "sav": spss_time, "por": spss_time}


@dataclass(frozen=True)
class Dataset:
    """The rows of a statistical package's file, and SQL for each column."""

    rows: Spool
    columns: Mapping[str, str]


def datasets_table(session: Session, datasets: Sequence[Dataset]) -> Table:
    """SQL for the datasets, with their columns matched by name."""
    selects = [
        f"SELECT {', '.join(f'{sql} AS {identifier(name)}' for name, sql in dataset.columns.items())} "
        f"FROM {session.attach('dataset', dataset.rows)}"
        for dataset in datasets
    ]
    return Table(union(selects), list(datasets[0].columns))


def read_dataset(path: str, kind: str, options: ReadOptions, budget: Budget) -> Dataset:
    """A Stata, SAS or SPSS file, a chunk at a time. Every kind of missing value, and empty text, becomes NULL."""
    with library("pyreadstat", path) as pyreadstat:
        read = getattr(pyreadstat, f"read_{kind}")
        # The library knows only some formats of dates, so it is asked for the numbers.
        given: dict[str, Any] = {"output_format": "polars", "disable_datetime_conversion": True}
        given |= {"encoding": options.encoding} if options.encoding else {}
        _, about = read(path, metadataonly=True, **given)
        if kind == "xport":
            check_transport(path, sum(about.variable_storage_width.values()))
        size = max(1, _CHUNK_CELLS // max(1, about.number_columns))
        # A chunk in which a column is always missing does not show its type, so chunks wait until all are seen.
        chunks: list[Spool] = []
        types: dict[str, pl.DataType] = {}
        fractional: set[str] = set()
        for offset in itertools.count(0, size):
            frame, _ = read(path, row_offset=offset, row_limit=size, **given)
            types |= {column.name: column.dtype for column in frame if column.null_count() < len(column)}
            fractional |= {column.name for column in frame if _is_fractional(column)}
            chunks.append(Spool(budget).extend([frame]))
            if frame.height < size or offset + size == about.number_rows:
                break
    schema = {name: types.get(name, pl.Float64()) for name in about.column_names}
    rows, renamed = Spool(budget), [pl.col(name).cast(t).alias(f"c{i}") for i, (name, t) in enumerate(schema.items())]
    for chunk in chunks:
        rows.extend(frame.select(renamed) for frame in chunk.frames())
        chunk.close()
    if about.number_rows not in (None, rows.n_rows) and about.number_rows > 0:
        raise DataError(f"{path!r} is cut short: it has {rows.n_rows:,} of its {about.number_rows:,} rows.")
    columns = {}
    for i, (name, dtype) in enumerate(schema.items()):
        sql = f"nullif(trim(c{i}), '')" if dtype == pl.String else f"c{i}"
        display = about.original_variable_types.get(name) or ""
        if dtype.is_numeric() and (time := _TIMES[kind](f"c{i}::DOUBLE", display)):
            columns[name] = time
            continue
        if dtype.is_float() and name not in fractional:
            sql += "::BIGINT"
        elif dtype.is_float() and about.readstat_variable_types.get(name) == "float":
            sql += "::FLOAT::VARCHAR::DOUBLE"  # the digits that Stata shows
        labels = about.variable_value_labels.get(name) if options.value_labels else None
        columns[name] = (labels and _labelled(labels, rows, i, dtype)) or sql
    return Dataset(rows, columns)


def _is_fractional(column: pl.Series) -> bool:
    return column.dtype.is_float() and bool(((column != column.round()) | (column.abs() > 2**53)).any())


def _labelled(labels: Mapping[Any, str], rows: Spool, place: int, dtype: pl.DataType) -> str | None:
    """A factor in the order of its codes, if every value has a label. Otherwise the labels are notes on numbers."""
    for frame in rows.frames():
        if not set(frame[:, place].drop_nulls().unique()) <= {"", *labels}:
            return None
    codes = sorted(code for code in labels if isinstance(code, str) == (dtype == pl.String))
    cases = " ".join(f"WHEN {literal(code)} THEN {literal(labels[code])}" for code in codes)
    levels = ", ".join(map(literal, dict.fromkeys(labels[code] for code in codes)))
    return f"(CASE c{place} {cases} END)::ENUM({levels})" if codes else None
