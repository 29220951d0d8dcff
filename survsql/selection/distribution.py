"""The distribution of a score over some rows: where its quantiles cut it, and its histogram."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from survsql.arrays import Floats
from survsql.data.fields import Field
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.data.study import Study
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import DataError, quiet
from survsql.numerics.sums import sum_by_index
from survsql.selection.scale import value_quantiles
from survsql.selection.scores import Score

_BARS = 30


def quantile_breaks(study: Study, score: Score, probs: Floats) -> tuple[float, ...]:
    """Cuts midway between each quantile and the next higher score, or the next lower one if it is the highest."""
    with quiet(), _scored(study, score) as rows:
        *found, most = value_quantiles(rows, np.append(probs, 1))
        below, up_to, n = rows.blocks.sum(partial(_counts_to, values=np.array(found)))
        shares = np.unique(np.where(np.array(found) < most, up_to, below)) / n
        shares = shares[shares > 0]
        if not len(shares):
            raise DataError("Every row has the same score, so there are no risk groups.")
        # A share of 1e-11 more is the next score, whatever the weights.
        sides = value_quantiles(rows, np.concatenate([shares, np.minimum(shares * (1 + 1e-11), 1)]))
    return tuple(np.unique(sides.reshape(2, -1).mean(axis=0)).tolist())


def histogram(study: Study, score: Score) -> tuple[Floats, Floats]:
    """The bars' edges and heights. Whole scores in a short range get a bar each."""
    with _scored(study, score) as rows:
        least, most = value_quantiles(rows, np.array([0.0, 1.0]))
        if least == most or (least.is_integer() and most.is_integer() and 1 < most - least <= 2 * _BARS):
            edges = np.arange(least - 0.5, most + 1)
        else:
            edges = np.linspace(least, most, _BARS + 1)
        return edges, rows.blocks.sum(partial(_bars, edges=edges))


@contextmanager
def _scored(study: Study, score: Score) -> Iterator[ModelRows]:
    with score.read_by(study, Field("score", "score", "number", score.sql)).open() as cohort:
        yield load_rows(cohort, [], extra={"value": "score"})


def _counts_to(block: Block, values: Floats) -> tuple[Floats, Floats, float]:
    score, n = block["value"][:, None], frequency(block)
    return n @ (score < values), n @ (score <= values), float(n.sum())


def _bars(block: Block, edges: Floats) -> Floats:
    return sum_by_index(np.searchsorted(edges[1:-1], block["value"], "right"), len(edges) - 1, frequency(block))
