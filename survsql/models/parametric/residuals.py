"""Residuals of a parametric or cure model, and observed against expected events by risk group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
from duckdb import DuckDBPyRelation

from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Labels
from survsql.data.model_rows import ModelRows
from survsql.data.row_values import load_keyed_rows
from survsql.engine.bands import frequency
from survsql.engine.blocks import Block
from survsql.errors import DataError
from survsql.models.parametric.contributions import ARRAYS, evaluate_block, exposure, prepared, row_scores
from survsql.models.parametric.fitted import FittedParametric
from survsql.models.parametric.layout import Layout
from survsql.models.parametric.likelihood import FullLikelihood, PreparedRows
from survsql.models.parametric.outcomes import outcome_arrays
from survsql.numerics.linear import inverse, quadratic_form
from survsql.numerics.newton import Maximum
from survsql.numerics.sums import cross_product, sum_by_index
from survsql.postfit.diagnostics import influence
from survsql.postfit.diagnostics.risk_groups import GoodnessOfFit, RiskGroups, risk_score
from survsql.postfit.inference.hypotheses import is_settled

FROM_HAZARD = ("martingale", "deviance", "cox-snell")
PER_COEFFICIENT = ("score", *influence.PER_COEFFICIENT)
KINDS = (*FROM_HAZARD, "score", *influence.KINDS)


def expected_events(block: Block, layout: Layout, parameters: Floats) -> Floats:
    """Each row's cumulative hazard over its time at risk, for a block of `load_rows`."""
    nothing = np.zeros(layout.size, bool)
    parts = [
        exposure(rows, layout.family, layout.coordinates(rows, parameters, nothing))[1].value
        for rows in layout.slices({**block, **prepared(block)}, ARRAYS)
    ]
    return np.concatenate(parts)


@dataclass(frozen=True)
class Residuals:
    """Pure functions of a block whose covariates are less `centre`."""

    layout: Layout
    maximum: Maximum
    centre: Floats
    in_model: Bools  # all the parameters but an intercept that the formula removed

    @property
    def centred(self) -> Floats:
        """The estimates for such a block."""
        return self.layout.centring(self.centre) @ self.maximum.estimate

    @property
    def _to_centred(self) -> Floats:
        """From the parameters that were searched to the centred ones. They differ only without an intercept."""
        return self.layout.centring(self.centre, ~self.in_model)

    def from_hazard(self, block: Block, kind: str) -> Floats:
        """One of `FROM_HAZARD` (n,)."""
        expected, event = expected_events(block, self.layout, self.centred), block["event"]
        if kind == "cox-snell":
            return expected
        martingale = event - expected
        if kind == "martingale":
            return np.asarray(martingale)
        deviance = -2 * (martingale + np.log(expected, out=np.zeros(len(event)), where=event))
        return np.where(np.isfinite(deviance), np.sign(martingale) * np.sqrt(np.maximum(deviance, 0)), np.nan)

    def per_coefficient(self, block: Block, kind: str) -> Floats:
        """The score, dfbeta or dfbetas (n, size), for the covariates as given."""
        scores = self._scores(block, weighted=kind != "score") @ self.layout.centring(self.centre)
        values = scores if kind == "score" else influence.influence(kind, scores, self.maximum.covariance)
        return np.where(self.maximum.free, values, np.nan)[:, self.in_model]

    def overall(self, rows: ModelRows, kind: str) -> "partial[Floats]":
        """The function for "displacement" or "lmax". Neither depends on the centring, so both use the centred scale."""
        free, (information, squares) = self.maximum.free, rows.blocks.sum(self._information_and_squares)
        covariance = np.zeros_like(information)
        covariance[np.ix_(free, free)] = inverse(information[np.ix_(free, free)])
        direction = influence.lmax_direction(squares, covariance)
        return partial(self._overall, kind=kind, covariance=covariance, direction=direction)

    def _overall(self, block: Block, kind: str, covariance: Floats, direction: Floats) -> Floats:
        return influence.influence(kind, self._scores(block) @ self._to_centred, covariance, direction)

    def _scores(self, block: Block, *, weighted: bool = True) -> Floats:
        """One subject's, times its sampling weight."""
        scores = row_scores({**block, **prepared(block)}, self.layout, self.centred)
        return scores * (block["weight"] / frequency(block))[:, None] if weighted else scores

    def _information_and_squares(self, block: Block) -> tuple[Floats, Floats]:
        found = evaluate_block(
            {**block, **prepared(block)}, self.layout, self.centred, self.maximum.free | ~self.in_model
        )
        move = self._to_centred
        return move.T @ found.information @ move, cross_product(self._scores(block) @ move, frequency(block))


