"""Delimited text: its layout, found from the first rows, and two ways to read its cells.

DuckDB's own detection is not used: it can take good rows for a preamble, or a row that begins with # for a comment.
"""

import codecs
import csv
import glob
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from survsql.data.formats.cells import BLANKS
from survsql.data.formats.header import HEAD_ROWS, column_names, find_header
from survsql.engine.quoting import literal
from survsql.engine.session import Session
from survsql.errors import DataError, count_of

_HEAD_BYTES = 2**20
_BATCH_CELLS = 200_000
_DELIMITERS = "\t;|,"  # a tie goes to the earlier one, because commas may be decimal marks
_PACKINGS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_END = "\udfff"  # read after the last line: a row of its own, unless a quotation is still open
# What other code pages look like when read as Windows-1252: runs of accented letters, or rare signs beside them.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[¤¥¦¨¬¯¸¹¶ƒ†‡ˆ‰˜][^\x00-\x7f\xa0]|[^\x00-\x7f\xa0][¤¥¦¨¬¯¸¶ƒˆ˜]")
_UNDECODED = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class Layout:
    """How a file is written. `skip` counts the rows above the header; `encoding` is None for UTF-8 or Windows-1252."""

    names: tuple[str, ...]
    delimiter: str
    skip: int
    encoding: str | None
    packing: str | None

    @property
    def suits_duckdb(self) -> bool:
        """Whether DuckDB's reader is worth a try."""
        return self.encoding is None and self.delimiter != " "

    def reader(self, paths: Sequence[str], types: Sequence[str], missing: Sequence[str]) -> str:
        """SQL that reads files of this layout where they are, as the columns c0, c1, ..."""
        columns = ", ".join(f"c{i}: {literal(kind)}" for i, kind in enumerate(types))
        listed = literal(path if "://" in path else glob.escape(path) for path in paths)
        marks = [mark for mark in missing if self.delimiter not in mark and '"' not in mark]
        return (
            f"read_csv({listed}, auto_detect = false, header = true, skip = {self.skip}, "
            f"delim = {literal(self.delimiter)}, quote = '\"', escape = '\"', hive_partitioning = false, "
            f"compression = {literal(self.packing or 'none')}, nullstr = {literal(['', *marks])}, "
            f"columns = {{{columns}}})"
        )


def find_layout(path: str, encoding: str | None) -> Layout:
    """A file's layout, from its first rows."""
    with open(path, "rb") as file:
        start = file.read(4)
    packing = next((name for mark, name in _PACKINGS.items() if start.startswith(mark)), None)
    with _explained(path), pa.input_stream(path, compression=packing) as stream:
        head = stream.read(_HEAD_BYTES)
    encoding = _encoding(head, encoding)
    with _explained(path):
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("strict" if encoding else "surrogateescape")
        lines = list(itertools.islice(io.StringIO(decoder.decode(head), newline=""), 5 * HEAD_ROWS))
    for number in (number for number, line in enumerate(lines, 1) if "\0" in line):
        raise DataError(
            f"Line {number:,} of {path!r} has a zero byte, which text does not. The file is damaged, or packed, or "
            "not CSV, Parquet, Arrow, JSON lines, Excel, Stata, SAS, SPSS or R data."
        )
    lines = list(_decoded(lines, path))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.DOTALL) if lines else None
    delimiter = declared[1] if declared and declared[1] in _DELIMITERS else _delimiter(lines)
    rows = _head_rows(lines, delimiter)
    skip = find_header([[] if declared and i == 0 else row for i, row in enumerate(rows)], path)
    return Layout(column_names(rows[skip]), delimiter, skip, encoding, packing)


def remote_layout(session: Session, url: str) -> Layout:
    """The layout of a file that only DuckDB can reach. Its header must be its first line."""
    ((delimiter, columns),) = session.rows(
        f"SELECT Delimiter, Columns FROM sniff_csv({literal(url)}, header = true, skip = 0, all_varchar = true)"
    )
    return Layout(column_names([column["name"] for column in columns]), delimiter, 0, None, "auto")


