"""The result of a rank test, and the further comparisons that its sums allow."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from survsql.arrays import Floats, Ints
from survsql.curves.comparing import rank_sums as sums_of
from survsql.curves.comparing.maxcombo import EXPONENTS, MaxCombo
from survsql.curves.comparing.rank_counts import GroupCounts
from survsql.curves.comparing.rank_influence import robust_pair_variances
from survsql.curves.comparing.rank_labels import Scores, find_group, group_names, read_scores, unpacked
from survsql.curves.comparing.rank_sums import RankSums, Weighting
from survsql.curves.comparing.worksheet import by_stratum, worksheet
from survsql.curves.influence import Units
from survsql.data.causes import Code
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import chi_square_p_value, critical_value, normal_p_value
from survsql.numerics.linear import quadratic_form
from survsql.results import Table, format_test, format_value, nan_to_null, result, titled

MOST_PAIRED_GROUPS = 200
# Columns of these tables, from which a group column's name must differ.
COLUMNS = {"n", "observed", "expected", "versus", "statistic", "df", "p_value", "p_adjusted"}
COLUMNS |= {"hazard_ratio", "std_err", "lower", "upper"}


@result
class LogRank(Table):
    """A rank test. `table` has the groups, then `n, observed, expected`, unweighted whatever the method.

    Attributes
    ----------
    statistic, df, p_value
        The chi-square test that the groups have the same hazard. For MaxCombo, `statistic` is that of the weight that
        was chosen, and `p_value` allows for the choice.
    z
        For two groups, the root of `statistic`, negative if the reference group has the greater hazard.
    alternative
        "two-sided", or the side of a one-sided `p_value`.
    conservative
        Whether this and the further tests use the expected counts in place of the hypergeometric variance.
    """

    method: str
    conservative: bool
    statistic: float
    df: int
    p_value: float | None
    z: float | None = None
    alternative: str = "two-sided"
    _groups: pl.DataFrame
    _sums: RankSums
    _weighting: Weighting = Weighting()
    _counts: GroupCounts | None = None  # None for a test made from a table of O and E
    _stratified: bool = False
    _units: Units | None = None  # if the variances are robust
    _combination: MaxCombo | None = None
    _other: int = 1  # of two groups, the one that is not the reference

    def worksheet(self) -> Table:
        """The test's terms: the strata and groups, then `time, n_risk, observed, expected, variance, weight`.

        There is a row for each group at each event time. The counts and the hypergeometric variance are unweighted: a
        group's score sums weight (observed - expected), and its variance, unless robust, sums weight^2 variance.

        Examples
        --------
        >>> ss.logrank(trial, "weeks", "relapsed", group_by="arm").worksheet().table.row(0)[:5]
        ('6-MP', 1.0, 21.0, 0.0, 1.0)
        """
        self._refuse_combination("A worksheet needs")
        return self._derived("Worksheet", worksheet(self._risk_sets("Worksheets"), self._groups, self._weighting))

    def by_stratum(self) -> Table:
        """The unweighted sums in each stratum: the strata and groups, then `observed, expected, variance, ratio`.

        `variance` is the hypergeometric one of O - E, and `ratio` is O / E.

        Examples
        --------
        >>> test = ss.logrank(trial, "weeks", "relapsed", group_by="arm", strata="weeks % 2")
        >>> test.by_stratum().table["observed"].sum()
        30.0
        """
        return self._derived("Sums by stratum", by_stratum(self._risk_sets("Sums by stratum"), self._groups))

    def components(self) -> Table:
        """The four tests of MaxCombo, each with its own unadjusted p-value: `rho, gamma, score, variance, z, p_value`.

        Examples
        --------
        >>> ss.logrank(trial, "weeks", "relapsed", "arm", method="maxcombo").components().table["z"].round(2).to_list()
        [4.1, 3.8, 3.61, 3.57]
        """
        if (found := self._combination) is None:
            raise DataError(f"Only method='maxcombo' has components, and this test's method is {self.method!r}.")
        columns = dict(zip(("rho", "gamma"), np.array(EXPONENTS, float).T, strict=True))
        columns |= {"score": found.score, "variance": np.diag(found.covariance), "z": found.z}
        return self._derived(
            "Components", pl.DataFrame(columns | {"p_value": normal_p_value(found.z, self.alternative)})
        )

    def trend(self, scores: Scores | None = None, *, alternative: str = "two-sided") -> Table:
        """Test one contrast of the groups, such as a linear trend: `score, variance, statistic, df, p_value`.

        A positive `score` means more events where the scores are higher.

        Parameters
        ----------
        scores
            A number for each group, as a list in the order of `table` or as a dict by label. The default is a numeric
            group's own value.
        alternative
            "greater" or "less" gives a one-sided p-value, for a hazard that rises or falls with the scores.

        Examples
        --------
        >>> test = ss.logrank(trial, "weeks", "relapsed", group_by="arm")
        >>> round(test.trend([0, 1]).table["score"][0], 2)
        10.25
        """
        contrast = read_scores(self._groups, scores)[None]
        score, variance = self._contrasts(contrast)
        columns = {"score": score, "variance": variance, **_tests(score, variance)}
        columns["p_value"] = normal_p_value(np.sign(score) * np.sqrt(columns["statistic"]), alternative)
        sides = "" if alternative == "two-sided" else f", one-sided ({alternative})"
        return self._derived(f"Test for trend{sides}", pl.DataFrame(columns))

    def contrast(self, *contrasts: Scores) -> Table:
        """Test several contrasts together: `statistic, df, p_value`. Each is given as the scores of `trend` are.

        Examples
        --------
        >>> ss.logrank(trial, "weeks", "relapsed", group_by="arm").contrast([1, -1], [0, 2]).table["df"][0]
        1
        """
        if not contrasts:
            raise DataError("Give at least one contrast: a number for each group.")
        matrix = np.array([read_scores(self._groups, scores) for scores in contrasts])
        matrix = matrix[self._contrasts(matrix)[1] > 0]
        statistic, df = quadratic_form(matrix @ self._sums.score, matrix @ self._sums.covariance @ matrix.T)
        test = {"statistic": statistic if df else None, "df": df, "p_value": chi_square_p_value(statistic, df)}
        schema = {"statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
        return self._derived("Test of contrasts", pl.DataFrame(test, schema))

    def factorial(self, *, conf_level: float = 0.95) -> Table:
        """The main effects and the interaction of two group columns with two levels each.

        Each compares two cells with the other two: `term, score, hazard_ratio, std_err, lower, upper, statistic, df,
        p_value`. A main effect is of the second level against the first, and the interaction of the cells at like
        levels against the mixed ones. The ratio is of observed over expected, and `std_err` is of its logarithm.
        After a robust test, the ratios are NULL.

        Parameters
        ----------
        conf_level
            The level of the limits.

        Examples
        --------
        >>> cells = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "o": [11, 13, 19, 12], "e": [17.3, 11.4, 13.5, 12.8]}
        >>> ss.logrank_from_counts(pl.DataFrame(cells), "o", "e", ["a", "b"]).factorial().table["term"].to_list()
        ['a=1', 'b=1', 'a=1:b=1']
        """
        factors = unpacked(self._groups)
        if factors.shape != (4, 2) or any(column.n_unique() != 2 for column in factors):
            raise DataError("A 2x2 factorial needs two group_by columns with two levels each, and all four cells.")
        plus = np.array([[0, 0, 1, 1], [0, 1, 0, 1], [1, 0, 0, 1]], float)
        observed, expected = (np.stack([plus @ x, (1 - plus) @ x]) for x in (self._sums.observed, self._sums.expected))
        score, variance = self._contrasts(plus - 0.5)
        a, b = (f"{column.name}={column[-1]}" for column in factors)
        ratio, log_variance = _observed_over_expected(observed, expected)
        ratios = _ratios(ratio, log_variance if self._units is None else np.full(3, np.nan), conf_level)
        columns = {"term": [a, b, f"{a}:{b}"], "score": score, **ratios, **_tests(score, variance)}
        return self._derived("2x2 factorial", pl.DataFrame(columns))

    def pairwise(self, *, adjust: str = "holm") -> Table:
        """Test each pair of groups on its own rows: the group, `versus, statistic, df, p_value, p_adjusted`.

        `adjust` is "holm" or "bonferroni". A pair that is never at risk together has NULLs, and is not counted.

        Parameters
        ----------
        adjust
            How p-values allow for the number of pairs: "holm" or "bonferroni".

        Examples
        --------
        >>> ss.logrank(trial, "weeks", "relapsed", group_by="arm").pairwise().table["versus"].to_list()
        ['placebo']
        """
        check_choice("adjust", adjust, ("holm", "bonferroni"))
        if (k := self._groups.height) > MOST_PAIRED_GROUPS:
            raise DataError(f"Pairwise tests take at most {MOST_PAIRED_GROUPS} groups, and there are {k:,}.")
        self._refuse_combination("Pairwise tests need")
        (first, second), counts = np.triu_indices(k, 1), self._risk_sets("Pairwise tests")
        sums = sums_of.pair_sums(counts, self._weighting, first, second)
        variance = sums.covariance
        if self._units is not None:
            variance = robust_pair_variances(counts, self._units, self._weighting, first, second)
        if self.conservative:
            variance = np.where(variance > 0, sums_of.ratio(sums.expected.prod(axis=0), sums.expected.sum(axis=0)), 0)
        tests = _tests(sums.score, variance)
        columns = {**tests, "p_adjusted": adjusted(tests["p_value"], adjust)}
        return self._derived(f"Pairwise tests, {adjust.capitalize()}'s adjustment", self._pairs(first, second, columns))

    def hazard_ratios(
        self, *, method: str = "observed-expected", reference: Code | None = None, conf_level: float = 0.95
    ) -> Table:
        """Each group against `reference`, or the first: the group, `versus, hazard_ratio, std_err, lower, upper`.

        `std_err` is that of the logarithm. None of the methods depends on the test's weights.

        Parameters
        ----------
        method
            "observed-expected", the ratio of O/E; "mantel-haenszel", exp((O - E) / V) from the pair's own log-rank
            test; or "medians", which assumes exponential times.
        reference
            The group to compare with. By default the test's own reference, or else the first.
        conf_level
            The level of the limits.

        Examples
        --------
        >>> test = ss.logrank(trial, "weeks", "relapsed", group_by="arm")
        >>> round(test.hazard_ratios(method="medians").table["hazard_ratio"][0], 3)
        2.875
        """
        check_choice("method", method, ("observed-expected", "mantel-haenszel", "medians"))
        if self._units is not None:
            raise DataError(
                "These ratios have no robust variance. Use cox, with the same sampling_weights and cluster."
            )
        base = int(self._other == 0) if reference is None else find_group(self._groups, reference)
        others = np.delete(np.arange(self._groups.height), base)
        pairs = np.stack([others, np.full_like(others, base)])
        with np.errstate(all="ignore"):
            if method == "observed-expected":
                estimate, variance = _observed_over_expected(self._sums.observed[pairs], self._sums.expected[pairs])
            elif method == "mantel-haenszel":
                score, information = self._pair_scores(pairs)
                estimate, variance = np.exp(score / information), 1 / information
            elif self._stratified:
                raise DataError("A ratio of medians cannot allow for strata. Use another method, or no strata.")
            else:
                median = sums_of.medians(self._risk_sets("Medians"))
                estimate, variance = median[base] / median[others], (1 / self._sums.observed[pairs]).sum(axis=0)
        table = self._pairs(pairs[0], pairs[1], _ratios(estimate, variance, conf_level))
        title = f"Hazard ratios ({method}), {100 * conf_level:g}% limits"
        return titled(self, title, nan_to_null(table))

    def _contrasts(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Each row's score and variance. The variance is a sum over pairs of groups, so that none of it cancels."""
        self._refuse_combination("A contrast of the groups needs")
        variance = [-(self._sums.covariance * np.subtract.outer(row, row) ** 2).sum() / 2 for row in matrix]
        return matrix @ self._sums.score, np.abs(variance)

    def _pair_scores(self, pairs: Ints) -> tuple[Floats, Floats]:
        if self._counts is None and not self.conservative:
            return self._contrasts(np.eye(2)[pairs[0]] - 0.5)
        sums = sums_of.pair_sums(self._risk_sets("Mantel-Haenszel ratios without a variance"), Weighting(), *pairs)
        return sums.score, sums.covariance

    def _refuse_combination(self, needs: str) -> None:
        if self._combination is not None:
            raise DataError(f"{needs} one weight, and MaxCombo has four. Use method='fleming-harrington'.")

    def _risk_sets(self, purpose: str) -> GroupCounts:
        if self._counts is None:
            raise DataError(f"{purpose} need the subjects' times, which a table of counts lacks. Use logrank.")
        return self._counts

    def _pairs(self, first: Ints, second: Ints, columns: Mapping[str, Floats]) -> pl.DataFrame:
        groups = unpacked(self._groups)
        labels = groups.to_series() if groups.width == 1 else pl.Series(group_names(groups))
        return self._groups[first].hstack(pl.DataFrame({"versus": labels.gather(second), **columns}))

    def _derived(self, title: str, table: pl.DataFrame) -> Table:
        form = f"{self.method}{', conservative' * self.conservative}{', robust' * (self._units is not None)}"
        return titled(self, f"{title} ({form})", nan_to_null(table))

    def _notes(self) -> list[str]:
        name = "Conservative chi-square" if self.conservative else "Chi-square"
        if self._combination is None and self.alternative == "two-sided":
            return [format_test(name, self.statistic, self.df, self.p_value)]
        names = group_names(self._groups)
        z = f"z = {format_value(self.z)} for {names[self._other]} against {names[1 - self._other]}"
        if self._combination is not None:
            z += f", the most extreme of four, with the weight {EXPONENTS[list(self._combination.z).index(self.z)]}"
        sides = "two-sided" if self.alternative == "two-sided" else f"one-sided ({self.alternative})"
        return [f"{z}; {sides} p {'= ' + format(self.p_value, '.4g') if self.p_value else '< 1e-300'}"]


