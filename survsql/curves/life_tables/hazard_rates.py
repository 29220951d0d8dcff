"""The hazard: events over person-time in bands, or smoothed by a kernel."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.life_tables.interval_influence import Exposure, residual_squares
from survsql.curves.life_tables.intervals import Cuts, Intervals, check_positive, check_size
from survsql.curves.life_tables.smoothed_hazard import GRID_POINTS, robust_errors, smooth_hazard
from survsql.curves.steps import Steps, read_times
from survsql.curves.weighting import is_robust, weighted_rows
from survsql.data.breaks import in_days
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, check_choice, check_fraction
from survsql.numerics.inference import RATE_CONF_TYPES, poisson_limits, rate_limits
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATES = ("hazard", "std_err", "lower", "upper")
_BAND_COLUMNS = ("start", "stop", "n_event", "person_time")


@takes_where
def hazard(
    source: Any,
    time: Column,
    event: Column,
    *,
    breaks: Iterable[float] | None = None,
    width: float | None = None,
    bandwidth: float | None = None,
    times: float | Iterable[float] | None = None,
    group_by: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    closed: str = "right",
    per: float = 1,
    conf_type: str = "log",
    conf_level: float = 0.95,
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> "Hazard":
    """Estimate the hazard: in bands if `breaks` or `width` is given, and otherwise as a smooth curve.

    Parameters
    ----------
    source, time, event, group_by, entry, weights, time_decimals, connection
        As for `kaplan_meier`.
    breaks, width
        The edges of the bands, of which the last may be infinite; or their width, from 0 to the end of follow-up.
    bandwidth, times
        How far the Epanechnikov kernel reaches on each side, and where to estimate the curve. By default a rule of
        thumb for each group, and 101 times up to its last event.
    closed
        "right" for bands (start, stop], "left" for [start, stop).
    per
        Give rates per this much person-time: 365.25 turns rates per day into rates per year.
    conf_type, conf_level
        The scale of the limits, "log" or "plain", or for bands "exact" Poisson limits; and their level.
    sampling_weights, cluster
        Sampling weights, and labels of rows that are not independent. Either makes the standard errors robust.

    Examples
    --------
    >>> ss.hazard(trial, "weeks", "relapsed", breaks=[0, 10, 40]).table["hazard"].round(4).to_list()
    [0.0547, 0.0566]
    """
    in_bands = breaks is not None or width is not None
    if in_bands and (bandwidth is not None or times is not None):
        raise DataError("Give breaks or width for bands, or bandwidth and times for a smooth curve, but not both.")
    cuts = Cuts.of(breaks, width, closed) if in_bands else None
    check_choice("conf_type", conf_type, (*RATE_CONF_TYPES, *["exact"] * in_bands))
    check_fraction("conf_level", conf_level)
    robust = sampling_weights is not None or cluster is not None
    if robust and conf_type == "exact":
        raise DataError("Exact Poisson limits do not hold with sampling_weights or cluster. Use conf_type='log'.")
    check_positive("per", per := in_days(per))
    if (bandwidth := in_days(bandwidth)) is not None:
        check_positive("bandwidth", bandwidth)
    asked = None if times is None else read_times(times, time_decimals)
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, group_by=group_by, cluster=cluster
    )
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        cohort.collapse()
        tally = cohort.tally
        with np.errstate(divide="ignore", invalid="ignore"):
            rows = _smoothed(cohort, asked, bandwidth) if cuts is None else _banded(cohort, cuts)
    columns = dict(rows.columns)
    if conf_type == "exact":
        exposure = np.where(rows["person_time"] > 0, rows["person_time"], np.nan)
        columns["lower"], columns["upper"] = (limit / exposure for limit in poisson_limits(rows["n_event"], conf_level))
    else:
        columns["lower"], columns["upper"] = rate_limits(rows["hazard"], rows["std_err"], conf_type, conf_level)
    columns |= {name: per * columns[name] for name in _ESTIMATES}
    unit = "Hazard" if per == 1 else f"Hazard per {per:,.12g}"
    return Hazard(
        sql=cohort.session.sql,
        _tally=tally,
        _table=rows.frame(columns, () if weights or sampling_weights else ["n_event"]),
        _name=f"{unit}, {'in bands' if in_bands else 'kernel-smoothed'}, {100 * conf_level:g}% {conf_type} limits",
        _footer=["Standard errors are robust."] * robust,
        _intervals=replace(rows, columns=columns),
        _labels=(time, unit),
    )


@result
class Hazard(Table):
    """Hazards for each group.

    The table has the groups; then `start, stop, n_event, person_time` for bands, or `time, bandwidth` for a smooth
    curve; then `hazard, std_err, lower, upper`.
    """

    _intervals: Intervals
    _labels: tuple[str, str]

    def plot(self, ax: "Axes | None" = None, *, limits: bool = True) -> "Axes":
        """Draw the hazard, as steps or as a smooth curve, with its limits.

        Examples
        --------
        >>> ss.hazard(trial, "weeks", "relapsed", bandwidth=8).plot().get_ylabel()
        'Hazard'
        """
        from survsql.plots.intervals import plot_hazard

        return plot_hazard(self._intervals, ax, self._labels, limits=limits)


def _banded(cohort: Cohort, cuts: Cuts) -> Intervals:
    counts = cuts.count(cohort, (*_BAND_COLUMNS, *_ESTIMATES))
    events, exposure = counts["n_event"], np.where(counts["person_time"] > 0, counts["person_time"], np.nan)
    variance = events
    if is_robust(cohort):
        width = np.nan_to_num(counts["stop"] - counts["start"], posinf=0)  # nobody outlasts an endless band
        rate, lived = np.nan_to_num(events / exposure), Exposure(through=width, per_time=1)
        variance = residual_squares(cohort, counts, cuts.closed, rate, lived, np.zeros_like(rate)).own
    rates = {"hazard": events / exposure, "std_err": np.sqrt(variance) / exposure}
    return replace(counts, columns={name: counts[name] for name in _BAND_COLUMNS} | rates)


def _smoothed(cohort: Cohort, times: Floats | None, bandwidth: float | None) -> Intervals:
    steps = Steps.build(cohort, lambda piece: {}, ("time", "bandwidth", *_ESTIMATES), *weighted_rows(cohort))
    shape = (steps.n_groups, GRID_POINTS if times is None else len(times))
    check_size(*shape)
    n_events = None
    if bandwidth is None and cohort.has("sampling_weight"):  # Kish's number, which the weights' scale does not change
        kish = "sum(event * weight * sampling_weight) ** 2 / sum(event * weight * sampling_weight ** 2)"
        select = f"SELECT {kish} FROM cohort GROUP BY grp ORDER BY grp ASC"
        n_events = cohort.session.frame(cohort.query(select)).to_series().to_numpy()
    smooth = dict(smooth_hazard(steps, times, bandwidth, late_entry=cohort.has("entry"), n_events=n_events))
    if is_robust(cohort):
        smooth["std_err"] = np.where(np.isnan(smooth["std_err"]), np.nan, robust_errors(cohort, steps, smooth))
    columns = {name: np.broadcast_to(values, shape).ravel() for name, values in smooth.items()}
    return Intervals(steps.groups, np.repeat(np.arange(shape[0]), shape[1]), columns)
