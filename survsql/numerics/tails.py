"""Functions of jets that keep their precision, and stay in range, far into both tails."""

import math

import numpy as np

from survsql.arrays import Floats
from survsql.numerics.jets import Jet, Number, where

NEGLIGIBLE = -40.0  # e to this power vanishes beside 1


def softplus(x: Jet) -> Jet:
    """log(1 + e^x)"""
    small = np.exp(-np.abs(x.value))
    share = 1 / (1 + small)
    slope = np.where(x.value > 0, share, small * share)
    return x.through(np.maximum(x.value, 0) + np.log1p(small), slope, small * share * share)


def log_softplus(x: Jet) -> Jet:
    """log log(1 + e^x)"""
    bounded = np.maximum(x.value, NEGLIGIBLE)
    inner = softplus(Jet.variable(bounded, 0))
    slope = inner.first[0] / inner.value
    return x.through(np.log(inner.value) + (x.value - bounded), slope, inner.second[0, 0] / inner.value - slope**2)


def log_complement(x: Jet) -> Jet:
    """log(1 - e^x), for x below 0."""
    rest = -np.expm1(x.value)
    odds = np.exp(x.value) / rest
    return x.through(np.log(rest), -odds, -odds / rest)


def log_risk(log_cumulative: Jet) -> Jet:
    """log F from log H, where F = 1 - exp(-H) is the risk of an event by some time and H the cumulative hazard."""
    bounded = np.clip(log_cumulative.value, NEGLIGIBLE, 6.5)
    hazard = np.exp(bounded)
    slope = hazard / np.expm1(hazard)
    value = np.log(-np.expm1(-hazard)) + np.minimum(log_cumulative.value - bounded, 0)
    return log_cumulative.through(value, slope, slope * (1 - hazard - slope))


def log_cumulative_hazard(log_risk: Jet) -> Jet:
    """log H from log F: the inverse of `log_risk`, for risks that are not close to 1."""
    bounded = np.maximum(log_risk.value, NEGLIGIBLE)
    risk = np.exp(bounded)
    hazard = -np.log1p(-risk)
    slope = risk / ((1 - risk) * hazard)
    return log_risk.through(np.log(hazard) + (log_risk.value - bounded), slope, slope * (1 / (1 - risk) - slope))


def exp_remainder(z: Jet, order: int) -> Jet:
    """(e^z - 1) / z for order 1, and (e^z - 1 - z) / z^2 for order 2. Both are smooth through z = 0."""
    this, after, next_after = _remainders(z.value)[order - 1 : order + 2]
    return z.through(this, this - order * after, this - 2 * order * after + order * (order + 1) * next_after)


def log_exp_integral(slope: Jet, growth: Jet, log_time: Floats) -> Jet:
    """log((e^growth - 1) / slope), where `growth` is slope times t.

    Far out, log t is left out where it would only cancel, so a plateau is flat.
    """
    far = np.abs(growth.value) > -NEGLIGIBLE
    near = exp_remainder(growth, 1).log() + log_time
    if not far.any():
        return near
    return where(far, growth * (slope.value > 0) - (slope * np.sign(slope.value)).log(), near)


def _remainders(values: Number) -> list[Floats]:
    """The sums over k of z^k / (k + n)!, for n = 1 to 4: upward from e^z, or near 0 downward from a series."""
    z = np.atleast_1d(values)
    found = [np.expm1(z) / z]
    for n in (1, 2, 3):
        found.append((found[-1] - 1 / math.factorial(n)) / z)
    near = np.abs(z) < 0.25
    small = z[near]
    series = np.zeros_like(small)
    for n in range(13, 0, -1):
        series = series * small + 1 / math.factorial(n)
        if n <= 4:
            found[n - 1][near] = series
    return found


def expit(log_odds: Floats) -> Floats:
    """The probability that has these log odds."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-log_odds)))
