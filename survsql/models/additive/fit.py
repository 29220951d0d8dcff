"""The result of `aalen`."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.steps import read_times
from survsql.errors import check_choice
from survsql.models.additive.hazards import Additive, AdditiveDetails
from survsql.models.additive.least_squares import TESTS
from survsql.numerics.inference import chi_square_p_value, critical_value
from survsql.numerics.linear import quadratic_form
from survsql.postfit.fit import Fit
from survsql.postfit.prediction.new_rows import checked_points
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class AalenFit(Fit):
    """A fitted additive model. It prints its tests; `table` has the cumulative coefficients.

    It predicts as other models do. It has no likelihood, so `loglik` is NaN and `covariance` is empty.
    """

    @property
    def last_time(self) -> float:
        """The last event time at which the coefficients could be estimated."""
        return self._details.last_time

    @property
    def n_skipped(self) -> int:
        """The event times before that one at which they could not, and which add nothing to them."""
        return self._details.n_skipped

    @property
    def table(self) -> pl.DataFrame:
        """For each term and event time: `n_risk`, `n_event`, and the cumulative `coef` with its pointwise limits."""
        return pl.concat(self._frames())

    def at(self, times: float | Sequence[float]) -> pl.DataFrame:
        """The cumulative coefficients at these times; NULL once they can no longer be estimated.

        Parameters
        ----------
        times
            The times to report.

        Examples
        --------
        >>> ss.aalen(trial, "weeks", "relapsed", "arm").at([10])["coef"].round(3).to_list()
        [0.268, 0.592]
        """
        wanted = checked_points("times", read_times(times, self._state.inputs.time_decimals))
        self._details.require(wanted)
        found = np.zeros((2, int(self._details.free.sum()), len(wanted)))
        for steps in self._details.steps:
            place = np.searchsorted(steps.counts[:1][0], wanted, side="right") - 1
            within = (place >= 0) & (place < steps.counts.shape[1] - 1)
            found[:, :, (place >= 0) & ~within] += steps.totals[:, :, None]
            if within.any():
                found[:, :, within] += [steps.coef[:][:, place[within]], steps.variance[:][:, place[within]]]
        every = np.full((2, len(self._names), len(wanted)), np.nan)
        every[:, self._details.free] = np.where(wanted <= self._details.end, found, np.nan)
        return pl.concat(self._frame(name, {"time": wanted}, *every[:, j]) for j, name in enumerate(self._names))

    def tests(self, method: str = "aalen") -> Table:  # type: ignore[override]
        """Test that each coefficient is zero at all times, and in the row GLOBAL that all but the intercept are.

        Parameters
        ----------
        method
            How the steps are weighted: "aalen" (by their precision, as in R), "unit", "at-risk", "km" (by the
            Kaplan-Meier estimate just before) or "km-over-se" (that, over the step's standard error).

        Examples
        --------
        >>> ss.aalen(trial, "weeks", "relapsed", "arm").tests("at-risk").table["term"].to_list()
        ['Intercept', 'arm=placebo', 'GLOBAL']
        """
        check_choice("method", method, TESTS)
        score = np.sum([steps.scores[TESTS.index(method)] for steps in self._details.steps], axis=0)
        covariance = np.sum([steps.covariances[TESTS.index(method)] for steps in self._details.steps], axis=0)
        z = np.full(len(self._names), np.nan)
        with np.errstate(all="ignore"):
            z[self._details.free] = score / np.sqrt(np.diag(covariance))
        tests = [*((value**2, int(np.isfinite(value))) for value in z), quadratic_form(score[1:], covariance[1:, 1:])]
        table = {
            "term": [*self._names, "GLOBAL"],
            "z": np.append(z, np.nan),
            "statistic": [statistic if df else np.nan for statistic, df in tests],
            "df": [df for _, df in tests],
            "p_value": pl.Series([chi_square_p_value(*test) for test in tests], dtype=pl.Float64),
        }
        title = f"Tests of no effect in Aalen's additive model ({method} weights)"
        return Table(_table=nan_to_null(pl.DataFrame(table)), _name=title, _tally=self._tally, sql=self.sql)

    def plot(self, terms: str | Sequence[str] | None = None, *, ax: Any = None) -> list["Axes"]:  # type: ignore[override]
        """Plot the cumulative coefficients with their limits, a panel each. The slope is the effect on the hazard.

        Examples
        --------
        >>> [panel.get_ylabel() for panel in ss.aalen(trial, "weeks", "relapsed", "arm").plot("arm=placebo")]
        ['B(t) of arm=placebo']
        """
        self._details.require(None)
        from survsql.plots.additive import plot_cumulative_coefficients

        return plot_cumulative_coefficients(
            self, list(compress(self._names, self._details.free)), self._details.steps, terms, ax
        )

    def _frames(self) -> Iterator[pl.DataFrame]:
        self._details.require(None)
        for name, free, j in zip(self._names, self._details.free, np.cumsum(self._details.free) - 1, strict=True):
            earlier = np.zeros(2) if free else np.full(2, np.nan)
            for steps in self._details.steps:
                counts = dict(zip(("time", "n_risk", "n_event"), steps.counts[:], strict=True))
                coef, variance = steps.coef[j : j + 1][0], steps.variance[j : j + 1][0]
                yield self._frame(name, counts, earlier[0] + coef, earlier[1] + variance)
                earlier = earlier + steps.totals[:, j]

    def _frame(self, name: str, leading: dict[str, Floats], coef: Floats, variance: Floats) -> pl.DataFrame:
        std_err = np.sqrt(variance)
        width = critical_value(self.conf_level) * std_err
        estimates = {"coef": coef, "std_err": std_err, "lower": coef - width, "upper": coef + width}
        return nan_to_null(pl.DataFrame({"term": pl.repeat(name, len(coef), eager=True), **leading, **estimates}))

    def _title(self) -> str:
        return "Aalen's additive model: tests of no effect"

    def _shown(self) -> pl.DataFrame:
        return self.tests().table

    def _notes(self) -> list[str]:
        robust = ["Standard errors allow for the clusters."] * cast(Additive, self._state.model).clustered
        return [f"The coefficients are estimated up to time {self.last_time:g}.", *robust, *self._state.problems()]

    @property
    def _details(self) -> AdditiveDetails:
        return cast(AdditiveDetails, self._state.details)

    @property
    def _names(self) -> list[str]:
        return ["Intercept", *self._state.design.names]
