"""From a cohort to a penalised fit: scale the columns, follow the path, and choose a penalty."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from survsql import progress
from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.sums import RiskSets
from survsql.engine.spark.tasks import not_covered
from survsql.errors import DataError, FitWarning, check_choice, warn
from survsql.fitting.penalties import Moments, moments
from survsql.fitting.state import FitState, Inputs
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.penalised.folds import Folds, deviances
from survsql.models.penalised.likelihoods import ManyLikelihoods
from survsql.models.penalised.model import PenalisedCox, PenalisedDetails, best_and_simplest
from survsql.models.penalised.path import PathProblem, Point
from survsql.numerics.newton import Maximum

_LEAST_L1_RATIO = 1e-3  # no ridge penalty makes a coefficient zero, so its path starts where this one's would


def fit_penalised(model: PenalisedCox, cohort: Cohort, design: Design) -> FitState:
    """Fit the model to a cohort that has the design's variables."""
    if cohort.study.source.on_spark:
        raise not_covered()
    cohort.collapse()
    penalised = _penalised_columns(model, design)
    folds = None if len(model.penalty) == 1 else Folds.of(cohort, model.folds, model.seed)
    # A path makes dozens of passes, so rows beyond the budget go to disk, and the source is never read again.
    rows = load_rows(cohort, [column.sql for column in design.columns], extra={"fold": folds.sql} if folds else None)
    model.check(rows)
    rows = replace(rows, width=2 * model.n_penalties)
    # These sums come first, because arranging the rows may move each stratum to the means.
    weights: list[Callable[[Block], Floats]] = [lambda block: block["weight"]]
    weights += [partial(folds.weight_outside, fold=fold) for fold in range(folds.count)] if folds else []
    whole, *outside = moments(rows, weights)
    problem, start, unpenalised = _problem(model, rows, rows.risk_sets, whole, penalised)
    penalties = _penalties(model, problem, start, rows.tally.n_events)
    points, reached = problem.solve(penalties, start, finely=folds is None)
    chosen, deviance, std_err = len(penalties) - 1, None, None
    if folds:
        deviance, std_err = _cross_validated(model, rows, problem, folds, whole, outside, penalties)
        chosen = best_and_simplest(deviance, std_err)[model.choose == "one-se"]
    (points[chosen],), (converged,) = problem.solve(penalties[[chosen]], points[chosen], finely=True)
    if converged and not reached.all():
        warn("The search did not converge at some penalties of the path. Do not use their estimates.", FitWarning)
    path = problem.as_given(np.array([point.beta for point in points]))
    logliks = whole.weight * np.array([point.loglik for point in points])
    likelihood, none = problem.likelihoods.single, np.zeros((len(penalised),) * 2)
    free, infinite = problem.scale > 0, unpenalised.infinite
    if not penalties[chosen]:  # an ordinary fit, whose terms may be aliased or infinite
        ordinary = _unpenalised(likelihood, free)
        path[chosen], free, infinite, converged = (
            ordinary.estimate,
            ordinary.free,
            ordinary.infinite,
            ordinary.converged,
        )
    null_loglik = likelihood.loglik(np.zeros(len(free))) if start.beta.any() else start.loglik * whole.weight
    return FitState(
        model=model,
        designs=(design,),
        inputs=Inputs.of(cohort.study, [design]),
        maximum=Maximum(path[chosen], logliks[chosen], none, free, infinite, converged and not infinite.any(), 0),
        robust=None,
        means=rows.means,
        mean_offset=rows.mean_offset,
        variance_at_means=none,
        details=PenalisedDetails(
            null_loglik, False, None, penalties, path, logliks, problem.scale, penalised, chosen, deviance, std_err
        ),
        conf_level=0.95,
        tally=rows.tally,
        sql=cohort.session.sql,
        study=cohort.study,
        fingerprint=rows.fingerprint,
    )


