"""A line of a forest plot, as a report hands it over, and the words that stand where there is no ratio."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from survsql import journal
from survsql.report.small_counts import HIDDEN


@dataclass(frozen=True)
class Entry:
    """A ratio with its limits, or a `note` in their place. `before` and `after` are its other cells, by heading."""

    label: str
    ratio: tuple[float | None, float | None, float | None] = (None, None, None)
    note: str | None = None
    before: Mapping[str, str] = field(default_factory=dict)
    after: Mapping[str, str] = field(default_factory=dict)
    indented: bool = False
    series: int = 0  # which gives it its colour
    is_overall: bool = False


def note_for(status: str | None) -> str | None:
    """What a forest plot says in place of a ratio that has this status. A hidden one has none."""
    words = {None: HIDDEN, "ok": None, "reference": journal.REFERENCE, "curve": "a curve: no single ratio"}
    return words.get(status, status)


def ratio_cell(row: Mapping[str, Any], column: str, digits: int) -> str:
    """A row's ratio with its limits, or what a table says in their place."""
    if row["status"] == "ok":
        return journal.ratio(row[column], row["lower"], row["upper"], digits)
    return {None: HIDDEN, "reference": journal.REFERENCE, "curve": "a curve"}.get(row["status"], journal.NOT_ESTIMABLE)
