"""Counting identical rows: by GROUP BY, or by one small integer each, which is faster when the cells are many."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from survsql.arrays import Ints
from survsql.engine import tuning
from survsql.engine.quoting import literal, with_steps
from survsql.engine.session import Session

_WHOLE = ("boolean", "tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger")
_MOST_LEVELS = 200


@dataclass(frozen=True)
class _Digit:
    """One column as a digit of the key. Its SQL is NULL for a value that it has no code for."""

    sql: str
    values: pa.Array

    def decoded(self, codes: Ints) -> pa.Array:
        if pa.types.is_string(self.values.type):
            return pa.DictionaryArray.from_arrays(codes.astype(np.int32), self.values)
        return self.values.take(codes)


def grouped_cells(rows: str, types: Mapping[str, DuckDBPyType]) -> str:
    """SQL for the distinct values of these columns of `rows`, with `copies`.

    A boolean event is counted, not grouped by. That halves the groups, and lets DuckDB index them without hashing.
    """
    listed, event = ", ".join(types), "raw_event"
    if event not in types or types[event].id != "boolean":
        return with_steps(f"SELECT {listed}, count(*) AS copies FROM given GROUP BY ALL", given=rows)
    others = "".join(f"{name}, " for name in types if name != event)
    counts = f"count(*) AS n, count({event}) AS known, coalesce(count_if({event}), 0)::BIGINT AS yes"
    outcomes = f"unnest([true, false, NULL]) AS {event}, unnest([yes, known - yes, n - known]) AS copies"
    return with_steps(
        f"SELECT {listed}, copies FROM outcomes WHERE copies > 0",
        given=rows,
        counted=f"SELECT {others}{counts} FROM given GROUP BY ALL",
        outcomes=f"SELECT {others}{outcomes} FROM counted",
    )


def packed_cells(session: Session, rows: str, types: Mapping[str, DuckDBPyType]) -> str | None:
    """SQL for the distinct values of these columns of `rows`, with `copies`; None unless their range is small."""
    if any(kind.id not in (*_WHOLE, "varchar", "enum") for kind in types.values()):
        return None
    digits = _digits(session, rows, types)
    if digits is None or (size := math.prod(sizes := [len(digit.values) for digit in digits])) > tuning.MOST_KEYS:
        return None
    key = " + ".join(f"{digit.sql} * {math.prod(sizes[:i])}" for i, digit in enumerate(digits))
    counts = np.zeros(size + 1, np.int64)
    for batch in session.batches(f"SELECT coalesce({key}, {size})::INTEGER FROM ({rows})"):
        np.add.at(counts, batch.column(0).to_numpy(), 1)
    found = np.flatnonzero(counts[:size])
    codes = np.unravel_index(found, sizes, order="F")
    columns = [digit.decoded(code) for digit, code in zip(digits, codes, strict=True)]
    cells = session.attach("cells", pa.table([*columns, counts[found]], [*types, "copies"]))
    select = f"SELECT {', '.join(f'{name}::{kind} AS {name}' for name, kind in types.items())}, copies FROM {cells}"
    if not counts[size]:
        return select
    others = f"SELECT {', '.join(types)}, count(*) AS copies FROM ({rows}) WHERE {key} IS NULL GROUP BY ALL"
    return f"{select} UNION ALL FROM {session.store('cells', f'{others} ORDER BY ALL ASC NULLS LAST')}"


def _digits(session: Session, rows: str, types: Mapping[str, DuckDBPyType]) -> list[_Digit] | None:
    """Whole numbers by their range, and texts by the values that the first rows have."""
    whole = [name for name, kind in types.items() if kind.id in _WHOLE]
    texts = [name for name in types if name not in whole]
    found: dict[str, list[object]] = {}
    for names, summary, source in [
        (whole, "[min({0})::BIGINT, max({0})::BIGINT]", f"({rows})"),
        (texts, "list(DISTINCT {0}::VARCHAR) FILTER ({0} IS NOT NULL)", f"({rows} LIMIT {tuning.SAMPLE_ROWS})"),
    ]:
        if names:
            (summaries,) = session.rows(f"SELECT {', '.join(map(summary.format, names))} FROM {source}")
            found.update(zip(names, summaries, strict=True))
    digits = []
    for name in types:
        match found[name]:
            case [int(low), int(high)] if high - low < tuning.MOST_KEYS:
                code = f"CASE WHEN {name}::BIGINT BETWEEN {low} AND {high} THEN {name}::BIGINT - {literal(low)} END"
                digits.append(_Digit(code, pa.array(low + np.arange(high - low + 1))))
            case [str(), *_] as levels if len(levels) <= _MOST_LEVELS and "\0" not in "".join(map(str, levels)):
                levels = sorted(levels, key=str)
                code = f"enum_code(TRY_CAST({name}::VARCHAR AS ENUM({', '.join(map(literal, levels))})))::INTEGER"
                digits.append(_Digit(code, pa.array(levels)))
            case _:
                return None
    return digits
