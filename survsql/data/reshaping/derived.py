"""Rows derived from a source, as a relation that outlives the call that checked them."""

import functools
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.reading.source_columns import SourceColumns
from survsql.data.reading.sources import derived_from
from survsql.data.study import Study
from survsql.engine import macros
from survsql.engine.quoting import identifier
from survsql.engine.session import Session


class LastingSession(Session):
    """A session whose attached frames stay readable for as long as a relation from `lasting` does."""

    def __init__(self, connection: DuckDBPyConnection | None = None) -> None:
        super().__init__(connection)
        self._attached: list[DuckDBPyRelation] = []
        self.origin: SourceColumns | None = None  # the columns that its lasting queries carry

    def attach(self, purpose: str, data: object) -> str:
        """Make data readable from SQL, and return what to put after FROM."""
        if isinstance(data, DuckDBPyRelation):
            relation = data
        elif type(data).__module__.partition(".")[0] == "pandas":
            relation = self.connection.from_df(data)
        else:
            relation = self.connection.from_arrow(data)
        self._attached.append(relation)
        return f"({relation.sql_query()})"

    def as_the_user_sees(self, table: str) -> str:
        """The table as it is: a lasting query is run later, under the user's own settings."""
        return table

    def lasting(self, sql: str) -> DuckDBPyRelation:
        """A query that is run whenever it is read. It must not use a table from `store`."""
        relation = self._holding_attached(sql) if self._attached else self.relation(sql)
        return relation if self.origin is None else derived_from(self.origin, relation)

    def _holding_attached(self, sql: str) -> DuckDBPyRelation:
        macros.load(self.connection, sql)
        # A relation keeps alive the ones that it is built on, even if its query never reads them.
        holder = functools.reduce(DuckDBPyRelation.union, (relation.project("1") for relation in self._attached))
        derived = holder.query("survsql_attached", sql)
        assert derived is not None
        return derived


@contextmanager
def open_lasting(study: Study) -> Iterator[tuple[Cohort, LastingSession]]:
    """As `Study.open`, for queries that are handed to the user. Do not collapse the cohort."""
    with LastingSession(study.source.connection) as session:
        cohort = Cohort(session, study)
        session.origin = cohort.columns
        yield cohort, session


def carry_columns(cohort: Cohort, without: Collection[str | None] = ()) -> dict[str, str]:
    """Add the source's columns to the cohort as they are. Returns each one's field, by its name in the source."""
    names = [name for name in cohort.columns.types if name not in without]
    cohort.add(*(Field(f"kept_{i}", name, "carried") for i, name in enumerate(names)))
    return {name: f"kept_{i}" for i, name in enumerate(names)}


def unused(name: str, taken: Iterable[str], suffix: str = "_") -> str:
    """`name`, with the suffix added until it is none of `taken`. SQL does not tell upper case from lower."""
    folded = {other.casefold() for other in taken}
    while name.casefold() in folded:
        name += suffix
    return name


def making_room(kept: dict[str, str], added: Collection[str]) -> dict[str, str]:
    """Carried columns, with `_source` after any name that an added column has too."""
    return {
        name if unused(name, added) == name else unused(name, [*kept, *added], "_source"): sql
        for name, sql in kept.items()
    }


def select_list(columns: dict[str, str]) -> str:
    """SQL for these columns, each under its name."""
    return ", ".join(f"{sql} AS {identifier(name)}" for name, sql in columns.items())
