"""The project's SQL, run by DuckDB inside Spark's tasks."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import pyarrow as pa

from survsql import limits
from survsql.engine.quoting import identifier, literal
from survsql.engine.session import TEMPORARY_NAME, Session
from survsql.engine.spark.tasks import Batches, Frame, reduced, task_session
from survsql.engine.spool import Spool, coalesced
from survsql.errors import DataError


@dataclass(frozen=True)
class PartitionQuery:
    """A query in which the table `source` is one partition, with the small tables that it joins."""

    sql: str
    source: str
    tables: Mapping[str, pa.Table]
    time_zone: str

    @classmethod
    def of(cls, session: Session, sql: str, source: str, time_zone: str) -> Self:
        """Bind a query on the driver, and take along the session's tables that it names."""
        session.note(sql)
        names = set(re.findall(TEMPORARY_NAME, sql)) - {source}
        tables = {name: session.relation(f"FROM {name}").to_arrow_table() for name in names}
        return cls(sql, source, tables, time_zone)

    def run(self, batches: Batches, size: int | None = None) -> Iterator[pa.RecordBatch]:
        """The query's result for one partition."""
        with task_session() as session:
            rows = Spool(session.budget).extend(coalesced(batches, 2**16))  # a query may scan its source twice
            session.on_exit(rows.close)
            if rows.n_rows:
                session.connection.execute(f"SET SESSION TimeZone = {literal(self.time_zone)}")
                for name, table in {**self.tables, self.source: rows}.items():
                    session.connection.register(name, table)
                session.on_exit(session.connection.close)
                yield from session.batches(self.sql, size)


def summed(frame: Frame, query: PartitionQuery, keys: Sequence[str]) -> pa.Table | None:
    """A query's rows from every partition, with the columns other than `keys` added up; None if there are none."""
    return reduced(frame, partial(_partition_sums, query), partial(_merge_sums, keys))


def _partition_sums(query: PartitionQuery, batches: Batches) -> pa.Table | None:
    found: list[pa.RecordBatch] = []
    for batch in query.run(batches):
        found.append(batch)
        _check_size(sum(map(len, found)))
    return pa.Table.from_batches(found) if found else None


def _merge_sums(keys: Sequence[str], tables: Iterator[pa.Table]) -> pa.Table:
    waiting = [next(tables)]
    for table in tables:
        waiting.append(table)
        if sum(map(len, waiting)) > 2 * limits.SPARK_CELLS:
            waiting = [_add_up(keys, waiting)]
    return _add_up(keys, waiting)


def _add_up(keys: Sequence[str], tables: list[pa.Table]) -> pa.Table:
    if len(tables) == 1:
        return tables[0]
    with task_session() as session:
        rows = session.relation(f"FROM {session.attach('sums', pa.concat_tables(tables))}")
        listed = [
            identifier(name) if name in keys else f"sum({identifier(name)})::{kind} AS {identifier(name)}"
            for name, kind in zip(rows.columns, rows.types, strict=True)
        ]
        merged = rows.aggregate(", ".join(listed), ", ".join(map(identifier, keys))).to_arrow_table()
    _check_size(merged.num_rows)
    return merged.cast(tables[0].schema)


def _check_size(n_rows: int) -> None:
    if n_rows > limits.SPARK_CELLS:
        raise DataError(
            f"The summary for the driver has more than {limits.SPARK_CELLS:,} rows: one for each distinct combination "
            "of times, groups, levels and weights. Round the times, as in 'ceil(days)', or use fewer groups."
        )
