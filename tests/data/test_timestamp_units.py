"""A timestamp's unit does not change its date. pandas 2 counts nanoseconds, for which DuckDB has a type of its own."""

from datetime import UTC, datetime

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import survsql as ss


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_a_date_is_taken_in_the_columns_zone(unit, tmp_path):
    after_midnight = pa.array([datetime(2020, 5, 31, 22, 30, tzinfo=UTC)], pa.timestamp(unit, "Europe/Berlin"))
    table = pa.table({"exit": after_midnight})
    pq.write_table(table, path := tmp_path / "rows.parquet")
    con = ss.connect().execute("SET TimeZone = 'UTC'")
    for source in (table, pl.from_arrow(table), path):
        curve = ss.kaplan_meier(source, "exit::DATE - DATE '2020-05-01'", "true", connection=con)
        assert curve.table["time"].to_list() == [31]
        dated = ss.registry.follow_up(source, start="DATE '2020-05-01'", end="exit", event="true", connection=con)
        assert dated.table["time"].floor().to_list() == [31]
