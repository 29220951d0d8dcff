"""The methods that predict for new rows. They are the same for every model."""

import os
from functools import partial

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.curves.survival.summaries import read_probs
from survsql.data.fields import Labels, Numbers, Rows, RowValue, Times
from survsql.errors import DataError, check_choice
from survsql.fitting.predictor import Linear, Request
from survsql.fitting.saving import write_model
from survsql.fitting.state import FitState
from survsql.numerics.inference import critical_value
from survsql.postfit.prediction.curves import (
    linear_columns,
    mean_columns,
    predictor_of,
    survival_columns,
    warn_if_unsettled,
)
from survsql.postfit.prediction.new_rows import checked_points, map_new_rows, prediction_times
from survsql.postfit.prediction.scoring_sql import ScoringSql


def predict(
    state: FitState,
    newdata: Rows = None,
    kind: str = "linear",
    *,
    reference: str = "zero",
    std_err: bool = False,
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """One number for each row: its `linear_predictor`, or its `risk` relative to a reference row.

    Parameters
    ----------
    newdata
        Any source, or a dict of values. By default, the rows that the model was fitted to. The output keeps its
        order. A row with a missing value gets NULL, and a warning counts such rows.
    kind
        "linear" is x'b plus any offset and intercept. "risk" is the hazard, rate or odds ratio to the reference row.
        A cure model has "linear", for the log odds of cure, and "latency", for log time. A logistic regression
        also has "probability".
    reference
        The row to which a prediction is relative: "zero" has every column of the model and the offset at 0, and "mean"
        has them at their means.
    std_err
        Add the columns `std_err`, `lower` and `upper`.
    keys
        Columns of `newdata` to carry into the output.
    connection
        The connection to run on; by default, the fit's.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> round(fit.predict({"arm": "placebo"}, "risk").pl()["risk"][0], 3)
    4.817
    >>> round(fit.predict({"arm": "placebo"}, std_err=True).pl()["std_err"][0], 4)
    0.4124
    """
    check_choice("kind", kind, state.model.linear_kinds)
    level = state.conf_level if std_err else None
    function = partial(linear_columns, linear=linear_of(state, kind, reference), kind=kind, conf_level=level)
    warn_if_unsettled(state)
    return map_new_rows(state, newdata, function, keys=keys, connection=connection)


def survival(
    state: FitState,
    newdata: Rows = None,
    times: Times | None = None,
    *,
    after: RowValue = None,
    form: str = "exponential",
    conf_type: str = "log-log",
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Each row's survival at each of `times`: `time, survival, std_err, lower, upper`.

    A curve that rises from a baseline, as Cox's does, is NULL after the last follow-up in the row's stratum.

    Parameters
    ----------
    newdata, keys, connection
        As for `predict`.
    times
        The times to predict at.
    after
        Predict given survival to this time, and count times from there. It is a number, or a column of `newdata`.
    form
        "exponential" is exp(-H). Cox's model also has "product", which is Kalbfleisch and Prentice's estimate.
        With a frailty, "exponential" is for a frailty of 1, and "marginal" is the average over frailties.
    conf_type
        The scale of the limits: "log-log", "log" or "plain".

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> fit.survival({"arm": "placebo"}, times=[5, 10]).pl()["survival"].round(3).to_list()
    [0.652, 0.347]
    >>> fit.survival({"arm": "placebo"}, times=5, after=5).pl()["survival"].round(3).to_list()
    [0.532]
    """
    if times is None:
        raise DataError("Give times, as in times=[365, 1826]. For whole curves, use adjusted_curves.")
    asked = prediction_times(state, times)
    predictor = predictor_of(state, Request(asked if after is None else None, form), conf_type)
    function = partial(
        survival_columns, predictor=predictor, times=asked, conf_type=conf_type, conf_level=state.conf_level
    )
    return map_new_rows(
        state,
        newdata,
        function,
        points=("time", asked),
        strata=predictor.strata,
        after=after,
        keys=keys,
        connection=connection,
    )


def quantiles(
    state: FitState,
    newdata: Rows = None,
    probs: Numbers = (0.25, 0.5, 0.75),
    *,
    after: RowValue = None,
    form: str = "exponential",
    conf_type: str = "log-log",
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Quantiles of each row's survival time: `prob, time, lower, upper`. They are NULL where never reached.

    Parameters
    ----------
    newdata, after, form, keys, connection
        As for `survival`.
    probs
        The shares that have failed, such as 0.5 for the median.
    conf_type
        For a curve of steps, the limits are where its "log-log" or "log" limits reach the level. For a smooth curve
        they are always from the scale of log time.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").quantiles({"arm": "placebo"}, 0.5).fetchall()
    [(0.5, 8.0, 5.0, 11.0)]
    """
    check_choice("conf_type", conf_type, ("log-log", "log"))
    predictor = predictor_of(state, Request(None, form))
    asked = read_probs(probs) if predictor.has_steps else checked_points("probs", probs, below=1)
    function = partial(predictor.quantiles, probs=asked, z=critical_value(state.conf_level), conf_type=conf_type)
    return map_new_rows(
        state,
        newdata,
        function,
        points=("prob", asked),
        strata=predictor.strata,
        after=after,
        keys=keys,
        connection=connection,
    )


def restricted_mean(
    state: FitState,
    newdata: Rows = None,
    *,
    tau: Times,
    after: RowValue = None,
    form: str = "exponential",
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """The area under each row's survival curve: `tau, mean, std_err, lower, upper`. It is NULL where the curve is.

    Parameters
    ----------
    newdata, after, form, keys, connection
        As for `survival`.
    tau
        The times up to which the mean is taken.

    Examples
    --------
    >>> fit = ss.parametric(trial, "weeks", "relapsed", "arm", distribution="exponential")
    >>> round(fit.restricted_mean({"arm": "placebo"}, tau=1000).pl()["mean"][0], 3)
    8.667
    """
    asked, predictor = prediction_times(state, tau, "tau"), predictor_of(state, Request(None, form))
    function = partial(mean_columns, predictor=predictor, taus=asked, conf_level=state.conf_level)
    return map_new_rows(
        state,
        newdata,
        function,
        points=("tau", asked),
        strata=predictor.strata,
        after=after,
        keys=keys,
        connection=connection,
    )


def to_sql(
    state: FitState,
    kind: str = "linear",
    time: float | None = None,
    *,
    reference: str = "zero",
    form: str = "exponential",
) -> str:
    """A SQL expression that scores a row in any DuckDB, with no survsql.

    It is NULL for a row with a missing value, or with a level that the model has not seen.

    Parameters
    ----------
    kind
        One of the kinds of `predict`, or "survival" at one `time`. Fine and Gray's model also has "incidence" at a
        `time`, a model for log time has "median", and a cure model has "cure".
    reference, form
        As for `predict` and `survival`.

    Examples
    --------
    >>> score = ss.cox(trial, "weeks", "relapsed", "arm").to_sql("risk")
    >>> ss.connect().sql(f"SELECT round({score}, 3) FROM (SELECT 'placebo' AS arm)").fetchall()
    [(4.817,)]
    """
    model, sql = state.model, ScoringSql(state)
    check_choice("kind", kind, (*model.linear_kinds, *model.sql_kinds))
    if (kind in ("survival", "incidence")) != (time is not None) or np.ndim(time):  # type: ignore[arg-type]
        raise DataError(f"A curve needs one time, and the other kinds take none; got kind={kind!r} and time={time!r}.")
    if time is None:
        warn_if_unsettled(state)
        if kind not in model.linear_kinds:
            return model.other_sql(state, kind, sql)
        linear = sql.linear(linear_of(state, kind, reference))
        return {"risk": f"exp({linear})", "probability": f"(1 / (1 + exp(-({linear}))))"}.get(kind, linear)
    state.require("survival", "to_sql")
    asked = prediction_times(state, time, "time")
    curve = predictor_of(state, Request(asked, form, limits=False)).survival_sql(float(asked[0]), sql)
    return curve if kind == "survival" else f"(1 - {curve})"


def save(state: FitState, path: str | os.PathLike[str], *, times: Times | None = None) -> None:
    """Write the model to a JSON file that `survsql.load` reads. The file holds none of the data's rows.

    With `times`, a long baseline hazard is kept at those times only, and the model predicts survival only at them.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").save("model.json")
    >>> round(ss.load("model.json").survival({"arm": "placebo"}, times=10).pl()["survival"][0], 4)
    0.3468
    """
    write_model(state, None if times is None else prediction_times(state, times), path)


def linear_of(state: FitState, kind: str, reference: str) -> Linear:
    """One of the model's linear predictors."""
    check_choice("reference", reference, ("zero", "mean"))
    return state.model.linear(state, kind, reference)
