"""Survival curves compared at chosen times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.contrasts import contrast_table, reference_number
from survsql.curves.steps import Piece
from survsql.curves.survival.curve import CurveParts
from survsql.errors import DataError

MOST_CLUSTERED_TIMES = 1_000  # each costs a pass over the rows


def compare(curve: CurveParts, times: Floats, reference: Any) -> pl.DataFrame:
    """The difference, the ratio and the risk ratio of each group against the reference group."""
    steps = curve.steps
    base = reference_number(steps.groups, reference)
    found = curve.estimates_at(times, steps.at_risk(times))
    survival, variance = found["survival"], found["std_err"] ** 2
    shared = survival * survival[base] * _log_covariance(curve, times, base) if curve.sample.has("cluster_0") else 0.0
    return contrast_table(
        steps.groups, base, "time", times, survival, variance, shared, curve.conf_level, risk_ratio=True
    )


def _log_covariance(curve: CurveParts, times: Floats, base: int) -> Floats:
    """The covariance of each group's log S with the reference's, through the clusters that they share (groups, m)."""
    if len(times) > MOST_CLUSTERED_TIMES:
        raise DataError(f"There are {len(times):,} times; the limit with cluster is {MOST_CLUSTERED_TIMES:,}.")

    def influence(time: float) -> Iterator[Piece]:
        for piece in curve.steps.pieces():
            left = piece["n_risk"] - piece["n_event"]
            yield {**piece, "jump": (piece["time"] <= time) / np.where(left > 0, left, np.inf)}

    return np.asarray(curve.sample.covariances(map(influence, times), base, curve.tally)[1])
