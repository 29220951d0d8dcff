"""Predicted cumulative hazards, and each row's survival at its own time."""

from functools import partial

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.fields import Labels, Rows, RowValue, Times
from survsql.engine.blocks import Block
from survsql.engine.quoting import identifier
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.state import FitState
from survsql.numerics.inference import rate_limits
from survsql.postfit.diagnostics.residuals import residuals
from survsql.postfit.prediction.curves import predictor_of
from survsql.postfit.prediction.new_rows import map_new_rows, prediction_times


def cumulative_hazard(
    state: FitState,
    newdata: Rows = None,
    *,
    times: Times,
    after: RowValue = None,
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """`time, cumulative_hazard, std_err, lower, upper` for each row at each time. The limits are from the log scale.

    Parameters
    ----------
    newdata, times, after, keys, connection
        As for `survival`.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> round(fit.cumulative_hazard({"arm": "placebo"}, times=10).pl()["cumulative_hazard"][0], 3)
    1.059
    """
    state.require("survival", "cumulative_hazard")
    asked = prediction_times(state, times)
    predictor = predictor_of(state, Request(asked if after is None else None))
    function = partial(_columns, predictor=predictor, times=asked, conf_level=state.conf_level)
    points, strata = ("time", asked), predictor.strata
    return map_new_rows(
        state, newdata, function, points=points, strata=strata, after=after, keys=keys, connection=connection
    )


def own_survival(state: FitState, *, keys: Labels = None) -> DuckDBPyRelation:
    """For each row of the fit, its `survival` to the end of its own follow-up, given that it survived to its entry.

    It is exp(-r), where r is the Cox-Snell residual, as in R's `predict(type="survival")`.

    Parameters
    ----------
    keys
        Columns or expressions of the source to put first.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").own_survival(keys="weeks").columns
    ['weeks', 'survival']
    """
    state.require("hazard_residuals", "own_survival")
    found = residuals(state, "cox-snell", keys=keys)
    renamed = [f"{identifier(name)} AS survival_key" for name in found.columns if name.casefold() == "survival"]
    carried = "* EXCLUDE (residual)" + "".join(f" RENAME ({text})" for text in renamed)
    return found.project(f"{carried}, exp(-residual) AS survival")


def _columns(block: Block, predictor: Predictor, times: Floats, conf_level: float) -> dict[str, Floats]:
    hazard, log_std_err = predictor.with_errors(block, times)
    with np.errstate(invalid="ignore"):
        std_err = np.where(hazard == 0, 0.0, hazard * log_std_err)
        lower, upper = rate_limits(hazard, std_err, "log", conf_level)
    return {"cumulative_hazard": hazard, "std_err": std_err, "lower": lower, "upper": upper}
