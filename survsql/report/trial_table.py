"""A trial's main table: events, medians, rates at chosen times, the hazard ratio and test, and restricted means."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import journal
from survsql.curves.comparing.rank_results import LogRank
from survsql.curves.comparing.rank_tests import logrank
from survsql.curves.contrasts import reference_number
from survsql.curves.sample import Sample
from survsql.curves.survival.product_limit import curves_of
from survsql.curves.survival.survival_curve import KaplanMeier
from survsql.data.causes import Code
from survsql.data.fields import Column, Labels, Times, label_fields, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.engine.quoting import identifier, literal
from survsql.errors import DataError, check_choice, check_fraction, quiet
from survsql.fitting.state import FitState
from survsql.models.cox.estimator import whole_weights
from survsql.models.cox.model import TIES
from survsql.numerics.inference import ALTERNATIVES, CONF_TYPES
from survsql.postfit.inference.tables import coefficient_table
from survsql.registry.suppression import blanked
from survsql.report.refitting import as_factor, cox_on, levels_of
from survsql.report.result import Report, with_labels_checked
from survsql.report.sheet import Row, Sheet, Wording
from survsql.report.small_counts import HIDDEN, is_small
from survsql.report.variables import listed_variables
from survsql.results import nan_to_null, result, tally_of

MOST_ARMS = 20
_NUMBERS = ("estimate", "lower", "upper", "p_value")
_SCHEMA = {"statistic": pl.String, "time": pl.Float64} | dict.fromkeys(_NUMBERS, pl.Float64) | {"status": pl.String}

# An arm's number, and the rest of its row of the table.
_Found = tuple[int | None, str, float | None, float | None, float | None, float | None, float | None, str]


@takes_where
def efficacy(
    source: Any,
    time: Column,
    event: Column,
    group_by: Column,
    *,
    strata: Labels = None,
    times: Times | None = None,
    tau: Times | None = None,
    reference: Code | None = None,
    alternative: str = "two-sided",
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    ties: str = "efron",
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    unit: str | None = None,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    digits: int | None = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "Efficacy":
    """Make a trial's main table, with a column for each arm. Every number in it comes from the same rows.

    Parameters
    ----------
    source, time, event, weights, conf_level, time_decimals, connection
        As for `kaplan_meier`.
    group_by
        The column or expression that gives the arm.
    strata
        The strata of the hazard ratio and of the log-rank test. The curves are not stratified.
    times
        The times at which to give survival, and its difference from the reference arm's.
    tau
        The times up to which to give the restricted mean, and its difference from the reference arm's.
    reference
        The arm with which the others are compared. By default, the first.
    alternative
        "less" or "greater" makes each arm's log-rank test one-sided: for its hazard being less or greater than the
        reference arm's.
    sampling_weights
        Inverse probabilities of selection or of treatment. The counts are then sums of weights, and the limits and
        tests are robust.
    ties
        As for `cox`.
    conf_type
        The scale of the limits of survival and of medians: "log-log", "log" or "plain".
    unit
        The unit of time to print, such as "months".
    labels, title, digits
        As for `model`.

    Examples
    --------
    >>> found = ss.report.efficacy(trial, "weeks", "relapsed", "arm", times=10, reference="placebo")
    >>> found.table.filter(statistic="hazard_ratio")["estimate"].round(2).to_list()
    [0.21]
    """
    wording = Wording.of(labels, title, digits)
    check_choice("ties", ties, TIES)
    check_choice("alternative", alternative, ALTERNATIVES)
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_fraction("conf_level", conf_level)
    rules = [] if weights is None else [whole_weights(weights, "Weights count identical subjects of the trial.")]
    fields = survival_fields(time, event, weights=weights, sampling_weights=sampling_weights, strata=strata)
    study = Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals)
    with study.open() as cohort:
        arm, *others = listed_variables(cohort.columns, group_by, "group_by")
        sql = f"({arm.text}\n)" if (column := cohort.columns.find(arm.text)) is None else identifier(column)
        layers = [] if not strata else [name for name, _ in listed_variables(cohort.columns, strata, "strata")]
    if others:
        raise DataError("group_by must be one column or expression, which gives the arm. Join several with ||.")

    # The curves leave out the rows that lack a stratum, as the model and the test do.
    fields = survival_fields(time, event, weights=weights, sampling_weights=sampling_weights, group_by=arm.text)
    fields += label_fields("needed", strata)
    curves = curves_of(
        Sample(Study.of(study.source, fields, rules=rules, time_decimals=time_decimals)), conf_type, conf_level
    )
    with quiet():
        levels = levels_of(study, arm, "arm")
    if len(levels) > MOST_ARMS:
        raise DataError(
            f"group_by {arm.name!r} has {len(levels):,} levels, and the table takes {MOST_ARMS} arms at most."
        )
    medians = curves.quantiles([0.5])
    groups = medians.select(pl.nth(0))
    base = reference_number(groups, reference)
    state = cox_on(study, as_factor(arm.name, [text for text, _ in levels], base), arm.text, ties, conf_level)
    options: dict[str, Any] = {"strata": strata, "weights": weights, "time_decimals": time_decimals}
    rank_test = partial(logrank, study.source, time, event, arm.text, sampling_weights=sampling_weights, **options)
    with quiet():
        test = rank_test()

    rows = [*_counts(test.table), *_by_arm(medians, "median", None, "time", journal.NOT_REACHED)]
    rows += _hazard_ratios(state, base)
    with quiet():
        rows += _rank_tests(partial(rank_test, alternative=alternative), sql, [text for text, _ in levels], base)
    if len(levels) > 2:
        rows.append((None, "logrank", None, test.statistic, None, None, test.p_value, "ok"))
    rows += _rates(curves, times, reference, base) if times is not None else []
    if tau is not None:
        rows += _by_arm(curves.restricted_mean(tau), "restricted_mean", "tau", "mean", "beyond follow-up")
        rows += _differences(curves.compare_restricted_means(tau, reference=reference), "restricted_mean", "tau", base)
    table = nan_to_null(pl.DataFrame([row[1:] for row in rows], _SCHEMA, orient="row"))
    numbers = pl.Series([row[0] for row in rows], dtype=pl.Int64)
    name = f"{arm.name}_group" if arm.name in (*_SCHEMA, "suppressed") else arm.name
    notes = _methods(state, [wording.variable(layer) for layer in layers], len(levels), conf_type, alternative)
    notes += ["Counts are sums of weights. The limits and tests are robust."] * (sampling_weights is not None)
    report = Efficacy(
        sql=curves.sql,
        _tally=tally_of(curves),
        _table=table.insert_column(0, groups.to_series().gather(numbers).alias(name)),
        _name="Efficacy",
        _footer=notes,
        _wording=wording,
        _numbers=numbers.to_list(),
        _arms=[wording.level(arm.name, shown) for _, shown in levels],
        _base=base,
        _unit=unit,
        _conf_level=conf_level,
        _is_weighted=sampling_weights is not None,
    )
    return with_labels_checked(report, study)


def _counts(observed: pl.DataFrame) -> Iterator[_Found]:
    counts = {"n": observed["n"], "n_event": observed["observed"], "n_censor": observed["n"] - observed["observed"]}
    for name, values in counts.items():
        yield from ((g, name, None, value, None, None, None, "ok") for g, value in enumerate(values))


def _by_arm(table: pl.DataFrame, name: str, time: str | None, column: str, unknown: str) -> Iterator[_Found]:
    """The rows of a curve's summary, which come arm by arm."""
    for g, row in zip(table.to_series().rle_id(), table.to_dicts(), strict=True):
        lower, upper = (None, None) if column.startswith("n_") else (row["lower"], row["upper"])
        yield (
            g,
            name,
            row[time] if time else None,
            row[column],
            lower,
            upper,
            None,
            "ok" if row[column] is not None else unknown,
        )


