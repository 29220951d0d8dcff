"""The curves of a model that was fitted from a landmark, which are for those who reached it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from survsql.arrays import Floats
from survsql.engine.blocks import Block
from survsql.errors import DataError
from survsql.fitting.predictor import Predictor, RowSql


@dataclass(frozen=True)
class FromLandmark(Predictor):
    """Smooth curves that start at time 0, given survival to the landmark. Times stay on their clock."""

    has_steps = False

    whole: Predictor
    landmark: float

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        return self.whole.cumulative_hazard(self._reached(block), self._since(block, times), carried_on=carried_on)

    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        return self.whole.with_errors(self._reached(block), self._since(block, times))

    def influence(self, block: Block, times: Floats, weights: Floats) -> Any:
        return self.whole.influence(self._reached(block), self._since(block, times), weights)

    def variance(self, influence: Any, times: Floats) -> Floats:
        return self.whole.variance(influence, times)

    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> dict[str, Floats]:
        found = self.whole.quantiles(self._reached(block), probs, z, conf_type)
        return {name: times + self._start(block) for name, times in found.items()}

    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        area, std_err = self.whole.areas(self._reached(block), self._since(block, taus))
        return area + np.minimum(taus, self._start(block)), std_err

    def survival_sql(self, time: float, sql: RowSql) -> str:
        later, reached = (self.whole.survival_sql(at, sql) for at in (max(time, self.landmark), self.landmark))
        return f"(({later}) / nullif({reached}, 0))"

    def _reached(self, block: Block) -> Block:
        if "after" not in block:
            return {**block, "after": np.full(len(block["x"]), self.landmark)}
        if (block["after"] < self.landmark).any():
            raise DataError(f"after must be at least {self.landmark:g}, the landmark that the model was fitted from.")
        return block

    def _start(self, block: Block) -> float:
        """Where the curves begin to fall. With `after`, times are counted from there already."""
        return 0.0 if "after" in block else self.landmark

    def _since(self, block: Block, times: Floats) -> Floats:
        return np.maximum(times - self._start(block), 0)
