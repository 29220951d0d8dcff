"""The table and the forest plot of a subgroup analysis."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql import journal
from survsql.arrays import Floats
from survsql.data.fields import Labels
from survsql.errors import DataError, warn
from survsql.fitting.state import state_of
from survsql.registry.suppression import blanked
from survsql.report.entries import Entry, ratio_cell
from survsql.report.heterogeneity import ESTIMATES, Exposure
from survsql.report.result import Report, blocks_of, describe, whole_counts, with_labels_checked
from survsql.report.sheet import Row, Sheet, Wording
from survsql.report.small_counts import HIDDEN, hidden_levels
from survsql.report.variables import listed_variables
from survsql.results import nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LEVELS = 100  # of one variable; each costs a fit
_COUNTS = ("n", "n_event", "n_exposed", "n_event_exposed", "n_reference", "n_event_reference")
_SCHEMA = (
    dict.fromkeys(("variable", "level", "term"), pl.String)
    | dict.fromkeys((*_COUNTS, *ESTIMATES, "p_interaction"), pl.Float64)
    | {"status": pl.String}
)


def subgroups(
    fit: Any,
    exposure: str,
    by: Labels,
    *,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    digits: int | None = None,
) -> "Subgroups":
    """Estimate an exposure's ratio in each level of other variables, and test whether it differs among the levels.

    The model is fitted again in each level. The test is by likelihood ratio, or Wald's if the variance is robust, in
    one model of all the levels whose baseline is stratified by the variable.

    Parameters
    ----------
    fit
        A fitted model that has the exposure as a term.
    exposure
        The name of that term, such as the arm of a trial.
    by
        Columns or expressions of the fit's source, such as "age >= 65". Each divides the rows in turn.
    labels, title, digits
        As for `model`.

    Examples
    --------
    >>> fit = ss.cox(trial.with_columns(half=pl.int_range(42) % 2), "weeks", "relapsed", "arm")
    >>> ss.report.subgroups(fit, "arm", by=["half"]).table.select("level", "n").rows()
    [('0', 21), ('1', 21)]
    """
    wording, state = Wording.of(labels, title, digits), state_of(fit)
    exposed = Exposure(state, exposure)
    with state.reopened() as cohort:
        variables = listed_variables(cohort.columns, by, "by")
    everyone = np.array([(line.n, line.n_event) for line in exposed.arms], float)
    rows, lacking = [], []
    for variable in variables:
        levels, counts = exposed.counts(variable)
        if not 0 < len(levels) <= MOST_LEVELS:
            raise DataError(
                f"by {variable.name!r} has {len(levels):,} levels in the fit's rows, and a subgroup analysis takes 1 "
                f"to {MOST_LEVELS}. Group a measurement with an expression, such as age >= 65."
            )
        if (left := everyone[:, 0].sum() - counts[..., 0].sum()) > 1e-6:
            lacking.append(f"{journal.count(left)} with missing {variable.name}")
        p_value = exposed.interaction(variable, [text for text, _ in levels])
        for (text, shown), own in zip(levels, counts, strict=True):
            rows += _rows(exposed, variable.name, shown, own, exposed.within(variable, text, own), p_value)
    if lacking:
        warn(f"Some rows are in no level of a subgroup: {'; '.join(lacking)}.")
    if failed := [f"{row[0]} = {row[1]} ({row[-1].rstrip('.')})" for row in rows if row[-1] != "ok"]:
        warn(f"There is no estimate where {'; '.join(list(dict.fromkeys(failed))[:10])}. Merge sparse levels.")

    def frame(listed: list[tuple[Any, ...]]) -> pl.DataFrame:
        table = nan_to_null(pl.DataFrame(listed, _SCHEMA, orient="row")).rename({"ratio": state.model.ratio})
        return whole_counts(table, _COUNTS)

    name, arms = exposed.arms[0].variable, [line.level for line in exposed.arms if line.level is not None]
    test = "a likelihood-ratio" if exposed.by_likelihood else "Wald's"
    apart = "a baseline hazard" if exposed.is_stratified else "an intercept"
    report = Subgroups(
        sql=state.sql,
        _tally=state.tally,
        _table=frame(rows),
        _name=f"Effect of {wording.variable(name)} by subgroup",
        _footer=[
            describe(fit, [state], wording),
            f"The model is fitted in each level. P for interaction is from {test} test, with {apart} for each.",
        ],
        _wording=wording,
        _overall=frame(_rows(exposed, None, None, everyone, exposed.estimates(state), None)),
        _arms=[wording.level(name, level) for level in arms],
        _ratio=state.model.ratio,
        _ratio_heading=state.model.ratio_heading(state.model.ratio),
        _conf_level=state.conf_level,
    )
    return with_labels_checked(report, state.study)


def _rows(
    exposed: Exposure,
    variable: str | None,
    level: str | None,
    counts: Floats,
    estimates: Sequence[Mapping[str, Any]],
    p_interaction: float | None,
) -> list[tuple[Any, ...]]:
    """A level's row for each arm that is compared with the reference."""
    by_arm = [[*own, *counts[0]] for own in counts[1:]] or [[None] * 4]
    return [
        (
            variable,
            level,
            line.name,
            *counts.sum(axis=0),
            *own,
            *map(found.get, ESTIMATES),
            p_interaction,
            found["status"],
        )
        for line, own, found in zip(exposed.compared, by_arm, estimates, strict=True)
    ]


