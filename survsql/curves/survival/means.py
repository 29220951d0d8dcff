"""Restricted means of survival curves, and their differences and ratios between groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.comparing.rank_labels import group_names
from survsql.curves.contrasts import contrast_table, reference_number
from survsql.curves.steps import Piece, Previous, Steps
from survsql.curves.survival.curve import CurveParts
from survsql.errors import DataError, check_choice, warn
from survsql.numerics.inference import critical_value
from survsql.numerics.sums import RunningTotal

MOST_TAUS = 10_000  # each costs a pass over the curves
MOST_ROBUST_TAUS = 1_000  # each costs a pass over the rows
CONVENTIONS = ("r", "sas", "hosmer-lemeshow")


def restricted_mean(curve: CurveParts, taus: Floats, convention: str) -> pl.DataFrame:
    """The area under each curve up to each tau, which are (m) or (groups, m), with normal limits."""
    check_choice("convention", convention, CONVENTIONS)
    if convention != "r" and curve.sample.robust:
        raise DataError(f"The convention {convention!r} has no robust form. Leave it out.")
    steps = curve.steps
    taus = np.broadcast_to(taus, (steps.n_groups, taus.shape[-1]))
    mean, variance, _ = _moments(curve, taus)
    if convention != "r":
        events = steps.totals(lambda p: (p["n_event"] * (p["time"] <= tau[p["group"]]) for tau in taus.T))
        variance = variance * events / np.where(events > 1, events - 1, np.nan)
    std_err = np.sqrt(variance)
    width = critical_value(curve.conf_level) * std_err
    return steps.grid({"tau": taus, "mean": mean, "std_err": std_err, "lower": mean - width, "upper": mean + width})


def compare(curve: CurveParts, taus: Floats, reference: Any) -> pl.DataFrame:
    """Wald tests and limits for the difference from the reference group, and for the logarithm of the ratio to it."""
    steps = curve.steps
    base = reference_number(steps.groups, reference)
    mean, variance, covariance = _moments(curve, np.broadcast_to(taus, (steps.n_groups, len(taus))), base)
    return pl.DataFrame(contrast_table(steps.groups, base, "tau", taus, mean, variance, covariance, curve.conf_level))


def _moments(curve: CurveParts, taus: Floats, reference: int = 0) -> Floats:
    """The means, their variances, and their covariances with the reference group's (3, groups, m).

    The variance is the sum of A^2 d / (n (n - d)), with A the area from each event time to tau, or its robust form.
    """
    steps, most = curve.steps, MOST_ROBUST_TAUS if curve.sample.robust else MOST_TAUS
    if taus.shape[1] > most:
        raise DataError(f"There are {taus.shape[1]:,} values of tau; the limit for this curve is {most:,}.")
    last = steps.latest(np.nan_to_num(taus), {"time": 0, "survival": 1, "area": 0}, _with_area(steps))
    mean = last["area"] + last["survival"] * (taus - last["time"])

    def terms(piece: Piece, j: int) -> tuple[Floats, Floats, Floats]:
        """A, 1 / (n - d) and d / n; all 0 at steps that add nothing."""
        group, n_risk, n_event = piece["group"], piece["n_risk"], piece["n_event"]
        counted = (n_event > 0) & (n_event < n_risk) & (piece["time"] <= taus[group, j])
        with np.errstate(divide="ignore", invalid="ignore"):
            return tuple(
                np.where(counted, [mean[group, j] - piece["area"], 1 / (n_risk - n_event), n_event / n_risk], 0)
            )

    def greenwood(piece: Piece) -> Iterator[Floats]:
        for j in range(taus.shape[1]):
            after, per_survivor, hazard = terms(piece, j)
            yield after**2 * per_survivor * hazard

    def influence(j: int) -> Iterator[Piece]:
        for piece in _with_area(steps):
            after, per_survivor, _ = terms(piece, j)
            yield {**piece, "jump": after * per_survivor}

    if curve.sample.robust:
        variance, covariance = curve.sample.covariances(map(influence, range(taus.shape[1])), reference, curve.tally)
    else:
        variance, covariance = steps.totals(greenwood, _with_area(steps)), np.zeros_like(mean)
    ends = steps.last_time()
    if (beyond := (taus > ends) & (last["survival"] > 0)).any():
        _warn_beyond_follow_up(steps, np.where(beyond.any(axis=1), ends[:, 0], np.inf), taus[beyond].min())
    return np.where(np.isnan(taus) | beyond, np.nan, [mean, variance, covariance])


def _warn_beyond_follow_up(steps: Steps, ends: Floats, tau: float) -> None:
    """`ends` are the last times of the groups whose curves stop too early, and infinite for the others."""
    first = int(ends.argmin())
    where = f" in the group {group_names(steps.groups[first : first + 1])[0]}" if steps.groups.width else ""
    end = np.format_float_positional(ends[first], trim="-")  # in full, so that it can be given as tau
    warn(
        f"The restricted mean up to tau = {tau:g} is NULL{where}: follow-up ends there before the curve reaches 0. "
        f"The largest tau that works{' in every group' * (steps.n_groups > 1)} is {end}."
    )


def _with_area(steps: Steps) -> Iterator[Piece]:
    """The pieces with the area under the curve up to each step: t S(t), plus each earlier fall times its time."""
    moments, previous = RunningTotal(), Previous(1.0)
    for piece in steps.pieces():
        group, time, survival = piece["group"], piece["time"], piece["survival"]
        yield {**piece, "area": moments((previous(survival, group) - survival) * time, group) + survival * time}