def residuals_of(
    fit: FittedParametric, cohort: Cohort, kind: str, keys: Labels = None, derived: Mapping[str, str] | None = None
) -> DuckDBPyRelation:
    """One of `KINDS` for the fit's reopened cohort, after the `keys` and any columns `derived` from its fields."""
    columns = [column.sql for design in fit._designs for column in design.columns]
    keyed = load_keyed_rows(cohort, columns, keys, extra=outcome_arrays(cohort), derived=derived)
    fit._check_unchanged(keyed.rows)
    residuals = Residuals(fit._layout, fit._maximum, keyed.rows.centre, fit._in_model)
    if kind in FROM_HAZARD:
        return keyed.per_row(partial(residuals.from_hazard, kind=kind), ["residual"])
    if kind in PER_COEFFICIENT:
        return keyed.per_row(partial(residuals.per_coefficient, kind=kind), list(compress(fit._names, fit._in_model)))
    return keyed.per_row(residuals.overall(keyed.rows, kind), ["residual"])


def gronnesby_borgan(
    rows: ModelRows, layout: Layout, maximum: Maximum, groups: int, breaks: Sequence[float] | None, method: str
) -> GoodnessOfFit:
    """Group by risk, which in a model for log time is minus the linear predictor, and test adding the groups."""
    (width,), sign = layout.widths, -1.0 if layout.family.accelerated else 1.0
    slopes = maximum.estimate[1 : 1 + width]
    score = partial(_signed_score, beta=slopes, shift=float(rows.centre @ slopes), sign=sign)
    found = RiskGroups.of(rows.blocks, score, groups, breaks)
    added, centred = len(found.n) - 1, layout.centring(rows.centre) @ maximum.estimate
    expected = found.blocks.sum(partial(_expected_by_group, layout=layout, parameters=centred, size=added + 1))
    centre = np.r_[rows.centre * ~maximum.free[0], np.zeros(added)]  # a free intercept stays on the centred scale
    wider = FullLikelihood(
        PreparedRows(
            found.with_indicators().with_columns(prepared),
            centre,
            np.r_[rows.extent, np.ones(added)],
            rows.weight_unit,
        ),
        replace(layout, widths=(width + added,)),
    )
    start = np.insert(centred if maximum.free[0] else maximum.estimate, 1 + width, np.zeros(added))
    free = wider.estimable(np.insert(maximum.free, 1 + width, np.ones(added, bool)))
    df, statistic = int(free.sum() - maximum.free.sum()), math.nan
    if df and method == "score":
        _, score_vector, information = wider.evaluate(start)
        value, rank = quadratic_form(score_vector[free], information[np.ix_(free, free)])
        statistic = value if rank == free.sum() else math.nan
    elif df and is_settled(refitted := wider.maximise(start, free)):
        statistic = max(2 * (refitted.loglik - maximum.loglik), 0.0)
    if df and math.isnan(statistic):
        raise DataError(f"The {method} test is undefined for these groups. Use fewer, or the other method.")
    return GoodnessOfFit(
        statistic=statistic if df else None,
        df=df,
        sql=rows.cohort.session.sql,
        _table=found.table(expected),
        _name="Observed and expected events by risk group",
        _test="Score test" if method == "score" else "Likelihood ratio",
        _tally=rows.tally,
    )


def _signed_score(block: Block, beta: Floats, shift: float, sign: float) -> Floats:
    return sign * risk_score(block, beta, shift)


def _expected_by_group(block: Block, layout: Layout, parameters: Floats, size: int) -> Floats:
    return sum_by_index(block["risk_group"], size, block["weight"] * expected_events(block, layout, parameters))
