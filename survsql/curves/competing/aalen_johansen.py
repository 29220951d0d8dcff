"""The Aalen-Johansen estimate of one cause's cumulative incidence, and its variance.

At each time let n be at risk, d fail of any cause and c of this one, and let S be the survival free of any failure.
The incidence F rises by S(t-) c / n. Both of its usual variances are sums over the times up to t of

    own - 2 mixed (F(t) - F) + other (F(t) - F)^2,

which changes only where F does. That change is found from running sums, with nothing large taken from anything large.
"""

import numpy as np

from survsql.arrays import Floats
from survsql.curves.comparing.rank_counts import JustBefore, tie_correction
from survsql.curves.comparing.rank_sums import ratio
from survsql.curves.steps import Piece
from survsql.numerics.sums import RunningTotal

VARIANCES = ("delta", "aalen")
_WHOLE = 1 - 1e-12  # an incidence above this is 1 but for rounding


class AalenJohansen:
    """Makes `incidence`, `variance`, `event_free` and `net` from successive pieces of one cause's risk table."""

    def __init__(self, variance: str) -> None:
        self._is_delta = variance == "delta"
        self._free_before, self._net = JustBefore(np.multiply), RunningTotal(np.multiply)
        self._incidence, self._variance = RunningTotal(), RunningTotal()
        self._other_before, self._slope_before = JustBefore(), JustBefore()

    def __call__(self, piece: Piece) -> Piece:
        n, d, c, curve = piece["n_risk"], piece["n_event"], piece["n_cause"], piece["group"]
        spared = 1 - ratio(d, n)
        free = self._free_before(spared, curve)
        rise = free * ratio(c, n)
        own, mixed, other = (_delta_terms if self._is_delta else _aalen_terms)(n, d, c, free)
        other_before = self._other_before(other, curve)
        slope = self._slope_before(rise * other_before - mixed, curve)
        variance = self._variance(own + rise * (rise * other_before + 2 * slope), curve)
        incidence = self._incidence(rise, curve)
        return {
            "incidence": np.where(incidence > _WHOLE, 1.0, incidence),
            "variance": np.where((incidence > _WHOLE) & self._is_delta, 0.0, np.maximum(variance, 0)),
            "event_free": free * spared,
            "net": 1 - self._net(1 - ratio(c, n), curve),
        }


def _delta_terms(n: Floats, d: Floats, c: Floats, free: Floats) -> tuple[Floats, Floats, Floats]:
    """By the delta method; with one cause, Greenwood's variance."""
    return ratio(free**2 * c * (n - c), n**3), ratio(free * c, n**2), ratio(d, n * (n - d))


def _aalen_terms(n: Floats, d: Floats, c: Floats, free: Floats) -> tuple[Floats, Floats, Floats]:
    """Aalen's martingale variance, with each kind of failure corrected for its own ties."""
    own, rest = (count * tie_correction(n, count) for count in (c, d - c))
    return ratio(free**2 * own, n**2), ratio(free * own, n * (n - d)), ratio(own + rest, (n - d) ** 2)
