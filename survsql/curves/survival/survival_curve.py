"""The result of `kaplan_meier`: its limits, and the summaries that it offers."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.figure_options import FigureOptions, takes_figure_options
from survsql.curves.steps import Piece
from survsql.curves.survival import differences, means, summaries, working
from survsql.curves.survival.curve import Curve, parts_of
from survsql.numerics.brownian_bridge import excursion_quantile
from survsql.numerics.inference import critical_value, survival_limits
from survsql.results import result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PETO_TYPES = ("peto", "peto-at-risk")


@result
class KaplanMeier(Curve):
    """Kaplan-Meier curves, one for each group. After the counts, the table has `survival, std_err, lower, upper`."""

    band: str

    def quantiles(
        self,
        probs: float | Iterable[float] = (0.25, 0.5, 0.75),
        *,
        method: str = "brookmeyer-crowley",
        midpoint: bool = True,
        std_err: bool = False,
    ) -> pl.DataFrame:
        """The times by which these shares have failed: `prob, time, lower, upper`, NULL where never reached.

        Parameters
        ----------
        method
            "brookmeyer-crowley": the limits are where the curve's own limits fall to 1 - prob.
            "brookmeyer-crowley-closed": the same, but ending at the last event time inside the interval.
            "density": normal limits, from the curve's slope between 0.05 above and 0.05 below that level.
            "density-adjacent": the same, from the slope between the event times before and after the quantile.
        midpoint
            Where the curve is flat at exactly that level, take the middle of the stretch and not its start.
        std_err
            Add the column `std_err`, from the slope that "density" uses, or with "density-adjacent" from its own.
        probs
            The shares that have failed, such as 0.5 for the median.

        Examples
        --------
        >>> ss.kaplan_meier(trial, "weeks", "relapsed").quantiles([0.25, 0.5])["time"].to_list()
        [6.0, 12.0]
        """
        return summaries.quantiles(
            self._steps,
            probs,
            self._estimates,
            method=method,
            midpoint=midpoint,
            std_err=std_err,
            conf_level=self.conf_level,
        )

    def restricted_mean(self, tau: float | Iterable[float], *, convention: str = "r") -> pl.DataFrame:
        """The area under each curve up to `tau`: `tau, mean, std_err, lower, upper`.

        Past follow-up it is NULL, and a warning gives the largest `tau` that works.

        Parameters
        ----------
        convention
            "sas" and "hosmer-lemeshow" multiply the variance by m / (m - 1), for m events up to `tau`.
        tau
            The times up to which the mean is taken.

        Examples
        --------
        >>> round(ss.kaplan_meier(trial, "weeks", "relapsed").restricted_mean(20)["mean"][0], 3)
        12.118
        """
        return means.restricted_mean(parts_of(self), self._steps.times(tau, "tau"), convention)

    def mean(self, *, convention: str = "r") -> pl.DataFrame:
        """The restricted mean up to each group's own last time. It is too low if the curve ends above 0.

        Parameters
        ----------
        convention
            As for `restricted_mean`; "sas" also stops at the last event, even if censorings follow.

        Examples
        --------
        >>> ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").mean(convention="sas")["tau"].to_list()
        [23.0, 23.0]
        """
        ends = self._steps.last_time()
        if convention == "sas":
            ends = self._steps.find(lambda piece: [piece["n_event"] > 0], ["time"], last=True)["time"]
        return means.restricted_mean(parts_of(self), ends, convention)

    def compare_restricted_means(self, tau: float | Iterable[float], *, reference: Any = None) -> pl.DataFrame:
        """Each group's restricted mean against the reference group's, as a difference and as a ratio.

        The columns are the groups, then `tau, contrast, estimate, std_err, lower, upper, z, p_value`. A ratio's
        standard error is that of its logarithm.

        Parameters
        ----------
        reference
            A group's label, or a list of its labels if there are several group columns. By default the first group.
        tau
            The times up to which the mean is taken.

        Examples
        --------
        >>> km = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm")
        >>> km.compare_restricted_means(23, reference="placebo")["estimate"].round(2).to_list()
        [9.24, 2.07]
        """
        return means.compare(parts_of(self), self._steps.times(tau, "tau"), reference)

    def compare(self, times: float | Iterable[float], *, reference: Any = None) -> pl.DataFrame:
        """Each group's survival at these times against the reference group's.

        The columns are the groups, then `time, contrast, estimate, std_err, lower, upper, z, p_value`. The contrasts
        are the `difference` and the `ratio` of survival, and the `risk_ratio`, which is that of 1 - S. A ratio's
        standard error is that of its logarithm. A curve that has reached 0 has no standard error, nor has its contrast.

        Parameters
        ----------
        times
            The times at which the curves are compared.
        reference
            A group's label, or a list of its labels if there are several group columns. By default the first group.

        Examples
        --------
        >>> km = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm")
        >>> km.compare(10, reference="placebo")["estimate"].round(2).to_list()
        [0.37, 1.98, 0.4]
        """
        return differences.compare(parts_of(self), self._steps.times(times), reference)

    def worksheet(self) -> pl.DataFrame:
        """The working of the estimate at each time of exit.

        After the groups and the counts come `conditional_survival`, which is (n - d) / n; its running product,
        `survival`; and `minus_log_survival`, which is NULL where survival is 0.

        Examples
        --------
        >>> ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").worksheet()["conditional_survival"][0] * 21
        18.0
        """
        return working.worksheet(parts_of(self))

    def log_log_lines(self) -> pl.DataFrame:
        """The least-squares line through each group's log(-log S) against log time: `n_times, intercept, slope`.

        Each of the `n_times` event times counts once. Under a Weibull distribution the slope estimates its shape.

        Examples
        --------
        >>> ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").log_log_lines()["slope"].round(1).to_list()
        [1.1, 1.1]
        """
        return self._steps.grid(working.log_log_lines(self._steps))

    @takes_figure_options
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "survival",
        limits: bool | Iterable[float] | None = None,
        censor_marks: bool = True,
        at_risk: bool | Iterable[float] = True,
        overlay: str | None = None,
        options: FigureOptions,
    ) -> "Axes | list[Axes]":
        """Draw the curves, with their limits, censoring marks and numbers at risk.

        Parameters
        ----------
        kind
            "survival"; "failure", 1 - S; "cumulative-hazard", -log S; or "log-log", log(-log S) against time on a
            log scale, which has no marks, and numbers at risk only at times that are given.
        limits
            Whether to shade the limits, or the times at which to draw them as bars. Shaded unless `kind` is "log-log".
        censor_marks
            Whether to mark the censorings.
        at_risk
            Whether to show the numbers at risk under the axis's ticks, or the times at which to show them.
        overlay
            More to draw in thin lines: the "nelson-aalen" estimate, the "hall-wellner" band, or on a log-log plot the
            "least-squares" lines, with their slopes and intercepts.

        Examples
        --------
        >>> ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").plot().get_xlabel()
        'weeks'
        """
        from survsql.plots.curves import Drawing, plot_curves

        return plot_curves(
            parts_of(self), ax, Drawing(kind, limits, censor_marks, at_risk, overlay, self.conf_type), options
        )

    def _estimates(self, piece: Piece) -> dict[str, Floats]:
        survival, scale = piece["survival"], "plain" if self.conf_type in PETO_TYPES else self.conf_type
        with np.errstate(divide="ignore", invalid="ignore"):
            log_std_err = spread = np.sqrt(self._log_variance(piece))
        if self.band == "hall-wellner":
            n, height = self._band_constants[:, piece["group"]]
            spread = height * (1 + n * piece["log_variance"]) / np.sqrt(n) / critical_value(self.conf_level)
        lower, upper = survival_limits(survival, spread, scale, self.conf_level)
        std_err = np.where(survival > 0, survival, np.nan) * log_std_err
        return {"survival": survival, "std_err": std_err, "lower": lower, "upper": upper}

    def _log_variance(self, piece: Piece) -> Floats:
        if self.conf_type == "peto":
            not_censored = piece["n_risk"] + piece["failed"] - piece["n_event"]
            return np.asarray((1 - piece["survival"]) / (piece["survival"] * not_censored))
        if self.conf_type == "peto-at-risk":
            return np.asarray((1 - piece["survival"]) / piece["n_risk"])
        return piece["log_variance"]

    @cached_property
    def _band_constants(self) -> Floats:
        """Each group's size, and the critical value for a band over all of its curve above 0 (2, groups)."""
        counts = self._counts()
        n = (counts["n_event"] + counts["n_censor"])[:, 0]
        last = self._steps.find(lambda piece: [piece["survival"] > 0], ["log_variance"], last=True)
        scaled = n * np.nan_to_num(last["log_variance"][:, 0])
        return np.array([n, excursion_quantile(self.conf_level, scaled / (1 + scaled))])

    def _estimates_at(self, times: Floats, n_risk: Floats) -> dict[str, Floats]:
        initial = {"time": np.nan, "survival": 1, "log_variance": 0, "n_event": 0}
        found = self._steps.latest(times, initial | ({"failed": 0} if self.conf_type == "peto" else {}), self._exits())
        unknown = (times > self._steps.last_time()) & (found["survival"] > 0)
        now = {
            "group": np.arange(self._steps.n_groups)[:, None],
            "survival": np.where(unknown, np.nan, found["survival"]),
            "n_risk": n_risk,
            "n_event": np.where(found["time"] == times, found["n_event"], 0),
        }
        estimates = self._estimates({**found, **now})
        if self.band == "pointwise":
            estimates["lower"][np.isnan(found["time"])] = estimates["upper"][np.isnan(found["time"])] = 1
        return estimates

    def _title(self) -> str:
        name = "Reverse Kaplan-Meier" if self._sample.reverse else "Kaplan-Meier"
        limits = "limits" if self.band == "pointwise" else "Hall-Wellner band"
        return f"{name}, {100 * self.conf_level:g}% {self.conf_type} {limits}"

    def _shown(self) -> pl.DataFrame:
        median = self.quantiles([0.5])
        columns = {"median": median["time"], "lower": median["lower"], "upper": median["upper"]}
        return self._summary({name: column.to_numpy()[:, None] for name, column in columns.items()})
