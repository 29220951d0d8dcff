"""Smoothers: Cleveland's lowess, and the Epanechnikov kernel with its correction at a boundary."""

import numpy as np

from survsql.arrays import Floats
from survsql.errors import DataError

_GRID = 0.01  # as in R, lines are fitted this share of the range apart, and joined


def lowess(x: Floats, y: Floats, weights: Floats | None = None, *, span: float = 2 / 3, iterations: int = 3) -> Floats:
    """The smooth of y at each x, in the order given: R's `lowess(x, y, f=span, iter=iterations)`.

    `weights` are positive frequencies, such as the sizes of bins; whole ones give the result of repeated points.
    `span` is the share of the total weight in each neighbourhood. Each robustness iteration discounts outliers, so
    use none for 0/1 outcomes and martingale residuals.
    """
    if not 0 < span <= 1:
        raise DataError(f"span must be above 0 and at most 1; got {span!r}.")
    if iterations < 0 or iterations != int(iterations):
        raise DataError(f"iterations must be a whole number, zero or more; got {iterations!r}.")
    if len(x) < 2:
        return np.array(y, dtype=float)
    order = np.argsort(x, kind="stable")
    x, y = np.asarray(x, dtype=float)[order], np.asarray(y, dtype=float)[order]
    weights = np.ones(len(x)) if weights is None else np.asarray(weights, dtype=float)[order]
    anchors = _anchors(x)
    radii = _radii(x, weights, anchors, span)
    trust = np.ones(len(x))
    for remaining in range(int(iterations), -1, -1):
        trusted = weights * trust
        fitted = np.interp(x, anchors, [_local_line(x, y, trusted, *pair) for pair in zip(anchors, radii, strict=True)])
        if not remaining:
            break
        residuals = np.abs(y - fitted)
        scale = 6 * _median(residuals, weights)
        if scale <= 1e-7 * np.average(residuals, weights=weights):
            break
        trust = _taper(residuals / scale, 2)
    smooth = np.empty(len(x))
    smooth[order] = fitted
    return smooth


def lowess_variance(x: Floats, weights: Floats, *, span: float) -> Floats:
    """The variance of a lowess smooth without robustness iterations, at sorted x, if each y has variance 1 / weight."""
    if len(x) < 2:
        return 1 / weights
    anchors = _anchors(x)
    shares = (_local_shares(x, weights, *pair) for pair in zip(anchors, _radii(x, weights, anchors, span), strict=True))
    return np.interp(x, anchors, [share**2 @ (1 / weights[near]) for near, share in shares])


def epanechnikov(v: Floats, line: tuple[Floats | float, Floats | float] = (1.0, 0.0)) -> Floats:
    """The kernel 0.75 (1 - v^2) on [-1, 1], times a `boundary_line`."""
    return np.asarray(0.75 * np.maximum(1 - v * v, 0) * (line[0] + line[1] * v))


def boundary_line(low: Floats | float, high: Floats | float) -> tuple[Floats, Floats]:
    """The intercept and slope that restore the kernel's area to 1 and its mean to 0 if only [low, high] is observed.

    The product is Gasser and Mueller's boundary kernel, which can be negative.
    """
    low, high = np.maximum(low, -1.0), np.minimum(high, 1.0)
    m0, m1, m2 = (0.75 * ((high**k - low**k) / k - (high ** (k + 2) - low ** (k + 2)) / (k + 2)) for k in (1, 2, 3))
    with np.errstate(divide="ignore", invalid="ignore"):
        return m2 / (m0 * m2 - m1 * m1), -m1 / (m0 * m2 - m1 * m1)


def _anchors(x: Floats) -> Floats:
    """The values at which lines are fitted: each is the last within one grid step of the one before, or the next."""
    distinct, places = np.unique(x), [0]
    while (last := places[-1]) < len(distinct) - 1:
        within = np.searchsorted(distinct, distinct[last] + _GRID * (x[-1] - x[0]), side="right") - 1
        places.append(max(last + 1, int(within)))
    return distinct[places]


def _radii(x: Floats, weights: Floats, anchors: Floats, span: float) -> Floats:
    """How far each anchor must reach to take in `span` of the weight."""
    up_to = np.cumsum(weights)
    needed = span * up_to[-1]
    if (weights == np.floor(weights)).all():
        needed = max(2, np.floor(needed + 1e-7))
    ends = np.searchsorted(up_to, up_to - weights + min(needed, up_to[-1]) - 1e-12 * up_to[-1])
    left, right = x[ends < len(x)], x[ends[ends < len(x)]]  # every shortest window that holds enough
    centred = np.searchsorted((left + right) / 2, anchors)
    nearest = np.clip([centred - 1, centred], 0, len(left) - 1)
    return np.asarray(np.maximum(anchors - left[nearest], right[nearest] - anchors).min(axis=0))


def _local_line(x: Floats, y: Floats, weights: Floats, anchor: float, radius: float) -> float:
    """The tricube-weighted least-squares line at the anchor; a mean where the points have too little spread."""
    near, shares = _local_shares(x, weights, anchor, radius)
    return float(shares @ y[near])


def _local_shares(x: Floats, weights: Floats, anchor: float, radius: float) -> tuple[slice, Floats]:
    """The points that make up that line's height, and the share of each."""
    near = slice(np.searchsorted(x, anchor - radius), np.searchsorted(x, anchor + radius, side="right"))
    distance = x[near] - anchor
    weight = weights[near] * (_taper(np.abs(distance) / radius, 3) if radius else 1)
    if weight.sum() <= 0:
        return slice(own := np.searchsorted(x, anchor), own + 1), np.ones(1)
    weight = weight / weight.sum()
    centre = weight @ distance
    spread = weight @ (distance - centre) ** 2
    if np.sqrt(spread) > 0.001 * (x[-1] - x[0]):
        weight = weight * (1 - centre * (distance - centre) / spread)
    return near, weight


def _taper(u: Floats, power: int) -> Floats:
    """The bisquare (2) or tricube (3) weight, with Cleveland's cut-offs at both ends."""
    return np.where(u <= 0.001, 1.0, np.where(u <= 0.999, (1 - u**power) ** power, 0.0))


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    up_to = np.cumsum(weights[order])
    middle = [np.searchsorted(up_to, up_to[-1] / 2, side=side) for side in ("left", "right")]
    return float(values[order][middle].mean())
