"""Turning paths, globs and folders into a SQL table expression."""

import glob
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import duckdb

from survsql.data.fields import Table
from survsql.data.formats import kinds
from survsql.data.formats.arrow_files import read_arrow
from survsql.data.formats.delimited import Layout, find_layout, read_cells, remote_layout
from survsql.data.formats.excel import read_sheet
from survsql.data.formats.json_lines import read_json
from survsql.data.formats.options import ReadOptions
from survsql.data.formats.packages import datasets_table, read_dataset
from survsql.data.formats.parquet import parquet_table, stored_levels
from survsql.data.formats.partitions import Partitions, beyond, constants, partition_types, partitions, root_folder
from survsql.data.formats.r_files import read_r
from survsql.data.formats.text_table import Part, TextTable, union
from survsql.data.reading.frames import Prepared
from survsql.data.rows.row_output import lasting_budget
from survsql.engine import tuning
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError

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
        # As a `Source` has them. They are known once `table` has been called.
        self.zones: dict[str, str] = {}
        self.value_types: dict[str, str] = {}
        self.is_local_parquet = False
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
        if self.is_local_parquet and sum(size for _, size, *_ in state) > tuning.LARGE_FILE_BYTES:
            session.stop_prefetching()
        return self._opened[1](session)

    def _open(self, session: Session, paths: Sequence[str], state: Sequence[tuple[str, int, int, int]]) -> Opened:
        found = {kinds.file_kind(path): path for path in paths}
        if len(found) > 1:
            first, second, *_ = found.values()
            raise DataError(f"{first!r} and {second!r} are of different kinds. Name one, as in 'folder/*.parquet'.")
        (kind,), budget, options, root = found, lasting_budget(session), self.options, root_folder(self.patterns)
        self.zones, self.value_types = {}, {}
        self.is_local_parquet = kind == "parquet" and not any(map(_is_remote, paths))
        if kind == "parquet":
            levels = stored_levels(paths) if options.categories else {}
            table, self.zones = parquet_table(paths, root, levels)
            self.value_types = {name: each.value_type for name, each in levels.items() if each.value_type}
            return lambda session: table
        if kind in ("arrow", "json", "r"):
            readers: dict[str, Callable[[str], Prepared]] = {
                "arrow": lambda path: read_arrow(path, options.categories, budget),
                "json": lambda path: read_json(session, path, options, budget),
                "r": lambda path: read_r(path, options, budget),
            }
            parts = list(map(readers[kind], paths))
            for part in parts:
                self.zones |= part.zones
                self.value_types |= part.value_types
            return partial(_stacked, parts=parts, folders=[partitions(path, root) for path in paths])
        if kind in kinds.STATISTICAL.values():
            return partial(datasets_table, datasets=[read_dataset(path, kind, options, budget) for path in paths])
        if kind == "excel":
            sheets = tuple(read_sheet(path, options, budget) for path in paths)
            return TextTable(sheets, options).surveyed(session).table
        if (text := _remembered.get((state, options, root))) is None:
            text = _text_table(session, paths, root, options)
            if sum(size for _, size, *_ in state) >= _LARGE and all(part.cells is None for part in text.parts):
                with _lock:
                    if len(_remembered) >= _MOST_REMEMBERED:
                        del _remembered[next(iter(_remembered))]
                    _remembered[state, options, root] = text
        return text.table


def looks_like_path(text: str) -> bool:
    """Whether a string that names no table was meant as a file."""
    return os.path.exists(text) or text.lower().endswith(kinds.SUFFIXES) or any(mark in text for mark in "/\\*")


def _stacked(session: Session, parts: Sequence[Prepared], folders: Sequence[Partitions]) -> Table:
    """Copies of files one below the other, each with the columns that its folders add."""
    types = partition_types([pair for pairs in folders for pair in pairs])
    selects = [
        f"SELECT *{constants(beyond(pairs, part.names), types)} FROM {part.table(session)}"
        for part, pairs in zip(parts, folders, strict=True)
    ]
    problems = {name: problem for part in parts for name, problem in part.problems.items()}
    return Table(union(selects), parts[0].names, problems)


def _text_table(session: Session, paths: Sequence[str], root: str, options: ReadOptions) -> TextTable:
    """DuckDB reads the files in place if it can. If not, Python copies their cells, or says which line is at fault."""
    budget = lasting_budget(session)

    def copied(part: Part) -> Part:
        batches = itertools.chain.from_iterable(read_cells(path, part.layout) for path in part.paths)
        return part if part.cells else replace(part, cells=Spool(budget).extend(batches))

    def shape(path: str) -> tuple[Layout, Partitions]:
        layout = remote_layout(session, path) if _is_remote(path) else find_layout(path, options.encoding)
        return layout, beyond(partitions(path, root), layout.names)

    parts = [Part(layout, tuple(run), pairs) for (layout, pairs), run in itertools.groupby(paths, shape)]
    parts = [part if part.layout.suits_duckdb else copied(part) for part in parts]
    # On a cursor of its own, so that a refusal cannot fail the user's transaction.
    with Session(session.cursor()) as trial:
        try:
            return TextTable(tuple(parts), options).surveyed(trial)
        except duckdb.InvalidInputException:
            if any(map(_is_remote, paths)):
                raise
            return TextTable(tuple(map(copied, parts)), options).surveyed(trial)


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
    """A file itself, or a folder's Parquet and CSV files (failing those, Arrow or JSON), without markers."""
    if not os.path.isdir(path):
        name = os.path.basename(path)
        return [] if name == "_SUCCESS" or name.startswith("~$") else [path]  # the second is Excel's lock
    found = []
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted(name for name in subfolders if "=" in name or not name.startswith((".", "_")))
        found += [os.path.join(folder, name) for name in sorted(names) if not name.startswith((".", "_"))]
    choices = (kinds.PARQUET + kinds.TEXT, kinds.ARROW, kinds.JSON)
    return next(filter(None, ([name for name in found if name.lower().endswith(choice)] for choice in choices)), [])
