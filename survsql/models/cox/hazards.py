"""What the risk sets imply at some coefficients, with Efron's or Breslow's handling of ties.

At an event time, let S0 and S1 be the sums of risk and of risk times x over those at risk, and E0 and E1 the same over
those who fail. The k-th of d tied events sees the denominator S0 - f E0, with f = k / d for Efron and 0 for Breslow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.sums import Exposure, RiskSums, takes_packed
from survsql.numerics.efron import tie_means
from survsql.numerics.sums import column_sums, cross_product, exp, times_vector


class Hazards:
    """What a chunk's risk sums imply at each event time. Those who fail get the increment less `efron_correction`."""

    def __init__(self, sums: RiskSums, ties: str) -> None:
        self.sums = sums
        self.tied = np.flatnonzero(sums.event_times.n_event > 1) if ties == "efron" else np.empty(0, np.intp)
        share = np.minimum(sums.failing[self.tied] / sums.at_risk[self.tied], 1)
        self.means = tie_means(sums.event_times.n_event[self.tied], share)
        self.breslow = sums.event_times.weight / sums.at_risk

    @cached_property
    def increment(self) -> Floats:
        """The baseline hazard's steps (T,)."""
        increment = self.breslow.copy()
        increment[self.tied] *= self.means.g
        return increment

    @cached_property
    def efron_correction(self) -> Floats:
        """(T + 1,), the last for rows with no event time."""
        efron_correction = np.zeros(len(self.breslow) + 1)
        efron_correction[self.tied] = self.breslow[self.tied] * self.means.f_g
        return efron_correction

    @cached_property
    def _ratios(self) -> tuple[Floats, Floats]:
        """S1 / S0 at every event time, and E1 / S0 at the tied ones."""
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
    def mean_correction(self) -> Floats:
        """As `efron_correction`, for `mean_increment` (T + 1, q)."""
        efron_correction = np.zeros((len(self.breslow) + 1, self._ratios[0].shape[1]))
        efron_correction[self.tied] = self._mix(self.means.f_g2, self.means.f2_g2) * self.breslow[self.tied, None]
        return efron_correction

    def log_denominators(self) -> float:
        """The weighted sum, over events, of the logarithm of the risk that each sees."""
        weight = self.sums.event_times.weight
        return float(weight @ np.log(self.sums.at_risk) - weight[self.tied] @ self.means.log_g)

    def mean_total(self) -> Floats:
        """The weighted sum, over events, of the mean that each sees (q,)."""
        at_failures = self.sums.failing_values[self.tied]
        return column_sums(self.increment, self.sums.at_risk_values) - column_sums(
            self.efron_correction[self.tied], at_failures
        )

    def mean_products(self, factor: Floats | float = 1.0) -> Floats:
        """The weighted sum, over events, of the outer product of the mean that each sees, times `factor` (T,)."""
        whole, failing = self._ratios
        weight = self.sums.event_times.weight * factor
        tied_weight = weight[self.tied]
        weight[self.tied] *= self.means.g2
        mixed = cross_product(whole[self.tied], tied_weight * self.means.f_g2, failing)
        return cross_product(whole, weight) - mixed - mixed.T + cross_product(failing, tied_weight * self.means.f2_g2)


@dataclass(frozen=True)
class LogRisk:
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
        x = block["x"]
        if self.columns is None:
            return x
        is_by_columns = isinstance(x, np.ndarray) and x.strides[0] < x.strides[1]  # which `compress` would undo
        return x[:, self.columns] if is_by_columns else x.compress(self.columns, axis=1)

    @takes_packed
    def with_values(self, block: Block) -> tuple[Floats, Floats]:
        """The terms for sums of risk and of risk times x."""
        return self.log_risk(block), self.values(block)

    @takes_packed
    def alone(self, block: Block) -> tuple[Floats, None]:
        """The terms for sums of risk only."""
        return self.log_risk(block), None


def expected_events(block: Block, log_risk: Floats, exposure: Exposure, efron_correction: Floats) -> Floats:
    """Each row's cumulative hazard over its time at risk, before weighting."""
    expected = exposure.of(block, log_risk)
    expected -= efron_correction.take(block["stop"]) * block["event"]
    expected *= exp(log_risk)
    return expected
