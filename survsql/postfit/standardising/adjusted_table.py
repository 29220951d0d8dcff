"""The result of a model's `adjusted_curves`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.curves.contrasts import contrast_table, reference_number
from survsql.curves.figure_options import FigureOptions
from survsql.curves.survival.summaries import FLAT, read_probs
from survsql.data.fields import Times
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import critical_value
from survsql.results import Result, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survsql.postfit.standardising.moments import Standardisation

COLUMNS = ("quantile", "score", "prob", "time", "survival", "std_err", "lower", "upper")
_TITLES = {
    "direct": "Directly adjusted survival",
    "members": "Mean predicted survival",
    "risk-score": "Survival at quantiles of the risk score",
}


class Drawn(NamedTuple):
    """Several curves at the same times."""

    labels: pl.DataFrame  # a row for each curve, or no columns
    times: Floats
    values: dict[str, Floats]  # (curves, times)
    complete: bool  # whether the times include every step
    time_label: str
    survival_label: str


@result
class AdjustedCurves(Result):
    """Survival curves that summarise a model's predictions for many rows."""

    method: str
    converged: bool  # whether the fit did
    conf_type: str
    conf_level: float
    _curves: Drawn
    _recipe: "Standardisation | None" = None

    @property
    def table(self) -> pl.DataFrame:
        """The groups; for risk scores, `quantile, score`; then `time, survival, std_err, lower, upper`."""
        return self._frame("time", self._curves.times, self._curves.values)

    def compare(self, times: Times, *, reference: Any = None, scale: str = "survival") -> pl.DataFrame:
        """Each group's mean curve against the reference group's, allowing for the fit and the rows that they share.

        The columns are the groups, then `time, contrast, estimate, std_err, lower, upper, z, p_value`. A ratio's
        standard error is that of its logarithm. The rows are read again, so the times need not be those of `table`.

        Parameters
        ----------
        times
            The times at which the curves are compared.
        reference
            A group's label, or a list of its labels if there are several group columns. By default the first group.
        scale
            "survival" gives the `difference` and the `ratio` of survival, and the `risk_ratio`. "risk" gives the
            `difference` and the `ratio` of the risk, which is 1 - S.

        Examples
        --------
        >>> curves = ss.cox(trial, "weeks", "relapsed", "arm").adjusted_curves(group_by="arm")
        >>> curves.compare(10, reference="placebo", scale="risk")["estimate"].round(3).to_list()
        [-0.456, 0.302]
        """
        check_choice("scale", scale, ("survival", "risk"))
        recipe, base = self._of_means, reference_number(self._curves.labels, reference)
        at, survival, variance, covariance = recipe.survival(times, base)
        parts = (at, 1 - survival if scale == "risk" else survival, variance, covariance)
        return contrast_table(self._curves.labels, base, "time", *parts, self.conf_level, risk_ratio=scale != "risk")

    def restricted_mean(self, tau: Times) -> pl.DataFrame:
        """The area under each mean curve: the groups, then `tau, mean, std_err, lower, upper`.

        Parameters
        ----------
        tau
            The times up to which the mean is taken. It is NULL where the curve is.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential")
        >>> fit.adjusted_curves(group_by="arm").restricted_mean(1000)["mean"].round(3).to_list()
        [39.889, 8.667]
        """
        at, mean, variance, _ = self._of_means.restricted_means(tau, 0)
        std_err = np.sqrt(np.maximum(variance, 0))
        width = critical_value(self.conf_level) * std_err
        limits = {"lower": np.maximum(mean - width, 0), "upper": np.minimum(mean + width, at)}
        return self._frame("tau", at, {"mean": mean, "std_err": std_err, **limits})

    def compare_restricted_means(self, tau: Times, *, reference: Any = None) -> pl.DataFrame:
        """Each group's restricted mean against the reference group's, as a `difference` and as a `ratio`.

        The columns are those of `compare`, with `tau` for `time`.

        Parameters
        ----------
        tau
            The times up to which the mean is taken.
        reference
            A group's label, or a list of its labels if there are several group columns. By default the first group.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential")
        >>> curves = fit.adjusted_curves(group_by="arm")
        >>> curves.compare_restricted_means(1000, reference="placebo")["estimate"].round(3).to_list()
        [31.222, 4.603]
        """
        recipe, base = self._of_means, reference_number(self._curves.labels, reference)
        return contrast_table(self._curves.labels, base, "tau", *recipe.restricted_means(tau, base), self.conf_level)

    @property
    def _of_means(self) -> "Standardisation":
        if self._recipe is None:
            raise DataError("This needs mean curves. Use method='direct' or method='members'.")
        return self._recipe

    def quantiles(self, probs: float | Iterable[float] = (0.25, 0.5, 0.75)) -> pl.DataFrame:
        """The times at which each curve, and its limits, fall to 1 - prob: `prob, time, lower, upper`.

        Examples
        --------
        >>> curves = ss.cox(trial, "weeks", "relapsed", "arm").adjusted_curves(group_by="arm")
        >>> curves.quantiles(0.5)["time"].to_list()
        [23.0, 8.0]
        """
        asked = read_probs(probs)
        if not self._curves.complete:
            raise DataError(
                "Quantiles need the curves at every event time. Leave out times; and if there are very many rows or "
                "event times, give a sample as newdata, or round the times."
            )

        def first(crossed: Bools) -> Floats:
            return np.where(crossed.any(axis=2), self._curves.times[crossed.argmax(axis=2)], np.nan)

        level, found = (1 - asked)[:, None], {}
        last = np.where(np.isnan(self._curves.values["survival"]), 0, self._curves.times).max(axis=1, keepdims=True)
        for name, curve in {"time": "survival", "lower": "lower", "upper": "upper"}.items():
            values = self._curves.values[curve][:, None, :]
            reaches, passes = first(values <= level + FLAT * (level > 0)), first(values < level - FLAT)
            found[name] = (reaches + np.where(asked == 1, reaches, np.where(np.isnan(passes), last, passes))) / 2
        return self._frame("prob", asked, found)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "survival",
        limits: bool = True,
        time_unit: str | float | None = None,
        max_time: float | None = None,
        ticks: float | Iterable[float] | None = None,
        percent: bool = False,
        y_range: Sequence[float] | None = None,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        legend_title: str | None = None,
        labels: Sequence[str] | Mapping[Any, str] | None = None,
        colours: Sequence[str] | None = None,
        legend: bool = True,
        medians: bool | Iterable[float] = False,
        note: str | None = None,
    ) -> "Axes":
        """Draw the curves, with their limits.

        Parameters
        ----------
        kind
            "survival", or "failure" for 1 - S.
        limits
            Whether to shade the limits.
        time_unit
            A change of unit, such as "days to years", or a number that times are divided by. The times in all the
            other options are in the new unit.
        max_time
            Where the time axis ends.
        ticks
            The times of the axis's ticks, or one number for the step between them.
        percent
            Label the heights as percentages.
        y_range
            The lowest and the highest height shown, as percentages if `percent` is given.
        title, xlabel, ylabel, legend_title, note
            Your own text.
        labels, colours
            A name and a colour for each curve, in the order of the table. The names may be a dict.
        legend
            Whether to show the legend.
        medians
            Draw guide lines to each curve's median, or to the `quantiles` of these probabilities.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").adjusted_curves(group_by="arm").plot().get_xlabel()
        'weeks'
        """
        from survsql.plots.adjusted import plot_adjusted

        options = FigureOptions(
            time_unit=time_unit,
            max_time=max_time,
            ticks=ticks,
            percent=percent,
            y_range=y_range,
            title=title,
            xlabel=xlabel,
            ylabel=ylabel,
            legend_title=legend_title,
            labels=labels,
            colours=colours,
            legend=legend,
            medians=medians,
            note=note,
        )
        return plot_adjusted(
            self._curves, self._name, self.method, ax, options, kind=kind, limits=limits, quantiles=self.quantiles
        )

    def _frame(self, name: str, points: Floats, values: dict[str, Floats]) -> pl.DataFrame:
        n_curves = len(self._curves.values["survival"])
        columns = {name: np.tile(points, n_curves)} | {column: array.ravel() for column, array in values.items()}
        frame = nan_to_null(pl.DataFrame(columns))
        labels = self._curves.labels.rename({column: f"{column}_group" for column in columns}, strict=False)
        return labels[np.arange(n_curves).repeat(len(points))].hstack(frame) if labels.width else frame

    @property
    def _name(self) -> str:
        return _TITLES[self.method]

    def _title(self) -> str:
        limits = f", {100 * self.conf_level:g}% {self.conf_type} limits"
        return self._name + limits
