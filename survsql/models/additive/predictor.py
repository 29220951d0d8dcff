"""Curves of additive hazards: with z = (1, x - means), a row's step is z'dB, and its variance is z' cov(dB) z."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.fitting.predictor import Linear, RowSql
from survsql.numerics.sums import run_starts
from survsql.postfit.prediction.stepwise import Increments, Stepwise


@dataclass(frozen=True)
class AdditiveCurves(Stepwise):
    """Its `steps` have the `step` (T, P) and its `covariance` (T, P, P), for 1 and the estimated `columns`."""

    columns: Bools
    means: Floats

    def increments(self, rows: Block, steps: Block, *, limits: bool) -> Increments:
        z = self._z(rows)
        hazard = z @ steps["step"].T
        if not limits:
            return Increments(hazard)
        noise = np.maximum(np.einsum("tip,ip->it", z @ steps["covariance"], z), 0)
        return Increments(hazard, noise, np.empty((*hazard.shape, 0)))

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        if "after" in block:
            return super().cumulative_hazard(block, times, carried_on=carried_on)
        hazard = np.maximum(self._z(block) @ self._up_to("step", times).T, 0)
        return hazard if carried_on else np.where(times <= self.end[0], hazard, np.nan)

    def influence(self, block: Block, times: Floats, weights: Floats) -> Floats:
        """On the cumulative coefficients at each time (k, P)."""
        hazard = self.cumulative_hazard(block, times)
        return np.asarray(np.where(hazard > 0, weights / hazard, 0.0).T @ self._z(block))

    def variance(self, influence: Floats, times: Floats) -> Floats:
        return np.asarray(
            np.maximum(np.einsum("kp,kpq,kq->k", influence, self._up_to("covariance", times), influence), 0)
        )

    def survival_sql(self, time: float, sql: RowSql) -> str:
        if time > self.end[0]:
            return "NULL::DOUBLE"
        coefficients, slopes = self._up_to("step", np.array([time]))[0], np.zeros(len(self.means))
        slopes[self.columns] = coefficients[1:]
        hazard = sql.linear(Linear(slopes, self.means, coefficients[0]))
        return f"exp(-({hazard}) * (({hazard}) > 0)::INTEGER)"  # `greatest` would hide a NULL

    @cached_property
    def _totals(self) -> dict[str, Floats]:
        return {name: np.insert(np.cumsum(self.steps[name], axis=0), 0, 0, axis=0) for name in ("step", "covariance")}

    def _up_to(self, name: str, times: Floats) -> Floats:
        return self._totals[name][np.searchsorted(self.steps["time"], times, side="right")]

    def _z(self, rows: Block) -> Floats:
        return np.column_stack([np.ones(len(rows["x"])), (rows["x"] - self.means)[:, self.columns]])


def merged(steps: Block, times: Floats) -> Block:
    """Steps added up between sorted times, which is all that predictions at those times need."""
    period = np.searchsorted(times, steps["time"])
    period = period[period < len(times)]
    starts = run_starts(period)
    sums = {name: np.add.reduceat(steps[name][: len(period)], starts) for name in ("step", "covariance")}
    return {"time": times[period[starts]], **sums}
