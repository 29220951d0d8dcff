"""One variable's distribution in each group, counted in SQL, and the differences between the groups."""

import itertools
from dataclasses import dataclass

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.reading.stray_words import refuse_numbers_as_factor
from survsql.data.types import is_numeric
from survsql.engine.quoting import is_nan
from survsql.errors import DataError
from survsql.numerics.inference import chi_square_p_value
from survsql.report.variables import is_code, levels_in

SUMMARIES = ("mean", "sd", "median", "q1", "q3", "min", "max")


@dataclass(frozen=True)
class Distribution:
    """The last group stands for everyone, and the last level for the missing values. A measurement has one other."""

    levels: list[str] | None  # None for a measurement
    n: Floats  # (levels + 1, groups + 1) subjects
    weighted: Floats  # the same, as sums of sampling weights
    summaries: dict[str, Floats]  # of a measurement, each (groups + 1)
    table: str  # the counts by group and value, while the cohort is open


def distribution(cohort: Cohort, item: Field, groups: str, n_groups: int, *, categorical: bool) -> Distribution:
    """Count a field's values. `groups` is a table that numbers each `grp` as `g`, from 0."""
    kind, session = cohort.types[item.name], cohort.session
    if not (categorical or is_numeric(kind) or kind.id in ("varchar", "enum", "null", '"null"')):
        raise DataError(
            f"{item.described} has the type {kind}, which is neither a number nor text. Give an expression, such as "
            "year(diagnosed), or name it in categorical."
        )
    value = f"CASE WHEN NOT {is_nan(item.name)} THEN {item.name} END" if kind.id in ("float", "double") else item.name
    weighted = "weight * sampling_weight" if cohort.has("sampling_weight") else "weight"
    select = f"SELECT grp, {value} AS v, fsum(weight) AS n, fsum({weighted}) AS w FROM cohort GROUP BY ALL"
    table = f"(SELECT g, v, n, w FROM {cohort.summarise('values', select, ['grp', 'v'])} JOIN {groups} USING (grp))"
    if is_numeric(kind) and not categorical and not is_code(cohort, table):
        level, levels = "(v IS NULL)::INTEGER", None
        place = {0: 0, 1: 1}
    else:
        level, levels = "v::VARCHAR", levels_in(cohort, item, table)
        if not categorical:
            _refuse_numbers_in_text(cohort, item, [text for text, _ in levels])
        place = {text: i for i, text in enumerate([*(text for text, _ in levels), None])}  # type: ignore[misc]
    counts = np.zeros((2, len(place), n_groups + 1))
    for g, key, *sums in session.rows(f"SELECT g, {level}, fsum(n), fsum(w) FROM {table} GROUP BY ALL"):
        counts[:, place[key], g] = sums
    counts[..., -1] = counts.sum(axis=-1)
    if levels is not None:
        return Distribution([shown for _, shown in levels], counts[0], counts[1], {}, table)
    return Distribution(None, counts[0], counts[1], _summaries(cohort, item, table, n_groups), table)


def _refuse_numbers_in_text(cohort: Cohort, item: Field, levels: list[str]) -> None:
    """The check that a formula makes, with the remedy that applies here."""
    try:
        refuse_numbers_as_factor(cohort, item.name, item.text, levels)
    except DataError as error:
        problem = str(error).removeprefix("formula: ").partition(". ")[0]
        raise DataError(f"{problem}. Make it a number or, if it has categories, name it in categorical.") from None


def _summaries(cohort: Cohort, item: Field, table: str, n_groups: int) -> dict[str, Floats]:
    """Sampling weights are scaled to add up to the number of subjects, and then count as frequencies do.

    So the variance has the divisor n - 1, and the quantiles are R's default ones. DuckDB's own quantiles hold every
    value in memory, whereas a running sum can spill to disk.
    """
    ((infinite,),) = cohort.session.rows(f"SELECT bool_or(isinf(v::DOUBLE)) FROM {table}")
    if infinite:
        raise DataError(f"{item.described} has infinite values. Correct them, or set them to NULL.")

    def quantile(p: float) -> str:
        place = f"round(greatest(size - 1, 0) * {p}, 9)"
        low, high = (
            f"coalesce(min(v) FILTER (upto >= (floor({place}) + {step}) * (1 - 1e-12)), max(v))" for step in (1, 2)
        )
        return f"{low} + any_value({place} % 1) * ({high} - {low})"

    rows = cohort.session.rows(
        f"""WITH present AS NOT MATERIALIZED (
    SELECT unnest([g, {n_groups}]) AS g, v::DOUBLE AS v, n, w FROM {table} WHERE v IS NOT NULL
), totals AS (
    SELECT g, fsum(n) AS size, fsum(w) AS total, fsum(w * v) / fsum(w) AS mean FROM present GROUP BY g
), running AS NOT MATERIALIZED (
    SELECT *, size / total * sum(w) OVER (PARTITION BY g ORDER BY v ASC ROWS UNBOUNDED PRECEDING) AS upto
    FROM present JOIN totals USING (g)
)
SELECT g, any_value(mean),
    CASE WHEN any_value(size) > 1 THEN sqrt(fsum(w * (v - mean) ** 2) * any_value(size / total / (size - 1))) END,
    {quantile(0.5)}, {quantile(0.25)}, {quantile(0.75)}, min(v), max(v)
FROM running GROUP BY g"""
    )
    found = np.full((len(SUMMARIES), n_groups + 1), np.nan)
    for g, *values in rows:
        found[:, g] = np.array(values, float)
    summaries = dict(zip(SUMMARIES, found, strict=True))
    constant = summaries["min"] == summaries["max"]  # rounding must not give a constant a spread
    summaries["mean"][constant] = summaries["min"][constant]
    summaries["sd"][constant] *= 0
    return summaries


