"""The score of Gray's test (1988, section 2) and its covariance.

Within a stratum, group k has n at risk, survival S free of any failure and incidence F. Then h = n / S(t-) estimates
how many it would have had without failures, and R = h (1 - F(t-)) how many have yet to fail of this cause. Under the
null hypothesis all share F0, which rises by d / sum(h). The score sums (1 - F0(t-))^rho (d_k - d R_k / sum(R)).
"""

from collections.abc import Iterator

import numpy as np

from survsql import progress
from survsql.arrays import Array, Floats
from survsql.curves.comparing.rank_counts import EventTimes, GroupCounts, JustBefore, tie_correction
from survsql.curves.comparing.rank_sums import ratio
from survsql.engine.blocks import Block, Store
from survsql.engine.budget import Budget
from survsql.numerics.sums import cross_product


def gray_sums(counts: GroupCounts, cause: int, rho: float, budget: Budget) -> tuple[Floats, Floats]:
    """The score (k,) and its covariance (k, k): a pass forward for the curves, and one back for the variance."""
    k, store = len(counts), Store(budget)
    score, covariance, kept = np.zeros(k), np.zeros((k, k)), []
    try:
        with np.errstate(all="ignore"):
            for _, terms, part in curves_forward(counts, cause, rho):
                score += part
                del terms["incidence_before"]
                kept.append(store.keep_block(terms))
            later = JustBefore()
            while kept:
                progress.checkpoint()
                covariance += _covariance({name: stored[:][::-1] for name, stored in kept.pop().items()}, later)
    finally:
        store.close()
    return score, covariance


def curves_forward(
    counts: GroupCounts, cause: int, rho: float
) -> Iterator[tuple[EventTimes, dict[str, Array], Floats]]:
    """Some event times, the terms of the variance at each, and their part of the score."""
    free_before, incidence_before, null_before = JustBefore(np.multiply), JustBefore(), JustBefore()
    ones = np.ones(len(counts))
    for times in counts.times(cause, width=len(counts) ** 2):
        progress.checkpoint()
        n, own, other, stratum = times.n_risk, times.n_event, times.n_other, times.stratum
        spared = 1 - ratio(own + other, n)
        free = free_before(spared, stratum)
        h = ratio(n, free)
        incidence = incidence_before(ratio(own, h), stratum)
        yet_to_fail = h * (1 - incidence)
        d, h_total = own @ ones, h @ ones
        rise = d / h_total
        left = 1 - null_before(rise, stratum)
        compared = (n > 0) @ ones > 1  # once a single group is left, F0 means nothing and may pass 1
        weight = np.where(compared, left**rho, 0.0)
        score = weight @ (own - yet_to_fail * (d / (yet_to_fail @ ones))[:, None])
        share = ratio((left - rise)[:, None], free * spared)  # (1 - F0) / S
        terms: dict[str, Array] = {
            "stratum": stratum,
            "h": h,
            "incidence_before": incidence,
            "weight": weight,
            "null_hazard": np.where(compared & (d > 0), rise / left, 0.0),
            "share": share,
            # The variances of the two kinds of failure in each group, on the scale of incidence.
            "own": ratio(rise[:, None] * tie_correction(h_total[:, None] * free, d[:, None]), h),
            "other": ratio(other * tie_correction(n, other), h**2),
        }
        yield times, terms, score


def _covariance(terms: Block, later: JustBefore) -> Floats:
    """For times in reverse order. Entry [t, k, :] of an array is what a failure in group k at t does to the scores."""
    h, k = terms["h"], terms["h"].shape[1]
    direct = h[:, :, None] * (np.eye(k) - (h / (h @ np.ones(k))[:, None])[:, None, :]) * terms["weight"][:, None, None]
    afterwards = later(direct * terms["null_hazard"][:, None, None], terms["stratum"])
    of_own = direct + (1 - terms["share"])[:, :, None] * afterwards
    of_other = (terms["other"] * terms["share"] ** 2).ravel()
    return cross_product(of_own.reshape(-1, k), terms["own"].ravel()) + cross_product(
        afterwards.reshape(-1, k), of_other
    )
