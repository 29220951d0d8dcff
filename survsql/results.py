"""What every result has: a table, its counts, a report, and the Arrow stream interface."""

import html
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import polars as pl

from survsql.data.pickling import packed, unpacked
from survsql.data.rules import Tally
from survsql.errors import count_of

T = TypeVar("T")

_ROWS_SHOWN = 40


@dataclass_transform(kw_only_default=True, frozen_default=True)
def result(cls: type[T]) -> type[T]:
    """Make a class a frozen, keyword-only dataclass that keeps the `repr` of `Result`."""
    return dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


@result
class Result:
    """The base of every result.

    Attributes
    ----------
    sql
        The SQL that was run.
    """

    sql: str = ""
    _tally: Tally | None = None
    _landmark: float | None = None

    @property
    def table(self) -> pl.DataFrame:
        """The result as a Polars frame. An undefined number is null."""
        raise NotImplementedError

    @property
    def n(self) -> float | None:
        """The number of rows used, each counted by its frequency weight."""
        return None if self._tally is None else self._tally.n

    @property
    def n_events(self) -> float | None:
        """The number of events among them, or None if no events were read."""
        return None if self._tally is None or not self._tally.has_events else self._tally.n_events

    @property
    def dropped(self) -> Mapping[str, int]:
        """The number of rows dropped, by reason."""
        return {} if self._tally is None else dict(self._tally.dropped)

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped."""
        return sum(self.dropped.values())

    def _title(self) -> str:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        """Lines under the table in a report."""
        return []

    def _shown(self) -> pl.DataFrame:
        """The table in a report."""
        return self.table

    def _frames(self) -> Iterator[pl.DataFrame]:
        """The table in one or more pieces, for writers that need not hold it whole."""
        yield self.table

    def _heading(self) -> list[str]:
        if self._tally is None:
            return [self._title()]
        counts = f"n = {self._tally.n:,.12g}"
        counts += f", {count_of(self._tally.n_events, 'event')}" if self._tally.has_events else ""
        counts += "" if self._landmark is None else f" after the landmark at {self._landmark:g}"
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in self.dropped.items())
        return [self._title(), counts + (f", {count_of(self.n_dropped, 'row')} dropped ({reasons})" if reasons else "")]

    def __repr__(self) -> str:
        parts = ["\n".join(self._heading()), text_table(self._shown(), _ROWS_SHOWN), "\n".join(self._notes())]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        title, *counts = map(html.escape, self._heading())
        frame = self._shown()
        body = row(frame.columns, "th") + "".join(row(cells, "td") for cells in _cells(frame, _ROWS_SHOWN))
        notes = "<br>".join(map(html.escape, self._notes()))
        return f"<div><p><b>{title}</b><br>{''.join(counts)}</p><table>{body}</table><p>{notes}</p></div>"

    def __getstate__(self) -> dict[str, Any]:
        return packed(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unpacked(state))

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return self.table.to_arrow().__arrow_c_stream__(requested_schema)


@result
class Table(Result):
    """A result that is one small table."""

    _table: pl.DataFrame
    _name: str = ""
    _footer: Sequence[str] = ()

    @property
    def table(self) -> pl.DataFrame:
        """The result as a Polars frame. An undefined number is null."""
        return self._table.clone()

    def _title(self) -> str:
        return self._name

    def _notes(self) -> list[str]:
        return list(self._footer)


class WideFrame(pl.DataFrame):
    """A Polars frame that prints every column, as a report does."""

    def __str__(self) -> str:
        return text_table(self, _ROWS_SHOWN)

    __repr__ = __str__


def nan_to_null(frame: pl.DataFrame) -> pl.DataFrame:
    """An undefined number is NULL, never NaN."""
    return pl.DataFrame([c.fill_nan(None) if c.dtype.is_float() and _has_nan(c) else c for c in frame])


def _has_nan(column: pl.Series) -> bool:
    """A sum is NaN if any of its terms is, and costs a small frame a tenth of what `is_nan` does."""
    return math.isnan(column.sum())


def format_value(value: object) -> str:
    """One cell of a report: five significant digits, and whole numbers in full."""
    if value is None:
        return "NULL"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.5g}"
    return str(value)


def format_test(name: str, statistic: float, df: float, p_value: float | None) -> str:
    """One line of a report for a chi-square test."""
    shown = "undefined" if p_value is None else "< 1e-300" if p_value < 1e-300 else f"= {p_value:.4g}"
    return f"{name} = {format_value(statistic)} on {df:g} df, p {shown}"


def text_table(frame: pl.DataFrame, most_rows: int | None = None) -> str:
    """A frame as aligned text. Beyond `most_rows`, the middle is left out."""
    rows = [frame.columns, *_cells(frame, most_rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = [str.rjust if kind.is_numeric() else str.ljust for kind in frame.dtypes]
    lines = ["  ".join(pad(cell, n) for cell, n, pad in zip(row, widths, align, strict=True)).rstrip() for row in rows]
    if most_rows is not None and frame.height > most_rows:
        lines.append(f"({frame.height:,} rows)")
    return "\n".join(lines)


def _cells(frame: pl.DataFrame, most_rows: int | None) -> list[list[str]]:
    if most_rows is None or frame.height <= most_rows:
        return [[format_value(value) for value in row] for row in frame.iter_rows()]
    half = most_rows // 2
    return [*_cells(frame.head(half), None), ["..."] * frame.width, *_cells(frame.tail(half), None)]


def csv_text(frame: pl.DataFrame, *, header: bool = True) -> str:
    """A frame as CSV that is safe to open in a spreadsheet."""
    safe = pl.DataFrame([_as_cells(column).alias(_as_cells(pl.Series([column.name]))[0]) for column in frame])
    return safe.write_csv(include_header=header)


def _as_cells(column: pl.Series) -> pl.Series:
    """A spreadsheet runs text that begins with = + - or @ as a formula; an apostrophe before it keeps it text."""
    if column.dtype.is_nested() or column.dtype in (pl.Duration, pl.Binary):
        column = pl.Series([None if value is None else str(value) for value in column.to_list()], dtype=pl.String)
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return column
    text = column.cast(pl.String)
    risky = text.str.contains(r"^\s*[=+\-@]|^[\t\r]") & ~text.str.contains(r"^[+-]?[\d.]*$")
    return ("'" + text).zip_with(risky.fill_null(False), text)


def frames_of(found: Result) -> Iterator[pl.DataFrame]:
    """A result's table in one or more pieces, for writers that need not hold it whole."""
    return found._frames()


def report_lines(found: Result) -> tuple[list[str], list[str]]:
    """The lines above the table in a result's report, and those below it."""
    return found._heading(), found._notes()


def tally_of(found: Result) -> Tally | None:
    """A result's counts, for another that is made from it."""
    return found._tally


def landmark_of(found: Result) -> float | None:
    """The time from which a result's follow-up was analysed, if it has a landmark."""
    return found._landmark


def titled(found: Result, title: str, table: pl.DataFrame) -> Table:
    """Another table with a result's counts."""
    return Table(sql=found.sql, _tally=found._tally, _landmark=found._landmark, _table=table, _name=title)
