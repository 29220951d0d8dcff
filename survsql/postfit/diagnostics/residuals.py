"""The residuals of any model, row by row. They read the source again, and refuse it if it has changed.

A row with a frequency weight gets the residual of each one of its subjects. Only the measures of influence are
multiplied by sampling weights, as in R. An aliased column has NaN for residuals.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Self

import numpy as np
from duckdb import DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Labels
from survsql.data.rows.row_values import KeyedRows, load_keyed_rows
from survsql.data.rows.spark_row_values import SparkKeyedRows
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency, real_rows
from survsql.errors import check_choice
from survsql.fitting.model import Model
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState
from survsql.postfit.diagnostics import influence

FROM_HAZARD = ("martingale", "deviance", "cox-snell", "partial")
PER_EVENT = ("schoenfeld", "scaled-schoenfeld")
SCALAR = ("martingale", "deviance", "cox-snell", "displacement", "lmax")


def residuals(state: FitState, kind: str = "martingale", *, keys: Labels = None) -> DuckDBPyRelation:
    """A relation with a row for each row that the fit used, in the source's order.

    Parameters
    ----------
    kind
        In the column `residual`: "martingale", "deviance", "cox-snell", "displacement" (of the likelihood) or
        "lmax". In a column for each coefficient: "score", "dfbeta", "dfbetas" and, for events only, "schoenfeld"
        or "scaled-schoenfeld". In a column for each term: "partial", the martingale residual plus the term.
        Schoenfeld's are for models with risk sets, and "partial" is not for parametric, cure or logistic models.
    keys
        Columns or expressions of the source to put before the residuals.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> fit.residuals("deviance", keys=["arm", "weeks"]).pl().shape
    (42, 3)
    """
    check_residuals(state, kind)
    with state.reopened() as cohort:
        return Residuals.read(state, cohort, keys).of(kind)


def residual_kinds(model: Model) -> tuple[str, ...]:
    """The kinds that a model has."""
    return (*FROM_HAZARD[: 2 if model.is_binomial else 3], "score", *influence.KINDS, *model.more_residuals)


def check_residuals(state: FitState, kind: str, without: Collection[str] = ()) -> None:
    """Refuse a kind that this fit does not have."""
    check_choice("kind", kind, [name for name in residual_kinds(state.model) if name not in without])
    state.require("hazard_residuals" if kind in FROM_HAZARD else "score_residuals", f"residuals({kind!r})")
    if kind not in FROM_HAZARD[:3]:
        state.require_estimates(f"residuals({kind!r})")


@dataclass(frozen=True)
class Residuals:
    """A fit, and its rows with their keys."""

    state: FitState
    keyed: KeyedRows | SparkKeyedRows
    problem: Problem

    @classmethod
    def read(
        cls, state: FitState, cohort: Cohort, keys: Labels = None, derived: Mapping[str, str] | None = None
    ) -> Self:
        """From the fit's reopened cohort. `derived` are more keys, for plots: SQL over its fields, by name."""
        keyed = load_keyed_rows(cohort, state.columns, keys, extra=state.model.arrays(cohort), derived=derived)
        state.check_unchanged(keyed.rows)
        return cls(state, keyed, Problem.of(state.model, keyed.rows, state.layout.widths))

    def of(self, kind: str) -> DuckDBPyRelation:
        """The keys and one kind of residual."""
        if kind in FROM_HAZARD:
            return self._from_hazard(kind)
        if kind in PER_EVENT:
            return self.schoenfeld(None if kind == "schoenfeld" else self.state.tally.n_events)
        return self._from_scores(kind)

    def schoenfeld(self, n_events: float | None) -> DuckDBPyRelation:
        """Schoenfeld's residuals, scaled for so many events unless that is None."""
        maximum, shown = self.state.maximum, np.where(self.state.maximum.free, 1.0, np.nan)
        matrix = np.diag(shown) if n_events is None else n_events * maximum.covariance * shown
        finish = partial(_transformed, matrix=np.nan_to_num(matrix), shift=maximum.estimate * bool(n_events) * shown)
        return self.keyed.relation(self.problem.likelihood.event_residuals(self._centred), finish, self.state.names)

    @property
    def _centred(self) -> Floats:
        return self.problem.centred(self.state.maximum.estimate)

    def _from_hazard(self, kind: str) -> DuckDBPyRelation:
        state, terms = self.state, self.state.terms if kind == "partial" else {}
        effects = np.zeros((state.layout.size, len(terms)))
        for effect, places in zip(effects.T, terms.values(), strict=True):
            effect[places] = state.maximum.estimate[places] if state.maximum.free[places].any() else np.nan
        effects = effects[state.layout.is_slope]  # x times this gives each term
        values = self.problem.likelihood.row_events(self._centred).then(partial(_keyed_events, effects=effects))
        finish = partial(
            _from_events, kind=kind, at_centre=self.keyed.rows.centre @ effects, binomial=state.model.is_binomial
        )
        return self.keyed.relation(values, finish, list(terms) if kind == "partial" else ["residual"])

    def _from_scores(self, kind: str) -> DuckDBPyRelation:
        """Influence is worked out in the working parameters, where covariates far from zero cost no precision."""
        state, problem, free, likelihood = self.state, self.problem, self.state.maximum.free, self.problem.likelihood
        working, to_given = (
            problem.to_working(free) @ state.maximum.estimate,
            state.layout.centring(problem.rows.centre),
        )
        finish: Callable[[Floats], Floats]
        if kind == "score":
            finish = partial(
                _transformed, matrix=to_given[:, state.in_model], shift=np.where(free, 0, np.nan)[state.in_model]
            )
        else:
            covariance = problem.covariance(working, free) if state.layout.n_intercepts else state.maximum.covariance
            squares = problem.score_squares(working, free, clustered=False) if kind == "lmax" else None
            measure = influence.Influence.of(kind, covariance, problem.from_working(free)[state.in_model], squares)
            finish = partial(measure, to_working=state.layout.centring(problem.rows.centre, ~free))
        values = likelihood.row_scores(self._centred)
        names = ["residual"] if kind in SCALAR else list(compress(state.names, state.in_model))
        keyed = values.then(partial(_keyed_scores, weighted=kind != "score"))
        return self.keyed.relation(keyed, finish, names)