def standardised_difference(found: Distribution) -> float:
    """The absolute difference over the root of the mean of the two variances; with more groups, the mean over pairs.

    For categories it is Yang and Dalton's Mahalanobis distance between the vectors of proportions.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if found.levels is None:
            means, variances = found.summaries["mean"][:-1, None], found.summaries["sd"][:-1, None, None] ** 2
        else:
            means = (found.weighted[:-1, :-1] / found.weighted[:-1, :-1].sum(axis=0)).T
            variances = np.array([np.diag(p) - np.outer(p, p) for p in means])
    if len(means) < 2 or not means.size or np.isnan(means).any() or np.isnan(variances).any():
        return np.nan

    def distance(a: int, b: int) -> float:
        gap, variance = means[a] - means[b], (variances[a] + variances[b]) / 2
        scaled = np.linalg.pinv(variance, rcond=1e-12, hermitian=True) @ gap
        is_within_spread = np.abs(variance @ scaled - gap).max() <= 1e-6 * np.abs(gap).max() + 1e-15
        return float(np.sqrt(max(gap @ scaled, 0))) if is_within_spread else np.inf

    return float(np.mean([distance(a, b) for a, b in itertools.combinations(range(len(means)), 2)]))


def difference_test(cohort: Cohort, found: Distribution, *, by_rank: bool) -> tuple[str, float | None]:
    """The name and the p-value of a test that the groups, among those that have values, do not differ."""
    if found.levels is not None:
        counts = found.n[:-1, :-1]
        return _test_of_counts(counts[:, counts.sum(axis=0) > 0])
    if by_rank:
        return "Kruskal-Wallis", _kruskal_wallis(cohort, found.table)
    has_values = found.n[0, :-1] > 0
    n, mean, sd = (values[:-1][has_values] for values in (found.n[0], found.summaries["mean"], found.summaries["sd"]))
    return "Welch", _welch(n, mean, sd)


def _test_of_counts(counts: Floats) -> tuple[str, float | None]:
    if min(counts.shape) < 2:
        return "chi-square", None
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    if expected.min() < 5 and counts.shape == (2, 2) and (counts % 1 == 0).all():
        from scipy.stats import fisher_exact

        return "Fisher's exact", float(fisher_exact(counts.astype(np.int64)).pvalue)
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    name = "chi-square" if expected.min() >= 5 else "chi-square (approximate, as an expected count is below 5)"
    return name, chi_square_p_value(((counts - expected) ** 2 / expected).sum(), df)


def _welch(n: Floats, mean: Floats, sd: Floats) -> float | None:
    """The one-way analysis of variance that allows unequal variances. For two groups it is Welch's t test."""
    from scipy.special import fdtrc

    if (k := len(n)) < 2 or not (sd > 0).all():
        return None
    precision = n / sd**2
    share = precision / precision.sum()
    spread = ((1 - share) ** 2 / (n - 1)).sum() / (k**2 - 1)
    statistic = precision @ (mean - share @ mean) ** 2 / ((k - 1) * (1 + 2 * (k - 2) * spread))
    return float(fdtrc(k - 1, 1 / (3 * spread), statistic))


def _kruskal_wallis(cohort: Cohort, table: str) -> float | None:
    """The share of the variance of the mid-ranks that lies between groups, times n - 1, which allows for ties."""
    sums = cohort.session.rows(
        f"""WITH ranks AS (
    SELECT v, sum(sum(n)) OVER (ORDER BY v ASC ROWS UNBOUNDED PRECEDING) - sum(n) / 2
        - (SELECT sum(n) / 2 FROM {table} WHERE v IS NOT NULL) AS centred
    FROM {table} WHERE v IS NOT NULL GROUP BY v
)
SELECT fsum(n), fsum(n * centred), fsum(n * centred ** 2) FROM {table} JOIN ranks USING (v) GROUP BY g"""
    )
    n, total, squares = np.array(sums, float).reshape(-1, 3).T
    if not squares.sum() > 0:
        return None
    return chi_square_p_value((n.sum() - 1) * (total**2 / n).sum() / squares.sum(), len(n) - 1)
