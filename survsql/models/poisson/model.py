"""Poisson regression for rates, and for excess rates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rules import Tally
from survsql.errors import DataError, count_of
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.parametric.families import Piecewise
from survsql.models.parametric.fit import hazard
from survsql.models.parametric.predictor import FamilyCurves
from survsql.models.poisson.likelihood import RateLikelihood
from survsql.numerics.newton import Maximum
from survsql.postfit.fit import Fit, method
from survsql.results import format_value, result


@dataclass(frozen=True)
class Poisson(Model):
    """A log-linear rate, constant over time; with `excess`, the excess rate. Its details are the deviance."""

    kind = "poisson"
    name = "Poisson"
    intercept = "optional"

    excess: bool

    def layout(self, widths: tuple[int, ...]) -> Layout:
        return Layout(widths, n_intercepts=1)

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        return ["Intercept", *designs[0].names]

    def arrays(self, cohort: Cohort) -> dict[str, str]:
        return {"events": "n_event", "person_years": "person_years", "expected": "expected" if self.excess else "0e0"}

    def check(self, rows: ModelRows) -> None:
        """Events are counted by `tally`."""

    def likelihood(self, rows: ModelRows, layout: Layout) -> RateLikelihood:
        return RateLikelihood(rows.blocks)

    def tally(self, problem: Problem) -> Tally:
        tally, column = problem.rows.tally, problem.rows.cohort.fields["n_event"].text
        if not problem.likelihood.event_weight:
            raise DataError(f"There are no events in {count_of(tally.n, 'row')}. Check n_event {column!r}.")
        return replace(tally, n_events=cast(RateLikelihood, problem.likelihood).totals.n_events)

    def event_sql(self, cohort: Cohort) -> str:
        return "n_event"

    def details(self, problem: Problem, found: Maximum) -> float:
        return max(2 * (cast(RateLikelihood, problem.likelihood).totals.saturated - found.loglik), 0.0)

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        cells = "Its rows are cells of person-years, with no times. Give newdata of subjects, with time and event."
        found = dict.fromkeys(("own_outcomes", "prognostic_index"), cells)
        net = "An excess rate predicts net survival, which is never observed."
        return found | dict.fromkeys(("concordance", "brier_score"), net) if self.excess else found

    def predictor(self, state: FitState, request: Request) -> Predictor:
        """Survival at a constant rate, with time in the unit of the person-years."""
        return FamilyCurves.of(state, Piecewise("constant", "Constant rate", ()))

    @property
    def ratio(self) -> str:
        return "rate_ratio"

    def title(self, state: FitState) -> str:
        return f"Poisson regression{' for the excess hazard' * self.excess}"

    def notes(self, state: FitState) -> list[str]:
        return [f"Deviance = {format_value(state.details)} on {residual_df(state):,} df"]

    def remedy(self, state: FitState) -> str:
        return "A level has no more events than expected. " * self.excess + super().remedy(state)

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        return {"excess": self.excess, "deviance": state.details}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, float]:
        return cls(record.flag("excess")), record.number("deviance", finite=False)


@result
class PoissonFit(Fit):
    """A model of rates or of excess rates. Its curves hold each row's rate constant; an excess rate's are net."""

    hazard = method(hazard)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood's shortfall from a perfect fit to the source's rows."""
        return float(self._state.details)

    @property
    def df_residual(self) -> int:
        """The deviance's degrees of freedom."""
        return residual_df(self._state)


def residual_df(state: FitState) -> int:
    """The rows, less the parameters that were estimated."""
    return int(state.tally.n - state.maximum.free.sum())
