"""The sums of a weighted log-rank test, for all the groups together or for pairs of them."""

from dataclasses import dataclass

import numpy as np

from survsql import progress
from survsql.arrays import Floats, Ints
from survsql.curves.comparing.rank_counts import GroupCounts, JustBefore, tie_correction
from survsql.errors import DataError
from survsql.numerics.linear import quadratic_form
from survsql.numerics.sums import RunningTotal, cross_product

METHODS = ("logrank", "wilcoxon", "tarone-ware", "peto-prentice", "peto-prentice-predictable", "fleming-harrington")
MOST_PAIR_TIMES = 5e9  # pairs of groups times event times
_FLAT = 1e-10  # a curve this close to one half is at one half


@dataclass(frozen=True)
class Weighting:
    """Which weight a test gives to each event time."""

    method: str = "logrank"
    rho: float = 0
    gamma: float = 0


class Weights:
    """A test's weights, for successive pieces of the pooled numbers at risk and failing: (T,), or (T, pairs)."""

    def __init__(self, weighting: Weighting) -> None:
        self._weighting = weighting
        self._so_far, self._before = RunningTotal(np.multiply), JustBefore(np.multiply)

    def __call__(self, n: Floats, d: Floats, stratum: Ints) -> Floats:
        """The next piece's weights."""
        match self._weighting.method:
            case "logrank":
                return np.ones_like(n)
            case "wilcoxon":
                return n
            case "tarone-ware":
                return np.sqrt(n)
            case "peto-prentice":
                return self._so_far(1 - d / (n + 1), stratum)
            case "peto-prentice-predictable":
                return self._before(1 - d / (n + 1), stratum) * n / (n + 1)
        survival = self._before(1 - ratio(d, n), stratum)
        return np.asarray(survival**self._weighting.rho * (1 - survival) ** self._weighting.gamma)


@dataclass(frozen=True)
class RankSums:
    """By group, in sort order."""

    observed: Floats  # (k,)
    expected: Floats  # (k,)
    score: Floats  # (k,) the weighted sums of observed less expected
    covariance: Floats  # (k, k)


def rank_sums(counts: GroupCounts, weighting: Weighting, cause: int = 1) -> RankSums:
    """With p the groups' shares at risk, sum w (d_g - d p_g) and w^2 d (n - d) / (n - 1) (diag(p) - p p')."""
    progress.report("Summing variances")
    k, weights = len(counts), Weights(weighting)
    observed, expected, score, products = np.zeros(k), np.zeros(k), np.zeros(k), np.zeros((k, k))
    ever_at_risk = np.zeros(k, bool)
    for times in counts.times(cause):
        progress.checkpoint()
        n, d = times.n_risk @ np.ones(k), times.n_event @ np.ones(k)
        w, share = weights(n, d, times.stratum), times.n_risk / n[:, None]
        score += w @ (times.n_event - d[:, None] * share)
        products += cross_product(share, w**2 * d * tie_correction(n, d))
        if counts.totals is None:
            observed += times.n_event.sum(axis=0)
            expected += d @ share
        else:
            ever_at_risk |= share.any(axis=0)
    if counts.totals is not None:  # with late entry, rounding can leave a trace in a group that expects nothing
        observed, expected = counts.totals * ever_at_risk
    return RankSums(observed, expected, score, _from_products(products))


def pair_sums(counts: GroupCounts, weighting: Weighting, first: Ints, second: Ints) -> RankSums:
    """Each pair's own two-group test, in one pass. The sums are those of `first`; `covariance` holds the variances.

    `observed` and `expected` are (2, pairs), for `first` and for `second`.
    """
    if len(first) * counts.n_times > MOST_PAIR_TIMES:
        raise DataError(
            f"{len(first):,} pairs of groups at {counts.n_times:,} event times are too many. "
            "Merge groups, or round the times with time_decimals."
        )
    weights = Weights(weighting)
    observed, expected = np.zeros((2, len(first))), np.zeros((2, len(first)))
    score, variance = np.zeros(len(first)), np.zeros(len(first))
    for times in counts.times(width=len(first)):
        progress.checkpoint()
        n_risk = np.stack([times.n_risk[:, first], times.n_risk[:, second]])
        n_event = np.stack([times.n_event[:, first], times.n_event[:, second]])
        n, d = n_risk.sum(axis=0), n_event.sum(axis=0)
        w, share = weights(n, d, times.stratum), ratio(n_risk, n)
        observed += n_event.sum(axis=1)
        expected += (d * share).sum(axis=1)
        score += (w * (n_event[0] - d * share[0])).sum(axis=0)
        variance += (w**2 * d * tie_correction(n, d) * share[0] * share[1]).sum(axis=0)
    return RankSums(observed, expected, score, variance)


def conservative_sums(observed: Floats, expected: Floats) -> RankSums:
    """The sums with the multinomial covariance diag(E) - E E' / sum(E), which is never less than the true one."""
    return RankSums(
        observed, expected, observed - expected, _from_products(np.outer(expected, expected / expected.sum()))
    )


def conservative_test(observed: Floats, expected: Floats) -> tuple[float, int]:
    """The sum of (O - E)^2 / E, and its degrees of freedom."""
    return float(ratio((observed - expected) ** 2, expected).sum()), max(int((expected > 0).sum()) - 1, 0)


def score_test(score: Floats, covariance: Floats) -> tuple[float, int]:
    """The chi-square statistic of scores that add to zero, and its degrees of freedom.

    Small groups go first: the one left out as dependent is then the largest, whose rounding error would hide theirs.
    """
    order = np.argsort(np.diag(covariance), kind="stable")[:-1]
    return quadratic_form(score[order], covariance[np.ix_(order, order)])


def medians(counts: GroupCounts) -> Floats:
    """Each group's Kaplan-Meier median, with no strata; NaN if it is not reached."""
    product, found = RunningTotal(np.multiply), np.full((2, len(counts)), np.nan)
    for times in counts.times():
        survival = product(1 - ratio(times.n_event, times.n_risk), times.stratum)
        below = np.stack([survival <= 0.5 + _FLAT, survival < 0.5 - _FLAT])
        found = np.fmin(found, np.where(below.any(axis=1), times.time[below.argmax(axis=1)], np.nan))
    reaches, passes = found
    return np.asarray((reaches + np.where(np.isnan(passes), counts.groups["last_time"].to_numpy(), passes)) / 2)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and 0 where there is nobody to divide by."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast_shapes(top.shape, bottom.shape)), where=bottom > 0)


def _from_products(products: Floats) -> Floats:
    """The covariance whose entries off the diagonal are minus these. Rows add to zero, so nothing is subtracted."""
    covariance = -products
    np.fill_diagonal(covariance, 0)
    np.fill_diagonal(covariance, -covariance.sum(axis=1))
    return covariance
