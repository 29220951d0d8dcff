"""The kernel-smoothed hazard: Nelson-Aalen's increments under an Epanechnikov kernel (Ramlau-Hansen, 1983)."""

from collections.abc import Iterator

import numpy as np

from survsql.arrays import Floats
from survsql.curves.influence import Influence, Units
from survsql.curves.steps import Piece, Previous, Steps, positions
from survsql.curves.weighting import weight_columns
from survsql.data.cohort import Cohort
from survsql.engine import tuning
from survsql.engine.blocks import take
from survsql.numerics.smoothing import boundary_line, epanechnikov
from survsql.numerics.sums import run_starts, sum_by_index

GRID_POINTS = 101
_FEWEST_GAPS = 4  # a narrower kernel would trace the grid on which times were recorded


def smooth_hazard(
    steps: Steps, times: Floats | None, bandwidth: float | None, *, late_entry: bool, n_events: Floats | None = None
) -> Piece:
    """`time, bandwidth, hazard, std_err` (groups, m); by default on a grid up to each group's last event.

    With sampling weights, `n_events` is each group's effective number of events, for the default bandwidth.
    """
    start, end = _follow_up(steps, late_entry)
    if times is None:
        last = steps.find(lambda piece: [piece["n_event"] > 0], ["time"], last=True)["time"]
        last = np.where(last > start, last, end)
        times = np.linspace(start[:, 0], last[:, 0], GRID_POINTS, axis=1)
    times = np.broadcast_to(times, (steps.n_groups, times.shape[-1]))
    h = _default_bandwidth(steps, (end - start) / 2, n_events) if bandwidth is None else np.full_like(end, bandwidth)
    intercept, slope = boundary_line((start - times) / h, (end - times) / h)
    hazard, variance = np.zeros((2, *times.shape))
    for piece in _events(steps):
        groups = np.unique(piece["group"])
        first, after = (positions(piece, groups[:, None], (times + side * h)[groups]) for side in (-1, 1))
        increments = piece["n_event"] / piece["n_risk"]
        for j in np.flatnonzero((after > first).any(axis=0)):
            # The rows within a bandwidth of each group's j-th time, one group after another.
            counts = after[:, j] - first[:, j]
            place = np.repeat(np.arange(len(groups)), counts)
            rows = np.arange(len(place)) + np.repeat(first[:, j] - counts.cumsum() + counts, counts)
            t, width, a, b = (
                x.repeat(counts) for x in (times[groups, j], h[groups, 0], intercept[groups, j], slope[groups, j])
            )
            kernel = epanechnikov((piece["time"][rows] - t) / width, (a, b)) / width
            terms = kernel * increments[rows]
            hazard[groups, j] += sum_by_index(place, len(groups), terms)
            variance[groups, j] += sum_by_index(place, len(groups), terms * kernel / piece["n_risk"][rows])
    known = (start <= times) & (times <= end) & (start < end)
    return {
        "time": times,
        "bandwidth": h,
        "hazard": np.where(known, np.maximum(hazard, 0), np.nan),
        "std_err": np.where(known, np.sqrt(variance), np.nan),
    }


def robust_errors(cohort: Cohort, steps: Steps, smooth: Piece) -> Floats:
    """The standard errors of `smooth_hazard` by the infinitesimal jackknife; NaN in a group that is one cluster."""
    times, h, (start, end) = smooth["time"], smooth["bandwidth"], _follow_up(steps, cohort.has("entry"))
    (intercept, slope), m = boundary_line((start - times) / h, (end - times) / h), times.shape[1]

    def table() -> Iterator[Influence]:
        for piece in _events(steps):
            for first in range(0, len(piece["time"]), step := tuning.block_rows(4 * m)):
                group, time, n, d = (
                    piece[name][first : first + step] for name in ("group", "time", "n_risk", "n_event")
                )
                distance = (time[:, None] - times[group]) / h[group]
                kernel = np.where(abs(distance) < 1, epanechnikov(distance, (intercept[group], slope[group])), 0)
                failing = (kernel / (h[group] * n[:, None]))[:, None]
                yield Influence(group, time, failing * (d / n)[:, None, None], failing)

    rows = f"SELECT grp AS stratum, 0 AS grp, entry, time, event, {weight_columns(cohort)} FROM cohort"
    variance, n_units = np.zeros(times.shape), np.zeros(steps.n_groups)
    for group, values in Units.read(cohort, rows, within_strata=True).influences(table, m):
        variance += sum_by_index(group, steps.n_groups, np.ones(len(group)), values**2)
        n_units += np.bincount(group, minlength=steps.n_groups)
    return np.where((n_units[:, None] == 1) & cohort.has("cluster"), np.nan, np.sqrt(variance))


def _follow_up(steps: Steps, late_entry: bool) -> tuple[Floats, Floats]:
    """When each group's follow-up starts and ends (groups, 1)."""
    end = steps.last_time()
    return steps.first_times(lambda piece: [piece["time"] >= 0]) if late_entry else np.zeros_like(end), end


def _events(steps: Steps) -> Iterator[Piece]:
    for piece in steps.pieces():
        if (failing := piece["n_event"] > 0).any():
            yield take(piece, failing)


def _default_bandwidth(steps: Steps, fallback: Floats, n_events: Floats | None) -> Floats:
    """The normal reference rule for this kernel, 2.34 s m^(-1/5), from the m event times' standard deviation s."""
    count, total = steps.totals(lambda p: (p["n_event"], p["n_event"] * p["time"])).T
    mean = total / count
    (squares,) = steps.totals(lambda p: [p["n_event"] * (p["time"] - mean[p["group"]]) ** 2]).T
    smallest_gap, previous = np.full(steps.n_groups, np.nan), Previous(np.nan)
    for piece in _events(steps):
        starts = run_starts(piece["group"])
        gaps = np.fmin.reduceat(piece["time"] - previous(piece["time"], piece["group"]), starts)
        smallest_gap[piece["group"][starts]] = np.fmin(smallest_gap[piece["group"][starts]], gaps)
    m = count if n_events is None else n_events
    rule = np.maximum(2.34 * np.sqrt(squares / count) * m**-0.2, _FEWEST_GAPS * smallest_gap)[:, None]
    return np.where(np.isnan(rule), np.where(fallback > 0, fallback, 1.0), rule)
