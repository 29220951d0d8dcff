"""A Cox fit's baseline: estimated from its rows when first needed, or read from a saved file."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survsql.arrays import Floats
from survsql.errors import DataError, check_choice
from survsql.fitting.records import Record
from survsql.fitting.saving import write_model
from survsql.models.cox.baseline import FORMS, Baseline, estimate_baseline
from survsql.models.cox.fitted import FittedCox
from survsql.models.cox.weight_scale import warn_of_scale, weight_scale
from survsql.numerics.inference import CONF_TYPES
from survsql.postfit.proportional.baseline_table import BaselineHazard
from survsql.postfit.proportional.predictor import Curves
from survsql.postfit.proportional.saved_baseline import baseline_state, restored_baseline
from survsql.results import result

_FARTHEST = 300  # in log risk: beyond this, a risk relative to x = 0 is near the end of floating point's range
_MOST_ROWS = 20_000_000  # of a baseline at given times


@result
class CoxBaseline(FittedCox):
    """The methods that give the baseline, and that save it."""

    _loaded_baseline: Baseline | None = None

    def baseline(
        self,
        times: float | Iterable[float] | None = None,
        *,
        reference: str = "zero",
        form: str = "exponential",
        conf_type: str = "log-log",
    ) -> BaselineHazard:
        """The baseline hazard and survival in each stratum, at every event time or at `times`.

        Parameters
        ----------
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
        origin, offset = self._reference(reference, exponentiated=True)
        asked = None if times is None else self._times(times)
        curves = self._curves("baseline", form, conf_type, asked)
        if asked is None and curves.baseline.only_at is not None:
            asked = curves.baseline.only_at
        if asked is not None and (n_strata := len(curves.baseline.end)) * len(asked) > _MOST_ROWS:
            raise DataError(
                f"{n_strata:,} strata at {len(asked):,} times make more than {_MOST_ROWS:,} rows. Ask for fewer times, "
                "or leave them out for a row at each event time."
            )
        x, where = origin - self._means, "zero" if reference == "zero" else "their means"
        return BaselineHazard(
            sql=self.sql,
            converged=self.converged,
            _tally=self._tally,
            _curves=curves,
            _times=asked,
            _x=x,
            _log_risk=float(x @ curves.beta) + offset - self._mean_offset,
            _name=f"Cox baseline ({form} form), covariates at {where}, {100 * self.conf_level:g}% {conf_type} limits",
        )

    def save(self, path: str | os.PathLike[str], *, times: float | Iterable[float] | None = None) -> None:
        """Write the model and its baseline to a JSON file that `survsql.load` reads. It holds none of the data's rows.

        With `times`, the file keeps the baseline at those times only, and predicts survival only at them.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").save("model.json")
        >>> round(ss.load("model.json").survival({"arm": "placebo"}, times=10).pl()["survival"][0], 4)
        0.3468
        """
        self._require("baseline", "save")
        asked = None if times is None else self._times(times)
        baseline = self._baseline(product=True)
        kept = baseline if asked is None else baseline.thinned(asked)
        write_model(self, {**self._state(), "baseline": baseline_state(kept, len(self._means))}, path)

    @classmethod
    def _restored(cls, state: Record, common: dict[str, Any]) -> Self:
        fit = super()._restored(state, common)
        baseline = restored_baseline(state.record("baseline"), len(fit._means), fit._strata_texts)
        return replace(fit, _loaded_baseline=baseline)

    @cached_property
    def _estimated(self) -> list[Baseline]:
        """The baseline, once there is one."""
        return [] if self._loaded_baseline is None else [self._loaded_baseline]

    def _baseline(self, *, product: bool) -> Baseline:
        if not self._estimated or (product and not self._estimated[0].has_product):
            beta = self._maximum.estimate
            with self._rows() as rows:
                found = estimate_baseline(rows, beta, self.ties, self._means, self._mean_offset, product=product)
                scale = weight_scale(rows)
            warn_of_scale(scale, "The standard errors and limits of predicted curves")
            self._estimated[:] = [found]
        return self._estimated[0]

    def _curves(self, what: str, form: str, conf_type: str = "log-log", times: Floats | None = None) -> Curves:
        """What predicts curves at any time, or at these. `what` names the method that asks, for messages."""
        self._require("baseline", what)
        check_choice("form", form, FORMS)
        check_choice("conf_type", conf_type, CONF_TYPES)
        self._warn_unsettled()
        curves = Curves(
            self._baseline(product=form == "product"),
            "product" if form == "product" else "hazard",
            self._maximum.estimate,
            self._variance if self.converged else None,
            self._means,
            self._mean_offset,
            conf_type,
            self.conf_level,
        )
        return curves if times is None else curves.for_times(times)

    def _reference(self, reference: str, *, exponentiated: bool) -> tuple[Floats, float]:
        """The x and the offset of the row to which risks are relative."""
        check_choice("reference", reference, ("zero", "mean"))
        if reference == "mean":
            return self._means, self._mean_offset
        if exponentiated and abs(distance := self._means @ self._maximum.estimate + self._mean_offset) > _FARTHEST:
            raise DataError(
                f"The average row has exp({distance:.6g}) times the risk of a row with every covariate at zero, "
                "which is too extreme to compute with. Use reference='mean'."
            )
        return np.zeros_like(self._means), 0.0
