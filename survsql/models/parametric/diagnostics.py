"""Checks of a parametric or cure model. Each reads the source again, and refuses it if it has changed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from duckdb import DuckDBPyRelation

from survsql.data.fields import Labels
from survsql.errors import DataError, check_choice
from survsql.models.parametric.fitted import FittedParametric
from survsql.models.parametric.residuals import FROM_HAZARD, KINDS, residuals_of
from survsql.postfit.inference.methods import Inference
from survsql.results import result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTS = ("forest", "survival", "hazard", "cox-snell")


@result
class ParametricDiagnostics(FittedParametric, Inference):
    """The methods that check a fit."""

    def residuals(self, kind: str = "martingale", *, keys: Labels = None) -> DuckDBPyRelation:
        """A relation with a row for each row that the fit used, in the source's order.

        Parameters
        ----------
        kind
            In the column `residual`: "martingale", "deviance", "cox-snell", "displacement" (of the likelihood) or
            "lmax". In a column for each row of `table`: "score", "dfbeta" or "dfbetas".
        keys
            Columns or expressions of the source to put before the residuals.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm")
        >>> round(fit.residuals("cox-snell").pl()["residual"].sum(), 6)
        30.0
        """
        self._check_kind(kind, KINDS)
        with self._reopen() as cohort:
            return residuals_of(self, cohort, kind, keys)

    def plot_residuals(
        self,
        kind: str = "martingale",
        *,
        against: str | None = None,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> list["Axes"]:
        """Plot residuals with a smooth, or measures of influence.

        Parameters
        ----------
        kind
            As for `residuals`. For "cox-snell", see `plot`.
        against
            A numeric column or expression of the source. By default a coefficient's own covariate, or else the
            linear predictor.
        terms
            For the kinds that have several columns, the covariates to show, a panel each.
        ax
            Axes to draw on, one for each panel.

        Examples
        --------
        >>> (panel,) = ss.parametric(trial, "weeks", "relapsed", "arm").plot_residuals("dfbetas", against="weeks")
        >>> panel.get_ylabel()
        'dfbetas of arm=placebo'
        """
        from survsql.plots.parametric_residuals import plot_residuals

        self._check_kind(kind, [name for name in KINDS if name != "cox-snell"])
        return plot_residuals(self, kind, against, terms, ax)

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
            return super().plot(ax)
        if kind == "cox-snell":
            self._check_exact_times("A Cox-Snell plot")
        from survsql.models.parametric.overlays import Overlay
        from survsql.plots import parametric

        draw = {
            "survival": parametric.plot_fit,
            "hazard": parametric.plot_hazard,
            "cox-snell": parametric.plot_cox_snell,
        }
        return draw[kind](Overlay.of(self, group_by), ax)

    def _check_kind(self, kind: str, kinds: Sequence[str]) -> None:
        check_choice("kind", kind, kinds)
        (self._check_exact_times if kind in FROM_HAZARD else self._check_estimates)(f"residuals({kind!r})")

    def _check_estimates(self, what: str) -> None:
        if not self.converged:
            raise DataError(f"{what} needs finite estimates. {self._problems()[-1]}")
