"""Turning paths, globs and folders into a SQL table expression."""

import glob
import itertools
import os
import threading
import urllib.parse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import duckdb

from survsql.data.exact_values import zones_of
from survsql.data.fields import Table
from survsql.data.formats.delimited import Layout, find_layout, read_cells, remote_layout
from survsql.data.formats.options import ReadOptions
from survsql.data.formats.packages import EXCEL, STATISTICAL, datasets_table, read_dataset, read_sheet
from survsql.data.formats.parquet import file_schema, parquet_table
from survsql.data.formats.text_table import Part, TextTable
from survsql.data.row_output import lasting_budget
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError

_PARQUET = (".parquet", ".parq", ".pq")
_TEXT = tuple(kind + packed for kind in (".csv", ".tsv", ".txt") for packed in ("", ".gz", ".zst"))
_SUFFIXES = (*_PARQUET, *_TEXT, *EXCEL, *STATISTICAL)
_LARGE = 2**24  # bytes of text whose types are worth remembering from one call to the next
_MOST_REMEMBERED = 32

Opened = Callable[[Session], Table]
_remembered: dict[object, TextTable] = {}
_lock = threading.Lock()


class Files:
    """Paths, globs and folders, with what has been learned by opening them; that lasts until a file changes.

    A file that DuckDB cannot read in place is copied to a spool, which has no name on disk and goes when this does.
    """

    def __init__(self, patterns: Sequence[str], options: ReadOptions) -> None:
        self.patterns = tuple(p if _is_remote(p) else os.path.abspath(os.path.expanduser(p)) for p in patterns)
        self.options = options
        self.zones: dict[str, str] = {}  # of timestamp columns; known once `table` has been called
        self._opened: tuple[object, Opened] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Files, (self.patterns, self.options)

    def __repr__(self) -> str:
        return ", ".join(map(repr, self.patterns))

    def table(self, session: Session) -> Table:
        """SQL that reads the files."""
        try:
            paths = [path for pattern in self.patterns for path in _expand(pattern)]
            state = tuple((path, *_stamp(path)) for path in paths)
            if self._opened is None or self._opened[0] != state:
                self._opened = state, self._open(session, paths, state)
        except OSError as error:
            raise DataError(f"Cannot read {error.filename or self.patterns[0]!r}: {error.strerror or error}.") from None
        return self._opened[1](session)

    def _open(self, session: Session, paths: Sequence[str], state: Sequence[tuple[str, int, int, int]]) -> Opened:
        kinds = {_kind(path): path for path in paths}
        if len(kinds) > 1:
            first, second, *_ = kinds.values()
            raise DataError(f"{first!r} and {second!r} are of different kinds. Name one, as in 'folder/*.parquet'.")
        (kind,), budget, options = kinds, lasting_budget(session), self.options
        if kind == "parquet":
            table = parquet_table(paths)
            self.zones = zones_of(file_schema(paths[0]))
            return lambda session: table
        if kind in STATISTICAL.values():
            return partial(datasets_table, datasets=[read_dataset(path, kind, options, budget) for path in paths])
        if kind == "excel":
            sheets = tuple(read_sheet(path, options, budget) for path in paths)
            return TextTable(sheets, options).surveyed(session).table
        if (text := _remembered.get((state, options))) is None:
            text = _text_table(session, paths, options)
            if sum(size for _, size, *_ in state) >= _LARGE and all(part.cells is None for part in text.parts):
                with _lock:
                    if len(_remembered) >= _MOST_REMEMBERED:
                        del _remembered[next(iter(_remembered))]
                    _remembered[state, options] = text
        return text.table


def looks_like_path(text: str) -> bool:
    """Whether a string that names no table was meant as a file."""
    return os.path.exists(text) or text.lower().endswith(_SUFFIXES) or any(mark in text for mark in "/\\*")


def is_local_text(path: str) -> bool:
    """Whether a name is that of delimited text on this machine."""
    return path.lower().endswith(_TEXT) and not _is_remote(path)


def _text_table(session: Session, paths: Sequence[str], options: ReadOptions) -> TextTable:
    """DuckDB reads the files in place if it can. If not, Python copies their cells, or says which line is at fault."""
    budget = lasting_budget(session)

    def copied(part: Part) -> Part:
        batches = itertools.chain.from_iterable(read_cells(path, part.layout) for path in part.paths)
        return part if part.cells else replace(part, cells=Spool(budget).extend(batches))

    def shape(path: str) -> tuple[Layout, tuple[tuple[str, str], ...]]:
        layout = remote_layout(session, path) if _is_remote(path) else find_layout(path, options.encoding)
        return layout, _partitions(path)

    parts = [Part(layout, tuple(run), constants) for (layout, constants), run in itertools.groupby(paths, shape)]
    parts = [part if part.layout.suits_duckdb else copied(part) for part in parts]
    # On a cursor of its own, so that a refusal cannot fail the user's transaction.
    with Session(session.connection.cursor()) as trial:
        try:
            return TextTable(tuple(parts), options).surveyed(trial)
        except duckdb.InvalidInputException:
            if any(map(_is_remote, paths)):
                raise
            return TextTable(tuple(map(copied, parts)), options).surveyed(trial)


def _partitions(path: str) -> tuple[tuple[str, str], ...]:
    """The columns that folders such as `site=3` give."""
    pairs = (folder.split("=") for folder in os.path.dirname(path).split(os.sep) if folder.count("=") == 1)
    return tuple(
        (name, "" if value == "__HIVE_DEFAULT_PARTITION__" else urllib.parse.unquote(value))
        for name, value in pairs
        if name
    )


def _stamp(path: str) -> tuple[int, int, int]:
    if _is_remote(path):
        return 0, 0, 0
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _is_remote(path: str) -> bool:
    return "://" in path


def _expand(pattern: str) -> list[str]:
    if _is_remote(pattern):
        return [pattern]
    path = os.path.abspath(os.path.expanduser(pattern))
    if os.path.isfile(path):
        return [path]
    if os.path.exists(path) and not os.path.isdir(path):
        raise DataError(f"{pattern!r} is a pipe or a device, which can be read only once. Save it as a file first.")
    matches = [path] if os.path.isdir(path) else sorted(glob.glob(path, recursive=True))
    found = list(dict.fromkeys(file for match in matches for file in _data_files(match)))
    if not found:
        raise DataError(f"No data file matches {pattern!r}. Check the path.")
    return found


def _data_files(path: str) -> list[str]:
    """A file itself, or the Parquet and CSV files below a folder, without markers such as `_SUCCESS`."""
    if not os.path.isdir(path):
        name = os.path.basename(path)
        return [] if name == "_SUCCESS" or name.startswith("~$") else [path]  # the second is Excel's lock
    found = []
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted(name for name in subfolders if "=" in name or not name.startswith((".", "_")))
        found += [
            os.path.join(folder, name)
            for name in sorted(names)
            if name.lower().endswith(_PARQUET + _TEXT) and not name.startswith((".", "_"))
        ]
    return found


def _kind(path: str) -> str:
    """By the suffix, unless the first bytes say otherwise: exports named .xls are often text, and the reverse."""
    suffix = os.path.splitext(path)[1].lower()
    if suffix in _PARQUET or _is_remote(path):
        return "parquet" if suffix in _PARQUET else "text"
    if suffix in STATISTICAL:
        return STATISTICAL[suffix]
    with open(path, "rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return "parquet"
    return "excel" if suffix in EXCEL and start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") else "text"
