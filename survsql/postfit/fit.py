"""The result of every model. Its methods are the functions of `postfit`, given the fit's state."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.fields import Names
from survsql.fitting.state import FitState, state_of
from survsql.postfit.diagnostics import goodness, residuals
from survsql.postfit.inference import effects
from survsql.postfit.inference import methods as inference
from survsql.postfit.inference.tables import coefficient_table, design_notes
from survsql.postfit.measures import methods as measures
from survsql.postfit.prediction import hazards
from survsql.postfit.prediction import methods as prediction
from survsql.postfit.standardising import adjusted
from survsql.results import Result, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

P = ParamSpec("P")
R = TypeVar("R")


def method(function: Callable[Concatenate[FitState, P], R]) -> Callable[Concatenate[Any, P], R]:
    """A function of a fit's state, as a method of the fit. It is refused where the model says it has no meaning."""

    @functools.wraps(function)
    def bound(self: Any, /, *arguments: P.args, **options: P.kwargs) -> R:
        state = state_of(self)
        state.require(function.__name__)
        return function(state, *arguments, **options)

    bound.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return bound


@result
class Fit(Result):
    """A fitted model. Methods that need its rows read the source again, and refuse it if it has changed."""

    _state: FitState

    tests = method(inference.tests)
    term_tests = method(inference.term_tests)
    contrast = method(inference.contrast)
    ratio = method(inference.ratio)
    effect = method(effects.effect)
    profile_limits = method(inference.profile_limits)
    variance_inflation = method(inference.variance_inflation)
    r_squared = method(inference.r_squared)

    predict = method(prediction.predict)
    survival = method(prediction.survival)
    cumulative_hazard = method(hazards.cumulative_hazard)
    own_survival = method(hazards.own_survival)
    quantiles = method(prediction.quantiles)
    restricted_mean = method(prediction.restricted_mean)
    adjusted_curves = method(adjusted.adjusted_curves)
    to_sql = method(prediction.to_sql)
    save = method(prediction.save)

    concordance = method(measures.concordance)
    brier_score = method(measures.brier_score)
    auc = method(measures.auc)
    calibration = method(measures.calibration)
    net_benefit = method(measures.net_benefit)
    goodness_of_fit = method(goodness.goodness_of_fit)
    residuals = method(residuals.residuals)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates."""
        return self._state.maximum.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, -2 loglik + 2 parameters. None with a robust variance or a penalty, where it fails."""
        return self._state.aic

    @property
    def conf_level(self) -> float:
        """The level of the limits in `table`."""
        return self._state.conf_level

    @property
    def converged(self) -> bool:
        """Whether the search reached a finite maximum."""
        return self._state.maximum.converged

    @property
    def terms(self) -> list[str]:
        """The formula's terms. A factor is one term, however many rows of `table` it has."""
        return list(self._state.terms)

    @property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, in the order of `table`; NaN for a term that is not `ok`."""
        state = self._state
        usable = state.maximum.free & ~state.maximum.infinite
        return np.where(np.outer(usable, usable), state.variance, np.nan)[np.ix_(state.in_model, state.in_model)]

    @property
    def table(self) -> pl.DataFrame:
        """A row for each coefficient, with its Wald test, its ratio with limits, and its status."""
        table, present = coefficient_table(self._state), self._state.in_model
        return table if present.all() else table.filter(present)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the covariates' ratios with their limits. A spline or a polynomial is named, not drawn.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").plot().get_xlabel()
        'Hazard ratio (95% limits)'
        """
        from survsql.plots.coefficients import plot_coefficients

        return plot_coefficients(self._state, ax)

    def plot_residuals(
        self, kind: str = "martingale", *, against: str | None = None, terms: Names = None, ax: Any = None
    ) -> list["Axes"]:
        """Plot residuals with a smooth, or measures of influence. For Schoenfeld's, see `ph_test().plot`.

        Parameters
        ----------
        kind
            As for `residuals`. "partial" gives the component-plus-residual plot.
        against
            A numeric column or expression of the source, in the model or not. By default, a term's own covariate;
            the martingale residual for "displacement" and "lmax"; and otherwise the risk score.
        terms
            For the kinds that have several columns, those to show, a panel each.
        ax
            Axes to draw on, one for each panel.

        Examples
        --------
        >>> (panel,) = ss.cox(trial, "weeks", "relapsed", "arm").plot_residuals("dfbetas", against="weeks")
        >>> panel.get_ylabel()
        'dfbetas of arm=placebo'
        """
        from survsql.plots.fit_residuals import plot_residuals

        return plot_residuals(self._state, kind, against, terms, ax)

    def _title(self) -> str:
        model = self._state.model
        return model.title(self._state) + f", {100 * self.conf_level:g}% limits" * model.has_errors

    def _notes(self) -> list[str]:
        return [*design_notes(self._state), *self._state.model.notes(self._state), *self._state.problems()]


F = TypeVar("F", bound=Fit)


def as_result(kind: type[F], state: FitState, **more: Any) -> F:
    """A state as the result that users see."""
    landmark = None if state.inputs.landmark is None else state.inputs.landmark.time
    return kind(sql=state.sql, _tally=state.tally, _landmark=landmark, _state=state, **more)
