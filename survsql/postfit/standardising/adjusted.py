"""Adjusted survival curves: means of predicted curves, and curves at quantiles of the risk score.

The variance of a mean curve is by the delta method. An error in a row's log H moves its S by -S H times as much, so it
is the variance of the sum of log H with those weights. `moments` has the variance from sampling the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.arrays import Array, Floats, Ints
from survsql.curves.survival.summaries import read_probs
from survsql.data.cohort import Cohort
from survsql.data.fields import Labels, Numbers, Rows, Times, label_fields
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rules import Tally
from survsql.engine.blocks import Block
from survsql.errors import DataError, check_choice, count_of, quiet, warn
from survsql.fitting.predictor import Predictor, Request, even_grid
from survsql.fitting.state import FitState
from survsql.numerics.order_statistics import midpoint_quantiles
from survsql.postfit.prediction.curves import predictor_of, survival_estimates
from survsql.postfit.prediction.methods import linear_of
from survsql.postfit.prediction.new_rows import open_new_rows, prediction_times
from survsql.postfit.standardising.adjusted_table import AdjustedCurves, Drawn
from survsql.postfit.standardising.groups import check_assignable, group_labels_of, rows_by_group
from survsql.postfit.standardising.moments import Standardisation, curve_sums
from survsql.postfit.standardising.side_by_side import View

METHODS = ("direct", "members", "risk-score")

_MOST_STEPS = 20_000  # event times at which curves are given by default,
_MOST_WORK = 2e8  # if the rows times the event times are within this
_MOST_VALUES = 20_000_000  # strata times times times columns
_MOST_POINTS = 10_000_000  # of all the curves


def adjusted_curves(
    state: FitState,
    newdata: Rows = None,
    *,
    group_by: Labels = None,
    method: str = "direct",
    times: Times | None = None,
    probs: Numbers | None = None,
    form: str = "exponential",
    conf_type: str = "log-log",
    variance: str = "fixed",
    connection: DuckDBPyConnection | None = None,
) -> AdjustedCurves:
    """Survival curves that summarise the predictions for many rows: the fit's own, or those of `newdata`.

    Parameters
    ----------
    newdata
        The rows to average over. By default, those that the model was fitted to.
    group_by
        The groups whose curves are compared.
    method
        "direct": the mean curve if every row were in the group, so that the groups share their covariates.
        "members": the mean curve of each group's own rows; with one row in each group, that row's curve.
        "risk-score": the curves at quantiles of the linear predictor, again as if every row were in the group.
        Their limits are as wide as those of the row whose score is nearest.
    times
        By default every event time, or 100 evenly spaced times if the curves are smooth or their steps too many.
    probs
        For "risk-score", the quantiles: by default the quartiles, or with `group_by` the median.
    variance
        "fixed" takes the rows' covariates as given. "population" takes the rows as a sample of a population, and
        adds the variance that comes from sampling them.
    form, conf_type, connection
        As for `survival`.

    Examples
    --------
    >>> curves = ss.cox(trial, "weeks", "relapsed", "arm").adjusted_curves(group_by="arm", times=10)
    >>> curves.table["survival"].round(3).to_list()
    [0.803, 0.347]
    """
    check_choice("method", method, METHODS)
    check_choice("variance", variance, ("fixed", "population"))
    if variance == "population" and method == "risk-score":
        raise DataError("variance='population' is for a mean over rows. Use method='direct' or method='members'.")
    if probs is not None and method != "risk-score":
        raise DataError("probs applies only to method='risk-score'.")
    levels = read_probs(([0.5] if group_by else [0.25, 0.5, 0.75]) if probs is None else probs)
    asked = state.model.known_times(state) if times is None else prediction_times(state, times)
    predictor, complete = predictor_of(state, Request(asked, form), conf_type), False
    fields, strata = label_fields("group", group_by), predictor.strata
    with open_new_rows(state, newdata, strata=True, fields=fields, connection=connection) as cohort:
        if method != "members":
            check_assignable(cohort)
        cohort.collapse()
        tally = cohort.tally if newdata is not None else _own_tally(state, cohort)
        tally = replace(tally, has_events=cohort.has("event"))
        labels, texts = group_labels_of(cohort)
        if asked is None:
            work = tally.n * (1 if method == "members" else len(texts)) * (method != "risk-score")
            asked, complete = _default_times(state, predictor, work)
        _check_size(state, predictor, len(texts) * (len(levels) if method == "risk-score" else 1), len(asked))
        found: list[dict[str, Floats]] = []
        means: list[tuple[Floats, Floats]] = []
        for rows, group in rows_by_group(cohort, state.columns, texts, assigned=method != "members"):
            codes = None if strata is None else strata.codes_of(rows)
            if method == "risk-score":
                found += _score_curves(state, predictor, rows, codes, asked, levels, conf_type)
            else:
                means.append(_mean(predictor, rows, codes, asked, group))
    rows_given = None if newdata is None else cohort.study.source
    recipe = Standardisation(state, rows_given, group_by, texts, method == "direct", form, variance == "population")
    if recipe.of_population:
        means = _with_sampling(recipe, predictor, asked, means)
    found += [survival_estimates(*mean, conf_type, state.conf_level) for mean in means]
    if method == "risk-score":
        scores = pl.DataFrame({"quantile": np.tile(levels, len(texts)), "score": [c.pop("score") for c in found]})
        labels = labels[np.arange(len(texts)).repeat(len(levels))].hstack(scores) if labels.width else scores
    values = {name: np.array([curve[name] for curve in found]) for name in found[0]}
    return AdjustedCurves(
        sql=cohort.session.sql,
        _tally=tally,
        method=method,
        converged=state.maximum.converged,
        conf_type=conf_type,
        conf_level=state.conf_level,
        _curves=Drawn(labels, asked, values, complete, state.time_label, state.model.survival_label),
        _recipe=None if method == "risk-score" else recipe,
    )


def _with_sampling(
    recipe: Standardisation, predictor: Predictor, times: Floats, means: list[tuple[Floats, Floats]]
) -> list[tuple[Floats, Floats]]:
    """What `_mean` gave for each group, with the variance that comes from sampling the rows."""
    hazard, log_std_err = np.array(means).transpose(1, 0, 2)
    more = recipe.sampling_variance(predictor, times, np.exp(-hazard))
    with np.errstate(all="ignore"):
        return list(zip(hazard, np.hypot(log_std_err, np.sqrt(more) * np.exp(hazard) / hazard), strict=True))


def _own_tally(state: FitState, cohort: Cohort) -> Tally:
    """The fit has warned of the rows that it dropped, but not of those with no group."""
    with quiet():
        tally = cohort.tally
    if more := sum(tally.dropped.values()) - sum(state.tally.dropped.values()):
        warn(f"Dropped {count_of(more, 'row')} of the fit for having no group.")
    return tally


def _values_per_time(state: FitState, predictor: Predictor) -> int:
    return (len(state.means) + 5) * (1 if predictor.strata is None else len(predictor.strata))


def _default_times(state: FitState, predictor: Predictor, n_rows: float) -> tuple[Floats, bool]:
    """Times, and whether they include every event time. A smooth curve is drawn up to the fit's last follow-up."""
    most = min(_MOST_STEPS, _MOST_WORK / max(n_rows, 1), _MOST_VALUES / _values_per_time(state, predictor))
    if found := predictor.grid(max(100, most)):
        return found
    if not state.has("time"):
        raise DataError("Give times: this model does not know how long follow-up lasted.")
    with state.reopened() as cohort:
        table = cohort.summarise("last", "SELECT max(time) AS last FROM cohort", ["last"])
        return even_grid(cohort.session.rows(f"SELECT max(last) FROM {table}")[0][0]), False