def _keyed_events(block: Block, events: Floats, effects: Floats) -> Block:
    """Observed and expected events, then any effects of terms. An entry correction takes expected events away."""
    of_terms = [block.get("given_x", block["x"]) @ effects * real_rows(block)[:, None]] if effects.size else []
    return {"key": block["row"], "values": np.column_stack([events * np.sign(block["weight"])[:, None], *of_terms])}


def _keyed_scores(block: Block, scores: Floats, weighted: bool) -> Block:
    factor = block["weight"] / np.abs(frequency(block) if weighted else block["weight"])
    return {"key": block["row"], "values": scores * factor[:, None]}


def _from_events(values: Floats, kind: str, at_centre: Floats, binomial: bool) -> Floats:
    observed, expected = values[:, :1], np.maximum(values[:, 1:2], 0)
    if kind == "partial":
        return np.asarray(observed - expected + values[:, 2:] + at_centre)
    if kind != "deviance":
        return expected if kind == "cox-snell" else observed - expected
    with np.errstate(all="ignore"):
        squared = 2 * (observed * np.log(np.where(observed > 0, observed / expected, 1.0)) - (observed - expected))
        if binomial:
            squared = -2 * np.where(observed > 0, np.log(expected), np.log1p(-expected))
    return np.where(np.isfinite(squared), np.sign(observed - expected) * np.sqrt(np.maximum(squared, 0)), np.nan)


def _transformed(values: Floats, matrix: Floats, shift: Floats) -> Floats:
    return values @ matrix + shift
