"""Actuarial life tables, from rows or from counts."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.comparing.rank_sums import ratio
from survsql.curves.life_tables.interval_influence import Exposure, Squares, residual_squares
from survsql.curves.life_tables.intervals import Cuts, Intervals
from survsql.curves.survival.product_limit import greenwood_terms
from survsql.curves.weighting import is_robust
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Field, Labels, label_fields, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError, check_choice, check_fraction, warn
from survsql.numerics.inference import CONF_TYPES, survival_limits
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of those who withdraw in an interval that is taken out of its number at risk.
_WITHDRAWALS = {"middle": 0.5, "start": 1.0, "end": 0.0}
_COUNTS = ("n_risk", "n_late", "n_event", "n_censor")
_RATES = ("density", "density_std_err", "hazard", "hazard_std_err")
_COLUMNS = ("start", "stop", *_COUNTS, "n_effective", "probability", "survival", "std_err", "lower", "upper", *_RATES)
_NOISE = 1e-9  # relative, in sums of fractional counts


@takes_where
def life_table(
    source: Any,
    time: Column,
    event: Column,
    *,
    breaks: Iterable[float] | None = None,
    width: float | None = None,
    group_by: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    closed: str = "left",
    withdrawals: str = "middle",
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "LifeTable":
    """Estimate survival, density and hazard in intervals of follow-up, by the actuarial method.

    Parameters
    ----------
    source, time, event, group_by, weights, conf_type, conf_level, time_decimals, connection
        As for `kaplan_meier`.
    breaks, width
        The edges of the intervals, of which the last may be infinite; or their width, from 0 to the end of follow-up.
    entry
        The time of late entry. Those who enter inside an interval, `n_late`, count as half at risk in it.
    closed
        "left" for intervals [start, stop), "right" for (start, stop].
    withdrawals
        When in an interval its censorings are taken to happen: "middle", "start" or "end".
    sampling_weights, cluster
        Sampling weights, and labels of rows that are not independent. Either makes the standard errors robust.

    Examples
    --------
    >>> ss.life_table(trial, "weeks", "relapsed", width=10).table["survival"].round(3).to_list()
    [0.585, 0.334, 0.186, 0.186]
    """
    cuts = Cuts.of(breaks, width, closed)
    _check_options(withdrawals, conf_type, conf_level)
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, group_by=group_by, cluster=cluster
    )
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        cohort.collapse()
        tally, counts = cohort.tally, cuts.count(cohort, _COLUMNS)
        if (first := counts["start"][0]) > 0:
            before = f"time {'<' if closed == 'left' else '<='} {literal(first)}"
            if cohort.session.rows(cohort.query(f"SELECT 1 FROM cohort WHERE event = 1 AND {before} LIMIT 1")):
                warn(f"There are events before the first break, so survival is conditional on reaching {first:g}.")
        squares = _squares(cohort, counts, closed, withdrawals) if is_robust(cohort) else None
    hidden = {"person_time"} if entry else {"person_time", "n_late"}
    counts = replace(counts, columns={name: column for name, column in counts.columns.items() if name not in hidden})
    table = _estimate(
        counts, withdrawals, conf_type, conf_level, time, squares, whole=not (weights or sampling_weights)
    )
    return replace(table, sql=cohort.session.sql, _tally=tally)


@takes_where
def life_table_from_counts(
    source: Any,
    start: Column,
    stop: Column,
    n_event: Column,
    *,
    n_censor: Column | None = None,
    n_risk: Column | None = None,
    group_by: Labels = None,
    withdrawals: str = "middle",
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> "LifeTable":
    """The actuarial table for a source with a row for each interval.

    Parameters
    ----------
    start, stop
        Columns or expressions: the ends of intervals that follow on one another. The last `stop` may be NULL.
    n_event, n_censor
        The events and the withdrawals in each interval. There are no withdrawals unless `n_censor` is given.
    n_risk
        The number at the start of each interval. Without it, everyone is taken to fail or withdraw within the table.
    source, group_by, withdrawals, conf_type, conf_level, connection
        As for `life_table`.

    Examples
    --------
    >>> counts = pl.DataFrame({"year": [0, 1], "alive": [100, 70], "died": [19, 7], "lost": [11, 0]})
    >>> table = ss.life_table_from_counts(counts, "year", "year + 1", "died", n_censor="lost", n_risk="alive").table
    >>> table["survival"].round(3).to_list()
    [0.799, 0.719]
    """
    _check_options(withdrawals, conf_type, conf_level)
    given = {"n_event": n_event, "n_censor": n_censor, "n_risk": n_risk}
    numbers = [Field(name, text, "number") for name, text in given.items() if text is not None]
    rules = [Rule(f"{n.name} < 0", f"{n.described} is negative", "Correct those counts.", n.name) for n in numbers]
    ends = [Field("start", start, "time"), Field("stop", stop, "time", optional=True)]
    fields = [*ends, *numbers, *label_fields("group", group_by)]
    with Study.of(source, fields, connection=connection, rules=rules).open() as cohort:
        tally = cohort.tally
        sums = ", ".join(f"sum(weight * {name if text else 0}) AS {name}" for name, text in given.items())
        select = f"SELECT grp, start, stop, {sums} FROM cohort GROUP BY ALL ORDER BY grp ASC, start ASC, stop ASC"
        counts = _completed(Intervals.read(cohort, cohort.query(select), _COLUMNS), has_n_risk=n_risk is not None)
    whole = all((counts[name] == np.floor(counts[name])).all() for name in given)
    tally = replace(tally, n=counts["n_risk"][counts.is_first].sum(), n_events=counts["n_event"].sum())
    table = _estimate(counts, withdrawals, conf_type, conf_level, "Time", None, whole=whole)
    return replace(table, sql=cohort.session.sql, _tally=tally)


@result
class LifeTable(Table):
    """Actuarial life tables, one for each group.

    The table has the groups, then `start, stop, n_risk, n_event, n_censor, n_effective`; `probability`, of the event
    in the interval; `survival, std_err, lower, upper` at its end; and `density, density_std_err, hazard,
    hazard_std_err` at its middle.
    """

    conf_level: float
    _intervals: Intervals
    _time_label: str

    def plot(
        self, ax: "Axes | None" = None, *, kind: str = "survival", limits: bool = True, steps: bool = False
    ) -> "Axes":
        """Draw "survival", as a polygon through the intervals' ends or as `steps`; or the "hazard" or "density".

        Examples
        --------
        >>> ss.life_table(trial, "weeks", "relapsed", width=5, group_by="arm").plot(kind="hazard").get_ylabel()
        'Hazard'
        """
        from survsql.plots.intervals import plot_life_table

        return plot_life_table(
            self._intervals, ax, self._time_label, self.conf_level, kind=kind, limits=limits, steps=steps
        )


def _check_options(withdrawals: str, conf_type: str, conf_level: float) -> None:
    check_choice("withdrawals", withdrawals, _WITHDRAWALS)
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_fraction("conf_level", conf_level)


def _completed(counts: Intervals, *, has_n_risk: bool) -> Intervals:
    """Counts that the user gave, checked, and with the numbers at risk."""
    start, stop = counts["start"], np.where(np.isnan(counts["stop"]), np.inf, counts["stop"])
    if (wrong := (stop <= start) | (~counts.is_last & (stop != counts.following(start)))).any():
        raise DataError(
            f"Each interval must end after it starts, and where the next starts; see {counts.place(wrong)}. "
            "Is a row missing or incomplete, or is group_by needed?"
        )
    leaving = counts["n_event"] + counts["n_censor"]
    n_risk = counts["n_risk"] if has_n_risk else counts.running(leaving, backward=True)
    if (wrong := leaving > n_risk * (1 + _NOISE)).any():
        raise DataError(f"More fail or withdraw than are at risk; see {counts.place(wrong)}.")
    if (wrong := np.abs(counts.previous(n_risk - leaving) - n_risk) > _NOISE * counts.previous(n_risk)).any():
        warn(f"n_risk is not what the interval before leaves; see {counts.place(wrong)}. It is used as given.")
    columns = {"start": start, "stop": stop, "n_risk": n_risk}
    return replace(counts, columns=columns | {name: counts[name] for name in ("n_event", "n_censor")})


def _effective(counts: Intervals, withdrawals: str) -> Floats:
    """The effective number at risk in each interval."""
    events = counts["n_event"]
    effective = counts["n_risk"] + counts.columns.get("n_late", 0) / 2 - _WITHDRAWALS[withdrawals] * counts["n_censor"]
    return np.where(np.isclose(effective, events, rtol=1e-12, atol=0), events, np.maximum(effective, 0))


def _squares(cohort: Cohort, counts: Intervals, closed: str, withdrawals: str) -> Squares:
    """A unit's influence on -log S is the sum of its residuals over n - d."""
    n, d = _effective(counts, withdrawals), counts["n_event"]
    exposure = Exposure(through=1, per_event=1, per_censored=1 - _WITHDRAWALS[withdrawals], per_late=0.5)
    return residual_squares(cohort, counts, closed, ratio(d, n), exposure, ratio(np.ones_like(n), n - d))


