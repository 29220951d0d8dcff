"""Cox's partial likelihood, with Efron's or Breslow's handling of ties.

At a slot, let S0 and S1 be the sums of risk and of risk times x over those at risk, and E0 and E1 the same over
those who fail. The k-th of d tied events sees the denominator S0 - f E0, with f = k / d for Efron and 0 for Breslow.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets import Carried, Exposure, RiskSets, RiskSums
from survsql.numerics.efron import tie_means
from survsql.numerics.linear import independent_columns
from survsql.numerics.newton import Evaluation, Guide, Maximum, maximise
from survsql.numerics.sums import column_sums, cross_product, times_vector

FAR_LOG_RISK = 100.0  # sums of squared risks must stay within floating point's range


class Hazards:
    """What one band's risk sums imply, by slot. Those who fail at a slot get its increment less `spared`."""

    def __init__(self, sums: RiskSums, ties: str) -> None:
        self.sums = sums
        self.tied = np.flatnonzero(sums.slots.n_event > 1) if ties == "efron" else np.empty(0, np.intp)
        share = np.minimum(sums.failing[self.tied] / sums.at_risk[self.tied], 1)
        self.means = tie_means(sums.slots.n_event[self.tied], share)
        self.breslow = sums.slots.weight / sums.at_risk

    @cached_property
    def increment(self) -> Floats:
        """The baseline hazard's steps (T,)."""
        increment = self.breslow.copy()
        increment[self.tied] *= self.means.g
        return increment

    @cached_property
    def spared(self) -> Floats:
        """(T + 1,), the last for rows with no slot."""
        spared = np.zeros(len(self.breslow) + 1)
        spared[self.tied] = self.breslow[self.tied] * self.means.f_g
        return spared

    @cached_property
    def _ratios(self) -> tuple[Floats, Floats]:
        """S1 / S0 at every slot, and E1 / S0 at the tied ones."""
        at_risk = self.sums.at_risk[:, None]
        return self.sums.at_risk_values / at_risk, self.sums.failing_values[self.tied] / at_risk[self.tied]

    def _mix(self, of_at_risk: Floats, of_failing: Floats) -> Floats:
        whole, failing = self._ratios
        return of_at_risk[:, None] * whole[self.tied] - of_failing[:, None] * failing

    @cached_property
    def mean(self) -> Floats:
        """The risk set's mean of the values, averaged over the tied events (T, q)."""
        mean = self._ratios[0].copy() if len(self.tied) else self._ratios[0]
        mean[self.tied] = self._mix(self.means.g, self.means.f_g)
        return mean

    @cached_property
    def mean_increment(self) -> Floats:
        """The hazard's steps times the means (T, q)."""
        mean = self._ratios[0].copy()
        mean[self.tied] = self._mix(self.means.g2, self.means.f_g2)
        return mean * self.breslow[:, None]

    @cached_property
    def mean_spared(self) -> Floats:
        """As `spared`, for `mean_increment` (T + 1, q)."""
        spared = np.zeros((len(self.breslow) + 1, self._ratios[0].shape[1]))
        spared[self.tied] = self._mix(self.means.f_g2, self.means.f2_g2) * self.breslow[self.tied, None]
        return spared

    def log_denominators(self) -> float:
        """The weighted sum, over events, of the logarithm of the risk that each sees."""
        weight = self.sums.slots.weight
        return float(weight @ np.log(self.sums.at_risk) - weight[self.tied] @ self.means.log_g)

    def mean_total(self) -> Floats:
        """The weighted sum, over events, of the mean that each sees (q,)."""
        at_failures = self.sums.failing_values[self.tied]
        return column_sums(self.increment, self.sums.at_risk_values) - column_sums(self.spared[self.tied], at_failures)

    def mean_products(self, factor: Floats | float = 1.0) -> Floats:
        """The weighted sum, over events, of the outer product of the mean that each sees, times `factor` (T,)."""
        whole, failing = self._ratios
        weight = self.sums.slots.weight * factor
        tied_weight = weight[self.tied]
        weight[self.tied] *= self.means.g2
        mixed = cross_product(whole[self.tied], tied_weight * self.means.f_g2, failing)
        return cross_product(whole, weight) - mixed - mixed.T + cross_product(failing, tied_weight * self.means.f2_g2)


