"""A sheet as HTML, LaTeX, Markdown, Word or CSV. Whatever a label holds, it stays text."""

import importlib
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from survsql.errors import DataError, how_to_install
from survsql.files import replacing
from survsql.report.sheet import Sheet
from survsql.results import csv_text

_INDENT = "\N{NO-BREAK SPACE}" * 3
_APART = "\x01"  # stands between doubled braces, which great_tables would read as its notation for units
_MARKDOWN_MARKS = re.compile(r"[\\`*_\[\]|~$#@^{}]|^[-+](?= )|:(?=//)|(?<=www)\.")
_BRACKETS = re.compile(r"\(n = [^)]*\)")
_LONGEST_FLOAT = 35  # rows; a longer LaTeX table may break across pages
_LINE_POINTS = 465  # the width of a page's text, with margins of an inch

# What pdfLaTeX would refuse, or print as something else.
_MATHS = {"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "−": "-", "∞": r"\infty", "ο": "o", "|": "|"}
_MATHS |= {
    letter: "\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_MATHS |= {letter: _MATHS[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_MATHS |= {digit: f"^{unicodedata.digit(digit)}" for digit in "⁰⁴⁵⁶⁷⁸⁹"}
_MATHS |= {digit: f"_{unicodedata.digit(digit)}" for digit in "₀₁₂₃₄₅₆₇₈₉"}


def write_sheet(sheet: Sheet, path: str | os.PathLike[str]) -> None:
    """Write a sheet in the format that the path's suffix names."""
    texts: dict[str, Callable[[Sheet], str]] = {".html": as_page, ".tex": as_latex, ".md": as_markdown, ".csv": as_csv}
    suffix = Path(path).suffix.lower()
    if suffix not in (*texts, ".docx"):
        raise DataError(f"Cannot write {os.fspath(path)!r}: end the name with .html, .tex, .md, .docx or .csv.")
    with replacing(path) as scratch:
        if suffix == ".docx":
            as_word(sheet).save(os.fspath(scratch))
        else:
            scratch.write_text(texts[suffix](sheet), encoding="utf-8", newline="")


def as_html(sheet: Sheet, *, whole_page: bool = False) -> str:
    """A table with its styles, ruled as in a journal."""
    tables = _library("great_tables")
    table = _great_table(sheet, "").tab_options(
        table_font_size="14px",
        heading_align="left",
        heading_title_font_size="15px",
        heading_title_font_weight="bold",
        column_labels_font_weight="bold",
        table_border_top_style="hidden",
        table_border_bottom_style="hidden",
        table_body_hlines_style="none",
        data_row_padding="4px",
        data_row_padding_horizontal="10px",
        column_labels_padding_horizontal="10px",
        source_notes_font_size="12px",
        **{f"{part}_color": "#333333" for part in _RULES},
        **{f"{part}_width": "1px" for part in _RULES},
    )
    if indented := [i for i, row in enumerate(sheet.rows) if row.indented]:
        table = table.tab_style(tables.style.css("padding-left: 2em;"), tables.loc.body("c0", indented))
    return str(table.as_raw_html(make_page=whole_page)).replace(_APART, "")


_RULES = (
    "heading_border_bottom",
    "column_labels_border_top",
    "column_labels_border_bottom",
    "table_body_border_top",
    "table_body_border_bottom",
)


def as_page(sheet: Sheet) -> str:
    """A web page that has the table."""
    return as_html(sheet, whole_page=True)


def as_latex(sheet: Sheet) -> str:
    """A table to include in a document, in type small enough for it to fit the page."""
    widths = [max(map(len, column)) for column in zip(sheet.header, *sheet.body(_INDENT), strict=True)]
    points = min(max((_LINE_POINTS - 12 * len(widths)) / (0.52 * sum(widths)), 5), 10)
    table = _great_table(sheet, _INDENT).tab_options(table_font_size=f"{points / 0.75:.0f}px")
    text = str(table.as_latex(use_longtable=len(sheet.rows) > _LONGEST_FLOAT)).replace(_APART, "")
    text = "".join(f"${_MATHS[mark]}$" if mark in _MATHS else mark for mark in text).replace(_INDENT, r"\quad{}")
    text = re.sub(r"(?m)^\*", "{}*", re.sub(r"-(?=-)", "-{}", text))  # `\\*` is a command, and `--` a dash
    return f"% Needs \\usepackage{{booktabs, caption, longtable}}\n{text}"


def as_markdown(sheet: Sheet) -> str:
    """A pipe table, as GitHub and Pandoc read it."""

    def plain(text: str) -> str:
        return _MARKDOWN_MARKS.sub(r"\\\g<0>", re.sub(r"<(?![\d =])", "&lt;", text.replace("&", "&amp;")))

    def line(cells: list[str]) -> str:
        return f"| {' | '.join(cells)} |"

    table = [
        line([*map(plain, sheet.flat_header)]),
        line([":--", *[":-:"] * (len(sheet.header) - 1)]),
        *(line(["&emsp;" * row.indented + plain(row.label), *map(plain, row.cells)]) for row in sheet.rows),
    ]
    return "\n\n".join([f"**{plain(sheet.title)}**", "\n".join(table), *map(plain, sheet.notes)]) + "\n"


def as_csv(sheet: Sheet) -> str:
    """The header and the rows. Headings may repeat, so they are written as a row."""
    return csv_text(_frame([sheet.flat_header, *sheet.body("")]), header=False)


def as_word(sheet: Sheet) -> Any:
    """A document with the table, whose header repeats on each page. A wide table turns the page on its side."""
    docx = _library("docx")
    points, document = docx.shared.Pt, docx.Document()
    document.core_properties.author, document.core_properties.comments = "", ""
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = "Arial", points(9)
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = points(2)
    normal.paragraph_format.line_spacing = 1

    # A heading may wrap at its spaces, but not within a count; a cell should not wrap at all.
    header = [_BRACKETS.sub(lambda found: found[0].replace(" ", "\N{NO-BREAK SPACE}"), text) for text in sheet.header]
    longest_words = [max(heading.split(" "), key=len) for heading in header]
    needed = [5 * min(max(map(len, texts)), 45) + 16 for texts in zip(longest_words, *sheet.body("  "), strict=True)]
    page = document.sections[0]
    page.left_margin = page.right_margin = points(54)
    if sum(needed) > page.page_width.pt - 108:
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    widths = [points(width * min((page.page_width.pt - 108) / sum(needed), 1.5)) for width in needed]

    caption = document.add_paragraph()
    caption.add_run(sheet.title).bold = True
    caption.paragraph_format.keep_with_next = True
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width

    def add_row(texts: list[str], *, is_header: bool = False) -> Any:
        row = table.add_row()
        for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.paragraphs[0].add_run(text).bold = is_header
            cell.paragraphs[0].alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER if j else None
        return row.cells

    if sheet.spanners:
        cells = add_row([""] * len(widths))
        for text, places in sheet.spanners:
            (merged := cells[places[0]].merge(cells[places[-1]])).text = ""
            merged.paragraphs[0].add_run(text).bold = True
            merged.paragraphs[0].alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
    add_row(header, is_header=True)
    for row in sheet.rows:
        cells = add_row([row.label, *row.cells])
        cells[0].paragraphs[0].paragraph_format.left_indent = points(10 * row.indented)
        cells[0].paragraphs[0].paragraph_format.keep_with_next = not any(row.cells)
    _rule(docx, document, 1 + bool(sheet.spanners))
    for note in sheet.notes:
        document.add_paragraph().add_run(note).font.size = points(8)
    return document


def _rule(docx: Any, document: Any, n_headers: int) -> None:
    """Rule the table, and mark its header. python-docx has no call for either, so they are written as XML."""
    element, named, rows = docx.oxml.OxmlElement, docx.oxml.ns.qn, document.element.xpath("//w:tr")
    for i, row in enumerate(rows):
        row.get_or_add_trPr().extend(element(f"w:{name}") for name in ["cantSplit", *["tblHeader"] * (i < n_headers)])
        for cell in row.tc_lst:
            is_spanner = i < n_headers and any(cell.xpath(".//w:t/text()"))
            if sides := ["top"] * (i == 0) + ["bottom"] * (is_spanner or i in (n_headers - 1, len(rows) - 1)):
                cell.get_or_add_tcPr().append(borders := element("w:tcBorders"))
                borders.extend(element(f"w:{side}", {named("w:val"): "single", named("w:sz"): "6"}) for side in sides)


def _great_table(sheet: Sheet, indent: str) -> Any:
    def literal(text: str) -> str:
        return re.sub(r"(?<=[{}])(?=[{}])", _APART, text)

    frame = _frame(sheet.body(indent))
    table = _library("great_tables").GT(frame, id="survsql").tab_header(sheet.title)
    table = table.cols_label(dict(zip(frame.columns, map(literal, sheet.header), strict=True)))
    for text, places in sheet.spanners:
        table = table.tab_spanner(literal(text), [frame.columns[j] for j in places], id=f"s{places[0]}")
    for note in sheet.notes:
        table = table.tab_source_note(note)
    return table.cols_align("center").cols_align("left", "c0")


def _frame(rows: list[list[str]]) -> pl.DataFrame:
    return pl.DataFrame(rows, {f"c{j}": pl.String for j in range(len(rows[0]))}, orient="row")


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        remedy = how_to_install("report", "great-tables", "python-docx")
        raise ImportError(f"Writing HTML, LaTeX or Word needs two more packages. {remedy}") from error