def read_cells(path: str, layout: Layout) -> Iterator[pa.RecordBatch]:
    """The cells of a file that DuckDB refuses, a batch at a time, as the text columns c0, c1, ..."""
    width = len(layout.names)
    with _explained(path), pa.input_stream(path, compression=layout.packing) as stream:
        errors = "strict" if layout.encoding else "surrogateescape"
        text = io.TextIOWrapper(stream, layout.encoding or "utf-8", errors, newline="")
        reader = _reader(_decoded(text, path), layout.delimiter)
        rows: list[list[str]] = []
        line = 0
        for place, row in enumerate(reader):
            first_line, line = line + 1, reader.line_num
            if place <= layout.skip or row == [_END] or not "".join(row).strip(BLANKS):
                continue
            if row[-1].endswith(_END):
                raise DataError(f"Line {first_line:,} of {path!r} opens a quotation that is never closed.")
            if len(row) < width or "".join(row[width:]).strip(BLANKS):
                raise DataError(
                    f"Line {first_line:,} of {path!r} has {count_of(len(row), 'cell')}, but the header has {width}: "
                    f"{layout.delimiter.join(row)[:100]!r}. Correct or remove that line."
                )
            rows.append(row[:width])
            if len(rows) * width >= _BATCH_CELLS:
                yield text_batch(rows, width)
                rows = []
        yield text_batch(rows, width)


def text_batch(rows: Sequence[Sequence[str]], width: int) -> pa.RecordBatch:
    """Rows of cells as the text columns c0, c1, ..."""
    columns = zip(*rows, strict=True) if rows else [()] * width
    return pa.record_batch({f"c{i}": pa.array(column, pa.string()) for i, column in enumerate(columns)})


def _encoding(head: bytes, given: str | None) -> str | None:
    """A byte-order mark wins. Without one, UTF-16 shows in the zero byte that goes with each ASCII character."""
    if marked := next((name for mark, name in _MARKED.items() if head.startswith(mark)), None):
        return marked
    if given or head.startswith(codecs.BOM_UTF8):
        return None if head.startswith(codecs.BOM_UTF8) else given
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoded(lines: Iterable[str], path: str) -> Iterator[str]:
    """Lines that are not UTF-8 are read as Windows-1252, unless others show that the file is UTF-8 after all."""
    seen: dict[bool, int] = {}
    for number, line in enumerate(lines, 1):
        if not line.isascii():
            legacy = bool(_UNDECODED.search(line))
            seen.setdefault(legacy, number)
            try:
                line = line.encode("utf-8", "surrogateescape").decode("cp1252") if legacy else line.lstrip("\ufeff")
                if len(seen) > 1 or (legacy and _NOT_WESTERN.search(line)):
                    raise UnicodeError
            except UnicodeError:
                raise DataError(
                    f"Line {seen[True]:,} of {path!r} is not UTF-8, and does not look like Windows-1252. Name "
                    "its encoding, as in ss.read(path, encoding='shift_jis') or --encoding shift_jis."
                ) from None
        yield line.removesuffix("\x1a")  # the end-of-file mark of DOS


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    lines = (line.strip(" \t\r\n").replace("\t", " ") + "\n" for line in lines) if delimiter == " " else lines
    return csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)


def _head_rows(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    try:
        rows = list(itertools.islice(_reader(lines, delimiter), HEAD_ROWS))
    except csv.Error:
        return []
    return [[cell.removesuffix(_END) for cell in row] for row in rows]


def _delimiter(lines: Sequence[str]) -> str:
    """The mark that splits the most rows into the same number of cells."""

    def agreement(delimiter: str) -> float:
        widths = Counter(len(row) for row in _head_rows(lines, delimiter) if "".join(row).strip(BLANKS))
        return max((count for width, count in widths.items() if width > 1), default=0) / max(widths.total(), 1)

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < 0.5 and agreement(" ") == 1:
        return " "
    return best if scores[best] else ","


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise DataError(f"Cannot decode {path!r}: {error}. Check its encoding.") from None
    except csv.Error as error:
        raise DataError(f"Cannot read {path!r}: {error}. Look for a quotation that is never closed.") from None
    except (OSError, pa.ArrowException) as error:
        raise DataError(f"Cannot read {path!r}: {error}") from None
