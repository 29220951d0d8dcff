"""Restricted means of survival curves, and their differences and ratios between groups."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.comparing.rank_labels import as_labels
from survsql.curves.steps import Piece, Previous, Steps
from survsql.curves.survival.curve import CurveParts
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import critical_value, normal_p_value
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
    if steps.n_groups < 2:
        raise DataError("A comparison needs at least two groups, and there is one. Give group_by.")
    base = 0 if reference is None else _group_number(steps.groups, reference)
    mean, variance, covariance = _moments(curve, np.broadcast_to(taus, (steps.n_groups, len(taus))), base)
    positive = np.where(mean > 0, mean, np.nan)
    # (groups, taus, 2): the mean and its logarithm, and the derivative of each.
    scaled, slope = np.stack([mean, np.log(positive)], 2), np.stack([np.ones_like(mean), 1 / positive], 2)
    own = slope**2 * variance[..., None]
    std_err = np.sqrt(np.maximum(own + own[base] - 2 * slope * slope[base] * covariance[..., None], 0))
    contrast, width = scaled - scaled[base], critical_value(curve.conf_level) * std_err
    z = contrast / np.where(std_err > 0, std_err, np.nan)
    estimate, lower, upper = limits = np.array([contrast, contrast - width, contrast + width])
    limits[..., 1] = np.exp(limits[..., 1])
    columns = {"tau": taus[:, None], "estimate": estimate, "std_err": std_err, "lower": lower, "upper": upper, "z": z}
    others = np.flatnonzero(np.arange(steps.n_groups) != base)
    rows = {name: np.broadcast_to(values, z.shape)[others].ravel() for name, values in columns.items()}
    taken = {name: f"{name}_group" for name in (*rows, "contrast", "p_value")}
    steps = replace(steps, groups=steps.groups.rename(taken, strict=False))
    table = steps.frame(np.repeat(others, 2 * len(taus)), rows | {"p_value": normal_p_value(rows["z"])})
    kinds = pl.Series("contrast", ["difference", "ratio"] * (table.height // 2))
    return table.insert_column(steps.groups.width + 1, kinds)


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
    unknown = np.isnan(taus) | ((taus > steps.last_time()) & (last["survival"] > 0))
    return np.where(unknown, np.nan, [mean, variance, covariance])


def _with_area(steps: Steps) -> Iterator[Piece]:
    """The pieces with the area under the curve up to each step: t S(t), plus each earlier fall times its time."""
    moments, previous = RunningTotal(), Previous(1.0)
    for piece in steps.pieces():
        group, time, survival = piece["group"], piece["time"], piece["survival"]
        yield {**piece, "area": moments((previous(survival, group) - survival) * time, group) + survival * time}


def _group_number(groups: pl.DataFrame, reference: Any) -> int:
    """The group with this label, or these labels. Text stands for a number, a boolean or a date that it spells."""
    wanted = as_labels(reference)
    labels = groups.unnest([name for name, kind in groups.schema.items() if kind == pl.Struct]).rows()
    for number, row in enumerate(labels):
        if len(row) == len(wanted) and all(map(_is_label, row, wanted)):
            return number
    shown = "; ".join(", ".join(map(str, row)) for row in labels[:10]) + "; ..." * (len(labels) > 10)
    raise DataError(f"The reference {', '.join(map(repr, wanted))} is not one of the groups, which are {shown}.")


def _is_label(label: Any, given: Any) -> bool:
    if isinstance(label, str) or not isinstance(given, str):
        return bool(label == given)
    if isinstance(label, float):
        return given in (str(label), str(label).removesuffix(".0"))
    return str(label).casefold() == given.casefold()