class _Ready(NamedTuple):
    problem: PathProblem
    start: Point  # with every penalised coefficient at zero
    unpenalised: Maximum  # the search that found the others


def _problem(model: PenalisedCox, rows: ModelRows, risk_sets: RiskSets, sums: Moments, penalised: Bools) -> _Ready:
    likelihood = PartialLikelihood(risk_sets, model.ties, rows.means - rows.centre, rows.mean_offset)
    found = _unpenalised(likelihood, ~penalised & (sums.scale > 0))
    scale = sums.scale * (penalised | found.free)
    problem = PathProblem(ManyLikelihoods(likelihood), sums.weight, scale, penalised, model.l1_ratio)
    return _Ready(problem, problem.at((found.estimate * scale)[None])[0], found)


def _unpenalised(likelihood: PartialLikelihood, asked: Bools) -> Maximum:
    """The ordinary fit of some columns."""
    zero = np.zeros(len(asked))
    if asked.any():
        geometry = likelihood.geometry(zero, asked)
        if (free := geometry.independent(asked)).any():
            return likelihood.climb(zero, free, geometry.scale)
    return Maximum(zero, np.nan, np.empty(0), np.zeros_like(asked), np.zeros_like(asked), True, 0)


def _penalised_columns(model: PenalisedCox, design: Design) -> Bools:
    terms = model.terms((design,), model.layout((len(design.columns),)))
    penalised = np.ones(len(design.columns), bool)
    for name in model.keep:
        check_choice("A term of keep", name, terms)
        penalised[terms[name]] = False
    if not penalised.any():
        raise DataError("There is no term to penalise. Add terms to the formula, take some out of keep, or use cox.")
    return penalised


def _penalties(model: PenalisedCox, problem: PathProblem, start: Point, n_events: float) -> Floats:
    """Those that were listed, or else a geometric sequence from the smallest that leaves every term out."""
    if len(model.penalty) > 1:
        return np.array(model.penalty)
    steepest = float(np.abs(start.score[problem.penalised]).max()) or 1.0
    largest = steepest / max(model.l1_ratio, _LEAST_L1_RATIO)
    smallest = steepest / max(model.l1_ratio, 0.1) * (1e-4 if n_events > len(problem.scale) else 1e-2)
    if not model.penalty:
        return np.geomspace(largest, smallest, model.n_penalties)
    if not (given := model.penalty[0]):
        return np.append(np.geomspace(largest, smallest, model.n_penalties - 1), 0.0)
    return np.geomspace(largest, given, model.n_penalties) if given < largest else np.array([given])


def _cross_validated(
    model: PenalisedCox,
    rows: ModelRows,
    problem: PathProblem,
    folds: Folds,
    whole: Moments,
    outside: list[Moments],
    penalties: Floats,
) -> tuple[Floats, Floats]:
    events = np.array([whole.event_weight - sums.event_weight for sums in outside])
    events[events < 1e-12 * whole.event_weight] = 0
    if np.count_nonzero(events) < 2:
        raise DataError("Cross-validation needs events in at least two folds. Give a penalty, or other folds.")
    shares, reached = np.zeros((folds.count, len(penalties))), True
    saturated = problem.likelihoods.saturated()
    for fold, sums in enumerate(outside):
        progress.report(f"Fold {fold + 1} of {folds.count}")
        risk_sets = folds.training(rows, fold)
        own, start, _ = _problem(model, rows, risk_sets, sums, problem.penalised)
        points, converged = own.solve(penalties, start)
        best_share = saturated - own.likelihoods.saturated()
        risk_sets.chunks[0].blocks.store.close()
        everyone = problem.likelihoods.logliks(own.as_given(np.array([point.beta for point in points])))
        shares[fold] = everyone - sums.weight * np.array([point.loglik for point in points]) - best_share
        reached &= bool(converged.all())
    if not reached:
        warn("In cross-validation the search did not converge at some penalties. List larger ones.", FitWarning)
    with np.errstate(all="ignore"):
        return deviances(shares, events)
