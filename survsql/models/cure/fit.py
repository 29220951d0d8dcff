"""`cure`, and its result."""

from functools import partial
from typing import Any, cast

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.fields import Column, Labels, Rows, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.intervals import with_outcomes
from survsql.data.landmark import enters_at_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.engine.blocks import Block
from survsql.fitting.fit import fit
from survsql.fitting.groups import by_group
from survsql.fitting.predictor import Linear
from survsql.fitting.state import FitState
from survsql.models.cure.families import CureFamily
from survsql.models.cure.model import Cure
from survsql.models.excess.background import with_background
from survsql.models.parametric.fit import FullFit
from survsql.numerics.inference import critical_value
from survsql.postfit.fit import as_result, method
from survsql.postfit.prediction.curves import warn_if_unsettled
from survsql.postfit.prediction.new_rows import map_new_rows
from survsql.results import result


def cure_fraction(
    state: FitState, newdata: Rows = None, *, keys: Labels = None, connection: DuckDBPyConnection | None = None
) -> DuckDBPyRelation:
    """`cure_fraction, std_err, lower, upper` for each row, with limits from the scale of log odds.

    Parameters
    ----------
    newdata, keys, connection
        As for `predict`.

    Examples
    --------
    >>> fit = ss.cure(trial, "weeks", "relapsed")
    >>> round(fit.cure_fraction(trial.head(1)).pl()["cure_fraction"][0], 2)
    0.17
    """
    warn_if_unsettled(state)
    function = partial(_cure_fractions, log_odds=state.absolute(0), z=critical_value(state.conf_level))
    return map_new_rows(state, newdata, function, keys=keys, connection=connection)


@result
class CureFit(FullFit):
    """A fitted cure model. In `table`, `ratio` is an odds ratio of cure, or for a `latency.` term a time ratio."""

    cure_fraction = method(cure_fraction)

    @property
    def model(self) -> str:
        """Which model it is: "mixture" or "non-mixture"."""
        return cast(Cure, self._state.model).family.model


@takes_where
@enters_at_survived_to
@by_group
def cure(
    source: Any,
    time: Column,
    event: Column | None = None,
    formula: Formula = None,
    *,
    latency: Formula = None,
    distribution: str = "weibull",
    model: str = "mixture",
    upper: Column | None = None,
    entry: Column | None = None,
    background: Column | None = None,
    cluster: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> CureFit:
    """Fit a model in which a fraction p of subjects never have the event.

    Parameters
    ----------
    source, time, event, upper, entry, cluster, weights, sampling_weights, conf_level, time_decimals, connection
        As for `parametric`.
    background
        As for `parametric`. The cured then have the background rate alone.
    formula
        The covariates of the log odds of cure.
    latency
        The covariates of log time in the survival function W. By default, none.
    distribution
        The family of W: any of `parametric`'s models for log time.
    model
        "mixture" for S = p + (1 - p) W, or "non-mixture" for S = p^(1 - W).

    Examples
    --------
    >>> fit = ss.cure(trial, "weeks", "relapsed")
    >>> fit.table["term"].to_list()
    ['Intercept', 'latency.Intercept', 'latency.log_scale']
    """
    family = CureFamily.of(distribution, model)
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, cluster=cluster
    )
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    study = with_background(with_outcomes(study, upper, log_time=True), background)
    return as_result(CureFit, fit(Cure(family, excess=background is not None), study, [formula, latency], conf_level))


def _cure_fractions(block: Block, log_odds: Linear, z: float) -> dict[str, Floats]:
    value, error = log_odds(block), log_odds.std_err(block)
    cured, uncured, lower, upper = 1 / (1 + np.exp([-value, value, z * error - value, -z * error - value]))
    return {"cure_fraction": cured, "std_err": cured * uncured * error, "lower": lower, "upper": upper}
