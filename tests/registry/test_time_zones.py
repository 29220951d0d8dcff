"""A timestamp falls on its date in the column's own zone, or else in the connection's."""

import datetime

import pandas as pd
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close

pytestmark = pytest.mark.thorough

DATES = {"start": "a", "end": "b", "event": "e"}


def zoned(zone):
    """Ten days that begin just after midnight and end just before it, the last of them in a new year."""
    moments = pd.to_datetime(["2020-12-22 00:30", "2021-01-01 23:30"]).tz_localize(zone)
    return pd.DataFrame({"a": moments[:1], "b": moments[1:], "e": 1})


@pytest.fixture
def far_away():
    with ss.connect() as con:
        con.execute("SET TimeZone = 'Pacific/Honolulu'")
        yield con


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", datetime.timezone(-datetime.timedelta(hours=3.5))], ids=str)
def test_the_columns_own_zone(zone, far_away, tmp_path):
    zoned(zone).to_parquet(path := tmp_path / "rows.parquet")
    for source in (zoned(zone), path, *([pl.read_parquet(path)] if isinstance(zone, str) else [])):
        assert ss.registry.follow_up(source, **DATES, connection=far_away).table["time"].to_list() == [10]
    years = ss.registry.person_years(path, **DATES, year_breaks=[2020, 2021, 2022], connection=far_away).table
    assert_close(years["person_years"] * 365.25, [9, 1], SAME)


@pytest.mark.parametrize(
    ("start", "days"),
    [("a::DATE", 10), ("coalesce(A, b)", 10), ("a - INTERVAL 90 DAY", 100), ("a AT TIME ZONE 'UTC'", 11)],
)
def test_an_expression_reads_its_columns_in_their_zones(start, days, far_away):
    rows = ss.registry.follow_up(zoned("Europe/Berlin"), **DATES | {"start": start}, connection=far_away)
    assert rows.table["time"].to_list() == [days]


def test_a_table_is_read_in_the_connections_zone(far_away):
    far_away.execute("CREATE TABLE u AS SELECT TIMESTAMPTZ '2020-01-01 08:00' a, TIMESTAMPTZ '2020-01-11 15:00' b, 1 e")
    assert ss.registry.follow_up("u", **DATES, connection=far_away).table["time"].to_list() == [10]


def test_derived_rows_keep_their_columns_zones(far_away):
    rows = ss.registry.follow_up(zoned("Europe/Berlin"), **DATES)
    assert_close(ss.registry.person_years(rows, **DATES, connection=far_away).table["person_years"], 10 / 365.25, SAME)
