"""Turnbull's estimate of survival from interval-censored times."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.interval.innermost import Curve, estimate_curve
from survsql.curves.life_tables.intervals import check_size
from survsql.curves.steps import read_times
from survsql.data.cohort import Cohort
from survsql.data.exact_sums import weighted_sum
from survsql.data.fields import Column, Field, Labels, label_fields
from survsql.data.groups import label_names, run_numbers, spread_labels
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.data.types import is_numeric, is_text
from survsql.engine.quoting import is_nan
from survsql.errors import DataError, FitWarning, count_of, warn
from survsql.numerics.sums import run_starts
from survsql.results import Result, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_INTERVALS = 1_000_000  # distinct ones, which are held in memory
MOST_GROUPS = 10_000
_COLUMNS = ("start", "stop", "probability", "survival", "time", "at_least", "at_most")


@takes_where
def turnbull(
    source: Any,
    lower: Column,
    upper: Column,
    *,
    group_by: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "Turnbull":
    """Estimate survival by nonparametric maximum likelihood, when each event is only known to lie in (lower, upper].

    Parameters
    ----------
    lower, upper
        The last time known to be free of the event, and the first known not to be. Equal ends are an exact time.
        `lower` is NULL or 0 for left censoring, and `upper` NULL or infinite for right censoring.
    entry
        The time of late entry, at or before `lower`. A NULL `lower` then stands for `entry`.
    source, group_by, weights, time_decimals, connection
        As for `kaplan_meier`.

    Examples
    --------
    >>> visits = pl.DataFrame({"well": [None, 1, 4, 6], "ill": [2, 3, 6, None]})
    >>> ss.turnbull(visits, "well", "ill").table.select("start", "stop", pl.col("survival").round(6)).rows()
    [(1.0, 2.0, 0.5), (4.0, 6.0, 0.25), (6.0, None, 0.0)]
    """
    fields = [Field("lower", lower, "time", optional=True), *label_fields("group", group_by)]
    fields += [] if entry is None else [Field("entry", entry, "time")]
    fields += [] if weights is None else [Field("frequency", weights, "weight")]
    rules = _rules(lower, upper, entry)
    with Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals).open() as cohort:
        _add_upper(cohort, upper)
        cohort.collapse()
        tally, counts = cohort.tally, _counts(cohort)
        names = label_names(cohort, _COLUMNS)
    ((_, group),) = run_numbers([counts], most=MOST_GROUPS)
    starts = run_starts(group)
    columns = [np.split(counts[name].to_numpy(), starts[1:]) for name in ("since", "after", "until", "weight")]
    found = Turnbull(
        sql=cohort.session.sql,
        _tally=tally,
        _groups=spread_labels(counts.select("grp")[starts], names),
        _curves=[estimate_curve(*arrays) for arrays in zip(*columns, strict=True)],
        _time_decimals=time_decimals,
    )
    for problem in found._problems():
        warn(problem, FitWarning)
    return found


@result
class Turnbull(Result):
    """Turnbull's curves, one for each group. `n_events` counts the rows that are not right-censored."""

    _groups: pl.DataFrame
    _curves: list[Curve]
    _time_decimals: int | None

    @property
    def loglik(self) -> float:
        """The log-likelihood, over all the groups."""
        return sum(curve.loglik for curve in self._curves)

    @property
    def converged(self) -> bool:
        """Whether every curve meets the Kuhn-Tucker conditions, which prove that it is a maximum."""
        return all(curve.converged for curve in self._curves)

    @property
    def table(self) -> pl.DataFrame:
        """The groups, then `start, stop, probability, survival` for each interval that has mass.

        The interval is (start, stop], or one time if they are equal. `survival` is that after it. A NULL `stop` holds
        those who outlast follow-up.
        """
        return self._frame(
            {
                "start": curve.start,
                "stop": np.where(np.isinf(curve.stop), np.nan, curve.stop),
                "probability": curve.probability,
                "survival": curve.survival,
            }
            for curve in self._curves
        )

    def at(self, times: float | Iterable[float]) -> pl.DataFrame:
        """The groups, then `time, survival, at_least, at_most`.

        Inside an interval of `table` the data do not say where the curve falls: `survival` is NULL, and every value
        from `at_least` to `at_most` fits as well. They are not confidence limits.

        Examples
        --------
        >>> visits = pl.DataFrame({"well": [None, 1, 4, 6], "ill": [2, 3, 6, None]})
        >>> ss.turnbull(visits, "well", "ill").at([3, 5]).select(pl.all().round(6)).rows()
        [(3.0, 0.5, 0.5, 0.5), (5.0, None, 0.25, 0.5)]
        """
        asked = read_times(times, self._time_decimals)
        check_size(len(self._curves), len(asked))
        return self._frame(
            {"time": asked, "survival": np.where(low == high, low, np.nan), "at_least": low, "at_most": high}
            for low, high in (curve.bounds(asked) for curve in self._curves)
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves, with a shaded box wherever the data do not say how one falls.

        Examples
        --------
        >>> visits = pl.DataFrame({"well": [None, 1, 4, 6], "ill": [2, 3, 6, None]})
        >>> ss.turnbull(visits, "well", "ill").plot().get_ylabel()
        'Survival probability'
        """
        from survsql.plots.turnbull import plot_turnbull

        return plot_turnbull(self._groups, self._curves, ax)

    def _frame(self, by_group: Iterable[dict[str, Floats]]) -> pl.DataFrame:
        parts = list(by_group)
        group = np.repeat(np.arange(len(parts)), [len(part["survival"]) for part in parts])
        numbers = nan_to_null(pl.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}))
        return pl.DataFrame([*(label.gather(group) for label in self._groups), *numbers])

    def _problems(self) -> list[str]:
        problems = [] if self.converged else ["The estimate did not converge. Do not use it."]
        if cut_short := sum(curve.cut_short for curve in self._curves):
            problems.append(
                f"In {count_of(cut_short, 'curve')}, survival falls to 0 before some subjects enter, because too few "
                "were at risk early. Condition on a later time: raise entry to it, and keep those still well then."
            )
        return problems

    def _title(self) -> str:
        return "Turnbull's estimate for interval-censored times"

    def _notes(self) -> list[str]:
        return [f"Log-likelihood = {self.loglik:.4f}", *self._problems()]


def _add_upper(cohort: Cohort, upper: str) -> None:
    """Infinity means no upper end, so it becomes NULL before the rules for times see it."""
    sql, kind = cohort.columns.compile(Field("upper", upper, "time"))
    if is_numeric(kind) or is_text(kind):
        number = f"TRY_CAST({sql} AS DOUBLE)"
        sql = f"CASE WHEN (isinf({number}) AND {number} > 0) OR {is_nan(number)} THEN NULL ELSE {sql} END"
    cohort.add(Field("upper", upper, "time", sql, optional=True))
    cohort.add(Field("event", upper, "event", f"({sql}) IS NOT NULL"))


def _rules(lower: str, upper: str, entry: str | None) -> list[Rule]:
    known = f"coalesce(NOT {is_nan('lower')}, false)"
    swapped = "raw_lower::VARCHAR || ' > ' || raw_upper::VARCHAR"
    rules = [
        Rule(f"{known} AND lower > upper", f"lower {lower!r} is after upper {upper!r}", "Are they swapped?", swapped),
        Rule(f"NOT {known} AND upper IS NULL", f"missing {lower} and {upper}"),
    ]
    if entry is not None:
        rules += [
            Rule(
                "isfinite(entry) AND (entry > lower OR entry > upper)",
                f"entry {entry!r} is after the interval begins",
                "A subject is free of the event at entry: raise lower to it, or make lower NULL.",
                "raw_entry",
            ),
            Rule("entry = coalesce(upper, lower)", "entry equal to exit"),
        ]
    return rules


def _counts(cohort: Cohort) -> pl.DataFrame:
    """The weight of each distinct row: watched `since`, and failing in (`after`, `until`]. -1 is before time 0."""
    since = "entry" if cohort.has("entry") else "-1.0::DOUBLE"
    left_censored = f"lower IS NULL OR {is_nan('lower')} OR (lower = 0 AND upper > 0)"
    table = cohort.summarise(
        "intervals",
        f"SELECT grp, {since} AS since, CASE WHEN {left_censored} THEN {since} ELSE lower END AS after,\n"
        f"    coalesce(upper, 'infinity'::DOUBLE) AS until, {weighted_sum(cohort)} AS weight\nFROM cohort GROUP BY ALL",
        ["grp", "since", "after", "until"],
    )
    ((size,),) = cohort.session.rows(f"SELECT count(*) FROM {table}")
    if size > MOST_INTERVALS:
        raise DataError(
            f"There are {size:,} distinct intervals; the limit is {MOST_INTERVALS:,}. Widen them to a coarser grid, "
            "as with floor(lower) and ceil(upper), or fit a parametric model."
        )
    return cohort.session.frame(f"FROM {table} ORDER BY grp ASC, since ASC, after ASC, until ASC")
