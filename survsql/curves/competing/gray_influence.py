"""Gray's score with a robust covariance: each subject's influence is the score's derivative by its weight.

In the notation of `gray_sums`, with z the indicators of the subject's group and L the weight of a time, a subject moves
the score directly, by L (z - R / sum(R)) when it fails of the cause. It also moves its group's R, and a unit of that
takes a = L (z - R / sum(R)) d / sum(R) from the score: at once, by being at risk, and at all later times, through S
and F. With B the sum of a h over the later times, a failure of any cause adds -B (1 - F) / (n - d) that way, and one
of this cause B / h more. Being at risk takes away what those add on average.
"""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from survsql.arrays import Floats
from survsql.curves.comparing.rank_counts import GroupCounts, JustBefore
from survsql.curves.comparing.rank_sums import ratio
from survsql.curves.competing.gray_sums import curves_forward
from survsql.curves.influence import Influence, Units
from survsql.engine.blocks import Block, Store
from survsql.engine.budget import Budget


def robust_gray_sums(
    counts: GroupCounts, units: Units, cause: int, rho: float, budget: Budget
) -> tuple[Floats, Floats]:
    """The score (k,) and its robust covariance (k, k)."""
    score, forward, backward, later = np.zeros(len(counts)), [], [], JustBefore()
    with closing(Store(budget)) as store, np.errstate(all="ignore"):
        for times, terms, part in curves_forward(counts, cause, rho):
            score += part
            counted = {"time": times.time, "n": times.n_risk, "own": times.n_event, "other": times.n_other}
            needed = {name: terms[name] for name in ("stratum", "h", "weight", "incidence_before")}
            forward.append(store.keep_block(counted | needed))
        while forward:
            terms = {name: stored[:][::-1] for name, stored in forward.pop().items()}
            found = _influence(terms, later)
            backward.append(store.keep_block({name: values[::-1].copy() for name, values in found.items()}))

        def table() -> Iterator[Influence]:
            return (Influence(**{name: stored[:] for name, stored in piece.items()}) for piece in reversed(backward))

        return score, units.covariance(table, len(counts), cause)


def _influence(terms: Block, later: JustBefore) -> Block:
    """The fields of an `Influence`, for times in reverse order."""
    n, own, other, h = (terms[name] for name in ("n", "own", "other", "h"))
    yet_to_fail = h * (1 - terms["incidence_before"])
    total = yet_to_fail.sum(axis=1)
    direct = terms["weight"][:, None, None] * (np.eye(n.shape[1]) - (yet_to_fail / total[:, None])[:, None, :])
    a = direct * (own.sum(axis=1) / total)[:, None, None]
    b = later(a * h[..., None], terms["stratum"])
    of_any = -b * ratio(1 - terms["incidence_before"] - ratio(own, h), n - own - other)[..., None]
    of_own = ratio(b, h[..., None])
    at_risk = a * yet_to_fail[..., None] + of_any * (own + other)[..., None] + of_own * own[..., None]
    return {
        "stratum": terms["stratum"],
        "time": terms["time"],
        "at_risk": ratio(at_risk, n[..., None]),
        "failing": direct + of_any + of_own,
        "failing_otherwise": of_any,
    }
