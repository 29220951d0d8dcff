"""What every table for a paper has: its numbers, its printed form, and a way to hide small counts."""

import html
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self, TypeVar

import polars as pl

from survsql.data.study import Study
from survsql.errors import DataError, quiet, warn
from survsql.fitting.state import FitState
from survsql.report.sheet import Sheet, Wording
from survsql.report.small_counts import HIDDEN, check_below
from survsql.report.writing import as_html, write_sheet
from survsql.results import Result, Table, landmark_of, result

R = TypeVar("R", bound="Report")


@result
class Report(Table):
    """A table for a paper. It prints as a journal would, and `table` has its numbers unrounded."""

    _wording: Wording
    _below: int | None = None  # counts from 1 to one less than this have been hidden

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the table as it prints, as `.html`, `.tex`, `.md`, `.docx` or `.csv`, by the path's suffix.

        Examples
        --------
        >>> ss.report.characteristics(trial, "weeks", group_by="arm").write("table1.md")
        """
        write_sheet(self._sheet(), path)

    def suppress(self, below: int = 5) -> Self:
        """Hide counts from 1 to `below` - 1, and the numbers from which they could be worked out.

        In `table` they become NULL, in rows where `suppressed` is true. The result has no `n`, `n_events` or `sql`.

        Parameters
        ----------
        below
            The smallest count that may be shown.

        Examples
        --------
        >>> table = ss.report.characteristics(trial, "weeks > 30").suppress(5).table
        >>> table["n"].to_list()
        [None, None]
        """
        check_below(below)
        if self._below is not None:
            raise DataError("This table is already suppressed. Call suppress on the whole table.")
        return replace(self, **self._hiding(below), _below=below, _tally=None, sql="")

    def _hiding(self, below: int) -> dict[str, Any]:
        """The fields that suppression changes."""
        raise NotImplementedError

    def _laid_out(self) -> Sheet:
        raise NotImplementedError

    def _sheet(self) -> Sheet:
        sheet = self._laid_out()
        notes = [*sheet.notes, *self._footer]
        if self.n_dropped:
            notes.append(f"Rows left out: {'; '.join(f'{n:,} with {reason}' for reason, n in self.dropped.items())}.")
        if self._below is not None and any(
            HIDDEN in text for row in sheet.rows for text in (*row.cells, *sheet.header)
        ):
            notes.append(f"{HIDDEN} Counts from 1 to {self._below - 1} are hidden, with what would give them back.")
        return replace(sheet, title=self._title(), notes=notes).tidied()

    def _title(self) -> str:
        return self._wording.title or self._name

    def __repr__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        try:
            return as_html(self._sheet())
        except ImportError:
            return f"<pre>{html.escape(repr(self))}</pre>"


def with_labels_checked(report: R, study: Study | None) -> R:
    """The report, after a warning of keys in its labels that look mistyped.

    One dict may serve all of a paper's tables, so a key that names another column of the source is no mistake.
    """
    if not report._wording.labels:
        return report
    report._sheet()
    levels, others = report._wording.unused()
    columns = _column_names(study) if others else []
    unknown = [key for key in others if not any(re.search(rf"(?<!\w){re.escape(c)}(?!\w)", key) for c in columns)]
    if strays := levels + unknown:
        warn(
            f"labels has keys that match nothing in the table: {', '.join(map(repr, strays))}. A key is a variable or "
            "variable=level, spelt as the table prints them without labels."
        )
    return report


def _column_names(study: Study | None) -> list[str]:
    """The columns of a study's source, if it is still at hand."""
    if study is not None:
        with suppress(DataError), quiet(), study.open() as cohort:
            return list(cohort.columns.types)
    return []


def blocks_of(table: pl.DataFrame, *keys: str) -> list[list[dict[str, Any]]]:
    """A table's rows as dicts, in a list for each value of the keys, in the order in which those first appear."""
    return [part.to_dicts() for part in table.partition_by(*keys, maintain_order=True)]


def whole_counts(table: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """The table with these columns as integers, unless weights or imputation made a fraction of any."""
    is_whole = all((table[name] % 1 == 0).all() for name in names)
    return table.cast(dict.fromkeys(names, pl.Int64)) if is_whole else table


def describe(fit: Result, states: Sequence[FitState], wording: Wording) -> str:
    """The sentences that say what model a fit is."""
    first = states[0]
    parts = [first.model.title(first)]
    if first.inputs.strata:
        parts.append(f"stratified by {', '.join(map(wording.variable, first.inputs.strata))}")
    if (landmark := landmark_of(fit)) is not None:
        parts.append(f"from the landmark at {landmark:g}")
    if len(states) > 1:
        parts.append(f"pooled over {len(states)} imputations, with mean counts")
    return f"{', '.join(parts)}.{_what_is_counted(first)}"


def _what_is_counted(state: FitState) -> str:
    """A sentence about the counts, where they need not be of subjects."""
    if state.has("weights"):
        without = ", without the sampling weights" * state.has("sampling_weights")
        return f" Counts are sums of the frequency weights{without}."
    if state.has("sampling_weights"):
        return " Counts are of rows, and are not weighted."
    return " Counts are of rows." * (state.has("entry") or state.has("cluster"))


def save_plot(ax: Any, path: str | os.PathLike[str]) -> None:
    """Write what any `plot` method drew as `.png`, `.pdf` or `.svg`, by the path's suffix, and close its figure.

    Examples
    --------
    >>> ss.report.save_plot(ss.kaplan_meier(trial, "weeks", "relapsed").plot(), "curve.pdf")
    """
    from survsql.plots.parts.style import save_figure

    save_figure(ax, path)
