"""Meta-analysis: the inverse-variance mean of trials' log hazard ratios."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.fields import Column
from survsql.data.reading.sources import takes_where
from survsql.errors import DataError, check_choice, check_fraction, count_of
from survsql.fitting.groups import by_group
from survsql.numerics.inference import chi_square_p_value, critical_value, normal_p_value
from survsql.planning.patients import read_patients
from survsql.planning.trials import Trials, read_trials
from survsql.results import Table, format_test, format_value, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = {"fixed": "Fixed effect", "random": "Random effects"}
POOLED = "POOLED"


@result
class MetaAnalysis(Table):
    """Pooled trials. `table` has `trial, coef, std_err, z, p_value, hazard_ratio, lower, upper, weight`.

    Its last row, `POOLED`, is the overall result. `weight` is each trial's share of it. `n` counts the trials.

    Attributes
    ----------
    hazard_ratio, odds_ratio, lower, upper, p_value
        The overall result. With `odds_ratios`, `odds_ratio` takes the place of `hazard_ratio`, in the table too.
    q_statistic, q_df, q_p_value
        Cochran's test that the trials estimate one and the same ratio.
    i_squared
        The share of the variation between trials that is beyond chance, from 0 to 1.
    tau_squared
        DerSimonian and Laird's estimate of the variance of the true log hazard ratios, whatever the method.
    """

    method: str
    conf_level: float
    hazard_ratio: float | None
    odds_ratio: float | None
    lower: float
    upper: float
    p_value: float
    q_statistic: float
    q_df: int
    q_p_value: float | None
    i_squared: float | None
    tau_squared: float | None

    @property
    def n_events(self) -> None:
        """Not known from the trials' summaries."""
        return None

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the forest plot: a square for each trial, with its weight as the area, and a diamond for them all.

        Examples
        --------
        >>> trials = pl.DataFrame({"name": ["A", "B"], "b": [-0.3, -0.1], "se": [0.2, 0.1]})
        >>> ax = ss.planning.meta_analysis(trials, "name", log_hazard_ratio="b", std_err="se").plot()
        """
        from survsql.plots.forest import forest_plot

        table, kind = self._table, "hazard" if self.odds_ratio is None else "odds"
        label = f"{kind.title()} ratio, with {100 * self.conf_level:g}% limits"
        if self.i_squared is not None:
            label += f"\nHeterogeneity: I² = {self.i_squared:.0%}, p = {self.q_p_value:.2g}"
        return forest_plot(
            [*table["trial"][:-1], METHODS[self.method]],
            table[f"{kind}_ratio"],
            table["lower"],
            table["upper"],
            axis_label=label,
            weights=table["weight"],
            pooled=[table.height - 1],
            ax=ax,
        )

    def _heading(self) -> list[str]:
        reasons = "; ".join(f"{count:,} with {reason}" for reason, count in self.dropped.items())
        return [self._title(), count_of(self.q_df + 1, "trial") + (f", after dropping {reasons}" if reasons else "")]

    def _notes(self) -> list[str]:
        if not self.q_df:
            return []
        return [
            format_test("Heterogeneity Q", self.q_statistic, self.q_df, self.q_p_value),
            f"I-squared = {self.i_squared:.1%}, tau-squared = {format_value(self.tau_squared)}",
        ]


@takes_where
@by_group
def meta_analysis(
    source: Any,
    trial: Column,
    *,
    observed_minus_expected: Column | None = None,
    variance: Column | None = None,
    log_hazard_ratio: Column | None = None,
    std_err: Column | None = None,
    hazard_ratio: Column | None = None,
    lower: Column | None = None,
    upper: Column | None = None,
    reported_level: float | None = None,
    method: str = "fixed",
    hartung_knapp: bool = False,
    conf_level: float = 0.95,
    treatment: Column | None = None,
    time: Column | None = None,
    event: Column | None = None,
    odds_ratios: bool = False,
    at: float | None = None,
    weights: Column | None = None,
    connection: DuckDBPyConnection | None = None,
) -> MetaAnalysis:
    """Pool the hazard ratios of several trials, from a table with one row for each, or from their patients' rows.

    Parameters
    ----------
    source, connection
        As for `kaplan_meier`.
    trial
        A column or expression that names each trial.
    observed_minus_expected, variance
        The log-rank O - E of the same arm in every trial, and its variance V. The ratio is of that arm to the other.
    log_hazard_ratio, std_err
        Or each trial's coefficient and its standard error.
    hazard_ratio, lower, upper, reported_level
        Or its hazard ratio and limits, and the level of those (default 0.95).
    method
        "fixed", or "random" for DerSimonian and Laird's random effects.
    hartung_knapp
        With random effects, allow for the error in the estimated heterogeneity: the pooled `z` is referred to
        Student's t, and its standard error is raised if the trials scatter more than their weights say.
    conf_level
        The level of the limits in the result.
    treatment, time, event
        For a row for each patient: a column or expression that is true for the treated, and the outcome. Each trial's
        O - E and V are those of its log-rank test.
    odds_ratios, at
        Pool odds ratios instead. From patients' rows, each trial's O - E and V are then those of its 2x2 table: of
        `event` alone or, with `time`, of an event by the time `at`. Those censored before it are dropped.
    weights
        The number of patients that each such row stands for.

    Examples
    --------
    >>> trials = pl.DataFrame({"name": ["A", "B", "C"], "o": [30, 52, 11], "e": [36.5, 60, 10], "v": [18, 29, 5]})
    >>> pooled = ss.planning.meta_analysis(trials, "name", observed_minus_expected="o - e", variance="v")
    >>> round(pooled.hazard_ratio, 3)
    0.771
    """
    check_choice("method", method, METHODS)
    check_fraction("conf_level", conf_level)
    if reported_level is not None:
        check_fraction("reported_level", reported_level)
    if hartung_knapp and method != "random":
        raise DataError("hartung_knapp is for method='random'.")
    columns = {"observed_minus_expected": observed_minus_expected, "variance": variance}
    columns |= {"log_hazard_ratio": log_hazard_ratio, "std_err": std_err}
    columns |= {"hazard_ratio": hazard_ratio, "lower": lower, "upper": upper}
    of_patients = any(given is not None for given in (treatment, time, event, at, weights))
    if not of_patients:
        trials = read_trials(source, trial, columns, reported_level, connection)
    elif any(given is not None for given in (*columns.values(), reported_level)):
        raise DataError("Give either each trial's result, or the patients' treatment, time and event, but not both.")
    elif bool(odds_ratios) != (time is None or at is not None):
        raise DataError("Hazard ratios need time and no at. Odds ratios need odds_ratios, and at if time is given.")
    else:
        trials = read_patients(
            source, trial, treatment=treatment, time=time, event=event, at=at, weights=weights, connection=connection
        )
    df = len(trials.names) - 1
    if method == "random" and not df:
        raise DataError("Random effects need two trials or more, and there is 1.")
    precision = 1 / trials.variance
    q = _scatter(trials.coef, precision)
    tau_squared = _between_trials(q, precision) if df else 0.0
    weight = 1 / (trials.variance + tau_squared) if method == "random" else precision
    ratio = "odds_ratio" if odds_ratios else "hazard_ratio"
    table = _table(trials, weight, hartung_knapp, conf_level).rename({"hazard_ratio": ratio})
    pooled: dict[str, Any] = dict.fromkeys(("hazard_ratio", "odds_ratio"))
    pooled |= table.select(ratio, "lower", "upper", "p_value").row(-1, named=True)
    return MetaAnalysis(
        **pooled,
        sql=trials.sql,
        method=method,
        conf_level=conf_level,
        q_statistic=q,
        q_df=df,
        q_p_value=chi_square_p_value(q, df),
        i_squared=1 - df / max(q, df) if df else None,
        tau_squared=tau_squared if df else None,
        _tally=trials.tally,
        _table=table,
        _name=f"Meta-analysis ({METHODS[method].lower()}{', Hartung-Knapp' * hartung_knapp}), "
        f"{100 * conf_level:g}% limits",
    )


def _scatter(coef: Floats, weight: Floats) -> float:
    """The weighted sum of squares about the weighted mean."""
    return float(weight @ (coef - np.average(coef, weights=weight)) ** 2) if len(coef) > 1 else 0.0


def _between_trials(q: float, precision: Floats) -> float:
    """The variance at which Q equals its expectation, k - 1 + variance * (sum w - sum w^2 / sum w); at least 0."""
    # That bracket is twice the sum over pairs, over sum w. In this form it survives one trial dwarfing the rest.
    slope = 2 * (precision[1:] @ np.cumsum(precision)[:-1]) / precision.sum()
    return float(max(q - (len(precision) - 1), 0) / slope)


def _table(trials: Trials, weight: Floats, hartung_knapp: bool, conf_level: float) -> pl.DataFrame:
    coef = np.append(trials.coef, np.average(trials.coef, weights=weight))
    std_err = np.sqrt(np.append(trials.variance, 1 / weight.sum()))
    critical, p_value = np.full(len(coef), critical_value(conf_level)), normal_p_value(coef / std_err)
    if hartung_knapp:
        from scipy.special import stdtr, stdtrit

        df = len(weight) - 1
        std_err[-1] *= math.sqrt(max(_scatter(trials.coef, weight) / df, 1))
        critical[-1], p_value[-1] = stdtrit(df, (1 + conf_level) / 2), 2 * stdtr(df, -abs(coef[-1] / std_err[-1]))
    with np.errstate(over="ignore"):
        columns = {
            "trial": [*trials.names, POOLED],
            "coef": coef,
            "std_err": std_err,
            "z": coef / std_err,
            "p_value": p_value,
            "hazard_ratio": np.exp(coef),
            "lower": np.exp(coef - critical * std_err),
            "upper": np.exp(coef + critical * std_err),
            "weight": np.append(weight / weight.sum(), 1),
        }
    return pl.DataFrame(columns)
