"""Loading the macros of `sql/` into a connection."""

import functools
import re
import weakref
from pathlib import Path

from duckdb import DuckDBPyConnection

_DEFINITION = re.compile(r"^CREATE OR REPLACE MACRO (\w+)\(", re.MULTILINE)
_CALL = re.compile(r"\b(_?surv_\w+)\(")
_COMMENT = re.compile(r"^\s*--.*$", re.MULTILINE)
_loaded: weakref.WeakKeyDictionary[DuckDBPyConnection, set[str]] = weakref.WeakKeyDictionary()


def sql_folder() -> Path:
    """The folder of SQL files: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parent.parent
    return next(folder for folder in (package.parent / "sql", package / "sql") if (folder / "00_input.sql").exists())


@functools.cache
def definitions() -> dict[str, str]:
    """Each macro's statement, by name, in an order in which they can be created."""
    statements = {}
    for path in sorted(sql_folder().glob("*.sql")):
        text = _COMMENT.sub("", path.read_text(encoding="utf-8"))
        starts = list(_DEFINITION.finditer(text))
        for start, end in zip(starts, [*(match.start() for match in starts[1:]), len(text)], strict=True):
            statements[start[1]] = text[start.start() : end].strip()
    return statements


def sources_for(script: str) -> str:
    """The definitions of the counting macros that some SQL calls, with their comments."""
    return _sources(frozenset(_CALL.findall(script)) if "surv_" in script else frozenset())


@functools.cache
def _sources(called: frozenset[str]) -> str:
    needed = needed_by(" ".join(f"{name}()" for name in called))
    return "".join(f"{temporary(source)}\n\n" for name, source in _counting_macros().items() if name in needed)


@functools.cache
def _counting_macros() -> dict[str, str]:
    """The source of each macro that does more than read values, with the comment above it."""
    paths = sorted(sql_folder().glob("*.sql"))[1:]
    paragraphs = (text for path in paths for text in path.read_text(encoding="utf-8").split("\n\n"))
    return {found[1]: text.strip() for text in paragraphs if (found := _DEFINITION.search(text))}


def needed_by(sql: str) -> list[str]:
    """The macros that `sql` calls, directly or not, in an order in which they can be created."""
    names = {inner for name in set(_CALL.findall(sql)) & definitions().keys() for inner in _closure(name)}
    return [name for name in definitions() if name in names]


@functools.cache
def _closure(name: str) -> frozenset[str]:
    called = set(_CALL.findall(definitions()[name])) & definitions().keys() - {name}
    return frozenset({name}).union(*map(_closure, called))


def load(connection: DuckDBPyConnection, sql: str, *, again: bool = False) -> None:
    """Create the macros that `sql` needs as temporary ones, which stay out of the user's database."""
    loaded = _loaded.setdefault(connection, set())
    for name in needed_by(sql):
        if again or name not in loaded:
            connection.execute(temporary(definitions()[name]))
            loaded.add(name)


def temporary(statement: str) -> str:
    """The same definition, for this connection only."""
    return statement.replace("CREATE OR REPLACE MACRO", "CREATE OR REPLACE TEMP MACRO", 1)


def share_macros(connection: DuckDBPyConnection) -> None:
    """Create every macro in the database itself, where its cursors see them too. Only for in-memory databases."""
    for statement in definitions().values():
        connection.execute(statement)
    mark_loaded(connection)


def mark_loaded(connection: DuckDBPyConnection) -> None:
    """Record that a connection sees every macro already."""
    _loaded[connection] = set(definitions())
