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
from survsql.data.rows.strata import Strata
from survsql.data.rules import Tally
from survsql.engine.blocks import Block, concatenate, take
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError, count_of
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Predictor, Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.fine_gray.censoring import CENSORED, COMPETING, FAILED, Timeline, count_outcomes
from survsql.models.fine_gray.influence import joint_covariance
from survsql.models.fine_gray.likelihood import SubdistributionLikelihood
from survsql.numerics.newton import Maximum
from survsql.numerics.sums import RunningTotal
from survsql.postfit.inference.methods import tests
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.knots import MOST_KNOTS, with_knots
from survsql.postfit.proportional.predictor import Proportional
from survsql.postfit.proportional.saved_baseline import restored_strata, strata_state
from survsql.results import format_test

MOST_SAVED_STEPS = 1_000_000
_FEW_KNOTS = 24  # each is a column for every row of a block, so more of them need smaller blocks
_WORK = 2e10  # rows times the square of the number of knots at which a whole curve's covariance is found


class FineGrayDetails(NamedTuple):
    """What a Fine-Gray fit knows besides its estimates."""

    null_loglik: float
    n_competing: float
    steps: Spool  # `stratum`, `time` and `step` of the baseline hazard, for a row at the means
    end: Floats  # this and the rest are as in `Baseline`
    strata: Strata | None = None
    levels: Floats | None = None
    only_at: Floats | None = None


