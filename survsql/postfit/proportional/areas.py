"""Areas under curves of steps, S(t) = exp(-r H(t)), with their variances by the delta method.

If S is S_j for a time w_j, an error in r H_j moves the area by -w_j S_j times that error. The area and the sums that
make its variance depend on a row only through r, and smoothly. So for many rows they are computed at a few values of
log r and interpolated, which keeps 12 digits and takes time in proportion to rows plus steps.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from survsql.arrays import Floats
from survsql.numerics import chebyshev
from survsql.numerics.sums import sum_by_index

_NODES = 24  # on each panel of log r, which is 2 wide
_VALUES = 2**17  # risks times steps that are held at once


class Stretch(NamedTuple):
    """Some consecutive steps of one stratum's baseline. Without limits, it has only the first two arrays."""

    time: Floats  # (T,)
    hazard: Floats  # (T,)
    noise: Floats | None = None  # (T,) the variance of H, given the coefficients
    moment: Floats | None = None  # (T, 1 + q) H, then H times the whitened mean of x
    knot: Floats | None = None  # (T,) each step's place in `Noise.covariance`


class Noise(NamedTuple):
    """The covariance of H at its knots, if its steps are not independent, and the knot from which H is counted."""

    covariance: Floats | None
    first: float


def step_areas(
    stretches: Callable[[], Iterable[Stretch]],
    noise: Noise,
    taus: Floats,
    log_risk: Floats,
    x: Floats | None,
    frailty: float,
    known: dict[float, Floats],
) -> tuple[Floats, Floats]:
    """The area up to each tau (n, k) and its variance, for rows with this log risk and whitened x.

    With a `frailty` variance v above zero, the curves are (1 + v r H)^(-1 / v). `known` keeps each panel's sums
    for later rows that have the same steps and taus.
    """
    log_risk = np.clip(log_risk, -700, 700)
    risks, place = np.unique(log_risk, return_inverse=True)
    panels, panel = np.unique(np.floor(log_risk / 2), return_inverse=True)
    width = 0 if x is None else x.shape[1]
    if len(risks) <= _NODES * len(panels):
        found = _sums(stretches(), noise, taus, np.exp(risks), width, frailty)[place]
    else:
        weights = chebyshev.lagrange_weights(log_risk - 2 * panels[panel] - 1, _NODES)
        found = np.empty((len(log_risk), len(taus), 3 + width))
        for i, number in enumerate(panels.tolist()):
            if number not in known:
                at_nodes = np.exp(2 * number + 1 + chebyshev.nodes(_NODES))
                known[number] = _sums(stretches(), noise, taus, at_nodes, width, frailty)
            found[panel == i] = np.tensordot(weights[panel == i], known[number], 1)
    if x is None:
        return found[:, :, 0], np.full(found.shape[:2], np.nan)
    gradient = found[:, :, 2:3] * x[:, None, :] - found[:, :, 3:]
    return found[:, :, 0], found[:, :, 1] + (gradient**2).sum(axis=2)


def _sums(stretches: Iterable[Stretch], noise: Noise, taus: Floats, risk: Floats, width: int, frailty: float) -> Floats:
    """For each risk and tau (m, k, 3 + q): the area, its variance from the noise, and its slopes times `moment`."""
    m, n_knots = len(risk), 0 if noise.covariance is None else len(noise.covariance)
    sums, on_knots = np.zeros((m, len(taus), 3 + width)), np.zeros((m, len(taus), n_knots))
    earlier, flat = np.zeros((m, len(taus), 1)), taus  # slopes times noise so far; the time before the first step
    for steps, ends in _with_ends(stretches, max(1, _VALUES // m), taus.max()):
        flat = np.minimum(flat, steps.time[0])
        hazard = np.outer(risk, steps.hazard)
        survival = np.exp(-np.log1p(frailty * hazard) / frailty if frailty else -hazard)
        rate = risk[:, None] / (1 + frailty * hazard) if frailty else risk[:, None]
        for k, tau in enumerate(taus):
            parts = survival * np.maximum(np.minimum(ends, tau) - steps.time, 0)
            sums[:, k, 0] += parts.sum(axis=1)
            if steps.noise is None:
                continue
            slopes = parts * rate
            sums[:, k, 2:] += slopes @ steps.moment
            if steps.knot is not None:
                on_knots[:, k] += shared_out(slopes, steps.knot, n_knots)
                continue
            own = slopes * steps.noise  # H at two times shares the noise of the earlier
            so_far = earlier[:, k] + np.cumsum(own, axis=1)
            sums[:, k, 1] += (slopes * (2 * so_far - own)).sum(axis=1)
            earlier[:, k] = so_far[:, -1:]
    sums[:, :, 0] += flat
    if noise.covariance is not None:
        on_knots[:, :, round(noise.first)] -= on_knots.sum(axis=2)
        sums[:, :, 1] = (on_knots @ noise.covariance * on_knots).sum(axis=2)
    return sums


def _with_ends(stretches: Iterable[Stretch], size: int, last: float) -> Iterator[tuple[Stretch, Floats]]:
    """Up to so many steps at a time, each with the time at which the next one comes. They stop soon after `last`."""
    short = (
        Stretch._make(None if values is None else values[start : start + size] for values in stretch)
        for stretch in stretches
        for start in range(0, len(stretch.time), size)
    )
    for steps, following in itertools.pairwise(itertools.chain(short, [None])):
        assert steps is not None
        yield steps, np.append(steps.time[1:], np.inf if following is None else following.time[0])
        if steps.time[-1] >= last:
            return


def shared_out(values: Floats, knot: Floats, n_knots: int) -> Floats:
    """Values (m, T) at steps, each shared between the knots on its two sides (m, K)."""
    below = np.floor(knot).astype(np.intp)
    above, share = np.minimum(below + 1, n_knots - 1), knot - below
    return (sum_by_index(below, n_knots, 1 - share, values.T) + sum_by_index(above, n_knots, share, values.T)).T
