"""The sums in Efron's approximation, in time that does not grow with the number of tied events.

With d tied events that hold the share u of the risk, the k-th sees the share 1 - f u of it, where f = k / d and
k = 0, ..., d - 1. Write g = 1 / (1 - f u).
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from survsql.arrays import Floats

_FEW_TIES = 12  # up to here the terms are added one by one
_SMALL_SHARE = 0.1  # below this a power series in u is used; above it, gamma functions
_SERIES_TERMS = 17


class TieMeans(NamedTuple):
    """Means over k, for each event time. Breslow's approximation has f = 0."""

    log_g: Floats
    g: Floats
    f_g: Floats
    g2: Floats
    f_g2: Floats
    f2_g2: Floats


def tie_means(d: Floats, u: Floats) -> TieMeans:
    """The means for whole numbers d above 1 and shares u up to 1."""
    if (few := d <= _FEW_TIES).all():
        means = _one_by_one(d, u)
    else:
        means, small = np.empty((3, len(d))), ~few & (u < _SMALL_SHARE)
        for chosen, method in ((few, _one_by_one), (small, _series), (~few & ~small, _gamma_functions)):
            if chosen.any():
                means[:, chosen] = method(d[chosen], u[chosen])
    log_g, f_g, f2_g2 = means
    # The rest follow from g = 1 + u f g, by additions only.
    g, f_g2 = 1 + u * f_g, f_g + u * f2_g2
    return TieMeans(log_g, g, f_g, g + u * f_g2, f_g2, f2_g2)


def _one_by_one(d: Floats, u: Floats) -> Floats:
    sums = np.zeros((3, len(d)))
    for k in range(1, int(d.max(initial=1))):
        f = np.where(k < d, k / d, 0.0)
        f_g = f / (1 - f * u)
        sums += (-np.log1p(-f * u), f_g, f_g**2)
    return sums / d


def _series(d: Floats, u: Floats) -> Floats:
    j = np.arange(_SERIES_TERMS)
    moments = np.vander(1 / d, _SERIES_TERMS + 2, increasing=True) @ _faulhaber()  # (T, J + 2) the means of f^j
    powers = np.vander(u, _SERIES_TERMS, increasing=True)
    first = powers * moments[:, 1:-1]
    return np.array([u * (first @ (1 / (j + 1))), first.sum(axis=1), (powers * moments[:, 2:]) @ (j + 1.0)])


@functools.cache
def _faulhaber() -> Floats:
    """Entry (i, j): the coefficient of d^-i in the mean of f^j."""
    size = _SERIES_TERMS + 2
    bernoulli = [Fraction(1)]
    for m in range(1, size):
        bernoulli.append(-sum((math.comb(m + 1, i) * bernoulli[i] for i in range(m)), Fraction(0)) / (m + 1))
    return np.array(
        [[float(math.comb(j + 1, i) * bernoulli[i] / (j + 1)) * (i <= j) for j in range(size)] for i in range(size)]
    )


def _gamma_functions(d: Floats, u: Floats) -> Floats:
    from scipy.special import digamma, gammaln, zeta

    m = d / u  # g = m / (m - k)
    top, bottom = m + 1, m - d + 1
    g = (digamma(top) - digamma(bottom)) / u
    g2 = m * (zeta(2, bottom) - zeta(2, top)) / u
    return np.array([np.log(m) - (gammaln(top) - gammaln(bottom)) / d, (g - 1) / u, (g2 - 2 * g + 1) / u**2])
