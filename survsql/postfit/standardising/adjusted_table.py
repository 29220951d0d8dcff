"""The result of a model's `adjusted_curves`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.curves.survival.summaries import FLAT, read_probs
from survsql.errors import DataError
from survsql.results import Result, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

    @property
    def table(self) -> pl.DataFrame:
        """The groups; for risk scores, `quantile, score`; then `time, survival, std_err, lower, upper`."""
        return self._frame("time", self._curves.times, self._curves.values)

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

    def plot(self, ax: "Axes | None" = None, *, limits: bool = True) -> "Axes":
        """Draw the curves, with their limits.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").adjusted_curves(group_by="arm").plot().get_xlabel()
        'weeks'
        """
        from survsql.plots.adjusted import plot_adjusted

        return plot_adjusted(self._curves, self._name, self.method, ax, limits=limits)

    def _frame(self, name: str, points: Floats, values: dict[str, Floats]) -> pl.DataFrame:
        n_curves = len(self._curves.values["survival"])
        columns = {name: np.tile(points, n_curves)} | {column: array.ravel() for column, array in values.items()}
        frame = nan_to_null(pl.DataFrame(columns))
        return (
            self._curves.labels[np.arange(n_curves).repeat(len(points))].hstack(frame)
            if self._curves.labels.width
            else frame
        )

    @property
    def _name(self) -> str:
        return _TITLES[self.method]

    def _title(self) -> str:
        limits = "" if self.method == "risk-score" else f", {100 * self.conf_level:g}% {self.conf_type} limits"
        return self._name + limits
