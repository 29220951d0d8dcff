"""The Kaplan-Meier estimate."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.sample import Sample
from survsql.curves.steps import Piece
from survsql.curves.survival.curve import COUNTS, read_time
from survsql.curves.survival.survival_curve import PETO_TYPES, KaplanMeier
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, check_choice, check_fraction
from survsql.numerics.inference import CONF_TYPES
from survsql.numerics.sums import RunningTotal

__all__ = ["KaplanMeier", "ProductLimit", "greenwood_terms", "kaplan_meier"]

_COLUMNS = (*COUNTS, "survival", "std_err", "lower", "upper", "prob", "tau", "mean", "median")


@takes_where
def kaplan_meier(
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
    reverse: bool = False,
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    band: str = "pointwise",
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> KaplanMeier:
    """Estimate survival by the product-limit method, with Greenwood's standard error.

    Parameters
    ----------
    source
        A path, glob, folder or list of files; a table or view on `connection`; a DuckDB relation; a Polars or
        pandas frame; or Arrow data.
    time, event
        Column names or SQL expressions: the time of exit, and whether it was an event (boolean or 0/1).
    group_by
        One or more columns or expressions, for a curve per group.
    entry
        The time of late entry. A row is at risk on (entry, time].
    weights
        Frequencies: how many identical rows each row stands for.
    sampling_weights, cluster
        Sampling weights, and labels of rows that are not independent. Either makes the standard errors robust.
    survived_to
        Estimate survival conditional on being event-free after this time. Times stay on the same clock.
    reverse
        Swap events and censorings, which gives the distribution of follow-up.
    conf_type, conf_level
        The scale ("log-log", "log" or "plain") and the level of the limits. Two more types are plain limits with
        another standard error: "peto", sqrt(S (1 - S) / R) with R the sample size less earlier censorings, and
        "peto-at-risk", S sqrt((1 - S) / n_risk).
    band
        "pointwise", or "hall-wellner" for limits that cover the whole curve at once.
    time_decimals
        Times are rounded to this many decimals, so that rounding noise makes no new times. None keeps them as is.
    connection
        The DuckDB connection to run on, and whose memory limit applies.

    Examples
    --------
    >>> km = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm")
    >>> km.quantiles([0.5])["time"].to_list()
    [23.0, 8.0]
    """
    check_choice("conf_type", conf_type, (*CONF_TYPES, *PETO_TYPES))
    check_choice("band", band, ("pointwise", "hall-wellner"))
    check_fraction("conf_level", conf_level)
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, group_by=group_by, cluster=cluster
    )
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    sample = Sample(study, reverse, read_time(survived_to, time_decimals, "survived_to"))
    return curves_of(sample, conf_type, conf_level, band)


def curves_of(
    sample: Sample, conf_type: str, conf_level: float, band: str = "pointwise", *, taken: Collection[str] = _COLUMNS
) -> KaplanMeier:
    """The Kaplan-Meier curves of a sample. `taken` are the names that a group's column must not have."""
    _check_limits(sample, conf_type, band)
    estimate = _counting_events(ProductLimit()) if conf_type == "peto" else ProductLimit()
    steps, tally, sql = sample.steps(estimate, taken, "log_variance")
    return KaplanMeier(
        sql=sql,
        conf_type=conf_type,
        conf_level=conf_level,
        band=band,
        _tally=tally,
        _steps=steps,
        _sample=sample,
        _estimator=partial(curves_of, conf_type=conf_type, conf_level=conf_level, band=band),
    )


def greenwood_terms(n_risk: Floats, n_event: Floats) -> Floats:
    """Each time's share of the variance of log S; infinite where everyone at risk fails."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(n_event > 0, n_event / (n_risk * (n_risk - n_event)), 0.0)


class ProductLimit:
    """Makes `survival` and `log_variance` from successive pieces of a risk table."""

    def __init__(self) -> None:
        self._product, self._sum = RunningTotal(np.multiply), RunningTotal()

    def __call__(self, piece: Piece) -> Piece:
        n_risk, n_event, group = piece["n_risk"], piece["n_event"], piece["group"]
        survival = self._product(np.where(n_event > 0, (n_risk - n_event) / n_risk, 1.0), group)
        return {"survival": survival, "log_variance": self._sum(greenwood_terms(n_risk, n_event), group)}


def _counting_events(estimate: Callable[[Piece], Piece]) -> Callable[[Piece], Piece]:
    """Adds `failed`, the number of events so far."""
    failed = RunningTotal()
    return lambda piece: {**estimate(piece), "failed": failed(piece["n_event"], piece["group"])}


def _check_limits(sample: Sample, conf_type: str, band: str) -> None:
    if band != "pointwise" and conf_type in PETO_TYPES:
        raise DataError("A Hall-Wellner band is built on Greenwood's variance: use conf_type log-log, log or plain.")
    if (band != "pointwise" or conf_type in PETO_TYPES) and (sample.robust or sample.has("entry")):
        raise DataError(
            "Peto's limits and the Hall-Wellner band need independent subjects, all followed from the start. "
            "They cannot be used with entry, sampling_weights or cluster."
        )
