"""Cox's partial likelihood. `hazards.py` has the sums at each event time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets.sums import Carried, Exposure, RiskSets, RiskSums
from survsql.engine.row_values import RowValues
from survsql.fitting.bounds import Reach
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.models.cox.hazards import Hazards, LogRisk, expected_events
from survsql.models.cox.scores import row_scores, schoenfeld
from survsql.models.cox.sparse_sweep import sparse_sums, suits_sparse_sweep
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import column_sums, cross_product

FAR_LOG_RISK = 100.0  # sums of squared risks must stay within floating point's range


@dataclass(frozen=True)
class PartialLikelihood(Likelihood):
    """The partial likelihood of some arranged rows. `mean` is that of their x, and `mean_offset` of their offset."""

    risk_sets: RiskSets
    ties: str
    mean: Floats
    mean_offset: float = 0.0
    observed: tuple[Floats, float, float] | None = field(default=None, kw_only=True)  # `_observed`, if known

    @classmethod
    def of(cls, rows: ModelRows, ties: str) -> Self:
        """The partial likelihood of a cohort's rows."""
        known = None if rows.cohort.has("offset_term") or rows.risk_sets.is_levelled else rows.event_sums
        observed = None if known is None else (known[0], 0.0, known[1])
        return cls(rows.risk_sets, ties, rows.means - rows.centre, rows.mean_offset, observed=observed)

    def predictor(self, beta: Floats, columns: Bools | None = None) -> LogRisk:
        """The log risk at these coefficients, zero for the average row unless outliers put that out of range."""
        x, _, weight = self._observed
        return LogRisk(beta, usable_shift(beta, self.mean, x / weight), columns, self.mean_offset)

    def loglik(self, parameters: Floats) -> float:
        """The log-likelihood alone, at a fraction of the cost of `evaluate`."""
        if self._at_zero and not parameters.any():
            return self._at_zero[0]
        predictor = self.predictor(parameters)
        denominators = self.risk_sets.packed.sweep(
            predictor.alone, lambda sums: Hazards(sums, self.ties).log_denominators(), tied_only=True
        )
        return self._log_numerators(predictor) - total(denominators)

    def score(self, parameters: Floats, wanted: Bools) -> Floats:
        """The score alone, at about a third of the cost of `evaluate`."""
        predictor = self.predictor(parameters)
        first, *others = self.risk_sets.chunks
        if not (others or first.blocks.is_sparse):  # few event times and columns, so their means are cheap
            (expected,) = self.risk_sets.packed.sweep(
                predictor.with_values, lambda sums: Hazards(sums, self.ties).mean_total()
            )
            return np.asarray(self._observed[0] - expected)

        def increments(sums: RiskSums) -> tuple[Floats, Floats]:
            hazards = Hazards(sums, self.ties)
            return hazards.increment, hazards.efron_correction

        return self._observed[0] - self.risk_sets.packed.integral(predictor.with_values, increments)

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        return self._evaluate(parameters, None if wanted is None or wanted.all() else wanted)[0]

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        return self.from_information(*self._evaluate(point, None if wanted.all() else wanted))

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        predictor = self.predictor(parameters)
        return RowValues.over(self.risk_sets, predictor.with_values, row_scores(self.risk_sets, predictor, self.ties))

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        predictor = self.predictor(parameters)
        carried = self.carried_hazard(predictor)

        def prepare(sums: RiskSums) -> Callable[[Block], Floats]:
            hazards = Hazards(sums, self.ties)
            return partial(_row_events, predictor, Exposure(sums, hazards.increment, carried), hazards.efron_correction)

        return RowValues.over(self.risk_sets, predictor.alone, prepare)

    def event_residuals(self, parameters: Floats) -> RowValues[Block]:
        predictor = self.predictor(parameters)
        return RowValues.over(
            self.risk_sets,
            predictor.with_values,
            lambda sums: partial(_schoenfeld, predictor, Hazards(sums, self.ties).mean),
        )

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        return self._reach.rate(information[np.ix_(mask, mask)], mask)

    @cached_property
    def _at_zero(self) -> list[float]:
        """The null log-likelihood, once a search has started from there."""
        return []

    @cached_property
    def _reach(self) -> Reach:
        return Reach.of(self.risk_sets.sum_blocks, self.mean)

    def carried_hazard(self, predictor: LogRisk) -> Carried:
        """What an `Exposure` to the baseline hazard needs from earlier chunks."""
        return self.risk_sets.packed.carried(predictor.alone, lambda sums: Hazards(sums, self.ties).increment)

    @property
    def event_weight(self) -> float:
        """The total weight of the events."""
        return self._observed[2]

    @cached_property
    def _observed(self) -> tuple[Floats, float, float]:
        """The weighted sums over events of x, of the offset less its mean, and of 1."""
        return self.observed or self.risk_sets.packed.sum_blocks(partial(_event_sums, self.mean_offset))

    def _log_numerators(self, predictor: LogRisk) -> float:
        x, offset, weight = self._observed
        return float(x @ predictor.beta) + offset - weight * predictor.shift

    def _evaluate(self, beta: Floats, columns: Bools | None) -> tuple[Evaluation, Floats]:
        """Also the information's diagonal before the means are taken out.

        The information is X' diag(expected events) X less the means' outer products: no p-by-p matrix per event time.
        """
        predictor = self.predictor(beta, columns)
        carried = self.carried_hazard(predictor)

        def visit(sums: RiskSums) -> tuple[float, Floats, Floats, Floats]:
            hazards = Hazards(sums, self.ties)
            exposure = Exposure(sums, hazards.increment, carried)
            squares = sums.chunk.blocks.sum(partial(_expected_squares, predictor, exposure, hazards.efron_correction))
            return hazards.log_denominators(), hazards.mean_total(), squares, hazards.mean_products()

        if suits_sparse_sweep(self.risk_sets):
            denominators, expected, squares, means = sparse_sums(self.risk_sets, predictor, self.ties, carried)
        else:
            denominators, expected, squares, means = total(
                self.risk_sets.packed.sweep(predictor.with_values, visit, tied_only=True)
            )
        observed = self._observed[0]
        loglik = self._log_numerators(predictor) - denominators
        if not beta.any():
            self._at_zero[:] = [loglik]
        with np.errstate(all="ignore"):
            information = squares - means
            score = (observed if columns is None else observed[columns]) - expected
            information = (information + information.T) / 2
        if columns is None:
            return Evaluation(loglik, score, information), squares.diagonal().copy()
        full, diagonal = Evaluation(loglik, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))), np.zeros(len(beta))
        full.score[columns], diagonal[columns] = score, np.diag(squares)
        full.information[np.ix_(columns, columns)] = information
        return full, diagonal


