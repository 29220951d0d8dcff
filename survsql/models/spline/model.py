"""Royston and Parmar's model. Its second formula has the terms whose effects vary with time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Term
from survsql.data.rows.model_rows import ModelRows
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.predictor import Linear, Request, RowSql
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.parametric.forms import TITLES
from survsql.models.parametric.layout import FamilyLayout
from survsql.models.parametric.likelihood import with_logarithms
from survsql.models.parametric.model import Parametric
from survsql.models.parametric.predictor import FamilyCurves
from survsql.models.parametric.scoring import survival_sql
from survsql.models.spline.family import SCALES, SplineFamily
from survsql.models.spline.knots import SplineOptions
from survsql.models.spline.likelihood import SplineLikelihood
from survsql.numerics.newton import Maximum


@dataclass(frozen=True)
class Spline(Parametric):
    """The parameters are the first formula's, then log t's with the second formula's, and then the spline's others."""

    kind = "spline"
    name = "Spline"
    stems = ("covariate", "covariate_varying")
    prefixes = ("", "varying.")
    sql_kinds = ("survival",)

    family: SplineFamily

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        main, varying = (design.names for design in designs)
        first, *later = ([f"{name}:spline_{k + 1}" for name in varying] for k in range(self.family.n_varying + 1))
        return ["Intercept", *main, "spline_1", *first, *self.family.shapes, *(name for own in later for name in own)]

    def terms(self, designs: tuple[Design, ...], layout: Layout) -> dict[str, list[int]]:
        """The formula's terms, each with any change with time; and then each such change alone."""
        (main, varying), found = designs, dict[str, list[int]]()
        starts = [each.slopes.start for each in cast(FamilyLayout, layout).makers[1:] if each.has_slopes]
        for term in main.terms:
            found.setdefault(main.term_label(term), []).extend(1 + j for j in main.columns_of(term))
        for term in varying.terms:
            places = [start + j for start in starts for j in varying.columns_of(term)]
            found[main.term_label(own := _within(main, term))] += places
            found[f"{main.term_label(own)}:time"] = places
        return found

    def likelihood(self, rows: ModelRows, layout: Layout) -> SplineLikelihood:
        return SplineLikelihood(with_logarithms(rows), FamilyLayout.of(self.family, layout.widths, rows.centre))

    def details(self, problem: Problem, found: Maximum) -> tuple[str, ...]:
        doubts, likelihood = super().details(problem, found), cast(SplineLikelihood, problem.likelihood)
        if not found.converged or (negative := likelihood.negative_hazard(found.estimate)) is None:
            return doubts
        first, last, share = negative
        when = f"from the time {first:.3g} on" if last == math.inf else f"between the times {first:.3g} and {last:.3g}"
        rows = "" if share == 1 else f", for {100 * share:.2g}% of the rows at some of those times"
        what = "excess hazard is negative" if self.excess else "hazard is negative"
        remedy = "Lower df or varying_df" if problem.layout.widths[1] else "Lower df, or move the knots"
        return (*doubts, f"The fitted {what} {when}{rows}, so that survival rises there. {remedy}.")

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = dict(super().unsupported(state))
        if self.family.varying_knots:
            varies = "An effect varies with time, so no one number sums up a row. Use hazard_ratios, or survival."
            found |= dict.fromkeys(("ratio", "predict", "concordance", "prognostic_index"), varies)
            found["selection"] = "Choose the terms first, and then let their effects vary."
        return found

    def predictor(self, state: FitState, request: Request) -> FamilyCurves:
        return SplineCurves.of(state, self.family)

    def check_form(self, form: str) -> None:
        if form != (own := self.family.forms[0]):
            scales = ", ".join(f"{other!r} by scale={scale!r}" for scale, (_, other) in SCALES.items())
            raise DataError(f"A spline model has the one form of its scale, here {own!r}, and no {form!r}: {scales}.")

    def linear(self, state: FitState, kind: str, reference: str) -> Linear:
        state.require("predict", "A linear predictor")
        if kind == "risk":
            self.check_form("ph")
        return super().linear(state, kind, reference)

    def risk_score(self, state: FitState) -> Linear:
        state.require("concordance", "A risk score")
        return super().risk_score(state)

    def has_ratio(self, state: FitState) -> Bools:
        """The coefficient of a term whose effect varies is only a part of its curve."""
        found = np.zeros(state.layout.size, bool)
        found[state.slopes] = True
        for term in state.designs[1].terms:
            found[state.terms[state.design.term_label(_within(state.design, term))]] = False
        return found

    def described(self) -> str:
        family = self.family
        return f"{family.scale} scale, with effects that vary" if family.varying_knots else TITLES[family.forms[0]]

    def notes(self, state: FitState) -> list[str]:
        def listed(knots: tuple[float, ...]) -> str:
            return ", ".join(f"{math.exp(knot):.4g}" for knot in knots)

        notes, family = [f"Knots at the times {listed(self.family.knots)}."], self.family
        if family.varying_knots:
            own = "" if family.varying_knots == family.knots else f" Its knots are at {listed(family.varying_knots)}."
            notes.append(f"An effect that varies has no one ratio: see hazard_ratios.{own}")
        if family.scale == "normal":
            notes.append("ratio is exp(coef). On this scale it is no ratio of hazards or of odds.")
        return [*notes, *super().notes(state)]

    def remedy(self, state: FitState) -> str:
        return "Merge sparse levels, drop the term, or lower df."

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        knots = {"log_knots": self.family.knots, "varying_log_knots": self.family.varying_knots}
        return super().saved(state, times) | {"scale": self.family.scale, **knots}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, tuple[str, ...]]:
        knots = {name: record.array(name, (None,)) for name in ("log_knots", "varying_log_knots")}
        for name, values in knots.items():
            is_enough = len(values) >= 2 or (name != "log_knots" and not len(values))
            record.require(is_enough and (np.diff(values) > 0).all(), name, "two or more increasing numbers")
        family = SplineFamily.of(record.text("scale", SCALES), *(values.tolist() for values in knots.values()))
        return cls(family).with_saved(record)


