"""`parametric`: from arguments to a fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.intervals import with_outcomes
from survsql.data.landmark import enters_at_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.rows.strata import Strata
from survsql.data.study import Study
from survsql.errors import DataError, check_choice, check_fraction
from survsql.fitting.fit import fit_rows, reading, warn_of
from survsql.fitting.groups import by_group
from survsql.models.excess.background import with_background
from survsql.models.parametric.families import FAMILIES, family_named
from survsql.models.parametric.fit import ParametricFit
from survsql.models.parametric.model import Parametric
from survsql.models.spline.knots import SplineOptions
from survsql.models.spline.model import Spline, with_knots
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
    df: int | None = None,
    scale: str | None = None,
    knots: Sequence[float] | None = None,
    boundary_knots: Sequence[float] | None = None,
    varying: Formula = None,
    varying_df: int | None = None,
    background: Column | None = None,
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
        Or "spline", for Royston and Parmar's model.
    breaks
        The times at which the piecewise exponential's hazard changes. A period includes its end.
    df
        The spline's degrees of freedom, by default 3. It has df - 1 inner knots, at quantiles of the log event times.
    scale
        What the spline describes. "hazard", the default, gives hazard ratios, and "odds" ratios of the odds of having
        had the event. "normal" is the probit of that risk.
    knots
        The times of the spline's inner knots, in place of `df`.
    boundary_knots
        The two times beyond which the spline is a straight line in log time. By default, the first and last events.
    varying
        Terms of the formula whose effects vary with time, each by a spline of its own.
    varying_df
        The degrees of freedom of those splines. By default they have the knots of the baseline.
    background
        Each row's rate of events from other causes at its exit, per unit of time. The model is then of the excess
        hazard, and its survival is net survival.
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
    check_choice("distribution", distribution, [*FAMILIES, "spline"])
    check_fraction("conf_level", conf_level)
    of_spline = {"scale": scale, "df": df, "knots": knots, "boundary_knots": boundary_knots, "varying_df": varying_df}
    if distribution == "spline":
        _check_spline(breaks, strata, varying, varying_df)
    else:
        for name in (name for name, value in {**of_spline, "varying": varying}.items() if value is not None):
            raise DataError(f"{name} goes with distribution='spline', and the distribution is {distribution!r}.")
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
    options = SplineOptions.of(scale, df, knots, boundary_knots, varying_df) if distribution == "spline" else None
    family = options.straight_line if options else family_named(distribution, breaks, time_decimals)
    study = with_background(with_outcomes(study, upper, log_time=family.in_log_time), background)
    model = (Spline if options else Parametric)(family, excess=background is not None)  # type: ignore[arg-type]
    with reading(model, study, [formula, varying] if options else [formula]) as (designs, rows):
        model = with_knots(model, options, designs, rows) if options else replace(model, strata=Strata.of(rows))
        state = fit_rows(model, designs, rows, conf_level)
    warn_of(state)
    return as_result(ParametricFit, state)


def _check_spline(breaks: Sequence[float] | None, strata: Labels, varying: Formula, varying_df: int | None) -> None:
    if breaks is not None:
        raise DataError("breaks go with 'piecewise-exponential'. For a spline, give knots.")
    if strata is not None:
        raise DataError("A spline model has no strata. To give groups their own shapes, name them in varying.")
    if varying_df is not None and not varying:
        raise DataError("varying_df is for the effects that vary with time. Name their terms in varying.")
