"""The middle of the sandwich variance, for any model."""

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.row_values import RowValues
from survsql.numerics.sums import cross_product


def score_squares(scores: RowValues[Floats], *, clustered: bool) -> Floats:
    """The sum of L L', where L is the weighted score of a cluster or, without clusters, of a subject.

    Rows whose scores are split must have `row`, by which the parts find each other.
    """
    if clustered or scores.split:
        return scores.then(_by_cluster if clustered else _by_row).sum_by_key(_squares)[0]
    return scores.then(_subject_squares).sum()


def cluster_squares(scores: RowValues[Floats]) -> tuple[Floats, int]:
    """The same by cluster, and the number of clusters."""
    return scores.then(_by_cluster).sum_by_key(_squares)


def _by_cluster(block: Block, scores: Floats) -> Block:
    return {"key": block["cluster"], "values": scores * block["weight"][:, None]}


def _by_row(block: Block, scores: Floats) -> Block:
    """Scaled so that a row's square is the sum of its subjects' squares."""
    scale = block["weight"] / np.sqrt(np.abs(frequency(block)))
    return {"key": block["row"], "values": scores * scale[:, None]}


def _subject_squares(block: Block, scores: Floats) -> Floats:
    return cross_product(scores, block["weight"] ** 2 / frequency(block))


def _squares(keys: Ints, sums: Floats) -> tuple[Floats, int]:
    return sums.T @ sums, len(keys)
