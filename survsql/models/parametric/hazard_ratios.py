"""The ratio of two profiles' hazards as time passes."""

from typing import TYPE_CHECKING, cast

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.fields import Times
from survsql.errors import DataError
from survsql.fitting.state import FitState
from survsql.models.parametric.model import Parametric
from survsql.models.parametric.predictor import family_curves
from survsql.numerics.inference import critical_value
from survsql.postfit.inference.profiles import Profile, design_rows, profile_difference, profile_label
from survsql.postfit.prediction.curves import from_logarithm
from survsql.postfit.prediction.new_rows import prediction_times
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class HazardRatios(Table):
    """`time, hazard_ratio, std_err, lower, upper`. The standard error is that of the ratio's logarithm."""

    converged: bool
    _labels: tuple[str, str, str]  # of the time, the ratio and the two profiles

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ratio against time, with its limits.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="lognormal")
        >>> fit.hazard_ratios({"arm": "6-MP"}, {"arm": "placebo"}, times=range(1, 24)).plot().get_xlabel()
        'weeks'
        """
        from survsql.plots.parametric import plot_hazard_ratios

        return plot_hazard_ratios(self.table, self._labels, ax)


def hazard_ratios(state: FitState, profile: Profile, reference: Profile, *, times: Times) -> HazardRatios:
    """The ratio of two profiles' hazards at each time, for a model in which it is not constant.

    It is NULL where either hazard is negative.

    Parameters
    ----------
    profile, reference
        The covariates' values. A column that only one names has that value in both. In a model for the hazard, one
        may be left out if it is the same in both and its effect does not vary with time.
    times
        The times, which are above 0.

    Examples
    --------
    >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="spline", df=1, varying="arm")
    >>> ratios = fit.hazard_ratios({"arm": "6-MP"}, {"arm": "placebo"}, times=[5, 20])
    >>> ratios.table["hazard_ratio"].round(3).to_list()
    [0.179, 0.175]
    """
    model, asked = cast(Parametric, state.model), prediction_times(state, times)
    if asked[0] <= 0:
        raise DataError("The times must be above 0, since many hazards have no value at 0.")
    curves = family_curves(state)
    block = {"x": _rows(state, profile, reference), "offset": np.full(2, state.mean_offset)}
    with np.errstate(all="ignore"):
        (own, other), gradients = curves.with_gradients(block, asked, "log_hazard")
        std_err = np.sqrt(curves.variance(gradients[0] - gradients[1], asked))
        columns = from_logarithm("hazard_ratio", own - other, std_err, critical_value(state.conf_level))
    columns["std_err"] = np.where(np.isnan(own - other), np.nan, std_err)
    what, label = "Excess hazard ratio" if model.excess else "Hazard ratio", profile_label(profile, reference)
    return HazardRatios(
        sql=state.sql,
        converged=state.maximum.converged,
        _tally=state.tally,
        _table=nan_to_null(pl.DataFrame({"time": asked, **columns})),
        _name=f"{what} of {label}, {100 * state.conf_level:g}% limits",
        _labels=(state.time_label, f"{what} ({100 * state.conf_level:g}% limits)", label),
    )


def _rows(state: FitState, profile: Profile, reference: Profile) -> Floats:
    """(2, p). Where the first formula multiplies the hazard, only its difference between the two matters."""
    main, *others = state.designs
    if "ph" not in cast(Parametric, state.model).family.forms or not main.terms:
        return np.hstack([design_rows(design, profile, reference) for design in state.designs])
    first = state.means[: len(main.columns)] + np.outer([1, 0], profile_difference(main, profile, reference))
    return np.hstack([first, *(design_rows(design, profile, reference) for design in others)])
