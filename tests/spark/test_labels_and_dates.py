"""On Spark too, two labels are one only if they are equal, and a date is that of the session's time zone."""

from datetime import UTC, datetime

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated

pytestmark = pytest.mark.spark


@pytest.mark.parametrize("cluster", ["label", ["hospital", "ward"]], ids=["text", "two columns"])
def test_structured_labels_stay_apart(spark, cluster):
    """DuckDB's `hash` gives these 300 labels only 282 values. Joined, hospital 1's ward 11 reads as 11's ward 1."""
    rows = simulated().with_columns(number=pl.int_range(pl.len()) % 300)
    hospital, ward = ((part + 1).cast(pl.String) for part in (pl.col("number") // 15, pl.col("number") % 15))
    label = pl.format("HOSP-{}-WARD-{}", hospital.str.zfill(3), ward.str.zfill(2))
    frame = spark.createDataFrame(rows.with_columns(hospital=hospital, ward=ward, label=label).to_arrow())
    expected = ss.cox(rows, "time", "event", "x", cluster="number")
    assert_columns(ss.cox(frame, "time", "event", "x", cluster=cluster).table, expected.table, SAME)


def test_a_covariate_far_apart_between_strata(spark):
    rows = simulated().with_columns(far=pl.col("x") + 5000 * pl.col("z"))
    found = ss.cox(spark.createDataFrame(rows.to_arrow()), "time", "event", "far", strata="z").table
    assert_columns(found, ss.cox(rows, "time", "event", "x", strata="z").table.drop("term"), 1e-7)


@pytest.fixture
def zone(spark, request):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", request.param)
    yield
    spark.conf.set("spark.sql.session.timeZone", before)


@pytest.mark.parametrize(
    ("zone", "days"), [("Z", [10, 20]), ("Pacific/Auckland", [11, 21]), ("+05:30", [10, 21])], indirect=["zone"]
)
def test_a_date_is_taken_in_the_sessions_zone(spark, zone, days):
    """DuckDB's own zone, which is the machine's unless it is set, would give 9 days or fewer for the first subject."""
    ends = [datetime(2020, 1, 11, 11, 30, tzinfo=UTC), datetime(2020, 1, 21, 18, 45, tzinfo=UTC)]
    frame = spark.createDataFrame(pl.DataFrame({"exit": ends}).to_arrow())
    con = ss.connect().execute("SET TimeZone = 'Etc/GMT+12'")
    curve = ss.kaplan_meier(frame, "exit::DATE - DATE '2020-01-01'", "true", connection=con)
    assert curve.table["time"].to_list() == days
    dates = {"birth": "DATE '1950-01-01'", "start": "DATE '2020-01-01'", "end": "exit", "event": "true"}
    years = ss.registry.person_years(frame, **dates, connection=con).table["person_years"]
    assert_close(years.sum() * 365.25, sum(days), 1e-3)


@pytest.mark.parametrize("zone", ["Pacific/Auckland"], indirect=True)
def test_timestamps_come_back_as_they_went(spark, zone):
    frame = spark.sql(
        "SELECT TIMESTAMP_NTZ '2020-01-01 23:00:00' AS clock, TIMESTAMP '2020-01-01 23:00:00' AS instant, 1.0D AS x"
    )
    found = ss.cox(simulated(), "time", "event", "x").predict(frame, keys=["clock", "instant"])
    assert found.dtypes[:2] == frame.dtypes[:2]
    assert found.selectExpr("string(clock)", "string(instant)").first() == ("2020-01-01 23:00:00",) * 2
