"""The results of `parametric`, and what cure models share with them."""

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.fields import Labels, Rows, RowValue, Times
from survsql.errors import DataError, check_choice
from survsql.fitting.state import FitState
from survsql.models.parametric.forms import TITLES, reexpressed
from survsql.models.parametric.hazard_ratios import hazard_ratios
from survsql.models.parametric.model import Parametric
from survsql.models.parametric.predictor import family_curves
from survsql.models.spline.family import SplineFamily
from survsql.numerics.inference import critical_value
from survsql.postfit.fit import Fit, method
from survsql.postfit.prediction.new_rows import map_new_rows, prediction_times
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTS = ("forest", "survival", "hazard", "cox-snell")


def hazard(
    state: FitState,
    newdata: Rows = None,
    *,
    times: Times,
    after: RowValue = None,
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """`time, hazard, std_err, lower, upper` for each row at each time.

    At time 0 the hazard of a model for log time, other than the exponential, is NULL. A spline's can be negative, and
    then has no limits.

    Parameters
    ----------
    newdata, times, after, keys, connection
        As for `survival`.

    Examples
    --------
    >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential")
    >>> round(fit.hazard({"arm": "placebo"}, times=10).pl()["hazard"][0], 4)
    0.1154
    """
    asked, curves = prediction_times(state, times), family_curves(state)
    function = partial(curves.hazard, times=asked, z=critical_value(state.conf_level))
    return map_new_rows(
        state,
        newdata,
        function,
        points=("time", asked),
        strata=curves.strata,
        after=after,
        keys=keys,
        connection=connection,
    )


@result
class FullFit(Fit):
    """A fit with a full likelihood. `loglik` is for the times themselves and not their logarithms, as in R."""

    hazard = method(hazard)
    hazard_ratios = method(hazard_ratios)

    @property
    def distribution(self) -> str:
        """The name of the family of distributions."""
        return cast(Parametric, self._state.model).family.name

    @cached_property
    def null_loglik(self) -> float | None:
        """The log-likelihood with an intercept and no covariates. It takes another fit, so it needs the rows."""
        of_terms = [j for places in self._state.terms.values() for j in places]
        with self._state.problem(sampled=True) as problem:
            found = problem.maximise(None, ~np.isin(np.arange(problem.layout.size), of_terms))
        return found.loglik if found.is_settled else None

    def plot(self, ax: "Axes | None" = None, *, kind: str | None = None, group_by: Labels = None) -> "Axes":
        """Draw the ratios with their limits, as for any fit, or the fit beside the data.

        Parameters
        ----------
        kind
            "forest": the ratios. "survival": the rows' average fitted curve over their Kaplan-Meier curve. "hazard":
            that curve's hazard, with the observed rates. "cox-snell": the cumulative hazard of those residuals, which
            should follow the diagonal. By default "forest", or "survival" with `group_by` or without covariates.
        group_by
            Groups to draw apart. They need not be in the model.

        Examples
        --------
        >>> ss.parametric(trial, "weeks", "relapsed", "arm").plot(group_by="arm").get_xlabel()
        'weeks'
        """
        if kind is None:
            kind = "forest" if group_by is None and self.terms else "survival"
        check_choice("kind", kind, PLOTS)
        if kind == "forest":
            if group_by is not None:
                raise DataError("A forest plot has no groups. Leave out group_by.")
            return Fit.plot(self, ax)
        if self._state.inputs.strata:
            raise DataError(f"A {kind} plot is not drawn with strata. Use adjusted_curves(...).plot(), or residuals.")
        if kind == "cox-snell":
            self._state.require("hazard_residuals", "A Cox-Snell plot")
        from survsql.plots.parametric import plot_overlay

        return plot_overlay(self._state, kind, group_by, ax)


@result
class Coefficients(Table):
    """A fit's coefficients in one of its forms.

    Attributes
    ----------
    loglik, converged
        Those of the fit.
    """

    loglik: float
    converged: bool


@result
class ParametricFit(FullFit):
    """A fitted parametric model."""

    @property
    def knots(self) -> list[float]:
        """The times of a spline's knots, with the two boundaries. Other families have none."""
        family = cast(Parametric, self._state.model).family
        return [math.exp(knot) for knot in family.knots] if isinstance(family, SplineFamily) else []

    def coefficients(self, form: str | None = None) -> Coefficients:
        """The coefficients in a form that the family has, with standard errors by the delta method.

        Parameters
        ----------
        form
            "aft" for time ratios, "ph" for hazard ratios, or "po" for ratios of the odds of having had the event.
            By default, the form of `table`.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm")
        >>> round(fit.coefficients("ph").table["hazard_ratio"][1], 3)
        5.646
        """
        model = cast(Parametric, self._state.model)
        family, own = model.family, model.family.forms[0]
        if form is not None:
            model.check_form(form)
        form = form or own
        return Coefficients(
            sql=self.sql,
            loglik=self.loglik,
            converged=self.converged,
            _tally=self._tally,
            _table=self.table if form == own else reexpressed(self._state, family, form),
            _name=self._heading()[0].replace(TITLES[own], TITLES[form]),
            _footer=self._notes(),
        )
