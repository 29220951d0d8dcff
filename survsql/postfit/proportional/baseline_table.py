"""A model's baseline hazard and survival, as a table."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Floats, Ints
from survsql.data.fields import Times
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.errors import DataError
from survsql.fitting.predictor import Request
from survsql.fitting.state import FitState
from survsql.postfit.prediction.curves import predictor_of, survival_estimates
from survsql.postfit.prediction.methods import linear_of
from survsql.postfit.prediction.new_rows import prediction_times
from survsql.postfit.proportional.predictor import Proportional, scaled
from survsql.results import Result, nan_to_null, result

_MOST_ROWS = 20_000_000  # of a baseline at given times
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
    _curves: Proportional
    _limits: tuple[str, float]  # their scale and their level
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
        variance = np.full(len(hazard), np.nan)
        if curves.root is not None:
            variance = steps["variance"] + (((self._x - steps["mean"]) @ curves.root) ** 2).sum(axis=1)
        columns = {
            **first,
            "cumulative_hazard": hazard,
            **survival_estimates(hazard, np.sqrt(variance) * curves.shrinkage(steps), *self._limits),
        }
        frame, strata = nan_to_null(pl.DataFrame(columns)), curves.baseline.strata
        if strata is None:
            return frame
        names = [f"{text}_stratum" if text in _COLUMNS else text for text in strata.texts]
        return strata.labels[stratum].rename(dict(zip(strata.labels.columns, names, strict=True))).hstack(frame)


def baseline(
    state: FitState,
    times: Times | None = None,
    *,
    reference: str = "zero",
    form: str = "exponential",
    conf_type: str = "log-log",
) -> BaselineHazard:
    """The baseline hazard and survival in each stratum, at every event time or at `times`.

    Parameters
    ----------
    times
        The times to report. By default, every event time.
    reference
        The row that it describes: "zero" has every column of the model and the offset at 0, and "mean" at their
        means.
    form
        "exponential" is exp(-H), with Efron's H if the fit has Efron's ties and otherwise Breslow's. "product" is
        Kalbfleisch and Prentice's estimate, which without covariates is the Kaplan-Meier curve.
    conf_type
        The scale of the limits: "log-log", "log" or "plain".

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> fit.baseline([10]).table["survival"].round(4).to_list()
    [0.8026]
    """
    if form == "marginal":
        raise DataError("A baseline is for a frailty of 1. For the marginal form, use survival or adjusted_curves.")
    origin = linear_of(state, "risk", reference).origin
    asked = state.model.known_times(state) if times is None else prediction_times(state, times)
    curves = predictor_of(state, Request(asked, form), conf_type)
    assert isinstance(curves, Proportional)
    if asked is not None and (n_strata := len(curves.baseline.end)) * len(asked) > _MOST_ROWS:
        raise DataError(
            f"{n_strata:,} strata at {len(asked):,} times make more than {_MOST_ROWS:,} rows. Ask for fewer times, "
            "or leave them out for a row at each event time."
        )
    row, where = {"x": origin[None]}, "zero" if reference == "zero" else "their means"
    name = f"{state.model.name} baseline ({form} form), covariates at {where}"
    return BaselineHazard(
        sql=state.sql,
        converged=state.maximum.converged,
        _tally=state.tally,
        _curves=curves,
        _limits=(conf_type, state.conf_level),
        _times=asked,
        _x=origin - state.means,
        _log_risk=float(curves.log_risk(row)[0]) if reference == "zero" else 0.0,
        _name=f"{name}, {100 * state.conf_level:g}% {conf_type} limits",
    )
