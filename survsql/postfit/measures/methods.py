"""How well a model predicts, on its own rows or on new ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats, Ints
from survsql.data.fields import Field, Rows, Times, survival_fields
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import DataError
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.state import FitState
from survsql.postfit.measures import brier
from survsql.postfit.measures.concordance import Concordance, concordance_of
from survsql.postfit.prediction.curves import predictor_of
from survsql.postfit.prediction.new_rows import open_new_rows, prediction_times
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
) -> Concordance:
    """Harrell's concordance of the risk score, within strata, with its standard error.

    For Fine and Gray's model it is Wolbers's: one who fails of another cause is taken never to fail of this one.

    Parameters
    ----------
    newdata
        Rows to validate the model on, with their outcomes. By default, the rows that it was fitted to.
    time, event, entry, weights
        The names of the outcome's columns in `newdata`. Without them, its outcome, weights and clusters are read as in
        the fit. For Fine and Gray's model, `event` names the column of causes.

    Examples
    --------
    >>> found = ss.cox(trial, "weeks", "relapsed", "arm").concordance()
    >>> round(found.estimate, 3), round(found.std_err, 3)
    (0.69, 0.041)
    """
    score = state.model.risk_score(state)
    with _with_outcomes(state, "concordance", Outcomes(newdata, time, event, entry, weights, connection)) as rows:
        return concordance_of(rows, score.ordering, state.conf_level)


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
) -> Table:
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

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").brier_score(times=10).table["brier"].round(3).to_list()
    [0.218]
    """
    asked = prediction_times(state, times)
    predictor = predictor_of(state, Request(asked, form, limits=False))
    with _with_outcomes(state, "brier_score", Outcomes(newdata, time, event, entry, weights, connection)) as rows:
        codes = None if predictor.strata is None else predictor.strata.codes_of(rows)
        return brier.brier_score(rows, asked, partial(_survival, predictor=predictor, times=asked, codes=codes))


@dataclass(frozen=True)
class Outcomes:
    """The arguments that name rows with outcomes: new ones, or by default the fit's own."""

    newdata: Rows = None
    time: str | None = None
    event: str | None = None
    entry: str | None = None
    weights: str | None = None
    connection: DuckDBPyConnection | None = None

    def named_fields(self, state: FitState | None) -> tuple[Field, ...] | None:
        """The fields that were named, but for the event; None if the outcome is to be read as in the fit."""
        named = any(text is not None for text in (self.time, self.event, self.entry, self.weights))
        if self.newdata is None and named:
            raise DataError("time, event, entry and weights describe newdata, and there is none.")
        if self.time is not None and self.event is not None:
            return survival_fields(self.time, None, entry=self.entry, weights=self.weights)
        if self.newdata is not None and (named or state is None or state.study is None):
            raise DataError("Name the outcome in newdata: give both time and event.")
        return None


@contextmanager
def _with_outcomes(state: FitState, what: str, given: Outcomes) -> Iterator[ModelRows]:
    """Rows with their outcomes, and their covariates as given."""
    if (fields := given.named_fields(state)) is None:
        state.require("own_outcomes", what)
    own = () if state.study is None else state.study.fields
    asked = [item for item in own if item.role not in ("strata", "offset")] if fields is None else fields
    opened = open_new_rows(state, given.newdata, strata=True, fields=asked, connection=given.connection)
    with state.reopened() if given.newdata is None else opened as cohort:
        if given.event is not None:
            state.model.add_outcome(cohort, given.event)
        cohort.collapse()
        arrays, centre = state.model.scored_arrays(), np.zeros(len(state.means))
        rows = load_rows(cohort, state.columns, extra=arrays, numbered=cohort.has("entry"), centre=centre)
        if given.newdata is None:
            state.check_unchanged(rows)
        yield replace(rows, tally=replace(rows.tally, n_events=rows.blocks.sum(_of_cause))) if arrays else rows


def _of_cause(block: Block) -> float:
    return float(frequency(block) @ (block["event"] & (block["competing"] == 0)))


def _survival(block: Block, predictor: Predictor, times: Floats, codes: Ints | None) -> Floats:
    rows = block if codes is None else {**block, "stratum": codes[block["curve"]]}
    with np.errstate(all="ignore"):
        return np.exp(-predictor.cumulative_hazard(rows, times, carried_on=True))
