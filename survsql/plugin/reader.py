"""The files that a `surv_*` macro names, read by the same code as in Python.

DuckDB asks for their SQL while it binds the query. That connection is busy then, so the files are opened on a database
of survsql's own.
"""

import glob
import os
import re
import secrets
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.fields import Table
from survsql.data.formats.options import ReadOptions
from survsql.data.reading.files import Files, looks_like_path
from survsql.engine import settings
from survsql.engine.database import private_folder
from survsql.engine.quoting import identifier, literal
from survsql.engine.session import Session
from survsql.errors import DataError, quiet

_MOST_KEPT = 16
_DUCKDB_ONLY = (".db", ".ddb", ".duckdb", ".avro")
_JSON = re.compile(r"\.(nd)?jsonl?(\.gz|\.zst)?$", re.IGNORECASE)
_CHANGED_BY_PARQUET = ("enum", "interval", "hugeint", "uhugeint")
_WORD = re.compile(r"""'(?:[^']|'')*'|"((?:[^"]|"")*)"|(\w+)\b(?!\()""")  # in SQL: a string, a quoted name, a name
_FORMULA_WORD = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|([\w.]+)(?![\w.(])""")


def local_paths(named: str | Sequence[str] | None, context: dict[str, Any]) -> list[str] | None:
    """The files that a table argument names. None leaves it to DuckDB: a table, a URL, or where files are forbidden.

    A bare word is a table, even beside a folder of that name: from here, the query's WITH steps cannot be seen.
    """
    names = [named] if isinstance(named, str) else named
    if not names or not context["may_read_files"] or not all(isinstance(name, str) for name in names):
        return None
    paths = []
    for name in names:
        if name.isidentifier() or "://" in name or name.lower().endswith(_DUCKDB_ONLY) or _is_quoted(name):
            return None
        if name.startswith("~/") and context["home_directory"]:
            name = context["home_directory"] + name[1:]
        elsewhere = (os.path.join(folder, name) for folder in context["search_path"].split(",") if folder)
        if context["search_path"] and not glob.glob(name, recursive=True):
            name = next((path for path in elsewhere if glob.glob(path, recursive=True)), name)
        if not looks_like_path(name):
            return None
        paths.append(os.path.abspath(os.path.expanduser(name)))
    return paths


def _is_quoted(name: str) -> bool:
    """Whether a name is that of a table in double quotes, which may hold any mark."""
    return name.endswith('"') and not os.path.exists(name)


@dataclass
class Reading:
    """Files, and the SQL by which the user's connection reads them."""

    files: Files
    table: Table
    sql: str
    stamps: object  # they change when a file does
    copy: "_Copy | None"
    warnings: Sequence[Warning]  # from opening the files

    def refuse_unusable(self, expressions: Iterable[str], formulas: Iterable[str]) -> None:
        """Raise, as Python would, if an argument names a column that cannot be read, or that SQL would mistake."""
        lowered = [name.lower() for name in self.table.names]
        hidden = {name for i, name in enumerate(self.table.names) if lowered.index(name.lower()) < i}
        problems = {name.lower(): (name, problem) for name, problem in self.table.problems.items()}
        for pattern, texts in ((_WORD, expressions), (_FORMULA_WORD, formulas)):
            for text in texts:
                for word in (quoted.replace('""', '"') or bare for quoted, bare in pattern.findall(text)):
                    if word in hidden:
                        raise DataError(
                            f"SQL cannot tell the column {word!r} from one that differs only in case. Rename one of "
                            f"them, or call it {word + '_1'!r}."
                        )
                    if word.lower() in problems and "strptime" not in text.lower():
                        raise DataError(
                            "The column {!r} {} To use ss.read in SQL, give it a name: ".format(*problems[word.lower()])
                            + "con.register('cohort', ss.read(...)), or survsql sql --table cohort=FILE."
                        )


class Reader:
    """Opens files for one connection, and remembers the last few, since a query asks for each several times."""

    def __init__(self) -> None:
        self._readings: dict[object, Reading] = {}
        self._lock = threading.Lock()

    def read(
        self, paths: Sequence[str], context: dict[str, Any], cursor: Callable[[], DuckDBPyConnection]
    ) -> Reading | None:
        """The files as they are now. None is for JSON that only DuckDB reads, such as one array of objects."""
        is_usual = not settings.unusual(context["settings"])
        key, stamps = (tuple(paths), context["time_zone"], is_usual), _stamps(paths)
        with self._lock:
            reading = self._readings.pop(key, None)
            if reading is None or reading.stamps != stamps:
                files = Files(paths, ReadOptions())
                try:
                    with quiet() as unsaid, cursor() as connection, _NotingSession(connection) as session:
                        table = files.table(session)
                        copy = None if is_usual and not session.has_attached else _Copy(session, table)
                except DataError:
                    if all(map(_JSON.search, paths)):
                        return None
                    raise
                reading = Reading(files, table, _select(copy.table if copy else table, table), stamps, copy, unsaid)
            self._readings[key] = reading
            if len(self._readings) > _MOST_KEPT:
                del self._readings[next(iter(self._readings))]
        return reading


class _NotingSession(Session):
    """A session that tells whether any rows come through Python, where only its own connection can see them."""

    def __init__(self, connection: DuckDBPyConnection) -> None:
        super().__init__(connection)
        self.has_attached = False

    def attach(self, purpose: str, data: object) -> str:
        self.has_attached = True
        return super().attach(purpose, data)


class _Copy:
    """Rows as Parquet in a private folder, which goes when this does. Any connection reads them alike."""

    def __init__(self, session: Session, table: str) -> None:
        relation = session.relation(f"FROM {table}")
        written, read = [], []
        for i, (name, kind) in enumerate(zip(relation.columns, relation.types, strict=True)):
            as_text = kind.id in _CHANGED_BY_PARQUET
            written.append(f"{identifier(name)}{'::VARCHAR' * as_text} AS c{i}")
            read.append(f"CAST(c{i} AS {kind}) AS {identifier(name)}")
        parent = session.budget.directory
        folder = private_folder(self, parent if parent and os.path.isdir(parent) else None)
        path = os.path.join(folder, f"{secrets.token_hex(4)}.parquet")
        session.connection.execute(f"COPY (SELECT {', '.join(written)} FROM {table}) TO {literal(path)}")
        files = f"read_parquet({literal(glob.escape(path))}, hive_partitioning = false)"
        self.table = f"(SELECT {', '.join(read)} FROM {files})"


def _select(rows: str, known: Table) -> str:
    """A column that cannot be read is a VARIANT, so that `stop - start` binds, and is then refused with the reason."""
    casts = ", ".join(f"{name}::VARIANT AS {name}" for name in map(identifier, known.problems))
    return f"SELECT * REPLACE ({casts}) FROM {rows}" if casts else f"FROM {rows}"


def _stamps(paths: Sequence[str]) -> list[tuple[str, int, int]]:
    """The size and time of change of everything that the paths could name."""
    spellings = dict.fromkeys(each for path in paths for each in (glob.escape(path), path))
    patterns = [each for path in spellings for each in (path, os.path.join(path, "**"))]
    found = []
    for path in (path for pattern in patterns for path in glob.iglob(pattern, recursive=True)):
        with suppress(OSError):
            status = os.stat(path)
            found.append((path, status.st_size, status.st_ctime_ns))
    return found
