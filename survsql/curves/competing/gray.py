"""Tests that compare groups under competing risks."""

import math
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import limits
from survsql.curves.comparing.rank_counts import GroupCounts
from survsql.curves.comparing.rank_influence import read_units, robust_covariance
from survsql.curves.comparing.rank_sums import Weighting, rank_sums, score_test
from survsql.curves.competing.gray_influence import robust_gray_sums
from survsql.curves.competing.gray_sums import gray_sums
from survsql.curves.weighting import is_robust
from survsql.data.causes import Causes, Code
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.landmark import takes_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, check_choice, warn
from survsql.numerics.inference import chi_square_p_value
from survsql.results import Table

MOST_GROUPS = 100
MOST_WORK = 5e9  # causes times event times times the square of the number of groups


@takes_where
@takes_survived_to
def gray_test(
    source: Any,
    time: Column,
    cause: Column,
    group_by: Labels,
    *,
    censored: Code | None = 0,
    strata: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    hazard: str = "subdistribution",
    rho: float = 0,
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> Table:
    """Test, for each cause, whether groups have the same cumulative incidence: `cause, statistic, df, p_value`.

    Parameters
    ----------
    source, time, cause, censored, group_by, weights, time_decimals, connection
        As for `cumulative_incidence`.
    strata
        Groups are compared within each stratum, and the sums are added.
    entry
        The time of late entry. Only the cause-specific test allows it.
    hazard
        "subdistribution" for Gray's test, or "cause-specific" for the log-rank test with other causes censored.
    rho
        Each time has the weight (1 - F)^rho, with F the pooled incidence just before; or, in the cause-specific test,
        the pooled net rate. Above 0 it stresses early differences.
    sampling_weights, cluster
        Sampling weights, and labels of rows that are not independent. Either makes the variance robust.

    Examples
    --------
    >>> rows = trial.with_columns(cause=pl.col("relapsed") * (1 + pl.col("weeks") % 2))
    >>> ss.gray_test(rows, "weeks", "cause", "arm").table["df"].to_list()
    [1, 1]
    """
    check_choice("hazard", hazard, ("subdistribution", "cause-specific"))
    is_gray = hazard == "subdistribution"
    if not math.isfinite(rho) or (rho < 0 and not is_gray):
        raise DataError(f"rho must be finite, and zero or more in a cause-specific test; got {rho!r}.")
    if is_gray and entry is not None:
        raise DataError("Gray's variance does not hold with late entry. Use hazard='cause-specific', or no entry.")
    fields = survival_fields(
        time,
        None,
        entry=entry,
        weights=weights,
        group_by=group_by,
        strata=strata,
        sampling_weights=sampling_weights,
        cluster=cluster,
    )
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        codes = Causes.read(cohort, cause, censored)
        cohort.collapse()
        tally = cohort.tally
        table, causes = codes.listed(cohort)
        robust = is_robust(cohort)
        counts = GroupCounts.read(cohort, MOST_GROUPS if is_gray or robust else limits.COMPARED_GROUPS, table)
        units = read_units(cohort, counts) if robust else None
    if is_gray and len(causes) * counts.n_times * len(counts) ** 2 > MOST_WORK:
        raise DataError(
            f"{len(counts)} groups and {len(causes)} causes at {counts.n_times:,} event times are too many. "
            "Merge groups or causes, or round the times with time_decimals."
        )
    rows = []
    for number in range(1, len(causes) + 1):
        if is_gray and units is not None:
            score, covariance = robust_gray_sums(counts, units, number, rho, cohort.session.budget)
        elif is_gray:
            score, covariance = gray_sums(counts, number, rho, cohort.session.budget)
        else:
            sums = rank_sums(counts, weighting := Weighting("fleming-harrington", rho), number)
            score = sums.score
            covariance = sums.covariance if units is None else robust_covariance(counts, units, [weighting], number)
        statistic, df = score_test(score, covariance) if np.isfinite(covariance).all() else (math.nan, 0)
        rows.append((statistic if df else None, df, chi_square_p_value(statistic, df)))
    tests = pl.DataFrame(rows, {"statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}, orient="row")
    if untested := causes.filter(tests["df"] == 0).to_list():
        warn(f"No test for the cause {', '.join(map(str, untested))}: the groups give no variance to compare it with.")
    title = "Gray's test" if is_gray else "Cause-specific log-rank test"
    title += ", stratified" * bool(strata) + f", rho = {rho:g}" * bool(rho) + ", robust" * robust
    return Table(sql=cohort.session.sql, _tally=tally, _table=tests.insert_column(0, causes), _name=title)
