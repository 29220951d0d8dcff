"""Partitions, retries, the cache, and what is refused."""

import polars as pl
import pytest

import survsql as ss
from survsql import limits
from survsql.engine.spark import tasks
from tests.support.compare import SAME, assert_columns
from tests.support.data import simulated

pytestmark = pytest.mark.spark


@pytest.fixture
def cohort(spark, monkeypatch):
    """Whatever a test does with it, nothing stays cached."""
    frame, cached = spark.createDataFrame(simulated().to_arrow()), []
    persist = type(frame).persist
    monkeypatch.setattr(type(frame), "persist", lambda self: cached.append(self) or persist(self))
    yield frame
    assert not any(each.storageLevel.useMemory or each.storageLevel.useDisk for each in cached)
    if "connect" not in type(spark).__module__:
        assert not spark.sparkContext._jsc.getPersistentRDDs()


def assert_same(frame, rows):
    for estimate, more in [(ss.kaplan_meier, []), (ss.cox, ["x"])]:
        assert_columns(
            estimate(frame, "time", "event", *more).table, estimate(rows, "time", "event", *more).table, SAME
        )


def test_one_partition(cohort):
    assert_same(cohort.coalesce(1), simulated())


def test_many_partitions_and_some_empty(cohort):
    assert_same(
        cohort.repartitionByRange(7, "age").filter("age < 66 OR rand(1) < 0"), simulated().filter(pl.col("age") < 66)
    )


def test_a_task_that_fails_once_is_counted_once(cohort, tmp_path):
    def failing_once(marker):
        def after_giving_its_rows(batches):
            from pyspark import TaskContext

            yield from batches
            if TaskContext.get().partitionId() == 0 and not marker.exists():
                marker.touch()
                raise OSError("This executor is lost.")

        return cohort.mapInArrow(after_giving_its_rows, cohort.schema)

    for estimate, more in [(ss.kaplan_meier, []), (ss.cox, ["x"])]:
        found = estimate(failing_once(marker := tmp_path / estimate.__name__), "time", "event", *more)
        assert marker.exists()
        assert_columns(found.table, estimate(simulated(), "time", "event", *more).table, SAME)


def test_dropped_rows_are_counted_and_bad_ones_refused(cohort):
    with pytest.warns(ss.DataWarning):
        assert ss.kaplan_meier(cohort, "nullif(time, 3)", "event").n_dropped == (simulated()["time"] == 3).sum()
    with pytest.raises(ss.DataError, match=r"values found: 0, 1, 2"):
        ss.cox(cohort, "time", "cause", "x")
    with pytest.raises(ss.DataError, match="cohort is empty"):
        ss.kaplan_meier(cohort.limit(0), "time", "event")
    with pytest.raises(ss.DataError, match="Could not convert"):
        ss.cox(cohort, "arm::INTEGER", "event", "x")


def test_the_driver_receives_no_more_for_more_rows(spark, monkeypatch):
    collect, received = tasks.collect, []
    monkeypatch.setattr(tasks, "collect", lambda frame: received.append(collect(frame)) or received[-1])
    largest = []
    for rows in (2_000, 200_000):
        frame = spark.range(rows, numPartitions=2).selectExpr("id % 50 + 1 AS t", "id % 3 > 0 AS e", "sin(id) AS x")
        assert ss.cox(frame, "t", "e", "x").n == rows
        largest.append(max(sum(map(len, summaries)) for summaries in received))
        received.clear()
    assert largest[1] < 1.1 * largest[0] < 20_000


def test_a_summary_that_is_too_large_is_refused(spark, cohort, monkeypatch):
    with pytest.raises(ss.DataError, match="Round the times"):
        ss.kaplan_meier(spark.range(limits.SPARK_CELLS + 1, numPartitions=1), "id", "true")
    monkeypatch.setattr(limits, "SPARK_TIME_VALUES", 100)
    with pytest.raises(ss.DataError, match=r"more than 50 distinct event times.*Round the times"):
        ss.cox(cohort, "exact", "event", "x")


@pytest.mark.parametrize(
    "call",
    [
        lambda rows: ss.kaplan_meier(rows, "time", "event", cluster="id"),
        lambda rows: ss.censored_scatter(rows, "time", "event", "x"),
        lambda rows: ss.split_follow_up(rows, "time", "event", breaks=[10]),
        lambda rows: ss.cox(rows, "time", "event", "x", ties="exact-marginal"),
        lambda rows: ss.nested_case_control(rows, "time", "event", id="exact", controls=2),
    ],
)
def test_what_would_collect_rows_is_refused(cohort, call):
    with pytest.raises(ss.DataError, match="not available for a Spark DataFrame"):
        call(cohort)
