"""The one place where names and values become SQL text."""

import datetime
import decimal
import math
import numbers
from collections.abc import Iterable, Sequence

STEP_OPENS, STEP_CLOSES = " AS NOT MATERIALIZED (\n", "\n)"


def identifier(name: str) -> str:
    """A column or table name, quoted."""
    return '"' + name.replace('"', '""') + '"'


def literal(value: object) -> str:
    """A Python value as a SQL constant. Floats stay DOUBLE and keep every digit."""
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, numbers.Integral | decimal.Decimal):
        return f"({value})" if str(value).startswith("-") else str(value)
    if isinstance(value, numbers.Real):
        text = repr(float(value))
        if not math.isfinite(value):
            return f"CAST('{text}' AS DOUBLE)"
        text = text if "e" in text else text + "e0"
        return f"({text})" if text.startswith("-") else text
    if isinstance(value, str):
        parts = ["'" + part.replace("'", "''") + "'" for part in value.split("\0")]
        return parts[0] if len(parts) == 1 else "(" + " || chr(0) || ".join(parts) + ")"
    if isinstance(value, datetime.datetime):
        return f"{'TIMESTAMPTZ' if value.tzinfo else 'TIMESTAMP'} '{value.isoformat(sep=' ')}'"
    if isinstance(value, datetime.date):
        return f"DATE '{value.isoformat()}'"
    if isinstance(value, Iterable):
        return "[" + ", ".join(map(literal, value)) + "]"
    raise TypeError(f"No SQL constant for a {type(value).__name__}.")


def is_nan(sql: str) -> str:
    """A test for NaN. DuckDB takes its own `isnan` for always false when Parquet statistics, which omit NaN, say so."""
    return f"(NOT (isfinite({sql}) OR isinf({sql})))"


def joined(terms: Sequence[str], operator: str) -> str:
    """Terms joined by an operator, bracketed in halves so that a long list stays within DuckDB's nesting limit."""
    if len(terms) <= 32:
        return f" {operator} ".join(terms)
    half = len(terms) // 2
    return f"({joined(terms[:half], operator)}) {operator} ({joined(terms[half:], operator)})"


def with_steps(select: str, **steps: str) -> str:
    """A query written as named steps and a last SELECT.

    Each step is inlined where it is used, so that one which reads every row is never held whole.
    """
    named = ",\n".join(f"{name}{STEP_OPENS}{sql}{STEP_CLOSES}" for name, sql in steps.items())
    return f"WITH {named}\n{select}"
