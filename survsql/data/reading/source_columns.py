"""A source's columns as an analysis meets them: converted when first used, with their zones and their categories."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from duckdb import sqltype
from duckdb.sqltypes import DuckDBPyType

from survsql.data.fields import Columns, Field
from survsql.data.reading.column_meanings import wall_clock
from survsql.data.reading.files import Files
from survsql.data.reading.frames import Frame, Prepared
from survsql.data.reading.small_frames import SmallFrame
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.errors import DataError, warn

if TYPE_CHECKING:
    from survsql.data.reading.sources import Source

_TEXT_OR_NAME = re.compile(r"""'(?:[^']|'')*'|("(?:[^"]|"")*")""")
_HANDED_ON = ("kept_", "keys_")  # fields of rows that become a source again, in which a factor must stay one
_ANY_COLUMN = re.compile(r"\bcolumns\s*\(|#\d")


class SourceColumns(Columns):
    """Columns that tell their source which of them are used.

    A column of categories that are not text, such as the sites 3, 1 and 2, is an ENUM of their names, so a formula
    takes it for a factor. As an argument, or in the SQL expression of one, it has the categories' own values.
    """

    def __init__(self, session: Session, source: "Source") -> None:
        self._source = source
        self._wanted: set[int] = set()
        self._frame = source.data if isinstance(source.data, Frame) else None
        self._prepared = source.data if isinstance(source.data, Prepared) else Prepared(None, ())
        self._bind(session)

    @property
    def zones(self) -> Mapping[str, str]:
        """The time zone of each timestamp column that has its own: a name such as 'Europe/Berlin', or '+02:00'."""
        return {**self._source.zones, **self._learned.zones}

    @property
    def value_types(self) -> Mapping[str, str]:
        """The SQL type of the values of each ENUM column whose categories are not text."""
        return {**self._source.value_types, **self._learned.value_types}

    @property
    def _learned(self) -> Files | Prepared:
        """What opening the source has shown."""
        return self._source.data if isinstance(self._source.data, Files) else self._prepared

    def find(self, name: str) -> str | None:
        if (column := super().find(name)) is not None:
            self._convert([column])
        return column

    def require(self, name: str, role: str) -> str:
        column = super().require(name, role)
        self._refuse_unreadable(role, [column])
        self._source.used.add(column)
        return column

    def compile(self, field: Field) -> tuple[str, DuckDBPyType]:
        column = None if field.sql else self.find(field.text)
        named = self._mentioned(field.sql or field.text) if column is None else [column]
        self._convert(named)
        if field.kind != "carried":
            self._refuse_unreadable(field.described, named)
        elif column in self._prepared.unreadable:
            warn(f"The column {column!r} is left empty, because it {self._prepared.problems[column]}")
        if field.kind != "carried" or not field.name.startswith("key_"):  # keys only label one output
            self._source.used.update(named)
        value_types = self.value_types
        categories = [name for name in named if name in value_types and self.types[name].id == "enum"]
        if field.sql or not categories or (column is not None and field.name.startswith(_HANDED_ON)):
            return super().compile(field)
        if column is not None:
            return f"{identifier(column)}::VARCHAR::{value_types[column]}", sqltype(value_types[column])
        # A lambda's parameter hides the column of the same name, so the user's text needs no rewriting.
        sql = f"({field.text}\n)"
        for name in categories:
            value = f"{identifier(name)}::VARCHAR::{value_types[name]}"
            value = wall_clock(value, self.zones[name]) if name in self.zones else value
            sql = f"list_transform([{value}], lambda {identifier(name)}: {sql})[1]"
        try:
            return super().compile(replace(field, text=sql))
        except DataError:
            return super().compile(field)  # its error quotes only what the user wrote

    def _bind(self, session: Session) -> None:
        source = self._source
        if self._frame is not None:
            self._prepared = self._frame.prepared(self._wanted, self._prepared if self._wanted else None)
            source = replace(source, data=self._prepared)
        is_plain = self._frame is not None and source.is_unadorned
        self.small = SmallFrame.of(session, self._prepared) if is_plain else None
        shared = self.small or source.whole
        table = source.table(session) if self.small is None else self.small.table
        super().__init__(session, table, None if shared is None else shared.bound)

    def _convert(self, columns: Iterable[str]) -> None:
        if self._frame is None or not (waiting := self._frame.waiting - self._wanted):
            return
        names = list(self.types)
        if places := waiting.intersection(map(names.index, columns)):
            self._wanted |= places
            types = self.types
            self._bind(self._session)
            assert isinstance(types, dict)
            types.update(self.types)  # a caller may be holding the old mapping
            self.types = types

    def _mentioned(self, sql: str) -> list[str]:
        """The columns that some SQL could be reading."""
        if (column := self._bare_column(sql)) is not None:
            return [column]
        text = _TEXT_OR_NAME.sub(r"\1", sql).lower()
        if _ANY_COLUMN.search(text):
            return list(self.types)
        spelled = ((name, name.lower().replace('"', '""')) for name in self.types)
        return [name for name, word in spelled if word in text and _has_word(text, word)]

    def _refuse_unreadable(self, described: str, columns: Iterable[str]) -> None:
        for column in (column for column in columns if column in self._prepared.unreadable):
            raise DataError(f"{described}: the column {column!r} {self._prepared.problems[column]}")


def _has_word(text: str, word: str) -> bool:
    """Whether `word` stands in the text whole, and not as a part of a longer name."""
    start = text.find(word)
    while start >= 0:
        beside = text[max(start - 1, 0) : start] + text[start + len(word) : start + len(word) + 1]
        if not any(mark.isalnum() or mark == "_" for mark in beside):
            return True
        start = text.find(word, start + 1)
    return False
