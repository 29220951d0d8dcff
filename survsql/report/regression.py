"""The table of a model, or of several side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from survsql import journal
from survsql.data.fields import Names, label_fields
from survsql.data.formula.terms import write_formula
from survsql.data.same_rows import SameRows
from survsql.errors import DataError, count_of, quiet, warn
from survsql.fitting.state import FitState
from survsql.postfit.inference.levels import Line, counted_lines, needed_with, plain_lines
from survsql.postfit.inference.pooling import pooled_table, states_of, wald_test
from survsql.registry.suppression import blanked
from survsql.report.entries import Entry, note_for, ratio_cell
from survsql.report.result import Report, blocks_of, describe, whole_counts, with_labels_checked
from survsql.report.sheet import Row, Sheet, Wording
from survsql.report.small_counts import HIDDEN, hidden_levels, unless_hidden
from survsql.results import nan_to_null, result, tally_of
from survsql.selection.prepared import refit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATES = ("coef", "std_err", "ratio", "lower", "upper", "p_value")
_SCHEMA = (
    dict.fromkeys(("model", "variable", "level", "term"), pl.String)
    | dict.fromkeys(("n", "n_event", *_ESTIMATES, "p_term"), pl.Float64)
    | {"status": pl.String}
)


def model(
    fit: Any,
    *others: Any,
    univariable: bool = False,
    names: Names = None,
    change: bool = False,
    coefficients: bool = False,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    digits: int | None = None,
) -> "ModelTable":
    """Tabulate a model's ratios, with reference rows and each level's subjects and events; or several side by side.

    Beside a model of hazard ratios, a Weibull or exponential model is shown as hazard ratios too.

    Parameters
    ----------
    fit, others
        Fitted models of any kind, or the results of `pool`.
    univariable
        Also fit each term of the last model on its own, to the same rows.
    names
        A heading for each fit.
    change
        Print the percentage by which each coefficient differs from the last model's, as a measure of confounding.
        The fits must be to the same rows.
    coefficients
        Print each coefficient and its standard error too.
    labels, title
        As for `characteristics`.
    digits
        The decimals of a ratio. There are two by default, and more where two would not tell it from its limits.

    Examples
    --------
    >>> table = ss.report.model(ss.cox(trial, "weeks", "relapsed", "arm")).table
    >>> table.select("level", "n", "n_event", "status").rows()
    [('6-MP', 21, 9, 'reference'), ('placebo', 21, 21, 'ok')]
    """
    wording, fits = Wording.of(labels, title, digits), [fit, *others]
    given = [states_of(each, "Each fit") for each in fits]
    headings = _headings(names, len(fits), univariable)
    last = given[-1][0][0]
    apart = [name for name, (states, _) in zip(headings, given, strict=True) if not _same_rows(states[0], last)]
    if change and apart:
        sizes = (
            f"{name} has n = {journal.count(each.n)} and {count_of(each.n_events, 'event')}"
            for name, each in zip(headings, fits, strict=True)
            if name in (apart[0], headings[-1])
        )
        raise DataError(
            f"change compares fits to the same rows and events, and these differ: {'; '.join(sizes)}. Fit each model "
            "to the rows that all of them can use, with a condition such as where='x IS NOT NULL', or leave out change."
        )
    wants_hazards = any(states[0].model.ratio == "hazard_ratio" for states, _ in given)
    columns: list[_Column] = []
    parts: list[pl.DataFrame] = []
    notes, products = [], set()
    for i, (heading, each, (states, df)) in enumerate(zip(headings, fits, given, strict=True)):
        first, lines = states[0], counted_lines(states)
        if not lines:
            raise DataError("A model with no covariates has no ratios to tabulate.")
        ratio = "hazard_ratio" if wants_hazards and _as_hazards(first) else first.model.ratio
        column = _Column(heading, ratio, first.model.ratio_heading(ratio), first.conf_level)
        if univariable and i == len(fits) - 1:
            columns.insert(0, column._replace(name="Univariable"))
            parts.insert(0, _univariable(columns[0], states, lines, df))
        columns.append(column)
        parts.append(_rows(column, states, lines, df))
        notes.append(f"{heading}: " * (len(fits) > 1 or univariable) + describe(each, states, wording))
        products |= {line.variable for line in lines if len(line.term) != 1}
        if lines[0].n is None:
            notes.append("The rows of the fit are no longer at hand, so there are no counts by level.")
    table = _with_change(nan_to_null(pl.concat(parts, how="diagonal")), columns, apart)
    report = ModelTable(
        sql=fit.sql,
        _tally=tally_of(fit) if len({repr(tally_of(each)) for each in fits}) == 1 else None,
        _table=whole_counts(table, ["n", "n_event"]),
        _name=" and ".join(
            dict.fromkeys(f"{column.ratio_heading.replace('_', ' ')}s" for column in columns)
        ).capitalize(),
        _footer=notes + ["Each univariable model is fitted to the rows of the multivariable one."] * univariable,
        _wording=wording,
        _columns=columns,
        _totals={name: (each.n, each.n_events) for name, each in zip(headings, fits, strict=True)},
        _products=products,
        _change=bool(change),
        _coefficients=bool(coefficients),
    )
    return with_labels_checked(report, last.study)


class _Column(NamedTuple):
    """One model in the table."""

    name: str
    ratio: str
    ratio_heading: str
    conf_level: float


def _headings(names: Names, count: int, univariable: bool) -> list[str]:
    if names is None:
        return ["Multivariable"] if univariable and count == 1 else [f"Model {i + 1}" for i in range(count)]
    headings = [item.text for item in label_fields("names", names)]
    if len(headings) != count or (univariable and "Univariable" in headings):
        raise DataError(f"names must give a different heading to each of the {count_of(count, 'fit')}; got {names!r}.")
    return headings


def _same_rows(a: FitState, b: FitState) -> bool:
    """Whether two fits have equal counts and, if they read the same fields in the same way, equal fingerprints."""
    if not np.allclose([a.tally.n, a.tally.n_events], [b.tally.n, b.tally.n_events], rtol=1e-12):
        return False
    if not (a.study and b.study and a.fingerprint and b.fingerprint) or type(a.model) is not type(b.model):
        return True
    return a.study.fields != b.study.fields or a.fingerprint.outcomes == b.fingerprint.outcomes


def _as_hazards(state: FitState) -> FitState | None:
    """A model of time ratios with its slopes as log hazard ratios, if its hazards are proportional."""
    if state.model.ratio != "time_ratio" or not state.model.is_usable(state):
        return None
    try:
        linear = state.model.linear(state, "risk", "mean")
    except DataError:
        return None
    assert linear.covariance is not None
    estimate, variance = state.maximum.estimate.copy(), state.variance.copy()
    estimate[state.slopes], variance[state.slopes, state.slopes] = linear.slopes, linear.covariance[1:, 1:]
    return replace(state, maximum=replace(state.maximum, estimate=estimate, covariance=variance), robust=None)


def _rows(column: _Column, states: Sequence[FitState], lines: Sequence[Line], df: float | None) -> pl.DataFrame:
    """A model's part of the table. A ratio that is infinite, or from a search that failed, is left out."""
    own = states[0].model.ratio
    if column.ratio != own:
        converted = [_as_hazards(state) for state in states]
        states = [new or _unsettled(state) for new, state in zip(converted, states, strict=True)]
    table, rows = pooled_table(states, df).rename({own: "ratio"}), []
    p_terms = {whole: wald_test(states, whole, df)[-1] for whole in {tuple(line.whole) for line in lines}}
    settled = all(state.maximum.is_settled for state in states)
    for line in lines:
        found = table.row(line.places[0], named=True) if line.kind == "ratio" else {"status": line.kind}
        status = "not converged" if found["status"] == "ok" and not settled else found["status"]
        estimates = [found[name] if status == "ok" else None for name in _ESTIMATES]
        if status == "reference":
            estimates[0], estimates[2] = 0.0, 1.0
        labels = (column.name, line.variable, line.level, line.name)
        rows.append((*labels, line.n, line.n_event, *estimates, p_terms[tuple(line.whole)], status))
    return pl.DataFrame(rows, _SCHEMA, orient="row").rename({"ratio": column.ratio})


