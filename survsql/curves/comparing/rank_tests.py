"""The log-rank test and its weighted forms."""

import math
from typing import Any

import polars as pl
from duckdb import DuckDBPyConnection

from survsql import limits
from survsql.curves.comparing.rank_counts import GroupCounts
from survsql.curves.comparing.rank_results import COLUMNS, LogRank
from survsql.curves.comparing.rank_sums import (
    METHODS,
    Weighting,
    conservative_sums,
    conservative_test,
    rank_sums,
    score_test,
)
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.groups import label_names, spread_labels
from survsql.data.landmark import takes_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import chi_square_p_value


@takes_where
@takes_survived_to
def logrank(
    source: Any,
    time: Column,
    event: Column,
    group_by: Labels,
    *,
    strata: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    method: str = "logrank",
    rho: float = 0,
    gamma: float = 0,
    conservative: bool = False,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> LogRank:
    """Test whether two or more groups have the same hazard.

    Parameters
    ----------
    source, time, event, group_by, entry, weights, time_decimals, connection
        As for `kaplan_meier`.
    strata
        Groups are compared within each stratum, and the sums are added.
    method
        The weight of each event time: "logrank" (1), "wilcoxon" (the number at risk), "tarone-ware" (its root),
        "peto-prentice" (P, the product of 1 - d / (n + 1) up to that time), "peto-prentice-predictable" (P just
        before, times n / (n + 1); the same without ties), or "fleming-harrington".
    rho, gamma
        Fleming and Harrington's weight is S^rho (1 - S)^gamma, with S the pooled survival just before.
    conservative
        Use the sum of (O - E)^2 / E, which is never larger than the usual statistic. Only for "logrank".

    Examples
    --------
    >>> round(ss.logrank(trial, "weeks", "relapsed", group_by="arm").statistic, 2)
    16.79
    """
    check_choice("method", method, METHODS)
    if not (0 <= rho < math.inf and 0 <= gamma < math.inf) or ((rho or gamma) and method != "fleming-harrington"):
        raise DataError(f"rho and gamma are zero or more, and need method='fleming-harrington'; got {rho} and {gamma}.")
    if conservative and method != "logrank":
        raise DataError(f"The conservative form has no weights, so it needs method='logrank'; got {method!r}.")
    fields = survival_fields(time, event, entry=entry, weights=weights, group_by=group_by, strata=strata)
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        cohort.collapse()
        tally = cohort.tally
        counts = GroupCounts.read(cohort, limits.COMPARED_GROUPS)
        groups = spread_labels(counts.groups.select("grp"), label_names(cohort, COLUMNS))
    weighting = Weighting(method, rho, gamma)
    sums = rank_sums(counts, weighting)
    statistic, df = score_test(sums.score, sums.covariance)
    if df == 0:
        raise DataError("The groups cannot be compared: no event happens while two of them are at risk in a stratum.")
    if conservative:
        sums = conservative_sums(sums.observed, sums.expected)
        statistic, _ = conservative_test(sums.observed, sums.expected)
    table = groups.hstack(pl.DataFrame({"n": counts.groups["n"], "observed": sums.observed, "expected": sums.expected}))
    return LogRank(
        sql=cohort.session.sql,
        method=method,
        conservative=bool(conservative),
        statistic=statistic,
        df=df,
        p_value=chi_square_p_value(statistic, df),
        _tally=tally,
        _table=table if weights else table.cast({"n": pl.Int64, "observed": pl.Int64}),
        _name=f"{'Stratified rank' if strata else 'Rank'} test ({method})",
        _groups=groups,
        _sums=sums,
        _weighting=weighting,
        _counts=counts,
        _stratified=cohort.has("stratum"),
    )
