"""A Cox model's baseline hazard, smoothed by the kernel of `hazard`."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Floats, Ints
from survsql.curves.life_tables.intervals import Intervals, check_positive, check_size
from survsql.curves.life_tables.smoothed_hazard import GRID_POINTS, smooth_hazard
from survsql.curves.steps import Steps
from survsql.data.breaks import in_days
from survsql.data.fields import Times
from survsql.engine.budget import Budget
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.fitting.predictor import Request
from survsql.fitting.state import FitState
from survsql.postfit.prediction.curves import predictor_of
from survsql.postfit.proportional.baseline_table import baseline
from survsql.postfit.proportional.predictor import Proportional
from survsql.results import Table, frames_of, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("time", "bandwidth", "hazard")
_HELD = "192 MiB"  # a limit of which a third is spent on the steps; the rest wait on disk


@result
class SmoothedBaseline(Table):
    """The strata, then `time, bandwidth, hazard`."""

    _intervals: Intervals
    _time_label: str

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each stratum's hazard.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").smoothed_baseline().plot().get_ylabel()
        'Baseline hazard'
        """
        from survsql.plots.intervals import plot_hazard

        return plot_hazard(self._intervals, ax, (self._time_label, "Baseline hazard"), limits=False)


def smoothed_baseline(
    state: FitState, times: Times | None = None, *, bandwidth: float | None = None, reference: str = "zero"
) -> SmoothedBaseline:
    """The baseline's steps under an Epanechnikov kernel, which is corrected at the ends of follow-up.

    Parameters
    ----------
    times
        Where to estimate the hazard. By default, at 101 times up to each stratum's last event.
    bandwidth
        How far the kernel reaches on each side. By default, a rule of thumb from the distinct event times.
    reference
        The row that it describes: "zero" has every column of the model and the offset at 0, and "mean" at their
        means.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> round(fit.smoothed_baseline(10, bandwidth=5).table["hazard"][0], 3)
    0.029
    """
    if (bandwidth := in_days(bandwidth)) is not None:
        check_positive("bandwidth", bandwidth)
    steps = baseline_steps(state, reference, "smoothed_baseline")
    asked = None if times is None else steps.times(times)
    check_size(*(shape := (steps.n_groups, GRID_POINTS if asked is None else len(asked))))
    with np.errstate(divide="ignore", invalid="ignore"):
        smooth = smooth_hazard(steps, asked, bandwidth, late_entry=state.has("entry"))
    columns = {name: np.broadcast_to(smooth[name], shape).ravel() for name in _COLUMNS}
    return SmoothedBaseline(
        sql=state.sql,
        _tally=state.tally,
        _table=steps.grid({name: smooth[name] for name in _COLUMNS}),
        _name=f"Kernel-smoothed baseline hazard, covariates at {'zero' if reference == 'zero' else 'their means'}",
        _intervals=Intervals(steps.groups, np.repeat(np.arange(shape[0]), shape[1]), columns),
        _time_label=time_label(state),
    )


def baseline_steps(state: FitState, reference: str, what: str) -> Steps:
    """A reference row's cumulative hazard by stratum, as `total`, whose steps are `n_event / n_risk`.

    Each step counts as one event. A last piece has the end of each stratum's follow-up. `what` names the caller.
    """
    state.require("baseline", what)
    if state.model.known_times(state) is not None:
        raise DataError(f"{what} needs every step of the baseline, and this model was saved at some times only.")
    curves, spool = predictor_of(state, Request()), Spool(Budget(_HELD, 1, None))
    assert isinstance(curves, Proportional)

    def add(group: Ints, time: Floats, rise: Floats, total: Floats) -> None:
        with np.errstate(divide="ignore"):
            counts = {"n_event": 1.0 * (rise > 0), "n_risk": 1 / rise, "n_censor": 0 * time}
        spool.append(pa.record_batch({"group": group.astype(np.int32), "time": time, **counts, "total": total}))

    for piece, frame in zip(curves.baseline.pieces(), frames_of(baseline(state, reference=reference)), strict=True):
        if frame.height:
            add(piece["stratum"], *(frame[name].to_numpy() for name in ("time", "hazard", "cumulative_hazard")))
    ends, strata = curves.baseline.end, curves.baseline.strata
    add(np.arange(len(ends)), ends, 0 * ends, np.nan * ends)
    labels = pl.DataFrame()
    if strata is not None:
        names = [f"{text}_stratum" if text in _COLUMNS else text for text in strata.texts]
        labels = strata.labels.rename(dict(zip(strata.labels.columns, names, strict=True)))
    return Steps(spool, labels, len(ends), state.inputs.time_decimals, False)


def time_label(state: FitState) -> str:
    """What the user called the time, if the fit still knows."""
    fields = () if state.study is None else state.study.fields
    return next((item.text for item in fields if item.name == "time"), "Time")
