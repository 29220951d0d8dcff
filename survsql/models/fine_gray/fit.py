"""`fine_gray`, and its result."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.causes import Code
from survsql.data.fields import Column, Labels, Rows, Times, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.landmark import takes_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.engine.blocks import Block
from survsql.fitting.fit import fit
from survsql.fitting.groups import by_group
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.state import FitState
from survsql.models.fine_gray.model import FineGray, FineGrayDetails
from survsql.models.fine_gray.proportional import ph_test
from survsql.postfit.fit import Fit, as_result, method
from survsql.postfit.prediction.curves import predictor_of, survival_estimates
from survsql.postfit.prediction.new_rows import map_new_rows, prediction_times
from survsql.postfit.proportional import baseline_table
from survsql.results import result


def incidence(
    state: FitState,
    newdata: Rows = None,
    *,
    times: Times,
    conf_type: str | None = "log-log",
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Each new row's cumulative incidence at each time: the `keys`, then `time, incidence, std_err, lower, upper`.

    It is NULL after the last follow-up. The errors allow for the coefficients, the baseline and the curve of
    censoring, and need the fitted rows to be read again. With `conf_type=None`, or once the model is saved and
    loaded, they are NULL.

    Parameters
    ----------
    newdata, times, keys, connection
        As for `survival`.
    conf_type
        The scale of the limits: "log-log", "log" or "plain", for one less the incidence.

    Examples
    --------
    >>> fit = ss.fine_gray(trial, "weeks", "relapsed", "arm", of=1)
    >>> round(fit.incidence({"arm": "placebo"}, times=10).pl()["incidence"][0], 2)
    0.63
    """
    asked, scale = prediction_times(state, times), "plain" if conf_type is None else conf_type
    predictor = predictor_of(state, Request(asked, limits=conf_type is not None), scale)
    function = partial(_incidence, predictor=predictor, times=asked, conf_type=scale, conf_level=state.conf_level)
    return map_new_rows(
        state, newdata, function, points=("time", asked), strata=predictor.strata, keys=keys, connection=connection
    )


@result
class FineGrayFit(Fit):
    """A fitted Fine-Gray model. `hazard_ratio` is the ratio of subdistribution hazards.

    `n_events` counts the failures of the cause that was modelled. "Survival" is one less its cumulative incidence.
    `loglik` is a log pseudo-likelihood, which gives no valid test.
    """

    incidence = method(incidence)
    baseline = method(baseline_table.baseline)
    ph_test = method(ph_test)

    @property
    def of(self) -> str:
        """The cause that was modelled, as text."""
        return str(cast(FineGray, self._state.model).of)

    @property
    def n_competing(self) -> float:
        """The number of failures of other causes."""
        return cast(FineGrayDetails, self._state.details).n_competing

    @property
    def null_loglik(self) -> float:
        """The log pseudo-likelihood with every coefficient zero."""
        return cast(FineGrayDetails, self._state.details).null_loglik


@takes_where
@takes_survived_to
@by_group
def fine_gray(
    source: Any,
    time: Column,
    cause: Column,
    formula: Formula,
    *,
    of: Code,
    censored: Code | None = 0,
    entry: Column | None = None,
    strata: Labels = None,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> FineGrayFit:
    """Fit Fine and Gray's model for the cumulative incidence of one cause among several.

    The ratios are of subdistribution hazards. The variance is the sandwich that allows for the estimated curve of
    censoring, which is taken to be the same for everyone in a stratum.

    Parameters
    ----------
    source, time, cause, censored, weights, time_decimals, connection
        As for `cumulative_incidence`.
    formula, cluster, offset, sampling_weights, conf_level
        As for `cox`.
    of
        The code of the cause to model. Every other cause competes with it.
    entry
        The time at which each row comes under observation. The weights then allow for late entry as well as censoring,
        as in R's `finegray`. If a subject has several rows, give `cluster` too.
    strata
        Groups that share the coefficients, each with its own baseline and its own curve of censoring.

    Examples
    --------
    >>> rows = trial.with_columns(cause=pl.col("relapsed") * (1 + pl.col("weeks") % 2))
    >>> ss.fine_gray(rows, "weeks", "cause", "arm", of=1).table["term"].to_list()
    ['arm=placebo']
    """
    fields = survival_fields(
        time,
        None,
        entry=entry,
        weights=weights,
        sampling_weights=sampling_weights,
        offset=offset,
        strata=strata,
        cluster=cluster,
    )
    model, study = (
        FineGray(of, (censored,)),
        Study.of(source, fields, connection=connection, time_decimals=time_decimals),
    )
    with study.open() as cohort:
        model.add_outcome(cohort, cause)
        study = replace(study, fields=tuple(cohort.fields.values()))
    return as_result(FineGrayFit, fit(model, study, [formula], conf_level))


def _incidence(
    block: Block, predictor: Predictor, times: Floats, conf_type: str, conf_level: float
) -> dict[str, Floats]:
    """The limits are those of 1 - F, which the model makes a power of its baseline."""
    hazard, error = predictor.with_errors(block, times)
    free = survival_estimates(hazard, error, conf_type, conf_level)
    limits = {"lower": 1 - free["upper"], "upper": 1 - free["lower"]}
    return {"incidence": -np.expm1(-hazard), "std_err": free["std_err"], **limits}
