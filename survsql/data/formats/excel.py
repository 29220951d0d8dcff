"""A spreadsheet's cells as text, so that they are typed by the rules for CSV."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from survsql.data.formats.cells import BLANKS
from survsql.data.formats.delimited import Layout
from survsql.data.formats.header import HEAD_ROWS, column_names, find_header
from survsql.data.formats.libraries import library
from survsql.data.formats.options import ReadOptions
from survsql.data.formats.text_table import Part
from survsql.engine.budget import Budget
from survsql.engine.spool import Spool
from survsql.errors import DataError

_DEPENDS_ON_MARK = r"^\s*[-+−]?(\d{1,3}\.\d{3}|[\d. ]*,[\d,.]+)\s*$"
_NUMBER = r"^[-+−]?[\d.,][\d.,'’\s]*([eE][-+]?\d+)?$"
_LONGEST_DURATION = "1975"  # the library shows a duration as that long after 1900, or after 1904


def read_sheet(path: str, options: ReadOptions, budget: Budget) -> Part:
    """One sheet, which is loaded whole. A duration becomes its number of days."""
    with library("fastexcel", path) as fastexcel:
        book = fastexcel.read_excel(path)
        if options.sheet not in (None, *book.sheet_names):
            raise DataError(
                f"{path!r} has no sheet {options.sheet!r}. It has {', '.join(map(repr, book.sheet_names))}."
            )
        for name in book.sheet_names if options.sheet is None else [options.sheet]:
            sheet = book.load_sheet(name, header_row=None, dtypes="string")
            if options.sheet is not None or (sheet.height and sheet.visible == "visible"):
                break
        texts = sheet.to_polars()
        head = [[cell or "" for cell in row] for row in texts.head(HEAD_ROWS).rows()]
        skip = find_header(head, path)
        numbers = _numbers(book, name, texts)
        durations = _durations(book, name, texts, skip + 1)
    cells = {}
    for i, text in enumerate(texts):
        number = numbers[text.name]
        if (days := durations.get(text.name)) is not None:
            number = days.fill_null(number)
            text = days.cast(pl.String).str.strip_suffix(".0").fill_null(text)
        cells[f"c{i}"] = _in_full(text[skip + 1 :], number[skip + 1 :], options.missing)
    layout = Layout(column_names(head[skip]), "", skip, None, None)
    return Part(layout, (path,), cells=Spool(budget).extend([pl.DataFrame(cells)]))


def _cells(book: Any, sheet: str, dtype: str) -> pl.DataFrame:
    cells: pl.DataFrame = book.load_sheet(sheet, header_row=None, dtypes=dtype).to_polars()
    return cells


def _numbers(book: Any, sheet: str, texts: pl.DataFrame) -> pl.DataFrame:
    """The cells that hold numbers. The library takes the text 2.249 for one too, but never for a truth value."""
    numbers = _cells(book, sheet, "float")
    if not any(text.str.contains(_DEPENDS_ON_MARK).any() for text in texts):
        return numbers
    truths = _cells(book, sheet, "boolean")
    return pl.DataFrame([number.set(truths[number.name].is_null(), None) for number in numbers])


def _durations(book: Any, sheet: str, texts: pl.DataFrame, first_row: int) -> dict[str, pl.Series]:
    """The days in each column that is formatted as elapsed time, such as [h]:mm, or as a time with no date."""
    early = {}
    for text in texts:
        is_time = (
            text.str.contains(r"^(\d{4}-\d\d-\d\d \d\d:|-?PT?\d)").fill_null(False).scatter(range(first_row), False)
        )
        if is_time.any() and not text.filter(is_time).is_between(pl.lit(_LONGEST_DURATION), pl.lit("A")).any():
            early[text.name] = int(is_time.arg_true()[0])
    if not early:
        return {}
    cells = _cells(book, sheet, "duration")
    found = {}
    for name, row in early.items():
        days = cells[name].dt.total_milliseconds() / 86_400_000
        # Only the type that the library infers, here from one cell, tells a duration from a date.
        alone = book.load_sheet(sheet, header_row=None, skip_rows=row + _blank_rows(book, sheet, texts), n_rows=1)
        if (days.drop_nulls() < 1).all() or alone.available_columns()[texts.columns.index(name)].dtype == "duration":
            found[name] = days
    return found


def _blank_rows(book: Any, sheet: str, texts: pl.DataFrame) -> int:
    """The empty rows at the top of a sheet, which the library counts only when it is told to skip rows."""
    return int(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string").height) - texts.height


def _in_full(text: pl.Series, number: pl.Series, missing: Sequence[str]) -> pl.Series:
    """The library rounds a number to 9 decimals as it makes text of it; the number itself has the rest.

    A stored number has no decimal mark, so among other numbers 2.249 is written 2249e-3, which says nothing about
    the mark of those that are text.
    """
    is_fraction = text.cast(pl.Float64, strict=False).is_not_null() & (number != number.round()).fill_null(False)
    is_fraction &= ~text.is_in(list(missing)).fill_null(False)
    if not is_fraction.any():
        return text
    digits = number.cast(pl.String)
    others = text.filter(number.is_null()).str.strip_chars(BLANKS)
    if (others.str.contains(_NUMBER) | others.is_in(["", *missing])).all() and not others.str.contains(r"^0\d+$").any():
        parts = digits.str.extract_groups(r"^(-?\d+)\.?(\d*)(?:e(.+))?$").struct.unnest()
        power = parts["3"].cast(pl.Int64).fill_null(0) - parts["2"].str.len_bytes().cast(pl.Int64)
        digits = parts["1"] + parts["2"] + "e" + power.cast(pl.String)
    return digits.zip_with(is_fraction, text)
