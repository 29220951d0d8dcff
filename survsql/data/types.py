"""Kinds of DuckDB type."""

from duckdb.sqltypes import DuckDBPyType


def is_numeric(kind: DuckDBPyType) -> bool:
    """Whether a type holds numbers or booleans."""
    return kind.id in ("boolean", "float", "double", "decimal") or kind.id.endswith(("int", "integer"))


def is_text(kind: DuckDBPyType) -> bool:
    """Whether a type holds text."""
    return kind.id in ("varchar", "enum")
