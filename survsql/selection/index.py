"""`prognostic_index`: from coefficients to a score, perhaps in whole points."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from survsql.arrays import Bools, Floats
from survsql.data.fields import Names
from survsql.data.formula.design import Design
from survsql.errors import DataError
from survsql.fitting.state import FitState, state_of
from survsql.postfit.fit import Fit
from survsql.postfit.prediction.scoring_sql import linear_sql
from survsql.selection.applied import PrognosticIndex
from survsql.selection.scale import increasing
from survsql.selection.scores import Score, published_design, published_sql
from survsql.selection.terms import Candidates, listed


def prognostic_index(
    fit: Fit | Mapping[str, float],
    *,
    points: float | str | None = None,
    unrounded: Names = None,
    exclude: Names = None,
    probs: Sequence[float] | None = None,
    breaks: Sequence[float] | None = None,
) -> PrognosticIndex:
    """Make a score, x'b with no centring, and groups of risk from it. For a model of log time it is -x'b.

    Parameters
    ----------
    fit
        A fit by `cox` or `parametric`; or a published index, as a dict from numeric term to coefficient.
    points
        Multiply the coefficients by this number, or with "smallest" divide them by the smallest, and round them.
    unrounded
        Terms, such as continuous ones, whose points are scaled but not rounded.
    exclude
        Terms of the model, such as treatment, to leave out of the score, with their interactions.
    probs, breaks
        Where risk groups begin: after these shares of the fit's rows (by default 0.25 and 0.75), or at these scores.

    Examples
    --------
    >>> index = ss.selection.prognostic_index({"a": 0.683, "b": 0.327, "c": 0.29}, points="smallest")
    >>> index.table["points"].to_list()
    [2.0, 1.0, 1.0]
    """
    if probs is not None and breaks is not None:
        raise DataError("Give probs or breaks, not both.")
    shares = increasing("probs", (0.25, 0.75) if probs is None else probs)
    if not 0 < shares[0] <= shares[-1] < 1:
        raise DataError(f"probs must be between 0 and 1, both excluded; got {probs!r}.")
    model, whole, coefficients = _model(fit)
    labels = [whole.term_label(term) for term in whole.terms]
    candidates, omitted = Candidates.of(whole), set(listed("exclude", exclude, labels))
    included = frozenset(name for name in labels if not omitted & candidates.completed([name]))
    if not included:
        raise DataError("The index has no terms.")
    design, coef = whole.with_terms(candidates.terms(included)), coefficients[candidates.columns(included)]
    exact = listed("unrounded", unrounded, candidates.ordered(included))
    rounded = np.array([design.term_label(column.term) not in exact for column in design.columns])
    if points is not None and model is not None and model.inputs.offset is not None:
        raise DataError("An offset cannot be rounded to points. Fit its terms as covariates, or leave points out.")
    sign = 1.0 if model is None else model.model.risk_score(model).offset_factor
    weights = _points(sign * coef, points, rounded) + 0.0

    def sql(design: Design, weights: Floats) -> str:
        return published_sql(design, weights.tolist()) if model is None else linear_sql(model, design, weights)

    score = sql(design, sign * weights + 0.0)
    return PrognosticIndex(
        _tally=None if model is None else model.tally,
        _table=pl.DataFrame({"term": design.names, "coef": coef, "points": weights}),
        _name="Prognostic index",
        _fit=model,
        _score=Score(score if sign > 0 else f"(0 - ({score}))", design),
        _unrounded=Score(sql(design, coef), design),
        _linear=Score(sql(whole, coefficients), whole),
        _probs=shares,
        _breaks=None if breaks is None else tuple(increasing("breaks", breaks).tolist()),
    )


def _model(fit: Fit | Mapping[str, float]) -> tuple[FitState | None, Design, Floats]:
    if isinstance(fit, Mapping):
        return None, published_design(fit), np.array(list(fit.values()), float)
    if not isinstance(fit, Fit):
        raise DataError(
            f"This needs a fit, such as by cox or parametric, or a dict of coefficients; got a {type(fit).__name__}."
        )
    state = state_of(fit)
    state.require("prognostic_index")
    if not state.model.is_usable(state):
        raise DataError(f"An index needs finite estimates. {state.problems()[-1]}")
    return state, state.design, state.maximum.estimate[state.slopes]


def _points(coef: Floats, points: float | str | None, rounded: Bools) -> Floats:
    if points is None:
        return coef
    if points == "smallest":
        if not (sizes := np.abs(coef[rounded & (coef != 0)])).size:
            raise DataError("There is no coefficient to round, so none is the smallest. Give points a number.")
        points = float(1 / sizes.min())
    if isinstance(points, bool) or not isinstance(points, int | float) or not 0 < points < math.inf:
        raise DataError(f"points must be a number above 0, or 'smallest'; got {points!r}.")
    scaled = coef * points
    weights = np.where(rounded, np.sign(scaled) * np.floor(np.abs(scaled) + 0.5), scaled)
    if not weights.any():
        raise DataError("Every coefficient rounds to 0 points. Give points a larger number.")
    return weights