def adjusted(p_values: Floats | Sequence[float], method: str) -> Floats:
    """Holm's or Bonferroni's adjusted p-values. NaN stays NaN, and is not counted among the tests."""
    p = np.array(p_values, dtype=float)
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    factor = np.arange(len(order), 0, -1) if method == "holm" else len(order)
    p[order] = np.minimum(np.maximum.accumulate(factor * p[order]), 1)
    return p


def _tests(score: Floats, variance: Floats) -> dict[str, Floats]:
    statistic = score**2 / np.where(variance > 0, variance, np.nan)
    return {"statistic": statistic, "df": (variance > 0).astype(np.int64), "p_value": normal_p_value(statistic**0.5)}


def _observed_over_expected(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """For counts (2, m): the first row's O/E over the second's, and the variance of its logarithm."""
    with np.errstate(all="ignore"):
        return observed[0] / expected[0] / (observed[1] / expected[1]), (1 / expected).sum(axis=0)


def _ratios(estimate: Floats, variance: Floats, conf_level: float) -> dict[str, Floats]:
    """Ratios with limits on the log scale. An infinite ratio is undefined, and one of zero has no limits."""
    estimate = np.where(np.isfinite(estimate) & np.isfinite(variance), estimate, np.nan)
    std_err = np.sqrt(np.where(estimate > 0, variance, np.nan))
    with np.errstate(over="ignore"):
        stretch = np.exp(critical_value(conf_level) * std_err)
    return {"hazard_ratio": estimate, "std_err": std_err, "lower": estimate / stretch, "upper": estimate * stretch}
