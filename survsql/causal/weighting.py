"""`weights`: propensity-score weights for the whole population, the treated, or the overlap."""

import math
import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from survsql import progress
from survsql.arrays import Bools, Floats
from survsql.causal.arms import UNLIKE, Arms, ArmSums, arm_sums
from survsql.causal.balanced import BalancedRows
from survsql.causal.carried import KeptRows, carry
from survsql.causal.propensity import fit_propensity, treatment_fields
from survsql.data.fields import Column, Labels, survival_fields
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import takes_where
from survsql.data.rows.loading import load_rows
from survsql.data.spark_cohort import SparkCohort
from survsql.data.study import Study
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.quoting import joined, literal
from survsql.engine.spark.tasks import Frame
from survsql.engine.spool import empty_batch
from survsql.errors import DataError, check_choice, warn
from survsql.fitting.state import FitState
from survsql.models.logistic.fit import LogisticFit
from survsql.models.logistic.likelihood import BinaryLikelihood, log_odds
from survsql.numerics.tails import expit
from survsql.postfit.fit import as_result
from survsql.results import result

POPULATIONS = {"ate": "the whole population", "att": "the treated", "overlap": "the overlap population"}

_FAR_SHARE = 0.1  # of the population, that may be far from one of the arms before the overlap is called poor
_HEAVY_SHARE, _HEAVY_RATIO = 0.02, 20  # a weight is extreme if it is this share of its arm's, and this times the mean
_LEAST_EFFICIENCY = 0.1  # and so are weights that leave less than this share of an arm's effective size


@result
class WeightedRows(BalancedRows):
    """Rows with propensity-score weights. Give an estimator `sampling_weights="weight"`.

    Attributes
    ----------
    trim
        The bound that the propensity scores were trimmed at, or None.
    """

    trim: float | None

    @property
    def n_trimmed(self) -> float:
        """How many subjects were removed by `trim`."""
        return float(self.summary["n_removed"].sum())

    def _title(self) -> str:
        return f"Propensity-score weights for {POPULATIONS[self.estimand]}"

    def _notes(self) -> list[str]:
        if self.trim is None:
            return []
        return [f"Trimmed: {self.n_trimmed:,.12g} with a propensity outside {self.trim:g} to {1 - self.trim:g}"]


@takes_where
def weights(
    source: Any,
    treatment: Column,
    formula: Formula,
    *,
    estimand: str = "ate",
    stabilise: bool = False,
    trim: float | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    keys: Labels = None,
    penalty: float = 0.0,
    connection: DuckDBPyConnection | None = None,
) -> WeightedRows:
    """Weight the treated and the controls so that their covariates are alike. The result is a source.

    It has the source's rows, with the columns `propensity` and `weight`.

    Parameters
    ----------
    source, weights, connection
        As for `cox`. With frequency weights, give them to the later estimators too.
    treatment
        A column or an expression that is true, or 1, for the treated.
    formula
        The covariates of the logistic regression that gives each row's propensity score, p.
    estimand
        The population that the weighted rows stand for. With "ate", everyone: the weights of the treated and the
        controls are 1 / p and 1 / (1 - p). With "att", the treated: 1 and p / (1 - p). With "overlap", those who
        could have had either treatment: 1 - p and p.
    stabilise
        For "ate", multiply each weight by its arm's share of the rows, so that the weights are near 1.
    trim
        Remove the rows whose p is below this bound, such as 0.05, or above one less it. The model is not refitted.
    sampling_weights
        The weights of a survey. The model is weighted by them, and `weight` includes them.
    keys
        The columns to carry along. By default, all of them. Together they should identify each row, for a join.
    penalty
        A ridge penalty for the propensity model, as in `logistic`, for when there are many covariates.

    Examples
    --------
    >>> rows = pl.DataFrame({"old": [0, 0, 0, 0, 1, 1], "drug": [1, 0, 0, 0, 1, 0]})
    >>> ss.causal.weights(rows, "drug", "old").table["weight"].round(3).to_list()
    [4.0, 1.333, 1.333, 1.333, 2.0, 2.0]
    """
    check_choice("estimand", estimand, POPULATIONS)
    if stabilise and estimand != "ate":
        raise DataError(f"stabilise applies only to estimand='ate'; got {estimand!r}. Leave it out.")
    if trim is not None and not (isinstance(trim, numbers.Real) and 0 <= trim < 0.5):
        raise DataError(f"trim must be a propensity score from 0 to below 0.5, such as 0.05; got {trim!r}.")
    rule = _Weighting(estimand, math.log((1 - trim) / trim) if trim else math.inf)
    _, *given = survival_fields("1", None, weights=weights, sampling_weights=sampling_weights)
    with Study.of(source, [*treatment_fields(treatment), *given], connection=connection).open() as cohort:
        design = Design.read(cohort, formula, intercept="required")
        cohort.collapse()
        design = design.learned(cohort)
        rows = load_rows(cohort, [column.sql for column in design.columns])
        state = fit_propensity(design, rows, penalty=penalty)
        treated, controls = BinaryLikelihood(rows.blocks, 0.0).totals
        centred = state.layout.centring(rows.centre) @ state.maximum.estimate
        progress.report("Weighting")
        sums = rows.blocks.sum(partial(_sums, rule=rule, parameters=centred, overall=math.log(treated / controls)))
    if not sums.n[1].all():
        raise DataError(f"trim={trim} leaves no {'treated' if sums.n[1, 0] else 'control'} rows. Lower it.")
    arms = Arms(sums, rows.centre, sums.kept / sums.kept.sum() if stabilise else np.ones(2))
    kept, sql = _weighted_rows(state, replace(rule, scale=tuple(arms.scale)), keys)
    if doubts := [*_poor_overlap(sums, estimand), *_extreme_weights(arms)]:
        warn(f"{' '.join(doubts)} Look at the result's plot, and consider `trim` or estimand='overlap'.")
    return WeightedRows(
        sql=f"{state.sql}\n\n{sql}",
        _tally=replace(state.tally, n=sums.n[1].sum(), n_events=sums.n[1, 1]),
        fit=as_result(LogisticFit, state),
        estimand=estimand,
        trim=trim,
        _treatment=treatment,
        _frequency=weights,
        _arms=arms,
        _rows=kept,
    )