def _differences(table: pl.DataFrame, name: str, time: str, base: int) -> Iterator[_Found]:
    table = table.filter(contrast="difference")
    for g, row in zip(table.to_series().rle_id(), table.to_dicts(), strict=True):
        status = "ok" if row["estimate"] is not None else "beyond follow-up"
        yield (
            g + (g >= base),
            f"{name}_difference",
            row[time],
            row["estimate"],
            row["lower"],
            row["upper"],
            row["p_value"],
            status,
        )


def _rates(curves: KaplanMeier, times: Times, reference: Code | None, base: int) -> Iterator[_Found]:
    at = curves.at(times)
    yield from _by_arm(at, "n_risk", "time", "n_risk", "")
    so_far = at.with_columns(pl.col("n_event").cum_sum().over(at.columns[0], order_by="time"))
    yield from _by_arm(so_far, "n_event_by", "time", "n_event", "")
    yield from _by_arm(at, "survival", "time", "survival", "beyond follow-up")
    yield from _differences(curves.compare(times, reference=reference), "survival", "time", base)


def _hazard_ratios(state: FitState, base: int) -> Iterator[_Found]:
    """An arm that shares no stratum with the reference would silently take its place, so then there is no ratio."""
    table = coefficient_table(state)
    failure = "not converged" if not state.maximum.is_settled else "aliased" if "aliased" in table["status"] else None
    for g, row in enumerate(table.to_dicts()):
        status = failure or row["status"]
        ratio, lower, upper, p = (row[key] if status == "ok" else None for key in ("hazard_ratio", *_NUMBERS[1:]))
        yield g + (g >= base), "hazard_ratio", None, ratio, lower, upper, p, status


