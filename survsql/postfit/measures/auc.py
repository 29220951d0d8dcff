"""The area under the ROC curve at a horizon: cumulative cases and dynamic controls, weighted for censoring.

The controls are those who are event-free, and those who have failed of another cause (Blanche et al., 2013). A case's
placement is the share of the controls that have a lower score, and a control's the share of the cases with a higher
one. The area is the mean placement of either kind, and its influence function is that of the two means together.
"""

from functools import partial

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats
from survsql.data.rows.model_rows import new_store
from survsql.engine.blocks import Block, Blocks
from survsql.engine.risk_sets.pair_sums import sums_below
from survsql.postfit.measures.censoring import Censoring, Horizons, Weights, suited_to
from survsql.postfit.measures.scored import Scored, paired, variances, with_limits
from survsql.results import Table, nan_to_null


def auc_of(scored: Scored) -> Table:
    """`time, auc, std_err, lower, upper`, for scores that are higher for those expected to fail sooner."""
    progress.report("Ranking")
    times, level, count = scored.times, scored.conf_level, len(scored.each)
    rows = suited_to(scored.checked().rows, 2 * count * len(times))

    def scores(block: Block) -> Block:
        found = enumerate(predictions(block) for predictions in scored.each)
        return {f"score_{i}_{j}": score for i, each in found for j, score in enumerate(each)}

    slim = rows.blocks.with_columns(scores, without=["x", "offset", "stratum"])
    names = slim.sum(lambda block: dict.fromkeys(block, 1))
    censoring = Censoring(rows, slim, times)
    risk = np.where((censoring.risk > 0) & (censoring.risk < 1), censoring.risk, np.nan)
    blocks, placed = censoring.shares.rows(), []
    areas = np.zeros((count, len(times)))
    for i in range(count):
        shared = f"score_{i}_1" not in names
        for j, at in enumerate([slice(None)] if shared else [slice(j, j + 1) for j in range(len(times))]):
            horizons = Horizons(times[at], censoring.horizons.closing[at])
            weights = partial(_by_outcome, Weights(horizons, censoring.weights.event_free[at]), risk[at])
            placed.append(f"score_{i}_{j}")
            store, stored = new_store(rows.cohort.session), []
            for block, area in sums_below(blocks, placed[-1], weights, partial(_placed, placed[-1], horizons)):
                areas[i, at] += area
                stored.append(store.keep_block(block))
            blocks.store.close()
            blocks = Blocks(store, stored)
    centred = partial(_centred, names=placed, horizons=censoring.horizons, areas=areas, risk=risk)
    covariance = Censoring(rows, blocks, times).with_covariance(centred)[1] * scored.small_sample_factor
    areas, ones = np.where(np.isnan(risk), np.nan, np.clip(areas, 0, 1)), np.ones(len(times))
    columns = {"time": times, "auc": areas[0], **with_limits(areas[0], variances(covariance, ones), level)}
    if scored.against is not None:
        columns |= paired(areas[0], areas[1], variances(covariance, ones, -1), level)
    return Table(
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        _table=nan_to_null(pl.DataFrame(columns)),
        _name=f"Area under the ROC curve, weighted for censoring, {100 * level:g}% limits",
        _footer=scored.notes,
    )


def _by_outcome(weights: Weights, risk: Floats, block: Block) -> Floats:
    """(2 k, n): each row's share of all the cases, and then of all the controls."""
    weight, cases = weights(block) * block["weight"], weights.horizons.cases(block)
    of_cases = weight * cases
    return np.concatenate([of_cases / risk[:, None], (weight - of_cases) / (1 - risk[:, None])])


def _placed(name: str, horizons: Horizons, block: Block, weights: Floats, below: Floats) -> tuple[Block, Floats]:
    """The block with its placements in place of the score, and its part of the areas."""
    k = len(horizons.times)
    placement = np.where(horizons.cases(block), below[k:], 1 - below[:k])
    return {**block, name: placement.T}, np.einsum("kn,kn->k", weights[:k], below[k:])


def _centred(block: Block, names: list[str], horizons: Horizons, areas: Floats, risk: Floats) -> Floats:
    placements = np.concatenate([block[name].T for name in names]).reshape(*areas.shape, -1)
    factor = np.where(horizons.cases(block), 1 / risk[:, None], 1 / (1 - risk[:, None]))
    return np.asarray((placements - areas[:, :, None]) * factor)