@dataclass(frozen=True)
class SplineCurves(FamilyCurves):
    """The curves of a spline model."""

    def survival_sql(self, time: float, sql: RowSql) -> str:
        """At one time the basis functions are numbers, so g(S) is linear in the covariates."""
        family, (main, of_log_time) = cast(SplineFamily, self.layout.family), self.linear
        (log_time, *values), slopes = (
            [value[0] for value, _ in family.functions(np.log([time or 1.0]))],
            np.zeros(len(self.centre)),
        )
        constant = log_time * of_log_time.constant
        for each, value in zip(self.layout.makers[2:], values, strict=True):
            slopes[each.columns] += value * self.estimate[each.slopes]
            constant += 0 if each.constant is None else value * self.estimate[each.constant]
        constant, slopes = constant + slopes @ self.centre, slopes + log_time * of_log_time.slopes
        w = f"({sql.linear(main)}) + ({sql.linear(replace(of_log_time, constant=constant, slopes=slopes))})"
        return survival_sql(family.straight, np.zeros(1), f"-({w})", 1.0 if time else 0.0)


def with_knots(model: Parametric, options: SplineOptions, designs: tuple[Design, ...], rows: ModelRows) -> Spline:
    """The spline model of some rows, with whatever else `model` has. A second formula must name terms of the first."""
    model.check(rows)
    main, varying = designs
    if not varying.intercept:
        raise DataError("varying names terms of the formula. Remove `- 1` or `0 +` from it.")
    for term in varying.terms:
        _within(main, term)
    return Spline(options.family(rows.cohort, has_varying=bool(varying.terms)), excess=model.excess)


def _within(main: Design, term: Term) -> Term:
    for own in main.terms:
        if set(own) == set(term):
            return own
    raise DataError(f"varying has the term {':'.join(term)!r}, and the formula does not. Add it there, written alike.")