def _unsettled(state: FitState) -> FitState:
    """A fit none of whose estimates may be shown."""
    return replace(state, maximum=replace(state.maximum, infinite=state.maximum.free))


def _univariable(column: _Column, states: Sequence[FitState], lines: Sequence[Line], df: float | None) -> pl.DataFrame:
    """Each term of the main formula, fitted with only what gives it its meaning."""
    if any(not line.term for line in lines):
        raise DataError("A model whose effects vary with time has no univariable form. Leave out univariable.")
    studies, design, parts = [], states[0].design, []
    for state in states:
        with state.rows([]) as rows:
            studies.append(SameRows.as_in(rows.cohort, {}))
    for term in design.terms:
        label, formula = design.term_label(term), write_formula(needed_with(design, term))
        with quiet():
            alone = [refit(state, study, formula) for state, study in zip(states, studies, strict=True)]
        if failed := next((state for state in alone if not state.maximum.converged), None):
            warn(f"In the univariable model of {label}: {failed.problems()[-1]}")
        own = {line.name: line for line in plain_lines(alone[0])}
        moved = [
            line._replace(places=found.places, whole=found.whole, kind=found.kind)
            if (found := own.get(line.name))
            else line
            for line in lines
            if (line.term, line.variable) == (term, label) and (line.name in own or line.kind == "reference")
        ]
        parts.append(_rows(column, alone, [line._replace(whole=moved[-1].whole) for line in moved], df))
    return pl.concat(parts)


