"""The columns and expressions that an estimator asks for, and how they are found in a source."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import duckdb
from duckdb.sqltypes import TIMESTAMP, DuckDBPyType

from survsql.data.formats.calendars import date_advice
from survsql.data.reading.column_meanings import ZONED, in_level_order, in_own_zones
from survsql.data.reading.stray_words import refuse_stray_words
from survsql.data.types import is_numeric
from survsql.engine.quoting import identifier, is_nan
from survsql.engine.session import Session
from survsql.errors import DataError

# The names of these types tell SQL and the command line what kind of value an argument takes.
Column = str  # the name of a column, or a SQL expression
Labels = str | Sequence[str] | None  # one or more of those
RowValue = float | str | None  # a number, or a column or an expression that gives one for each row
Rows = Any  # a second source
Names = str | Sequence[str] | None  # one or more names, such as those of terms
Numbers = float | Iterable[float]
Times = Numbers

# time: a duration, zero or more.  event: boolean or 0/1.  weight: zero or more, and zero drops the row.
# number: any finite value.  label: any type, kept as it is.  A missing value of those kinds drops the row.
# carried: any type, never checked.
Kind = Literal["time", "event", "weight", "number", "label", "carried"]


@dataclass(frozen=True)
class Field:
    """One input of an estimator.

    `name` is its column in the checked rows, and `text` what the user wrote. `sql`, if given, is already compiled.
    An `optional` field may be NULL without its row being dropped.
    """

    name: str
    text: str
    kind: Kind
    sql: str | None = None
    optional: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.text, str) or not self.text:
            raise DataError(f"{self.role} must be a column name or a SQL expression, as text; got {self.text!r}.")

    @property
    def role(self) -> str:
        """The argument that this field came from, for messages."""
        stem = re.sub(r"_\d+$", "", self.name)
        return _ROLES.get(stem, stem)

    @property
    def described(self) -> str:
        """The field in a message: time 'days'."""
        return f"{self.role} {self.text!r}"


@dataclass(frozen=True)
class Landmark:
    """The time that `survived_to` gave. If the model `enters` its rows then, `entry` is what the user gave for that."""

    time: float
    enters: bool = False
    entry: str | None = None


_WORD = re.compile(r"""'(?:[^']|'')*'|"((?:[^"]|"")*)"|(\w+)""")  # in SQL: a string, a quoted name, or a word
_CAST_TO_DATE = re.compile(r'(?i)("[^"]+"|\b\w+)\s*::\s*date\b|\bcast\s*\(\s*("[^"]+"|\w+)\s+as\s+date\b')
_ROLES = {
    "frequency": "weights",
    "sampling_weight": "sampling_weights",
    "group": "group_by",
    "stratum": "strata",
    "offset_term": "offset",
}


def survival_fields(
    time: str,
    event: str | None,
    *,
    entry: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    offset: str | None = None,
    group_by: Labels = None,
    strata: Labels = None,
    cluster: Labels = None,
) -> tuple[Field, ...]:
    """The fields for the arguments that estimators share."""
    optional: list[tuple[str, str | None, Kind]] = [
        ("event", event, "event"),
        ("entry", entry, "time"),
        ("frequency", weights, "weight"),
        ("sampling_weight", sampling_weights, "weight"),
        ("offset_term", offset, "number"),
    ]
    return (
        Field("time", time, "time"),
        *(Field(name, text, kind) for name, text, kind in optional if text is not None),
        *label_fields("group", group_by),
        *label_fields("stratum", strata),
        *label_fields("cluster", cluster),
    )


def label_fields(stem: str, texts: Labels, kind: Kind = "label") -> tuple[Field, ...]:
    """Fields `stem_0`, `stem_1`, ... for one label or a list of them."""
    listed = [] if texts is None else list(dict.fromkeys(texts)) if isinstance(texts, list | tuple) else [texts]
    return tuple(Field(f"{stem}_{i}", text, kind) for i, text in enumerate(listed))  # type: ignore[arg-type]


class Table(str):
    """SQL to put after FROM, with what its source knows and SQL cannot say.

    `names` are the first columns' own names: DuckDB renames one that differs from another only in case. `problems`
    says why a column cannot be used.
    """

    names: Sequence[str]
    problems: Mapping[str, str]

    def __new__(cls, sql: str, names: Sequence[str] = (), problems: Mapping[str, str] | None = None) -> Self:
        table = super().__new__(cls, sql)
        table.names, table.problems = names, problems or {}
        return table

    @classmethod
    def like(cls, table: str, sql: str) -> str:
        """`sql`, which starts with the columns of `table`, with what is known of them."""
        return cls(sql, table.names, table.problems) if isinstance(table, cls) else sql