def _rank_tests(rank_test: Callable[..., LogRank], arm: str, levels: Sequence[str], base: int) -> Iterator[_Found]:
    """Each arm against the reference, on those two arms' rows. `arm` is SQL for a row's arm."""
    for g in (g for g in range(len(levels)) if g != base):
        pair = f"{arm}::VARCHAR IN ({literal(levels[g])}, {literal(levels[base])})"
        try:
            test = rank_test(where=pair, reference=levels[base])
        except DataError as error:
            yield g, "logrank", None, None, None, None, None, str(error)
        else:
            yield g, "logrank", None, test.statistic, None, None, test.p_value, "ok"


def _methods(state: FitState, strata: Sequence[str], n_arms: int, conf_type: str, alternative: str) -> list[str]:
    ties = state.model.title(state).partition("(")[2].rstrip(")")
    model = (
        f"Hazard ratios are from one Cox model of all the arms ({ties})"
        if n_arms > 2
        else f"The hazard ratio is from a Cox model ({ties})"
    )
    stratified = f" The model and the log-rank test are stratified by {', '.join(strata)}." * bool(strata)
    sides = {"less": "one-sided, for a lower hazard", "greater": "one-sided, for a higher hazard"}
    adjusted = f" The test against the reference is {sides.get(alternative, alternative)}"
    adjusted += ", and not adjusted for the number of arms." if n_arms > 2 else "."
    return [
        f"Medians and rates are Kaplan-Meier estimates, with {conf_type} limits.",
        f"{model}.{stratified}{adjusted}",
    ]


