"""The residuals of a Cox model, row by row.

A row with a frequency weight gets the residual of each one of its subjects. Only the measures of influence are
multiplied by sampling weights, as in R.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from duckdb import DuckDBPyRelation

from survsql.arrays import Bools, Floats
from survsql.data.design import Design
from survsql.data.row_values import KeyedRows
from survsql.data.spark_row_values import SparkKeyedRows
from survsql.engine.bands import frequency, real_rows
from survsql.engine.blocks import Block
from survsql.engine.risk_sets import Exposure, RiskSums
from survsql.models.cox.fitted import FittedCox, partial_likelihood
from survsql.models.cox.likelihood import Hazards, PartialLikelihood, Predictor, expected_events
from survsql.models.cox.scores import RowScores, row_scores, schoenfeld, score_squares
from survsql.postfit.diagnostics import influence

FROM_HAZARD = ("martingale", "deviance", "cox-snell", "partial")
PER_EVENT = ("schoenfeld", "scaled-schoenfeld")
KINDS = (*FROM_HAZARD, "score", *PER_EVENT, *influence.KINDS)
SCALAR = ("martingale", "deviance", "cox-snell", "displacement", "lmax")
MARTINGALE = "martingale"


def columns_by_term(design: Design) -> dict[str, list[int]]:
    """Where each term's columns are. `x` and `C(x)` have one label."""
    found: dict[str, list[int]] = {}
    for term in design.terms:
        found.setdefault(design.term_label(term), []).extend(design.columns_of(term))
    return found


@dataclass(frozen=True)
class Residuals:
    """A fit and its rows. An aliased column, one that is not `free`, has NaN for residuals."""

    keyed: KeyedRows | SparkKeyedRows
    likelihood: PartialLikelihood
    beta: Floats
    covariance: Floats  # model-based
    free: Bools
    names: Sequence[str]  # of the columns
    terms: Mapping[str, Sequence[int]]  # each term's columns
    n_events: float  # what Schoenfeld residuals are scaled by
    with_martingale: bool = False  # adds the column `MARTINGALE` to a measure of influence

    @classmethod
    def of_fit(cls, fit: FittedCox, keyed: KeyedRows | SparkKeyedRows) -> Self:
        """The residuals of a fit, given its rows."""
        maximum, design, rows = fit._maximum, fit._design, keyed.rows
        fitted = maximum.estimate, maximum.covariance, maximum.free
        likelihood = partial_likelihood(rows, fit.ties)
        return cls(keyed, likelihood, *fitted, design.names, columns_by_term(design), rows.tally.n_events)

    def of(self, kind: str) -> DuckDBPyRelation:
        """The keys and one of `KINDS`."""
        if kind in FROM_HAZARD:
            return self._from_hazard(kind)
        return self._schoenfeld(scaled=kind != "schoenfeld") if kind in PER_EVENT else self._from_scores(kind)

    @property
    def _predictor(self) -> Predictor:
        return self.likelihood.predictor(self.beta)

    def _from_hazard(self, kind: str) -> DuckDBPyRelation:
        predictor, ties = self._predictor, self.likelihood.ties
        carried = self.likelihood.carried_hazard(predictor)
        effects = np.zeros((len(self.beta), len(self.terms) if kind == "partial" else 0))  # x times this: by term
        for effect, columns in zip(effects.T, map(list, self.terms.values()), strict=False):
            effect[columns] = self.beta[columns] if self.free[columns].any() else np.nan

        def prepare(sums: RiskSums) -> Callable[[Block], Block]:
            hazards = Hazards(sums, ties)
            exposure = Exposure(sums, hazards.increment, carried)
            return partial(_events, predictor=predictor, exposure=exposure, spared=hazards.spared, effects=effects)

        finish = partial(_from_events, kind=kind, at_centre=self.keyed.rows.centre @ effects)
        names = list(self.terms) if kind == "partial" else ["residual"]
        return self.keyed.over_risk_sets(predictor.alone, prepare, finish, names)

    def _schoenfeld(self, *, scaled: bool) -> DuckDBPyRelation:
        predictor = self._predictor

        def prepare(sums: RiskSums) -> Callable[[Block], Block]:
            return partial(_schoenfeld, predictor=predictor, mean=Hazards(sums, self.likelihood.ties).mean)

        scaling = (self.beta, self.n_events * self.covariance) if scaled else None
        finish = partial(_by_coefficient, free=self.free, scaling=scaling)
        return self.keyed.over_risk_sets(predictor.with_values, prepare, finish, self.names)

    def _from_scores(self, kind: str) -> DuckDBPyRelation:
        scores_of, direction = row_scores(self.likelihood, self._predictor), None
        if kind == "lmax":
            squares = score_squares(self.likelihood, self.beta, clustered=False)
            direction = influence.lmax_direction(squares, self.covariance)

        def prepare(sums: RiskSums) -> Callable[[Block], Block]:
            return partial(_scores, scores=scores_of(sums), weighted=kind != "score", martingale=self.with_martingale)

        finish: Callable[[Floats], Floats] = partial(_by_coefficient, free=self.free)
        if kind != "score":
            finish = partial(_influence, kind=kind, covariance=self.covariance, direction=direction)
        names = [*(["residual"] if kind in SCALAR else self.names), *[MARTINGALE] * self.with_martingale]
        return self.keyed.over_risk_sets(self._predictor.with_values, prepare, finish, names)


