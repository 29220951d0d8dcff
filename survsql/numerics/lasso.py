"""The minimum of a quadratic plus a weighted sum of absolute values, by an active set (Osborne et al., 2000)."""

import numpy as np

from survsql.arrays import Bools, Floats

_FIRST_ENTRANTS = 8
_SLACK = 1e-13  # a slope that exceeds its penalty by no more is rounding error


def lasso_minimum(curvature: Floats, linear: Floats, penalty: Floats, start: Floats) -> Floats:
    """The b that minimises b'Ab / 2 - c'b + sum of penalty times |b|. The curvature A must be positive definite.

    With the signs of b given, the minimum solves linear equations. A step towards it stops where a sign would change,
    and once there, the zeros whose slopes exceed their penalties are let in. The objective falls at every step.

    Only the strongest few are let in at once, and more while that goes well. With more columns than rows, a crowd would
    make the equations nearly singular, and every step short.
    """
    b, free, settled, most = start.copy(), penalty == 0, False, _FIRST_ENTRANTS

    def objective(at: Floats) -> float:
        return float(at @ (curvature @ at / 2 - linear) + penalty @ np.abs(at))

    for _ in range(100 + 10 * len(b)):
        slope = linear - curvature @ b
        excess = np.where((b == 0) & ~free, np.abs(slope) - penalty, 0)
        entering = excess > _SLACK
        entering[np.argsort(-excess)[most if settled else most // 2 :]] = False
        if settled and not entering.any():
            break
        sign, strongest = np.sign(np.where(entering, slope, b)), np.arange(len(b)) == np.argmax(excess)
        while True:
            target = _solved(curvature, linear - penalty * sign, (b != 0) | free | entering)
            if not (wrong := entering & (target * sign <= 0)).any():
                break
            if settled and entering.sum() == 1 and strongest[entering].all():
                return b  # only rounding error can turn the strongest the wrong way
            entering = entering & ~wrong if not settled or (entering & ~wrong & strongest).any() else strongest
        crossing = ~free & (target * b < 0)
        if settled := not crossing.any():
            b, most = target, 2 * most
            continue
        most = max(most // 2, 1)
        shares = np.where(crossing, b / np.where(crossing, b - target, 1), np.inf)
        nearest = np.where(shares == shares.min(), 0.0, b + shares.min() * (target - b))
        b = min(np.where(crossing, 0.0, target), nearest, key=objective)
    return b


def _solved(curvature: Floats, right: Floats, active: Bools) -> Floats:
    """By NumPy, because SciPy brings a BLAS of its own, whose threads would spin beside ours."""
    found, places = np.zeros(len(right)), np.flatnonzero(active)
    if len(places):
        inner = curvature if active.all() else curvature.take(places, axis=0).take(places, axis=1)
        try:
            found[places] = np.linalg.solve(inner, right[places])
        except np.linalg.LinAlgError:
            found[places] = np.linalg.lstsq(inner, right[places])[0]
    return found
