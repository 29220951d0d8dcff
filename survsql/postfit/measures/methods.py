"""How well a model predicts, on its own rows or on new ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Numbers, Rows, Times, survival_fields
from survsql.data.reading.sources import as_source
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.data.study import Study
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import DataError, warn
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.reattaching import with_rows
from survsql.fitting.saved_rows import saved_rows
from survsql.fitting.state import FitState
from survsql.postfit.measures.auc import auc_of
from survsql.postfit.measures.brier import Brier, brier_of
from survsql.postfit.measures.calibration import RiskCalibration, calibration_of
from survsql.postfit.measures.concordance import Concordance, checked_tau, concordance_of
from survsql.postfit.measures.net_benefit import NetBenefit, net_benefit_of
from survsql.postfit.measures.scored import Scored
from survsql.postfit.prediction.curves import predictor_of
from survsql.postfit.prediction.new_rows import as_rows, open_new_rows, prediction_times
from survsql.results import Table


def concordance(
    state: FitState,
    newdata: Rows = None,
    *,
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    connection: DuckDBPyConnection | None = None,
    method: str = "harrell",
    tau: float | None = None,
) -> Concordance:
    """The concordance of the risk score, within strata, with its standard error.

    For Fine and Gray's model it is Wolbers's: one who fails of another cause is taken never to fail of this one.

    Parameters
    ----------
    newdata
        Rows to validate the model on, with their outcomes. By default, the rows that it was fitted to.
    time, event, entry, weights
        The names of the outcome's columns in `newdata`. Without them, its outcome, weights and clusters are read as in
        the fit. For Fine and Gray's model, `event` names the column of causes.
    method
        "harrell", or "uno", which weights the pairs for censoring.
    tau
        Count only the pairs whose first event is by this time.

    Examples
    --------
    >>> found = ss.cox(trial, "weeks", "relapsed", "arm").concordance()
    >>> round(found.estimate, 3), round(found.std_err, 3)
    (0.69, 0.041)
    """
    score, tau = state.model.risk_score(state), checked_tau(method, tau, state.inputs.time_decimals)
    given = Outcomes(newdata, time, event, entry, weights, connection)
    with with_outcomes(state, "concordance", given, numbered=method == "uno") as rows:
        return concordance_of(rows, score.ordering, state.conf_level, method=method, tau=tau)


def brier_score(
    state: FitState,
    newdata: Rows = None,
    *,
    times: Times,
    form: str = "exponential",
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    connection: DuckDBPyConnection | None = None,
    limits: bool = False,
    at_horizon: str = "event-free",
) -> Brier:
    """The mean squared error of predicted survival, weighted for censoring.

    The table has `time, brier, null_brier, explained`: the model's score, that of one curve for everyone, and one less
    their ratio.

    Parameters
    ----------
    newdata, time, event, entry, weights
        As for `concordance`.
    times
        The times at which predictions are judged.
    form
        "exponential", or for Cox's model "product": how survival follows from the baseline.
    limits
        Add standard errors and limits, which take the predictions as given.
    at_horizon
        What is known of one who is censored at exactly one of the `times`: "event-free", as in R's survival package,
        or "unknown", as in riskRegression.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").brier_score(times=10).table["brier"].round(3).to_list()
    [0.218]
    """
    with _scored(
        state, "brier_score", times, Outcomes(newdata, time, event, entry, weights, connection), form
    ) as scored:
        return brier_of(scored.checked() if limits else scored, limits=limits, at_horizon=at_horizon)


def auc(
    state: FitState,
    newdata: Rows = None,
    *,
    times: Times,
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    connection: DuckDBPyConnection | None = None,
) -> Table:
    """The area under the ROC curve at each time, weighted for censoring: `time, auc, std_err, lower, upper`.

    Parameters
    ----------
    newdata, time, event, entry, weights
        As for `concordance`.
    times
        The times at which predictions are judged.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> fit.auc(times=10).table["auc"].round(2).to_list()
    [0.67]
    """
    with _scored(state, "auc", times, Outcomes(newdata, time, event, entry, weights, connection)) as scored:
        return auc_of(ranked(state, scored))


def calibration(
    state: FitState,
    newdata: Rows = None,
    *,
    times: Times,
    bins: int = 10,
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    connection: DuckDBPyConnection | None = None,
) -> RiskCalibration:
    """Observed over expected risk, the calibration slope, and grouped and smooth calibration curves.

    Parameters
    ----------
    newdata, time, event, entry, weights
        As for `concordance`.
    times
        The times at which predictions are judged.
    bins
        The number of groups, cut at quantiles of the predicted risk. Equal risks stay in one group.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> fit.calibration(times=10).table["oe_ratio"].round(1).to_list()
    [1.0]
    """
    with _scored(state, "calibration", times, Outcomes(newdata, time, event, entry, weights, connection)) as scored:
        return calibration_of(scored, bins)


def net_benefit(
    state: FitState,
    newdata: Rows = None,
    *,
    times: Times,
    thresholds: Numbers | None = None,
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    connection: DuckDBPyConnection | None = None,
) -> NetBenefit:
    """The net benefit of treating those whose predicted risk reaches a threshold, and the decision curve.

    Parameters
    ----------
    newdata, time, event, entry, weights
        As for `concordance`.
    times
        The times at which predictions are judged.
    thresholds
        The risks at which one would treat. By default, 0.01 to 0.99.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> fit.net_benefit(times=10, thresholds=0.5).table["net_benefit"].round(3).to_list()
    [0.119]
    """
    with _scored(state, "net_benefit", times, Outcomes(newdata, time, event, entry, weights, connection)) as scored:
        return net_benefit_of(scored, thresholds)


@dataclass(frozen=True)
class Outcomes:
    """The arguments that name rows with outcomes: new ones, or by default the fit's own."""

    newdata: Rows = None
    time: str | None = None
    event: str | None = None
    entry: str | None = None
    weights: str | None = None
    connection: DuckDBPyConnection | None = None

    @property
    def is_named(self) -> bool:
        """Whether any of the outcome's columns was named."""
        return any(text is not None for text in (self.time, self.event, self.entry, self.weights))

    def named_fields(self, state: FitState | None) -> tuple[Field, ...] | None:
        """The fields that were named, but for the event; None if the outcome is to be read as in the fit."""
        if self.newdata is None and self.is_named:
            raise DataError("time, event, entry and weights describe newdata, and there is none.")
        if self.time is not None and self.event is not None:
            return survival_fields(self.time, None, entry=self.entry, weights=self.weights)
        if self.newdata is not None and (self.is_named or state is None or state.study is None):
            raise DataError("Name the outcome in newdata: give both time and event.")
        return None


