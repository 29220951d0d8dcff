"""The partial likelihood with coefficients that vary with time, summed panel by panel."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.rows.model_rows import ModelRows, Range
from survsql.engine.blocks import Block, concatenate, take
from survsql.engine.parallel import total
from survsql.engine.risk_sets.sums import Exposure, RiskSets, RiskSums
from survsql.engine.row_values import RowValues
from survsql.errors import DataError
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.models.cox.hazards import LogRisk
from survsql.models.cox.time_effects.shapes import Changes, Panel, Shape, Smooth, coefficients_at, spread
from survsql.models.cox.time_effects.sums import (
    LARGEST_RATE,
    TOLERANCE,
    PanelHazards,
    PanelRisk,
    PanelRows,
    PanelScores,
)
from survsql.numerics import chebyshev
from survsql.numerics.newton import Evaluation

_USUAL_NODES = 16  # for sizing blocks and chunks


class _Part(NamedTuple):
    """One panel at some parameters."""

    risk: PanelRisk
    hazards: Callable[[RiskSums], PanelHazards]
    local: Floats  # (2 p, parameters) gives the coefficients of x and of u x


@dataclass(frozen=True)
class VaryingLikelihood(Likelihood):
    """The partial likelihood of some arranged rows, whose coefficients change with time in this shape."""

    risk_sets: RiskSets
    ties: str
    shape: Shape
    changes: Changes
    mean: Floats
    mean_offset: float
    extremes: Range

    @classmethod
    def of(cls, rows: ModelRows, ties: str, shape: Shape, changes: Changes) -> Self:
        """The likelihood of rows that are not yet arranged."""
        width = (len(rows.centre) + 1) * (_USUAL_NODES if isinstance(shape, Smooth) else 1)
        risk_sets = rows.sized_for(width).risk_sets
        extremes = risk_sets.sum_blocks(_block_range)
        return cls(risk_sets, ties, shape, changes, rows.means - rows.centre, rows.mean_offset, extremes)

    def event_times(self) -> Iterator[Floats]:
        """The event times, a chunk at a time."""
        return (chunk.event_times().time for chunk in self.risk_sets.chunks)

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        return self._evaluate(parameters)[0]

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        return self.from_information(*self._evaluate(point))

    @cached_property
    def event_weight(self) -> float:
        return sum(float(chunk.event_times().weight.sum()) for chunk in self.risk_sets.chunks)

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        """A row's score is the sum of its scores on the panels."""
        return self._over_panels(parameters, self._row_scores)

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return self._over_panels(parameters, self._row_events)

    def steps(self, parameters: Floats) -> Block:
        """The baseline's steps in order, as `predictor.py` describes them."""
        parts = self._parts(parameters)
        if parts is None:
            raise DataError("The effects vary too steeply with time to give curves.")
        found = (self.risk_sets.sweep(part.risk.with_values, partial(self._steps, part)) for part in parts)
        steps = concatenate(list(itertools.chain.from_iterable(found)))
        return take(steps, np.lexsort((steps["time"], steps["stratum"])))

    def _steps(self, part: _Part, sums: RiskSums) -> Block:
        panel, times = part.hazards(sums), sums.event_times
        hazards, moved = panel.hazards, np.zeros((len(times), len(self.mean) + 1))
        if sums.chunk.displacement is not None:
            moved = sums.chunk.displacement[:].repeat(np.diff(times.starts, append=len(times)), axis=0)
        variance = hazards.breslow / hazards.sums.at_risk
        variance[hazards.tied] *= hazards.means.g2
        x, step = self.mean - moved[:, :-1], np.where(panel.inside, hazards.increment, 1.0)
        log_risk = part.risk.middle.log_risk({"x": x, "weight": step, "offset": self.mean_offset - moved[:, -1]})
        found = {"stratum": times.stratum, "time": times.time, "noise": variance / step**2}
        found["log_step"] = np.log(step) + log_risk + panel.u * part.risk.slope({"x": x})
        found |= {"mean": hazards.mean_increment / step[:, None] - x, "functions": self.shape.values(times.time)}
        return take(found, panel.inside)

    def _over_panels(self, parameters: Floats, values: Callable[[_Part], RowValues[Floats]]) -> RowValues[Floats]:
        parts = self._parts(parameters)
        assert parts is not None

        def each(visit: Callable[..., Any]) -> Iterator[Any]:
            return itertools.chain.from_iterable(values(part).each(visit) for part in parts)

        n_rows = len(parts) * sum(chunk.blocks.n_rows for chunk in self.risk_sets.chunks)
        return RowValues(each, n_rows, self.risk_sets.budget, several=True, split=True)

    def _parts(self, parameters: Floats) -> list[_Part] | None:
        """None if the effects vary so steeply that the panels would be too many."""
        p, (low, high) = len(self.mean), (self.extremes.low, self.extremes.high)
        changes = spread(np.ones(len(self.shape.labels)), self.changes, p) @ parameters
        per_unit = float(np.abs(changes) @ (high - low)) / 2  # the largest |c| if g ran from -1 to 1
        panels = self.shape.panels(self.event_times, 2 * LARGEST_RATE / per_unit if per_unit else np.inf)
        return None if panels is None else [self._part(panel, parameters) for panel in panels]

    def _part(self, panel: Panel, parameters: Floats) -> _Part:
        p, (low, high) = len(self.mean), (self.extremes.low, self.extremes.high)
        local = np.vstack([coefficients_at(panel.level, self.changes, p), spread(panel.slope, self.changes, p)])
        beta, rate = np.split(local @ parameters, 2)
        # Two more nodes, because the derivatives interpolate u² exp(c u).
        needed = chebyshev.nodes_for_exponential(float(np.abs(rate) @ (high - low)) / 2, TOLERANCE) + 2
        nodes = chebyshev.nodes(needed) if panel.high > panel.low else np.zeros(1)
        middle = LogRisk(beta, float(self.mean @ beta) + self.mean_offset)

        def hazards(sums: RiskSums) -> PanelHazards:
            return PanelHazards(sums, *panel.clock(self.shape.position(sums.event_times.time)), len(nodes), self.ties)

        return _Part(PanelRisk(middle, rate, float(rate @ (high + low)) / 2, nodes), hazards, local)

    def _evaluate(self, parameters: Floats) -> tuple[Evaluation, Floats]:
        """Also the information's diagonal before the means are taken out."""
        parts, size = self._parts(parameters), len(parameters)
        if parts is None:
            return Evaluation(-np.inf, np.zeros(size), np.zeros((size, size))), np.ones(size)
        loglik, score, squares, means = total(map(self._panel_sums, parts))
        with np.errstate(all="ignore"):
            information = squares - means
            return Evaluation(loglik, score, (information + information.T) / 2), np.diag(squares)

    def _panel_sums(self, part: _Part) -> tuple[float, Floats, Floats, Floats]:
        carried = self.risk_sets.carried(part.risk.alone, lambda sums: part.hazards(sums).increments())

        def visit(sums: RiskSums) -> tuple[float, Floats, Floats, Floats]:
            panel = part.hazards(sums)
            numerators, score, squares = sums.chunk.blocks.sum(panel.rows(part.risk, carried).summary)
            means = np.array([panel.hazards.mean_products(panel.u**k) for k in range(3)])
            return numerators - panel.hazards.log_denominators(), score, squares, means

        def by_parameter(moments: Floats) -> Floats:
            local: Floats = np.block([[moments[0], moments[1]], [moments[1], moments[2]]])
            return part.local.T @ local @ part.local

        loglik, score, squares, means = total(self.risk_sets.sweep(part.risk.with_values, visit))
        return loglik, score.ravel() @ part.local, by_parameter(squares), by_parameter(means)

    def _row_events(self, part: _Part) -> RowValues[Floats]:
        carried = self.risk_sets.carried(part.risk.alone, lambda sums: part.hazards(sums).increments())
        return RowValues.over(
            self.risk_sets,
            part.risk.alone,
            lambda sums: partial(_events, rows=part.hazards(sums).rows(part.risk, carried)),
        )

    def _row_scores(self, part: _Part) -> RowValues[Floats]:
        carried = self.risk_sets.carried(part.risk.alone, lambda sums: part.hazards(sums).increments())
        mean_carried = self.risk_sets.carried(part.risk.with_values, lambda sums: part.hazards(sums).mean_increments())

        def prepare(sums: RiskSums) -> Callable[[Block], Floats]:
            panel = part.hazards(sums)
            exposure = Exposure(sums, panel.mean_increments(), mean_carried)
            scores = PanelScores(
                panel.rows(part.risk, carried), exposure, panel.hazards.mean, panel.hazards.mean_correction
            )
            return partial(_by_parameter, scores=scores, local=part.local)

        return RowValues.over(self.risk_sets, part.risk.with_values, prepare)


def _block_range(block: Block) -> Range:
    return Range.of(block["x"])


def _by_parameter(block: Block, scores: PanelScores, local: Floats) -> Floats:
    return scores.of(block) @ local


def _events(block: Block, rows: PanelRows) -> Floats:
    _, observed, expected = rows.counts(block)
    return np.column_stack([observed[:, 0], expected[:, 0]])
