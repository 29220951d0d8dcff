"""The result of `multistate_cox`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.causes import Code
from survsql.data.fields import Labels, Rows, RowValue, Times
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.errors import check_choice
from survsql.fitting.predictor import Request
from survsql.fitting.state import FitState
from survsql.models.cox.checks.methods import ph_test_by
from survsql.models.cox.checks.proportional import ProportionalHazardsTest, from_score_sums, score_sums
from survsql.models.cox.weight_scale import warn_of_scale, weight_scale
from survsql.models.multistate.effects import ANY
from survsql.models.multistate.likelihood import TransitionsLikelihood
from survsql.models.multistate.model import MultiStateCox
from survsql.models.multistate.predictor import StateProbabilities
from survsql.numerics.inference import CONF_TYPES, critical_value, survival_limits
from survsql.postfit.diagnostics.time_scales import time_scale
from survsql.postfit.fit import Fit, as_result, method
from survsql.postfit.inference.tables import coefficient_table
from survsql.postfit.prediction.curves import warn_if_unsettled
from survsql.postfit.prediction.new_rows import map_new_rows, prediction_times
from survsql.results import result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def probabilities(
    state: FitState,
    newdata: Rows,
    times: Times,
    *,
    from_state: Code | None = None,
    after: RowValue = None,
    form: str = "exponential",
    conf_type: str | None = "log-log",
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Each new row's probability of each state: the `keys`, then `state, time, probability, std_err, lower, upper`.

    The row's covariates are held as they are. The probabilities are NULL after the last follow-up in its stratum.

    Parameters
    ----------
    newdata, times, keys, connection
        As for `survival`.
    from_state
        The state that the row starts in. By default, the one in which all the fit's subjects started.
    after
        Start in that state at this time, and count times from there. It is a number, or a column of `newdata`.
    form
        The chances of moving at one time, from the hazards' steps dA: "exponential" is exp(dA), as in R's survival
        package, and "product" is I + dA, as in mstate and riskRegression.
    conf_type
        The scale of the limits: "log-log", "log" or "plain". None gives no errors, and is much faster.

    Examples
    --------
    >>> fit = ss.multistate_cox(trial, "weeks", "relapsed", "arm")
    >>> fit.probabilities({"arm": "placebo"}, 10).pl()["probability"].round(3).to_list()
    [0.347, 0.653]
    """
    check_choice("conf_type", "plain" if conf_type is None else conf_type, CONF_TYPES)
    asked = prediction_times(state, times)
    predictor = _predictor(state, from_state, Request(asked, form, conf_type is not None))
    function = partial(_probabilities, predictor, asked, conf_type or "plain", state.conf_level)
    return _by_state(
        state, newdata, function, predictor, ("time", asked), after=after, keys=keys, connection=connection
    )


