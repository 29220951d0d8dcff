"""Measures of prediction for a column of scores or risks, from any program."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.curves.steps import read_times
from survsql.data.breaks import as_numbers
from survsql.data.causes import Causes, Code
from survsql.data.fields import Column, Field, Labels, Numbers, Times, label_fields, survival_fields
from survsql.data.reading.sources import takes_where
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import DataError, check_fraction, count_of
from survsql.fitting.groups import by_group
from survsql.models.fine_gray.model import FineGray
from survsql.postfit.measures.auc import auc_of
from survsql.postfit.measures.brier import Brier, brier_of
from survsql.postfit.measures.calibration import RiskCalibration, calibration_of
from survsql.postfit.measures.concordance import Concordance, checked_tau, concordance_of
from survsql.postfit.measures.methods import counting_cases
from survsql.postfit.measures.net_benefit import NetBenefit, net_benefit_of
from survsql.postfit.measures.scored import Predictions, Scored
from survsql.results import Table

_NOT_A_RISK = "A risk is the chance of the event by the time given, from 0 to 1. Divide a percentage by 100."


@takes_where
@by_group
def concordance(
    source: Any,
    time: Column,
    event: Column,
    score: Column,
    *,
    method: str = "harrell",
    tau: float | None = None,
    against: Column | None = None,
    strata: Labels = None,
    of: Code | None = None,
    censored: Code | None = 0,
    entry: Column | None = None,
    cluster: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> Concordance:
    """The share of comparable pairs in which the one who fails first has the higher score.

    Parameters
    ----------
    source, time, event, entry, weights, time_decimals, connection
        As for `kaplan_meier`.
    score
        Any number that is higher for those expected to fail sooner.
    method
        "harrell", or "uno", which weights the pairs for censoring.
    tau
        Count only the pairs whose first event is by this time.
    against
        Another score for the same rows. The table gains the paired difference, `score` less this, and its test.
    strata
        Groups within which the pairs are formed.
    of
        With competing risks, the code of the cause that is predicted. `event` then names the column of causes.
    censored
        With `of`, the code for censoring.
    cluster
        Rows that are not independent, such as one subject's.
    sampling_weights
        Inverse probabilities of selection.
    conf_level
        The level of the limits.

    Examples
    --------
    >>> found = ss.validation.concordance(trial, "weeks", "relapsed", "(arm = 'placebo')::INTEGER")
    >>> round(found.estimate, 3), round(found.std_err, 3)
    (0.69, 0.041)
    """
    check_fraction("conf_level", conf_level)
    study = _study(source, time, event, entry, cluster, weights, sampling_weights, time_decimals, connection)
    tau, study = checked_tau(method, tau, time_decimals), study.adding(*label_fields("stratum", strata))
    scores = [Field("score", score, "number")] + ([] if against is None else [Field("against", against, "number")])
    with _rows(study, scores, of, censored, numbered=against is not None or of is not None) as rows:
        rival = None if against is None else lambda block: block["x"][:, 1]
        return concordance_of(rows, lambda block: block["x"][:, 0], conf_level, method=method, tau=tau, against=rival)


@takes_where
@by_group
def auc(
    source: Any,
    time: Column,
    event: Column,
    score: Labels,
    *,
    times: Times,
    against: Labels = None,
    of: Code | None = None,
    censored: Code | None = 0,
    entry: Column | None = None,
    cluster: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> Table:
    """The area under the ROC curve at each time, weighted for censoring: `time, auc, std_err, lower, upper`.

    The cases have failed by the time. The controls are followed beyond it, or have failed of another cause.

    Parameters
    ----------
    source, time, event, of, censored, entry, cluster, weights, sampling_weights, conf_level, time_decimals, connection
        As for `concordance`.
    score
        Any number that is higher for those expected to fail sooner, or a list of them with one for each time.
    times
        The times at which the score is judged.
    against
        Another score for the same rows. The table gains the paired difference, `score` less this, and its test.

    Examples
    --------
    >>> rows = trial.with_columns(risk=pl.when(arm="placebo").then(0.6).otherwise(0.2))
    >>> ss.validation.auc(rows, "weeks", "relapsed", "risk", times=10).table["auc"].round(2).to_list()
    [0.67]
    """
    study = _study(source, time, event, entry, cluster, weights, sampling_weights, time_decimals, connection)
    with _scored(study, "score", score, against, times, of, censored, conf_level) as scored:
        return auc_of(scored)


@takes_where
@by_group
def brier_score(
    source: Any,
    time: Column,
    event: Column,
    risk: Labels,
    *,
    times: Times,
    against: Labels = None,
    at_horizon: str = "unknown",
    of: Code | None = None,
    censored: Code | None = 0,
    entry: Column | None = None,
    cluster: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> Brier:
    """The mean squared error of predicted risks, weighted for censoring: with limits, scaled, and integrated.

    Parameters
    ----------
    source, time, event, of, censored, entry, cluster, weights, sampling_weights, conf_level, time_decimals, connection
        As for `concordance`.
    risk, times
        The predicted chance of the event by a time, from 0 to 1. For several times, list a column for each, in order.
    against
        Other risks for the same rows. The table gains the paired difference, `risk` less these, and its test.
    at_horizon
        What is known of one who is censored at exactly one of the `times`: "unknown", as in riskRegression, or
        "event-free", as in R's survival package.

    Examples
    --------
    >>> rows = trial.with_columns(risk=pl.when(arm="placebo").then(0.6).otherwise(0.2))
    >>> ss.validation.brier_score(rows, "weeks", "relapsed", "risk", times=10).table["brier"].round(2).to_list()
    [0.22]
    """
    study = _study(source, time, event, entry, cluster, weights, sampling_weights, time_decimals, connection)
    with _scored(study, "risk", risk, against, times, of, censored, conf_level) as scored:
        return brier_of(scored.checked(), limits=True, at_horizon=at_horizon)


@takes_where
@by_group
def calibration(
    source: Any,
    time: Column,
    event: Column,
    risk: Labels,
    *,
    times: Times,
    bins: int = 10,
    of: Code | None = None,
    censored: Code | None = 0,
    entry: Column | None = None,
    cluster: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> RiskCalibration:
    """Observed over expected risk, the calibration slope, and grouped and smooth calibration curves.

    Parameters
    ----------
    source, time, event, of, censored, entry, cluster, weights, sampling_weights, conf_level, time_decimals, connection
        As for `concordance`.
    risk, times
        The predicted chance of the event by a time, from 0 to 1. For several times, list a column for each, in order.
    bins
        The number of groups, cut at quantiles of the predicted risk. Equal risks stay in one group.

    Examples
    --------
    >>> rows = trial.with_columns(risk=pl.when(arm="placebo").then(0.6).otherwise(0.2))
    >>> ss.validation.calibration(rows, "weeks", "relapsed", "risk", times=10).table["expected"].round(2).to_list()
    [0.4]
    """
    study = _study(source, time, event, entry, cluster, weights, sampling_weights, time_decimals, connection)
    with _scored(study, "risk", risk, None, times, of, censored, conf_level) as scored:
        return calibration_of(scored, bins)


@takes_where
@by_group
def net_benefit(
    source: Any,
    time: Column,
    event: Column,
    risk: Labels,
    *,
    times: Times,
    thresholds: Numbers | None = None,
    of: Code | None = None,
    censored: Code | None = 0,
    entry: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> NetBenefit:
    """The net benefit of treating those whose predicted risk reaches a threshold, and the decision curve.

    Parameters
    ----------
    source, time, event, of, censored, entry, weights, sampling_weights, time_decimals, connection
        As for `concordance`.
    risk, times
        The predicted chance of the event by a time, from 0 to 1. For several times, list a column for each, in order.
    thresholds
        The risks at which one would treat. By default, 0.01 to 0.99.

    Examples
    --------
    >>> rows = trial.with_columns(risk=pl.when(arm="placebo").then(0.6).otherwise(0.2))
    >>> found = ss.validation.net_benefit(rows, "weeks", "relapsed", "risk", times=10, thresholds=0.5)
    >>> found.table["net_benefit"].round(3).to_list()
    [0.119]
    """
    study = _study(source, time, event, entry, None, weights, sampling_weights, time_decimals, connection)
    with _scored(study, "risk", risk, None, times, of, censored, 0.95) as scored:
        return net_benefit_of(scored, thresholds)


def _study(
    source: Any,
    time: str,
    event: str,
    entry: str | None,
    cluster: Labels,
    weights: str | None,
    sampling_weights: str | None,
    time_decimals: int | None,
    connection: DuckDBPyConnection | None,
) -> Study:
    fields = survival_fields(
        time, event, entry=entry, cluster=cluster, weights=weights, sampling_weights=sampling_weights
    )
    return Study.of(source, fields, connection=connection, time_decimals=time_decimals)


@contextmanager
def _rows(
    study: Study, columns: Sequence[Field], of: Code | None, censored: Code | None, *, numbered: bool = False
) -> Iterator[ModelRows]:
    """The rows, with these columns as their x. With `of`, the study's event is a column of causes."""
    if of is None and censored not in (0, "0"):
        raise DataError("censored is for competing risks. Give `of` too: the code of the cause that is predicted.")
    event = next(item for item in study.fields if item.name == "event")
    fields = tuple(item for item in study.fields if of is None or item is not event)
    with replace(study, fields=(*fields, *columns)).open() as cohort:
        arrays = {}
        if of is not None:
            model = FineGray(of, (censored,))
            model.add_outcome(cohort, event.text)
            arrays = model.scored_arrays()
        cohort.collapse()
        names, numbered = [item.name for item in columns], numbered or cohort.has("entry")
        rows = load_rows(cohort, names, extra=arrays, numbered=numbered, centre=np.zeros(len(names)))
        if of is not None:
            causes, rows = Causes.read(cohort, event.text, censored), counting_cases(rows)
            causes.check_censored(cohort, rows.blocks.sum(lambda block: float(frequency(block) @ ~block["event"])))
            if not rows.tally.n_events:
                raise DataError(f"No row has the cause {of!r}. {causes.found(cohort)}")
        yield rows


