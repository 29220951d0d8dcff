"""A model in which some subjects never have the event."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.formula.design import Design
from survsql.data.rows.model_rows import ModelRows
from survsql.fitting.layout import Layout
from survsql.fitting.predictor import Linear, RowSql
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.cure.families import MODELS, CureFamily
from survsql.models.cure.likelihood import CureLikelihood
from survsql.models.parametric.families import FAMILIES
from survsql.models.parametric.likelihood import with_logarithms
from survsql.models.parametric.model import Parametric
from survsql.numerics.newton import Maximum


@dataclass(frozen=True)
class Cure(Parametric):
    """The first formula gives the log odds of cure, and the second log time among the others."""

    kind = "cure"
    name = "Cure"
    intercept = "required"
    stems = ("covariate", "covariate_latency")
    prefixes = ("", "latency.")
    linear_kinds = ("linear", "latency")
    sql_kinds = ("survival", "cure")

    family: CureFamily

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        latency = ["Intercept", *designs[1].names, *self.family.shapes]
        return ["Intercept", *designs[0].names, *(f"latency.{name}" for name in latency)]

    def likelihood(self, rows: ModelRows, layout: Layout) -> CureLikelihood:
        return CureLikelihood(with_logarithms(rows), self.layout(layout.widths))

    def running_away(self, maximum: Maximum, layout: Layout) -> Bools:
        """As a non-mixture's cure fraction vanishes its latency grows without bound, too slowly for a search to see."""
        infinite, (cured, latency) = super().running_away(maximum, layout), layout.parts
        if _vanishes(maximum) and not infinite[cured.slopes].any() and self.family.model == "non-mixture":
            infinite[latency.intercepts] = maximum.free[latency.intercepts]
        return infinite

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = {**super().unsupported(state), "prognostic_index": "A cure model has two linear predictors."}
        if state is not None and all(state.layout.widths):
            found["concordance"] = (
                "With covariates in both formula and latency, curves can cross: no one score orders them."
            )
        return found

    def linear(self, state: FitState, kind: str, reference: str) -> Linear:
        whole = state.absolute(self.linear_kinds.index(kind))
        if reference == "zero" or whole.covariance is None:
            return whole if reference == "zero" else replace(whole, constant=0.0)
        return replace(whole, constant=0.0, covariance=np.pad(whole.covariance[1:, 1:], (1, 0)))

    def risk_score(self, state: FitState) -> Linear:
        """Minus the one linear predictor that has covariates."""
        state.require("concordance", "A risk score")
        return Linear(-state.maximum.estimate[state.layout.is_slope], state.means)

    def other_sql(self, state: FitState, kind: str, sql: RowSql) -> str:
        return f"(1 / (1 + exp(-({sql.linear(state.absolute(0))}))))"

    @property
    def ratio(self) -> str:
        return "ratio"

    def title(self, state: FitState) -> str:
        return (
            self.family.title
            + " of the excess hazard" * self.excess
            + ("" if state.robust is None else ", robust variance")
        )

    def notes(self, state: FitState) -> list[str]:
        return ["ratio: odds ratios of cure, and time ratios for the latency.", *super().notes(state)]

    def doubts(self, state: FitState) -> list[str]:
        no_plateau = "The cure fraction tends to 0 for some or all rows: follow-up shows no plateau for them."
        return [no_plateau] * _vanishes(state.maximum) + super().doubts(state)

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        return super().saved(state, times) | {"kind": self.family.model}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, tuple[str, ...]]:
        return cls(CureFamily.of(record.text("distribution", FAMILIES), record.text("kind", MODELS))).with_saved(record)


def _vanishes(maximum: Maximum) -> bool:
    return bool(maximum.infinite[0] and maximum.estimate[0] < 0)
