"""Cox's model with effects that vary with time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.rows.model_rows import ModelRows
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.model import CURVE_METHODS, Model
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState
from survsql.models.cox.time_effects.likelihood import VaryingLikelihood
from survsql.models.cox.time_effects.shapes import Shape
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.newton import Maximum
from survsql.postfit.inference.hypotheses import all_zero, wald_statistic
from survsql.results import format_test


@dataclass(frozen=True)
class TimeEffects(Model):
    """The `varying` columns have log hazard ratios of this `shape`. `constant_loglik` is that without the change."""

    kind = "time-effects"
    name = "Time effects"
    more_residuals = ()

    ties: str
    shape: Shape
    varying: tuple[int, ...]
    constant_loglik: float

    @property
    def starts_from_sample(self) -> bool:
        return False

    def layout(self, widths: tuple[int, ...]) -> Layout:
        return Layout(widths, n_shapes=len(self.varying) * len(self.shape.labels))

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        names = designs[0].names
        return [*names, *(f"{names[j]}:{label}" for label in self.shape.labels for j in self.varying)]

    def terms(self, designs: tuple[Design, ...], layout: Layout) -> dict[str, list[int]]:
        """The formula's terms, then the change with time of each one that varies."""
        found, (design,), labels = super().terms(designs, layout), designs, self.shape.labels
        suffix = labels[0] if len(labels) == 1 else "period"
        for place, j in enumerate(self.varying * len(labels), len(design.columns)):
            found.setdefault(f"{design.term_label(design.columns[j].term)}:{suffix}", []).append(place)
        return found

    def needs_row_numbers(self, cohort: Cohort) -> bool:
        return cohort.has("sampling_weight")

    def likelihood(self, rows: ModelRows, layout: Layout) -> Likelihood:
        return VaryingLikelihood.of(rows, self.ties, self.shape, self.varying)

    def details(self, problem: Problem, found: Maximum) -> tuple[float, float]:
        """The first and last event times."""
        ends = np.array([(t.min(), t.max()) for t in cast(VaryingLikelihood, problem.likelihood).event_times()])
        return float(ends.min()), float(ends.max())

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        varies = "The ratio depends on time. Use at(times), or contrast."
        found = dict.fromkeys(("ratio", "predict", "to_sql", "concordance", "prognostic_index"), varies)
        found |= dict.fromkeys((*CURVE_METHODS, "save", "hazard_residuals", "score_residuals"), "It has no baseline.")
        return found | {"selection": "Choose the terms first, and then let their effects vary."}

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
