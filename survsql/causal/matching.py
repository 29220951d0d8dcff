"""`match`: for each treated row, the controls that are nearest in the logit of the propensity score."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from survsql import progress
from survsql.arrays import Floats, Ints
from survsql.causal.arms import Arms, ArmSums, arm_sums
from survsql.causal.balanced import BalancedRows
from survsql.causal.carried import KeptRows, carry
from survsql.causal.nearest import Arm, nearest_controls, scratch_zeros
from survsql.causal.propensity import fit_propensity, treatment_fields
from survsql.causal.ties import IN_ORDER, count_ties, hash_of, tie_columns
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Labels, label_fields
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import takes_where
from survsql.data.reshaping.derived import select_list
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rows.row_values import load_keyed_rows
from survsql.data.study import Study
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.row_values import RowValues
from survsql.engine.spark.tasks import not_covered
from survsql.engine.spool import Spool
from survsql.errors import DataError, count_of, warn
from survsql.fitting.predictor import Linear
from survsql.fitting.state import FitState
from survsql.models.logistic.fit import LogisticFit
from survsql.models.logistic.likelihood import BinaryLikelihood
from survsql.numerics.linear import inverse
from survsql.numerics.tails import expit
from survsql.postfit.fit import as_result
from survsql.results import format_value, result

_ADDED = ("propensity", "weight", "matched_set")
_SLICE = 2**20  # rows that are placed at once


@result
class MatchedRows(BalancedRows):
    """Matched rows. Give an estimator `sampling_weights="weight"` and `cluster="matched_set"`.

    Attributes
    ----------
    ratio
        The most controls that a matched set has.
    caliper_width
        The caliper on the scale of the logit, or None.
    n_ties
        How many ties were broken: groups of one arm's rows with equal scores, which did not all end in the same set.
    """

    ratio: int
    caliper_width: float | None
    n_ties: int

    @property
    def n_unmatched(self) -> int:
        """How many of the treated found no control."""
        return int(self.summary["n_removed"][1])

    @property
    def n_unused_controls(self) -> int:
        """How many controls were not chosen."""
        return int(self.summary["n_removed"][0])

    def _title(self) -> str:
        caliper = "no caliper" if self.caliper_width is None else f"caliper {format_value(self.caliper_width)}"
        return f"Nearest-neighbour matching on the logit, 1:{self.ratio}, {caliper}"

    def _notes(self) -> list[str]:
        left = f"Unmatched: {self.n_unmatched:,} of the treated and {self.n_unused_controls:,} of the controls"
        ties = f"Ties: {count_of(self.n_ties, 'group')} of equal scores, broken by a fixed shuffle of the rows' keys"
        return [left, ties] if self.n_ties else [left]


@takes_where
def match(
    source: Any,
    treatment: Column,
    formula: Formula,
    *,
    ratio: int = 1,
    caliper: float | None = 0.2,
    exact: Labels = None,
    keys: Labels = None,
    penalty: float = 0.0,
    connection: DuckDBPyConnection | None = None,
) -> MatchedRows:
    """Match each treated row to its nearest controls, without replacement. The result is a source.

    It has the matched rows, with the columns `propensity`, `weight` and `matched_set`. The treated choose in order
    from the highest propensity down. They have the weight 1, and each set's controls have the same total weight.

    Parameters
    ----------
    source, connection
        As for `cox`.
    treatment
        A column or an expression that is true, or 1, for the treated.
    formula
        The covariates of the logistic regression that gives each row's propensity score.
    ratio
        The most controls for each treated row. Every treated row has its turn before any takes another.
    caliper
        The furthest that a control may be, in standard deviations of the logit. None or infinity sets no limit.
    exact
        Columns or expressions that must be equal within a matched set.
    keys
        The columns to carry along. By default, all of them. Together they should identify each row, for a join. They
        also decide between rows with equal scores. If the first one identifies the rows, the others play no part.
    penalty
        A ridge penalty for the propensity model, as in `logistic`, for when there are many covariates.

    Examples
    --------
    >>> rows = pl.DataFrame({"age": [50, 51, 60, 62, 70], "drug": [1, 0, 1, 0, 0]})
    >>> ss.causal.match(rows, "drug", "age", caliper=0.5).table.select("age", "matched_set").rows()
    [(50, 1), (51, 1), (60, 2), (62, 2)]
    """
    if isinstance(ratio, bool) or not (isinstance(ratio, numbers.Real) and ratio >= 1 and ratio % 1 == 0):
        raise DataError(f"ratio must be a whole number, 1 or more; got {ratio!r}.")
    if caliper is not None and (isinstance(caliper, bool) or not (isinstance(caliper, numbers.Real) and caliper >= 0)):
        raise DataError(f"caliper must be a number of standard deviations, zero or more, or None; got {caliper!r}.")
    equal = label_fields("exact", exact)
    study = Study.of(source, [*treatment_fields(treatment), *equal], connection=connection)
    if study.source.on_spark:
        raise not_covered()
    with study.open() as cohort:
        kept, doubts = carry(cohort, keys, _ADDED)
        design = Design.read(cohort, formula, intercept="required").learned(cohort)
        hashes = tie_columns(cohort, list(kept.values()))
        hashes |= {"exact": hash_of(cohort, [item.name for item in equal])} if equal else {}
        columns, carried = [column.sql for column in design.columns], {name: name for name in kept.values()}
        keyed = load_keyed_rows(cohort, columns, extra=hashes, derived=carried, centre=_steady_centre(cohort, columns))
        rows = keyed.rows
        state = fit_propensity(design, rows, penalty=penalty)
        progress.report("Matching")
        score = _steady_score(state, rows)
        treated, controls, spread = _in_order(rows, score)
        width = math.inf if caliper is None or caliper == math.inf else caliper * spread
        count, owner = nearest_controls(treated, controls, int(ratio), width, cohort.session.budget)
        if not count.any():
            raise DataError("No treated row has a control to match. Widen the caliper, or match exactly on less.")
        sets = _Sets.of(rows, score, treated.row, controls.row, count, owner)
        n_ties = count_ties(treated, sets.of_row) + count_ties(controls, sets.of_row)
        arms = Arms(rows.blocks.sum(sets.sums), rows.centre, np.ones(2))
        matched = keyed.relation(RowValues.of(rows.blocks, sets.matched), np.asarray, _ADDED)
        listed = kept | {"propensity": "propensity", "weight": "weight", "matched_set": "matched_set::BIGINT"}
        found = KeptRows.of(cohort, matched.project(select_list(listed)).to_arrow_reader(tuning.block_rows(len(kept))))
    for doubt in doubts:
        warn(doubt)
    return MatchedRows(
        sql=cohort.session.sql,
        _tally=replace(state.tally, n=arms.sums.n[1].sum(), n_events=arms.sums.n[1, 1]),
        fit=as_result(LogisticFit, state),
        estimand="att",
        ratio=int(ratio),
        caliper_width=width if width < math.inf else None,
        n_ties=n_ties,
        _treatment=treatment,
        _arms=arms,
        _rows=found,
    )


def _steady_centre(cohort: Cohort, columns: list[str]) -> Floats:
    """A value to take off each column that does not depend on the order of the rows: the least."""
    if not columns:
        return np.zeros(0)
    (least,) = cohort.session.rows(cohort.query(f"SELECT {', '.join(f'min({x})' for x in columns)} FROM cohort"))
    return np.asarray(np.nan_to_num(np.array(least, float)))


def _steady_score(state: FitState, rows: ModelRows) -> Linear:
    """The logit of a block, whose `ordering` of the rows has the same digits whatever order they came in.

    Sums in another order differ in their last digits, and in a large cohort that would change some matches. So the
    estimates take one more Newton step, which leaves only that error, and are then rounded to about 11 digits.
    """
    free, estimate = state.maximum.free, state.layout.centring(rows.centre) @ state.maximum.estimate
    at = BinaryLikelihood(rows.blocks, 0.0).evaluate(estimate)
    estimate[free] += inverse(at.information[np.ix_(free, free)]) @ at.score[free]
    unit = np.exp2(-36 - np.round(np.log2(np.where(rows.extent > 0, rows.extent, 1.0))))
    slopes = np.round(estimate[1:] / unit) * unit
    return Linear(slopes, np.zeros(len(slopes)), float(estimate[0]))


def _in_order(rows: ModelRows, score: Linear) -> tuple[Arm, Arm, float]:
    """The treated and the controls in the order of the sweep, and the standard deviation of their scores."""
    session, kind = rows.cohort.session, np.int32 if rows.n_rows < 2**31 - 1 else np.int64

    def narrow(block: Block) -> pa.RecordBatch:
        stratum = block["exact"] if "exact" in block else np.zeros(len(block["row"]), np.uint8)
        ranked = {"stratum": stratum, "score": score.ordering(block), "treated": block["event"]}
        return pa.record_batch(
            ranked | {"row": block["row"].astype(kind)} | {k: block[k] for k in ("leader", "contents")}
        )

    spool = Spool(session.budget).extend(rows.blocks.map(narrow))
    session.on_exit(spool.close)
    sizes = (int(rows.tally.n_events), rows.n_rows - int(rows.tally.n_events))
    arms = [Arm(*(scratch_zeros(session.budget, size, each) for each in (kind, float, kind))) for size in sizes]
    filled, last, n_strata, moments, centre = (
        [0, 0],
        None,
        0,
        np.zeros(2),
        float(score.slopes @ (rows.means - rows.centre)),
    )
    for batch in session.batches(IN_ORDER.format(rows=session.attach("scores", spool))):
        label, value, treated, row = (column.to_numpy(zero_copy_only=False) for column in batch.columns)
        stratum = n_strata + np.cumsum(label != np.append(label[:1] if last is None else last, label[:-1]))
        last, n_strata = label[-1:], stratum[-1]
        moments += (value - centre).sum(), ((value - centre) ** 2).sum()
        for i, chosen in enumerate((treated, ~treated)):
            end = filled[i] + int(np.count_nonzero(chosen))
            for array, values in zip(arms[i], (stratum, value, row), strict=True):
                array[filled[i] : end] = values[chosen]
            filled[i] = end
    spool.close()
    return arms[0], arms[1], math.sqrt(max(moments[1] - moments[0] ** 2 / rows.n_rows, 0) / (rows.n_rows - 1))


@dataclass(frozen=True)
class _Sets:
    """The matched sets, numbered from 1 in the order in which the treated chose."""

    of_row: Ints  # 0 for a row that is in none
    control_weight: Floats  # by set. The weights of all the matched controls add up to their number
    score: Linear

    @classmethod
    def of(cls, rows: ModelRows, score: Linear, treated: Ints, controls: Ints, count: Ints, owner: Ints) -> Self:
        """From the numbers of the rows in each arm, and what `nearest_controls` gave for them."""
        number = np.append(np.zeros(1, count.dtype), np.cumsum(count > 0, dtype=count.dtype) * (count > 0))
        of_row, sizes = scratch_zeros(rows.cohort.session.budget, rows.n_rows, count.dtype), count[count > 0]
        for part in _slices(len(treated)):
            of_row[treated[part]] = number[1:][part]
        for part in _slices(len(controls)):
            of_row[controls[part]] = number[owner[part]]
        return cls(of_row, np.append(0.0, sizes.mean() / sizes), score)

    def weight(self, block: Block) -> Floats:
        """Each row's weight, which is 0 unless it is matched."""
        number = self.of_row[block["row"]]
        return np.where(block["event"], number > 0, self.control_weight[number])

    def sums(self, block: Block) -> ArmSums:
        """What the checks of balance need from a block."""
        return arm_sums(block, self.score(block), self.weight(block), 0.0)

    def matched(self, block: Block) -> Block:
        """The numbers of a block's matched rows, and their added columns."""
        number = self.of_row[block["row"]]
        values = np.column_stack([expit(self.score(block)), self.weight(block), number])
        return {"key": block["row"][number > 0], "values": values[number > 0]}


def _slices(size: int) -> Iterator[slice]:
    return (slice(start, start + _SLICE) for start in range(0, size, _SLICE))