@dataclass(frozen=True)
class _Weighting:
    """From log odds to weights. A row beyond the `bound` gets 0, and `scale` multiplies each arm's."""

    estimand: str
    bound: float
    scale: tuple[float, ...] = (1.0, 1.0)

    def __call__(self, log_odds: Floats, treated: Bools) -> Floats:
        with np.errstate(over="ignore"):
            against = np.exp(np.where(treated, -log_odds, log_odds))  # the odds of the treatment that was not given
        if self.estimand == "ate":
            weight = 1 + against
        else:
            weight = np.where(treated, 1.0, against) if self.estimand == "att" else against / (1 + against)
        weight = np.maximum(weight * np.where(treated, self.scale[1], self.scale[0]), np.finfo(float).tiny)
        return np.where(np.abs(log_odds) <= self.bound + 1e-9, weight, 0.0)


def _sums(block: Block, rule: _Weighting, parameters: Floats, overall: float) -> ArmSums:
    score = log_odds(block, parameters)
    return arm_sums(block, score, rule(score, block["event"]), overall)


def _weighted_rows(state: FitState, rule: _Weighting, keys: Labels) -> tuple[KeptRows | Frame, str]:
    """Read the source again with the columns to carry, which the fit did without. Returns the rows and the SQL."""
    linear = state.absolute(0)
    terms = zip(state.columns, linear.slopes.tolist(), linear.origin.tolist(), strict=True)
    score = joined([literal(linear.constant), *(f"{literal(b)} * ({x} - {literal(m)})" for x, b, m in terms)], "+")
    with state.reopened() as cohort:
        kept, doubts = carry(cohort, keys, ("propensity", "weight"))
        factor = "sampling_weight" if cohort.has("sampling_weight") else "1e0"
        listed = [*kept.values(), f"({score})::DOUBLE AS log_odds", "event = 1 AS treated", f"{factor} AS factor"]
        select, size = cohort.query(f"SELECT {', '.join(listed)} FROM cohort"), tuning.block_rows(len(listed))
        weighted = partial(_with_weights, rule=rule, names=list(kept))
        if isinstance(cohort, SparkCohort):
            empty = empty_batch(cohort.session.relation(f"{select} LIMIT 0").to_arrow_table().schema)
            rows = cohort.map_batches(select, partial(map, weighted), weighted(empty).schema, size)
        else:
            rows = KeptRows.of(cohort, map(weighted, cohort.session.batches(select, size)))
    for doubt in doubts:
        warn(doubt)
    return rows, cohort.session.sql


def _with_weights(batch: pa.RecordBatch, rule: _Weighting, names: list[str]) -> pa.RecordBatch:
    score, treated, factor = (column.to_numpy(zero_copy_only=False) for column in batch.columns[len(names) :])
    weight = rule(score, treated)
    added = [pa.array(expit(score)), pa.array(weight * factor)]
    rows = pa.record_batch([*batch.columns[: len(names)], *added], [*names, "propensity", "weight"])
    return rows if weight.all() else rows.filter(pa.array(weight > 0))


def _poor_overlap(sums: ArmSums, estimand: str) -> list[str]:
    """The overlap weights are the remedy, and the treated need controls like them but not the reverse."""
    far = {"ate": sums.tails[1].sum() / sums.n[1].sum(), "att": sums.tails[1, 1, 1] / sums.n[1, 1], "overlap": 0}
    if far[estimand] <= _FAR_SHARE:
        return []
    return [
        f"The arms have poor overlap: for {far[estimand]:.0%} of {POPULATIONS[estimand]}, the odds of treatment "
        f"differ from the whole cohort's by more than {UNLIKE} times."
    ]


def _extreme_weights(arms: Arms) -> list[str]:
    """Weights are judged within their arm, so stabilising them changes nothing."""
    found, sums = [], arms.sums
    for arm, name in enumerate(("controls", "treated")):
        n, effective, share = sums.n[1, arm], arms.effective_n[1, arm], sums.extremes.high[arm] / sums.weight[1, arm]
        if share > max(_HEAVY_SHARE, _HEAVY_RATIO / n) or effective < _LEAST_EFFICIENCY * arms.effective_n[0, arm]:
            found.append(
                f"The {name} have extreme weights: one has {share:.1%} of their total, and the {n:,.12g} of them "
                f"have an effective sample size of {effective:,.0f}."
            )
    return found
