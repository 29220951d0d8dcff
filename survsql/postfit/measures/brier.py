"""The Brier score: the mean squared error of predicted risks, with weights for censoring (Graf et al., 1999)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.errors import DataError, check_choice
from survsql.postfit.measures.censoring import Censoring, Horizons, suited_to
from survsql.postfit.measures.scored import Predictions, Scored, paired, require_events, variances, with_limits
from survsql.results import Table, format_value, nan_to_null, result

MOST_TIMES = 200  # with limits, for which the covariance of every pair of times is kept


@result
class Brier(Table):
    """Brier scores: `time, brier, null_brier, explained`, and their limits if those were asked for.

    `null_brier` is the score of one risk for everyone. `explained` is the scaled score, 1 - brier / null_brier.

    Attributes
    ----------
    integrated
        The mean score from the first time to the last, by the trapezoid rule. None with only one time.
    integrated_std_err
        Its standard error, if limits were asked for.
    """

    integrated: float | None = None
    integrated_std_err: float | None = None

    def _notes(self) -> list[str]:
        if self.integrated is None or self.integrated_std_err is None:
            return list(self._footer)
        estimate, std_err = format_value(self.integrated), format_value(self.integrated_std_err)
        return [f"Integrated over these times = {estimate} (standard error {std_err})", *self._footer]


def brier_of(scored: Scored, *, limits: bool, at_horizon: str = "unknown") -> Brier:
    """The Brier score of predicted risks."""
    rows, times, level = scored.rows, scored.times, scored.conf_level
    check_choice("at_horizon", at_horizon, ("unknown", "event-free"))
    require_events(rows)
    if limits and len(times) > MOST_TIMES:
        raise DataError(f"Limits are given for at most {MOST_TIMES} times, and there are {len(times):,}. Give fewer.")
    progress.report("Scoring")
    rows = suited_to(rows, 3 * len(times)) if limits else rows
    censoring = Censoring(rows, rows.blocks, times, closing=at_horizon == "event-free")
    errors = partial(_squared_errors, horizons=censoring.horizons, risk=censoring.risk, each=scored.each)
    means, covariance = censoring.with_covariance(errors) if limits else (censoring.means(errors), None)
    null, brier, ones = censoring.risk * (1 - censoring.risk), means[1], np.ones(len(times))
    with np.errstate(all="ignore"):
        ratio = np.where(null > 0, brier / null, np.nan)
    columns = {"time": times, "brier": brier, "null_brier": null, "explained": 1 - ratio}
    trapezoid, spread = _trapezoid(times), np.nan
    if covariance is not None:
        covariance = covariance * scored.small_sample_factor
        columns |= with_limits(brier, variances(covariance, 0, ones), level)
        with np.errstate(all="ignore"):
            scaled = with_limits(1 - ratio, variances(covariance, ratio / null, -1 / null), level, -np.inf)
        columns |= {f"explained_{name}": values for name, values in scaled.items()}
        if scored.against is not None:
            columns |= paired(brier, means[2], variances(covariance, 0, ones, -1), level)
        own = slice(len(times), 2 * len(times))
        spread = float(np.sqrt(np.maximum(trapezoid @ covariance[own, own] @ trapezoid, 0)))
    integrated, std_err = (None if np.isnan(value) else float(value) for value in (trapezoid @ brier, spread))
    return Brier(
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        _table=nan_to_null(pl.DataFrame(columns)),
        _name="Brier score, weighted for censoring" + f", {100 * level:g}% limits" * limits,
        _footer=scored.notes,
        integrated=integrated,
        integrated_std_err=std_err,
    )


def _trapezoid(times: Floats) -> Floats:
    """The weights that give a mean over time."""
    gaps = np.diff(times, prepend=times[0], append=times[-1])
    return np.asarray((gaps[1:] + gaps[:-1]) / (2 * gaps.sum() or np.nan))


def _squared_errors(block: Block, horizons: Horizons, risk: Floats, each: Sequence[Predictions]) -> Floats:
    """Those of one risk for everyone, and then those of each set of predictions."""
    cases = horizons.cases(block)
    errors: Floats = np.array([cases - risk[:, None], *(cases - predictions(block) for predictions in each)])
    return errors * errors
