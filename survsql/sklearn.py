"""Estimators for scikit-learn's pipelines, cross-validation and grid searches.

The outcome `y` is a structured array of an event and a time, in that order, as scikit-survival has it. `predict` gives
a score that is higher for those expected to fail sooner, and `score` is Harrell's concordance. A fitted estimator keeps
its coefficients and its baseline, and no rows.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import polars as pl

from survsql.arrays import Array, Floats
from survsql.data.fields import Numbers, Times
from survsql.errors import DataError, how_to_install
from survsql.fitting.predictor import Request
from survsql.fitting.state import state_of
from survsql.models.cox.estimator import cox
from survsql.models.parametric.estimator import parametric
from survsql.models.penalised.fit import penalised
from survsql.models.penalised.model import bare
from survsql.postfit.fit import Fit
from survsql.postfit.prediction.new_rows import checked_points
from survsql.postfit.proportional.predictor import Proportional
from survsql.validation.columns import concordance

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(f"These estimators need scikit-learn. {how_to_install('sklearn', 'scikit-learn')}") from error

__all__ = ["CoxEstimator", "ParametricEstimator", "PenalisedEstimator", "outcome"]

_TIME, _EVENT, _WEIGHT = "survsql_time", "survsql_event", "survsql_weight"


def outcome(time: Any, event: Any) -> Array:
    """Times and events as the `y` of an estimator. An event is true or 1, and a censoring false or 0.

    Examples
    --------
    >>> ss.sklearn.outcome([3, 5], [1, 0]).tolist()
    [(True, 3.0), (False, 5.0)]
    """
    times, events = np.asarray(time, float), np.asarray(event)
    if times.ndim != 1 or times.shape != events.shape or not np.isin(events, (0, 1)).all():
        raise DataError("Give one time and one event for each row. An event is true or 1, and a censoring false or 0.")
    found = np.empty(len(times), [("event", bool), ("time", float)])
    found["event"], found["time"] = events, times
    return found


class _Estimator(BaseEstimator):  # type: ignore[misc]
    """After `fit`, `coef_` has a number for each column, `table_` is the model's table, and `penalty_` its penalty."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to numeric columns. A weight is a sampling weight."""
        x = self._matrix(X, reset=True)
        names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(x.shape[1])]))
        rows = pl.from_numpy(x, names, orient="row").hstack(_outcomes(y, sample_weight, len(x)))
        fitted = self._fit(rows, names, None if sample_weight is None else _WEIGHT)
        state = state_of(fitted)
        self.table_, self.coef_ = fitted.table, state.maximum.estimate[state.slopes]
        self.penalty_ = getattr(fitted, "penalty", 0.0)
        self._score = replace(state.model.risk_score(state), covariance=None)
        self._curves = state.model.predictor(state, Request(limits=False))
        if isinstance(self._curves, Proportional):  # the mean of a last risk set may be one patient's covariates
            log_risk = replace(self._curves.log_risk, covariance=None)
            self._curves = replace(self._curves, baseline=bare(self._curves.baseline), log_risk=log_risk)
        return self

    def predict(self, X: Any) -> Floats:
        """A score for each row, which is higher for those expected to fail sooner."""
        x = self._matrix(X)
        return self._score.ordering({"x": x})

    def predict_survival(self, X: Any, times: Times) -> Floats:
        """Survival for each row and time (n, k). For Cox's model it is NaN after the last follow-up."""
        x, asked = self._matrix(X), checked_points("times", times)
        distinct, places = np.unique(asked, return_inverse=True)
        with np.errstate(all="ignore"):
            return np.asarray(np.exp(-self._curves.cumulative_hazard({"x": x}, distinct))[:, places])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance; NaN if no pair is comparable."""
        scores = self.predict(X)
        rows = _outcomes(y, sample_weight, len(scores)).with_columns(score=scores)
        found = concordance(rows, _TIME, _EVENT, "score", sampling_weights=None if sample_weight is None else _WEIGHT)
        return np.nan if found.estimate is None else found.estimate

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _matrix(self, X: Any, *, reset: bool = False) -> Floats:
        if not reset:
            check_is_fitted(self, "coef_")
        x = validate_data(self, X, reset=reset, dtype=np.float64, accept_sparse="csr")
        return np.asarray(x.toarray() if hasattr(x, "toarray") else x)

    def _fit(self, rows: pl.DataFrame, names: list[str], weights: str | None) -> Fit:
        raise NotImplementedError


class CoxEstimator(_Estimator):
    """Cox's model. The options are those of `survsql.cox`.

    Examples
    --------
    >>> x, y = trial.select(pl.col("arm") == "placebo"), ss.sklearn.outcome(trial["weeks"], trial["relapsed"])
    >>> round(ss.sklearn.CoxEstimator().fit(x, y).score(x, y), 2)
    0.69
    """

    def __init__(self, *, ties: str = "efron", firth: bool = False) -> None:
        self.ties, self.firth = ties, firth

    def _fit(self, rows: pl.DataFrame, names: list[str], weights: str | None) -> Fit:
        fitted: Fit = cox(rows, _TIME, _EVENT, names, sampling_weights=weights, **self.get_params())
        return fitted


class PenalisedEstimator(_Estimator):
    """Cox's model with a penalty. The options are those of `survsql.penalised`; without a penalty it chooses its own.

    Examples
    --------
    >>> x, y = trial.select(pl.col("arm") == "placebo"), ss.sklearn.outcome(trial["weeks"], trial["relapsed"])
    >>> ss.sklearn.PenalisedEstimator(penalty=0.1).fit(x, y).coef_.round(1).tolist()
    [1.2]
    """

    def __init__(
        self,
        *,
        penalty: Numbers | None = None,
        l1_ratio: float = 1.0,
        keep: list[str] | None = None,
        n_penalties: int = 50,
        folds: int = 10,
        choose: str = "best",
        seed: int = 0,
        ties: str = "efron",
    ) -> None:
        self.penalty, self.l1_ratio, self.keep, self.n_penalties = penalty, l1_ratio, keep, n_penalties
        self.folds, self.choose, self.seed, self.ties = folds, choose, seed, ties

    def _fit(self, rows: pl.DataFrame, names: list[str], weights: str | None) -> Fit:
        fitted: Fit = penalised(rows, _TIME, _EVENT, names, sampling_weights=weights, **self.get_params())
        return fitted


class ParametricEstimator(_Estimator):
    """A parametric model. `distribution` is as for `survsql.parametric`.

    Examples
    --------
    >>> x, y = trial.select(pl.col("arm") == "placebo"), ss.sklearn.outcome(trial["weeks"], trial["relapsed"])
    >>> ss.sklearn.ParametricEstimator().fit(x, y).predict_survival(x, [5, 10]).shape
    (42, 2)
    """

    def __init__(self, *, distribution: str = "weibull") -> None:
        self.distribution = distribution

    def _fit(self, rows: pl.DataFrame, names: list[str], weights: str | None) -> Fit:
        fitted: Fit = parametric(rows, _TIME, _EVENT, names, sampling_weights=weights, **self.get_params())
        return fitted


def _outcomes(y: Any, weights: Any, n_rows: int) -> pl.DataFrame:
    names: tuple[str, ...] = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(names) != 2 or y.dtype[0].kind != "b":
        raise DataError(
            "y must be a structured array whose first field is a boolean event and whose second is a time. "
            "Make one with survsql.sklearn.outcome(time, event)."
        )
    columns = {_EVENT: y[names[0]], _TIME: y[names[1]]} | (
        {} if weights is None else {_WEIGHT: np.asarray(weights, float)}
    )
    if any(values.shape != (n_rows,) for values in columns.values()):
        raise DataError(f"X has {n_rows:,} rows, and y and any sample_weight must have one value for each.")
    return pl.DataFrame({name: np.ascontiguousarray(values) for name, values in columns.items()})