@dataclass(frozen=True)
class FineGray(Model):
    """Proportional subdistribution hazards of the cause `of`. Its "survival" is one less the cumulative incidence."""

    kind = "fine-gray"
    name = "Fine-Gray"
    has_risk_sets = True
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

    def needs_row_numbers(self, cohort: Cohort) -> bool:
        return cohort.has("entry") and not cohort.has("cluster")

    def scored_arrays(self) -> dict[str, str]:
        return {"competing": f"coalesce(outcome = {COMPETING}, false)::UTINYINT"}

    def check(self, rows: ModelRows) -> None:
        cohort, counts = rows.cohort, rows.blocks.sum(count_outcomes)
        causes = Causes.read(cohort, cohort.fields["cause"].text, self.censored[0])
        causes.check_censored(cohort, counts[CENSORED])
        if not counts[FAILED]:
            raise DataError(f"No row has the cause {self.of!r}. {causes.found(cohort)}")

    def likelihood(self, rows: ModelRows, layout: Layout) -> SubdistributionLikelihood:
        timeline = Timeline.of(rows.risk_sets, has_entry=rows.cohort.has("entry"))
        return SubdistributionLikelihood(timeline, rows.means - rows.centre, rows.mean_offset)

    def tally(self, problem: Problem) -> Tally:
        timeline = cast(SubdistributionLikelihood, problem.likelihood).timeline
        if timeline.emptied_at is not None:
            entry, is_stratified = problem.rows.cohort.fields["entry"], problem.rows.cohort.has("stratum")
            raise DataError(
                f"Everyone at risk{' in one stratum' * is_stratified} fails at time {timeline.emptied_at:g}, and more "
                f"enter later, so the incidence after it cannot be estimated. Move {entry.described} up to a later "
                f"time, keeping the rows still at risk then{', or merge strata' * is_stratified}."
            )
        return replace(problem.rows.tally, n_events=timeline.n_by_outcome[FAILED])

    def details(self, problem: Problem, found: Maximum) -> FineGrayDetails:
        likelihood = cast(SubdistributionLikelihood, problem.likelihood)
        risks, timeline = likelihood.risks(found.estimate), likelihood.timeline
        hazards = timeline.each(lambda index: risks.hazard(index, means=False))
        steps = Spool(timeline.risk_sets.budget).extend(
            pa.record_batch(take({"stratum": h.stratum, "time": h.time, "step": h.step}, h.n_event > 0))
            for h in hazards
        )
        strata = Strata.of(problem.rows)
        end = timeline.last_times(1 if strata is None else len(strata))
        moved = timeline.displacements(len(end))
        levels = None if moved is None else moved @ np.append(found.estimate, 1.0)
        competing = float(timeline.n_by_outcome[COMPETING])
        null_loglik = likelihood.loglik(np.zeros(len(found.free)))
        return FineGrayDetails(
            null_loglik, int(competing) if competing.is_integer() else competing, steps, end, strata, levels
        )

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = {"after": "Being alive at a time depends on the other causes too, which the model leaves out."}
        found["prognostic_index"] = "Its groups are judged by Kaplan-Meier curves, which competing risks make wrong."
        reason = "The model was saved without its code for censoring. Fit it and save it again."
        return found if self.censored else found | dict.fromkeys(("concordance", "brier_score"), reason)

    def predictor(self, state: FitState, request: Request) -> Predictor:
        """Limits need the rows, which are read again."""
        baseline = _baseline(state.details)
        if request.limits and state.study is not None and state.maximum.converged:
            if request.times is not None and len(request.times) > MOST_KNOTS:
                raise DataError(f"Limits are given for at most {MOST_KNOTS:,} times. Use conf_type=None.")
            baseline, knots = with_knots(baseline, request.times, math.sqrt(_WORK / state.tally.n))
            if knots is not None:
                baseline = baseline.with_covariance(
                    knots["time"], self._joint_covariance(state, knots), knots["stratum"]
                )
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
            before = np.where(np.diff(kept["stratum"], prepend=-1) == 0, np.roll(kept["hazard"], 1), 0)
            steps = {"stratum": kept["stratum"], "time": kept["time"], "step": kept["hazard"] - before}
        elif own.steps.n_rows <= MOST_SAVED_STEPS:
            steps = concatenate([{name: batch[name].to_numpy() for name in batch.schema.names} for batch in own.steps])
        else:
            raise DataError(
                f"The baseline has {own.steps.n_rows:,} steps, and a file holds at most {MOST_SAVED_STEPS:,}. "
                "Keep only the times that you need, as in save(path, times=[365, 1826])."
            )
        numbers = {"null_loglik": own.null_loglik, "n_competing": own.n_competing, "last_time": own.end.max()}
        if own.strata is None:
            del steps["stratum"]
        else:
            numbers |= {"strata": strata_state(own.strata), "end": own.end, "levels": own.levels}
        codes = {"of": str(self.of), "censored": ["" if code is None else str(code) for code in self.censored]}
        return {**codes, **numbers, **steps, "only_at": own.only_at if times is None else times}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, FineGrayDetails]:
        time = record.array("time", (None,))
        end = record.array("end", (None,)) if strata else np.array([record.number("last_time")])
        stratum = record.array("stratum", time.shape) if strata else np.zeros(len(time))
        is_known = np.isin(stratum, np.arange(len(end))).all() and (np.diff(stratum) >= 0).all()
        record.require(is_known, "stratum", "places in the list of strata, in order")
        record.require((np.diff(time)[np.diff(stratum) == 0] > 0).all(), "time", "in increasing order")
        step = record.array("step", time.shape, finite=False)
        steps = pa.record_batch({"stratum": stratum.astype(np.int32), "time": time, "step": step})
        labels = restored_strata(record, strata, len(end)) if strata else None
        levels = record.array("levels", end.shape) if record.has("levels") else None
        with Session() as session:
            spool = Spool(session.budget).extend([steps])
        numbers = record.number("null_loglik", finite=False), record.number("n_competing")
        only_at = record.array("only_at", (None,)) if record.has("only_at") else None
        model = cls(record.text("of"), tuple(record.texts("censored")) if record.has("censored") else ())
        return model, FineGrayDetails(*numbers, spool, end, labels, levels, only_at)

    def _joint_covariance(self, state: FitState, knots: Block) -> Floats:
        with state.rows() as rows:
            k, n_strata = len(knots["time"]), len(state.details.end)
            likelihood = self.likelihood(rows.sized_for(len(state.means) + k) if k > _FEW_KNOTS else rows, state.layout)
            risks, bread = likelihood.risks(state.maximum.estimate), state.maximum.covariance
            moved = likelihood.timeline.displacements(n_strata)
            origin = likelihood.mean - (np.zeros((n_strata, 1)) if moved is None else moved[:, :-1])
            return joint_covariance(risks, origin, bread, knots, clustered=state.has("cluster"))


def _baseline(details: FineGrayDetails) -> Baseline:
    def pieces() -> Iterator[Block]:
        so_far = RunningTotal()
        for batch in (batch for batch in details.steps if batch.num_rows):
            stratum, time, step = (batch[name].to_numpy() for name in ("stratum", "time", "step"))
            yield {"stratum": stratum, "time": time, "hazard": so_far(step, stratum)}

    empty: Block = {"stratum": np.zeros(0, np.int32), "time": np.zeros(0), "hazard": np.zeros(0)}
    baseline = Baseline.of(list(pieces()) or [empty], details.end, details.strata)
    return replace(baseline, levels=details.levels, only_at=details.only_at)
