"""Points from which to start a search, made from a few sums over the rows."""

import math
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.models.parametric.families import Family
from survsql.numerics.linear import inverse
from survsql.numerics.sums import products_with_one, sums_with_one


class Moments(NamedTuple):
    """Weighted sums over the rows that say anything. An interval counts as its midpoint."""

    products: Floats  # (p + 2, p + 2) of 1, x and log time
    events: float
    exposure: float
    time: float
    event_time: float
    offset: float

    @property
    def weight(self) -> float:
        """The total weight."""
        return float(self.products[0, 0])


def moments(block: Block) -> Moments:
    """A prepared block's sums."""
    time, event = block["time"], block["event"]
    if "upper" in block:
        time = np.maximum(time, (time + block["upper"]) / 2)
    weight = block["weight"] * ((time > 0) | event)
    log_time = np.log(time, out=np.zeros(len(time)), where=time > 0)
    products, weighted = np.pad(products_with_one(block["x"], weight), (0, 1)), weight * log_time
    products[-1] = products[:, -1] = np.append(sums_with_one(weighted, block["x"]), weighted @ log_time)
    return Moments(
        products,
        float(weight @ event),
        float(weight @ (time - block["entry"] if "entry" in block else time)),
        float(weight @ time),
        float(weight @ (time * event)),
        float(weight @ block["offset"]) if "offset" in block else 0.0,
    )


def constant_hazard(family: Family, sums: Moments, width: int, mean_time: float) -> Floats:
    """No effects, and as near as the family comes to an exponential distribution with this mean."""
    log_mean = math.log(mean_time or 1.0)
    intercept = (log_mean if family.accelerated else -log_mean) - sums.offset / sums.weight
    return np.array([intercept, *np.zeros(width), *(float(name == "shape") for name in family.shapes)])


def least_squares(sums: Moments, usable: Bools) -> Floats:
    """The regression of log time on 1 and the `usable` columns, blind to censoring, then the log of its spread."""
    chosen = np.flatnonzero(usable)
    coefficients = np.zeros(len(usable))
    coefficients[chosen] = inverse(sums.products[np.ix_(chosen, chosen)]) @ sums.products[chosen, -1]
    variance = (sums.products[-1, -1] - coefficients @ sums.products[:-1, -1]) / sums.weight
    coefficients[0] -= sums.offset / sums.weight
    return np.append(coefficients, math.log(max(variance, 1e-12)) / 2)
