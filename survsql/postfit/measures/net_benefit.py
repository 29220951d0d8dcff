"""Net benefit, and the decision curve (Vickers et al., 2008).

Those whose predicted risk reaches a threshold p are treated. The share of them who fail by the horizon comes from their
own Kaplan-Meier curve or, with competing risks, Aalen and Johansen's. A false positive costs p / (1 - p) true ones.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats
from survsql.data.breaks import as_numbers
from survsql.data.fields import Numbers
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.sums import RiskSums
from survsql.errors import DataError
from survsql.postfit.measures.censoring import NONE_LEFT, suited_to
from survsql.postfit.measures.scored import Scored
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 2_000  # thresholds times horizons


@result
class NetBenefit(Table):
    """`time, threshold, net_benefit, treat_all, treated, true_positive, false_positive`, as shares of all subjects.

    The net benefit is NULL where none of those who would be treated is followed to the horizon.
    """

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the decision curve, beside those of treating everyone and of treating nobody.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").net_benefit(times=10).plot().get_ylabel()
        'Net benefit'
        """
        from survsql.plots.prediction.validation import plot_decision_curve

        return plot_decision_curve(self._table, ax)


def net_benefit_of(scored: Scored, thresholds: Numbers | None) -> NetBenefit:
    """The net benefit of predicted risks at each horizon and threshold."""
    times, asked = scored.checked().times, _thresholds(thresholds, len(scored.times))
    cuts = np.append(-1.0, asked)  # the first treats everyone
    progress.report("Net benefit")
    horizon = np.repeat(times, len(cuts))
    rows = suited_to(scored.rows, 2 * len(horizon))
    blocks = rows.blocks.with_columns(lambda block: {"risk": scored.predictions(block).T}, ["x", "offset", "stratum"])
    treated, followed = blocks.sum(partial(_treated_weights, cuts=cuts, horizon=horizon))
    risk, survival = np.zeros(len(horizon)), np.ones(len(horizon))
    steps = rows.arranged(blocks).sweep(partial(_terms, cuts=cuts), partial(_steps, horizon=horizon))
    for gained, kept in steps:  # from the latest chunk to the earliest
        risk, survival = gained + kept * risk, kept * survival
    risk[(treated > 0) & (followed == 0) & (survival > NONE_LEFT)] = np.nan
    share, failing = (treated / treated[0]).reshape(len(times), -1), risk.reshape(len(times), -1)
    true, false, odds = share * failing, share * (1 - failing), asked / (1 - asked)
    columns = {"net_benefit": true[:, 1:] - odds * false[:, 1:], "treat_all": true[:, :1] - odds * false[:, :1]}
    columns |= {"treated": share[:, 1:], "true_positive": true[:, 1:], "false_positive": false[:, 1:]}
    keys = {"time": np.repeat(times, len(asked)), "threshold": np.tile(asked, len(times))}
    return NetBenefit(
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        _table=nan_to_null(pl.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})),
        _name="Net benefit of treating those whose risk reaches a threshold",
        _footer=scored.notes,
    )


def _thresholds(given: Numbers | None, n_times: int) -> Floats:
    found = np.arange(1, 100) / 100 if given is None else np.unique(as_numbers(given, name="thresholds"))
    if not len(found) or not ((found >= 0) & (found < 1)).all():
        raise DataError(f"thresholds must be risks from 0 to below 1, such as 0.2 for 20%; got {given!r:.200}.")
    if len(found) * n_times > MOST_POINTS:
        raise DataError(f"There may be at most {MOST_POINTS:,} pairs of a time and a threshold. Give fewer of either.")
    return found


def _is_treated(block: Block, cuts: Floats) -> Floats:
    """(n, horizons times cuts)"""
    risk = block["risk"]
    return np.asarray(risk[:, :, None] >= cuts, float).reshape(len(risk), risk.shape[1] * len(cuts))


def _treated_weights(block: Block, cuts: Floats, horizon: Floats) -> tuple[Floats, Floats]:
    treated = _is_treated(block, cuts)
    return block["weight"] @ treated, block["weight"] @ (treated * (block["time"][:, None] >= horizon))


def _terms(block: Block, cuts: Floats) -> tuple[Floats, Floats]:
    treated = _is_treated(block, cuts)
    if "competing" in block:
        treated = np.hstack([treated, treated * (block["competing"] == 0)[:, None]])
    return np.zeros(len(treated)), treated


def _steps(sums: RiskSums, horizon: Floats) -> tuple[Floats, Floats]:
    """For one who is event-free when the chunk starts: the chance of becoming a case in it, and of staying so."""
    size = len(horizon)
    failing, cases = sums.failing_values[:, :size], sums.failing_values[:, -size:]
    counts = (sums.event_times.time[:, None] <= horizon) & (failing > 0)
    at_risk = np.where(counts, np.maximum(sums.at_risk_values[:, :size], failing), np.inf)
    survival = np.cumprod(np.vstack([np.ones(size), 1 - failing / at_risk]), axis=0)
    return (survival[:-1] * cases / at_risk).sum(axis=0), survival[-1]
