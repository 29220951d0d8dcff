"""The incidence that a Fine-Gray model predicts, F = 1 - exp(-H(t) exp(x'b)), and its standard error."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.models.cox.likelihood import Predictor
from survsql.models.fine_gray.influence import Influence, baseline_at
from survsql.models.fine_gray.likelihood import Risks
from survsql.numerics.inference import survival_limits

_TIMES_AT_ONCE = 24  # each is a column for every row of a block


@dataclass(frozen=True)
class HazardVariance:
    """The variance of H(t) exp(x'b), over exp(2 x'b), is a quadratic in x about the covariates' means."""

    constant: Floats  # (m,)
    linear: Floats  # (m, p), to be multiplied by H(t)
    covariance: Floats  # (p, p), to be multiplied by H(t) squared

    @classmethod
    def of(cls, risks: Risks, mean: Floats, inverse_information: Floats, times: Floats, clustered: bool) -> Self:
        """A subject's influence is W + (H x - A)' V U: W on H at fixed b, U on the score, and A from `baseline_at`."""
        p, v = len(mean), inverse_information
        own, mixed = [], []
        for start in range(0, len(times), _TIMES_AT_ONCE):
            squares = Influence(risks, times[start : start + _TIMES_AT_ONCE]).squares(clustered=clustered)
            own.append(np.diag(squares)[p:])
            mixed.append(squares[p:, :p] @ v)
        hazard, moment = baseline_at(risks, times)
        a, cross, covariance = moment - np.outer(hazard, mean), np.vstack(mixed), v @ squares[:p, :p] @ v
        constant = np.concatenate(own) + ((a @ covariance - 2 * cross) * a).sum(axis=1)
        return cls(constant, 2 * (cross - a @ covariance), covariance)

    def at(self, x: Floats, hazard: Floats) -> Floats:
        """(n, m), for x less its means."""
        quadratic = np.outer(((x @ self.covariance) * x).sum(axis=1), hazard**2)
        return np.maximum(self.constant + x @ self.linear.T * hazard + quadratic, 0)


@dataclass(frozen=True)
class Incidence:
    """From a block of new rows to their incidence at some times. With no `variance`, its errors are NaN."""

    predictor: Predictor
    means: Floats
    hazard: Floats  # (m,) of a row at the means
    variance: HazardVariance | None
    conf_type: str
    conf_level: float

    def __call__(self, block: Block) -> dict[str, Floats]:
        """Arrays (n, m). The limits are those of 1 - F, which the model makes a power of its baseline."""
        risk = np.exp(self.predictor.log_risk({**block, "weight": np.ones(len(block["x"]))}))[:, None]
        hazard = np.where(self.hazard == 0, 0.0, risk * self.hazard)
        if self.variance is None:
            std_err = np.full_like(hazard, np.nan)
        else:
            std_err = risk * np.sqrt(self.variance.at(block["x"] - self.means, self.hazard))
        spared = np.exp(-hazard)
        lower, upper = survival_limits(spared, std_err, self.conf_type, self.conf_level)
        lower, upper = (np.where((hazard == 0) & (std_err == 0), 1.0, limit) for limit in (lower, upper))
        return {"incidence": -np.expm1(-hazard), "std_err": spared * std_err, "lower": 1 - upper, "upper": 1 - lower}


def linear_predictor(block: Block, predictor: Predictor, exponent: bool) -> dict[str, Floats]:
    """A block's x'b, or its exponential."""
    linear = predictor.log_risk({**block, "weight": np.ones(len(block["x"]))})
    return {"risk": np.exp(linear)} if exponent else {"linear_predictor": linear}
