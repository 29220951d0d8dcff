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
from survsql.errors import DataError, count_of


def carry(cohort: Cohort, keys: Labels, added: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Add the `keys`, or else every column, to the cohort.

    Returns each one's field by its name in the result, and the warnings to give. A name that makes way for one of the
    `added` columns has one, since a formula that went on naming a body `weight` would silently get the new column.
    """
    doubts = []
    if keys is None:
        kept = carry_columns(cohort)
    else:
        kept = {item.text: item.name for item in label_fields("kept", keys)}
        cohort.add(*(Field(name, text, "carried") for text, name in kept.items()))
        if kept and not cohort.study.source.on_spark:
            doubts += _checked_keys(cohort, kept)
    renamed = making_room(kept, added)
    if changes := [f"{old!r} is now {new!r}" for old, new in zip(kept, renamed, strict=True) if old != new]:
        doubts.append(f"The source has columns with the names of those that are added: {', '.join(changes)}.")
    return renamed, doubts


def _checked_keys(cohort: Cohort, kept: Mapping[str, str]) -> list[str]:
    """A join on keys that repeat multiplies rows. Dropped rows count too, since the join would find them.

    One column alone serves only for a join, so it is refused. Several may be carried for their own sake, and get a
    warning, which is returned.
    """
    first, *others = kept.values()
    is_one = not others and cohort.types[first].id not in ("struct", "tuple")
    is_missing = f"{first} IS NULL" if is_one else "false"
    seen = f"SELECT sum(copies) AS k, {is_missing} AS missing FROM checked GROUP BY {', '.join(kept.values())}"
    counts = "SELECT sum(k) FILTER (k > 1 AND NOT missing), sum(k) FILTER (missing) FROM seen"
    ((shared, missing),) = cohort.session.rows(cohort.unfiltered(counts, seen=seen))
    named = f"keys {', '.join(map(repr, kept))}"
    remedy = "Name a column that identifies each row, or several that do so together."
    if missing:
        raise DataError(f"{named} is missing in {count_of(missing, 'row')}, which a join would lose. {remedy}")
    if not shared:
        return []
    problem = f"{named}: {shared:,} rows share their values with another row, so a join would multiply them. {remedy}"
    if is_one:
        raise DataError(problem)
    return [problem]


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
