"""The Brier score: the mean squared error of predicted survival, with weights for censoring (Graf et al., 1999).

An event at T weighs S(T-) / Y(T), where S is the Kaplan-Meier curve and Y the number at risk, and those still alive at
t share S(t). Without late entry these are the inverse probabilities of not being censored, over n.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats
from survsql.data.rows.model_rows import ModelRows
from survsql.engine import tuning
from survsql.engine.blocks import Block, take
from survsql.engine.parallel import total
from survsql.engine.risk_sets.sums import RiskSums
from survsql.errors import DataError, count_of
from survsql.results import Table, nan_to_null

_NONE_LEFT = 1e-10  # a share of survivors below this is rounding error


def brier_score(rows: ModelRows, times: Floats, survival: Callable[[Block], Floats]) -> Table:
    """The score at k times. `survival` gives a block's predictions (n, k); it finds the stratum under `curve`."""
    if not rows.tally.n_events:
        raise DataError(f"There are no events in {count_of(rows.tally.n, 'row')}, so there is nothing to score.")
    progress.report("Scoring")
    risk_sets = rows.arranged(rows.blocks.with_columns(_pooled, without=["stratum"]))
    carried = risk_sets.carried(_unit_risk, _log_steps)

    def visit(sums: RiskSums) -> Floats:
        before = np.cumsum(np.append(carried[sums.index].get(0, 0.0), _log_steps(sums)[:-1]))
        event_weight = np.append(np.exp(before) / sums.at_risk, 0.0)
        return sums.chunk.blocks.sum(partial(_errors, times=times, survival=survival, event_weight=event_weight))

    failed, of_failed, alive, of_alive, competing = total(risk_sets.sweep(_unit_risk, visit))
    with np.errstate(all="ignore"):
        left = np.where(1 - failed > _NONE_LEFT, 1 - failed, 0.0)
        brier = of_failed + np.where(left > 0, left * of_alive / alive, 0.0)
        null = np.where(np.isnan(brier), np.nan, (left + competing) * (1 - left - competing))
        explained = np.where(null > 0, 1 - brier / null, np.nan)
    table = pl.DataFrame({"time": times, "brier": brier, "null_brier": null, "explained": explained})
    late = ["With late entry, each row is scored as if it had had its covariates since time 0."]
    return Table(
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        _table=nan_to_null(table),
        _name="Brier score, weighted for censoring",
        _footer=late if rows.cohort.has("entry") else [],
    )


def _pooled(block: Block) -> Block:
    """One censoring distribution serves all the strata."""
    return {"curve": block["stratum"]} if "stratum" in block else {}


def _unit_risk(block: Block) -> tuple[Floats, None]:
    return np.zeros(len(block["weight"])), None


def _log_steps(sums: RiskSums) -> Floats:
    return np.asarray(np.log1p(-np.minimum(sums.event_times.weight / sums.at_risk, 1)))


def _errors(block: Block, times: Floats, survival: Callable[[Block], Floats], event_weight: Floats) -> Floats:
    """(5, k): the weight and the squared error of those who have failed, and of those known to be alive.

    Last is the weight of failures of a `competing` cause, which count as right for a prediction of 1.
    """
    sums = np.zeros((5, len(times)))
    step = max(1, 2 * tuning.BLOCK_ROWS // len(times))
    for start in range(0, len(block["weight"]), step):
        rows = take(block, slice(start, start + step))
        predicted, time = survival(rows), rows["time"][:, None]
        failed = rows["event"][:, None] & (time <= times)
        alive = (time >= times) & ~failed
        if "entry" in rows:
            alive &= rows["entry"][:, None] < times
        weight = np.maximum(rows["weight"], 0)  # without the entry corrections
        of_event = weight * event_weight[rows["stop"]]
        competing = rows.get("competing", np.zeros(len(weight)))
        sums[:2] += of_event @ failed, of_event @ (failed * (predicted - competing[:, None]) ** 2)
        sums[4] += (of_event * competing) @ failed
        sums[2:4] += weight @ alive, weight @ (alive * (1 - predicted) ** 2)
    return sums
