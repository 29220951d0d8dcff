"""The rows that a macro sends, as a source whose columns have the user's names, types and collations."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from survsql.data.reading.sources import Source, ordered_levels
from survsql.engine.quoting import identifier, literal
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.plugin.macro_text import ANCHOR, COLUMN_KINDS, FORMULA_COLUMNS, slot
from survsql.verbs.verb import Verb

_COPIES = "survsql_copies"
_STRINGS = re.compile(r"'(?:[^']|'')*'|list_value\('(?:[^']|'')*'(?:, '(?:[^']|'')*')*\)")
_NAME = re.compile(r'\w+|"(?:[^"]|"")*"')


def as_written(described: Sequence[str]) -> list[str]:
    """The column arguments as SQL. `described` has DuckDB's name for each of them, and then for each in a list."""
    return [text.removeprefix("list_value(").removesuffix(")") for text in described[len(described) // 2 :]]


def argument_names(verb: Verb, described: Sequence[str]) -> dict[str, str]:
    """A name for each column argument that was given: a column's own, or the text of an expression.

    Only arguments that are the same share a name. DuckDB's own name for both `death.flag` and `smoker.flag` is flag.
    """
    names: dict[str, str] = {}
    arguments = (argument for argument in verb.arguments if argument.kind in COLUMN_KINDS)
    for argument, own, text in zip(arguments, described, as_written(described), strict=False):
        if _STRINGS.fullmatch(text):
            raise DataError(
                f"{argument.name} is the string {text}, not a column. Write it without the single quotes, or in "
                "double quotes; several columns go in a struct, as in struct_pack(sex, stage)."
            )
        if text == "NULL":
            if argument.required:
                raise DataError(f"{argument.name} is NULL. Give a column or an expression.")
            continue
        name = own if _NAME.fullmatch(text) else text
        # SQL does not tell names apart by case, and arm = 'a' is not arm = 'A'.
        while name not in names.values() and name.lower() in map(str.lower, names.values()):
            name = f"({name})"
        names[argument.name] = name
    return names


def received_source(
    spool: Spool,
    names: Mapping[str, str],
    collations: Mapping[str, str | None],
    connection: DuckDBPyConnection,
    spread: Sequence[str] = (),
) -> Source:
    """The rows, each argument under its name in `names`, so that messages speak of the user's own columns.

    `collations` are by the name of a source's column, or by an argument's slot. The arguments in `spread` are structs
    of the source's columns, which are given as columns too.
    """
    rows = _Renamed(
        spool, {slot(role): name for role, name in names.items()} | {"copies": _COPIES}, [*map(slot, spread)]
    )
    first = next(iter(rows))
    copies = _COPIES if _COPIES in rows.schema.names else None
    collations = {**collations, **{name: collations.get(slot(role)) for role, name in names.items()}}
    listed = {
        identifier(name): _restored(identifier(name), name, column, collations)
        for name, column in zip(first.schema.names, first.columns, strict=True)
        if not pa.types.is_dictionary(column.type)
    }
    enums = ordered_levels([first], unordered_too=True)
    if changed := [f"{sql} AS {name}" for name, sql in listed.items() if sql != name]:
        relation = connection.from_arrow(rows).project(f"* REPLACE ({', '.join(changed)})")
        return Source(relation, connection, copies, enums)
    return Source(rows, connection, copies, enums)


def _restored(sql: str, name: str, values: pa.Array, collations: Mapping[str, str | None]) -> str:
    """SQL that gives a column, or the fields of a struct, what Arrow does not carry: a collation, or ENUM's order."""
    if pa.types.is_dictionary(values.type):
        return f"CAST({sql} AS ENUM({', '.join(map(literal, values.dictionary.to_pylist()))}))"
    if pa.types.is_struct(values.type):
        parts = {field.name: f"{sql}.{identifier(field.name)}" for field in values.type}
        restored = {part: _restored(parts[part], part, values.field(part), collations) for part in parts}
        packed = ", ".join(f"{identifier(part)} := {value}" for part, value in restored.items())
        return sql if restored == parts else f"CASE WHEN {sql} IS NOT NULL THEN struct_pack({packed}) END"
    is_text = values.type in (pa.string(), pa.large_string(), pa.string_view())
    return f"({sql} COLLATE {collations[name]})" if is_text and collations.get(name) else sql


class _Renamed:
    """A spool of payloads, read as a flat table."""

    def __init__(self, spool: Spool, names: dict[str, str], spread: Sequence[str]) -> None:
        self._spool, self._names, self._packed = spool, names, [*spread, FORMULA_COLUMNS]
        self.schema = next(iter(self)).schema

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        for batch in self._spool:
            columns = {new: batch.column(old) for old, new in self._names.items() if old in batch.schema.names}
            for packed in (batch.column(name) for name in self._packed if name in batch.schema.names):
                taken = {name.lower() for name in columns} | {ANCHOR}
                columns |= {f.name: packed.field(i) for i, f in enumerate(packed.type) if f.name.lower() not in taken}
            yield pa.record_batch(columns)

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return pa.RecordBatchReader.from_batches(self.schema, iter(self)).__arrow_c_stream__(requested_schema)
