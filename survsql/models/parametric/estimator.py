"""`parametric`: from arguments to a fitted model."""

from collections.abc import Sequence
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.landmark import enters_at_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.rows.strata import Strata
from survsql.data.study import Study
from survsql.errors import check_fraction
from survsql.fitting.fit import fit_rows, reading, warn_of
from survsql.fitting.groups import by_group
from survsql.models.parametric.families import family_named
from survsql.models.parametric.fit import ParametricFit
from survsql.models.parametric.model import Parametric
from survsql.models.parametric.outcomes import with_outcomes
from survsql.postfit.fit import as_result


@takes_where
@enters_at_survived_to
@by_group
def parametric(
    source: Any,
    time: Column,
    event: Column | None = None,
    formula: Formula = None,
    *,
    distribution: str = "weibull",
    breaks: Sequence[float] | None = None,
    upper: Column | None = None,
    entry: Column | None = None,
    strata: Labels = None,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> ParametricFit:
    """Fit a parametric model by maximum likelihood.

    Parameters
    ----------
    source, time, event, entry, weights, time_decimals, connection
        As for `kaplan_meier`.
    formula, cluster, sampling_weights, conf_level
        As for `cox`. The formula may be left out. With ``- 1`` in it, the model has no intercept.
    distribution
        A model for log time, with time ratios: "exponential", "weibull", "lognormal", "loglogistic", "gamma" or
        "generalised-gamma". Or one for the log hazard, with hazard ratios: "gompertz" or "piecewise-exponential".
    breaks
        The times at which the piecewise exponential's hazard changes. A period includes its end.
    upper
        In place of `event`: the event came after `time`, and by `upper`. Where the two are equal it was seen exactly.
        A `time` of 0 or NULL is left-censored, and an `upper` that is NULL or infinite is right-censored.
    strata
        Groups that each have a scale of their own, in a model for log time. They share the intercept unless the formula
        has them too.
    offset
        A known part of the linear predictor: of log time, or of the log hazard.

    Examples
    --------
    >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm")
    >>> fit.table.select("term", pl.col("coef").round(3)).rows()
    [('Intercept', 3.516), ('arm=placebo', -1.267), ('log_scale', -0.312)]
    """
    family = family_named(distribution, breaks, time_decimals)
    fields = survival_fields(
        time,
        event,
        entry=entry,
        weights=weights,
        sampling_weights=sampling_weights,
        offset=offset,
        strata=strata,
        cluster=cluster,
    )
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    study = with_outcomes(study, upper, log_time=family.accelerated)
    check_fraction("conf_level", conf_level)
    with reading(Parametric(family), study, [formula]) as (designs, rows):
        state = fit_rows(Parametric(family, Strata.of(rows)), designs, rows, conf_level)
    warn_of(state)
    return as_result(ParametricFit, state)
