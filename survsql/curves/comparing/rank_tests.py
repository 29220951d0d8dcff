"""The log-rank test and its weighted forms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import limits
from survsql.curves.comparing.maxcombo import MaxCombo
from survsql.curves.comparing.rank_counts import GroupCounts
from survsql.curves.comparing.rank_influence import MOST_ROBUST_GROUPS, read_units, robust_covariance
from survsql.curves.comparing.rank_labels import find_group
from survsql.curves.comparing.rank_results import COLUMNS, LogRank
from survsql.curves.comparing.rank_sums import (
    METHODS,
    Weighting,
    conservative_sums,
    conservative_test,
    rank_sums,
    score_test,
)
from survsql.curves.weighting import is_robust
from survsql.data.causes import Code
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.groups import label_names, spread_labels
from survsql.data.landmark import takes_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import ALTERNATIVES, chi_square_p_value, normal_p_value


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
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    alternative: str = "two-sided",
    reference: Code | None = None,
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
        before, times n / (n + 1); the same without ties), or "fleming-harrington". For two groups, "maxcombo" takes
        the largest of the Fleming-Harrington statistics (0, 0), (1, 0), (0, 1) and (1, 1), and allows for the choice.
    rho, gamma
        Fleming and Harrington's weight is S^rho (1 - S)^gamma, with S the pooled survival just before.
    conservative
        Use the sum of (O - E)^2 / E, which is never larger than the usual statistic. Only for "logrank".
    sampling_weights, cluster
        Sampling weights, and labels of rows that are not independent. Either makes this the robust score test.
    alternative
        For two groups, "less" or "greater" gives a one-sided p-value: for the other group's hazard being less or
        greater than that of `reference`.
    reference
        Of two groups, the one against which the other is measured. By default, the first in sort order.

    Examples
    --------
    >>> round(ss.logrank(trial, "weeks", "relapsed", group_by="arm").statistic, 2)
    16.79
    """
    _check_options(method, rho, gamma, conservative, alternative)
    if sampling_weights is not None or cluster is not None:
        _check_robust(method, conservative, sampled=sampling_weights is not None)
    fields = survival_fields(
        time,
        event,
        entry=entry,
        weights=weights,
        sampling_weights=sampling_weights,
        group_by=group_by,
        strata=strata,
        cluster=cluster,
    )
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        cohort.collapse()
        tally, robust = cohort.tally, is_robust(cohort)
        counts = GroupCounts.read(cohort, MOST_ROBUST_GROUPS if robust else limits.COMPARED_GROUPS)
        groups = spread_labels(counts.groups.select("grp"), label_names(cohort, COLUMNS))
        other = _other_group(groups, method, alternative, reference)
        units = read_units(cohort, counts) if robust else None
    weighting = Weighting() if method == "maxcombo" else Weighting(method, rho, gamma)
    sums = rank_sums(counts, weighting)
    if units is not None:
        sums = replace(sums, covariance=robust_covariance(counts, units, [weighting]))
    statistic, df = score_test(sums.score, sums.covariance)
    if df == 0:
        raise DataError("The groups cannot be compared: no event happens while two of them are at risk in a stratum.")
    if conservative:
        sums = conservative_sums(sums.observed, sums.expected)
        statistic, _ = conservative_test(sums.observed, sums.expected)
    p_value, combination = chi_square_p_value(statistic, df), None
    z = None if other is None else math.copysign(math.sqrt(statistic), sums.score[other])
    if other is not None and method == "maxcombo":
        combination = MaxCombo.of(counts, units, other)
        z, p_value = combination.test(alternative)
        statistic = z**2
    elif alternative != "two-sided":
        p_value = float(normal_p_value(np.array([z]), alternative)[0])
    table = groups.hstack(pl.DataFrame({"n": counts.groups["n"], "observed": sums.observed, "expected": sums.expected}))
    return LogRank(
        sql=cohort.session.sql,
        method=method,
        conservative=bool(conservative),
        statistic=statistic,
        df=df,
        p_value=p_value,
        z=z,
        alternative=alternative,
        _tally=tally,
        _table=table if weights or sampling_weights else table.cast({"n": pl.Int64, "observed": pl.Int64}),
        _name=f"{'Stratified rank' if strata else 'Rank'} test ({method}{', robust' * robust})",
        _groups=groups,
        _sums=sums,
        _weighting=weighting,
        _counts=counts,
        _stratified=cohort.has("stratum"),
        _units=units,
        _combination=combination,
        _other=1 if other is None else other,
    )


def _check_options(method: str, rho: float, gamma: float, conservative: bool, alternative: str) -> None:
    check_choice("method", method, (*METHODS, "maxcombo"))
    check_choice("alternative", alternative, ALTERNATIVES)
    if not (0 <= rho < math.inf and 0 <= gamma < math.inf) or ((rho or gamma) and method != "fleming-harrington"):
        raise DataError(f"rho and gamma are zero or more, and need method='fleming-harrington'; got {rho} and {gamma}.")
    if conservative and method != "logrank":
        raise DataError(f"The conservative form has no weights, so it needs method='logrank'; got {method!r}.")


def _check_robust(method: str, conservative: bool, *, sampled: bool) -> None:
    if conservative:
        raise DataError("The conservative form does not hold with sampling_weights or cluster. Leave it out.")
    if sampled and method.startswith("peto"):
        raise DataError(
            "Peto and Prentice's weight adds 1 to the number at risk, so it would depend on the scale of "
            "sampling_weights. Use method='fleming-harrington' with rho=1."
        )


def _other_group(groups: pl.DataFrame, method: str, alternative: str, reference: Code | None) -> int | None:
    """Of two groups, the place of the one that is not the reference; None if there are more."""
    if groups.height == 2:
        return 1 if reference is None else 1 - find_group(groups, reference)
    asked = {"MaxCombo": method == "maxcombo", "A one-sided test": alternative != "two-sided"}
    for what in (what for what, is_asked in (asked | {"reference": reference is not None}).items() if is_asked):
        raise DataError(f"{what} is for two groups, and there are {groups.height:,}. Choose two of them with where.")
    return None
