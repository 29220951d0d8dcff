"""The working of a Kaplan-Meier table, and the straight lines of its log-log plot."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.steps import Piece, Steps
from survsql.curves.survival.curve import COUNTS, CurveParts
from survsql.results import WideFrame


def worksheet(curve: CurveParts) -> pl.DataFrame:
    """At each time of exit: the counts, the share that survives it, S, and -log S."""

    def frame(piece: Piece) -> pl.DataFrame:
        survival = piece["survival"]
        working = {
            "conditional_survival": 1 - piece["n_event"] / np.where(piece["n_event"] > 0, piece["n_risk"], 1),
            "survival": survival,
            "minus_log_survival": 0 - np.log(np.where(survival > 0, survival, np.nan)),
        }
        return curve.steps.frame(piece["group"], {name: piece[name] for name in COUNTS} | working)

    return WideFrame(pl.concat(map(frame, curve.exits())))


def log_log_lines(steps: Steps) -> dict[str, Floats]:
    """Least squares of log(-log S) on log time, over the event times at which both are finite (groups, 1)."""

    def points(piece: Piece) -> tuple[Floats, Floats, Floats]:
        used = (piece["n_event"] > 0) & (piece["time"] > 0) & (piece["survival"] > 0) & (piece["survival"] < 1)
        time, survival = np.where(used, piece["time"], 1), np.where(used, piece["survival"], 0.5)
        return used.astype(float), np.log(time), np.where(used, np.log(-np.log(survival)), 0.0)

    count, *sums = steps.totals(points).T
    mean_x, mean_y = np.array(sums) / np.maximum(count, 1)

    def products(piece: Piece) -> Iterator[Floats]:
        used, x, y = points(piece)
        across = used * (x - mean_x[piece["group"]])
        yield from (across**2, across * y)

    squares, crossed = steps.totals(products).T
    slope = crossed / np.where(count > 1, squares, np.nan)
    return {"n_times": count[:, None], "intercept": (mean_y - slope * mean_x)[:, None], "slope": slope[:, None]}