@result
class Subgroups(Report):
    """A subgroup analysis. `table` has a row for each variable, level, and arm other than the reference.

    `n` and `n_event` count the whole level. `n_exposed` and `n_event_exposed` count the arm that `term` names, and
    `n_reference` and `n_event_reference` the reference arm. Where there is no estimate, `status` says why.
    """

    _overall: pl.DataFrame
    _arms: Sequence[str]  # the reference first; none if the exposure is a measurement
    _ratio: str
    _ratio_heading: str
    _conf_level: float

    @property
    def overall(self) -> pl.DataFrame:
        """The same columns for all the fit's rows together."""
        return self._overall.clone()

    def plot(self, ax: "Axes | None" = None, *, sides: Sequence[str] = ()) -> "Axes":
        """The forest plot, with each arm's events and subjects, and the p-values for interaction.

        Parameters
        ----------
        sides
            Two texts that say what the left and the right of 1 mean, such as "Drug better" and "Placebo better".

        Examples
        --------
        >>> fit = ss.cox(trial.with_columns(half=pl.int_range(42) % 2), "weeks", "relapsed", "arm")
        >>> [label.get_text() for label in ss.report.subgroups(fit, "arm", "half").plot().get_yticklabels()]
        ['Overall', 'half', '0', '1']
        """
        from survsql.plots.coefficients import plot_entries

        if isinstance(sides, str) or len(sides) not in (0, 2):
            raise DataError(f"sides must be two texts, for the left and the right; got {sides!r}.")
        entries, several = [], len(self._arms) > 2
        headings = [f"{arm}\nevents/n" for arm in self._arms] or ["Events/n"]
        for label, indented, rows, p_value in self._lines():
            if not rows:
                entries.append(Entry(label, note="", after={"P for\ninteraction": p_value}))
            for i, row in enumerate(rows):
                own, reference = self._fractions([row])[0], self._fractions([row])[-1]
                cells = {"Arm": self._arms[i + 1], "Arm\nevents/n": own} if several else {headings[-1]: own}
                cells |= {headings[0]: reference} if self._arms and not i else {}
                note = None if row["status"] == "ok" else ratio_cell(row, self._ratio, 0)
                ratio = (row[self._ratio], row["lower"], row["upper"])
                entries.append(Entry("" if i else label, ratio, note, cells, {}, indented, i, is_overall=not indented))
        return plot_entries(entries, self._ratio_heading, self._conf_level, ax, self._wording.decimals(2), sides)

    def _lines(self) -> list[tuple[str, bool, list[dict[str, Any]], str]]:
        """For each line: its label, whether it is a level, its row for each arm, and its p-value."""
        lines = [("Overall", False, self._overall.to_dicts(), "")]
        for (variable,), part in self._table.group_by("variable", maintain_order=True):
            is_hidden = "suppressed" in part.columns and part["suppressed"].any()
            p_value = HIDDEN if is_hidden else journal.p_value(part["p_interaction"][0])
            lines.append((self._wording.variable(variable), False, [], p_value))
            levels = self._wording.ordered(variable, blocks_of(part, "level"), lambda rows: rows[0]["level"])
            lines += [(self._wording.level(variable, rows[0]["level"]), True, rows, "") for rows in levels]
        return lines

    def _fractions(self, rows: Sequence[Mapping[str, Any]]) -> list[str]:
        """Events over subjects in each compared arm, and then in the reference."""
        pairs = [(row, "_exposed") for row in rows] + [(rows[0], "_reference")] if self._arms else [(rows[0], "")]
        return [
            HIDDEN if row["n"] is None else f"{journal.count(row['n_event' + arm])}/{journal.count(row['n' + arm])}"
            for row, arm in pairs
        ]

    def _laid_out(self) -> Sheet:
        arms, ratio = [*self._arms[1:], *self._arms[:1]], journal.with_level(self._ratio_heading, self._conf_level)
        contrasts = [f"{arm} vs {arms[-1]}" for arm in arms[:-1]] if len(arms) > 2 else []
        header = ["Subgroup", *(arms or ["Events/n"]), *(contrasts or [ratio]), "P for interaction"]
        spans = ["", *["Events/n"] * len(arms), *[ratio] * len(contrasts)]
        rows = []
        for label, indented, found, p_value in self._lines():
            ratios = [ratio_cell(row, self._ratio, self._wording.decimals(2)) for row in found]
            cells = [*self._fractions(found), *ratios] if found else [""] * (len(header) - 2)
            rows.append(Row(label, [*cells, p_value], indented))
        return Sheet("", header, rows, spans=spans)

    def _hiding(self, below: int) -> dict[str, Any]:
        """A level goes whole. Those with no value of the variable count as one more level, which is never shown."""

        def counts(table: pl.DataFrame) -> Floats:
            """(levels, arms, 2)"""
            if not self._arms:
                return table.select(_COUNTS[:2]).to_numpy().astype(float)[:, None]
            pairs = table.select(_COUNTS[2:]).to_numpy().astype(float).reshape(-1, self._overall.height, 2, 2)
            return np.concatenate([pairs[:, :, 0], pairs[:, :1, 1]], axis=1)

        def hide(table: pl.DataFrame) -> pl.DataFrame:
            own = counts(table)
            whole = np.concatenate([own, counts(self._overall) - own.sum(axis=0)]).round(6)
            hidden = np.repeat(hidden_levels(whole[..., 0], whole[..., 1], below)[:-1], self._overall.height)
            table = blanked(table, hidden, table.columns[3:])
            return blanked(table, hidden | hidden.any(), ["p_interaction"]).with_columns(suppressed=hidden)

        parts = self._table.partition_by("variable", maintain_order=True)
        return {"_table": pl.concat(map(hide, parts)), "_overall": hide(self._overall)}
