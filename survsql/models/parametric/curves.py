"""A distribution's survival, hazard, cumulative hazard and density: for given parameters, or from a fit."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.life_tables.intervals import check_size
from survsql.curves.steps import read_times
from survsql.data.fields import Times
from survsql.errors import DataError, check_choice
from survsql.models.parametric.families import FAMILIES
from survsql.models.parametric.fit import FullFit
from survsql.numerics.jets import Jet
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 200
_SIGNED = {("lognormal", "meanlog"), ("gompertz", "shape"), ("generalised-gamma", "mu"), ("generalised-gamma", "Q")}

# Each family's parameters, as R and flexsurv name them, and its coordinates from those.
_PARAMETERS: dict[str, tuple[str, Callable[..., list[float]]]] = {
    "exponential": ("rate", lambda rate: [-math.log(rate)]),
    "weibull": ("shape scale", lambda shape, scale: [math.log(scale), -math.log(shape)]),
    "lognormal": ("meanlog sdlog", lambda meanlog, sdlog: [meanlog, math.log(sdlog)]),
    "loglogistic": ("shape scale", lambda shape, scale: [math.log(scale), -math.log(shape)]),
    "gamma": ("shape rate", lambda shape, rate: [math.log(shape / rate), -math.log(shape) / 2]),
    "generalised-gamma": ("mu sigma Q", lambda mu, sigma, q: [mu, math.log(sigma), q]),
    "gompertz": ("shape rate", lambda shape, rate: [math.log(rate), shape]),
}


@result
class DistributionCurves(Table):
    """`time, survival, hazard, cumulative_hazard, density`."""

    def plot(self, ax: Any = None, *, kind: str | None = None) -> list["Axes"]:
        """Draw the four functions, a panel each. To compare distributions, draw each on the same axes.

        Parameters
        ----------
        kind
            The one function to draw: "survival", "hazard", "cumulative-hazard" or "density".

        Examples
        --------
        >>> len(ss.distribution_curves("exponential", {"rate": 0.1}, max_time=30).plot())
        4
        """
        from survsql.plots.model_curves import plot_distribution

        return plot_distribution(self.table, self._name, kind, ax)


def distribution_curves(
    distribution: "str | FullFit",
    parameters: Mapping[str, Any] | None = None,
    *,
    times: Times | None = None,
    max_time: float | None = None,
) -> DistributionCurves:
    """Tabulate a distribution's survival, hazard, cumulative hazard and density.

    Parameters
    ----------
    distribution
        The name of a family, or in Python a fit from `parametric` or `cure`.
    parameters
        For a fit, a value for each covariate. For a family, its parameters as R and flexsurv name them: "exponential"
        has rate; "weibull" and "loglogistic" shape and scale; "lognormal" meanlog and sdlog; "gamma" and "gompertz"
        shape and rate; and "generalised-gamma" mu, sigma and Q.
    times, max_time
        The times, which are above 0; or the last of 200 evenly spaced ones.

    Examples
    --------
    >>> curves = ss.distribution_curves("weibull", {"shape": 2, "scale": 10}, times=5)
    >>> curves.table.select("hazard", "cumulative_hazard").select(pl.all().round(6)).row(0)
    (0.1, 0.25)
    """
    asked = _times(times, max_time)
    if not isinstance(given := {} if parameters is None else parameters, Mapping):
        raise DataError(f"parameters must be a dict from names to values; got {parameters!r}.")
    if isinstance(distribution, FullFit):
        name, (hazard, cumulative) = f"Fitted {distribution.distribution}", _of_fit(distribution, given, asked)
    else:
        check_choice("distribution", distribution, _PARAMETERS)
        name, (hazard, cumulative) = FAMILIES[distribution].title, _of_family(distribution, given, asked)
    survival = np.exp(-cumulative)
    columns = {"time": asked, "survival": survival, "hazard": hazard, "cumulative_hazard": cumulative}
    table = pl.DataFrame(columns | {"density": np.where(survival > 0, hazard, 0) * survival})
    shown = (f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}" for key, value in given.items())
    return DistributionCurves(_table=nan_to_null(table), _name=", ".join([name, *shown]))


def _times(times: Times | None, max_time: float | None) -> Floats:
    if (times is None) == (max_time is None):
        raise DataError("Give either times or max_time.")
    if times is not None:
        asked = read_times(times, None)
    else:
        asked = read_times(max_time or 0, None, "max_time")[-1] * np.arange(1, _GRID_POINTS + 1) / _GRID_POINTS
    if asked[0] <= 0:
        raise DataError("The times must be above 0, since many hazards have no value at 0.")
    check_size(1, len(asked))
    return asked


def _of_fit(fit: FullFit, covariates: Mapping[str, Any], times: Floats) -> tuple[Floats, Floats]:
    row = dict(covariates) or {"survsql_row": 1}
    hazard, cumulative = fit.hazard(row, times=times).pl(), fit.cumulative_hazard(row, times=times).pl()
    if hazard.height != len(times):
        raise DataError(
            "Give one value for each covariate, and distinct times. For several rows, use the fit's hazard."
        )
    return hazard["hazard"].to_numpy(), cumulative["cumulative_hazard"].to_numpy()


def _of_family(distribution: str, parameters: Mapping[str, Any], times: Floats) -> tuple[Floats, Floats]:
    listed, to_coordinates = _PARAMETERS[distribution]
    given = {str(name).casefold(): value for name, value in parameters.items()}
    if given.keys() != set(listed.casefold().split()):
        raise DataError(f"The parameters of {distribution!r} are {', '.join(listed.split())}; got {parameters!r}.")
    for name in listed.split():
        value, is_signed = given[name.casefold()], (distribution, name) in _SIGNED
        if not (isinstance(value, Real) and math.isfinite(value) and (is_signed or float(value) > 0)):
            raise DataError(f"{name} must be a finite number{' above 0' * (not is_signed)}; got {value!r}.")
    coordinates = to_coordinates(*(given[name] for name in listed.casefold().split()))
    with np.errstate(all="ignore"):
        found = FAMILIES[distribution].at(times, np.log(times), [Jet(np.asarray(1.0 * c)) for c in coordinates])
        return np.exp(found.log_hazard.value), found.cumulative.value
