"""The check of proportional hazards by cumulative residuals (Lin, Wei and Ying, 1993).

U(t) is the sum of the Schoenfeld residuals r up to t. Under the model it behaves as W(t) - I(t) V W(end), where
W(t) sums G r over events with independent standard normal G, I(t) is the information up to t, and V = I(end)^-1.
Given the data, W's step over a stretch of time is normal with covariance sum r r'. So one draw for each stretch
replaces a draw for each event, and the rows are not needed to simulate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql import progress
from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.risk_sets.sums import RiskSums
from survsql.models.cox.checks.time_grid import TimeGrid
from survsql.models.cox.hazards import Hazards, LogRisk
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.cox.scores import schoenfeld
from survsql.numerics.linear import inverse
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_COLUMNS = 50
MOST_SIMULATIONS = 100_000
_PATHS_KEPT = 20
_AT_ONCE = 20  # simulations


@dataclass(frozen=True)
class ScoreProcess:
    """The observed and simulated processes, each column times the standard error of its coefficient."""

    grid: TimeGrid
    observed: Floats  # (K, p)
    paths: Floats  # (K, p, a few) the first of the simulated ones
    maxima: Floats  # (p, simulations) each one's largest absolute value

    @property
    def statistic(self) -> Floats:
        """The largest absolute value of each observed process."""
        return np.asarray(np.abs(self.observed).max(axis=0))

    @property
    def p_value(self) -> Floats:
        """The share of simulations that go as far; NaN for a process that cannot move."""
        share = (self.maxima >= self.statistic[:, None]).mean(axis=1)
        return np.where(self.maxima.max(axis=1) > 1e-6, share, np.nan)


@result
class CumulativeResiduals(Table):
    """The result of `cumulative_residuals`: for each coefficient, the supremum `statistic` and its `p_value`."""

    _process: ScoreProcess
    _columns: Sequence[str]

    def plot(self, terms: str | Sequence[str] | None = None, *, ax: Any = None) -> list["Axes"]:
        """Plot each observed process over twenty simulated ones. `terms` and `ax` are as for `ph_test().plot`.

        Examples
        --------
        >>> (panel,) = ss.cox(trial, "weeks", "relapsed", "arm").cumulative_residuals().plot()
        """
        from survsql.plots.checks import plot_score_process

        return plot_score_process(self._process, self._columns, terms, ax)


def score_process(likelihood: PartialLikelihood, predictor: LogRisk, simulations: int, seed: int) -> ScoreProcess:
    """Simulate the process of the predictor's columns. It takes a sweep for each of them."""
    grid = TimeGrid.of(likelihood.risk_sets)
    p = len(predictor.beta) if predictor.columns is None else int(predictor.columns.sum())
    by_column = [_steps(likelihood, predictor, grid, j, p) for j in range(p)]
    steps, squares, information = (np.stack(parts, axis=1) for parts in zip(*by_column, strict=True))
    information = np.cumsum(information, axis=0)
    covariance = inverse(information[-1])
    scale = np.sqrt(np.diag(covariance))  # from here on there are no units
    observed = np.cumsum(steps[:, :, 0], axis=0) * scale
    pull = information @ covariance * (scale[:, None] / scale)
    values, vectors = np.linalg.eigh(squares * np.outer(scale, scale))
    # The symmetric root, because it alone does not depend on the signs that rounding gives the eigenvectors.
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.mT
    random, maxima, kept = np.random.default_rng(seed), [], None
    for done in range(0, simulations, _AT_ONCE):
        progress.report("Simulating", done / simulations)
        draws = random.standard_normal((min(_AT_ONCE, simulations - done), len(grid.times), p))
        walk = np.cumsum(root @ draws.transpose(1, 2, 0), axis=0)
        paths = walk - pull @ walk[-1]
        maxima.append(np.abs(paths).max(axis=0))
        kept = paths[:, :, :_PATHS_KEPT] if kept is None else kept
    assert kept is not None
    return ScoreProcess(grid, observed, kept, np.hstack(maxima))


def _steps(
    likelihood: PartialLikelihood, predictor: LogRisk, grid: TimeGrid, j: int, p: int
) -> tuple[Floats, Floats, Floats]:
    """Over each stretch of the grid: the sum of r_j (K, 1), and row j of sum r r' and of the information (K, p)."""

    def visit(sums: RiskSums) -> tuple[Floats, Floats, Floats]:
        hazards, at_risk, failing = Hazards(sums, likelihood.ties), sums.at_risk_values, sums.failing_values
        squares = hazards.increment[:, None] * at_risk[:, p:] - hazards.efron_correction[:-1, None] * failing[:, p:]
        means = at_risk[:, [j]] * hazards.mean_increment[:, :p] - failing[:, [j]] * hazards.mean_correction[:-1, :p]
        mean = np.ascontiguousarray(hazards.mean[:, :p])
        found = sums.chunk.blocks.sum(partial(_residual_sums, predictor=predictor, mean=mean, grid=grid, j=j))
        return *found, grid.sums(sums.event_times.time, np.ones(len(mean)), squares - means)

    return total(likelihood.risk_sets.sweep(partial(_with_products, predictor=predictor, j=j), visit))


def _with_products(block: Block, predictor: LogRisk, j: int) -> tuple[Floats, Floats]:
    log_risk, x = predictor.with_values(block)
    return log_risk, np.hstack([x, x * x[:, [j]]])


def _residual_sums(block: Block, predictor: LogRisk, mean: Floats, grid: TimeGrid, j: int) -> tuple[Floats, Floats]:
    events, residuals = schoenfeld(block, predictor, mean)
    time, weight = block["time"][events], block["weight"][events]
    squared = weight**2 / frequency(block)[events]
    return grid.sums(time, weight, residuals[:, [j]]), grid.sums(time, squared * residuals[:, j], residuals)
