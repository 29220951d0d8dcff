"""`aalen`: from arguments to a fitted additive model."""

from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql import progress
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula
from survsql.data.landmark import enters_at_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.data.rows.row_output import lasting_budget
from survsql.data.study import Study
from survsql.engine.blocks import Block, Store
from survsql.errors import DataError, FitWarning, check_fraction, warn
from survsql.fitting.groups import by_group
from survsql.fitting.near_collinearity import near_collinearity
from survsql.fitting.state import FitState, Inputs
from survsql.models.additive.clusters import check_clusters, with_cluster_variances
from survsql.models.additive.fit import AalenFit
from survsql.models.additive.hazards import Additive, AdditiveDetails
from survsql.models.additive.least_squares import LeastSquares, cohort_squares
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.newton import Maximum
from survsql.postfit.fit import as_result

MOST_COLUMNS = 50  # a matrix of this size is inverted at every event time


@takes_where
@enters_at_survived_to
@by_group
def aalen(
    source: Any,
    time: Column,
    event: Column,
    formula: Formula,
    *,
    entry: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    min_at_risk: float | None = None,
    conf_level: float = 0.95,
    cluster: Labels = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> AalenFit:
    """Fit Aalen's additive model, in which the hazard is b0(t) + x'b(t).

    Parameters
    ----------
    source, time, event, formula, entry, weights, time_decimals, connection
        As for `cox`.
    sampling_weights
        Inverse probabilities of selection or of treatment. They are squared in the variance, as in R's `aareg`.
    min_at_risk
        Event times with fewer subjects at risk are left out. By default, three for each column of the design.
    conf_level
        The level of the pointwise limits.
    cluster
        Labels of rows that are not independent. The coefficients and tests then have robust variances, and
        predictions have no limits. For a robust variance of independent subjects, give their id.

    Examples
    --------
    >>> fit = ss.aalen(trial, "weeks", "relapsed", "arm")
    >>> fit.table.columns
    ['term', 'time', 'n_risk', 'n_event', 'coef', 'std_err', 'lower', 'upper']
    """
    check_fraction("conf_level", conf_level)
    if min_at_risk is not None and not min_at_risk >= 0:
        raise DataError(f"min_at_risk must be zero or more; got {min_at_risk!r}.")
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, cluster=cluster
    )
    with Study.of(source, fields, connection=connection, time_decimals=time_decimals).open() as cohort:
        design = Design.read(cohort, formula, intercept="required")
        cohort.collapse()
        design = design.learned(cohort)
        if (p := len(design.columns)) > MOST_COLUMNS:
            raise DataError(f"The formula has {p:,} columns; the limit for an additive model is {MOST_COLUMNS}.")
        rows = load_rows(cohort, [column.sql for column in design.columns])
        state = fit_additive(design, rows, min_at_risk, conf_level, clustered=cluster is not None)
    for problem in state.problems():
        warn(problem, FitWarning)
    return as_result(AalenFit, state)


def fit_additive(
    design: Design, rows: ModelRows, min_at_risk: float | None, conf_level: float, *, clustered: bool = False
) -> FitState:
    """Fit the model to rows that have been read. For `clustered` variances, they must be all of their cohort's."""
    cohort, session = rows.cohort, rows.cohort.session
    Additive().check(rows)
    squares, last_exit = rows.blocks.sum(cohort_squares), max(rows.blocks.sum(_last_exit))
    free = independent_columns(squares)
    least = 3 * int(free[1:].sum()) if min_at_risk is None else min_at_risk
    estimator = LeastSquares.of(rows, free, squares, least)
    progress.report("Fitting")
    if clustered:
        check_clusters(cohort, int(free.sum()))
    steps = estimator.steps(new_store(session), store := Store(lasting_budget(session)))
    used = [part for part in steps if part.counts.shape[1]]
    if not used:
        raise DataError(
            f"No event time has {least:g} or more subjects at risk whose covariates are not collinear. "
            "Use fewer terms, or lower min_at_risk."
        )
    if clustered:  # arranging the rows by time has used their blocks up, so they are read again
        progress.report("Robust variance")
        again = load_rows(cohort, [column.sql for column in design.columns], centre=rows.centre)
        used = with_cluster_variances(used, again, free[1:], store)
    last_time = float(used[-1].counts[:1][0, -1])
    skipped = (part.skipped[:] for part in steps)
    first_lost = min(times.min(where=times > last_time, initial=np.inf) for times in skipped)
    n_skipped = sum(int((part.skipped[:] < last_time).sum()) for part in steps)
    end, none = min(last_exit, float(np.nextafter(first_lost, 0))), np.zeros(0, bool)
    covariance = np.zeros_like(squares)  # of a regression on every row, as at the start of follow-up
    covariance[np.ix_(free, free)] = inverse(squares[np.ix_(free, free)])
    for doubt in near_collinearity(design, covariance[1:, 1:], free[1:]):
        warn(doubt)
    return FitState(
        model=Additive(least, clustered),
        designs=(design,),
        inputs=Inputs.of(cohort.study, [design]),
        maximum=Maximum(np.zeros(0), np.nan, np.zeros((0, 0)), none, none, True, 0),
        robust=None,
        means=rows.means,
        mean_offset=0.0,
        variance_at_means=np.zeros((0, 0)),
        details=AdditiveDetails(free, used, last_time, n_skipped, end),
        conf_level=conf_level,
        tally=rows.tally,
        sql=session.sql,
        study=cohort.study,
        fingerprint=rows.fingerprint,
    )


def _last_exit(block: Block) -> list[float]:
    """In a list, because lists add up to the list of them all."""
    return [float(block["time"].max())]
