"""The forest plots of models and of subgroups. Only a coefficient that is a ratio on its own is drawn as one."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from survsql import journal
from survsql.fitting.state import FitState
from survsql.plots.forest import forest_plot
from survsql.postfit.inference.levels import Line, counted_lines
from survsql.postfit.inference.levels import curve_columns as curve_columns
from survsql.postfit.inference.tables import coefficient_table
from survsql.report.entries import Entry, note_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coefficients(state: FitState, ax: "Axes | None") -> "Axes":
    """Draw a model's terms, level by level."""
    return plot_estimates([state], coefficient_table(state), ax)


def plot_estimates(states: Sequence[FitState], table: pl.DataFrame, ax: "Axes | None") -> "Axes":
    """The same for one fit or for pooled ones, given their table with a row for every parameter."""
    ratio, entries = states[0].model.ratio, []

    def entry(line: Line, *counted: Line) -> Entry:
        row: dict[str, Any] = table.row(line.places[0], named=True) if line.kind == "ratio" else {"status": line.kind}
        counts = {"n": [each.n for each in counted], "Events": [each.n_event for each in counted]}
        return Entry(
            (line.level or "") if is_level(line) else line.variable,
            (row.get(ratio), row.get("lower"), row.get("upper")),
            note_for(row["status"]),
            {heading: " vs ".join(map(journal.count, values)) for heading, values in counts.items()},
            {"P value": journal.p_value(row.get("p_value"))},
            indented=is_level(line),
        )

    def is_level(line: Line) -> bool:
        return line.name != line.variable

    for variable, run in itertools.groupby(counted_lines(states), key=lambda line: line.variable):
        lines = list(run)
        if len(lines) == 2 and lines[0].kind == "reference" and not is_level(lines[1]):
            entries.append(entry(lines[1], *reversed(lines)))  # a number with two values keeps its one line
        else:
            entries += [Entry(variable, note="")] * is_level(lines[0]) + [entry(line, line) for line in lines]
    return plot_entries(entries, states[0].model.ratio_heading(ratio), states[0].conf_level, ax)


def plot_entries(
    entries: Sequence[Entry],
    ratio: str,
    conf_level: float,
    ax: "Axes | None",
    digits: int = 2,
    sides: Sequence[str] = (),
) -> "Axes":
    """Draw entries from top to bottom. A column of text that is empty throughout is left out."""

    def columns(cells: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
        headings = dict.fromkeys(heading for own in cells for heading, text in own.items() if text)
        return {heading: [own.get(heading, "") for own in cells] for heading in headings}

    return forest_plot(
        [entry.label for entry in entries],
        [entry.ratio[0] for entry in entries],
        [entry.ratio[1] for entry in entries],
        [entry.ratio[2] for entry in entries],
        axis_label=f"{ratio.replace('_', ' ').capitalize()} ({100 * conf_level:g}% limits)",
        heading=journal.with_level(ratio, conf_level),
        pooled=[i for i, entry in enumerate(entries) if entry.is_overall],
        notes=[entry.note for entry in entries],
        before=columns([entry.before for entry in entries]),
        after=columns([entry.after for entry in entries]),
        indented=[i for i, entry in enumerate(entries) if entry.indented],
        series=[entry.series for entry in entries],
        digits=digits,
        sides=sides,
        ax=ax,
    )
