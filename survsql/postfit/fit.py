"""What every fitted regression has, whatever its likelihood."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import ClassVar, Literal, Protocol

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort, Study
from survsql.data.design import Design
from survsql.data.model_rows import Fingerprint, ModelRows
from survsql.errors import DataError, FitWarning, quiet, warn
from survsql.fitting.near_collinearity import near_collinearity
from survsql.numerics.inference import critical_value, normal_p_value
from survsql.numerics.newton import Evaluation, Maximum
from survsql.results import Result, nan_to_null, result


class Likelihood(Protocol):
    """A model's prepared rows, for refitting: with fewer columns, or with a coefficient held at a value."""

    def evaluate(self, parameters: Floats) -> Evaluation:
        """The log-likelihood and its derivatives, over all the parameters."""

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """Fit the `free` parameters, less any that are aliased; the others stay at `start`."""


@result
class Fit(Result):
    """A fitted model.

    Attributes
    ----------
    loglik
        The log-likelihood at the estimates.
    conf_level
        The level of the limits in `table`.
    """

    _RATIO: ClassVar[str] = "hazard_ratio"

    loglik: float
    conf_level: float
    _design: Design
    _maximum: Maximum
    _robust: Floats | None = None  # the sandwich covariance, where it replaces the model's
    _study: Study | None = None  # None once saved and loaded
    _fingerprint: Fingerprint | None = None

    @property
    def converged(self) -> bool:
        """Whether the search reached a finite maximum."""
        return self._maximum.converged

    @property
    def terms(self) -> list[str]:
        """The formula's terms. A factor is one term, however many rows of `table` it has."""
        return [self._design.term_label(term) for term in self._design.terms]

    @property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, in the order of `table`; NaN for a term that is not `ok`."""
        usable = self._maximum.free & ~self._maximum.infinite
        return np.where(np.outer(usable, usable), self._variance, np.nan)[np.ix_(self._in_model, self._in_model)]

    @property
    def table(self) -> pl.DataFrame:
        """A row for each coefficient, with its Wald test, its ratio with limits, and its status."""
        return self._coefficients.filter(self._in_model)

    @property
    def _coefficients(self) -> pl.DataFrame:
        """A row for each parameter, whatever a model makes of `table`."""
        coef = np.where(self._maximum.free, self._maximum.estimate, np.nan)
        variance = np.where(self._maximum.free & ~self._maximum.infinite, np.diag(self._variance), np.nan)
        with np.errstate(invalid="ignore"):
            table = self._wald_table(self._names, coef, np.sqrt(variance))
        return table.with_columns(status=pl.Series(self._status, dtype=pl.String))

    def _wald_table(self, names: Sequence[str], coef: Floats, std_err: Floats) -> pl.DataFrame:
        with np.errstate(all="ignore"):
            z, width = np.where(std_err > 0, coef / std_err, np.nan), critical_value(self.conf_level) * std_err
            columns = {
                "term": pl.Series(names, dtype=pl.String),
                "coef": coef,
                "std_err": std_err,
                "z": z,
                "p_value": normal_p_value(z),
                self._RATIO: np.exp(coef),
                "lower": np.exp(coef - width),
                "upper": np.exp(coef + width),
            }
        return nan_to_null(pl.DataFrame(columns))

    @property
    def _names(self) -> list[str]:
        """A name for each parameter."""
        return self._design.names

    @property
    def _in_model(self) -> Bools:
        """Which parameters the model has. An intercept that the formula removed keeps its place, held at zero."""
        return np.ones(len(self._maximum.free), bool)

    @property
    def _strata_texts(self) -> tuple[str, ...]:
        """The strata, as the user wrote them."""
        return () if self._study is None else tuple(item.text for item in self._study.fields if item.role == "strata")

    @property
    def _formulas(self) -> list[tuple[Design, Sequence[int]]]:
        """Each of the model's designs, and where its columns are among the parameters."""
        return [(self._design, self._design_parameters)]

    @property
    def _design_parameters(self) -> Sequence[int]:
        """Where the design's columns are among the parameters."""
        return range(len(self._design.columns))

    @property
    def _variance(self) -> Floats:
        """The covariance for computing with: zero for an aliased term, whose estimate is zero too."""
        return self._maximum.covariance if self._robust is None else self._robust

    @property
    def _status(self) -> list[str]:
        flags = zip(self._maximum.free, self._maximum.infinite, strict=True)
        return ["aliased" if not free else "infinite" if infinite else "ok" for free, infinite in flags]

    def _likelihood(self) -> AbstractContextManager[Likelihood]:
        """The fit's rows, read again and ready for refitting."""
        raise NotImplementedError

    def _require(self, need: Literal["baseline", "scores"], what: str) -> None:
        """Refuse `what` if the way of fitting rules out something that it needs.

        "baseline": the rows and the coefficients alone give the baseline hazard. "scores": the estimates also solve
        the model's ordinary score equations.
        """

    @contextmanager
    def _reopen(self) -> Iterator[Cohort]:
        """The fit's cohort, with its covariates as fields. Pass the rows read from it to `_check_unchanged`."""
        if self._study is None:
            raise DataError("This needs the rows that the model was fitted to, and a saved model has none.")
        with quiet(), self._study.open() as cohort:
            cohort.add(*self._design.fields(cohort.columns))
            yield cohort

    def _check_unchanged(self, rows: ModelRows) -> None:
        if rows.fingerprint != self._fingerprint:
            raise DataError("The source has changed since the model was fitted. Fit it again.")

    @property
    def _remedy(self) -> str:
        """What to do about an infinite coefficient."""
        return "Merge sparse levels, or drop the term."

    def _problems(self) -> list[str]:
        def named(status: str) -> str:
            return ", ".join(np.array(self._names, object)[self._in_model & (np.array(self._status, object) == status)])

        problems = []
        if aliased := named("aliased"):
            problems.append(f"No coefficient for {aliased}: aliased, being constant or a combination of earlier terms.")
        if infinite := named("infinite"):
            problems.append(
                f"The coefficient of {infinite} is infinite (monotone likelihood): the value shown gives only its "
                f"direction. {self._remedy}"
            )
        elif not self.converged:
            problems.append("The fit did not converge. Do not use its estimates.")
        return problems

    def _warn(self) -> None:
        for problem in self._problems():
            warn(problem, FitWarning)
        maximum = self._maximum
        for design, places in self._formulas if self.converged else ():
            inner = list(places)
            for doubt in near_collinearity(design, maximum.covariance[np.ix_(inner, inner)], maximum.free[inner]):
                warn(doubt)
