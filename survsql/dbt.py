"""A plugin for dbt-duckdb, which gives every model the `surv_*` macros. Name it in a profile as `survsql.dbt`."""

from duckdb import DuckDBPyConnection

from survsql.errors import how_to_install
from survsql.plugin.connection import install

try:
    from dbt.adapters.duckdb.plugins import BasePlugin
except ImportError as error:
    raise ImportError(f"This plugin needs dbt-duckdb. {how_to_install('dbt', 'dbt-duckdb')}") from error


class Plugin(BasePlugin):  # type: ignore[misc]
    """The macros are temporary, and dbt runs each model on a cursor of its own, so each cursor is given them."""

    def configure_cursor(self, cursor: DuckDBPyConnection) -> None:
        """Install the macros. dbt calls this before it begins a transaction."""
        install(cursor)
