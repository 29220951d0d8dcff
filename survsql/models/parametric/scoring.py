"""A parametric model's survival at one time, and its median, as SQL over the SQL of its linear predictor."""

import math
from typing import cast

import numpy as np

from survsql.arrays import Floats
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.models.parametric.families import Family, LogLinear
from survsql.models.parametric.inversion import log_time_at
from survsql.numerics.jets import Jet

_N_PANELS, _N_POINTS = 48, 8
_ENDS = np.array([-37.0, 6.7])  # beyond these values of log H, S is 1 or 0 in double precision


def survival_sql(family: Family, shapes: Floats, eta: str, time: float) -> str:
    """S at this time."""
    if time == 0:
        return f"(1 + 0 * ({eta}))"
    if not family.accelerated:
        at_zero = _log_cumulative(family, shapes, np.log([time]))[0]
        return f"exp(-exp({literal(at_zero)} + ({eta})))"
    scale = math.exp(shapes[0]) if len(shapes) else 1.0
    w = f"({literal(math.log(time))} - ({eta})) / {literal(scale)}"
    closed = cast(LogLinear, family).survival_sql
    return closed.format(w=w) if closed else _tabulated(family, shapes, scale, w)


def median_sql(family: Family, shapes: Floats, eta: str) -> str:
    """The median of a model for log time, which is a constant times e^eta."""
    with np.errstate(all="ignore"):
        (at_zero,) = log_time_at(family, [np.zeros(1), *shapes], np.log([math.log(2)]))
    return f"exp({literal(at_zero)} + ({eta}))"


def _log_cumulative(family: Family, shapes: Floats, log_time: Floats) -> Floats:
    """log H where the linear predictor is 0."""
    with np.errstate(all="ignore"):
        found = family.at(np.exp(log_time), log_time, [Jet(value) for value in (0.0, *shapes)])
        return np.asarray(found.log_cumulative.value)


def _tabulated(family: Family, shapes: Floats, scale: float, w: str) -> str:
    """DuckDB has no normal or gamma integral, so log H is written out as polynomials on panels of asinh(c w)."""
    stretch = max(1.0, abs(shapes[1]) if len(shapes) > 1 else scale if family.is_bulky else 0.0)
    grid = np.linspace(-14, 14, 1401)
    reached = _log_cumulative(family, shapes, scale * np.sinh(grid) / stretch)
    first, last = grid[reached < _ENDS[0]].max(initial=grid[0]), grid[reached > _ENDS[1]].min(initial=grid[-1])
    width, points = (last - first) / _N_PANELS, (np.polynomial.chebyshev.chebpts1(_N_POINTS) + 1) / 2
    nodes = np.sinh(first + width * (np.arange(_N_PANELS) + points[:, None])) / stretch
    values = _log_cumulative(family, shapes, scale * nodes.ravel()).reshape(nodes.shape)
    if not np.isfinite(values).all():
        raise DataError("This fit's shape is too extreme to be written as SQL. Use survival().")
    polynomial = "0"
    for coefficients in np.linalg.solve(np.vander(points), values):
        polynomial = f"({polynomial}) * (v - floor(v))\n    + {literal(coefficients)}[floor(v)::INTEGER + 1]"
    place = f"(asinh({literal(stretch)} * {w}) - {literal(first)}) / {literal(width)}"
    body = f"CASE WHEN v < 0 THEN 1 WHEN v >= {_N_PANELS} THEN 0 ELSE exp(-exp({polynomial})) END"
    return f"list_transform([{place}], lambda v: {body})[1]"
