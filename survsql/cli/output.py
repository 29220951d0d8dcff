"""Writing results as a text table, CSV, JSON or Parquet."""

import itertools
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import polars as pl

from survsql.engine.budget import Budget
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.files import replacing
from survsql.results import csv_text, text_table
from survsql.verbs.running import Answer, tables_of
from survsql.verbs.stored import FitVerb

_HELD = "192 MiB"  # a limit of which a third is spent on rows that wait to be written; the rest wait on disk
_FORMATS = {".csv": "csv", ".json": "json", ".parquet": "parquet", ".parq": "parquet", ".pq": "parquet"}
# Suffixes by which a reader would expect a format that is not written.
_NOT_WRITTEN = re.compile(
    r"\.(tsv|tab|jsonl|ndjson|xls[xmb]?|ods|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata|arrows?|feather|ipc|avro|orc|h5|hdf5"
    r"|pkl|pickle|db|duckdb|sqlite3?|xml|ya?ml|html?|tex|docx?|rtf|pdf|png|svg|jpe?g|gz|bz2|xz|zst|zip)"
)


def output_format(asked: str | None, path: str | None) -> str:
    """The format to write: the one asked for, or that of the file's suffix. The two must not disagree."""
    suffix = Path(path or "").suffix.lower()
    if _NOT_WRITTEN.fullmatch(suffix):
        raise DataError(f"Cannot write {path!r}: survsql writes no {suffix} files. Use .parquet, .csv, .json or .txt.")
    chosen = asked or _FORMATS.get(suffix, "table")
    if chosen != _FORMATS.get(suffix, chosen) or (chosen, suffix) == ("parquet", ".txt"):
        raise DataError(f"Cannot write the format {chosen!r} to {path!r}: its suffix would mislead. Change the name.")
    if chosen == "parquet" and path is None:
        raise DataError("Parquet is written only to a file. Name one with --output.")
    return chosen


def write_answers(answers: Sequence[Answer], style: str, path: str | None) -> None:
    """As rows, or as a report for each answer."""
    if style != "table" or answers[0].report() is None:
        write_frames((frame for answer in answers for frame in answer.frames()), style, path)
        return
    with _destination(path) as out:
        for i, answer in enumerate(answers):
            if answer.verb.is_document:
                print(repr(answer.values[-1]), file=out)
                continue
            heading, notes = answer.report() or ([], [])
            print(*[""] * (i > 0), *heading, "", sep="\n", file=out)
            shown = answer.values[-2] if isinstance(answer.verb, FitVerb) else answer.values[-1]
            _write_table(tables_of(shown), out)
            if notes:
                print("", *notes, sep="\n", file=out)


def write_frames(frames: Iterable[pl.DataFrame], style: str, path: str | None) -> None:
    """Write one table that comes in pieces."""
    if style == "parquet":
        assert path is not None
        _write_parquet(frames, path)
        return
    with _destination(path) as out:
        {"table": _write_table, "csv": _write_csv, "json": _write_json}[style](frames, out)


def _write_parquet(frames: Iterable[pl.DataFrame], path: str) -> None:
    """A file has one schema, but a column that is all NULL in one group has no type there. So the pieces wait."""
    import pyarrow.parquet as pq

    budget = Budget(_HELD, 1, None)
    empty, runs = [], []
    for schema, run in itertools.groupby(frames, key=lambda frame: frame.schema):
        empty.append(pl.DataFrame(schema=schema))
        runs.append(Spool(budget).extend(run))
    whole = pl.concat(empty, how="diagonal_relaxed")
    with replacing(path) as scratch, pq.ParquetWriter(scratch, whole.to_arrow().schema) as writer:
        for frame in (frame for run in runs for frame in run.frames()):
            writer.write_table(pl.concat([whole, frame], how="diagonal_relaxed").to_arrow())


@contextmanager
def _destination(path: str | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
    else:
        with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            yield file


def _write_table(frames: Iterable[pl.DataFrame], out: TextIO) -> None:
    """Columns are aligned a page at a time."""
    page: list[pl.DataFrame] = []
    for frame in frames:
        if sum(map(len, page)) >= 100_000:
            print(text_table(pl.concat(page, how="vertical_relaxed")), file=out)
            page = []
        page.append(frame)
    print(text_table(pl.concat(page, how="vertical_relaxed")), file=out)


def _write_csv(frames: Iterable[pl.DataFrame], out: TextIO) -> None:
    for i, frame in enumerate(frames):
        out.write(csv_text(frame, header=i == 0))


def _write_json(frames: Iterable[pl.DataFrame], out: TextIO) -> None:
    """An array of objects. JSON has no infinity, so one is written as null."""
    separator = "\n"
    out.write("[")
    for frame in frames:
        for row in frame.iter_rows(named=True):
            finite = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
            out.write(separator + json.dumps(finite, ensure_ascii=False, default=str))
            separator = ",\n"
    out.write("\n]\n")
