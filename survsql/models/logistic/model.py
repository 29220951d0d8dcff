"""Logistic regression as a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from survsql.arrays import Floats
from survsql.data.formula.design import Design
from survsql.data.rows.model_rows import ModelRows
from survsql.errors import DataError, count_of
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.model import CURVE_METHODS, Model
from survsql.fitting.penalties import NO_INFERENCE, Ridge
from survsql.fitting.predictor import Linear
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.logistic.likelihood import BinaryLikelihood


@dataclass(frozen=True)
class Logistic(Model):
    """log(p / (1 - p)) = intercept + x'b, where p is the probability of the event."""

    kind = "logistic"
    name = "Logistic"
    intercept = "optional"
    linear_kinds = ("linear", "risk", "probability")
    more_residuals = ()
    is_binomial = True

    penalty: float = 0.0  # ridge

    @property
    def has_errors(self) -> bool:
        return not self.penalty

    @property
    def starts_from_sample(self) -> bool:
        """A sample's columns would have other scales, and so another penalty."""
        return not self.penalty

    def n_parameters(self, state: FitState) -> int | None:
        return None if self.penalty else super().n_parameters(state)

    def layout(self, widths: tuple[int, ...]) -> Layout:
        return Layout(widths, n_intercepts=1)

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        return ["Intercept", *designs[0].names]

    def check(self, rows: ModelRows) -> None:
        if not all(BinaryLikelihood(rows.blocks, rows.mean_offset).totals):
            value = "true" if rows.tally.n_events else "false"
            raise DataError(
                f"{rows.cohort.fields['event'].described} is {value} in all {count_of(rows.tally.n, 'row')}, and a "
                "logistic regression needs rows of both kinds. Check it, and the source's filters."
            )

    def likelihood(self, rows: ModelRows, layout: Layout) -> Likelihood:
        plain = BinaryLikelihood(rows.blocks, rows.mean_offset)
        return Ridge.of(plain, rows, layout, self.penalty) if self.penalty else plain

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        reason = (
            "A logistic regression has no time. For each row's chance of the event, use predict with 'probability'."
        )
        return dict.fromkeys((*CURVE_METHODS, "prognostic_index"), reason) | (NO_INFERENCE if self.penalty else {})

    def linear(self, state: FitState, kind: str, reference: str) -> Linear:
        """A probability is relative to no other row."""
        return state.absolute(0) if kind == "probability" else super().linear(state, kind, reference)

    @property
    def ratio(self) -> str:
        return "odds_ratio"

    def title(self, state: FitState) -> str:
        if self.penalty:
            return f"Logistic regression (ridge penalty {self.penalty:g})"
        return f"Logistic regression{' (robust variance)' * (state.robust is not None)}"

    def notes(self, state: FitState) -> list[str]:
        return [f"Penalised log-likelihood = {state.maximum.loglik:.4f}"] if self.penalty else super().notes(state)

    def remedy(self, state: FitState) -> str:
        return f"The rows with the event are separated from those without. {super().remedy(state)}"

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        return {"penalty": self.penalty} if self.penalty else {}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, None]:
        return cls(record.number("penalty") if "penalty" in record.names else 0.0), None
