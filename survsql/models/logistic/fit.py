"""`logistic`, and its result."""

from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Field, Labels, Numbers, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.fitting.fit import fit
from survsql.fitting.groups import by_group
from survsql.fitting.penalties import checked_ridge
from survsql.models.logistic.model import Logistic
from survsql.postfit.fit import Fit, as_result
from survsql.results import result

# With every row at one time, the pairs that a concordance compares are those of an event and a non-event.
ONE_TIME = Field("time", "1", "time", "1")


@result
class LogisticFit(Fit):
    """A fitted logistic regression. The `odds_ratio` of `Intercept` is the odds when every column is zero.

    Its `concordance` is the area under the ROC curve, and its martingale residual the event less its probability.
    To name the outcome of new rows for `concordance`, give `event` with `time="1"`.
    """


@takes_where
@by_group
def logistic(
    source: Any,
    event: Column,
    formula: Formula,
    *,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    penalty: Numbers = 0.0,
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> LogisticFit:
    """Fit a logistic regression: the log odds of the event are linear in the covariates.

    Parameters
    ----------
    event
        A column or an expression that is true or false, or 1 or 0.
    formula
        As for `cox`. The model has an `Intercept`, unless the formula has `- 1`.
    penalty
        One ridge penalty, on the scale of `penalised`, for when there are many covariates. The intercept is not
        penalised, and the fit has no standard errors or tests.
    source, cluster, offset, weights, sampling_weights, conf_level, connection
        As for `cox`.

    Examples
    --------
    >>> fit = ss.logistic(trial, "weeks <= 10 AND relapsed = 1", "arm")
    >>> fit.table["odds_ratio"].round(4).to_list()
    [0.3125, 5.2]
    >>> round(fit.predict({"arm": "placebo"}, "probability").pl()["probability"][0] * 21, 6)
    13.0
    """
    model = Logistic(checked_ridge(penalty))
    _, *fields = survival_fields(
        "1", event, weights=weights, sampling_weights=sampling_weights, offset=offset, cluster=cluster
    )
    study = Study.of(source, [ONE_TIME, *fields], connection=connection)
    return as_result(LogisticFit, fit(model, study, [formula], conf_level))
