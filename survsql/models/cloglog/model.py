"""`cloglog`: proportional hazards when time is only known by the interval that it falls in."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.breaks import read_cuts
from survsql.data.cohort import Study
from survsql.data.design import Design
from survsql.data.fields import Labels, survival_fields
from survsql.data.formula import Formula
from survsql.data.model_rows import ModelRows, load_rows, new_store
from survsql.data.quoting import literal
from survsql.data.rules import Rule, Tally
from survsql.engine.resize import resized
from survsql.errors import DataError, check_choice, check_fraction, count_of
from survsql.models.cloglog.likelihood import GroupedLikelihood, interval_counts, interval_places
from survsql.numerics.inference import CONF_TYPES, survival_limits
from survsql.postfit.inference.methods import Inference
from survsql.results import Table, nan_to_null, result

MOST_INTERVALS = 500


def cloglog(
    source: Any,
    time: str,
    event: str,
    formula: Formula,
    *,
    breaks: Iterable[float],
    entry: str | None = None,
    cluster: Labels = None,
    offset: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    partial_intervals: str = "count",
    information: str = "expected",
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "GroupedFit":
    """Fit the grouped-time model log(-log(1 - p)) = a_k + x'b, where p is the chance of failing in interval k.

    Parameters
    ----------
    breaks
        The ends of the intervals (0, b1], (b1, b2], ... The last may be infinite; follow-up past it is censored.
    partial_intervals
        "count": a row censored inside an interval has survived it, and `entry` must be 0 or a break. "drop": that
        interval is left out for the row, and so is one that it enters part-way.
    information
        "expected", as R's `glm`, or "observed": what the standard errors come from.
    source, time, event, formula, entry, cluster, offset, weights, sampling_weights
        As for `cox`, like the remaining options.

    Examples
    --------
    >>> fit = ss.cloglog(trial, "weeks", "relapsed", "arm", breaks=[5, 10, 15, 25])
    >>> fit.table["term"].to_list()
    ['(0, 5]', '(5, 10]', '(10, 15]', '(15, 25]', 'arm=placebo']
    """
    check_choice("partial_intervals", partial_intervals, ("count", "drop"))
    check_choice("information", information, ("expected", "observed"))
    check_fraction("conf_level", conf_level)
    ends = read_cuts(breaks, time_decimals, MOST_INTERVALS + 1)
    if not len(ends := ends[ends > 0]):
        raise DataError(f"breaks must hold a time above zero; got {breaks!r}.")
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, offset=offset, cluster=cluster
    )
    counted = partial_intervals == "count"
    rules = _rules(ends, entry, counted)
    study = Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals)
    with study.open() as cohort:
        design = Design.read(cohort, formula)
        cohort.collapse()
        design = design.learned(cohort)
        rows = load_rows(cohort, [column.sql for column in design.columns])
        likelihood, n_risk, n_event = _prepared(rows, ends, counted)
        if not n_event.any():
            raise DataError(f"There are no events up to the last break in {count_of(rows.tally.n, 'row')}.")
        maximum = likelihood.maximise()
        robust = cohort.has("cluster") or cohort.has("sampling_weight")
        covariance, sandwich = likelihood.covariances(maximum, expected=information == "expected", robust=robust)
        fit = GroupedFit(
            sql=cohort.session.sql,
            loglik=maximum.loglik,
            conf_level=conf_level,
            partial_intervals=partial_intervals,
            information=information,
            _tally=Tally(rows.tally.n, float(n_event.sum()), rows.tally.dropped),
            _design=design,
            _maximum=replace(maximum, covariance=covariance),
            _robust=sandwich,
            _study=study,
            _fingerprint=rows.fingerprint,
            _ends=ends,
            _counts=(n_risk, n_event),
        )
    fit._warn()
    return fit


@result
class GroupedFit(Inference):
    """A fitted complementary log-log model. An interval's `hazard_ratio` in `table` is its baseline cumulative hazard.

    Attributes
    ----------
    partial_intervals, information
        The options that it was fitted with.
    """

    partial_intervals: str
    information: str
    _ends: Floats
    _counts: tuple[Floats, Floats]  # at risk and failing, by interval

    def baseline(self, conf_type: str = "log-log") -> Table:
        """Survival to the end of each interval where every covariate is zero.

        The columns are `time, n_risk, n_event, cumulative_hazard, survival, std_err, lower, upper`. From an interval
        with nobody at risk onwards, the estimates are NULL.

        Examples
        --------
        >>> fit = ss.cloglog(trial, "weeks", "relapsed", None, breaks=[5, 10])
        >>> round(fit.baseline().table["survival"][0] * 42, 6)
        33.0
        """
        check_choice("conf_type", conf_type, CONF_TYPES)
        k, (n_risk, n_event) = len(self._ends), self._counts
        with np.errstate(all="ignore"):
            steps = np.where(n_event > 0, np.exp(self._maximum.estimate[:k]), 0.0)
            gradient = np.tril(np.tile(steps, (k, 1)))
            log_std_err = np.sqrt((gradient @ self._variance[:k, :k] * gradient).sum(axis=1))
            steps[n_event >= n_risk * (1 - 1e-12)] = np.inf
            steps[~self._maximum.free[:k] | self._maximum.infinite[k:].any()] = np.nan
            hazard = np.cumsum(steps)
            survival = np.exp(-hazard)
            lower, upper = survival_limits(survival, log_std_err, conf_type, self.conf_level)
        table = pl.DataFrame(
            {
                "time": self._ends,
                "n_risk": n_risk,
                "n_event": n_event,
                "cumulative_hazard": hazard,
                "survival": survival,
                "std_err": np.where(survival > 0, survival * log_std_err, np.nan),
                "lower": lower,
                "upper": upper,
            }
        )
        title = f"Baseline survival, {100 * self.conf_level:g}% {conf_type} limits"
        return Table(_table=nan_to_null(table), _name=title, _tally=self._tally, sql=self.sql)

    @property
    def _names(self) -> list[str]:
        bounds = zip([0, *self._ends], self._ends, strict=False)
        return [*(f"({a:.12g}, {b:.12g}{']' if b < np.inf else ')'}" for a, b in bounds), *self._design.names]

    @property
    def _design_parameters(self) -> Sequence[int]:
        return range(len(self._ends), len(self._ends) + len(self._design.columns))

    @contextmanager
    def _likelihood(self) -> Iterator[GroupedLikelihood]:
        with self._reopen() as cohort:
            cohort.collapse()
            rows = load_rows(cohort, [column.sql for column in self._design.columns])
            self._check_unchanged(rows)
            yield _prepared(rows, self._ends, self.partial_intervals == "count")[0]

    @property
    def _remedy(self) -> str:
        return "Merge intervals in which nobody or everybody fails, merge sparse levels, or drop the term."

    def _title(self) -> str:
        variance = f"{self.information} information" if self._robust is None else "robust variance"
        return f"Grouped-time complementary log-log model ({variance}), {100 * self.conf_level:g}% limits"

    def _notes(self) -> list[str]:
        return [f"Log-likelihood = {self.loglik:.4f}", *self._problems()]


def _prepared(rows: ModelRows, ends: Floats, counted: bool) -> tuple[GroupedLikelihood, Floats, Floats]:
    """The likelihood, and the numbers at risk and failing in each interval."""
    blocks = rows.blocks
    if rows.cohort.has("cluster") or rows.cohort.has("sampling_weight"):  # a row's score has a value per interval
        blocks = resized(blocks, len(ends) + len(rows.centre), new_store(rows.cohort.session))
    blocks = blocks.with_columns(partial(interval_places, ends=ends, count_partial=counted), without=["time", "entry"])
    at_risk, failing, n_risk, n_event = blocks.sum(partial(interval_counts, k=len(ends)))
    return GroupedLikelihood(blocks, rows.centre, rows.mean_offset, at_risk, failing), n_risk, n_event


def _rules(ends: Floats, entry: str | None, counted: bool) -> list[Rule]:
    """Rows that would add nothing are dropped, so that they are counted."""
    bounds, last, rules = literal([0.0, *ends]), literal(ends[-1]), []
    if entry is not None:
        rules.append(Rule(f"entry >= {last}", "entry after the last break"))
    if entry is not None and counted:
        rules.append(
            Rule(
                f"entry < time AND entry < {last} AND NOT list_contains({bounds}, entry)",
                f"entry {entry!r} is inside an interval",
                "Round it to a break, or leave such intervals out with partial_intervals='drop'.",
                "raw_entry",
            )
        )
    if not counted and entry is None:
        rules.append(Rule(f"event = 0 AND time < {literal(ends[0])}", "no whole interval"))
    elif not counted:
        later = f"list_filter({bounds}, lambda bound: bound >= entry)"
        whole = f"CASE WHEN event = 1 AND time <= {last} THEN time > {later}[1] ELSE time >= {later}[2] END"
        rules.append(Rule(f"NOT coalesce({whole}, false)", "no whole interval"))
    return rules
