"""The result of a Cox model's `baseline`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Floats, Ints
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.postfit.proportional.predictor import Curves, scaled
from survsql.results import Result, nan_to_null, result

_COLUMNS = ("time", "hazard", "cumulative_hazard", "survival", "std_err", "lower", "upper")


@result
class BaselineHazard(Result):
    """The hazard and survival of a reference row, in each stratum.

    Attributes
    ----------
    converged
        Whether the fit did.
    """

    converged: bool
    _curves: Curves
    _times: Floats | None
    _x: Floats  # the reference row, from the means
    _log_risk: float
    _name: str

    @cached_property
    def table(self) -> pl.DataFrame:
        """The strata, then `time, hazard, cumulative_hazard, survival, std_err, lower, upper`.

        `hazard` is the step of the cumulative hazard at an event time, and is left out if times were asked for.
        The standard error and the limits are those of `survival`.
        """
        return pl.concat(self._frames(), rechunk=False)

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        batches = (batch for frame in self._frames() for batch in frame.to_arrow().to_batches())
        schema = next(self._frames()).to_arrow().schema
        return pa.RecordBatchReader.from_batches(schema, batches).__arrow_c_stream__(requested_schema)

    def _title(self) -> str:
        return self._name

    def _shown(self) -> pl.DataFrame:
        return next(self._frames()) if self._is_long else self.table

    def _notes(self) -> list[str]:
        return [f"Only the start is shown, of {self._curves.baseline.n_steps:,} rows."] if self._is_long else []

    @property
    def _is_long(self) -> bool:
        return self._times is None and self._curves.baseline.n_steps > 1_000_000

    def _frames(self) -> Iterator[pl.DataFrame]:
        return self._every_step() if self._times is None else self._at(self._times)

    def _every_step(self) -> Iterator[pl.DataFrame]:
        last = (-1, 0.0)
        for piece in self._curves.baseline.pieces():
            stratum, total = piece["stratum"], piece[self._curves.column]
            before = np.where(np.diff(stratum, prepend=last[0]) == 0, np.append(last[1], total[:-1]), 0.0)
            last = (stratum[-1], total[-1])
            with np.errstate(invalid="ignore"):
                first = {"time": piece["time"], "hazard": scaled(total - before, self._log_risk_in(stratum))}
            yield self._frame(stratum, first, total, piece)

    def _at(self, times: Floats) -> Iterator[pl.DataFrame]:
        n_strata, step = len(self._curves.baseline.end), max(1, tuning.block_rows(len(self._x)) // len(times))
        for start in range(0, n_strata, step):
            strata = np.arange(start, min(start + step, n_strata))
            steps = {name: np.concatenate(rows) for name, rows in self._curves.steps_at(strata, times).items()}
            yield self._frame(strata.repeat(len(times)), {"time": np.tile(times, len(strata))}, steps["chosen"], steps)

    def _log_risk_in(self, stratum: Ints) -> Floats:
        return self._log_risk - self._curves.baseline.level(stratum)

    def _frame(self, stratum: Ints, first: Block, total: Floats, steps: Block) -> pl.DataFrame:
        curves, hazard = self._curves, scaled(total, self._log_risk_in(stratum))
        variance = steps["variance"] + (((self._x - steps["mean"]) @ curves.root) ** 2).sum(axis=1)
        columns = {
            **first,
            "cumulative_hazard": hazard,
            **curves.estimates(hazard, np.sqrt(variance) * curves.shrinkage(steps)),
        }
        frame, strata = nan_to_null(pl.DataFrame(columns)), curves.baseline.strata
        if strata is None:
            return frame
        names = [f"{text}_stratum" if text in _COLUMNS else text for text in strata.texts]
        return strata.labels[stratum].rename(dict(zip(strata.labels.columns, names, strict=True))).hstack(frame)