def _from_events(values: Floats, kind: str, at_centre: Floats) -> Floats:
    """From the columns of `_events` to one of `FROM_HAZARD`."""
    observed, expected = values[:, :1], np.maximum(values[:, 1:2], 0)
    if kind == "partial":
        return np.asarray(observed - expected + values[:, 2:] + at_centre)
    if kind == "deviance":
        return _deviance(observed, expected)
    return expected if kind == "cox-snell" else observed - expected


def _by_coefficient(values: Floats, free: Bools, scaling: tuple[Floats, Floats] | None = None) -> Floats:
    """The values or, with `scaling`, its vector plus the values times its matrix."""
    return np.where(free, values if scaling is None else scaling[0] + values @ scaling[1], np.nan)


def _influence(values: Floats, kind: str, covariance: Floats, direction: Floats | None) -> Floats:
    """Any column after the scores stays at the end."""
    scores, others = np.hsplit(values, [len(covariance)])
    found = influence.influence(kind, scores, covariance, direction)
    return np.hstack([found, others]) if others.shape[1] else found


def _deviance(observed: Floats, expected: Floats) -> Floats:
    """sign(M) sqrt(-2 (M + d log(d - M))), where d is the event and M the martingale residual."""
    martingale = observed - expected
    with np.errstate(divide="ignore"):
        squared = -2 * (martingale + np.log(np.where(observed > 0, expected, 1.0)))
    return np.asarray(np.sign(martingale) * np.sqrt(np.maximum(squared, 0)))


def _events(block: Block, predictor: Predictor, exposure: Exposure, spared: Floats, effects: Floats) -> Block:
    """Observed and expected events, then any effects of terms."""
    expected = expected_events(block, predictor.log_risk(block), exposure, spared) * np.sign(block["weight"])
    of_terms = [block.get("given_x", block["x"]) @ effects * real_rows(block)[:, None]] if effects.size else []
    return {"key": block["row"], "values": np.column_stack([block["event"], expected, *of_terms])}


def _schoenfeld(block: Block, predictor: Predictor, mean: Floats) -> Block:
    events, residuals = schoenfeld(block, predictor, mean)
    return {"key": block["row"][events], "values": residuals}


def _scores(block: Block, scores: RowScores, weighted: bool, martingale: bool) -> Block:
    factor = block["weight"] / np.abs(frequency(block) if weighted else block["weight"])  # negative for a ghost
    values = scores.of(block) * factor[:, None]
    if martingale:
        observed, expected = _events(block, scores.predictor, scores.hazard, scores.spared, np.empty(0))["values"].T
        values = np.column_stack([values, observed - expected])
    return {"key": block["row"], "values": values}
