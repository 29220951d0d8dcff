"""Comparisons that need only a table of counts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import limits
from survsql.arrays import Floats
from survsql.curves.comparing.rank_labels import find_group, group_names
from survsql.curves.comparing.rank_results import COLUMNS, LogRank
from survsql.curves.comparing.rank_sums import conservative_sums, conservative_test
from survsql.data.causes import Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Field, Labels, label_fields
from survsql.data.groups import label_names, spread_labels
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule, Tally
from survsql.data.study import Study
from survsql.engine.quoting import is_nan
from survsql.errors import DataError, quiet
from survsql.numerics.inference import chi_square_p_value, critical_value, normal_p_value
from survsql.results import Table, nan_to_null


@takes_where
def logrank_from_counts(
    source: Any,
    observed: Column,
    expected: Column,
    group_by: Labels,
    *,
    variance: Column | None = None,
    connection: DuckDBPyConnection | None = None,
) -> LogRank:
    """The log-rank test from a table of observed and expected events, such as a published one.

    The result has `trend`, `contrast`, `factorial` and `hazard_ratios`, as that of `logrank` has.

    Parameters
    ----------
    source, connection
        As for `kaplan_meier`.
    observed, expected
        The log-rank counts. Rows of the same group, such as those of strata or trials, are added.
    group_by
        One or more columns or expressions.
    variance
        With two groups, the hypergeometric variance of O - E, given on the rows of both. Without it, the tests
        are the conservative ones.

    Examples
    --------
    >>> counts = pl.DataFrame({"arm": ["a", "b"], "o": [45, 32], "e": [36.2, 40.8]})
    >>> round(ss.logrank_from_counts(counts, "o", "e", "arm").statistic, 2)
    4.04
    """
    given = {"observed": observed, "expected": expected} | ({} if variance is None else {"variance": variance})
    counts = [Field(name, text, "number") for name, text in given.items()]
    rules = [rule for item in counts for rule in _count_rules(item)]
    study = Study.of(source, [*counts, *label_fields("group", group_by)], connection=connection, rules=rules)
    with quiet(), study.open() as cohort:
        cohort.collapse()
        if cohort.tally.dropped:
            raise DataError(f"Every row of counts needs a group; found {', '.join(cohort.tally.dropped)}.")
        groups, sums = _by_group(cohort, list(given), limits.COMPARED_GROUPS)
    o, e = sums[:2]
    # Printed counts are rounded. Beyond that, totals that differ mean that these are not all the groups of one test.
    if abs(o.sum() - e.sum()) > 0.05 * len(o) + 0.005 * o.sum():
        raise DataError(
            f"The observed events add to {o.sum():,.6g} and the expected to {e.sum():,.6g}. In a log-rank test they "
            "are equal: give every group, and the expected counts of that test."
        )
    if (o[e == 0] > 0).any() or (e > 0).sum() < 2:
        raise DataError("Two groups or more must have expected events, and so must every group with observed ones.")
    rank, (statistic, df) = conservative_sums(o, e), conservative_test(o, e)
    if variance is not None:
        v = sums[2]
        if len(v) != 2 or not v[0] > 0 or not np.isclose(v[0], v[1], rtol=1e-6, atol=0):
            raise DataError("variance needs exactly two groups, and the same value, above zero, on the rows of both.")
        rank = replace(rank, covariance=v[0] * np.array([[1.0, -1], [-1, 1]]))
        statistic = float((np.diff(rank.score)[0] / 2) ** 2 / v[0])
    return LogRank(
        sql=cohort.session.sql,
        method="logrank",
        conservative=variance is None,
        statistic=statistic,
        df=df,
        p_value=chi_square_p_value(statistic, df),
        z=math.copysign(math.sqrt(statistic), rank.score[1]) if len(o) == 2 else None,
        _table=groups.hstack(pl.DataFrame({"observed": o, "expected": e})),
        _name="Log-rank test from observed and expected events",
        _groups=groups,
        _sums=rank,
    )


@takes_where
def two_by_two(
    source: Any,
    event: Column,
    group_by: Labels,
    *,
    non_event: Column | None = None,
    weights: Column | None = None,
    reference: Code | None = None,
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> Table:
    """Compare the proportions with an event in two groups, where nobody is censored.

    The table has `measure, estimate, std_err, lower, upper, statistic, df, p_value`. Its rows are the
    `risk_difference`, `risk_ratio` and `odds_ratio` with Wald limits and tests (a ratio's `std_err` is that of its
    logarithm), then the `pearson` and `likelihood_ratio` tests, with no continuity correction.

    Parameters
    ----------
    source, weights, connection
        As for `kaplan_meier`.
    event
        Whether each subject had the event; or, with `non_event`, how many had it.
    group_by
        A column or expression with two values.
    non_event
        For a table of counts: how many did not have the event.
    reference
        The group against which the other is measured. The default is the first in sort order.
    conf_level
        The level of the limits.

    Examples
    --------
    >>> counts = pl.DataFrame({"exposed": [1, 0], "ill": [20, 6], "well": [380, 594]})
    >>> ss.two_by_two(counts, "ill", "exposed", non_event="well").table["estimate"].round(2).to_list()[:3]
    [0.04, 5.0, 5.21]
    """
    z = critical_value(conf_level)
    if non_event is None:
        fields, sums, rules = [Field("event", event, "event")], ["event", "1 - event"], []
    else:
        fields, sums = (
            [Field("events", event, "number"), Field("non_event", non_event, "number")],
            ["events", "non_event"],
        )
        rules = [rule for item in fields for rule in _count_rules(item)]
    fields += [*label_fields("group", group_by), *([] if weights is None else [Field("frequency", weights, "weight")])]
    with Study.of(source, fields, connection=connection, rules=rules).open() as cohort:
        cohort.collapse()
        dropped = cohort.tally.dropped
        groups, counts = _by_group(cohort, sums, 2)
    order = [1, 0] if reference is None or find_group(groups, reference) == 0 else [0, 1]
    counts, names = counts[:, order], group_names(groups[order])
    if not counts.sum(axis=0).all():
        raise DataError("Each of the two groups must have at least one subject.")
    return Table(
        sql=cohort.session.sql,
        _tally=Tally(counts.sum(), counts[0].sum(), dropped),
        _table=_measures(counts, z),
        _name=f"{', '.join(groups.columns)}: {names[0]} against {names[1]}, {100 * conf_level:g}% limits",
        _footer=[f"{name}: {d:,.12g} of {d + s:,.12g}" for name, d, s in zip(names, *counts, strict=True)],
    )


def independence_tests(counts: Floats) -> tuple[Floats, list[float]]:
    """A table's expected counts, and Pearson's and the likelihood-ratio statistic; NaN if a margin is empty."""
    from scipy.special import xlogy

    fitted = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    if not fitted.all():
        return fitted, [np.nan] * 2
    pearson = float(((counts - fitted) ** 2 / fitted).sum())
    return fitted, [pearson, max(2 * float(xlogy(counts, counts / fitted).sum()), 0.0)]


def _measures(counts: Floats, z: float) -> pl.DataFrame:
    """From the events (row 0) and non-events (row 1) of a group (column 0) and of the reference (column 1)."""
    n = counts.sum(axis=0)
    risk = counts[0] / n
    with np.errstate(all="ignore"):
        odds = counts[0] / counts[1]
        effect = np.array([risk[0] - risk[1], np.log(risk[0] / risk[1]), np.log(odds[0] / odds[1])])
        std_err = np.sqrt([(risk * (1 - risk) / n).sum(), (1 / counts[0] - 1 / n).sum(), (1 / counts).sum()])
        std_err[~np.isfinite(std_err) | (std_err == 0)] = np.nan
        statistic = np.append((effect / std_err) ** 2, independence_tests(counts)[1])

    def shown(values: Floats) -> Floats:
        values = np.array([values[0], *np.exp(values[1:]), np.nan, np.nan])
        return np.where(np.isinf(values), np.nan, values)

    columns = {
        "measure": ["risk_difference", "risk_ratio", "odds_ratio", "pearson", "likelihood_ratio"],
        "estimate": shown(effect),
        "std_err": np.append(std_err, [np.nan] * 2),
        "lower": shown(effect - z * std_err),
        "upper": shown(effect + z * std_err),
        "statistic": statistic,
        "df": [1] * 5,
        "p_value": normal_p_value(np.sqrt(statistic)),
    }
    return nan_to_null(pl.DataFrame(columns))


def _count_rules(item: Field) -> list[Rule]:
    """A row of counts stands for many subjects, so one with a missing count is refused, not dropped."""
    name, remedy = item.name, "A count is zero or more."
    return [
        Rule(f"{name} < 0", f"{item.described} is negative", remedy, name),
        Rule(f"{name} IS NULL OR {is_nan(name)}", f"{item.described} is missing", remedy, "'NULL'"),
    ]


def _by_group(cohort: Cohort, values: list[str], most: int) -> tuple[pl.DataFrame, Floats]:
    """The groups in sort order, and each value's sums (values, groups)."""
    sums = ", ".join(f"fsum(weight * ({sql})) AS sum_{i}" for i, sql in enumerate(values))
    found = cohort.session.frame(
        cohort.query(f"SELECT grp, {sums} FROM cohort GROUP BY grp ORDER BY grp ASC LIMIT {most + 1}")
    )
    if not 2 <= found.height <= most:
        described = ", ".join(item.described for item in cohort.labels("group")) or "group_by"
        wanted = "exactly 2" if most == 2 else f"from 2 to {most:,}"
        raise DataError(f"This compares {wanted} groups, and {described} makes {'1' if found.height < 2 else 'more'}.")
    return spread_labels(found.select("grp"), label_names(cohort, COLUMNS)), found.drop("grp").to_numpy().T
