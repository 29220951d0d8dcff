"""Survival averaged over a gamma frailty of variance v: S = (1 + v H)^(-1 / v), where H is for a frailty of 1.

Among those who survive to a time a, the frailty is gamma too, with the mean 1 / (1 + v H(a)).
"""

from dataclasses import dataclass

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block, concatenate
from survsql.engine.quoting import literal
from survsql.fitting.predictor import RowSql
from survsql.postfit.proportional.predictor import Proportional


@dataclass(frozen=True)
class Marginal(Proportional):
    """The curves of subjects whose frailty is not known. `frailty_variance` is above zero, and is taken as known."""

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        return self._averaged(self._given.cumulative_hazard(self._of_survivors(block), times, carried_on=carried_on))

    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        v, (gained, error) = self.frailty_variance, self._given.with_errors(block, times)
        if "after" not in block:
            hazard = self._averaged(gained)
            return hazard, error * gained / (1 + v * gained) / hazard
        (early, of_early), (late, of_late) = (self._since_zero(block, at) for at in (np.zeros(1), times))
        of_gained = np.where(gained > 0, error * gained, 0.0) ** 2
        first, last = 1 / (1 + v * early), 1 / (1 + v * late)  # the slopes of -log S by H at the two ends
        variance = last**2 * of_late + first**2 * of_early - first * last * (of_late + of_early - of_gained)
        hazard = self._averaged(gained * first)
        return hazard, np.sqrt(np.maximum(variance, 0)) / hazard

    def influence(self, block: Block, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        hazard = self._given.cumulative_hazard(block, times)
        slope = np.where(hazard > 0, hazard / (1 + self.frailty_variance * hazard) / self._averaged(hazard), 1.0)
        return super().influence(block, times, weights * slope)

    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> dict[str, Floats]:
        """Each is where H reaches some level, and so where it reaches 1 for a row with that much less risk."""
        v, rows, found = self.frailty_variance, self._of_survivors(block), []
        for level in np.minimum(np.expm1(-v * np.log1p(-probs)) / v, 1e300):
            offset = rows.get("offset", np.zeros(len(rows["x"]))) - np.log(level)
            at_one = self._given.quantiles({**rows, "offset": offset}, -np.expm1([-1.0]), z, conf_type)
            found.append({name: values.T for name, values in at_one.items()})
        columns = {name: values.T for name, values in concatenate(found).items()}
        return columns | ({name: columns[name] * np.nan for name in ("lower", "upper")} if "after" in block else {})

    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        area, std_err = super().areas(self._of_survivors(block), taus)
        return area, std_err * (np.nan if "after" in block else 1)

    def survival_sql(self, time: float, sql: RowSql) -> str:
        v = self.frailty_variance
        return f"pow(1 + {literal(v)} * {self.hazard_sql(time, sql)}, {literal(-1 / v)})"

    @property
    def _given(self) -> Proportional:
        return Proportional(self.baseline, self.log_risk)

    def _averaged(self, hazard: Floats) -> Floats:
        return np.log1p(self.frailty_variance * hazard) / self.frailty_variance

    def _since_zero(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        """H and its variance, from time 0 until each row's `after` plus these times."""
        hazard, error = self._given.with_errors({**block, "from_zero": np.ones(len(block["x"]), bool)}, times)
        return hazard, np.where(hazard > 0, hazard * error, 0.0) ** 2

    def _of_survivors(self, block: Block) -> Block:
        if "after" not in block:
            return block
        mean_frailty = 1 / (1 + self.frailty_variance * self._since_zero(block, np.zeros(1))[0][:, 0])
        return {**block, "offset": block.get("offset", 0.0) + np.log(mean_frailty)}
