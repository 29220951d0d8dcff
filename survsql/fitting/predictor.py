"""What a fitted model says about new rows. Every prediction, standardised curve and score is a function of this.

A block of new rows has `x` (n, p), not centred; `offset`, if any; and `stratum`, a code of the predictor's `strata`.
If it has `after` (n,), its curves are given survival until then, with times counted from there.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from survsql.arrays import Floats
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import Block


class Request(NamedTuple):
    """What a predictor will be asked for, so that it need prepare no more."""

    times: Floats | None = None  # the only times, if they are known
    form: str = "exponential"  # of the baseline; see `CoxFit.baseline`
    limits: bool = True


@dataclass(frozen=True)
class Linear:
    """constant + (x - origin)'slopes + offset_factor times the offset."""

    slopes: Floats  # (p,)
    origin: Floats  # (p,)
    constant: float = 0.0
    offset_factor: float = 1.0
    covariance: Floats | None = None  # (1 + p, 1 + p) of the constant and the slopes
    formula: int = 0  # which of the model's formulas it belongs to; the slopes of the others are zero

    def __call__(self, block: Block) -> Floats:
        """(n,)"""
        value = (block["x"] - self.origin) @ self.slopes
        return value + (self.constant + self.offset_factor * block.get("offset", 0.0))

    def ordering(self, block: Block) -> Floats:
        """The same but for a constant. Unlike a matrix product, it gives equal rows exactly equal values."""
        score = self.offset_factor * block["offset"] if "offset" in block else np.zeros(len(block["x"]))
        for j in np.flatnonzero(self.slopes):
            score += block["x"][:, j] * self.slopes[j]
        return score

    def std_err(self, block: Block) -> Floats:
        """(n,), which is NaN with no covariance."""
        if self.covariance is None:
            return np.full(len(block["x"]), np.nan)
        gradient = np.column_stack([np.ones(len(block["x"])), block["x"] - self.origin])
        return np.asarray(np.sqrt(np.maximum(np.einsum("ij,ij->i", gradient @ self.covariance, gradient), 0)))


class RowSql(Protocol):
    """Writes SQL over the columns of new rows."""

    def linear(self, linear: Linear) -> str:
        """A linear predictor."""

    def by_stratum(self, strata: Strata | None, values: list[str]) -> str:
        """The value that goes with a row's stratum."""


class Predictor(ABC):
    """Pure functions of a block of new rows. It holds no rows itself, so it can be sent to where they are."""

    has_steps: ClassVar[bool] = True  # or else its curves are smooth

    @property
    def strata(self) -> Strata | None:
        """The strata, if a row's curve depends on its own."""
        return None

    @abstractmethod
    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        """H (n, k), which is -log S. Beyond what the model knows it is NaN or, if `carried_on`, stays as it was."""

    @abstractmethod
    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        """H (n, k), and the standard error of its logarithm."""

    @abstractmethod
    def influence(self, block: Block, times: Floats, weights: Floats) -> Any:
        """At each time, how the sum of `weights` (n, k) times log H depends on the estimates. It adds over blocks."""

    @abstractmethod
    def variance(self, influence: Any, times: Floats) -> Floats:
        """The variance (k,) of that sum."""

    def total_variance(self, influence: Any, times: Floats) -> float:
        """The variance of the total of those sums over the times. As written, for an influence (k, parameters)."""
        return float(self.variance(influence.sum(axis=0, keepdims=True), times[:1])[0])

    @abstractmethod
    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> dict[str, Floats]:
        """The `time` (n, k) at which S falls to 1 - prob, and its `lower` and `upper` limits; NaN if it never does."""

    @abstractmethod
    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        """The area under S up to each tau (n, k), and its standard error."""

    @abstractmethod
    def survival_sql(self, time: float, sql: RowSql) -> str:
        """S at one time, as SQL."""

    def grid(self, most: float) -> tuple[Floats, bool] | None:
        """Times that show a whole curve, at most so many, and whether they are all its steps. None if it has no end."""
        return None


def even_grid(end: float) -> Floats:
    """A hundred evenly spaced times, for a curve that is smooth or has too many steps."""
    return np.linspace(0, end, 101)[1:]
