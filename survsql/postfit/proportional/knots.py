"""Knots: the steps of a baseline at which its covariance is found, where the errors of its steps are not independent.

That takes time in proportion to the rows and to the square of the number of knots, so their number is bounded.
"""

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.blocks import Block, concatenate, take
from survsql.errors import warn
from survsql.numerics.sums import run_starts
from survsql.postfit.proportional.baseline import Baseline

MOST_KNOTS = 1_000
_LEAST_IN_A_STRATUM = 16


def with_knots(baseline: Baseline, times: Floats | None, affordable: float) -> tuple[Baseline, Block | None]:
    """As much of a baseline as some times need, and its knots, each a `stratum` and a `time`.

    They are every step that the times need, if those are few enough. Otherwise they are an `affordable` number of
    steps, closer together at the start of each stratum. With too many strata for that there are none, and a warning.
    """
    if times is not None and (few := baseline.thinned(times)).n_steps <= MOST_KNOTS:
        return few, _steps(few) if few.n_steps else None
    steps = _steps(baseline)
    starts = run_starts(steps["stratum"])
    lengths, most = np.diff(starts, append=len(steps["time"])), int(np.clip(affordable, 64, MOST_KNOTS))
    if lengths.sum() <= most:
        return baseline, steps
    counts = np.minimum(lengths, max(most // len(starts), _LEAST_IN_A_STRATUM))
    if counts.sum() > MOST_KNOTS:
        warn(f"With {len(starts):,} strata these curves have no limits. Ask for survival at a few times instead.")
        return baseline, None
    chosen = [start + _spaced(length, count) for start, length, count in zip(starts, lengths, counts, strict=True)]
    return baseline, take(steps, np.concatenate(chosen))


def up_to_knots(stratum: Ints, time: Floats, knots: Block) -> Bools:
    """Which of some steps add to the hazard at each knot (T, k)."""
    return np.asarray((stratum[:, None] == knots["stratum"]) & (time[:, None] <= knots["time"]))


def _steps(baseline: Baseline) -> Block:
    return concatenate([{name: piece[name] for name in ("stratum", "time")} for piece in baseline.pieces()])


def _spaced(length: int, count: int) -> Ints:
    if length <= count:
        return np.arange(length)
    return np.unique(np.rint(np.linspace(0, 1, count) ** 1.5 * (length - 1))).astype(np.intp)
