"""A paper's Table 1: who was studied, group by group."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import journal
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Field, Labels, Names, label_fields
from survsql.data.groups import label_names, spread_labels
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError
from survsql.registry.suppression import blanked
from survsql.report.distributions import (
    SUMMARIES,
    Distribution,
    difference_test,
    distribution,
    standardised_difference,
)
from survsql.report.result import Report, blocks_of, with_labels_checked
from survsql.report.sheet import Row, Sheet, Wording
from survsql.report.small_counts import HIDDEN, hidden_with_totals, is_small, unless_hidden
from survsql.report.variables import among, group_levels, listed_variables
from survsql.results import nan_to_null, result

MOST_GROUPS = 50
_LONE_SEPARATOR = re.compile(r"(?<![\d,])(\d),(?=\d{3}(?!,))")  # that of a number below 10,000, which may be a year
_COUNTS = ("n", "percent", "n_missing", "n_total", "weighted_n", "weighted_missing", "weighted_total")
_SCHEMA = (
    dict.fromkeys(("variable", "level"), pl.String)
    | dict.fromkeys((*_COUNTS, *SUMMARIES, "smd", "p_value"), pl.Float64)
    | {"test": pl.String}
)


@takes_where
def characteristics(
    source: Any,
    columns: Labels,
    *,
    group_by: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    categorical: Names = None,
    medians: Names = None,
    overall: bool = True,
    smd: bool | None = None,
    tests: bool = False,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    digits: int | None = None,
    connection: DuckDBPyConnection | None = None,
) -> "Characteristics":
    """Describe the subjects, as a paper's Table 1 does. A missing value is counted, and does not drop its row.

    Parameters
    ----------
    source, weights, connection
        As for `kaplan_meier`.
    columns
        The columns or expressions to describe. Numbers get a mean and standard deviation. Text, booleans and numbers
        coded 0/1 or 1/2 get a count and a percentage for each level.
    group_by
        One or more columns or expressions, for a column of the table per group.
    sampling_weights
        Inverse probabilities of selection or of treatment, which weight every number in the table.
    categorical
        Those of the columns that are numbers but stand for categories.
    medians
        Those of the columns to show as a median and quartiles.
    overall
        Whether to print a column for all the groups together.
    smd
        Whether to print standardised mean differences. By default, they are printed with sampling weights.
    tests
        Whether to test for a difference between the groups: by Welch's test for means, Kruskal and Wallis's for
        medians, and the chi-square test for counts, or Fisher's for a sparse 2x2 table.
    labels
        The words to print for variables and levels, such as {"sex": "Sex", "sex=1": "Male"}.
    title
        The title to print above the table.
    digits
        The decimals of means and medians. By default, enough for two digits of the standard deviation.

    Examples
    --------
    >>> table = ss.report.characteristics(trial, ["weeks", "relapsed"], group_by="arm").table
    >>> table.filter(variable="relapsed", level="1")["n"].to_list()
    [9, 21, 30]
    """
    wording = Wording.of(labels, title, digits)
    if tests and sampling_weights is not None:
        raise DataError("These tests do not hold with sampling_weights. Compare the standardised differences instead.")
    given = (("frequency", weights), ("sampling_weight", sampling_weights))
    fields = [
        *(Field(name, text, "weight") for name, text in given if text is not None),
        *label_fields("group", group_by),
    ]
    with Study.of(source, fields, connection=connection).open() as cohort:
        if (tests or smd) and not cohort.has("group"):
            raise DataError("Tests and standardised differences compare groups. Give group_by.")
        variables = listed_variables(cohort.columns, columns, "columns")
        as_levels, as_medians = among(variables, "categorical", categorical), among(variables, "medians", medians)
        items = [Field(f"columns_{i}", variable.text, "label", optional=True) for i, variable in enumerate(variables)]
        cohort.add(*items)
        cohort.collapse()
        tally = cohort.tally
        numbered, groups = _groups(cohort)
        parts = []
        for (name, _), item in zip(variables, items, strict=True):
            found = distribution(cohort, item, numbered, max(groups.height, 1), categorical=name in as_levels)
            if name in as_medians and found.levels is not None:
                raise DataError(f"{name!r} has categories, so it has no median. Take it out of medians.")
            test = difference_test(cohort, found, by_rank=name in as_medians) if tests else (None, None)
            parts.append(_rows(name, found, *test))
    table = nan_to_null(pl.concat(parts))
    table = table if groups.width else table.filter(pl.col("_group").is_null())
    table = pl.DataFrame([*(column.gather(table["_group"]) for column in groups), *table.drop("_group")])
    if weights is None:
        table = table.cast(dict.fromkeys(("n", "n_missing", "n_total"), pl.Int64))
    if sampling_weights is None:
        table = table.drop("weighted_n", "weighted_missing", "weighted_total")
    report = Characteristics(
        sql=cohort.session.sql,
        _tally=replace(tally, has_events=False),
        _table=table if tests else table.drop("p_value", "test"),
        _name="Weighted characteristics" if sampling_weights is not None else "Characteristics",
        _wording=wording,
        _groups=[", ".join(wording.level(*pair) for pair in pairs) for pairs in group_levels(groups)],
        _medians=as_medians,
        _overall=bool(overall) or not groups.width,
        _smd=bool(groups.width and (sampling_weights is not None if smd is None else smd)),
    )
    return with_labels_checked(report, cohort.study)


def _groups(cohort: Cohort) -> tuple[str, pl.DataFrame]:
    """A table that numbers the groups, and their labels."""
    seen = cohort.summarise("groups", "SELECT grp FROM cohort GROUP BY grp", ["grp"])
    found = cohort.session.frame(f"FROM {seen} ORDER BY grp ASC LIMIT {MOST_GROUPS + 1}")
    if found.height > MOST_GROUPS:
        raise DataError(f"group_by makes more than {MOST_GROUPS} groups, and each is a column. Merge some, or filter.")
    numbered = f"(SELECT grp, row_number() OVER (ORDER BY grp ASC) - 1 AS g FROM {seen})"
    return numbered, spread_labels(found, label_names(cohort, [*_SCHEMA, "suppressed"]))


def _rows(name: str, found: Distribution, test: str | None, p_value: float | None) -> pl.DataFrame:
    """A row for each level and group. A variable with no values at all is shown as a measurement."""
    n, w, smd, rows = found.n, found.weighted, standardised_difference(found), []
    if len(n) == 1:
        n, w = (np.vstack([0 * counts, counts]) for counts in (n, w))
    present, n_groups = w[:-1].sum(axis=0), n.shape[1] - 1
    for i, level in enumerate(found.levels or [None]):
        for g in range(n_groups + 1):
            percent = 100 * w[i, g] / present[g] if level is not None and present[g] else None
            counts = (n[i, g], percent, n[-1, g], n[:, g].sum(), w[i, g], w[-1, g], w[:, g].sum())
            summaries = [found.summaries[key][g] if found.summaries else None for key in SUMMARIES]
            rows.append((g if g < n_groups else None, name, level, *counts, *summaries, smd, p_value, test))
    return pl.DataFrame(rows, {"_group": pl.Int64, **_SCHEMA}, orient="row")


@result
class Characteristics(Report):
    """Table 1. `table` has a row for each variable, level and group, and one with a NULL group for everyone.

    `n` counts the subjects at that level, or those who have a value of a measurement, and `percent` is out of those
    who have a value. With sampling weights, the counts stay unweighted and the `weighted_` columns are added.
    """

    _groups: Sequence[str]
    _medians: Sequence[str]
    _overall: bool
    _smd: bool
    _incomplete: Sequence[str] | None = None  # the variables with missing values, once their counts may be hidden

    def _laid_out(self) -> Sheet:
        table, n_columns = self._table, len(self._groups) + 1
        weighted, tested = "weighted_n" in table.columns, "test" in table.columns
        n, missing, size = _COUNTS[4:] if weighted else ("n", "n_missing", "n_total")
        shown = [n_columns - 1] * self._overall + list(range(n_columns - 1))

        def counted(row: Mapping[str, Any], column: str) -> str:
            return unless_hidden(
                row, column, journal.number(row[column], 1) if weighted else journal.count(row[column])
            )

        rows, incomplete = [], self._with_missing()
        for block in blocks_of(table, "variable"):
            name, first = block[0]["variable"], block[0]
            label, lines = (
                self._wording.variable(name),
                [block[i : i + n_columns] for i in range(0, len(block), n_columns)],
            )
            compared = [_compared(block, column) for column in ["smd"] * self._smd + ["p_value"] * tested]
            if first["level"] is None:
                summary = "median (Q1 to Q3)" if name in self._medians else "mean (SD)"
                cells = self._summaries(lines[0], by_median=name in self._medians)
                rows.append(Row(f"{label}, {summary}", [*(cells[g] for g in shown), *compared]))
            else:
                rows.append(Row(f"{label}, n (%)", [*[""] * len(shown), *compared]))
                for line in self._wording.ordered(name, lines, lambda line: line[0]["level"]):
                    shares = ["" if r["percent"] is None else f" ({journal.number(r['percent'], 1)})" for r in line]
                    cells = [counted(line[g], n) + shares[g] for g in shown]
                    rows.append(Row(self._wording.level(name, line[0]["level"]), cells, indented=True))
            if name in incomplete:
                rows.append(Row("Missing", [counted(lines[0][g], missing) for g in shown], indented=True))
        names, sizes = [*self._groups, "Overall"], table.head(n_columns).to_dicts()
        header = ["Characteristic", *(f"{names[g]} (n = {counted(sizes[g], size)})" for g in shown)]
        return Sheet("", header + ["SMD"] * self._smd + ["P value"] * tested, rows, self._explanations())

    def _summaries(self, line: Sequence[Mapping[str, Any]], *, by_median: bool) -> list[str]:
        spread = next((row["sd"] for row in reversed(line) if row["sd"]), None)
        digits = self._wording.decimals(journal.digits_for(spread, 0 if spread and spread >= 100 else 1))

        def cell(row: Mapping[str, Any]) -> str:
            if row["mean"] is None:
                return unless_hidden(row, "n", "")
            if by_median:
                return journal.interval(row["median"], row["q1"], row["q3"], digits)
            return f"{journal.number(row['mean'], digits)} ({journal.number(row['sd'], digits)})"

        return [_LONE_SEPARATOR.sub(r"\1", cell(row)) for row in line]

    def _explanations(self) -> list[str]:
        table, notes = self._table, []
        if "weighted_n" in table.columns:
            notes.append("Counts are sums of weights, and every summary is weighted.")
        if table.filter(pl.col("variable").is_in(self._with_missing()))["level"].is_not_null().any():
            notes.append("Percentages are of those with a value.")
        if self._smd:
            pairs = ", averaged over the pairs of groups" * (len(self._groups) > 2)
            notes.append(f"SMD is the absolute standardised mean difference{pairs}.")
        if "test" in table.columns:
            used = table.drop_nulls("p_value").group_by("test", maintain_order=True)
            listed = used.agg(pl.col("variable").unique(maintain_order=True)).iter_rows()
            tests = "; ".join(f"{test} for {', '.join(map(self._wording.variable, names))}" for test, names in listed)
            notes += [f"Tests: {tests}."] * bool(tests)
        return notes

    def _with_missing(self) -> Sequence[str]:
        if self._incomplete is not None:
            return self._incomplete
        return self._table.filter(pl.col("n_missing") > 0)["variable"].unique().to_list()

    def _hiding(self, below: int) -> dict[str, Any]:
        """A small group goes whole, and takes the overall column with it. Extremes always go: each is one subject's."""
        n_columns, parts = len(self._groups) + 1, []
        gone = is_small(self._table["n_total"][:n_columns], below)
        gone[-1] = gone.any()
        kept = np.flatnonzero(~gone[: max(n_columns - 1, 1)])
        for block in self._table.partition_by("variable", maintain_order=True):
            counts = np.concatenate([block["n"], block["n_missing"][:n_columns]]).reshape(-1, n_columns).astype(float)
            hidden = np.zeros(counts.shape, bool) | gone
            rows = np.arange(len(counts) - (not counts[-1].any()))  # a table shows that nothing is missing
            if len(kept):
                found = hidden_with_totals(counts[np.ix_(rows, kept)], below)
                hidden[np.ix_(rows, kept)] = found[:, :-1]
                hidden[rows, -1] |= found[:, -1]
            own, no_missing = hidden[:-1].ravel(), np.tile(hidden[-1], len(counts) - 1)
            few = is_small(counts[0], below) | gone
            few[-1] = few.any()
            masks = {
                ("n", "weighted_n"): own,
                ("percent",): own | no_missing,  # a percentage gives back its denominator
                ("n_missing", "weighted_missing"): no_missing,
                ("n_total", "weighted_total"): np.tile(gone, len(counts) - 1),
                SUMMARIES[:5]: np.tile(few, len(counts) - 1),
                ("min", "max"): np.ones(block.height, bool),
                ("smd", "p_value", "test"): np.full(block.height, hidden.any()),
            }
            for names, mask in masks.items():
                block = blanked(block, mask, [name for name in names if name in block.columns])
            parts.append(block.with_columns(suppressed=own | no_missing))
        return {"_table": pl.concat(parts), "_incomplete": self._with_missing()}


def _compared(block: Sequence[Mapping[str, Any]], column: str) -> str:
    """A variable's standardised difference or p-value."""
    if any(row.get("suppressed") for row in block):
        return HIDDEN
    value = block[0][column]
    return journal.p_value(value) if column == "p_value" else journal.number(value, 3)
