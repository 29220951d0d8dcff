"""Net survival, and what goes with it, from the sums of each interval. The hazards are constant within an interval."""

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.registry.net.paths import NOISE
from survsql.registry.net.sums import Sums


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
        disease, overall = observed - expected, np.exp(-integral(observed))
        other = total(lived * expected, lived_into * expected[..., j])

        # The delta method, in which only each interval's observed hazard has an error. With P(t) the crude probability
        # of other causes, its derivative by that hazard is `own` - width P(t): the hazard changes the time lived in the
        # interval, and scales all that follows. For the disease, which has the other deaths, P + S stands for P.
        noise, reached = sums.d / sums.y**2, (lived * expected).cumsum(axis=-1)
        own = alive * expected * _lived_slope(observed, widths) + widths * reached
        own_into = (alive * expected)[..., j] * _lived_slope(observed[..., j], into) + into * other
        own_own, own_width, width_width = (before(noise * each)[..., j] for each in (own**2, own * widths, widths**2))

        def crude_variance(level: Floats) -> Floats:
            last = np.where(into == 0, 0, noise[..., j] * (own_into - into * level) ** 2)
            return np.maximum(own_own - 2 * level * own_width + level**2 * width_width + last, 0)

        return {
            "survival": survival,
            "variance": survival**2 * log_variance,
            "observed": overall,
            "expected": np.exp(-integral(expected)),
            "crude_disease": total(lived * disease, lived_into * disease[..., j]),
            "crude_other": other,
            "crude_disease_variance": crude_variance(other + overall),
            "crude_other_variance": crude_variance(other),
        }


def standardised(curves: dict[str, Floats], weights: Floats) -> dict[str, Floats]:
    """The weighted means over the age groups, as (groups, times). A group with no weight may be empty."""
    used = weights > 0
    return {
        name: (values[:, used] * weights[used, None] ** (2 if name.endswith("variance") else 1)).sum(axis=1)
        for name, values in curves.items()
    }


def _lived_slope(hazard: Floats, length: Floats) -> Floats:
    """The derivative of `_lived` by the hazard."""
    return np.where(
        hazard == 0, -(length**2) / 2, (length * np.exp(-hazard * length) - _lived(hazard, length)) / hazard
    )


def _lived(hazard: Floats, length: Floats) -> Floats:
    return np.where(hazard == 0, length, -np.expm1(-hazard * length) / hazard)
