"""Where an analysis finds its rows, and what it reads from them. Every estimator starts here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

from duckdb import DuckDBPyConnection

from survsql.data.cohort import Cohort
from survsql.data.doubts import Doubts
from survsql.data.fields import Field, Landmark
from survsql.data.reading.sources import Source, as_source
from survsql.data.rules import Rule
from survsql.data.spark_cohort import SparkCohort
from survsql.errors import DataError


@dataclass(frozen=True)
class Study:
    """Where the rows are and what to read from them: all that is needed to open the cohort, now or later."""

    source: Source
    fields: tuple[Field, ...]
    rules: tuple[Rule, ...] = ()
    time_decimals: int | None = 9
    doubts: Doubts = field(default_factory=Doubts, compare=False, repr=False, kw_only=True)
    landmark: Landmark | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        source: Any,
        fields: Sequence[Field],
        *,
        connection: DuckDBPyConnection | None = None,
        rules: Sequence[Rule] = (),
        time_decimals: int | None = 9,
    ) -> Self:
        """A study from an estimator's arguments. `rules` are added to the standard ones."""
        if time_decimals is not None and time_decimals not in range(31):
            raise DataError(f"time_decimals must be a whole number from 0 to 30, or None; got {time_decimals!r}.")
        rows = as_source(source, connection)
        return cls(rows, tuple(fields), tuple(rules), time_decimals, landmark=rows.landmark)

    def adding(self, *fields: Field) -> Self:
        """The same study with more fields."""
        return replace(self, fields=self.fields + fields)

    @contextmanager
    def open(self) -> Iterator[Cohort]:
        """The cohort, valid inside the `with` block."""
        with self.source.session() as session:
            yield (SparkCohort if self.source.on_spark else Cohort)(session, self)
