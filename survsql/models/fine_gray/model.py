"""Fine and Gray's model for the cumulative incidence of one cause."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pyarrow as pa

from survsql.arrays import Floats
from survsql.data.causes import Causes, Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rules import Tally
from survsql.engine.blocks import Block, concatenate
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError, count_of
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.fine_gray.censoring import CENSORED, COMPETING, FAILED, Timeline
from survsql.models.fine_gray.influence import joint_covariance
from survsql.models.fine_gray.likelihood import SubdistributionLikelihood
from survsql.numerics.newton import Maximum
from survsql.postfit.inference.methods import tests
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.predictor import Proportional
from survsql.results import format_test

MOST_TIMES_WITH_LIMITS = 1_000
MOST_SAVED_STEPS = 1_000_000
_FEW_KNOTS = 24  # each is a column for every row of a block, so more of them need smaller blocks
_WORK = 2e10  # rows times the square of the number of knots at which a whole curve's covariance is found


class FineGrayDetails(NamedTuple):
    """What a Fine-Gray fit knows besides its estimates."""

    null_loglik: float
    n_competing: float
    steps: Spool  # `time` and `step` of the baseline hazard, for a row at the means
    last_time: float
    only_at: Floats | None = None  # the times for which it holds, if it was saved with `times`


@dataclass(frozen=True)
class FineGray(Model):
    """Proportional subdistribution hazards of the cause `of`. Its "survival" is one less the cumulative incidence."""

    kind = "fine-gray"
    name = "Fine-Gray"
    always_robust = True
    sql_kinds = ("survival", "incidence")
    survival_label = "One less the cumulative incidence"
    more_residuals = ("partial", "schoenfeld", "scaled-schoenfeld")

    of: Code
    censored: tuple[Code | None, ...]  # the code for censoring; none if an older file did not keep it

    def add_outcome(self, cohort: Cohort, event: str) -> None:
        """The fields `cause`, `event` for a failure of any cause, and `outcome`."""
        causes = Causes.read(cohort, event, self.censored[0])
        code, (sql, _) = causes.code(self.of, "of"), cohort.columns.compile(causes.field)
        if code == causes.censored:
            raise DataError(f"of is {self.of!r}, which is the code for censoring. Give the code of a cause.")
        failure = f"CASE WHEN {causes.is_not(code, sql)} THEN {COMPETING} ELSE {FAILED} END"
        outcome = f"(CASE WHEN {causes.is_not(causes.censored, sql)} THEN {failure} ELSE {CENSORED} END)"
        cohort.add(Field("outcome", causes.field.text, "label", outcome))

    def arrays(self, cohort: Cohort) -> dict[str, str]:
        """Every exit is marked as an event, so that each is among the event times."""
        return {"event": "1::UTINYINT", "outcome": "coalesce(outcome, 0)::UTINYINT"}

    def scored_arrays(self) -> dict[str, str]:
        return {"competing": f"coalesce(outcome = {COMPETING}, false)::UTINYINT"}

    def check(self, rows: ModelRows) -> None:
        cohort, counts = rows.cohort, rows.blocks.sum(_count_outcomes)
        causes = Causes.read(cohort, cohort.fields["cause"].text, self.censored[0])
        causes.check_censored(cohort, counts[CENSORED])
        if not counts[FAILED]:
            raise DataError(f"No row has the cause {self.of!r}. {causes.found(cohort)}")

    def likelihood(self, rows: ModelRows, layout: Layout) -> SubdistributionLikelihood:
        return SubdistributionLikelihood(Timeline.of(rows.risk_sets), rows.means - rows.centre, rows.mean_offset)

    def tally(self, problem: Problem) -> Tally:
        return replace(problem.rows.tally, n_events=problem.rows.risk_sets.sum_blocks(_count_outcomes)[FAILED])

    def details(self, problem: Problem, found: Maximum) -> FineGrayDetails:
        likelihood = cast(SubdistributionLikelihood, problem.likelihood)
        risks, timeline = likelihood.risks(found.estimate), likelihood.timeline
        hazards = timeline.each(lambda index: risks.hazard(index, means=False))
        steps = Spool(timeline.risk_sets.budget).extend(
            pa.record_batch({"time": h.time, "step": h.step}) for h in hazards
        )
        competing = float(timeline.risk_sets.sum_blocks(_count_outcomes)[COMPETING])
        null_loglik = likelihood.loglik(np.zeros(len(found.free)))
        return FineGrayDetails(
            null_loglik, int(competing) if competing.is_integer() else competing, steps, timeline.last_time
        )

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = {"after": "Being alive at a time depends on the other causes too, which the model leaves out."}
        found["prognostic_index"] = "Its groups are judged by Kaplan-Meier curves, which competing risks make wrong."
        reason = "The model was saved without its code for censoring. Fit it and save it again."
        return found if self.censored else found | dict.fromkeys(("concordance", "brier_score"), reason)

    def predictor(self, state: FitState, request: Request) -> Predictor:
        """Limits need the rows, which are read again."""
        baseline = _baseline(state.details)
        baseline = baseline if request.times is None else baseline.thinned(request.times)
        if request.limits and state.study is not None and state.maximum.converged:
            knots = _knots(baseline, state.tally.n) if request.times is None else request.times
            baseline = baseline.with_covariance(knots, self._joint_covariance(state, knots))
        return Proportional.of(state, baseline, request)

    def known_times(self, state: FitState) -> Floats | None:
        return cast(FineGrayDetails, state.details).only_at

    def title(self, state: FitState) -> str:
        return f"Fine-Gray subdistribution hazards of cause {self.of}"

    def notes(self, state: FitState) -> list[str]:
        competing = count_of(state.details.n_competing, "competing event")
        notes = [f"{competing}. Log pseudo-likelihood = {state.maximum.loglik:.4f}"]
        _, statistic, df, p_value = tests(state, method="wald").table.row(0)
        return notes + ([] if statistic is None else [format_test("Wald", statistic, df, p_value)])

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        own: FineGrayDetails = state.details
        if times is not None:
            kept = concatenate(list(_baseline(own).thinned(times).pieces()))
            steps = {"time": kept["time"], "step": np.diff(kept["hazard"], prepend=0)}
        elif own.steps.n_rows <= MOST_SAVED_STEPS:
            steps = {name: np.concatenate([batch[name].to_numpy() for batch in own.steps]) for name in ("time", "step")}
        else:
            raise DataError(
                f"The baseline has {own.steps.n_rows:,} steps, and a file holds at most {MOST_SAVED_STEPS:,}. "
                "Keep only the times that you need, as in save(path, times=[365, 1826])."
            )
        numbers = {"null_loglik": own.null_loglik, "n_competing": own.n_competing, "last_time": own.last_time}
        codes = {"of": str(self.of), "censored": ["" if code is None else str(code) for code in self.censored]}
        return {**codes, **numbers, **steps, "only_at": own.only_at if times is None else times}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, FineGrayDetails]:
        time = record.array("time", (None,))
        record.require((np.diff(time) > 0).all(), "time", "in increasing order")
        steps = pa.record_batch({"time": time, "step": record.array("step", (len(time),), finite=False)})
        with Session() as session:
            spool = Spool(session.budget).extend([steps])
        numbers = record.number("null_loglik", finite=False), record.number("n_competing")
        only_at = record.array("only_at", (None,)) if record.has("only_at") else None
        model = cls(record.text("of"), tuple(record.texts("censored")) if record.has("censored") else ())
        return model, FineGrayDetails(*numbers, spool, record.number("last_time"), only_at)

    def _joint_covariance(self, state: FitState, knots: Floats) -> Floats:
        if len(knots) > MOST_TIMES_WITH_LIMITS:
            raise DataError(f"Limits are given for at most {MOST_TIMES_WITH_LIMITS:,} times. Use conf_type=None.")
        with state.rows() as rows:
            width = len(state.means) + len(knots)
            likelihood = self.likelihood(rows.sized_for(width) if len(knots) > _FEW_KNOTS else rows, state.layout)
            risks, bread = likelihood.risks(state.maximum.estimate), state.maximum.covariance
            return joint_covariance(risks, likelihood.mean, bread, knots, clustered=state.has("cluster"))


def _count_outcomes(block: Block) -> Floats:
    """The numbers censored, failing of the cause of interest, and failing of another."""
    return np.bincount(block["outcome"], frequency(block), 3).astype(float)


def _baseline(details: FineGrayDetails) -> Baseline:
    def pieces() -> Iterator[Block]:
        so_far = 0.0
        for batch in (batch for batch in details.steps if batch.num_rows):
            hazard = so_far + np.cumsum(batch["step"].to_numpy())
            so_far = hazard[-1]
            yield {"stratum": np.zeros(len(hazard), np.int32), "time": batch["time"].to_numpy(), "hazard": hazard}

    empty: Block = {"stratum": np.zeros(0, np.int32), "time": np.zeros(0), "hazard": np.zeros(0)}
    return replace(Baseline.of(list(pieces()) or [empty], np.array([details.last_time]), None), only_at=details.only_at)


def _knots(baseline: Baseline, n_rows: float) -> Floats:
    """Every time of failure or, if that would be slow, between 64 and 1,000 of them, closer together at the start."""
    times = np.concatenate([piece["time"] for piece in baseline.pieces()])
    most = int(np.clip(math.sqrt(_WORK / n_rows), 64, MOST_TIMES_WITH_LIMITS))
    return (
        times
        if len(times) <= most
        else times[np.unique(np.rint(np.linspace(0, 1, most) ** 1.5 * (len(times) - 1))).astype(np.intp)]
    )
