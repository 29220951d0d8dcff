"""Cox's model with a shared gamma frailty."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.rows.model_rows import ModelRows
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.cox.exact import EXACT_TIES
from survsql.models.cox.frailty.baseline import frailty_baseline
from survsql.models.cox.frailty.likelihood import FrailtyLikelihood, read_groups
from survsql.models.cox.frailty.marginal import Marginal
from survsql.models.cox.model import NEEDS_SCORES, TIES, Cox
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.newton import Maximum
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.predictor import Proportional
from survsql.postfit.proportional.saved_baseline import baseline_state, restored_baseline
from survsql.results import format_value


class FrailtyDetails(NamedTuple):
    """What a frailty fit knows besides its coefficients."""

    null_loglik: float
    variance: float
    std_err: float | None
    statistic: float  # the likelihood ratio against no frailty
    n_groups: int
    frailties: pl.DataFrame | None  # each group's labels, `n_event` and `frailty`; None once saved
    baseline: Baseline | None = None  # that of a saved model
    tied: bool = False

    @property
    def p_value(self) -> float:
        """Zero is on the boundary, so the statistic is 0 half of the time, and otherwise chi-square on 1 df."""
        return (chi_square_p_value(self.statistic, 1) or 0.0) / 2 if self.statistic else 1.0


@dataclass(frozen=True)
class Frailty(Cox):
    """The members of each group share an unobserved multiple of the hazard."""

    kind = "frailty"
    name = "Frailty"
    forms = ("exponential", "marginal")

    @property
    def starts_from_sample(self) -> bool:
        return False

    def likelihood(self, rows: ModelRows, layout: Layout) -> Likelihood:
        others = {
            "exact ties": self.ties in EXACT_TIES,
            "firth": self.firth,
            "cluster": rows.cohort.has("cluster"),
            "sampling_weights": rows.cohort.has("sampling_weight"),
        }
        if given := [name for name, is_given in others.items() if is_given]:
            raise DataError(f"frailty cannot be used with {' or '.join(given)}.")
        return FrailtyLikelihood(rows, self.ties, read_groups(rows.cohort, layout.size))

    def details(self, problem: Problem, found: Maximum) -> FrailtyDetails:
        likelihood, cohort = cast(FrailtyLikelihood, problem.likelihood), problem.rows.cohort
        best = likelihood.best_at(found)
        names = {item.name: item.text for item in cohort.labels("frailty")}
        names = {name: f"{text}_group" if text in ("n_event", "frailty") else text for name, text in names.items()}
        table = cohort.session.frame(f"FROM {likelihood.groups.table} ORDER BY {' ASC, '.join(names)} ASC")
        statistic = max(2 * (found.loglik - best.without_frailty), 0.0)
        frailties = table.rename(names).with_columns(frailty=pl.Series(np.exp(best.effects)))
        return FrailtyDetails(
            likelihood.null_loglik, best.variance, best.std_err, statistic, frailties.height, frailties
        )

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        reason = (
            "It takes subjects to be independent, and with a frailty the likelihood is a product over groups. For it, "
            "fit with cluster or strata in its place."
        )
        return dict.fromkeys((*NEEDS_SCORES, "hazard_residuals", "prognostic_index"), reason)

    def predictor(self, state: FitState, request: Request) -> Predictor:
        """The form "exponential" is for a frailty of 1, and "marginal" is the average over frailties."""
        baseline, variance = self._frailty_baseline(state, request.times, limits=request.limits), state.details.variance
        if request.form != "marginal" or not variance:
            return Proportional.of(state, baseline, request)
        return replace(Marginal.of(state, baseline, request), frailty_variance=variance)

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        """The groups' own frailties are left out, since their labels may be those of subjects."""
        own, baseline = state.details._asdict(), self._frailty_baseline(state, times, limits=True)
        kept = baseline_state(baseline if times is None else baseline.thinned(times), len(state.means))
        return {name: own[name] for name in FrailtyDetails._fields[:5]} | {"ties": self.ties, "baseline": kept}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, FrailtyDetails]:
        record.require(record.number("variance") >= 0, "variance", "zero or more")
        return cls(record.text("ties", TIES)), FrailtyDetails(
            record.number("null_loglik", finite=False),
            record.number("variance"),
            record.number("std_err", finite=False) if record.has("std_err") else None,
            record.number("statistic", finite=False),
            record.integer("n_groups"),
            None,
            restored_baseline(record.record("baseline"), width, strata, complete=False),
        )

    def _frailty_baseline(self, state: FitState, times: Floats | None, *, limits: bool) -> Baseline:
        own: FrailtyDetails = state.details
        known: Baseline | None = own.baseline or (state.cache.get("baseline") if times is None else None)
        if known is None:
            assert own.frailties is not None
            effects = np.log(own.frailties["frailty"].to_numpy())
            known = frailty_baseline(state, self.ties, effects, times, limits=limits)
            if times is None and limits:
                state.cache["baseline"] = known
        return known

    def n_parameters(self, state: FitState) -> int:
        return int(state.maximum.free.sum()) + 1

    def qualifiers(self, state: FitState) -> list[str]:
        return ["gamma frailty"]

    def notes(self, state: FitState) -> list[str]:
        found: FrailtyDetails = state.details
        std_err = "" if found.std_err is None else f" (standard error {format_value(found.std_err)})"
        return [
            f"Marginal log-likelihood = {state.maximum.loglik:.4f}",
            f"Frailty variance = {format_value(found.variance)}{std_err} in {found.n_groups:,} groups",
            f"Likelihood ratio against no frailty = {format_value(found.statistic)}, "
            f"p {f'= {found.p_value:.4g}' if found.p_value > 1e-300 else '< 1e-300'}",
        ]
