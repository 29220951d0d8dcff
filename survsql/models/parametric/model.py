"""A model with a parametric distribution of the time to the event."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design, Intercept
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rows.strata import Strata
from survsql.data.rules import Tally
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Linear, Request, RowSql
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.excess.background import BACKGROUND, background_doubts
from survsql.models.parametric.families import FAMILIES, Family, Piecewise, family_named
from survsql.models.parametric.forms import RATIOS, TITLES, as_log_hazards, check_form
from survsql.models.parametric.layout import FamilyLayout
from survsql.models.parametric.likelihood import FullLikelihood, with_logarithms
from survsql.models.parametric.predictor import FamilyCurves
from survsql.models.parametric.scoring import median_sql
from survsql.models.parametric.strata import StratifiedCurves, StratifiedLikelihood, places_by_stratum, with_scales
from survsql.numerics.newton import Maximum
from survsql.postfit.proportional.saved_baseline import restored_strata, strata_state


@dataclass(frozen=True)
class Parametric(Model):
    """One family of distributions, whose linear predictor adds to log time or to the log hazard."""

    kind = "parametric"
    name = "Parametric"
    intercept: ClassVar[Intercept] = "optional"
    sql_kinds: ClassVar[tuple[str, ...]] = ("survival", "median")
    more_residuals = ()

    family: Family
    strata: Strata | None = field(default=None, compare=False)  # each has a scale of its own
    excess: bool = False  # whether its hazard adds to a background rate
    in_years: bool = False  # whether its times are known to be years

    def layout(self, widths: tuple[int, ...]) -> FamilyLayout:
        return FamilyLayout.of(self.family if self.strata is None else with_scales(self.family, self.strata), widths)

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        return ["Intercept", *designs[0].names, *self.layout((0,)).family.shapes]

    def arrays(self, cohort: Cohort) -> dict[str, str]:
        """No event is seen before entry, so an interval that is open below starts there."""
        arrays = {"lower": "greatest(lower, entry, 0)", "background": BACKGROUND}
        return {name: sql for name, sql in arrays.items() if cohort.has(name)}

    def likelihood(self, rows: ModelRows, layout: Layout) -> FullLikelihood:
        plain = FullLikelihood(with_logarithms(rows), FamilyLayout.of(self.family, layout.widths))
        if self.strata is None:
            return plain
        places = places_by_stratum(plain.layout, len(self.strata))[self.strata.codes_of(rows)]
        return StratifiedLikelihood(plain.rows, self.layout(layout.widths), plain, places)

    def tally(self, problem: Problem) -> Tally:
        cast(FullLikelihood, problem.likelihood).check_periods()
        return problem.rows.tally

    def details(self, problem: Problem, found: Maximum) -> tuple[str, ...]:
        """The doubts that the rows give rise to."""
        return background_doubts(cast(FullLikelihood, problem.likelihood).rows) if self.excess else ()

    def running_away(self, maximum: Maximum, layout: Layout) -> Bools:
        infinite = maximum.infinite.copy()
        if self.family.latency.starts_from and infinite[-1]:
            scales = slice(-1 - len(self.strata or [0]), -1)
            infinite[scales] = maximum.free[scales]  # the generalised gamma's sigma goes to 0 as its shape grows
        return infinite

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = {} if self.strata is None else {"hazard_ratios": "With strata, use hazard for each profile."}
        if self.family.latency is self.family:
            found["cure_fraction"] = "It is not a cure model."
        if self.excess:
            reason = "The events have all causes, and this model is of the excess hazard alone."
        elif state is not None and state.has("lower"):
            reason = "It needs exact or right-censored times, and this model was fitted with upper."
        else:
            return found
        return found | dict.fromkeys(("hazard_residuals", "own_outcomes"), reason)

    def predictor(self, state: FitState, request: Request) -> FamilyCurves | StratifiedCurves:
        if self.strata is None:
            return FamilyCurves.of(state, self.family)
        return StratifiedCurves.of(state, self.family, self.strata)

    def check_form(self, form: str) -> None:
        """Refuse a form in which the model cannot be written."""
        check_form(form, self.family)
        if self.strata is not None and form != "aft":
            raise DataError(f"With a scale for each stratum, each has its own {RATIOS[form]}. Use time ratios.")

    def linear(self, state: FitState, kind: str, reference: str) -> Linear:
        if kind != "risk" or not self.family.accelerated:
            return super().linear(state, kind, reference)
        self.check_form("ph")
        _, jacobian = as_log_hazards(state.maximum.estimate, self.family)
        return self.relative(state, reference, kind, jacobian[state.layout.is_slope], jacobian[0, 0])

    def risk_score(self, state: FitState) -> Linear:
        jacobian = np.eye(state.layout.size)[state.layout.is_slope]
        return self.relative(state, "zero", "linear", jacobian, -1.0 if self.family.accelerated else 1.0)

    def other_sql(self, state: FitState, kind: str, sql: RowSql) -> str:
        if not self.family.accelerated:
            raise DataError(f"The median of the {self.family.name} model is not written as SQL. Use quantiles.")
        places = places_by_stratum(FamilyLayout.of(self.family, state.layout.widths), len(self.strata or [0]))
        eta, shapes = sql.linear(state.absolute(0)), state.maximum.estimate[places[:, state.slopes.stop :]]
        return sql.by_stratum(self.strata, [median_sql(self.family, own, eta) for own in shapes])

    @property
    def ratio(self) -> str:
        return RATIOS[self.family.forms[0]]

    @property
    def survival_label(self) -> str:  # type: ignore[override]
        return "Net survival" if self.excess else Model.survival_label

    def ratio_heading(self, ratio: str) -> str:
        return "excess_hazard_ratio" if self.excess and ratio == "hazard_ratio" else ratio

    def has_ratio(self, state: FitState) -> Bools:
        return np.arange(state.layout.size) < state.layout.size - self.family.latency.signed_shapes

    def described(self) -> str:
        """What the coefficients are, for the title."""
        return TITLES[self.family.forms[0]]

    def title(self, state: FitState) -> str:
        robust = "" if state.robust is None else ", robust variance"
        return f"{self.family.title} model{' of the excess hazard' * self.excess} ({self.described()}){robust}"

    def notes(self, state: FitState) -> list[str]:
        aic = "" if state.aic is None else f", AIC = {state.aic:.4f}"
        return [f"Log-likelihood = {state.maximum.loglik:.4f}{aic}"]

    def doubts(self, state: FitState) -> list[str]:
        return list(state.details or ())

    def remedy(self, state: FitState) -> str:
        return "Merge sparse levels or periods, drop the term, or choose a simpler model."

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        breaks = self.family.breaks if isinstance(self.family, Piecewise) else None
        strata = {} if self.strata is None else {"strata": strata_state(self.strata), "n_strata": len(self.strata)}
        more = {"excess": self.excess, "in_years": self.in_years, "doubts": state.details}
        return {"distribution": self.family.name, "breaks": breaks, **strata, **{k: v for k, v in more.items() if v}}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, tuple[str, ...]]:
        breaks = record.array("breaks", (None,)).tolist() if record.has("breaks") else None
        labels = restored_strata(record, strata, record.integer("n_strata")) if strata else None
        return cls(family_named(record.text("distribution", FAMILIES), breaks), labels).with_saved(record)

    def with_saved(self, record: Record) -> tuple[Self, tuple[str, ...]]:
        """What `restored` returns: the model with what any family may have saved, and its details."""
        doubts = tuple(record.texts("doubts")) if record.has("doubts") else ()
        excess, in_years = (record.has(name) and record.flag(name) for name in ("excess", "in_years"))
        return replace(self, excess=excess, in_years=in_years), doubts
