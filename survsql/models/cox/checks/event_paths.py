"""Risk groups' observed and expected events as time passes, for Arjas's plot."""

from functools import partial

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets.sums import RiskSums
from survsql.models.cox.checks.time_grid import TimeGrid
from survsql.models.cox.hazards import Hazards, LogRisk
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.numerics.sums import sum_by_index
from survsql.postfit.diagnostics.risk_groups import EventPaths


def event_paths(likelihood: PartialLikelihood, predictor: LogRisk, size: int) -> EventPaths:
    """At each event time, a group is expected to have its share of the risk set's risk."""
    grid = TimeGrid.of(likelihood.risk_sets)

    def visit(sums: RiskSums) -> tuple[Floats, Floats]:
        expected = grid.sums(sums.event_times.time, sums.event_times.weight, Hazards(sums, likelihood.ties).mean)
        return sums.chunk.blocks.sum(partial(_observed, grid=grid, size=size)), expected

    observed, expected = total(likelihood.risk_sets.sweep(partial(_membership, predictor=predictor, size=size), visit))
    return EventPaths(np.cumsum(observed, axis=0), np.cumsum(expected, axis=0), grid.thinned)


def _membership(block: Block, predictor: LogRisk, size: int) -> tuple[Floats, Floats]:
    return predictor.log_risk(block), np.eye(size).take(block["risk_group"], axis=0)


def _observed(block: Block, grid: TimeGrid, size: int) -> Floats:
    event = block["event"]
    place = grid.place(block["time"][event]) * size + block["risk_group"][event]
    return sum_by_index(place, len(grid.times) * size, block["weight"][event]).reshape(-1, size)
