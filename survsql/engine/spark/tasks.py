"""Running a function on every partition of a Spark DataFrame, and merging what it returns."""

import pickle
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa

from survsql import progress
from survsql.engine.database import own_cursor
from survsql.engine.session import Session
from survsql.errors import DataError

T = TypeVar("T")

Frame = Any  # a pyspark DataFrame, classic or Connect
Batches = Iterable[pa.RecordBatch]

TASK_MEMORY = "512MB"
_SUMMARY = "part int, summary binary"


def not_covered() -> DataError:
    """The error for anything that would have to bring rows to the driver."""
    return DataError(
        "This is not available for a Spark DataFrame, because it would bring the rows to the driver. If they may "
        "leave the cluster, write the columns that you need to Parquet, and give survsql that path."
    )


def task_session() -> Session:
    """A DuckDB session for one task, which has one core."""
    return Session(own_cursor(TASK_MEMORY, 1))


def session_time_zone(frame: Frame) -> str:
    """The zone in which Spark shows the frame's timestamps, and so takes their dates, spelled for DuckDB."""
    zone = str(frame.sparkSession.conf.get("spark.sql.session.timeZone"))
    if offset := re.fullmatch(r"(?:UTC?|GMT)?([-+]\d[\d:]*)", zone):
        return f"GMT{offset[1]}"  # after "UTC", DuckDB would drop the minutes
    return "UTC" if zone in ("Z", "UT") else zone


def partition_number() -> int:
    """The partition that this task works on."""
    from pyspark import TaskContext

    context: Any = TaskContext.get()
    return int(context.partitionId())


def reduced(
    frame: Frame, summarise: Callable[[Batches], T | None], merge: Callable[[Iterator[T]], T], *, few: bool = False
) -> T | None:
    """Each partition's summary, merged in the partitions' order; None if none has one.

    A summary travels as its task's output, which Spark takes from one attempt only, so a retry cannot count twice.
    Unless the partitions are `few`, an executor merges them, and the driver receives one.
    """
    progress.checkpoint()
    summaries = frame.mapInArrow(partial(_summary_of, summarise), _SUMMARY)
    if not few:
        in_order = summaries.repartition(1).sortWithinPartitions("part")
        summaries = in_order.mapInArrow(partial(_summary_of, partial(_merge_batches, merge)), _SUMMARY)
    return _merged(merge, collect(summaries))


def collect(summaries: Frame) -> list[bytes]:
    """All that ever reaches the driver passes here."""
    return [row.summary for row in sorted(summaries.collect(), key=lambda row: row.part)]


def mapped(frame: Frame, function: Callable[[Batches], Batches], schema: pa.Schema) -> Frame:
    """A lazy DataFrame of what a function makes of each partition: batches with this Arrow schema."""
    empty = _empty_frame(frame.sparkSession, schema)
    return frame.mapInArrow(partial(_conformed, function, empty.toArrow().schema), empty.schema)


def _empty_frame(spark: Any, schema: pa.Schema) -> Frame:
    """Spark's types for an Arrow schema. Spark Connect infers none from a table with no rows, so it is shown one."""
    from pyspark.sql.types import StructField, StructType, TimestampNTZType

    inferred = spark.createDataFrame(pa.table([pa.nulls(1, kind) for kind in schema.types], schema.names)).schema
    # Spark would give a zone to a timestamp that has none, and so move it.
    fields = [
        StructField(field.name, TimestampNTZType()) if pa.types.is_timestamp(kind) and kind.tz is None else field
        for field, kind in zip(inferred.fields, schema.types, strict=True)
    ]
    return spark.createDataFrame([], StructType(fields))


def _conformed(function: Callable[[Batches], Batches], schema: pa.Schema, batches: Batches) -> Iterator[pa.RecordBatch]:
    return (batch.cast(schema) for batch in function(batches))


def _summary_of(summarise: Callable[[Batches], object], batches: Batches) -> Iterator[pa.RecordBatch]:
    """A fault in the data is sent back as a value: trying the task again would not mend it."""
    try:
        summary = summarise(batches)
    except DataError as error:
        summary = error
    for _ in batches:  # Spark expects its input to be read to the end
        pass
    if summary is not None:
        columns = [pa.array([partition_number()], pa.int32()), pa.array([pickle.dumps(summary)], pa.binary())]
        yield pa.record_batch(columns, names=["part", "summary"])


def _merge_batches(merge: Callable[[Iterator[T]], T], batches: Batches) -> T | None:
    return _merged(merge, (value.as_py() for batch in batches for value in batch.column("summary")))


def _merged(merge: Callable[[Iterator[T]], T], pickles: Iterable[bytes]) -> T | None:
    def summaries(first: bytes) -> Iterator[T]:
        for data in (part for parts in ([first], rest) for part in parts):
            if isinstance(summary := pickle.loads(data), DataError):
                raise summary
            yield summary

    rest = iter(pickles)
    return next((merge(summaries(first)) for first in rest), None)
