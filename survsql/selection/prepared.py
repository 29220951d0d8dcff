"""A fit's rows, read once with every column that a search may use: all that differs between Cox and parametric fits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.cohort import Study
from survsql.data.design import Design
from survsql.data.formula import Formula
from survsql.data.model_rows import ModelRows, load_rows
from survsql.data.same_rows import SameRows
from survsql.errors import DataError
from survsql.fitting.bounds import Reach
from survsql.models.cox.exact import exact_likelihood
from survsql.models.cox.fit import CoxFit, FrailtyFit
from survsql.models.cox.fitted import partial_likelihood
from survsql.models.cox.model import fit_study
from survsql.models.cox.scores import robust_covariance
from survsql.models.parametric.fit import ParametricFit
from survsql.models.parametric.fitted import estimated
from survsql.models.parametric.layout import Layout
from survsql.models.parametric.likelihood import FullLikelihood, PreparedRows
from survsql.models.parametric.outcomes import outcome_arrays, read_rows
from survsql.numerics.linear import independent_columns
from survsql.numerics.newton import Evaluation, Maximum

Model = CoxFit | ParametricFit

_MANY_EVENTS = 10_000  # from here on, a parametric log-likelihood is near enough to concave to bound


def check_fit(fit: object) -> None:
    """Refuse a fit whose smaller models cannot be compared."""
    if not isinstance(fit, Model):
        raise DataError(f"This needs a fit of the full model by cox or parametric; got a {type(fit).__name__}.")
    if isinstance(fit, ParametricFit) and not fit._design.intercept:
        raise DataError("This needs a model with an intercept. Remove `- 1` or `0 +` from the formula.")
    if isinstance(fit, FrailtyFit):
        raise DataError("This is not available with a frailty. Fit with cluster or strata in its place.")
    if isinstance(fit, CoxFit) and fit.firth:
        raise DataError("Firth's penalty differs from model to model, so they cannot be compared. Fit without it.")


def refit(fit: Model, study: Study, formula: Formula) -> Model:
    """A model of the same kind as `fit`, with other rows or terms."""
    if isinstance(fit, CoxFit):
        return fit_study(study, formula, fit.ties, fit.firth, fit.conf_level)
    with study.open() as cohort:
        design = Design.read(cohort, formula, intercept="required")
        cohort.collapse()
        design = design.learned(cohort)
        rows = read_rows(cohort, [design])
        likelihood = FullLikelihood(PreparedRows.of(rows), Layout(fit._family, (len(design.columns),)))
        found = ParametricFit(conf_level=fit.conf_level, _design=design, **estimated(rows, likelihood))
    found._warn()
    return found


@contextmanager
def read(fit: Model, columns: Sequence[str], extra: Mapping[str, str] | None = None) -> Iterator[ModelRows]:
    """The fit's rows with these columns, which are SQL over its covariates."""
    with fit._reopen() as cohort:
        cohort.collapse()
        numbered = cohort.has("sampling_weight") and cohort.has("entry")
        rows = load_rows(cohort, columns, extra={**outcome_arrays(cohort), **(extra or {})}, numbered=numbered)
        fit._check_unchanged(rows)
        yield rows


def prepare(fit: Model, rows: ModelRows) -> "Prepared":
    """The likelihood of these rows under the fit's kind of model."""
    return PreparedCox(fit, rows) if isinstance(fit, CoxFit) else PreparedParametric(fit, rows)


class Prepared:
    """A likelihood over all the columns. A model is a mask over its parameters."""

    fit: Any
    rows: ModelRows
    likelihood: Any
    constants: Bools  # the parameters that are in every model
    first: int  # the place of the first column among the parameters

    def mask(self, columns: Sequence[int]) -> Bools:
        """The parameters of the model with these columns."""
        mask = self.constants.copy()
        mask[self.first + np.array(columns, int)] = True
        return mask

    def own(self, mask: Bools) -> Maximum:
        """The fit's own maximum, whose parameters are those of `mask`."""
        found, size = self._on_search_scale(self.fit._maximum, mask), len(mask)
        spread = np.eye(size)[:, mask]
        estimate, covariance = np.zeros(size), np.zeros((size, size))
        estimate[mask], covariance[np.ix_(mask, mask)] = found.estimate, found.covariance
        flags = {name: spread @ getattr(found, name) > 0 for name in ("free", "infinite")}
        return Maximum(estimate, found.loglik, covariance, flags["free"], flags["infinite"], found.converged, 0)

    def finished(self, maximum: Maximum, mask: Bools, variance: Floats, design: Design) -> Model:
        """A whole fit of one model, tied to these rows. `design` has the columns of `mask`, in order."""
        cohort, old = self.rows.cohort, self.fit._design
        renamed = {old.field_name(variable): design.field_name(variable) for variable in design.variables}
        found: Model = replace(
            self.fit,
            sql=cohort.session.sql,
            loglik=maximum.loglik,
            _design=design,
            _study=SameRows.as_in(cohort, renamed),
            _means=self.rows.means[mask[~self.constants]],
            **self._estimates(maximum, mask, variance),
        )
        return found

    def evaluate(self, parameters: Floats, mask: Bools) -> Evaluation:
        """The log-likelihood, with its derivatives by one model's parameters only."""
        raise NotImplementedError

    def independent(self, order: Ints, found: Evaluation) -> Bools:
        """Which of these parameters are not aliased with those before them."""
        raise NotImplementedError

    def robust(self, maximum: Maximum) -> Floats:
        """The sandwich covariance of a model."""
        raise NotImplementedError

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        """The rate k of `bounds` for a model at this point; infinite if there is none to trust."""
        raise NotImplementedError

    def _on_search_scale(self, maximum: Maximum, mask: Bools) -> Maximum:
        return maximum

    def _estimates(self, maximum: Maximum, mask: Bools, variance: Floats) -> dict[str, Any]:
        inner = np.ix_(mask, mask)
        within = {name: getattr(maximum, name)[mask] for name in ("estimate", "free", "infinite")}
        return {
            "_maximum": replace(maximum, covariance=maximum.covariance[inner], **within),
            "_robust": None if self.fit._robust is None else variance[inner],
        }


