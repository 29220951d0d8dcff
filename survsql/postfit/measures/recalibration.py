"""The calibration slope and the smooth calibration curve: regressions of the outcome on the prediction.

Follow-up is censored at the horizon, and the covariate is log(-log(1 - risk)) (Austin et al., 2020 and 2022). The model
is Cox's or, with competing risks, Fine and Gray's. Models are built on this layer, so those two are reached by their
public names, as any user would reach them.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

import survsql
from survsql.arrays import Floats
from survsql.data.fields import Field
from survsql.data.formula.splines import quantiles
from survsql.data.reading.sources import Source
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rows.row_output import lasting_budget
from survsql.data.study import Study
from survsql.engine.blocks import Block, Blocks
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.spool import Spool
from survsql.errors import quiet, warn
from survsql.fitting.state import state_of

_NEAR = 1e-4  # how far inside its bounds a risk of 0 or 1 is moved, at most
_CURVE_POINTS = 101
CURVE_COLUMNS = dict.fromkeys(("predicted", "observed", "lower", "upper"), pl.Float64)


class Recalibration:
    """The rows of `blocks`, whose `risk` is for this time, as a source that models can be fitted to."""

    def __init__(self, rows: ModelRows, blocks: Blocks, time: float, conf_level: float) -> None:
        cohort, self._time = rows.cohort, time
        lows, highs, at_bounds, cases, fractions, competing = np.transpose(list(blocks.map(self._summary)))
        self._bounds, self.n_cases = (lows.min(), highs.max()), float(cases.sum())
        if at_bounds.any():
            warn(
                f"The risk at {time:g} is exactly 0 or 1 in some rows. The calibration slope and curve use "
                f"log(-log(1 - risk)), so there those risks count as {self._bounds[0]:.4g} and {self._bounds[1]:.4g}."
            )
        unit = rows.weight_unit if cohort.has("sampling_weight") else 1.0
        spool = Spool(lasting_budget(cohort.session)).extend(blocks.map(partial(self._batch, unit=unit)))
        self._source = Source(spool, cohort.session.connection)
        options: dict[str, Any] = {"weights": "frequency", "conf_level": conf_level, "time_decimals": None}
        options |= {"cluster": "cluster"} if cohort.has("cluster") else {}
        options |= {"sampling_weights": "weight / frequency"} if cohort.has("sampling_weight") else {}
        options |= {"entry": "entry", "where": "entry < time"} if cohort.has("entry") else {}
        if competing.any():
            self._fit = partial(survsql.fine_gray, self._source, "time", "cause", of=1, **options)
        else:
            options |= {"ties": "breslow" if fractions.any() else "efron"}
            self._fit = partial(survsql.cox, self._source, "time", "cause", **options)

    def quantiles(self, probs: Sequence[float]) -> list[float]:
        """Quantiles of the predicted risks."""
        with self._study("risk").open() as cohort:
            return quantiles(cohort, "value", probs)

    def slope(self) -> dict[str, float]:
        """The slope with its limits, or nothing if it cannot be estimated."""
        if (fit := self._fitted("x")) is None:
            return {}
        found = fit.table.row(0, named=True)
        limits = {f"slope_{name}": float(np.log(found[name])) for name in ("lower", "upper") if found[name]}
        return {"slope": found["coef"], "slope_std_err": found["std_err"], **limits}

    def smooth(self) -> tuple[dict[str, float], pl.DataFrame]:
        """The summaries of the distance between predicted risk and the smooth curve, and points of that curve."""
        with self._study("x").open() as cohort:
            least, low, middle, high, most = quantiles(cohort, "value", [0, 0.1, 0.5, 0.9, 1])
        curved = low < middle < high and self._fitted(f"ns(x, knots=[{middle!r}], boundary=[{low!r}, {high!r}])")
        if (fit := curved or self._fitted("x")) is None:
            return {}, pl.DataFrame(schema=CURVE_COLUMNS)
        with self._study(f"abs(1 - {fit.to_sql('survival', self._time)} - risk)").open() as cohort:
            ((mean,),) = cohort.session.rows(cohort.query("SELECT fsum(weight * value) / fsum(weight) FROM cohort"))
            gaps = dict(zip(("e50", "e90", "e_max"), quantiles(cohort, "value", [0.5, 0.9, 1]), strict=False))
        ends = -np.expm1(-np.exp([least, most]))
        grid = np.clip(np.linspace(ends[0], ends[1], _CURVE_POINTS), *self._bounds)
        with quiet():
            found = fit.survival({"x": _log_log(grid)}, self._time).pl()
        flipped = {"observed": "survival", "lower": "upper", "upper": "lower"}
        curve = pl.DataFrame({"predicted": grid, **{new: 1 - found[old] for new, old in flipped.items()}})
        return {"ici": mean, **gaps}, curve

    def _fitted(self, formula: str) -> Any:
        """A fit, if every coefficient has an estimate."""
        if not self.n_cases:
            return None
        with quiet():
            fit = self._fit(formula)
        return fit if fit.converged and set(state_of(fit).status) == {"ok"} else None

    def _study(self, sql: str) -> Study:
        fields = Field("value", "value", "number", f"({sql})"), Field("frequency", "weight", "weight")
        return Study(self._source, fields)

    def _cause(self, block: Block) -> Any:
        return (block["event"] & (block["time"] <= self._time)) * (1 + block.get("competing", 0))

    def _summary(self, block: Block) -> list[Any]:
        risk, cause, subjects = block["risk"], self._cause(block), frequency(block)
        inside = (risk > 0) & (risk < 1)
        ends = risk.min(where=inside, initial=_NEAR), risk.max(where=inside, initial=1 - _NEAR)
        return [*ends, not inside.all(), subjects @ (cause == 1), (subjects % 1).any(), (cause == 2).any()]

    def _batch(self, block: Block, unit: float) -> pa.RecordBatch:
        columns = {"time": np.minimum(block["time"], self._time), "cause": self._cause(block).astype(np.int8)}
        columns |= {"risk": block["risk"], "x": _log_log(np.clip(block["risk"], *self._bounds))}
        columns |= {"frequency": frequency(block), "weight": block["weight"] / unit}
        return pa.record_batch(columns | {name: block[name] for name in ("entry", "cluster") if name in block})


def _log_log(risk: Floats) -> Floats:
    return np.asarray(np.log(-np.log1p(-risk)))
