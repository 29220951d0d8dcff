"""The time at which a family's cumulative hazard reaches a level."""

from collections.abc import Sequence

import numpy as np

from survsql.arrays import Floats
from survsql.models.parametric.families import Family
from survsql.numerics.jets import Jet

_LONGEST = 600.0  # the search stays within e to this power, either way


def log_time_at(family: Family, coordinates: Sequence[Floats], log_cumulative: Floats) -> Floats:
    """The log times (n,) at which log H first reaches these values, or NaN: Newton's method, kept within a bracket."""
    shape = np.broadcast_shapes(np.shape(coordinates[0]), log_cumulative.shape)
    low, high = np.full(shape, -_LONGEST), np.full(shape, _LONGEST)

    def excess(log_time: Floats) -> tuple[Floats, Floats]:
        found = family.at(np.exp(log_time), log_time, [Jet(value) for value in coordinates])
        reached = found.log_cumulative.value
        return reached - log_cumulative, np.exp(log_time + found.log_hazard.value - reached)

    for point in family.checkpoints(coordinates):
        passed, is_open = excess(np.broadcast_to(point, shape))[0] > 0, high == _LONGEST
        low, high = np.where(is_open & ~passed, point, low), np.where(is_open & passed, point, high)
    never = ~(excess(high)[0] > 0)
    here = np.clip(np.broadcast_to(family.typical_log_time(coordinates), shape), low, high)
    for iteration in range(100):
        above, slope = excess(here)
        low, high = np.where(above < 0, here, low), np.where(above < 0, high, here)
        newton = here - above / slope
        trusted = (newton >= low) & (newton <= high) & np.isfinite(slope) & (iteration < 12 or iteration % 2 == 0)
        arrived = trusted & (np.abs(above) < 1e-6) & (np.abs(newton - here) < 1e-13)
        done = never | arrived | (np.abs(above) < 1e-13) | (high - low < 1e-13)
        if done.all():
            break
        here = np.where(done, here, np.where(trusted, newton, (low + high) / 2))
    return np.where(never, np.nan, here)
