"""Proportional hazards when time is only known by the interval that it falls in."""

import itertools
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rules import Tally
from survsql.engine.quoting import literal
from survsql.errors import DataError, count_of
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Linear, Predictor, Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.cloglog.likelihood import GroupedLikelihood, interval_places
from survsql.numerics.newton import Maximum
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.predictor import Proportional

PARTIAL_INTERVALS = ("count", "drop")
INFORMATION = ("expected", "observed")


@dataclass(frozen=True)
class Cloglog(Model):
    """log(-log(1 - p)) = a_k + x'b in the intervals that have these `ends`. Its details are their counts (2, K)."""

    kind = "cloglog"
    name = "Cloglog"

    ends: tuple[float, ...]
    partial_intervals: str
    information: str

    def layout(self, widths: tuple[int, ...]) -> Layout:
        return Layout(widths, n_intercepts=len(self.ends))

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        bounds = itertools.pairwise([0, *self.ends])
        return [*(f"({a:.12g}, {b:.12g}{']' if b < np.inf else ')'}" for a, b in bounds), *designs[0].names]

    def check(self, rows: ModelRows) -> None:
        """Events are counted by `tally`, which leaves out those after the last break."""

    def likelihood(self, rows: ModelRows, layout: Layout) -> GroupedLikelihood:
        places = partial(interval_places, ends=np.array(self.ends), count_partial=self.partial_intervals == "count")
        rows = rows.sized_for(layout.size) if len(self.ends) > 16 else rows  # a row's score has a value per interval
        blocks = rows.blocks.with_columns(places, without=["time", "entry"])
        return GroupedLikelihood(blocks, len(self.ends), rows.mean_offset, self.information == "expected")

    def tally(self, problem: Problem) -> Tally:
        tally, n_events = problem.rows.tally, float(cast(GroupedLikelihood, problem.likelihood).counts[3].sum())
        if not n_events:
            raise DataError(f"There are no events up to the last break in {count_of(tally.n, 'row')}.")
        return replace(tally, n_events=n_events)

    def event_sql(self, cohort: Cohort) -> str:
        return f"event * (time <= {literal(self.ends[-1])})::INTEGER"

    def details(self, problem: Problem, found: Maximum) -> Floats:
        return np.array(cast(GroupedLikelihood, problem.likelihood).counts[2:])

    @property
    def uses_other_information(self) -> bool:
        return self.information == "expected"

    def is_usable(self, state: FitState) -> bool:
        """An interval in which nobody or everybody fails has an infinite coefficient, and a known survival."""
        return state.maximum.is_settled and not state.maximum.infinite[state.slopes].any()

    def linear(self, state: FitState, kind: str, reference: str) -> Linear:
        """It leaves out the intervals' own coefficients, as Cox's leaves out the baseline."""
        return self.relative(state, reference, kind, np.eye(state.layout.size)[state.slopes])

    def predictor(self, state: FitState, request: Request) -> Predictor:
        """The curves step at the end of each interval, up to the first in which nobody was at risk."""
        k, ends, (n_risk, n_event) = len(self.ends), np.array(self.ends), state.details
        before = ends <= (0 if state.inputs.landmark is None else state.inputs.landmark.time)
        known = np.cumprod(((n_risk > 0) | before) & np.isfinite(ends)).astype(bool)
        with np.errstate(over="ignore"):
            steps = np.where(known & (n_event > 0), np.exp(state.estimate_at_means[:k] + state.mean_offset), 0.0)
        all_fail = known & ~before & (n_event >= n_risk * (1 - 1e-12))
        hazard, rises = np.cumsum(np.where(all_fail, np.inf, steps)), steps > 0
        piece = {"stratum": np.zeros(rises.sum(), np.int32), "time": ends[rises], "hazard": hazard[rises]}
        baseline = Baseline.of([piece], np.array([ends[known].max(initial=0)]), None)
        jacobian = np.eye(state.layout.size)
        jacobian[:k, :k] = np.tril(np.tile(steps * ~all_fail, (k, 1)))
        jacobian = jacobian[np.append(rises, np.ones(len(state.means), bool))]
        if self.is_usable(state):
            baseline = baseline.with_covariance(ends[rises], jacobian @ state.variance_at_means @ jacobian.T)
        return Proportional.of(state, baseline, request)

    def title(self, state: FitState) -> str:
        variance = f"{self.information} information" if state.robust is None else "robust variance"
        return f"Grouped-time complementary log-log model ({variance})"

    def remedy(self, state: FitState) -> str:
        return "Merge intervals in which nobody or everybody fails, merge sparse levels, or drop the term."

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        return {**asdict(self), "counts": state.details}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, Floats]:
        ends = record.array("ends", (None,), finite=False)
        record.require(len(ends) and (np.diff(ends, prepend=0) > 0).all(), "ends", "times in increasing order")
        options = record.text("partial_intervals", PARTIAL_INTERVALS), record.text("information", INFORMATION)
        return cls(tuple(ends.tolist()), *options), record.array("counts", (2, len(ends)))
