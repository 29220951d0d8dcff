"""A cohort's rows, read for a Fine-Gray model."""

from dataclasses import replace

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.design import Design
from survsql.data.model_rows import ModelRows, load_rows
from survsql.data.rules import Tally
from survsql.engine.bands import frequency
from survsql.engine.blocks import Block, Blocks
from survsql.models.fine_gray.censoring import FAILED, Timeline
from survsql.models.fine_gray.likelihood import SubdistributionLikelihood


def read_rows(cohort: Cohort, design: Design) -> tuple[ModelRows, Floats]:
    """The rows, whose field `outcome` must be there, and the number of subjects with each outcome.

    Every exit is marked as an event, so that each gets a slot.
    """
    extra = {"event": "1::UTINYINT", "outcome": "coalesce(outcome, 0)::UTINYINT"}
    rows = load_rows(cohort, [column.sql for column in design.columns], extra=extra)
    counts = rows.blocks.sum(count_outcomes)
    return replace(rows, tally=Tally(rows.tally.n, counts[FAILED], rows.tally.dropped)), counts


def count_outcomes(block: Block) -> Floats:
    """The numbers censored, failing of the cause of interest, and failing of another."""
    return np.bincount(block["outcome"], frequency(block), 3).astype(float)


def likelihood_of(rows: ModelRows, sample: Blocks | None = None) -> SubdistributionLikelihood:
    """The likelihood of the rows, or of a sample of them."""
    timeline = Timeline.of(rows.risk_sets if sample is None else rows.arranged(sample))
    return SubdistributionLikelihood(timeline, rows.means - rows.centre, rows.mean_offset)
