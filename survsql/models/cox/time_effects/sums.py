"""Risk-set sums on one panel of time, where the log risk of row i is a_i + c_i u and u runs from -1 to 1.

exp(c u) is interpolated at a few nodes u_m, as the sum of L_m(u) exp(c u_m). So a risk-set sum at an event time is
a mixture, with the weights L_m, of ordinary risk-set sums at the nodes, and no row is paired with an event time.
The nodes are enough for every row's relative error to be under `TOLERANCE`. Where c u is constant one node is exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.sums import Carried, Exposure, RiskSums
from survsql.models.cox.hazards import Hazards, LogRisk
from survsql.numerics import chebyshev
from survsql.numerics.sums import cross_product

TOLERANCE = 1e-12
LARGEST_RATE = 3.0  # of |c|; beyond it the mixture would cancel digits, and the panel is split


@dataclass(frozen=True)
class PanelRisk:
    """A block's risks on a panel. It holds no rows, so it can be sent to where they are."""

    middle: LogRisk  # a
    rate: Floats  # c is x'rate - shift
    shift: float
    nodes: Floats  # (M,)

    def slope(self, block: Block) -> Floats:
        """c (n,)"""
        return np.asarray(block["x"] @ self.rate - self.shift)

    def alone(self, block: Block) -> tuple[Floats, Floats]:
        """The terms for sums of risk at each node: a, and exp(c u_m) (n, M)."""
        return self.middle.log_risk(block), np.exp(np.outer(self.slope(block), self.nodes))

    def with_values(self, block: Block) -> tuple[Floats, Floats]:
        """The terms for sums of risk and of risk times x at each node (n, M (1 + p))."""
        log_risk, factors = self.alone(block)
        values = np.column_stack([np.ones(len(log_risk)), block["x"]])
        return log_risk, np.einsum("im,ij->imj", factors, values).reshape(len(log_risk), -1)


class PanelHazards:
    """One chunk's `Hazards` on a panel. Slots outside the panel have no events."""

    def __init__(self, sums: RiskSums, inside: Bools, u: Floats, n_nodes: int, ties: str) -> None:
        self.sums, self.inside, self.u = sums, inside, u
        self.mixture = chebyshev.lagrange_weights(u, n_nodes) * inside[:, None]
        at_risk, failing = (
            np.einsum("tm,tmj->tj", self.mixture, values.reshape(len(u), n_nodes, -1))
            for values in (sums.at_risk_values, sums.failing_values)
        )
        at_risk[~inside] = 1
        event_times = replace(
            sums.event_times, n_event=sums.event_times.n_event * inside, weight=sums.event_times.weight * inside
        )
        mixed = RiskSums(
            sums.index, sums.chunk, event_times, at_risk[:, 0], at_risk[:, 1:], failing[:, 0], failing[:, 1:], None
        )
        self.hazards = Hazards(mixed, ties)

    def increments(self) -> Floats:
        """Each node's share of the hazard's steps (T, M)."""
        return np.asarray(self.mixture * self.hazards.increment[:, None])

    def mean_increments(self) -> Floats:
        """Each node's share of the steps times the means (T, M p)."""
        return np.asarray(np.einsum("tm,tj->tmj", self.mixture, self.hazards.mean_increment).reshape(len(self.u), -1))

    def rows(self, risk: PanelRisk, carried: Carried) -> "PanelRows":
        """What the chunk's rows need."""
        exposure = Exposure(self.sums, self.increments(), carried)
        return PanelRows(
            risk, exposure, np.append(self.inside, False), np.append(self.u, 0.0), self.hazards.efron_correction
        )


@dataclass(frozen=True)
class PanelRows:
    """Sums over the rows of one chunk. The tables are by event time, with a last entry for rows that have none."""

    risk: PanelRisk
    exposure: Exposure
    inside: Bools
    u: Floats
    efron_correction: Floats

    def counts(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """Each row's log risk at exit (n,), and its observed and expected events times 1, u and u² (n, 3)."""
        log_risk, factors = self.risk.alone(block)
        u = self.u.take(block["stop"])
        failed = block["event"] & self.inside.take(block["stop"])
        at_exit, observed = log_risk + self.risk.slope(block) * u, np.vander(u, 3, True) * failed[:, None]
        expected = (factors * self.exposure.of(block, log_risk)) @ np.vander(self.risk.nodes, 3, True)
        expected *= np.exp(log_risk)[:, None]
        expected -= observed * (np.exp(at_exit) * self.efron_correction.take(block["stop"]))[:, None]
        return at_exit, observed, expected

    def summary(self, block: Block) -> tuple[float, Floats, Floats]:
        """The log numerators, the scores of x and u x (2, p), and x x' times expected 1, u and u² (3, p, p)."""
        at_exit, observed, expected = self.counts(block)
        x, weight = block["x"], block["weight"]
        squares = np.zeros((3, x.shape[1], x.shape[1]))
        for k in range(3 if len(self.risk.nodes) > 1 else 1):
            squares[k] = cross_product(x, weight * expected[:, k])
        return float((weight * observed[:, 0]) @ at_exit), ((observed - expected)[:, :2].T * weight) @ x, squares


@dataclass(frozen=True)
class PanelScores:
    """The score residuals of one chunk's rows on a panel, as `scores.RowScores` has them for constant effects."""

    rows: PanelRows
    mean_exposure: Exposure
    mean: Floats  # (T, p)
    mean_correction: Floats  # (T + 1, p)

    def of(self, block: Block) -> Floats:
        """(n, 2 p), for x and then u x, before weighting."""
        at_exit, observed, expected = self.rows.counts(block)
        log_risk, factors = self.rows.risk.alone(block)
        by_node = self.mean_exposure.of(block, log_risk).reshape(*factors.shape, -1)
        factors *= np.exp(log_risk)[:, None]
        scores = np.stack([np.einsum("im,imj->ij", w, by_node) for w in (factors, factors * self.rows.risk.nodes)], 1)
        scores += (observed - expected)[:, :2, None] * block["x"][:, None, :]
        failed = np.flatnonzero(observed[:, 0])
        stop = block["stop"][failed]
        seen = self.mean[stop] + self.mean_correction[stop] * np.exp(at_exit[failed, None])
        scores[failed] -= observed[failed, :2, None] * seen[:, None, :]
        return scores.reshape(len(scores), -1)
