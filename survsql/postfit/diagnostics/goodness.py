"""The test of Grønnesby and Borgan, in the form of May and Hosmer: add the risk groups to the model, and test them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.blocks import Block
from survsql.errors import DataError, FitWarning, check_choice, warn
from survsql.fitting.predictor import Linear
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState
from survsql.numerics.sums import sum_by_index
from survsql.postfit.diagnostics.risk_groups import GoodnessOfFit, RiskGroups
from survsql.postfit.inference.hypotheses import all_zero, score_statistic

_TESTS = {"score": "Score test", "likelihood-ratio": "Likelihood ratio"}


def goodness_of_fit(
    state: FitState, groups: int = 10, *, breaks: Sequence[float] | None = None, method: str = "score"
) -> GoodnessOfFit:
    """Compare observed with expected events in groups of the risk score: the Grønnesby-Borgan test.

    Parameters
    ----------
    groups
        How many groups of about equal size to cut the risk score into. Equal scores stay together.
    breaks
        Scores to cut at instead. A group includes its upper end.
    method
        "score" or "likelihood-ratio", for adding the groups to the model.

    Examples
    --------
    >>> ss.cox(trial, "weeks", "relapsed", "arm").goodness_of_fit().table["observed"].to_list()
    [9.0, 21.0]
    """
    check_choice("method", method, tuple(_TESTS))
    for need in ("hazard_residuals", "score_residuals"):
        state.require(need, "goodness_of_fit")
    state.require_estimates("goodness_of_fit")
    if method != "score" and state.robust is not None:
        raise DataError("The likelihood-ratio test is not valid with a robust variance. Use method='score'.")
    with state.rows() as rows:
        score = state.model.risk_score(state)
        found = RiskGroups.of(
            rows.blocks, partial(_score, score=score, shift=float(rows.centre @ score.slopes)), groups, breaks
        )
        added, end = len(found.n) - 1, state.slopes.stop
        wide = replace(rows, blocks=found.blocks).with_indicators(_risk_group, np.zeros(added), state.layout.widths[0])
        problem = Problem.of(state.model, wide, (state.layout.widths[0] + added, *state.layout.widths[1:]))
        start = np.insert(state.maximum.estimate, end, np.zeros(added))
        old, new = np.insert(state.maximum.free, end, np.zeros(added, bool)), np.zeros(len(start), bool)
        new[end : end + added] = True
        paths = state.model.event_paths(problem, start, added + 1)
        by_group = partial(_events_by_group, size=added + 1)
        observed, expected = problem.likelihood.row_events(problem.centred(start)).then(by_group).sum().T
        statistic, df = _test(problem, start, old, new, method)
        return GoodnessOfFit(
            statistic=statistic,
            df=df,
            sql=rows.cohort.session.sql,
            _tally=state.tally,
            _table=found.table(observed, expected, independent=not problem.is_robust, binomial=state.model.is_binomial),
            _name="Grønnesby-Borgan test, by groups of the risk score",
            _test="Robust score test" if problem.is_robust else _TESTS[method],
            _paths=paths,
        )


def _test(problem: Problem, start: Floats, old: Bools, new: Bools, method: str) -> tuple[float | None, int]:
    """The statistic for adding the `new` parameters to the `old`, and how many of them are not aliased."""
    order = np.r_[np.flatnonzero(old), np.flatnonzero(new)]
    working, free = problem.to_working(old) @ start, np.zeros(len(start), bool)
    geometry = problem.working(problem.likelihood, old).geometry(working, old | new)
    free[order] = geometry.in_order(order)
    hypothesis, at_fit = all_zero(new, free | old), geometry.first or problem.evaluate(start, old)
    if not hypothesis.df:
        return None, 0
    if method == "score":
        variance = problem.score_squares(working, old) if problem.is_robust else None
        statistic = score_statistic(hypothesis, at_fit, variance)
        return None if math.isnan(statistic) else statistic, hypothesis.df
    # A group with no events has an infinite coefficient, but the likelihood still has a limit.
    if (larger := problem.maximise(start, free | old)).is_settled:
        return max(2 * (larger.loglik - at_fit.loglik), 0.0), hypothesis.df
    warn("The model with the risk groups did not converge. Use method='score'.", FitWarning)
    return None, hypothesis.df


def _score(block: Block, score: Linear, shift: float) -> Floats:
    return score.ordering(block) + shift


def _risk_group(block: Block) -> Ints:
    return block["risk_group"]


def _events_by_group(block: Block, events: Floats, size: int) -> Floats:
    return sum_by_index(block["risk_group"], size, block["weight"], events)