@dataclass(frozen=True)
class Predictor:
    """A block's log risk, x'b plus the offset, and its x. It holds no rows, so it can be sent to where they are."""

    beta: Floats
    shift: float = 0.0  # subtracted, to keep exp() in range; it cancels in the partial likelihood
    columns: Bools | None = None  # the columns of x that take part, if not all
    mean_offset: float = 0.0  # subtracted from the offset first, so that a large one costs no precision

    def log_risk(self, block: Block) -> Floats:
        """(n,)"""
        log_risk = times_vector(block["x"], self.beta) if self.beta.any() else np.zeros(len(block["weight"]))
        log_risk -= self.shift
        return log_risk + (block["offset"] - self.mean_offset) if "offset" in block else log_risk

    def values(self, block: Block) -> Floats:
        """(n, q)"""
        return block["x"] if self.columns is None else block["x"].compress(self.columns, axis=1)

    def with_values(self, block: Block) -> tuple[Floats, Floats]:
        """The terms for sums of risk and of risk times x."""
        return self.log_risk(block), self.values(block)

    def alone(self, block: Block) -> tuple[Floats, None]:
        """The terms for sums of risk only."""
        return self.log_risk(block), None


@dataclass(frozen=True)
class PartialLikelihood:
    """The partial likelihood of some arranged rows. `mean` is that of their x, and `mean_offset` of their offset."""

    risk_sets: RiskSets
    ties: str
    mean: Floats
    mean_offset: float = 0.0
    observed: tuple[Floats, float, float] | None = field(default=None, kw_only=True)  # `_observed`, if known

    def predictor(self, beta: Floats, columns: Bools | None = None) -> Predictor:
        """The log risk at these coefficients, zero for the average row unless outliers put that out of range."""
        x, _, weight = self._observed
        return Predictor(beta, usable_shift(beta, self.mean, x / weight), columns, self.mean_offset)

    def loglik(self, beta: Floats) -> float:
        """The log-likelihood alone, at a fraction of the cost of `evaluate`."""
        predictor = self.predictor(beta)
        denominators = self.risk_sets.sweep(
            predictor.alone, lambda sums: Hazards(sums, self.ties).log_denominators(), tied_only=True
        )
        return self._log_numerators(predictor) - total(denominators)

    def score(self, beta: Floats) -> Floats:
        """The score alone, at about a third of the cost of `evaluate`."""
        predictor = self.predictor(beta)
        if len(self.risk_sets.bands) == 1:  # few slots, so their means are cheap
            (expected,) = self.risk_sets.sweep(
                predictor.with_values, lambda sums: Hazards(sums, self.ties).mean_total()
            )
            return np.asarray(self._observed[0] - expected)

        def increments(sums: RiskSums) -> tuple[Floats, Floats]:
            hazards = Hazards(sums, self.ties)
            return hazards.increment, hazards.spared

        return self._observed[0] - self.risk_sets.integral(predictor.with_values, increments)

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood, score and information."""
        return self._evaluate(parameters, None)[0]

    def maximise(
        self, start: Floats | None = None, free: Bools | None = None, *, guide: Guide | None = None, rough: bool = False
    ) -> Maximum:
        """Fit the `free` coefficients, less any that are aliased; the others stay at `start`."""
        start = np.zeros(len(self.mean)) if start is None else start.copy()
        free = np.ones(len(start), bool) if free is None else free.copy()
        asked = free.copy()
        columns = None if asked.all() else asked
        first, squares, weight = self._evaluate(start, columns)
        inner = np.ix_(asked, asked)
        free[asked] = independent_columns(first.information[inner], squares[asked])
        if start[asked & ~free].any() or (not first.is_finite and start[asked].any()):
            return self.maximise(np.where(asked, 0.0, start), asked)  # the start was no help
        scale = np.sqrt(np.abs(squares) / weight)
        return maximise(
            lambda beta: self._evaluate(beta, columns)[0],
            start,
            free=free,
            scale=scale,
            weight=weight,
            first=first,
            guide=guide,
            rough=rough,
        )

    def carried_hazard(self, predictor: Predictor) -> Carried:
        """What an `Exposure` to the baseline hazard needs from earlier bands."""
        return self.risk_sets.carried(predictor.alone, lambda sums: Hazards(sums, self.ties).increment)

    @property
    def event_weight(self) -> float:
        """The total weight of the events."""
        return self._observed[2]

    @cached_property
    def _observed(self) -> tuple[Floats, float, float]:
        """The weighted sums over events of x, of the offset less its mean, and of 1."""
        return self.observed or self.risk_sets.sum_blocks(partial(_event_sums, self.mean_offset))

    def _log_numerators(self, predictor: Predictor) -> float:
        x, offset, weight = self._observed
        return float(x @ predictor.beta) + offset - weight * predictor.shift

    def _evaluate(self, beta: Floats, columns: Bools | None) -> tuple[Evaluation, Floats, float]:
        """Also the information's diagonal before the means are taken out, and the total weight of the events.

        The information is X' diag(expected events) X less the means' outer products: no p-by-p matrix per slot.
        """
        predictor = self.predictor(beta, columns)
        carried = self.carried_hazard(predictor)

        def visit(sums: RiskSums) -> tuple[float, Floats, Floats, Floats]:
            hazards = Hazards(sums, self.ties)
            exposure = Exposure(sums, hazards.increment, carried)
            squares = sums.band.blocks.sum(partial(_expected_squares, predictor, exposure, hazards.spared))
            return hazards.log_denominators(), hazards.mean_total(), squares, hazards.mean_products()

        denominators, expected, squares, means = total(
            self.risk_sets.sweep(predictor.with_values, visit, tied_only=True)
        )
        observed, _, weight = self._observed
        loglik = self._log_numerators(predictor) - denominators
        chosen = np.ones(len(beta), bool) if columns is None else columns
        full = Evaluation(loglik, np.zeros(len(beta)), np.zeros((len(beta), len(beta))))
        diagonal = np.zeros(len(beta))
        with np.errstate(all="ignore"):
            information = squares - means
            full.score[chosen], diagonal[chosen] = observed[chosen] - expected, np.diag(squares)
            full.information[np.ix_(chosen, chosen)] = (information + information.T) / 2
        return full, diagonal, weight


def usable_shift(beta: Floats, mean: Floats, event_mean: Floats) -> float:
    """x'b at the mean of the rows or, if an outlier has dragged that far from the risk sets, at that of the events."""
    return float((mean if abs((event_mean - mean) @ beta) <= FAR_LOG_RISK else event_mean) @ beta)


def expected_events(block: Block, log_risk: Floats, exposure: Exposure, spared: Floats) -> Floats:
    """Each row's cumulative hazard over its time at risk, before weighting."""
    return np.asarray(np.exp(log_risk) * (exposure.of(block, log_risk) - spared.take(block["stop"]) * block["event"]))


def _event_sums(mean_offset: float, block: Block) -> tuple[Floats, float, float]:
    observed = block["weight"] * block["event"]
    offset = float(observed @ (block["offset"] - mean_offset)) if "offset" in block else 0.0
    return column_sums(observed, block["x"]), offset, float(observed.sum())


def _expected_squares(predictor: Predictor, exposure: Exposure, spared: Floats, block: Block) -> Floats:
    log_risk, x = predictor.with_values(block)
    return cross_product(x, block["weight"] * expected_events(block, log_risk, exposure, spared))