class Columns:
    """A source's columns: finds them by name, and compiles the user's expressions over them."""

    def __init__(self, session: Session, table: str, bound: dict[str, dict[str, DuckDBPyType]] | None = None) -> None:
        """`bound` remembers the columns of queries. Tables that have the same columns may share it."""
        self._session, self._bound = session, {} if bound is None else bound
        self.table = table
        self.types: Mapping[str, DuckDBPyType] = dict(self._columns_of("", ""))
        known = table if isinstance(table, Table) else Table(table)
        self._renamed = {
            own: name
            for own, name in zip(known.names, self.types, strict=False)
            if own not in self.types and name.startswith(f"{own}_")
        }
        self._problems = {self._renamed.get(name, name): problem for name, problem in known.problems.items()}

    @property
    def zones(self) -> Mapping[str, str]:
        """The time zone of each timestamp column that has its own."""
        return {}

    def find(self, name: str) -> str | None:
        """The column with exactly this name, or the only one that differs just in case and surrounding spaces."""
        if name in self.types or name in self._renamed:
            return self._renamed.get(name, name)
        loose = [column for column in (*self.types, *self._renamed) if _folded(column) == _folded(name)]
        return loose[0] if len(loose) == 1 else None

    def require(self, name: str, role: str) -> str:
        """As `find`, but a missing column is an error that suggests the nearest."""
        if (column := self.find(name)) is None:
            raise DataError(f"{role}: there is no column {name!r}. {self._suggestion(name)}")
        return column

    def compile(self, field: Field) -> tuple[str, DuckDBPyType]:
        """SQL for a field over the source's columns, and its type."""
        if field.sql is None and (column := self.find(field.text)) is not None:
            if field.kind != "carried":
                self._refuse_problems(field, [column])
            return identifier(column), self.types[column]
        sql = field.sql or (f"({field.text}\n)" if "--" in field.text else f"({field.text})")
        named = self._named_in(field, sql)
        if "strptime" not in sql.lower():  # with it, the user says how to read the text
            self._refuse_problems(field, named)
        for column in (column for column in named if sql == identifier(column)):
            return sql, self.types[column]  # asking DuckDB would open the source again
        try:
            if field.sql is None:
                duckdb.SQLExpression(field.text)
            # Only a row-by-row expression can be grouped by, so aggregates and windows are refused here.
            (kind,) = self._columns_of(f"SELECT {sql} ", " GROUP BY 1").values()
        except (duckdb.Error, ValueError) as error:
            unknown = re.search(r'column "(.*?)" (?:was )?not found', str(error))
            if unknown or re.fullmatch(r"[\w .]+", field.text):
                self.require(unknown[1] if unknown else field.text, field.role)
            if isinstance(error, duckdb.BinderException) and "VARCHAR" in str(error) and not unknown:
                for column in (column for column in named if self.types[column].id == "varchar"):
                    refuse_stray_words(self._session, self.table, column, field.described)
            reason = str(error).split("\n\nLINE ")[0]
            numbers = [column for column in named if is_numeric(self.types[column])]
            if numbers and isinstance(error, duckdb.BinderException) and re.search("DATE|TIMESTAMP", reason):
                reason = f"{reason.splitlines()[0]} {self._date_advice(numbers[0])}"
            raise DataError(f"{field.described} is neither a column nor a valid SQL expression. {reason}") from None
        types = {column: self.types[column] for column in named}
        cast = {(a or b).strip('"').lower() for a, b in _CAST_TO_DATE.findall(sql)}  # binds, but fails on the first row
        for column in (column for column in named if column.lower() in cast and is_numeric(types[column])):
            raise DataError(f"{field.described}: {self._date_advice(column)}")
        if field.sql is None:
            sql = in_level_order(sql, types, field.described)
        meant = in_own_zones(sql, types, self.zones, kind)
        return meant, TIMESTAMP if meant != sql and kind.id in ZONED else kind

    def without_nan(self, expressions: Sequence[str]) -> str:
        """The source, with NaN turned to NULL in the floating columns that these expressions mention."""
        plain = set(map(identifier, self.types))
        text = " ".join(sql for sql in expressions if sql not in plain).casefold()
        floating = [
            identifier(name)
            for name, kind in self.types.items()
            if kind.id in ("float", "double") and identifier(name)[1:-1].casefold() in text
        ]
        replaced = ", ".join(f"CASE WHEN NOT {is_nan(name)} THEN {name} END AS {name}" for name in floating)
        return f"(SELECT * REPLACE ({replaced}) FROM {self.table})" if floating else self.table

    def _columns_of(self, select: str, rest: str) -> dict[str, DuckDBPyType]:
        if select not in self._bound:
            relation = self._session.relation(f"{select}FROM {self.table}{rest}")
            self._bound[select] = dict(zip(relation.columns, relation.types, strict=True))
        return self._bound[select]

    def _date_advice(self, column: str) -> str:
        return f"{column!r} is a number, not a date. {date_advice(column, self.types[column])}"

    def _named_in(self, field: Field, sql: str) -> list[str]:
        """The columns that an expression names."""
        words = [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(sql)]
        for word in (word for word in words if word in self._renamed):
            raise DataError(
                f"{field.described}: SQL cannot tell the column {word!r} from one that differs only in case. "
                f"In an expression, call it {self._renamed[word]!r}."
            )
        if (column := self._bare_column(sql)) is not None:
            return [column]
        lowered = {word.lower() for word in words}
        return [column for column in self.types if column.lower() in lowered]

    def _bare_column(self, sql: str) -> str | None:
        """The column, if some SQL is only its name. Knowing that spares a search of thousands of columns for each."""
        name = sql[1:-1].replace('""', '"') if sql.startswith('"') else sql
        return name if name in self.types and sql == identifier(name) else None

    def _refuse_problems(self, field: Field, columns: Sequence[str]) -> None:
        for column in (column for column in columns if column in self._problems):
            raise DataError(f"{field.described}: the column {column!r} {self._problems[column]}")

    def _suggestion(self, name: str) -> str:
        folded = {_folded(column): column for column in self.types}
        if near := difflib.get_close_matches(_folded(name), folded, n=1):
            return f"Did you mean {folded[near[0]]!r}?"
        shown = ", ".join(map(repr, list(self.types)[:20]))
        return f"The columns are {shown}{', ...' if len(self.types) > 20 else ''}."


def _folded(name: str) -> str:
    """An accented letter can be stored as one character or as two."""
    return unicodedata.normalize("NFC", name).strip().casefold()