def time_in_state(
    state: FitState,
    newdata: Rows,
    tau: Times,
    *,
    from_state: Code | None = None,
    after: RowValue = None,
    form: str = "exponential",
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Each new row's mean time in each state up to `tau`: the `keys`, then `state, tau, mean, std_err, lower, upper`.

    Parameters
    ----------
    newdata, from_state, after, form, keys, connection
        As for `probabilities`.
    tau
        The times up to which the means are taken.

    Examples
    --------
    >>> fit = ss.multistate_cox(trial, "weeks", "relapsed", "arm")
    >>> fit.time_in_state({"arm": "placebo"}, 10).pl()["mean"].round(1).to_list()
    [6.8, 3.2]
    """
    asked, predictor = prediction_times(state, tau, "tau"), _predictor(state, from_state, Request(None, form))
    function = partial(_means, predictor, asked, state.conf_level)
    return _by_state(state, newdata, function, predictor, ("tau", asked), after=after, keys=keys, connection=connection)


def ph_test(state: FitState, transform: str = "km", *, by_term: bool = False) -> ProportionalHazardsTest:
    """Test whether each effect changes with time, by the score test. The last row, GLOBAL, tests them all.

    Parameters
    ----------
    transform
        The scale of time, which each transition takes from its own rows: "km", "rank", "identity" or "log".
    by_term
        Test a term's coefficients in all the transitions together. Otherwise there is a row for each coefficient.

    Examples
    --------
    >>> round(ss.multistate_cox(trial, "weeks", "relapsed", "arm").ph_test().p_value, 2)
    0.88
    """
    return ph_test_by(_score_tests, state, transform, by_term, "score")


@result
class MultiStateCoxFit(Fit):
    """A fitted Cox model of each transition. `n` counts rows, and `n_events` transitions.

    `tests` and `contrast` name a coefficient as in "age on well -> ill". "Survival" is the probability of not being in
    the state `of` or, without one, in any absorbing state.
    """

    probabilities = method(probabilities)
    time_in_state = method(time_in_state)
    ph_test = method(ph_test)

    @property
    def table(self) -> pl.DataFrame:
        """`from_state, to_state`, then Cox's columns. A coefficient that all such states share has NULL for them."""
        coefficients, names = self._model.effects.coefficients, self._state.design.names
        labels = [(*(None if side == ANY else side for side in each.move), names[each.column]) for each in coefficients]
        schema = dict.fromkeys(("from_state", "to_state", "term"), pl.String)
        return pl.DataFrame(labels, schema, orient="row").hstack(coefficient_table(self._state).drop("term"))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._model.states

    @property
    def transitions(self) -> pl.DataFrame:
        """`from_state, to_state, n`: how often each transition is made in the rows that the fit used."""
        moves = pl.DataFrame(self._model.named_moves, ["from_state", "to_state"], orient="row")
        return moves.with_columns(n=self._state.details.n_events)

    @property
    def null_loglik(self) -> float:
        """The log-likelihood with every coefficient zero."""
        return float(self._state.details.null_loglik)

    def for_state(self, of: Code | None = None, *, from_state: Code | None = None) -> "MultiStateCoxFit":
        """The same fit, whose `survival`, `adjusted_curves` and measures of prediction describe another state.

        Parameters
        ----------
        of
            As for `multistate_cox`.
        from_state
            As for `probabilities`.

        Examples
        --------
        >>> rows = trial.with_columns(cause=pl.col("relapsed") * (1 + pl.col("weeks") % 2))
        >>> fit = ss.multistate_cox(rows, "weeks", "cause", "arm")
        >>> fit.for_state(2).adjusted_curves(group_by="arm", times=10).table.shape
        (2, 6)
        """
        state = replace(self._state, model=self._model.asked(of, from_state))
        state.cache.update(self._state.cache)
        return as_result(MultiStateCoxFit, state)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the hazard ratios, transition by transition.

        Examples
        --------
        >>> ss.multistate_cox(trial, "weeks", "relapsed", "arm").plot().get_xlabel()
        'Hazard ratio (95% limits)'
        """
        from survsql.plots.states import plot_transitions

        return plot_transitions(self.table, self.transitions, self._state, ax)

    @property
    def _model(self) -> MultiStateCox:
        return cast(MultiStateCox, self._state.model)


def _predictor(state: FitState, from_state: Code | None, request: Request) -> StateProbabilities:
    check_choice("form", request.form, state.model.forms)
    warn_if_unsettled(state)
    return cast(MultiStateCox, state.model).asked(None, from_state).predictor(state, request)


def _by_state(
    state: FitState, newdata: Rows, function: Any, curves: StateProbabilities, points: tuple[str, Floats], **more: Any
) -> DuckDBPyRelation:
    within = ("state", cast(MultiStateCox, state.model).states)
    return map_new_rows(state, newdata, function, points=points, within=within, strata=curves.strata, **more)


def _probabilities(
    predictor: StateProbabilities, times: Floats, conf_type: str, conf_level: float, block: Block
) -> dict[str, Floats]:
    values, std_err = predictor.estimates(block, times, np.eye(len(predictor.ended)))
    values = values.clip(0, 1)
    lower, upper = survival_limits(values, std_err / values, conf_type, conf_level)
    return {"probability": values, "std_err": std_err, "lower": lower, "upper": upper}


def _means(predictor: StateProbabilities, taus: Floats, conf_level: float, block: Block) -> dict[str, Floats]:
    mean, std_err = predictor.estimates(block, taus, np.eye(len(predictor.ended)), areas=True)
    width = critical_value(conf_level) * std_err
    limits = {"lower": np.maximum(mean - width, 0), "upper": np.minimum(mean + width, taus)}
    return {"mean": mean.clip(0, taus), "std_err": std_err, **limits}


def _score_tests(state: FitState, scale: str, _: str, tested: Sequence[Sequence[int]]) -> tuple[pl.DataFrame, str]:
    """The transitions' scores and informations add up."""
    sums, weights = [], []
    with state.problem() as problem:
        for rows, own, matrix in cast(TransitionsLikelihood, problem.likelihood).parts:
            predictor, free = own.predictor(matrix @ state.maximum.estimate), matrix[:, state.maximum.free]
            score, squares, means = score_sums(own, predictor, time_scale(rows, scale))
            sums.append((score @ free, free.T @ squares @ free, free.T @ means @ free))
            weights.append(weight_scale(rows))
    warn_of_scale(float(np.median(weights)), "The tests of proportional hazards")
    score, squares, means = total(sums)
    return from_score_sums(score, squares, means, tested), problem.rows.cohort.session.sql