@contextmanager
def _scored(
    study: Study,
    role: str,
    own: Labels,
    against: Labels,
    times: Times,
    of: Code | None,
    censored: Code | None,
    conf_level: float,
) -> Iterator[Scored]:
    """The rows with their predictions, which are a "score" or a "risk", and any rival ones."""
    check_fraction("conf_level", conf_level)
    asked, given = read_times(times, study.time_decimals), as_numbers(times, name="times").ravel()
    if len(asked) > 1:
        own, against = _unpacked(study, role, own), _unpacked(study, "against", against)
    first = _columns(role, own, asked, given, may_share=role == "score")
    second = [] if against is None else _columns("against", against, asked, given, may_share=role == "score")
    rules = [
        Rule(
            f"isfinite({name}) AND {name} NOT BETWEEN 0 AND 1", f"{item.described} is outside 0 to 1", _NOT_A_RISK, name
        )
        for item in first + second
        if role == "risk" and (name := item.name)
    ]
    with _rows(replace(study, rules=tuple(rules)), first + second, of, censored) as rows:
        rival = _from_columns(slice(len(first), None)) if second else None
        yield Scored(rows, asked, _from_columns(slice(len(first))), conf_level, rival)


def _unpacked(study: Study, role: str, text: Labels) -> Labels:
    """The members of a struct, which is how SQL gives several columns. Anything else stays as it is."""
    if not isinstance(text, str):
        return text
    with replace(study, fields=()).open() as cohort:
        sql, kind = cohort.columns.compile(Field(role, text, "carried"))
    return [f"struct_extract({sql}, {literal(name)})" for name, _ in kind.children] if kind.id == "struct" else text


def _columns(role: str, texts: Labels, times: Floats, given: Floats, *, may_share: bool) -> list[Field]:
    """A field for each of the sorted `times`, from a list in the order of those `given`; or one that they share."""
    listed = list(texts) if isinstance(texts, list | tuple) else [texts]
    if len(listed) > 1 or not (listed and (may_share or len(times) == 1)):
        if not len(listed) == len(given) == len(times):
            raise DataError(
                f"{role} has {count_of(len(listed), 'column')} for {count_of(len(times), 'distinct time')}. "
                "List one column for each time, in the same order."
            )
        listed = [listed[j] for j in np.argsort(given)]
    return [Field(f"{role}_{j}", text, "number") for j, text in enumerate(listed)]  # type: ignore[arg-type]


def _from_columns(columns: slice) -> Predictions:
    return lambda block: block["x"][:, columns].T
