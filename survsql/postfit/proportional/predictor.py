"""Predicted curves of a Cox model: S(t | x) = exp(-H(t) r), with r the risk relative to a row at the means."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.engine.blocks import Block
from survsql.models.cox.baseline import Baseline
from survsql.numerics.inference import critical_value, survival_limits


@dataclass(frozen=True)
class Curves:
    """All that is needed to predict from a block with `x`, and perhaps `offset` and `stratum`. It holds no rows."""

    baseline: Baseline
    column: str  # the baseline's column for the chosen form
    beta: Floats
    covariance: Floats | None  # None where it means nothing
    origin: Floats  # the means, in the block's x
    mean_offset: float
    conf_type: str
    conf_level: float

    def for_times(self, times: Floats) -> Self:
        """The same curves, with no more of the baseline than these times need."""
        return replace(self, baseline=self.baseline.thinned(times))

    @cached_property
    def root(self) -> Floats:
        """L, with L L' the covariance; NaN if there is none."""
        if self.covariance is None:
            return np.full((len(self.beta), 1), np.nan)
        scale = np.sqrt(np.diag(self.covariance))
        units = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(units, units))
        return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))

    def log_risk(self, block: Block) -> Floats:
        """(n,)"""
        log_risk = (block["x"] - self.origin) @ self.beta
        return log_risk + (block["offset"] - self.mean_offset) if "offset" in block else log_risk

    def over_baseline(self, block: Block, strata: Ints) -> Floats:
        """(n, 1): the log of the factor by which each row's hazard exceeds the baseline of its stratum."""
        return np.asarray(self.log_risk(block) - self.baseline.level(strata))[:, None]

    def strata_of(self, block: Block) -> tuple[Ints, Ints]:
        """The block's distinct strata, and each row's place among them."""
        if "stratum" not in block:
            return np.zeros(1, np.intp), np.zeros(len(block["x"]), np.intp)
        return np.unique(block["stratum"], return_inverse=True)

    def steps_at(self, strata: Ints, times: Floats) -> dict[str, Array]:
        """The baseline (s, k), with `chosen` its cumulative hazard: NaN past the last follow-up, unless S is 0."""
        steps = self.baseline.at(strata, times)
        unknown = (times > self.baseline.end[strata, None]) & np.isfinite(steps[self.column])
        return steps | {"chosen": np.where(unknown, np.nan, steps[self.column])}

    def survival(self, block: Block, times: Floats) -> dict[str, Floats]:
        """`survival, std_err, lower, upper`, each (n, k)."""
        strata, place = self.strata_of(block)
        steps = self.steps_at(strata, times)
        rows = place if len(strata) > 1 else slice(None)
        x, mean = (block["x"] - self.origin) @ self.root, steps["mean"] @ self.root
        variance = np.zeros((len(x), len(times))) + steps["variance"][rows]
        for j in range(x.shape[1]):
            variance += (x[:, j, None] - mean[rows, :, j]) ** 2
        hazard = scaled(steps["chosen"][rows], self.over_baseline(block, strata[place]))
        return self.estimates(hazard, np.sqrt(variance) * self.shrinkage(steps)[rows])

    def shrinkage(self, steps: Block) -> Floats:
        """H over the chosen form's H. Both have one standard error, so that of the logarithm shrinks by this."""
        with np.errstate(all="ignore"):
            return np.fmin(steps["hazard"] / steps[self.column], 1)

    def survival_carried_on(self, block: Block, times: Floats) -> Floats:
        """S alone (n, k), flat after a stratum's last follow-up."""
        strata, place = self.strata_of(block)
        hazard = self.baseline.at(strata, times)[self.column]
        return np.exp(-scaled(hazard[place], self.over_baseline(block, strata[place])))

    def estimates(self, hazard: Floats, log_std_err: Floats) -> dict[str, Floats]:
        """A curve with its limits, from its cumulative hazard and the standard error of that hazard's logarithm."""
        with np.errstate(all="ignore"):
            survival = np.exp(-hazard)
            spread = np.where(hazard == 0, 0.0, np.where(np.isinf(hazard), np.nan, log_std_err))
            if self.conf_type == "log-log":  # from the hazard itself, which keeps its digits when S is near 0 or 1
                stretch = np.exp(critical_value(self.conf_level) * spread)
                lower, upper = np.exp(-hazard * stretch), np.exp(-hazard / stretch)
            else:
                lower, upper = survival_limits(survival, hazard * spread, self.conf_type, self.conf_level)
            return {"survival": survival, "std_err": survival * hazard * spread, "lower": lower, "upper": upper}


def scaled(hazard: Floats, log_risk: Floats | float) -> Floats:
    """Hazard times risk. A hazard of zero or infinity stays so, however extreme the risk."""
    with np.errstate(over="ignore"):
        return np.asarray(hazard * np.exp(np.clip(log_risk, -700, 700)))
