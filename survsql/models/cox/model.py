"""Cox's model: which partial likelihood a fit maximises, and so what holds for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.rows.model_rows import ModelRows
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.model import CURVE_METHODS, TESTS, Model
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.cox.baseline import estimate_baseline
from survsql.models.cox.checks.event_paths import event_paths
from survsql.models.cox.exact import DISCRETE, EXACT_TIES, ExactLikelihood, exact_likelihood, has_ties
from survsql.models.cox.firth import firth_likelihood
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.cox.weight_scale import warn_of_scale, weight_scale
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.newton import Maximum
from survsql.postfit.diagnostics.risk_groups import EventPaths
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.predictor import Proportional
from survsql.postfit.proportional.saved_baseline import baseline_state, restored_baseline
from survsql.results import format_test

TIES = ("efron", "breslow", *EXACT_TIES)
NEEDS_BASELINE = (*CURVE_METHODS, "baseline", "concordance", "save", "hazard_residuals", "prognostic_index")
NEEDS_SCORES = ("score_residuals", "ph_test", "cumulative_residuals", "time_effects")


class CoxDetails(NamedTuple):
    """What a Cox fit knows besides its estimates."""

    null_loglik: float
    tied: bool = False  # the ties are exact, and there are some
    baseline: Baseline | None = None  # that of a saved model. A new fit estimates its own when it is first needed


@dataclass(frozen=True)
class Cox(Model):
    """Proportional hazards, with any baseline hazard in each stratum."""

    kind = "cox"
    name = "Cox"
    has_risk_sets = True
    forms = ("exponential", "product")
    more_residuals: ClassVar[tuple[str, ...]] = ("partial", "schoenfeld", "scaled-schoenfeld")

    ties: str = "efron"
    firth: bool = False

    @property
    def starts_from_sample(self) -> bool:
        """A sample breaks up the tied sets that an exact likelihood is made of."""
        return self.ties not in EXACT_TIES

    def needs_row_numbers(self, cohort: Cohort) -> bool:
        return cohort.has("sampling_weight") and cohort.has("entry")

    def likelihood(self, rows: ModelRows, layout: Layout) -> Likelihood:
        """With no ties, every way of handling them is Breslow's."""
        cohort = rows.cohort
        robust = "cluster" if cohort.has("cluster") else "sampling_weights" if cohort.has("sampling_weight") else None
        if self.firth and robust:
            raise DataError("Firth's correction has no robust variance. Drop firth, or cluster and sampling_weights.")
        if self.ties not in EXACT_TIES or not has_ties(rows):
            ordinary = PartialLikelihood.of(rows, self.ties)
            return firth_likelihood(ordinary) if self.firth else ordinary
        if self.firth or robust:
            raise DataError(
                f"{robust or 'firth'} cannot be used with the {self.ties} likelihood when events share a time or a "
                "matched set. Efron's approximation allows it: use cox with ties='efron'."
            )
        return exact_likelihood(rows, self.ties)

    def details(self, problem: Problem, found: Maximum) -> Any:
        likelihood = problem.likelihood
        if type(likelihood) is PartialLikelihood and (merged := problem.rows.without_covariates()):
            return CoxDetails(PartialLikelihood.of(merged, self.ties).loglik(np.empty(0)))
        return CoxDetails(likelihood.loglik(np.zeros(len(found.free))), isinstance(likelihood, ExactLikelihood))

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found: dict[str, str] = {}
        if self.firth:
            found |= dict.fromkeys(
                NEEDS_SCORES, "It is not available with Firth's correction. Fit without it for this."
            )
            found["against"] = (
                "Two fits with Firth's correction have different penalties. Name the terms: tests(terms)."
            )
            found["selection"] = "Firth's penalty differs from model to model, so they cannot be compared."
        if state is not None and state.details.tied:
            reason = f"It is not available with {self.ties} ties. Fit with ties='efron' for it."
            found |= dict.fromkeys(NEEDS_SCORES + NEEDS_BASELINE * (self.ties == DISCRETE), reason)
        return found

    def valid_tests(self, state: FitState) -> tuple[str, ...]:
        return ("wald", "score") if state.robust is not None else TESTS[:2] if self.firth else TESTS

    def n_parameters(self, state: FitState) -> int | None:
        return None if self.firth else super().n_parameters(state)

    def predictor(self, state: FitState, request: Request) -> Predictor:
        return Proportional.of(state, self._baseline(state, product=request.form == "product"), request)

    def known_times(self, state: FitState) -> Floats | None:
        saved: Baseline | None = state.details.baseline
        return None if saved is None else saved.only_at

    def event_paths(self, problem: Problem, parameters: Floats, n_groups: int) -> EventPaths:
        assert isinstance(problem.likelihood, PartialLikelihood)
        return event_paths(problem.likelihood, problem.likelihood.predictor(parameters), n_groups)

    def title(self, state: FitState) -> str:
        return f"Cox proportional hazards ({', '.join([f'{self.ties.capitalize()} ties', *self.qualifiers(state)])})"

    def qualifiers(self, state: FitState) -> list[str]:
        """What a title says of the way of fitting."""
        return ["Firth's correction"] * self.firth + ["robust variance"] * (state.robust is not None)

    def notes(self, state: FitState) -> list[str]:
        notes = [f"{'Penalised log' if self.firth else 'Log'}-likelihood = {state.maximum.loglik:.4f}"]
        # The likelihood-ratio test assumes independent, unweighted rows.
        if state.robust is None and (df := int(state.maximum.free.sum())):
            statistic = 2 * (state.maximum.loglik - state.details.null_loglik)
            notes.append(format_test("Likelihood ratio", statistic, df, chi_square_p_value(statistic, df)))
        return notes

    def remedy(self, state: FitState) -> str:
        if self.firth or state.details.tied or state.robust is not None or state.has("frailty"):
            return super().remedy(state)
        return "Merge sparse levels, drop the term, or use Firth's correction."

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        own = {
            "null_loglik": state.details.null_loglik,
            "ties": self.ties,
            "firth": self.firth,
            "tied": state.details.tied,
        }
        if "survival" in self.unsupported(state):
            return own
        baseline = self._baseline(state, product=True)
        return own | {
            "baseline": baseline_state(baseline if times is None else baseline.thinned(times), len(state.means))
        }

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, Any]:
        model = cls(record.text("ties", TIES), record.flag("firth"))
        has_curves = "survival" not in model.unsupported()
        baseline = restored_baseline(record.record("baseline"), width, strata) if has_curves else None
        return model, CoxDetails(record.number("null_loglik", finite=False), record.flag("tied"), baseline)

    def _baseline(self, state: FitState, *, product: bool) -> Baseline:
        known: Baseline | None = state.details.baseline or state.cache.get("baseline")
        if known is None or (product and not known.has_product):
            with state.rows() as rows:
                beta, means = state.maximum.estimate, state.means
                known = estimate_baseline(rows, beta, self.ties, means, state.mean_offset, product=product)
                scale = weight_scale(rows)
            warn_of_scale(scale, "The standard errors and limits of predicted curves")
            state.cache["baseline"] = known
        return known
