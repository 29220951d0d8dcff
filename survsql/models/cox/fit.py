"""The results of `cox`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, Self

import polars as pl

from survsql.errors import DataError
from survsql.fitting.records import Record
from survsql.models.cox.checks.methods import CoxDiagnostics
from survsql.models.cox.estimation import PartialInference, design_rows
from survsql.models.cox.exact import DISCRETE
from survsql.models.cox.frailty.likelihood import FrailtyLikelihood, read_groups
from survsql.models.cox.time_effects.model import CoxTimeEffects
from survsql.numerics.inference import chi_square_p_value
from survsql.postfit.prediction.methods import CoxPrediction
from survsql.results import Table, format_value, result


@result
class CoxFit(PartialInference, CoxPrediction, CoxDiagnostics, CoxTimeEffects):
    """A fitted Cox model.

    Attributes
    ----------
    loglik, null_loglik
        The log partial likelihood at the estimates, and with every coefficient zero. With `firth`, both are penalised.
    ties
        How tied event times were handled.
    firth
        Whether Firth's correction was made.
    """

    def _title(self) -> str:
        how = ", ".join([f"{self.ties.capitalize()} ties", *self._qualifiers()])
        return f"Cox proportional hazards ({how}), {100 * self.conf_level:g}% limits"

    def _require(self, need: Literal["baseline", "scores"], what: str) -> None:
        if self._tied and (need == "scores" or self.ties == DISCRETE):
            raise DataError(f"{what} is not available with {self.ties} ties. Fit with ties='efron' for it.")
        if self.firth and need == "scores":
            raise DataError(f"{what} is not available with Firth's correction. Fit without it for this.")

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "firth": self.firth, "tied": self._tied}

    @classmethod
    def _restored(cls, state: Record, common: dict[str, Any]) -> Self:
        return replace(super()._restored(state, common), firth=state.flag("firth"), _tied=state.flag("tied"))


@result
class FrailtyFit(CoxFit):
    """A Cox model with a shared gamma frailty. Its hazard ratios compare subjects of the same frailty.

    Attributes
    ----------
    loglik, null_loglik
        The marginal log-likelihood, on the partial likelihood's scale; and that with neither covariates nor frailty.
    frailty_variance, frailty_std_err
        The variance of the frailty, whose mean is 1, and its standard error, which is None where it is 0.
    frailty_statistic, frailty_p_value
        The likelihood-ratio test that the variance is zero.
    """

    frailty_variance: float
    frailty_std_err: float | None
    frailty_statistic: float
    _frailties: pl.DataFrame

    @property
    def frailty_p_value(self) -> float:
        """Zero is on the boundary, so the statistic is 0 half of the time, and otherwise chi-square on 1 df."""
        return (chi_square_p_value(self.frailty_statistic, 1) or 0.0) / 2 if self.frailty_statistic else 1.0

    def frailties(self) -> Table:
        """Each group's number of events, and the mean of its frailty given the data.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", None, frailty="arm").frailties().table["frailty"].round(1).to_list()
        [0.4, 1.6]
        """
        return self._report("Estimated frailties", self._frailties)

    @property
    def _n_parameters(self) -> int:
        return super()._n_parameters + 1

    @contextmanager
    def _likelihood(self) -> Iterator[Any]:
        with self._reopen() as cohort:
            cohort.collapse()
            groups = read_groups(cohort, len(self._names))
            rows = design_rows(cohort, self._design)
            self._check_unchanged(rows)
            yield FrailtyLikelihood(rows, self.ties, groups)

    def _require(self, need: Literal["baseline", "scores"], what: str) -> None:
        raise DataError(f"{what} is not available with a frailty. For it, fit with cluster or strata in its place.")

    def _qualifiers(self) -> list[str]:
        return ["gamma frailty"]

    def _notes(self) -> list[str]:
        std_err = "" if self.frailty_std_err is None else f" (standard error {format_value(self.frailty_std_err)})"
        return [
            f"Marginal log-likelihood = {self.loglik:.4f}",
            f"Frailty variance = {format_value(self.frailty_variance)}{std_err} in {self._frailties.height:,} groups",
            f"Likelihood ratio against no frailty = {format_value(self.frailty_statistic)}, "
            f"p {f'= {self.frailty_p_value:.4g}' if self.frailty_p_value > 1e-300 else '< 1e-300'}",
            *self._problems(),
        ]