def _with_change(table: pl.DataFrame, columns: Sequence[_Column], apart: Sequence[str]) -> pl.DataFrame:
    """Adds `change`: 100 (b - last) / last, where the last model has a coefficient with the same meaning.

    The models named in `apart` were fitted to other rows than the last, and have none.
    """
    last = table.filter(model=columns[-1].name)
    alike = [c.name for c in columns[:-1] if c.ratio_heading == columns[-1].ratio_heading and c.name not in apart]
    references = {(r["model"], r["variable"]): r["level"] for r in table.filter(status="reference").to_dicts()}
    adjusted = dict(last.filter(status="ok").select("term", "coef").iter_rows())

    def changed(row: Mapping[str, Any]) -> float | None:
        same = references.get((row["model"], row["variable"])) == references.get((columns[-1].name, row["variable"]))
        if row["model"] in alike and row["status"] == "ok" and same and adjusted.get(row["term"]):
            return float(100 * (row["coef"] / adjusted[row["term"]] - 1))
        return None

    return table.with_columns(change=pl.Series(list(map(changed, table.to_dicts())), dtype=pl.Float64))


@result
class ModelTable(Report):
    """Models side by side. `table` has a row for each model and level.

    Its columns are `model, variable, level, term, n, n_event, coef, std_err`, the ratio under its own name,
    `lower, upper, p_value`, then `p_term` for Wald's test of the whole term, `status` and `change`.
    """

    _columns: Sequence[_Column]
    _totals: Mapping[str, tuple[float | None, float | None]]  # subjects and events, by the name of a fit
    _products: set[str]  # the variables whose lines do not divide the subjects among them
    _change: bool
    _coefficients: bool

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot, with a colour for each model.

        Examples
        --------
        >>> ss.report.model(ss.cox(trial, "weeks", "relapsed", "arm"), univariable=True).plot().get_xlabel()
        'Hazard ratio (95% limits)'
        """
        from survsql.plots.coefficients import plot_entries

        if len({column[1:] for column in self._columns}) > 1:
            raise DataError("These models have different kinds of ratio or levels of limits. Plot each on its own.")
        _, ratio, ratio_heading, conf_level = self._columns[0]
        names, entries = [column.name for column in self._columns], []
        for variable, levels in self._variables().items():
            label = self._wording.variable(variable)
            entries += [Entry(label, note="")] * (None not in levels)
            for level, by_model in levels.items():
                rows, shown = list(by_model.values()), label if level is None else self._level(variable, level)
                is_shared = len({(row["n"], row["n_event"]) for row in rows}) == 1
                is_one = is_shared and {row["status"] for row in rows} == {"reference"}
                for i, row in enumerate(rows[:1] if is_one else rows):
                    cells = dict(zip(("n", "Events"), _counts(row), strict=True)) if not (i and is_shared) else {}
                    cells["Model"] = row["model"] if len(names) > 1 and not is_one else ""
                    entries.append(
                        Entry(
                            "" if i else shown,
                            (row[ratio], row["lower"], row["upper"]),
                            note_for(row["status"]),
                            cells,
                            {"P value": _p_value(row)},
                            indented=level is not None,
                            series=names.index(row["model"]),
                        )
                    )
        return plot_entries(entries, ratio_heading, conf_level, ax, self._wording.decimals(2))

    def _variables(self) -> dict[str, dict[str | None, dict[str, dict[str, Any]]]]:
        """The table's rows by variable, level and model."""
        found: dict[str, dict[str | None, dict[str, dict[str, Any]]]] = {}
        for row in self._table.to_dicts():
            found.setdefault(row["variable"], {}).setdefault(row["level"], {})[row["model"]] = row
        return {
            name: dict(self._wording.ordered(name, own.items(), lambda pair: pair[0])) for name, own in found.items()
        }

    def _level(self, variable: str, level: str) -> str:
        return self._wording.variable(level) if variable in self._products else self._wording.level(variable, level)

    def _laid_out(self) -> Sheet:
        variables, table = self._variables(), self._table
        is_counted = "suppressed" in table.columns or table["n"].is_not_null().any()
        is_shared = table.n_unique(["variable", "level"]) == table.n_unique(["variable", "level", "n", "n_event"])
        first, each = (["n", "Events"] * (is_counted and shared) for shared in (is_shared, not is_shared))

        def headings(column: _Column) -> list[str]:
            ratio = journal.with_level(column.ratio_heading, column.conf_level)
            changed = ["Change, %"] * (self._change and column != self._columns[-1])
            return [*each, *["Coefficient (SE)"] * self._coefficients, ratio, "P value", *changed]

        def cells(by_model: Mapping[str, Mapping[str, Any]]) -> list[str]:
            found = _counts(next(iter(by_model.values())))[: len(first)] if by_model else [""] * len(first)
            for column in self._columns:
                texts = self._cells(by_model[column.name], column) if column.name in by_model else {}
                found += [texts.get(heading, "") for heading in headings(column)]
            return found

        rows, has_joint_test = [], False
        for variable, levels in variables.items():
            label = self._wording.variable(variable)
            if None in levels:
                rows.append(Row(label, cells(levels[None])))
            else:
                joint = [""] * len(first)
                for column in self._columns:
                    own = [by_model[column.name] for by_model in levels.values() if column.name in by_model]
                    p = own[0]["p_term"] if sum(row["status"] != "reference" for row in own) > 1 else None
                    joint += [journal.p_value(p) * (heading == "P value") for heading in headings(column)]
                has_joint_test |= any(joint)
                rows.append(Row(label, joint))
            rows += [
                Row(self._level(variable, level), cells(by_model), indented=True)
                for level, by_model in levels.items()
                if level is not None
            ]
        header = ["Variable", *first, *(heading for column in self._columns for heading in headings(column))]
        spans = [""] * (1 + len(first)) + [column.name for column in self._columns for _ in headings(column)]
        return Sheet("", header, rows, self._explanations(has_joint_test), spans if len(self._columns) > 1 else ())

    def _cells(self, row: Mapping[str, Any], column: _Column) -> dict[str, str]:
        digits = journal.digits_for(row["std_err"], 3)
        estimate = f"{journal.number(row['coef'], digits)} ({journal.number(row['std_err'], digits)})"
        return dict(zip(("n", "Events"), _counts(row), strict=True)) | {
            "Coefficient (SE)": estimate if row["status"] == "ok" else "",
            journal.with_level(column.ratio_heading, column.conf_level): ratio_cell(
                row, column.ratio, self._wording.decimals(2)
            ),
            "P value": _p_value(row),
            "Change, %": journal.number(row["change"], 1, ""),
        }

    def _explanations(self, has_joint_test: bool) -> list[str]:
        sizes = {name: f"n = {journal.count(n)}, events = {journal.count(d)}" for name, (n, d) in self._totals.items()}
        listed = set(sizes.values()) if len(set(sizes.values())) == 1 else [f"{k}: {v}" for k, v in sizes.items()]
        notes = [f"{'; '.join(listed)}."] * bool(sizes)
        if has_joint_test or "curve" in self._table["status"]:
            notes.append("A P value beside a factor's name or a curve is Wald's test of all its coefficients.")
        if self._products:
            notes.append(
                "In an interaction, one variable's own ratio holds where the other is zero or at its reference."
            )
        if self._change and len(self._columns) > 1:
            notes.append(
                f"Change is the coefficient's difference from that of {self._columns[-1].name}, as a percentage of it."
            )
        return notes

    def _hiding(self, below: int) -> dict[str, Any]:
        """A level goes whole, with its ratio. An interaction's counts always go: with the margins they give others."""
        hidden: list[bool] = []
        blocks = blocks_of(self._table.with_row_index(), "model", "variable")
        for block in blocks:
            counts = np.array([[row["n"], row["n_event"]] for row in block], float)
            total = np.array(self._totals.get(block[0]["model"], list(self._totals.values())[-1]), float)
            for part in counts[:, None] if block[0]["variable"] in self._products else [counts]:
                whole = np.vstack([part, total - np.nansum(part, axis=0)]).round(6)
                hidden += hidden_levels(whole[:, :1], whole[:, 1:], below)[:-1].tolist()
        mask = np.array(hidden)[np.argsort([row["index"] for block in blocks for row in block])]
        uncounted = mask | self._table["variable"].is_in(self._products).to_numpy()
        numbers = [name for name in self._table.columns[6:] if name != "p_term"]
        table = blanked(blanked(self._table, mask, numbers), uncounted, ["n", "n_event"])
        table = table.with_columns(suppressed=uncounted)
        untested = pl.col("suppressed").any().over("model", "variable")
        return {"_table": table.with_columns(p_term=pl.when(~untested).then("p_term")), "_totals": {}}


def _counts(row: Mapping[str, Any]) -> list[str]:
    return [unless_hidden(row, name, journal.count(row[name])) for name in ("n", "n_event")]


def _p_value(row: Mapping[str, Any]) -> str:
    if row["status"] is None:
        return HIDDEN
    return journal.p_value(row["p_term" if row["status"] == "curve" else "p_value"])