@contextmanager
def with_outcomes(
    state: FitState, what: str, given: Outcomes, *, numbered: bool = False, study: Study | None = None
) -> Iterator[ModelRows]:
    """Rows with their outcomes, and their covariates as given. A `study` like the fit's takes the place of its own."""
    if state.study is None and given.newdata is not None and not given.is_named and saved_rows(state) is not None:
        state = with_rows(state, as_source(as_rows(given.newdata), given.connection), {})
    if (fields := given.named_fields(state)) is None:
        state.require("own_outcomes", what)
    own = () if state.study is None else state.study.fields
    asked = [item for item in own if item.role not in ("strata", "offset")] if fields is None else fields
    opened = open_new_rows(state, given.newdata, strata=True, fields=asked, connection=given.connection)
    with (replace(state, study=study) if study else state).reopened() if given.newdata is None else opened as cohort:
        if given.event is not None:
            state.model.add_outcome(cohort, given.event)
            _warn_of_unread(state, cohort)
        cohort.collapse()
        arrays, centre = state.model.scored_arrays(), np.zeros(len(state.means))
        rows = load_rows(cohort, state.columns, extra=arrays, numbered=numbered or cohort.has("entry"), centre=centre)
        if given.newdata is None and study is None:
            state.check_unchanged(rows)
        yield counting_cases(rows) if arrays else rows


def _warn_of_unread(state: FitState, cohort: Cohort) -> None:
    """Naming the outcome leaves out the fit's entry, weights and clusters, even where the new rows have them."""
    fitted = () if (rows := saved_rows(state)) is None else rows.fields
    read = {item.role for item in cohort.fields.values()} | ({"sampling_weights"} if cohort.has("frequency") else set())
    roles = {"entry", "weights", "sampling_weights", "cluster"} - read
    if unread := [item.described for item in fitted if item.role in roles and cohort.columns.find(item.text)]:
        warn(
            f"The model was fitted with {' and '.join(unread)}, which newdata has too, but naming time and event "
            "leaves that out. Name it as well or, to read everything as in the fit, name neither time nor event."
        )


def counting_cases(rows: ModelRows) -> ModelRows:
    """Rows with competing risks, whose count of events is that of the cause of interest."""
    return replace(rows, tally=replace(rows.tally, n_events=rows.blocks.sum(_of_cause)))


def risks_of(state: FitState, rows: ModelRows, times: Floats, predictor: Predictor) -> Scored:
    """Rows with the risks that a fit predicts for them.

    Rows that all enter late show only the risk since the first entry, so a smooth curve is taken from there too.
    """
    codes = None if predictor.strata is None else predictor.strata.codes_of(rows)
    is_late = rows.cohort.has("entry") and not predictor.has_steps
    start = min(rows.blocks.map(_first_entry), default=0.0) if is_late else 0.0
    risks = partial(_risks, predictor=predictor, times=times, codes=codes, start=start)
    return Scored(rows, times, risks, state.conf_level)


def ranked(state: FitState, risks: Scored) -> Scored:
    """The same rows with the score that orders their risks: the risk score, if that serves at every time."""
    if state.inputs.strata or "concordance" in state.model.unsupported(state):
        return replace(risks, predictions=lambda block: _rounded_log(risks.predictions(block)))
    score = state.model.risk_score(state)
    return replace(risks, predictions=lambda block: score.ordering(block)[None])


@contextmanager
def _scored(state: FitState, what: str, times: Times, given: Outcomes, form: str = "exponential") -> Iterator[Scored]:
    """Rows with outcomes and predicted risks. Whatever stands in the way of a Brier score does so for every measure."""
    state.require("brier_score", what)
    asked = prediction_times(state, times)
    predictor = predictor_of(state, Request(asked, form, limits=False))
    with with_outcomes(state, what, given) as rows:
        yield risks_of(state, rows, asked, predictor)


def _rounded_log(risks: Floats) -> Floats:
    """Rounding keeps equal rows tied, which a matrix product need not do."""
    return np.asarray(np.round(np.log(risks + 1e-300), 12), float)


def _of_cause(block: Block) -> float:
    return float(frequency(block) @ (block["event"] & (block["competing"] == 0)))


def _first_entry(block: Block) -> float:
    return float(block["entry"].min(initial=np.inf))


def _risks(block: Block, predictor: Predictor, times: Floats, codes: Ints | None, start: float) -> Floats:
    rows = block if codes is None else {**block, "stratum": codes[block["curve" if "curve" in block else "stratum"]]}
    with np.errstate(all="ignore"):
        hazard = predictor.cumulative_hazard(rows, times, carried_on=True)
        if start > 0:
            hazard = np.maximum(hazard - predictor.cumulative_hazard(rows, np.array([start])), 0)
        return np.ascontiguousarray(-np.expm1(-hazard).T)
