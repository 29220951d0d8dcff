"""The settings of a user's connection that would change what survsql's own SQL means."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import duckdb
from duckdb import DuckDBPyConnection

from survsql.engine.quoting import literal
from survsql.errors import DataError

# Each setting's default, and any other spelling in which DuckDB reports it.
_USUAL = {
    "default_order": ("ASC", "ASCENDING"),
    "default_null_order": ("NULLS_LAST",),
    "default_collation": ("",),
    "preserve_insertion_order": ("true",),
    "integer_division": ("false",),
    "ieee_floating_point_ops": ("true",),
    "disable_timestamptz_casts": ("false",),
    "arrow_lossless_conversion": ("false",),
    "arrow_output_list_view": ("false",),
    "Calendar": ("gregorian",),
}
# SQL for the values of those settings, as one text.
VALUES = "concat_ws('|', " + ", ".join(f"current_setting('{name}')" for name in _USUAL) + ")"


def unusual(values: str) -> dict[str, str]:
    """Those of the `VALUES` that are not DuckDB's defaults, by name."""
    return {name: value for name, value in zip(_USUAL, values.split("|"), strict=True) if value not in _USUAL[name]}


@contextmanager
def at_defaults(connection: DuckDBPyConnection, changed: Mapping[str, str]) -> Iterator[None]:
    """Set the `unusual` settings to their defaults inside the block, for this connection and not its cursors."""
    try:
        for name, value in changed.items():
            try:
                connection.execute(f"SET SESSION {name} = {literal(_USUAL[name][0])}")
            except duckdb.InvalidInputException:
                raise DataError(
                    f"The connection has {name} = {value!r}, which could change the result, and its settings are "
                    f"locked. Leave {name} at its default, or use a surv_* macro."
                ) from None
        yield
    finally:
        with suppress(duckdb.Error):  # a locked or failed connection takes no statement
            for name, value in changed.items():
                connection.execute(f"RESET SESSION {name}")  # the value may be the whole database's
                if connection.sql(f"SELECT current_setting('{name}')::VARCHAR").fetchall() != [(value,)]:
                    connection.execute(f"SET SESSION {name} = {literal(value)}")