def usable_shift(beta: Floats, mean: Floats, event_mean: Floats) -> float:
    """x'b at the mean of the rows or, if an outlier has dragged that far from the risk sets, at that of the events."""
    return float((mean if abs((event_mean - mean) @ beta) <= FAR_LOG_RISK else event_mean) @ beta)


def _event_sums(mean_offset: float, block: Block) -> tuple[Floats, float, float]:
    observed = block["weight"] * block["event"]
    offset = float(observed @ (block["offset"] - mean_offset)) if "offset" in block else 0.0
    return column_sums(observed, block["x"]), offset, float(observed.sum())


def _expected_squares(predictor: LogRisk, exposure: Exposure, efron_correction: Floats, block: Block) -> Floats:
    log_risk, x = predictor.with_values(block)
    return cross_product(x, block["weight"] * expected_events(block, log_risk, exposure, efron_correction))


def _row_events(predictor: LogRisk, exposure: Exposure, efron_correction: Floats, block: Block) -> Floats:
    return np.column_stack(
        [block["event"], expected_events(block, predictor.log_risk(block), exposure, efron_correction)]
    )


def _schoenfeld(predictor: LogRisk, mean: Floats, block: Block) -> Block:
    events, residuals = schoenfeld(block, predictor, mean)
    return {"key": block["row"][events], "values": residuals}