class PreparedCox(Prepared):
    """A partial likelihood."""

    def __init__(self, fit: CoxFit, rows: ModelRows) -> None:
        self.fit, self.rows, self.first = fit, rows, 0
        self.constants = np.zeros(len(rows.centre), bool)
        self.likelihood = (exact_likelihood if fit._tied else partial_likelihood)(rows, fit.ties)

    def evaluate(self, parameters: Floats, mask: Bools) -> Evaluation:
        return Evaluation(*self.likelihood._evaluate(parameters, mask)[0])

    def independent(self, order: Ints, found: Evaluation) -> Bools:
        # A column that is constant within strata has only rounding error for information, so judge by its spread.
        information = found.information[np.ix_(order, order)]
        squares = self.likelihood.event_weight * np.diag(self._reach.spread)[order]
        return independent_columns(information, np.maximum(np.diag(information), squares))

    def robust(self, maximum: Maximum) -> Floats:
        clustered = self.rows.cohort.has("cluster")
        return robust_covariance(self.likelihood, maximum.estimate, maximum.covariance, clustered=clustered)

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        return math.inf if self.fit._tied else self._reach.rate(information[np.ix_(mask, mask)], mask)

    @cached_property
    def _reach(self) -> Reach:
        return Reach.of(self.rows.risk_sets.sum_blocks, self.rows.means - self.rows.centre)


class PreparedParametric(Prepared):
    """A full likelihood. The search's intercept is that of the centred columns, where sums do not cancel."""

    def __init__(self, fit: ParametricFit, rows: ModelRows) -> None:
        self.fit, self.rows, self.first = fit, rows, 1
        self.layout = Layout(fit._family, (len(rows.centre),))
        self.constants = np.isin(np.arange(self.layout.size), self.layout.constants)
        centred = PreparedRows.of(replace(rows, centre=np.zeros(len(rows.centre))))
        self.likelihood = FullLikelihood(centred, self.layout)

    def evaluate(self, parameters: Floats, mask: Bools) -> Evaluation:
        return Evaluation(*self.likelihood._evaluate(parameters, np.eye(len(mask)), mask))

    def independent(self, order: Ints, found: Evaluation) -> Bools:
        linear, kept = order <= len(self.rows.centre), np.ones(len(order), bool)
        kept[linear] = independent_columns(self.likelihood.rows.sums.products[np.ix_(order[linear], order[linear])])
        return kept

    def robust(self, maximum: Maximum) -> Floats:
        return np.asarray(self.likelihood.robust_covariance(maximum, clustered=self.rows.cohort.has("cluster")))

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        """As for Cox, on the scale of the standardised residual, with a wide allowance for intercept and shape."""
        family = self.layout.family
        if self.rows.tally.n_events < _MANY_EVENTS or family.name in ("gamma", "generalised-gamma"):
            return math.inf
        covariance, constant = np.linalg.inv(information[np.ix_(mask, mask)]), self.constants[mask]
        slopes = self._reach.rate(np.linalg.inv(covariance[np.ix_(~constant, ~constant)]), mask[~self.constants])
        errors = np.sqrt(np.diag(covariance)[constant]) * self.likelihood._scale[self.constants]
        steepness = math.exp(-parameters[-1]) if family.shapes == ("log_scale",) else 1.0
        return float(steepness * (slopes + 2 * errors[0]) + 10 * errors[1:].max(initial=0))

    @cached_property
    def _reach(self) -> Reach:
        return Reach.of(self.rows.blocks.sum, self.rows.means - self.rows.centre)

    def _on_search_scale(self, maximum: Maximum, mask: Bools) -> Maximum:
        move = self.layout.centring(self.rows.centre)[np.ix_(mask, mask)]
        return replace(maximum, estimate=move @ maximum.estimate, covariance=move @ maximum.covariance @ move.T)

    def _estimates(self, maximum: Maximum, mask: Bools, variance: Floats) -> dict[str, Any]:
        as_given = FullLikelihood(replace(self.likelihood.rows, centre=self.rows.centre), self.layout)
        back, to_means = map(self.layout.centring, (-self.rows.centre, self.rows.means - self.rows.centre))
        return {
            **super()._estimates(as_given.uncentred(maximum, mask), mask, back @ variance @ back.T),
            "_covariance_at_means": (to_means @ variance @ to_means.T)[np.ix_(mask, mask)],
        }
