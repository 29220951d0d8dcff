"""Checks of proportional hazards. Each reads the source again, and refuses it if it has changed."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import polars as pl

from survsql.errors import DataError, check_choice
from survsql.fitting.state import FitState
from survsql.models.cox.checks import proportional, score_process
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.cox.weight_scale import warn_of_scale, weight_scale
from survsql.postfit.diagnostics.time_scales import TRANSFORMS, time_scale
from survsql.results import nan_to_null


def ph_test(
    state: FitState, transform: str = "km", *, by_term: bool = True, method: str = "score"
) -> proportional.ProportionalHazardsTest:
    """Test whether each effect changes with time, as R's `cox.zph`. The last row, GLOBAL, tests them all.

    Parameters
    ----------
    transform
        The scale of time: "km" (one less the Kaplan-Meier estimate), "rank", "identity" or "log".
    by_term
        Test the columns of a factor or a spline together. Otherwise there is a row for each coefficient.
    method
        "score" is the exact score test. "correlation" is the approximation of 1994, and adds the column `rho`.

    Examples
    --------
    >>> test = ss.cox(trial, "weeks", "relapsed", "arm").ph_test()
    >>> test.table["term"].to_list(), round(test.p_value, 2)
    (['arm', 'GLOBAL'], 0.88)
    """
    return ph_test_by(_cox_tests, state, transform, by_term, method)


def _cox_tests(
    state: FitState, scale_name: str, method: str, tested: Sequence[Sequence[int]]
) -> tuple[pl.DataFrame, str]:
    free = state.maximum.free
    with state.problem() as problem:
        rows, likelihood = problem.rows, cast(PartialLikelihood, problem.likelihood)
        scale = time_scale(rows, scale_name)
        predictor = likelihood.predictor(state.maximum.estimate, None if free.all() else free)
        if method == "score":
            tests = proportional.score_tests(likelihood, predictor, scale, tested)
        else:
            covariance = state.maximum.covariance[np.ix_(free, free)]
            tests = proportional.correlation_tests(likelihood, predictor, scale, tested, covariance)
        sql, weights = rows.cohort.session.sql, weight_scale(rows)
    warn_of_scale(weights, "The tests of proportional hazards")
    return tests, sql


def ph_test_by(
    compute: Callable[[FitState, str, str, Sequence[Sequence[int]]], tuple[pl.DataFrame, str]],
    state: FitState,
    transform: str,
    by_term: bool,
    method: str,
) -> proportional.ProportionalHazardsTest:
    """Any model's `ph_test`. From a scale of time and a method, `compute` gives each set's test and the SQL it ran."""
    check_choice("transform", transform, TRANSFORMS)
    check_choice("method", method, proportional.METHODS)
    state.require_estimates("ph_test")
    free = state.maximum.free
    named = state.terms if by_term else {name: [j] for j, name in enumerate(state.names)}
    place = np.cumsum(free) - 1  # among the estimated columns
    tested = [[int(place[j]) for j in columns if free[j]] for columns in [*named.values(), range(len(free))]]
    scale_name = "event-rank" if (transform, method) == ("rank", "correlation") else transform
    tests, sql = compute(state, scale_name, method, tested)
    statistic, df, p_value = tests.row(-1)[:3]
    return proportional.ProportionalHazardsTest(
        statistic=statistic,
        df=df,
        p_value=p_value,
        ignores_robust=state.robust is not None,
        sql=sql,
        _tally=state.tally,
        _table=pl.DataFrame({"term": [*named, "GLOBAL"]}).hstack(tests),
        _name=f"Test of proportional hazards ({method} test, {transform} time scale)",
        _footer=["The tests use the model-based variance, not the robust one."] * (state.robust is not None),
        _state=state,
        _scale=scale_name,
    )


def cumulative_residuals(
    state: FitState, simulations: int = 1000, *, seed: int = 0
) -> score_process.CumulativeResiduals:
    """Check proportional hazards by comparing each coefficient's score process with simulated ones.

    The same `seed` gives the same result, whatever the order of the rows.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").cumulative_residuals(seed=1).table.columns
    ['term', 'statistic', 'p_value']
    """
    if not isinstance(simulations, int | np.integer) or not 1 <= simulations <= score_process.MOST_SIMULATIONS:
        most = score_process.MOST_SIMULATIONS
        raise DataError(f"simulations must be a whole number from 1 to {most:,}; got {simulations!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise DataError(f"seed must be a whole number, zero or more; got {seed!r}.")
    state.require_estimates("cumulative_residuals")
    free, names = state.maximum.free, state.design.names
    if free.sum() > score_process.MOST_COLUMNS:
        raise DataError(f"The simulation is limited to {score_process.MOST_COLUMNS} coefficients. Use ph_test.")
    if state.has("cluster"):
        raise DataError("The simulation takes events to be independent, so it cannot check a fit with cluster.")
    with state.problem() as problem:
        rows, likelihood = problem.rows, cast(PartialLikelihood, problem.likelihood)
        predictor = likelihood.predictor(state.maximum.estimate, None if free.all() else free)
        process, sql = (
            score_process.score_process(likelihood, predictor, simulations, seed),
            rows.cohort.session.sql,
        )
    statistic, p_value = np.full((2, len(free)), np.nan)
    statistic[free], p_value[free] = process.statistic, process.p_value
    thinned = f", at {len(process.grid.times):,} quantiles of the event times" if process.grid.thinned else ""
    return score_process.CumulativeResiduals(
        sql=sql,
        _tally=state.tally,
        _table=nan_to_null(pl.DataFrame({"term": names, "statistic": statistic, "p_value": p_value})),
        _name="Supremum test of proportional hazards",
        _footer=[f"{simulations:,} simulations with seed {seed}{thinned}."],
        _process=process,
        _columns=[name for name, estimated in zip(names, free, strict=True) if estimated],
    )
