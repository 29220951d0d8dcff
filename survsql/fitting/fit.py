"""The one way to fit a model: read the rows, search, form the sandwich, and warn."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from survsql import progress
from survsql.arrays import Floats
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula
from survsql.data.rows.model_rows import ModelRows
from survsql.data.study import Study
from survsql.errors import DataError, FitWarning, check_fraction, warn
from survsql.fitting.model import Model
from survsql.fitting.near_collinearity import near_collinearity
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState, Inputs, in_model, read_rows
from survsql.numerics.newton import Maximum


def fit(model: Model, study: Study, formulas: Sequence[Formula], conf_level: float) -> FitState:
    """Fit a model to a study's rows, with a formula for each of the model's `stems`."""
    check_fraction("conf_level", conf_level)
    with reading(model, study, formulas) as (designs, rows):
        state = fit_rows(model, designs, rows, conf_level)
    warn_of(state)
    return state


@contextmanager
def reading(model: Model, study: Study, formulas: Sequence[Formula]) -> Iterator[tuple[tuple[Design, ...], ModelRows]]:
    """The designs that the formulas give on a study's rows, and those rows."""
    with study.open() as cohort:
        pairs = zip(formulas, model.stems, strict=True)
        parsed = [Design.read(cohort, formula, stem, intercept=model.intercept) for formula, stem in pairs]
        cohort.collapse_if_many()
        designs = tuple(design.learned(cohort) for design in parsed)
        yield designs, read_rows(model, cohort, [column.sql for design in designs for column in design.columns])


def fit_rows(
    model: Model, designs: tuple[Design, ...], rows: ModelRows, conf_level: float, start: Floats | None = None
) -> FitState:
    """Fit a model to rows that have been read, without a warning."""
    model.check(rows)
    problem = Problem.of(model, rows, tuple(len(design.columns) for design in designs), sampled=start is None)
    model.tally(problem)
    asked = in_model(designs, problem.layout)
    if len(asked) and not asked.any():
        raise DataError("The formula leaves nothing to fit. Remove `- 1` or `0 +`, or add a term.")
    found = problem.search(None if start is None else problem.to_working(asked) @ start, asked)
    return finished(problem, found, designs, conf_level)


def finished(problem: Problem, found: Maximum, designs: tuple[Design, ...], conf_level: float) -> FitState:
    """The state at the end of a search."""
    model, rows, layout, robust, n_clusters = problem.model, problem.rows, problem.layout, None, None
    given = problem.as_given(found)
    back, to_centred = problem.from_working(found.free), layout.centring(rows.centre, ~found.free)
    if model.uses_other_information:
        found = replace(found, covariance=problem.covariance(found.estimate, found.free))
        given = replace(given, covariance=back @ found.covariance @ back.T)
    if problem.is_robust:
        progress.report("Robust variance")
        robust, n_clusters = problem.counted_sandwich(found)
    to_means = layout.centring(rows.means - rows.centre) @ to_centred
    return FitState(
        model=model,
        designs=designs,
        inputs=Inputs.of(rows.cohort.study, designs),
        maximum=given,
        robust=None if robust is None else back @ robust @ back.T,
        means=rows.means,
        mean_offset=rows.mean_offset,
        variance_at_means=to_means @ (found.covariance if robust is None else robust) @ to_means.T,
        details=model.details(problem, replace(found, estimate=to_centred @ found.estimate)),
        conf_level=conf_level,
        tally=model.tally(problem),
        sql=rows.cohort.session.sql,
        study=rows.cohort.study,
        fingerprint=rows.fingerprint,
        n_clusters=n_clusters,
    )


def warn_of(state: FitState) -> None:
    """Warn of each problem with a fit's estimates, and of terms that are nearly collinear."""
    for problem in state.problems():
        warn(problem, FitWarning)
    maximum = state.maximum
    for design, (_, slopes, _) in zip(state.designs, state.layout.parts, strict=True) if maximum.converged else ():
        for doubt in near_collinearity(design, maximum.covariance[slopes, slopes], maximum.free[slopes]):
            warn(doubt)