@result
class Efficacy(Report):
    """A trial's main table. `table` has the arm, then `statistic, time, estimate, lower, upper, p_value, status`.

    The statistics are `n`, `n_event`, `n_censor`, `median`, `hazard_ratio` and `logrank` (its chi-square); at each of
    the times, `n_risk`, `n_event_by`, `survival` and `survival_difference`; and up to each tau, `restricted_mean`
    and `restricted_mean_difference`. The log-rank test of three or more arms together has a NULL arm.
    """

    _numbers: Sequence[int | None]  # of each row's arm
    _arms: Sequence[str]
    _base: int
    _unit: str | None
    _conf_level: float
    _is_weighted: bool

    def _laid_out(self) -> Sheet:
        listed = list(zip(self._numbers, self._table.to_dicts(), strict=True))
        cells = {(g, row["statistic"], row["time"]): row for g, row in listed}
        order = [*(g for g in range(len(self._arms)) if g != self._base), self._base]
        limits, unit = f"({100 * self._conf_level:g}% CI)", f", {self._unit}" if self._unit else ""

        def shown(g: int | None, name: str, time: float | None = None) -> str:
            if (row := cells.get((g, name, time))) is None:
                return journal.REFERENCE if name == "hazard_ratio" else ""
            if row["status"] is None:
                return HIDDEN
            text = self._text(row)
            if name in ("n_event", "n_censor") and (n := cells[g, "n", None]["estimate"]):
                return f"{text} ({journal.number(100 * row['estimate'] / n, 1)})"
            return text

        def line(label: str, name: str, time: float | None = None, *, indented: bool = False) -> Row:
            return Row(label, [shown(g, name, time) for g in order], indented)

        def points(name: str) -> Iterator[tuple[float, str]]:
            for time in dict.fromkeys(row["time"] for _, row in listed if row["statistic"] == name):
                yield time, f"{time:,.10g} {self._unit or ''}".strip()

        rows = [
            line("Events, n (%)", "n_event"),
            line("Censored, n (%)", "n_censor"),
            line(f"Median{unit} {limits}", "median"),
            line(f"Hazard ratio {limits}", "hazard_ratio"),
            line("Log-rank P value", "logrank"),
        ]
        if len(order) > 2:
            rows.append(Row("Log-rank P value, all arms", [shown(None, "logrank")]))
        for time, when in points("survival"):
            rows += [
                line(f"Event-free at {when}, % {limits}", "survival", time),
                line(f"Difference, points {limits}", "survival_difference", time, indented=True),
                line("Number at risk", "n_risk", time, indented=True),
            ]
        for time, when in points("restricted_mean"):
            rows += [
                line(f"Restricted mean to {when} {limits}", "restricted_mean", time),
                line(f"Difference{unit} {limits}", "restricted_mean_difference", time, indented=True),
            ]
        return Sheet("", ["", *(f"{self._arms[g]} (n = {shown(g, 'n')})" for g in order)], rows)

    def _text(self, row: Mapping[str, Any]) -> str:
        name, values = row["statistic"], [row[key] for key in _NUMBERS[:3]]
        if name == "logrank":
            return journal.p_value(row["p_value"]) or journal.NOT_ESTIMABLE
        estimate, lower, upper = values
        if name == "hazard_ratio":
            return journal.ratio(estimate, lower, upper, self._wording.decimals(2))
        if name.startswith("n"):
            return journal.count(estimate)
        if name == "median":
            return journal.median(estimate, lower, upper, self._time_digits("median"))
        if name.startswith("survival"):
            estimate, lower, upper = (None if value is None else 100 * value for value in values)
            return journal.interval(estimate, lower, upper, 1)
        return journal.interval(estimate, lower, upper, self._time_digits("restricted_mean"))

    def _time_digits(self, name: str) -> int:
        rows = self._table.filter(statistic=name)
        return journal.time_digits([value for key in _NUMBERS[:3] for value in rows[key]])

    def _hiding(self, below: int) -> dict[str, Any]:
        """An arm with a small count goes whole. So does a time with few at risk, or few events before or after."""
        if self._is_weighted:
            raise DataError("With sampling_weights the counts are sums of weights, so small ones cannot be found.")
        table = self._table.with_columns(_arm=pl.Series(self._numbers, dtype=pl.Int64))

        def values(g: int, name: str) -> list[Any]:
            return table.filter(_arm=g, statistic=name).sort("time")["estimate"].to_list()

        gone: set[tuple[int, float | None]] = set()
        times = table.filter(statistic="survival")["time"].unique().sort().to_list()
        for g in range(len(self._arms)):
            (n,), (n_event,), (n_censor,) = (values(g, name) for name in ("n", "n_event", "n_censor"))
            if is_small([n, n_event, n_censor], below).any():
                gone.add((g, None))
            at_risk, so_far = np.array([n, *values(g, "n_risk")]), np.array([0, *values(g, "n_event_by")])
            counts = [at_risk[1:], -np.diff(at_risk), np.diff(so_far), n_event - so_far[1:]]
            few = np.asarray(is_small(counts, below).any(axis=0))
            gone |= {(g, time) for time in itertools.compress(times, few)}

        def is_hidden(g: int | None, name: str, time: float | None) -> bool:
            arms = range(len(self._arms)) if g is None else [g, self._base] if name.endswith(_CONTRASTS) else [g]
            moments = [None, time] if name.startswith(("survival", "n_risk", "n_event_by")) else [None]
            if name == "n":
                return bool(is_small(values(arms[0], "n"), below).any())
            return any(cell in gone for cell in itertools.product(arms, moments))

        hidden = np.array([is_hidden(*row) for row in table.select("_arm", "statistic", "time").iter_rows()])
        return {"_table": blanked(self._table, hidden, [*_NUMBERS, "status"]).with_columns(suppressed=hidden)}


_CONTRASTS = ("_difference", "hazard_ratio", "logrank")
