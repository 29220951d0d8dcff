"""The result of `cure`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.design import Design
from survsql.data.fields import Labels
from survsql.engine.blocks import Block
from survsql.errors import DataError, check_choice
from survsql.fitting.records import Record
from survsql.fitting.saved_design import design_state, restored_design
from survsql.models.cure.families import MODELS, Cure
from survsql.models.cure.likelihood import CureLikelihood
from survsql.models.parametric import scoring
from survsql.models.parametric.fit import FullFit
from survsql.models.parametric.likelihood import FullLikelihood
from survsql.models.parametric.predictor import Curves
from survsql.numerics.inference import critical_value
from survsql.postfit.prediction.scoring_sql import linear_sql
from survsql.results import result

LATENCY_STEM = "covariate_latency"
_PREDICTORS = ("linear", "latency")


@result
class CureFit(FullFit):
    """A fitted cure model. In `table`, `ratio` is an odds ratio of cure, or for a `latency.` term a time ratio.

    Attributes
    ----------
    model
        "mixture" or "non-mixture".
    """

    _KIND: ClassVar[str] = "cure"
    _RATIO: ClassVar[str] = "ratio"
    _LIKELIHOOD: ClassVar[type[FullLikelihood]] = CureLikelihood

    model: str
    _latency: Design

    def cure_fraction(
        self, newdata: Any = None, *, keys: Labels = None, connection: DuckDBPyConnection | None = None
    ) -> DuckDBPyRelation:
        """`cure_fraction, std_err, lower, upper` for each row, with limits from the scale of log odds.

        Examples
        --------
        >>> fit = ss.cure(trial, "weeks", "relapsed")
        >>> round(fit.cure_fraction(trial.head(1)).pl()["cure_fraction"][0], 2)
        0.17
        """
        function = partial(_cure_fractions, curves=self._curves)
        return self._predicted(newdata, function, keys, connection)

    def predict(
        self,
        newdata: Any = None,
        kind: str = "linear",
        *,
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """Each row's `linear_predictor`: with "linear" the log odds of cure, and with "latency" that of log time.

        Examples
        --------
        >>> ss.cure(trial, "weeks", "relapsed").predict().pl().shape
        (42, 1)
        """
        check_choice("kind", kind, _PREDICTORS)
        function = partial(_linear_predictor, curves=self._curves, k=_PREDICTORS.index(kind))
        return self._predicted(newdata, function, keys, connection)

    def to_sql(self, kind: str = "linear", time: float | None = None) -> str:
        """A SQL expression for any DuckDB: "linear" or "latency" as for `predict`, "cure", or "survival" at `time`.

        Examples
        --------
        >>> cured = ss.cure(trial, "weeks", "relapsed").to_sql("cure")
        >>> round(ss.connect().sql(f"SELECT {cured}").fetchall()[0][0], 2)
        0.17
        """
        check_choice("kind", kind, (*_PREDICTORS, "cure", "survival"))
        self._warn_unsettled()
        time, estimate, predictors = scoring.checked_time(kind, time), self._maximum.estimate, self._layout.predictors
        log_odds, eta = (
            linear_sql(self, design, estimate[slopes], constant=estimate[intercept])
            for design, (intercept, slopes, _) in zip(self._designs, predictors, strict=True)
        )
        cured = f"(1 / (1 + exp(-({log_odds}))))"
        if kind != "survival":
            return {"linear": log_odds, "latency": eta, "cure": cured}[kind]
        uncured = scoring.survival_sql(self._family.latency, estimate[predictors[1][1].stop :], eta, time)
        if self.model == "mixture":
            return f"({cured} + {uncured} / (1 + exp({log_odds})))"
        return f"pow({cured}, 1 - {uncured})"

    @property
    def _ordering(self) -> tuple[Floats, float]:
        if self._design.columns and self._latency.columns:
            raise DataError("With covariates in both formula and latency, curves can cross: no one score orders them.")
        return np.concatenate([self._maximum.estimate[slopes] for _, slopes, _ in self._layout.predictors]), -1.0

    @property
    def terms(self) -> list[str]:
        """The terms of the cure fraction's formula, then those of the latency's."""
        return [*super().terms, *(f"latency.{self._latency.term_label(term)}" for term in self._latency.terms)]

    @property
    def _designs(self) -> tuple[Design, ...]:
        return self._design, self._latency

    @property
    def _names(self) -> list[str]:
        latency = ["Intercept", *self._latency.names, *self._family.shapes]
        return ["Intercept", *self._design.names, *(f"latency.{name}" for name in latency)]

    @property
    def _formulas(self) -> list[tuple[Design, Sequence[int]]]:
        _, slopes, _ = self._layout.predictors[1]
        return [*super()._formulas, (self._latency, range(slopes.start, slopes.stop))]

    @property
    def _term_designs(self) -> dict[str, Design]:
        return {"": self._design, "latency.": self._latency}

    @property
    def _term_parameters(self) -> dict[str, list[int]]:
        found, design, first = super()._term_parameters, self._latency, self._layout.constants[1] + 1
        for term in design.terms:
            found.setdefault(f"latency.{design.term_label(term)}", []).extend(
                first + j for j in design.columns_of(term)
            )
        return found

    def _title(self) -> str:
        return self._family.title

    def _notes(self) -> list[str]:
        return ["ratio: odds ratios of cure, and time ratios for the latency.", *super()._notes()]

    def _problems(self) -> list[str]:
        vanishing = self._maximum.infinite[0] and self._maximum.estimate[0] < 0
        advice = "The cure fraction tends to 0 for some or all rows: follow-up shows no plateau for them."
        return super()._problems() + [advice] * bool(vanishing)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"kind": self.model, "latency": design_state(self._latency)}

    @classmethod
    def _restored(cls, state: Record, common: dict[str, Any]) -> Self:
        model, latency = state.text("kind", MODELS), restored_design(state.record("latency"), LATENCY_STEM)
        width = len(common["_design"].columns) + len(latency.columns)
        fields = cls._restored_fields(state, width, len(common["_maximum"].estimate))
        fields["_family"] = Cure.of(fields["_family"].name, model)
        return cls(**common, **fields, model=model, _latency=latency)


def _cure_fractions(block: Block, curves: Curves) -> dict[str, Floats]:
    log_odds, error = curves.coordinate(block, 0)
    width = critical_value(curves.conf_level) * error
    cured, uncured, lower, upper = 1 / (1 + np.exp([-log_odds, log_odds, width - log_odds, -width - log_odds]))
    return {"cure_fraction": cured, "std_err": cured * uncured * error, "lower": lower, "upper": upper}


def _linear_predictor(block: Block, curves: Curves, k: int) -> dict[str, Floats]:
    return {"linear_predictor": curves.coordinates(block)[k]}
