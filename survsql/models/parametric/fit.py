"""The result of `parametric`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.fields import Labels
from survsql.data.quoting import literal
from survsql.engine.blocks import Block
from survsql.errors import DataError, check_choice
from survsql.fitting.records import Record
from survsql.models.parametric import forms, scoring
from survsql.models.parametric.diagnostics import ParametricDiagnostics
from survsql.models.parametric.likelihood import CentredDerivatives, FullLikelihood
from survsql.models.parametric.prediction import ParametricPrediction
from survsql.models.parametric.predictor import Curves
from survsql.models.parametric.residuals import gronnesby_borgan
from survsql.models.parametric.validation import ParametricValidation
from survsql.postfit.diagnostics.risk_groups import GoodnessOfFit
from survsql.postfit.fit import Fit, Likelihood
from survsql.postfit.inference.hypotheses import Hypothesis
from survsql.postfit.prediction.scoring_sql import linear_sql
from survsql.results import Table, result


@result
class FullFit(ParametricPrediction, ParametricValidation, ParametricDiagnostics):
    """What parametric and cure models share."""

    @property
    def _coefficients(self) -> pl.DataFrame:
        return forms.without_false_ratios(super()._coefficients, self._RATIO, self._family)

    def _refitted(
        self, likelihood: Likelihood, hypothesis: Hypothesis, methods: set[str], against: Fit | None
    ) -> dict[str, float]:
        intercepts = [intercept for intercept, _, _ in self._layout.predictors]
        if isinstance(likelihood, FullLikelihood) and hypothesis.kept is not None and hypothesis.kept[intercepts].all():
            likelihood = CentredDerivatives(likelihood)
        return super()._refitted(likelihood, hypothesis, methods, against)

    def _heading(self) -> list[str]:
        title, *counts = super()._heading()
        robust = "" if self._robust is None else ", robust variance"
        return [f"{title}{robust}, {100 * self.conf_level:g}% limits", *counts]

    def _notes(self) -> list[str]:
        aic = "" if self.aic is None else f", AIC = {self.aic:.4f}"
        return [f"Log-likelihood = {self.loglik:.4f}{aic}", *self._problems()]


@result
class Coefficients(Table):
    """A fit's coefficients in one of its forms.

    Attributes
    ----------
    loglik, converged
        Those of the fit.
    """

    loglik: float
    converged: bool


@result
class ParametricFit(FullFit):
    """A fitted parametric model.

    Attributes
    ----------
    loglik
        The log-likelihood at the estimates, for the times themselves and not their logarithms, as in R.
    """

    _KIND: ClassVar[str] = "parametric"

    def coefficients(self, form: str | None = None) -> Coefficients:
        """The coefficients in a form that the family has, with standard errors by the delta method.

        Parameters
        ----------
        form
            "aft" for time ratios, "ph" for hazard ratios, or "po" for ratios of the odds of having had the event.
            By default, the form of `table`.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm")
        >>> round(fit.coefficients("ph").table["hazard_ratio"][1], 3)
        5.646
        """
        own = forms.own_form(self._family)
        form = own if form is None else form
        forms.check_form(form, self._family)
        return Coefficients(
            sql=self.sql,
            loglik=self.loglik,
            converged=self.converged,
            _tally=self._tally,
            _table=self.table if form == own else forms.reexpressed(self, self._family, form),
            _name=self._heading()[0].replace(forms.TITLES[own], forms.TITLES[form]),
            _footer=self._notes(),
        )

    def predict(
        self,
        newdata: Any = None,
        kind: str = "linear",
        *,
        reference: str = "zero",
        keys: Labels = None,
        connection: DuckDBPyConnection | None = None,
    ) -> DuckDBPyRelation:
        """One number for each row. `newdata`, `keys` and `connection` are as for `survival`.

        Parameters
        ----------
        kind
            "linear" gives `linear_predictor`, with the intercept and any offset. "risk" gives `risk`, the hazard
            ratio to a row with every covariate at zero, for families with proportional hazards.
        reference
            With "mean", either is relative to a row at the covariates' means.

        Examples
        --------
        >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm")
        >>> round(fit.predict({"arm": "6-MP"}).pl()["linear_predictor"][0], 3)
        3.516
        """
        check_choice("kind", kind, ("linear", "risk"))
        origin, factor = self._origin_and_factor(kind, reference)
        function = partial(_score, curves=self._curves, kind=kind, origin=origin, factor=factor)
        return self._predicted(newdata, function, keys, connection)

    def to_sql(self, kind: str = "linear", time: float | None = None, *, reference: str = "zero") -> str:
        """A SQL expression over the source's columns, for any DuckDB.

        Parameters
        ----------
        kind
            "linear" or "risk", with `reference` as for `predict`; "survival" at `time`; or, in a model
            for log time, "median".

        Examples
        --------
        >>> median = ss.parametric(trial, "weeks", "relapsed", "arm").to_sql("median")
        >>> round(ss.connect().sql(f"SELECT {median} FROM (SELECT 'placebo' AS arm)").fetchall()[0][0], 2)
        7.24
        """
        check_choice("kind", kind, ("linear", "risk", "survival", "median"))
        self._warn_unsettled()
        time, estimate, end = scoring.checked_time(kind, time), self._maximum.estimate, 1 + len(self._means)
        eta = linear_sql(self, self._design, estimate[1:end], constant=estimate[0])
        origin, factor = self._origin_and_factor(kind, reference)
        if kind == "linear":
            return f"(({eta}) - {literal(origin)})" if origin else eta
        if kind == "risk":
            return f"exp({literal(factor)} * (({eta}) - {literal(origin)}))"
        if kind == "median":
            if not self._family.accelerated:
                raise DataError(f"The median of the {self.distribution} model is not written as SQL. Use quantiles.")
            return scoring.median_sql(self._family, estimate[end:], eta)
        return scoring.survival_sql(self._family, estimate[end:], eta, time)

    def goodness_of_fit(
        self, groups: int = 10, *, breaks: Sequence[float] | None = None, method: str = "score"
    ) -> GoodnessOfFit:
        """Compare observed with expected events in groups of the risk score: the Grønnesby-Borgan test.

        The arguments are as for `cox`. The score is x'b with any offset, or in a model for log time minus that.

        Examples
        --------
        >>> ss.parametric(trial, "weeks", "relapsed", "arm").goodness_of_fit().table["observed"].to_list()
        [9.0, 21.0]
        """
        check_choice("method", method, ("score", "likelihood-ratio"))
        self._check_exact_times("goodness_of_fit")
        self._check_estimates("goodness_of_fit")
        if self._robust is not None:
            raise DataError("goodness_of_fit needs independent rows, with no cluster or sampling_weights.")
        with self._rows() as rows:
            return gronnesby_borgan(rows, self._layout, self._maximum, groups, breaks, method)

    def _origin_and_factor(self, kind: str, reference: str) -> tuple[float, float]:
        """What to subtract from the linear predictor, and for "risk" what then makes it a log hazard ratio."""
        check_choice("reference", reference, ("zero", "mean"))
        estimate, at_means = self._maximum.estimate, self._curves.estimate[0] + self._mean_offset
        if kind != "risk":
            return at_means if reference == "mean" else 0.0, 1.0
        forms.check_form("ph", self._family)
        scale = np.exp(estimate[-1]) if self.distribution == "weibull" else 1.0
        if reference == "zero" and abs(at_means - estimate[0]) / scale > 500:
            raise DataError("A row with every covariate at zero is too extreme to compare with. Use reference='mean'.")
        return at_means if reference == "mean" else estimate[0], -1 / scale if self._family.accelerated else 1.0

    @property
    def _RATIO(self) -> str:  # type: ignore[override]
        return forms.FORMS[forms.own_form(self._family)][0]

    @property
    def _names(self) -> list[str]:
        return ["Intercept", *self._design.names, *self._family.shapes]

    def _title(self) -> str:
        return f"{self._family.title} model ({forms.TITLES[forms.own_form(self._family)]})"

    @classmethod
    def _restored(cls, state: Record, common: dict[str, Any]) -> Self:
        width, size = len(common["_design"].columns), len(common["_maximum"].estimate)
        return cls(**common, **cls._restored_fields(state, width, size))


def _score(block: Block, curves: Curves, kind: str, origin: float, factor: float) -> dict[str, Floats]:
    score = (curves.coordinates(block)[0] - origin) * factor
    return {"risk": np.exp(score)} if kind == "risk" else {"linear_predictor": score}