def _check_size(state: FitState, predictor: Predictor, n_curves: int, n_times: int) -> None:
    if _values_per_time(state, predictor) * n_times > _MOST_VALUES:
        raise DataError(f"{len(predictor.strata or [0]):,} strata at {n_times:,} times are too many to average.")
    if n_curves * n_times > _MOST_POINTS:
        raise DataError(
            f"{n_curves:,} curves at {n_times:,} times make more than {_MOST_POINTS:,} points. Ask for fewer times."
        )


def _mean(
    predictor: Predictor, rows: ModelRows, codes: Ints | None, times: Floats, group: int | None
) -> tuple[Floats, Floats]:
    """The cumulative hazard of the rows' mean curve, and the standard error of its logarithm."""
    summarise = partial(_curve_sums, predictor=predictor, times=times, codes=codes, group=group)
    weight, survival, moving, influence = rows.blocks.sum(summarise)
    with np.errstate(all="ignore"):
        survival = np.minimum(survival / weight, 1)
        hazard = np.where((moving == 0) & (survival > 1 - 1e-12), 0.0, -np.log(survival))
        return hazard, np.sqrt(predictor.variance(influence, times)) / (weight * survival * hazard)


def _curve_sums(block: Block, predictor: Predictor, times: Floats, codes: Ints | None, group: int | None) -> Any:
    return curve_sums(View(slice(None), codes=codes, group=group).rows(block)[0], predictor, times)


def _score_curves(
    state: FitState,
    predictor: Predictor,
    rows: ModelRows,
    codes: Ints | None,
    times: Floats,
    probs: Floats,
    conf_type: str,
) -> Iterator[dict[str, Any]]:
    """At each quantile of the score, the curve of the nearest row, with an offset that makes up the difference."""
    state.require("concordance", "A curve at a risk score")
    if codes is not None and len(codes) > 1:
        raise DataError("Risk-score curves need one baseline. Put the strata in group_by, or give one stratum's rows.")
    if len(state.means) > len(state.design.columns):
        raise DataError("Risk-score curves need one linear predictor, and this model has covariates in two.")
    linear = linear_of(state, "linear", "zero")
    scores = np.asarray(midpoint_quantiles(rows.blocks.sum, partial(_weighted, linear), probs))
    for score, nearest in zip(scores, rows.blocks.sum(partial(_nearest, linear, scores)), strict=True):
        assert nearest is not None
        row: dict[str, Array] = {"x": np.array([nearest.x])} | ({} if codes is None else {"stratum": codes})
        with np.errstate(all="ignore"):
            (hazard,), (log_std_err,) = predictor.with_errors(row | {"offset": score - linear(row)}, times)
        yield {"score": float(score), **survival_estimates(hazard, log_std_err, conf_type, state.conf_level)}


@dataclass(frozen=True, order=True)
class _Nearest:
    """A row's covariates, and how far its score is from one that is wanted. The sum of two is the nearer."""

    distance: float
    x: tuple[float, ...]

    def __add__(self, other: "_Nearest") -> "_Nearest":
        return min(self, other)


def _nearest(value: Callable[[Block], Floats], scores: Floats, block: Block) -> tuple[_Nearest | None, ...]:
    """Distances are rounded, so that of two rows on either side of a midpoint the choice does not hang on noise."""
    own, found = value(block), []
    for score in scores:
        distance = np.abs(own - score).round(9)
        tied = block["x"][distance == distance.min(initial=np.inf)]
        first = np.lexsort((np.zeros(len(tied)), *tied.T[::-1]))[:1]
        found.append(_Nearest(distance.min(), tuple(tied[first[0]])) if len(first) else None)
    return tuple(found)


def _weighted(value: Callable[[Block], Floats], block: Block) -> tuple[Floats, Floats]:
    return value(block), block["weight"]
