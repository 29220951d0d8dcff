"""Normal and chi-square probabilities, and pointwise confidence limits."""

import math
from statistics import NormalDist

import numpy as np

from survsql.arrays import Floats
from survsql.errors import check_choice, check_fraction

ALTERNATIVES = ("two-sided", "less", "greater")
CONF_TYPES = ("plain", "log", "log-log")
RATE_CONF_TYPES = ("log", "plain")


def critical_value(conf_level: float) -> float:
    """The normal quantile for two-sided limits: 1.96 at 0.95."""
    check_fraction("conf_level", conf_level)
    return NormalDist().inv_cdf((1 + conf_level) / 2)


def normal_p_value(z: Floats, alternative: str = "two-sided") -> Floats:
    """The p-values of a few z statistics. Against the alternative "less", a negative z has a small one."""
    if alternative == "two-sided":
        return np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z], dtype=float)
    check_choice("alternative", alternative, ALTERNATIVES)
    sign = 1 if alternative == "greater" else -1
    return np.array([math.erfc(sign * value / math.sqrt(2)) / 2 for value in z], dtype=float)


def chi_square_p_value(statistic: float, df: float) -> float | None:
    """The upper tail; None with no degrees of freedom."""
    from scipy.special import chdtrc

    return float(chdtrc(df, max(statistic, 0.0))) if df > 0 and not math.isnan(statistic) else None


def survival_limits(survival: Floats, log_std_err: Floats, conf_type: str, conf_level: float) -> tuple[Floats, Floats]:
    """Limits for probabilities, from the standard errors of their logarithms; NaN where the scale has none."""
    check_choice("conf_type", conf_type, CONF_TYPES)
    with np.errstate(all="ignore"):
        width = np.where(survival > 0, critical_value(conf_level) * log_std_err, np.nan)
        if conf_type == "plain":
            return np.maximum(survival * (1 - width), 0), np.minimum(survival * (1 + width), 1)
        if conf_type == "log":
            return survival * np.exp(-width), np.minimum(survival * np.exp(width), 1)
        log_survival = np.log(survival)
        stretch = np.exp(width / np.where(survival < 1, -log_survival, np.nan))
        return np.exp(log_survival * stretch), np.exp(log_survival / stretch)


def rate_limits(rate: Floats, std_err: Floats, conf_type: str, conf_level: float) -> tuple[Floats, Floats]:
    """Limits for hazards and cumulative hazards, never below 0; on the log scale, NaN for a rate of 0."""
    check_choice("conf_type", conf_type, RATE_CONF_TYPES)
    width = critical_value(conf_level) * std_err
    if conf_type == "plain":
        return np.maximum(rate - width, 0), rate + width
    with np.errstate(over="ignore"):
        stretch = np.exp(width / np.where(rate > 0, rate, np.nan))
    stretch = np.where(np.isinf(stretch), np.nan, stretch)
    return rate / stretch, rate * stretch


def poisson_limits(count: Floats, conf_level: float) -> tuple[Floats, Floats]:
    """Garwood's exact limits for the mean of a Poisson count."""
    from scipy.special import gammaincinv

    check_fraction("conf_level", conf_level)
    tail = (1 - conf_level) / 2
    return np.where(count > 0, gammaincinv(count, tail), 0.0), gammaincinv(count + 1, 1 - tail)
