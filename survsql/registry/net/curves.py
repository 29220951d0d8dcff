"""Net survival, and what goes with it, from the sums of each interval. The hazards are constant within an interval."""

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.registry.net.sums import NOISE, Sums


def interval_of(breaks: Floats, times: Floats) -> Ints:
    """The interval (break, next break] of each time; 0 for time 0, and one past the last beyond the horizon."""
    return np.asarray(np.maximum(np.searchsorted(breaks, times - NOISE * breaks[1]) - 1, 0))


def curves_at(sums: Sums, breaks: Floats, times: Floats) -> dict[str, Floats]:
    """Each is (groups, age groups, times): NaN beyond the horizon, and from the first interval with no one in it."""
    widths, found = np.diff(breaks), interval_of(breaks, times)
    j = np.minimum(found, len(widths) - 1)
    into = np.where(found == j, times - breaks[j], np.nan)

    def before(steps: Floats) -> Floats:
        return np.concatenate([np.zeros_like(steps[..., :1]), steps[..., :-1].cumsum(axis=-1)], axis=-1)

    def total(whole: Floats, part: Floats) -> Floats:
        return before(whole)[..., j] + np.where(into == 0, 0, part)

    def integral(hazard: Floats) -> Floats:
        return total(hazard * widths, hazard[..., j] * into)

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        excess, excess_variance = sums.w_excess / sums.wy, sums.wwd / sums.wy**2
        observed, expected = sums.d / sums.y, sums.ry / sums.y
        survival = np.exp(-integral(excess))
        log_variance = total(excess_variance * widths**2, excess_variance[..., j] * into**2)

        # The fall in observed survival over the hazard is the mean time lived in an interval, per person at the start.
        # Each cause's hazard times that is its share of the fall, and it has a value where no one dies too.
        alive = np.exp(-before(observed * widths))
        lived, lived_into = alive * _lived(observed, widths), alive[..., j] * _lived(observed[..., j], into)
        disease = observed - expected
        return {
            "survival": survival,
            "variance": survival**2 * log_variance,
            "observed": np.exp(-integral(observed)),
            "expected": np.exp(-integral(expected)),
            "crude_disease": total(lived * disease, lived_into * disease[..., j]),
            "crude_other": total(lived * expected, lived_into * expected[..., j]),
        }


def standardised(curves: dict[str, Floats], weights: Floats) -> dict[str, Floats]:
    """The weighted means over the age groups, as (groups, times). A group with no weight may be empty."""
    used = weights > 0
    return {
        name: (values[:, used] * weights[used, None] ** (2 if name == "variance" else 1)).sum(axis=1)
        for name, values in curves.items()
    }


def _lived(hazard: Floats, length: Floats) -> Floats:
    return np.where(hazard == 0, length, -np.expm1(-hazard * length) / hazard)
