"""What an excess-hazard model says of groups of patients: net survival, crude probabilities and life expectancy.

Limits are by the delta method. They take the patients' covariates and the population's rates as given.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.fields import Column, Labels, Rows, Times
from survsql.errors import DataError, FitWarning, warn
from survsql.fitting.state import FitState, state_of
from survsql.numerics.inference import critical_value
from survsql.postfit.fit import Fit
from survsql.postfit.prediction.curves import survival_estimates
from survsql.postfit.prediction.new_rows import prediction_times
from survsql.postfit.standardising.adjusted_table import Drawn
from survsql.registry.excess.standardising import Link, Means, Standardiser
from survsql.registry.population import Match
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OUTCOMES = ("disease", "other", "alive")

_LIFETIME = 130  # years
_MOST_TIMES = 2_000


@result
class Standardised(Table):
    """Means of an excess-hazard model's predictions.

    Attributes
    ----------
    converged
        Whether the fit did.
    """

    converged: bool


@result
class StandardisedCurves(Standardised):
    """Such means at several times."""

    _curves: Drawn

    def plot(self, ax: "Axes | None" = None, *, limits: bool = True) -> "Axes":
        """Draw net survival, or the crude probabilities of death from the disease and from other causes.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", background="0.01")
        >>> ss.registry.standardised_net_survival(fit, times=range(30), group_by="arm").plot().get_ylabel()
        'Net survival'
        """
        from survsql.plots.adjusted import plot_adjusted
        from survsql.plots.parametric import plot_crude

        if "survival" in self._curves.values:
            return plot_adjusted(self._curves, self._name.partition(",")[0], "members", ax, limits=limits)
        return plot_crude(self._curves, ax, limits=limits)


def standardised_net_survival(
    fit: Fit,
    newdata: Rows = None,
    *,
    times: Times,
    group_by: Labels = None,
    method: str = "members",
    standard: Any = None,
    birth: Column | None = None,
    start: Column | None = None,
    age: Column | None = None,
    year: Column | None = None,
    connection: DuckDBPyConnection | None = None,
) -> StandardisedCurves:
    """The mean of the patients' net survival by an excess-hazard model: `time, survival, std_err, lower, upper`.

    Parameters
    ----------
    fit
        From `excess_hazard`, or from `parametric` or `cure` with `background`.
    newdata
        The patients to average over. By default, those that the model was fitted to.
    times
        The times since the start, in the unit of the fit.
    group_by
        The groups to give apart.
    method
        "members" averages over each group's own patients. "direct" averages over all the patients, as if each were in
        the group, so that the groups share their other covariates and their rates in the population.
    standard
        Weigh the age groups as a standard does: "icss1", "icss2", "icss3", a mapping from the first age of each group
        to its weight, or a source with the columns `age` and `weight`.
    birth, start, age, year
        The dates of birth and of diagnosis, or the age and the calendar year at diagnosis. By default, those that
        `excess_hazard` was given.
    connection
        The connection to run on; by default, the fit's.

    Examples
    --------
    >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential", background="0.01")
    >>> ss.registry.standardised_net_survival(fit, times=10, group_by="arm").table["survival"].round(3).to_list()
    [0.86, 0.349]
    """
    of = _standardiser(fit, newdata, Link(None, birth, start, age, year), group_by, method, standard, connection)
    means = of.net_survival(asked := _times(of.state, times))
    values = _with_limits(*means.with_error(means.values), of.state.conf_level)
    return _curves(of, means, "Standardised net survival", {"time": asked}, values, "Net survival")


def crude_probabilities(
    fit: Fit,
    newdata: Rows = None,
    *,
    times: Times,
    group_by: Labels = None,
    method: str = "members",
    standard: Any = None,
    population: Rows = None,
    birth: Column | None = None,
    start: Column | None = None,
    age: Column | None = None,
    year: Column | None = None,
    match: Match = None,
    unit: str | None = None,
    connection: DuckDBPyConnection | None = None,
) -> StandardisedCurves:
    """The probabilities of death from the disease and from other causes, where both can happen, and of being alive.

    The columns are the groups, then `time, outcome, probability, std_err, lower, upper`. The outcome is "disease",
    "other" or "alive", and the three add up to 1.

    Parameters
    ----------
    fit, newdata, times, group_by, method, standard, birth, start, age, year, connection
        As for `standardised_net_survival`.
    population, match
        The population's rates, and the columns to match. By default, those that `excess_hazard` was given.
    unit
        For a fit with `background`, the unit of its times: "years", "months" or "days".

    Examples
    --------
    >>> from survsql.simulation import write_population, write_registry
    >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
    >>> dates = {"birth": "birth", "start": "diagnosis", "end": "exit", "event": "died", "match": "sex"}
    >>> fit = ss.registry.excess_hazard("patients.parquet", "rates.csv", "age", **dates)
    >>> fit.crude_probabilities(times=5).table["probability"].round(1).to_list()
    [0.5, 0.1, 0.5]
    """
    link = Link(population, birth, start, age, year, match, unit)
    of = _standardiser(fit, newdata, link, group_by, method, standard, connection)
    means = of.totals(asked := _times(of.state, times, of.year))
    alive, other = means.values[:, 0], means.values[:, 1]
    disease = np.eye(1, alive.shape[-1])[0] - alive - other
    probability, std_err = means.with_error(np.stack([disease, other, alive], axis=2))
    is_death = np.array([True, True, False])
    found = _with_limits(np.where(is_death, 1 - probability, probability), std_err, of.state.conf_level)
    values = {"probability": probability, "std_err": std_err}
    values |= {a: np.where(is_death, 1 - found[b], found[a]) for a, b in (("lower", "upper"), ("upper", "lower"))}
    keys = {"time": asked.repeat(len(OUTCOMES)), "outcome": np.tile(OUTCOMES, len(asked))}
    return _curves(of, means, "Crude probabilities", keys, values, "Crude probability of death")


def life_expectancy(
    fit: Fit,
    newdata: Rows = None,
    *,
    tau: Times | None = None,
    group_by: Labels = None,
    method: str = "members",
    standard: Any = None,
    population: Rows = None,
    birth: Column | None = None,
    start: Column | None = None,
    age: Column | None = None,
    year: Column | None = None,
    match: Match = None,
    unit: str | None = None,
    connection: DuckDBPyConnection | None = None,
) -> Standardised:
    """The patients' mean life expectancy from the start, and its loss against the population's.

    The columns are the groups, then `tau, expected, remaining, loss, std_err, lower, upper, proportion_lost`.
    `expected` is the population's life expectancy and `remaining` the patients'. The limits are those of `loss`.

    Parameters
    ----------
    fit, newdata, group_by, method, standard, birth, start, age, year, connection
        As for `standardised_net_survival`.
    population, match, unit
        As for `crude_probabilities`.
    tau
        Count only the time up to this. By default the whole lifetime counts, which takes the model far past the data.

    Examples
    --------
    >>> from survsql.simulation import write_population, write_registry
    >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
    >>> dates = {"birth": "birth", "start": "diagnosis", "end": "exit", "event": "died", "match": "sex"}
    >>> fit = ss.registry.excess_hazard("patients.parquet", "rates.csv", "age", **dates)
    >>> round(fit.life_expectancy(tau=10).table["loss"][0])
    4
    """
    link = Link(population, birth, start, age, year, match, unit)
    of = _standardiser(fit, newdata, link, group_by, method, standard, connection)
    taus = np.array([_LIFETIME * of.year]) if tau is None else _times(of.state, tau, of.year, "tau")
    means = of.totals(taus)
    expected, (remaining, std_err) = means.values[:, 3, :, 0], means.with_error(means.values[:, 2])
    loss, width = expected - remaining, critical_value(of.state.conf_level) * std_err
    values = {"expected": expected, "remaining": remaining, "loss": loss, "std_err": std_err}
    values |= {"lower": loss - width, "upper": loss + width, "proportion_lost": loss / np.where(taus, expected, np.nan)}
    title = f"Loss in life expectancy, in {of.link.unit}"
    return Standardised(**_parts(of, means, title, {"tau": taus * (np.nan if tau is None else 1)}, values))


def _standardiser(fit: Fit, newdata: Any, link: Link, *options: Any) -> Standardiser:
    state, own = state_of(fit), getattr(fit, "link", Link())
    if getattr(state.model, "in_years", False):
        if link.unit not in (None, "years"):
            raise DataError("The times of a fit by excess_hazard are years. Leave out unit.")
        own = replace(own, unit="years")
    of = Standardiser(state, newdata, link.over(own), *options)
    for doubt in state.model.doubts(state):
        warn(doubt, FitWarning)
    return of


def _times(state: FitState, times: Times, year: float | None = None, name: str = "times") -> Floats:
    if len(asked := prediction_times(state, times, name)) > _MOST_TIMES:
        raise DataError(f"There are {len(asked):,} {name}; the limit is {_MOST_TIMES:,}.")
    if year is not None and asked[-1] > _LIFETIME * year:
        raise DataError(f"{name} goes up to {asked[-1] / year:,.6g} years; the limit is {_LIFETIME}. Check the unit.")
    return asked


def _with_limits(survival: Floats, std_err: Floats, conf_level: float) -> dict[str, Floats]:
    """Limits from the log-log scale. A probability that is outside 0 to 1 has none."""
    with np.errstate(all="ignore"):
        hazard = np.where(np.abs(survival - 1) < 1e-14, 0.0, -np.log(survival))
        found = survival_estimates(hazard, std_err / (survival * hazard), "log-log", conf_level)
    limits = {name: np.where(hazard < 0, np.nan, found[name]) for name in ("lower", "upper")}
    return {"survival": survival, "std_err": std_err, **limits}


def _curves(
    of: Standardiser, means: Means, title: str, keys: dict[str, Any], values: dict[str, Floats], axis_label: str
) -> StandardisedCurves:
    drawn = Drawn(means.labels, np.unique(keys["time"]), values, False, of.state.time_label, axis_label)
    return StandardisedCurves(**_parts(of, means, title, keys, values), _curves=drawn)


def _parts(
    of: Standardiser, means: Means, title: str, keys: dict[str, Any], values: dict[str, Floats]
) -> dict[str, Any]:
    """The fields of a result whose table has, for each group, a row for each of the `keys`."""
    n_groups, state = len(means.values), of.state
    columns = {name: np.tile(key, n_groups) for name, key in keys.items()} | {k: v.ravel() for k, v in values.items()}
    table = nan_to_null(pl.DataFrame(columns))
    if means.labels.width:
        labels = means.labels.rename({name: f"{name}_group" for name in columns}, strict=False)
        table = labels[np.arange(n_groups).repeat(table.height // n_groups)].hstack(table)
    how = ["directly adjusted"] * (of.method == "direct") + ["age-standardised"] * (of.standard is not None)
    name = ", ".join([title, *how, f"{100 * state.conf_level:g}% limits"])
    found = {"sql": means.sql, "converged": state.maximum.converged, "_tally": means.tally}
    return found | {"_table": table, "_name": name, "_footer": state.model.doubts(state)}