def _estimate(
    counts: Intervals,
    withdrawals: str,
    conf_type: str,
    conf_level: float,
    time_label: str,
    squares: Squares | None,
    *,
    whole: bool,
) -> LifeTable:
    events, effective = counts["n_event"], _effective(counts, withdrawals)
    if (wrong := effective < events).any():
        warn(
            f"Late entrants make the events outnumber those effectively at risk; see {counts.place(wrong)}. "
            "Survival is NULL from there on. Use narrower intervals, or kaplan_meier."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        estimates = _survival_and_rates(counts, np.where(wrong, np.nan, effective), squares, conf_type, conf_level)
    columns = {**counts.columns, "n_effective": effective, **estimates}
    return LifeTable(
        conf_level=conf_level,
        _table=counts.frame(columns, _COUNTS if whole else ()),
        _name=f"Actuarial life table, {100 * conf_level:g}% {conf_type} limits",
        _footer=["Survival is at the end of each interval; density and hazard are at its middle."]
        + ["Standard errors are robust."] * (squares is not None),
        _intervals=replace(counts, columns=columns),
        _time_label=time_label,
    )


def _survival_and_rates(
    counts: Intervals, n: Floats, squares: Squares | None, conf_type: str, conf_level: float
) -> dict[str, Floats]:
    """From `n`, the effective number at risk. Unless robust, the errors of density and hazard are Gehan's (1969)."""
    d, width = counts["n_event"], np.where(np.isinf(counts["stop"]), np.nan, counts["stop"] - counts["start"])
    q = d / n
    # An interval with nobody at risk has no estimate; like Kaplan-Meier, the product carries on over it.
    product = counts.running(np.where(n == 0, 1.0, 1 - q), np.multiply)
    log_variance = counts.running(greenwood_terms(n, d)) if squares is None else squares.cumulative
    survival = np.where((n > 0) | (product == 0), product, np.nan)
    lower, upper = survival_limits(survival, np.sqrt(log_variance), conf_type, conf_level)
    entering, variance_before = counts.previous(product, 1), counts.previous(log_variance, 0)
    exposure = width * (n - d / 2)
    hazard = d / exposure
    if squares is None:
        q_variance, covariance = q * (1 - q) / n, np.zeros_like(q)
        hazard_error = np.sqrt(d * (1 - (q / (2 - q)) ** 2)) / exposure
    else:  # clusters make q covary with the earlier -log S, whose variance grows by twice that over 1 - q
        q_variance = squares.own / n**2
        covariance = ((log_variance - variance_before) * (1 - q) - ratio(q_variance, 1 - q)) / 2
        hazard_error = np.sqrt(q_variance) / (width * (1 - q / 2) ** 2)
    return {
        "probability": q,
        "survival": survival,
        "std_err": np.where(survival > 0, survival, np.nan) * np.sqrt(log_variance),
        "lower": lower,
        "upper": upper,
        "density": entering * q / width,
        "density_std_err": entering
        / width
        * np.sqrt(np.maximum(q**2 * variance_before + q_variance - 2 * q * covariance, 0)),
        "hazard": hazard,
        "hazard_std_err": hazard_error,
    }
