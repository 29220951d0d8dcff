"""The sums of the commonest case, Weibull or exponential times with right censoring, written out instead of by jets.

With w = (log t - eta) / sigma and H = e^w, a row's log-likelihood is [exact] (w - log sigma - log t) - H.
"""

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.models.parametric.families import Family, LogLinear, extreme_value
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import column_sums, cross_product, exp, times_vector


def applies(block: Block, family: Family) -> bool:
    """Whether `weibull_sums` can take these rows."""
    is_weibull = isinstance(family, LogLinear) and family.standard is extreme_value
    return is_weibull and not block.keys() & {"entry", "upper", "background"}


def weibull_sums(block: Block, parameters: Floats, *, curved: bool) -> Evaluation:
    """As `evaluate_block`, by all the parameters: the intercept, the slopes and, if there is one, log sigma."""
    x, log_time, weight = block["x"], block["log_time"], block["weight"]
    slopes, size = slice(1, 1 + x.shape[1]), 2 + x.shape[1]
    log_scale = parameters[-1] if len(parameters) == size else 0.0
    shape = np.exp(-log_scale)

    w = times_vector(x, parameters[slopes])
    w += block["offset"] + parameters[0] if "offset" in block else parameters[0]
    np.subtract(log_time, w, out=w)
    w *= shape
    expected = exp(w)
    expected *= weight
    if not block["time"].all():
        expected[block["time"] == 0] = 0
    excess = weight * block["exact"]
    events = excess.sum()
    loglik = np.dot(excess, w) - np.dot(excess, log_time) - events * log_scale - expected.sum()
    excess -= expected

    score, information = np.empty(size), np.zeros((size, size))
    score[0], score[slopes] = -shape * excess.sum(), -shape * column_sums(excess, x)
    score[-1] = -np.dot(excess, w) - events
    if curved:  # only the upper triangle is kept
        by_scale = expected * w
        by_scale -= excess
        information[0, 0], information[0, slopes] = shape**2 * expected.sum(), shape**2 * column_sums(expected, x)
        information[slopes, slopes] = shape**2 * cross_product(x, expected)
        information[0, -1], information[slopes, -1] = shape * by_scale.sum(), shape * column_sums(by_scale, x)
        information[-1, -1] = np.dot(by_scale, w)
        information = np.triu(information) + np.triu(information, 1).T
    own = slice(len(parameters))
    return Evaluation(float(loglik), score[own], information[own, own])
