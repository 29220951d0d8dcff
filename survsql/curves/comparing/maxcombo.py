"""The MaxCombo test: the largest of four Fleming-Harrington statistics, referred to their joint normal law."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql import progress
from survsql.arrays import Floats
from survsql.curves.comparing.rank_counts import GroupCounts, tie_correction
from survsql.curves.comparing.rank_influence import robust_covariance
from survsql.curves.comparing.rank_sums import Weighting, Weights
from survsql.curves.influence import Units
from survsql.numerics.normal_maximum import maximum_tail
from survsql.numerics.sums import cross_product

# The first weight is the sum of the next two, so the four statistics span three dimensions.
EXPONENTS = ((0, 0), (1, 0), (0, 1), (1, 1))
_WEIGHTINGS = [Weighting("fleming-harrington", rho, gamma) for rho, gamma in EXPONENTS]


@dataclass(frozen=True)
class MaxCombo:
    """One of two groups' scores under each weight, and their covariance."""

    score: Floats  # (4,)
    covariance: Floats  # (4, 4)

    @classmethod
    def of(cls, counts: GroupCounts, units: Units | None, group: int) -> Self:
        """The covariance of two scores is the log-rank variance with the product of their weights."""
        score, covariance, weights = np.zeros(4), np.zeros((4, 4)), [Weights(each) for each in _WEIGHTINGS]
        for times in counts.times():
            progress.checkpoint()
            n, d = times.n_risk.sum(axis=1), times.n_event.sum(axis=1)
            w, share = np.column_stack([weight(n, d, times.stratum) for weight in weights]), times.n_risk / n[:, None]
            score += (times.n_event[:, group] - d * share[:, group]) @ w
            covariance += cross_product(w, d * tie_correction(n, d) * share[:, 0] * share[:, 1])
        if units is not None:
            covariance = robust_covariance(counts, units, _WEIGHTINGS)[::2, ::2]
        return cls(score, covariance)

    @property
    def z(self) -> Floats:
        """The four statistics. With a single event time the late weights are 0, and theirs are NaN."""
        variance = np.diag(self.covariance)
        return np.asarray(self.score / np.sqrt(np.where(variance > 0, variance, np.nan)))

    def test(self, alternative: str) -> tuple[float, float]:
        """The statistic that is furthest towards the alternative, and the p-value."""
        known = ~np.isnan(self.z)
        z, std_err = self.z[known], np.sqrt(np.diag(self.covariance)[known])
        correlation = self.covariance[np.ix_(known, known)] / np.outer(std_err, std_err)
        evidence = {"two-sided": np.abs(z), "greater": z, "less": -z}[alternative]
        p_value = maximum_tail(correlation, float(evidence.max()), absolute=alternative == "two-sided")
        return float(z[evidence.argmax()]), p_value
