"""The results of `cox`."""

from typing import TYPE_CHECKING, cast

from survsql.errors import DataError
from survsql.models.cox import smoothing
from survsql.models.cox.checks import methods as checks
from survsql.models.cox.frailty.model import FrailtyDetails
from survsql.models.cox.model import Cox
from survsql.models.cox.time_effects import fit as varying
from survsql.postfit.fit import Fit, method
from survsql.postfit.inference.tables import fit_report
from survsql.postfit.proportional import baseline_table, paths
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class CoxFit(Fit):
    """A fitted Cox model. `loglik` is the log partial likelihood, which with `firth` is penalised."""

    baseline = method(baseline_table.baseline)
    path_survival = method(paths.path_survival)
    smoothed_baseline = method(smoothing.smoothed_baseline)
    ph_test = method(checks.ph_test)
    cumulative_residuals = method(checks.cumulative_residuals)
    time_effects = method(varying.time_effects)

    @property
    def null_loglik(self) -> float:
        """The log-likelihood with every coefficient zero."""
        return float(self._state.details.null_loglik)

    @property
    def ties(self) -> str:
        """How tied event times were handled."""
        return cast(Cox, self._state.model).ties

    @property
    def firth(self) -> bool:
        """Whether Firth's correction was made."""
        return cast(Cox, self._state.model).firth

    def plot_log_log(self, ax: "Axes | None" = None) -> "Axes":
        """Draw log(-log S) against log time for each stratum, with the covariates at their means.

        Parallel curves support proportional hazards between the strata, given the covariates.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", None, strata="arm").plot_log_log().get_xscale()
        'log'
        """
        from survsql.plots.model_curves import plot_log_log

        return plot_log_log(self._state, ax)


@result
class FrailtyFit(CoxFit):
    """A Cox model with a shared gamma frailty. Its hazard ratios compare subjects of the same frailty.

    `loglik` is the marginal log-likelihood, on the partial likelihood's scale, and `null_loglik` is that with neither
    covariates nor frailty.
    """

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty, whose mean is 1."""
        return self._details.variance

    @property
    def frailty_std_err(self) -> float | None:
        """The standard error of that variance; None where the variance is 0."""
        return self._details.std_err

    @property
    def frailty_statistic(self) -> float:
        """The likelihood-ratio statistic against no frailty."""
        return self._details.statistic

    @property
    def frailty_p_value(self) -> float:
        """The p-value of that test, which allows for zero being on the boundary."""
        return self._details.p_value

    def frailties(self) -> Table:
        """Each group's number of events, and the mean of its frailty given the data.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", None, frailty="arm").frailties().table["frailty"].round(1).to_list()
        [0.4, 1.6]
        """
        if self._details.frailties is None:
            raise DataError("A saved model does not hold the groups' frailties.")
        return fit_report(self._state, "Estimated frailties", self._details.frailties)

    @property
    def _details(self) -> FrailtyDetails:
        return cast(FrailtyDetails, self._state.details)
