"""Cox's model with effects that vary with time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rows.strata import Strata
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Linear, Predictor, Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.cox.baseline import last_times
from survsql.models.cox.time_effects.likelihood import VaryingLikelihood
from survsql.models.cox.time_effects.predictor import VaryingBaseline, VaryingCurves
from survsql.models.cox.time_effects.shapes import (
    Changes,
    Several,
    Shape,
    changes_of,
    restored_shape,
    shape_state,
    spread,
)
from survsql.models.cox.weight_scale import event_weights, warn_of_scale
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.linear import covariance_root
from survsql.numerics.newton import Maximum
from survsql.postfit.inference.hypotheses import all_zero, wald_statistic
from survsql.postfit.prediction.stepwise import NO_ONE_SCORE, check_size
from survsql.results import format_test


class VaryingDetails(NamedTuple):
    """What a fit with effects that vary knows besides its estimates."""

    first_event: float
    last_event: float
    baseline: VaryingBaseline | None = None  # that of a saved model


@dataclass(frozen=True)
class TimeEffects(Model):
    """The `varying` columns have log hazard ratios of this `shape`. `constant_loglik` is that without the change."""

    kind = "time-effects"
    name = "Time effects"
    has_risk_sets = True
    more_residuals = ()
    linear_kinds = ()

    ties: str
    shape: Shape
    varying: tuple[int, ...]
    constant_loglik: float

    @property
    def starts_from_sample(self) -> bool:
        return False

    @property
    def changes(self) -> Changes:
        """The function of time and the column of each coefficient that time adds."""
        return changes_of(self.shape, self.varying)

    def layout(self, widths: tuple[int, ...]) -> Layout:
        return Layout(widths, n_shapes=len(self.changes))

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        names = designs[0].names
        return [*names, *(f"{names[j]}:{self.shape.labels[k]}" for k, j in self.changes)]

    def terms(self, designs: tuple[Design, ...], layout: Layout) -> dict[str, list[int]]:
        """The formula's terms, then the change with time of each one that varies."""
        found, (design,), labels = super().terms(designs, layout), designs, self.shape.labels
        for place, (k, j) in enumerate(self.changes, len(design.columns)):
            suffix = labels[k] if len(labels) == 1 or isinstance(self.shape, Several) else "period"
            found.setdefault(f"{design.term_label(design.columns[j].term)}:{suffix}", []).append(place)
        return found

    def needs_row_numbers(self, cohort: Cohort) -> bool:
        return cohort.has("sampling_weight")

    def likelihood(self, rows: ModelRows, layout: Layout) -> VaryingLikelihood:
        return VaryingLikelihood.of(rows, self.ties, self.shape, self.changes)

    def details(self, problem: Problem, found: Maximum) -> VaryingDetails:
        ends = np.array([(t.min(), t.max()) for t in cast(VaryingLikelihood, problem.likelihood).event_times()])
        return VaryingDetails(float(ends.min()), float(ends.max()))

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = dict.fromkeys(
            ("ratio", "effect", "predict"), "The hazard ratio depends on time. Use at(times), or contrast."
        )
        found |= dict.fromkeys(("concordance", "goodness_of_fit", "prognostic_index"), NO_ONE_SCORE)
        return found | {"selection": "Choose the terms first, and then let their effects vary."}

    def risk_score(self, state: FitState) -> Linear:
        raise DataError(f"A risk score is not available for this fit. {NO_ONE_SCORE}")

    def predictor(self, state: FitState, request: Request) -> Predictor:
        p, estimate, usable = len(state.means), state.maximum.estimate, self.is_usable(state)
        changes = [spread(unit, self.changes, p) for unit in np.eye(len(self.shape.labels))]
        matrices = np.array([np.eye(p, len(estimate)), *changes])
        root = covariance_root(state.variance) if usable else np.zeros((len(estimate), 0))
        constant = Linear(estimate[:p], state.means, -state.mean_offset)
        return VaryingCurves(*self._baseline(state), usable, constant, matrices[1:] @ estimate, matrices @ root)

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        """A row's steps are not multiples of the baseline's, so all are kept whatever the `times`."""
        own = {"ties": self.ties, "varying": self.varying, "constant_loglik": self.constant_loglik}
        own |= {"event_range": state.details[:2], "shape": shape_state(self.shape)}
        return own | {"baseline": self._baseline(state).saved()}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, VaryingDetails]:
        varying, shape = record.array("varying", (None,)), restored_shape(record.record("shape"))
        record.require(np.isin(varying, np.arange(width)).all(), "varying", "places among the columns")
        record.require(
            not isinstance(shape, Several) or len(shape.labels) == len(varying), "shape", "one for each column"
        )
        loglik, (first, last) = record.number("constant_loglik", finite=False), record.array("event_range", (2,))
        baseline = VaryingBaseline.restored(record.record("baseline"), width, len(shape.labels), strata)
        return cls(record.text("ties"), shape, tuple(map(int, varying)), loglik), VaryingDetails(first, last, baseline)

    def _baseline(self, state: FitState) -> VaryingBaseline:
        known: VaryingBaseline | None = state.details.baseline or state.cache.get("baseline")
        if known is None:
            with state.rows() as rows:
                strata = Strata.of(rows)
                end, likelihood = last_times(rows, strata), self.likelihood(rows, state.layout)
                check_size(sum(map(len, likelihood.event_times())) * (len(state.means) + len(self.shape.labels) + 4))
                known = VaryingBaseline(likelihood.steps(state.maximum.estimate), end, strata)
                scale = likelihood.risk_sets.sum_blocks(event_weights) if state.has("sampling_weights") else (1, 1)
            warn_of_scale(scale[0] / scale[1], "The standard errors and limits of predicted curves")
            state.cache["baseline"] = known
        return known

    def constancy(self, state: FitState) -> tuple[float | None, int]:
        """The statistic and df of the test that the effects are constant: the likelihood ratio, or else Wald's."""
        maximum = state.maximum
        no_change = all_zero(~state.layout.is_slope, maximum.free)
        if not no_change.df or not maximum.is_settled:
            return None, no_change.df
        if state.robust is None:
            return max(2 * (maximum.loglik - self.constant_loglik), 0.0), no_change.df
        wald = wald_statistic(no_change, maximum, state.robust)
        return None if math.isnan(wald) else wald, no_change.df

    def title(self, state: FitState) -> str:
        robust = "" if state.robust is None else ", robust variance"
        return f"Cox model with effects that vary with time ({self.ties.capitalize()} ties{robust})"

    def notes(self, state: FitState) -> list[str]:
        notes, (statistic, df) = super().notes(state), self.constancy(state)
        if statistic is not None:
            test = f"{'Likelihood ratio' if state.robust is None else 'Wald'} against constant effects"
            notes.append(format_test(test, statistic, df, chi_square_p_value(statistic, df)))
        return notes
