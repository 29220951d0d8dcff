"""Cox's model with a shared gamma frailty."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from survsql.data.rows.model_rows import ModelRows
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState
from survsql.models.cox.exact import EXACT_TIES
from survsql.models.cox.frailty.likelihood import FrailtyLikelihood, read_groups
from survsql.models.cox.model import NEEDS_BASELINE, NEEDS_SCORES, Cox
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.newton import Maximum
from survsql.results import format_value


class FrailtyDetails(NamedTuple):
    """What a frailty fit knows besides its coefficients."""

    null_loglik: float
    variance: float
    std_err: float | None
    statistic: float  # the likelihood ratio against no frailty
    frailties: pl.DataFrame  # each group's labels, `n_event` and `frailty`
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
        return FrailtyDetails(likelihood.null_loglik, best.variance, best.std_err, statistic, frailties)

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        reason = "It is not available with a frailty. For it, fit with cluster or strata in its place."
        return dict.fromkeys(NEEDS_BASELINE + NEEDS_SCORES, reason)

    def n_parameters(self, state: FitState) -> int:
        return int(state.maximum.free.sum()) + 1

    def qualifiers(self, state: FitState) -> list[str]:
        return ["gamma frailty"]

    def notes(self, state: FitState) -> list[str]:
        found: FrailtyDetails = state.details
        std_err = "" if found.std_err is None else f" (standard error {format_value(found.std_err)})"
        return [
            f"Marginal log-likelihood = {state.maximum.loglik:.4f}",
            f"Frailty variance = {format_value(found.variance)}{std_err} in {found.frailties.height:,} groups",
            f"Likelihood ratio against no frailty = {format_value(found.statistic)}, "
            f"p {f'= {found.p_value:.4g}' if found.p_value > 1e-300 else '< 1e-300'}",
        ]
