"""A cohort whose rows are in a Spark DataFrame. The same checked SQL runs on each partition."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from survsql.data.cohort import Cohort
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.engine.spark.queries import PartitionQuery, summed
from survsql.engine.spark.tasks import Batches, Frame, mapped, not_covered, session_time_zone

if TYPE_CHECKING:
    from survsql.data.study import Study

# Rows with only these fields merge into counts by time and group. Any other field could tell patients apart.
_COUNTED = re.compile(r"time|entry|event|cause|frequency|sampling_weight|(group|stratum)_\d+")


class SparkCohort(Cohort):
    """Its rows can be read only through `summarise`, `collapse`, `tally` and `load_rows`."""

    def __init__(self, session: Session, study: "Study") -> None:
        super().__init__(session, study)
        self._time_zone = session_time_zone(study.source.data)
        session.refuse(self.columns.table, not_covered())

    @property
    def frame(self) -> Frame:
        """The source, with only the columns that the fields mention."""
        text = " ".join([*self._expressions.values(), self._condition or ""]).casefold()
        names = [name for name in self.columns.types if identifier(name)[1:-1].casefold() in text or "columns(" in text]
        quoted = ["`" + name.replace("`", "``") + "`" for name in names or list(self.columns.types)[:1]]
        return self.study.source.data.select(*quoted)

    def partition_query(self, sql: str) -> PartitionQuery:
        """A `query` or an `unfiltered` one, ready for the executors."""
        return PartitionQuery.of(self.session, sql, self.columns.table, self._time_zone)

    def map_batches(self, sql: str, function: Callable[[Batches], Batches], schema: pa.Schema, size: int) -> Frame:
        """A lazy DataFrame of what a picklable function makes of a query's batches in each partition."""
        return mapped(self.frame, partial(_after_query, self.partition_query(sql), function, size), schema)

    def _summed(self, sql: str, keys: Sequence[str]) -> str:
        if self._collapsed:
            return sql
        bound = self.session.relation(sql)
        found = summed(self.frame, self.partition_query(sql), keys)
        typed = [(identifier(name), kind) for name, kind in zip(bound.columns, bound.types, strict=True)]
        listed = ", ".join(f"CAST({'NULL' if found is None else name} AS {kind}) AS {name}" for name, kind in typed)
        return f"SELECT {listed} " + ("WHERE false" if found is None else f"FROM {self.session.attach('sums', found)}")

    def _likely_cells(self) -> float:
        return 0 if all(_COUNTED.fullmatch(name) for name in self.fields) else math.inf


def _after_query(query: PartitionQuery, function: Callable[[Batches], Batches], size: int, batches: Batches) -> Batches:
    return function(query.run(batches, size))
