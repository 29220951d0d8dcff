"""`cloglog`, and its result."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.breaks import read_cuts
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.landmark import enters_at_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice
from survsql.fitting.fit import fit
from survsql.fitting.groups import by_group
from survsql.models.cloglog.model import INFORMATION, PARTIAL_INTERVALS, Cloglog
from survsql.numerics.inference import CONF_TYPES, survival_limits
from survsql.postfit.fit import Fit, as_result
from survsql.results import Table, nan_to_null, result

MOST_INTERVALS = 500


@result
class GroupedFit(Fit):
    """A fitted complementary log-log model. An interval's `hazard_ratio` in `table` is its baseline cumulative hazard.

    The model says nothing of time within an interval, so its predicted curves step at the intervals' ends.
    """

    @property
    def partial_intervals(self) -> str:
        """The option that it was fitted with."""
        return cast(Cloglog, self._state.model).partial_intervals

    @property
    def information(self) -> str:
        """The option that it was fitted with."""
        return cast(Cloglog, self._state.model).information

    def baseline(self, conf_type: str = "log-log") -> Table:
        """Survival to the end of each interval where every covariate is zero.

        The columns are `time, n_risk, n_event, cumulative_hazard, survival, std_err, lower, upper`. From an interval
        with nobody at risk onwards, the estimates are NULL.

        Parameters
        ----------
        conf_type
            The scale of the limits: "log-log", "log" or "plain".

        Examples
        --------
        >>> fit = ss.cloglog(trial, "weeks", "relapsed", None, breaks=[5, 10])
        >>> round(fit.baseline().table["survival"][0] * 42, 6)
        33.0
        """
        check_choice("conf_type", conf_type, CONF_TYPES)
        state, ends = self._state, np.array(cast(Cloglog, self._state.model).ends)
        k, (n_risk, n_event) = len(ends), state.details
        with np.errstate(all="ignore"):
            steps = np.where(n_event > 0, np.exp(state.maximum.estimate[:k]), 0.0)
            gradient = np.tril(np.tile(steps, (k, 1)))
            log_std_err = np.sqrt((gradient @ state.variance[:k, :k] * gradient).sum(axis=1))
            steps[n_event >= n_risk * (1 - 1e-12)] = np.inf
            steps[~state.maximum.free[:k] | state.maximum.infinite[k:].any()] = np.nan
            hazard = np.cumsum(steps)
            survival = np.exp(-hazard)
            lower, upper = survival_limits(survival, log_std_err, conf_type, self.conf_level)
        table = pl.DataFrame(
            {
                "time": ends,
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


@takes_where
@enters_at_survived_to
@by_group
def cloglog(
    source: Any,
    time: Column,
    event: Column,
    formula: Formula,
    *,
    breaks: Iterable[float],
    entry: Column | None = None,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    partial_intervals: str = "count",
    information: str = "expected",
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> GroupedFit:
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
    check_choice("partial_intervals", partial_intervals, PARTIAL_INTERVALS)
    check_choice("information", information, INFORMATION)
    ends = read_cuts(breaks, time_decimals, MOST_INTERVALS + 1)
    if not len(ends := ends[ends > 0]):
        raise DataError(f"breaks must hold a time above zero; got {breaks!r}.")
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, offset=offset, cluster=cluster
    )
    rules = _rules(ends, entry, partial_intervals == "count")
    study = Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals)
    model = Cloglog(tuple(ends.tolist()), partial_intervals, information)
    return as_result(GroupedFit, fit(model, study, [formula], conf_level))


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
