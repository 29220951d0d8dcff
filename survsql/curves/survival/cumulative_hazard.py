"""The Nelson-Aalen estimate."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.figure_options import FigureOptions, takes_figure_options
from survsql.curves.sample import Sample
from survsql.curves.steps import Piece
from survsql.curves.survival.curve import COUNTS, Curve, parts_of, read_time
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import check_choice, check_fraction
from survsql.numerics.inference import RATE_CONF_TYPES, rate_limits
from survsql.numerics.sums import RunningTotal
from survsql.results import result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = (*COUNTS, "cumulative_hazard", "std_err", "lower", "upper", "survival", "survival_lower", "survival_upper")


@takes_where
def nelson_aalen(
    source: Any,
    time: Column,
    event: Column,
    *,
    group_by: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    survived_to: float | None = None,
    conf_type: str = "log",
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "NelsonAalen":
    """Estimate the cumulative hazard H as the sum of d / n, with the variance sum of d / n^2, and survival as exp(-H).

    Parameters
    ----------
    source, time, event, group_by, entry, weights, sampling_weights, cluster, survived_to, time_decimals, connection
        As for `kaplan_meier`.
    conf_type, conf_level
        The scale of H on which the limits are symmetric, "log" or "plain", and their level.

    Examples
    --------
    >>> ss.nelson_aalen(trial, "weeks", "relapsed", group_by="arm").at(10)["cumulative_hazard"].round(3).to_list()
    [0.268, 0.861]
    """
    check_choice("conf_type", conf_type, RATE_CONF_TYPES)
    check_fraction("conf_level", conf_level)
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, group_by=group_by, cluster=cluster
    )
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    sample = Sample(study, survived_to=read_time(survived_to, time_decimals, "survived_to"))
    return _hazards_of(sample, conf_type, conf_level)


def _hazards_of(sample: Sample, conf_type: str, conf_level: float) -> "NelsonAalen":
    steps, tally, sql = sample.steps(HazardSums(), _COLUMNS, "variance")
    return NelsonAalen(
        sql=sql,
        conf_type=conf_type,
        conf_level=conf_level,
        _tally=tally,
        _steps=steps,
        _sample=sample,
        _estimator=partial(_hazards_of, conf_type=conf_type, conf_level=conf_level),
    )


class HazardSums:
    """Makes `cumulative_hazard` and its `variance` from successive pieces of a risk table."""

    def __init__(self) -> None:
        self._hazard, self._variance = RunningTotal(), RunningTotal()

    def __call__(self, piece: Piece) -> Piece:
        n_event, group = piece["n_event"], piece["group"]
        n_risk = np.where(n_event > 0, piece["n_risk"], 1.0)
        return {
            "cumulative_hazard": self._hazard(n_event / n_risk, group),
            "variance": self._variance(n_event / n_risk**2, group),
        }


@result
class NelsonAalen(Curve):
    """Nelson-Aalen curves, one for each group.

    After the counts, the table has `cumulative_hazard, std_err, lower, upper`, and then exp(-H) with those limits
    transformed: `survival, survival_lower, survival_upper`.
    """

    @takes_figure_options
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "cumulative-hazard",
        limits: bool | Iterable[float] | None = None,
        censor_marks: bool = True,
        at_risk: bool | Iterable[float] = True,
        options: FigureOptions,
    ) -> "Axes | list[Axes]":
        """Draw the curves.

        Parameters
        ----------
        kind
            "cumulative-hazard"; "survival", exp(-H); "failure", one less that; or "log-log", log H against log time.
        limits
            Whether to shade the limits, or the times at which to draw them as bars.
        censor_marks
            Whether to mark the censorings.
        at_risk
            Whether to show the numbers at risk under the axis's ticks, or the times at which to show them.

        Examples
        --------
        >>> ss.nelson_aalen(trial, "weeks", "relapsed", group_by="arm").plot().get_ylabel()
        'Cumulative hazard'
        """
        from survsql.plots.curves import Drawing, plot_curves

        return plot_curves(parts_of(self), ax, Drawing(kind, limits, censor_marks, at_risk), options)

    def _estimates(self, piece: Piece) -> dict[str, Floats]:
        hazard, std_err = piece["cumulative_hazard"], np.sqrt(piece["variance"])
        lower, upper = rate_limits(hazard, std_err, self.conf_type, self.conf_level)
        survival = {"survival": np.exp(-hazard), "survival_lower": np.exp(-upper), "survival_upper": np.exp(-lower)}
        return {"cumulative_hazard": hazard, "std_err": std_err, "lower": lower, "upper": upper, **survival}

    def _estimates_at(self, times: Floats, n_risk: Floats) -> dict[str, Floats]:
        found = self._steps.latest(times, {"cumulative_hazard": 0, "variance": 0})
        unknown = times > self._steps.last_time()
        return self._estimates({name: np.where(unknown, np.nan, values) for name, values in found.items()})

    def _title(self) -> str:
        return f"Nelson-Aalen, {100 * self.conf_level:g}% {self.conf_type} limits"

    def _shown(self) -> pl.DataFrame:
        """Each curve at its end."""
        last = self._steps.latest(np.array([np.inf]), {"time": np.nan, "cumulative_hazard": 0, "variance": 0})
        return self._summary({"time": last["time"], **self._estimates(last)}).drop(_COLUMNS[-3:])
