"""The partial likelihood with coefficients that vary with time, summed panel by panel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.model_rows import ModelRows, Range, new_store
from survsql.engine.bands import arrange, frequency
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.regroup import sum_by_key
from survsql.engine.resize import resized
from survsql.engine.risk_sets import Exposure, RiskSets, RiskSums
from survsql.models.cox.likelihood import Predictor
from survsql.models.cox.time_effects.shapes import Panel, Shape, Smooth, coefficients_at, spread
from survsql.models.cox.time_effects.sums import LARGEST_RATE, TOLERANCE, PanelHazards, PanelRisk, PanelScores
from survsql.numerics import chebyshev
from survsql.numerics.linear import independent_columns
from survsql.numerics.newton import Evaluation, Maximum, maximise

_USUAL_NODES = 16  # for sizing blocks and bands


class _Part(NamedTuple):
    """One panel at some parameters."""

    risk: PanelRisk
    hazards: Callable[[RiskSums], PanelHazards]
    local: Floats  # (2 p, parameters) gives the coefficients of x and of u x


@dataclass(frozen=True)
class VaryingLikelihood:
    """The partial likelihood of some arranged rows, whose `varying` columns have effects of this shape."""

    risk_sets: RiskSets
    ties: str
    shape: Shape
    varying: tuple[int, ...]
    mean: Floats
    mean_offset: float
    extremes: Range

    @classmethod
    def of(cls, rows: ModelRows, ties: str, shape: Shape, varying: tuple[int, ...]) -> Self:
        """The likelihood of rows that are not yet arranged."""
        stores = partial(new_store, rows.cohort.session)
        width = (len(rows.centre) + 1) * (_USUAL_NODES if isinstance(shape, Smooth) else 1)
        risk_sets = rows.within_strata(RiskSets(arrange(resized(rows.blocks, width, stores()), width, stores)))
        extremes = risk_sets.sum_blocks(_block_range)
        return cls(risk_sets, ties, shape, varying, rows.means - rows.centre, rows.mean_offset, extremes)

    def event_times(self) -> Iterator[Floats]:
        """The event times, a band at a time."""
        return (band.slots().time for band in self.risk_sets.bands)

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood, score and information."""
        return self._evaluate(parameters)[0]

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """Fit the `free` parameters, less any that are aliased; the others stay at `start`."""
        start = np.zeros(len(self.mean) + len(self.varying) * len(self.shape.labels)) if start is None else start
        asked = np.ones(len(start), bool) if free is None else free
        first, squares, weight = self._evaluate(start)
        free = asked.copy()
        free[asked] = independent_columns(first.information[np.ix_(asked, asked)], squares[asked])
        if start[asked & ~free].any() or (not first.is_finite and start[asked].any()):
            return self.maximise(np.where(asked, 0.0, start), asked)  # the start was no help
        scale = np.sqrt(np.abs(squares) / weight)
        return maximise(self.evaluate, start, free=free, scale=scale, weight=weight, first=first)

    def score_squares(self, parameters: Floats, *, clustered: bool) -> Floats:
        """The sum of L L', where L is the score of a cluster or, in numbered rows, of a subject."""
        parts = self._parts(parameters)
        assert parts is not None
        scores = (block for part in parts for block in self._row_scores(part, clustered))
        n_rows = len(parts) * sum(band.blocks.n_rows for band in self.risk_sets.bands)
        return total(sum_by_key(scores, n_rows, self.risk_sets.budget, lambda keys, sums: sums.T @ sums))

    def _parts(self, parameters: Floats) -> list[_Part] | None:
        """None if the effects vary so steeply that the panels would be too many."""
        p, (low, high) = len(self.mean), (self.extremes.low, self.extremes.high)
        changes = spread(np.ones(len(self.shape.labels)), self.varying, p) @ parameters
        per_unit = float(np.abs(changes) @ (high - low)) / 2  # the largest |c| if g ran from -1 to 1
        panels = self.shape.panels(self.event_times, 2 * LARGEST_RATE / per_unit if per_unit else np.inf)
        return None if panels is None else [self._part(panel, parameters) for panel in panels]

    def _part(self, panel: Panel, parameters: Floats) -> _Part:
        p, (low, high) = len(self.mean), (self.extremes.low, self.extremes.high)
        local = np.vstack([coefficients_at(panel.level, self.varying, p), spread(panel.slope, self.varying, p)])
        beta, rate = np.split(local @ parameters, 2)
        # Two more nodes, because the derivatives interpolate u² exp(c u).
        needed = chebyshev.nodes_for_exponential(float(np.abs(rate) @ (high - low)) / 2, TOLERANCE) + 2
        nodes = chebyshev.nodes(needed) if panel.high > panel.low else np.zeros(1)
        middle = Predictor(beta, float(self.mean @ beta) + self.mean_offset)

        def hazards(sums: RiskSums) -> PanelHazards:
            return PanelHazards(sums, *panel.clock(self.shape.position(sums.slots.time)), len(nodes), self.ties)

        return _Part(PanelRisk(middle, rate, float(rate @ (high + low)) / 2, nodes), hazards, local)

    def _evaluate(self, parameters: Floats) -> tuple[Evaluation, Floats, float]:
        """Also the information's diagonal before the means are taken out, and the total weight of the events."""
        parts, size = self._parts(parameters), len(parameters)
        if parts is None:
            return Evaluation(-np.inf, np.zeros(size), np.zeros((size, size))), np.ones(size), 1.0
        loglik, score, squares, means, weight = total(map(self._panel_sums, parts))
        with np.errstate(all="ignore"):
            information = squares - means
            return Evaluation(loglik, score, (information + information.T) / 2), np.diag(squares), weight

    def _panel_sums(self, part: _Part) -> tuple[float, Floats, Floats, Floats, float]:
        carried = self.risk_sets.carried(part.risk.alone, lambda sums: part.hazards(sums).increments())

        def visit(sums: RiskSums) -> tuple[float, Floats, Floats, Floats, float]:
            panel = part.hazards(sums)
            numerators, score, squares = sums.band.blocks.sum(panel.rows(part.risk, carried).summary)
            means = np.array([panel.hazards.mean_products(panel.u**k) for k in range(3)])
            weight = float(panel.hazards.sums.slots.weight.sum())
            return numerators - panel.hazards.log_denominators(), score, squares, means, weight

        def by_parameter(moments: Floats) -> Floats:
            local: Floats = np.block([[moments[0], moments[1]], [moments[1], moments[2]]])
            return part.local.T @ local @ part.local

        loglik, score, squares, means, weight = total(self.risk_sets.sweep(part.risk.with_values, visit))
        return loglik, score.ravel() @ part.local, by_parameter(squares), by_parameter(means), weight

    def _row_scores(self, part: _Part, clustered: bool) -> Iterator[Block]:
        carried = self.risk_sets.carried(part.risk.alone, lambda sums: part.hazards(sums).increments())
        mean_carried = self.risk_sets.carried(part.risk.with_values, lambda sums: part.hazards(sums).mean_increments())

        def prepare(sums: RiskSums) -> Callable[[Block], Block]:
            panel = part.hazards(sums)
            exposure = Exposure(sums, panel.mean_increments(), mean_carried)
            scores = PanelScores(
                panel.rows(part.risk, carried), exposure, panel.hazards.mean, panel.hazards.mean_spared
            )
            return partial(_keyed_scores, scores=scores, local=part.local, clustered=clustered)

        return self.risk_sets.map_rows(part.risk.with_values, prepare)


def _block_range(block: Block) -> Range:
    return Range.of(block["x"])


def _keyed_scores(block: Block, scores: PanelScores, local: Floats, clustered: bool) -> Block:
    """Without clusters, scaled so that a row's square is the sum of its subjects' squares."""
    weight = block["weight"] if clustered else block["weight"] / np.sqrt(frequency(block))
    return {"key": block["cluster" if clustered else "row"], "values": scores.of(block) @ local * weight[:, None]}
