"""The robust covariance of rank scores, for sampling weights and clusters: that of the robust score test.

A score sums w (z - p) over the failures, where z says whether the subject is in the group, and p is the group's share
of those at risk. A subject's influence is the sum of w (z - p) (dN - Y d / n) over the event times (Lin and Wei, 1989).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.curves.comparing.rank_counts import GroupCounts
from survsql.curves.comparing.rank_sums import Weighting, Weights, ratio
from survsql.curves.influence import Influence, Units
from survsql.data.cohort import Cohort
from survsql.errors import DataError

MOST_ROBUST_GROUPS = 100
MOST_WORK = 5e9  # event times, times groups, times scores


def read_units(cohort: Cohort, counts: GroupCounts) -> Units:
    """The independent units of a test. With no more clusters than groups, the statistic would only count them."""
    units = Units.read(cohort, counts.numbered)
    if cohort.has("cluster") and units.count is not None and units.count <= len(counts):
        described = ", ".join(item.described for item in cohort.labels("cluster"))
        raise DataError(
            f"A robust test of {len(counts)} groups needs many more clusters than groups, and {described} makes "
            f"{units.count}. To compare the groups within each, give it as strata."
        )
    return units


def robust_covariance(counts: GroupCounts, units: Units, weightings: Sequence[Weighting], cause: int = 1) -> Floats:
    """Of every group's score under each weighting in turn."""
    k = len(counts)
    _check_work(counts, m := k * len(weightings))
    return units.covariance(lambda: _influence(counts, weightings, np.eye(k), np.ones((k, 1)), cause), m, cause)


def robust_pair_variances(counts: GroupCounts, units: Units, weighting: Weighting, first: Ints, second: Ints) -> Floats:
    """Of the score of `first` in each pair's own test."""
    z, other = (np.eye(len(counts))[:, chosen] for chosen in (first, second))
    variances = np.zeros(len(first))
    _check_work(counts, len(first))
    for _, values in units.influences(lambda: _influence(counts, [weighting], z, z + other, 1), len(first)):
        variances += (values**2).sum(axis=0)
    return variances


def _influence(
    counts: GroupCounts, weightings: Sequence[Weighting], z: Floats, included: Floats, cause: int
) -> Iterator[Influence]:
    """`z` (k, scores) marks each score's own group, and `included` the groups that its test pools."""
    weights = [Weights(weighting) for weighting in weightings]
    for times in counts.times(cause, width=z.size * len(weights)):
        n, d = times.n_risk @ included, times.n_event @ included
        excess = included * (z - ratio(times.n_risk @ z, n)[:, None, :])
        failing = [weight(n, d, times.stratum)[:, None, :] * excess for weight in weights]
        at_risk = [jump * ratio(d, n)[:, None, :] for jump in failing]
        yield Influence(times.stratum, times.time, np.concatenate(at_risk, axis=2), np.concatenate(failing, axis=2))


def _check_work(counts: GroupCounts, m: int) -> None:
    if counts.n_times * len(counts) * m > MOST_WORK:
        raise DataError(
            f"{len(counts)} groups at {counts.n_times:,} event times are too many for a robust variance. "
            "Merge groups, or round the times with time_decimals."
        )
