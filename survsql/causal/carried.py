"""Rows that carry a source's columns beside new ones, and are a source themselves."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import pyarrow as pa
from duckdb import DuckDBPyConnection

from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Labels, label_fields
from survsql.data.reading.sources import Source, ordered_levels
from survsql.data.reshaping.derived import carry_columns, making_room
from survsql.data.rows.row_output import lasting_budget
from survsql.engine.spool import Spool


def carry(cohort: Cohort, keys: Labels, added: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Add the `keys`, or else every column, to the cohort.

    Returns each one's field by its name in the result, and the names that had to make way for the `added` columns.
    """
    if keys is None:
        kept = carry_columns(cohort)
    else:
        kept = {item.text: item.name for item in label_fields("kept", keys)}
        cohort.add(*(Field(name, text, "carried") for text, name in kept.items()))
    renamed = making_room(kept, added)
    return renamed, [f"{old!r} is now {new!r}" for old, new in zip(kept, renamed, strict=True) if old != new]


@dataclass(frozen=True)
class KeptRows:
    """Rows that wait in memory or on disk, with what Arrow does not say about their columns. See `Source`."""

    spool: Spool
    connection: DuckDBPyConnection | None
    enums: Mapping[str, Sequence[str]]
    value_types: Mapping[str, str]
    zones: Mapping[str, str]

    @classmethod
    def of(cls, cohort: Cohort, batches: Iterable[pa.RecordBatch]) -> Self:
        """Keep batches, of which there is at least one, that carry a cohort's columns."""
        spool, columns = Spool(lasting_budget(cohort.session)).extend(batches), cohort.columns
        enums = ordered_levels([spool.batch(0)], unordered_too=True)
        return cls(spool, cohort.study.source.connection, enums, columns.value_types, columns.zones)

    def source(self) -> Source:
        """The rows for an estimator, which runs on the connection that made them unless it is given another."""
        return Source(self.spool, self.connection, enums=self.enums, value_types=self.value_types, zones=self.zones)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, connection=None))
