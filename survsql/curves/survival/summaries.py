"""Quantiles of survival curves, and their limits."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.curves.life_tables.intervals import check_size
from survsql.curves.steps import Piece, Steps
from survsql.data.breaks import as_numbers
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import critical_value

MOST_PROBS = 10_000  # each costs a pass over the curves
FLAT = 1e-10  # a curve this close to a level is at that level
METHODS = ("brookmeyer-crowley", "brookmeyer-crowley-closed", "density", "density-adjacent")
_SLOPE_REACH = 0.05


def read_probs(probs: float | Iterable[float]) -> Floats:
    """Probabilities that the user asks about, checked."""
    given = as_numbers(probs, MOST_PROBS, "probs").ravel()
    if not len(given) or not ((given > 0) & (given <= 1)).all():
        raise DataError(f"probs must be above 0 and at most 1, as in [0.25, 0.5]; got {probs!r}.")
    return given


def quantiles(
    steps: Steps,
    probs: float | Iterable[float],
    estimates: Callable[[Piece], Piece],
    *,
    method: str = "brookmeyer-crowley",
    midpoint: bool = True,
    std_err: bool = False,
    conf_level: float = 0.95,
) -> pl.DataFrame:
    """Where the curve and its limits fall to 1 - prob. On a stretch flat at that level, its midpoint or its start."""
    check_choice("method", method, METHODS)
    asked = read_probs(probs)
    check_size(steps.n_groups, len(asked))

    def crossings(piece: Piece) -> Iterator[Bools]:
        curves = estimates(piece)
        for name in ("survival", "lower", "upper"):
            for level in 1 - asked:
                yield curves[name] <= level + FLAT
                yield curves[name] < level - FLAT

    reaches, passes = np.moveaxis(steps.first_times(crossings).reshape(steps.n_groups, 3, len(asked), 2), 3, 0)
    ends = np.where(asked == 1, reaches, np.where(np.isnan(passes), steps.last_time()[:, :, None], passes))
    time, lower, upper = np.moveaxis((reaches + ends) / 2 if midpoint else reaches, 1, 0)
    by_density = method.startswith("density")
    if by_density or std_err:
        spread = _std_err(steps, 1 - asked, reaches[:, 0], estimates, method)
    if method == "brookmeyer-crowley-closed":
        upper = _events_before(steps, passes[:, 2])["time"]
        upper = np.where(upper >= reaches[:, 1], upper, np.nan)
    elif by_density:
        width = critical_value(conf_level) * spread
        lower, upper = np.maximum(time - width, 0), time + width
    columns = {"prob": asked, "time": time, "lower": lower, "upper": upper}
    return steps.grid(columns | {"std_err": spread} if std_err else columns)


def _std_err(steps: Steps, levels: Floats, times: Floats, estimates: Callable[[Piece], Piece], method: str) -> Floats:
    """The standard error of the curve at each quantile, over its slope between an earlier and a later event time."""
    point = ["time", "survival"]
    if method != "density-adjacent":
        high, low = levels + _SLOPE_REACH - FLAT, levels - _SLOPE_REACH + FLAT
        early = steps.find(lambda p: ((p["n_event"] > 0) & (p["survival"] >= s) for s in high), point, last=True)
        late = steps.find(lambda p: (p["survival"] <= s for s in low), point)
    else:
        early = _events_before(steps, times)
        late = steps.find(lambda p: ((p["n_event"] > 0) & (p["time"] > t[p["group"]]) for t in times.T), point)
    estimated = ({**piece, **estimates(piece)} for piece in steps.pieces())
    at = steps.find(lambda p: (p["time"] == t[p["group"]] for t in times.T), ["std_err"], estimated)
    slope: Floats = (early["survival"] - late["survival"]) / (late["time"] - early["time"])
    return np.asarray(at["std_err"] / slope)


def _events_before(steps: Steps, times: Floats) -> Piece:
    """The last event time before each of `times` (groups, m), and the survival then."""

    def earlier(piece: Piece) -> Iterator[Bools]:
        return ((piece["n_event"] > 0) & (piece["time"] < column[piece["group"]]) for column in times.T)

    return steps.find(earlier, ["time", "survival"], last=True)
