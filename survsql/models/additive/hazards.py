"""Additive hazards as a `Model`, so that they predict and save as the others do.

The coefficients are functions of time, found by least squares. So there is no likelihood, and the state has no
parameters: the estimate is in its details.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.formula.design import Design, Intercept
from survsql.engine.blocks import Block, concatenate
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Linear, Predictor, Request
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.additive.least_squares import TESTS, LeastSquares, Steps, cohort_squares
from survsql.models.additive.predictor import AdditiveCurves, merged
from survsql.postfit.prediction.stepwise import MOST_NUMBERS, NO_ONE_SCORE, check_size
from survsql.postfit.proportional import saved_baseline

_FUNCTIONS = "Each coefficient is a function of time, not one number. Use at(times), or tests."
_NO_LIKELIHOOD = "The model is fitted by least squares at each event time, and has no likelihood."


class AdditiveDetails(NamedTuple):
    """The estimate."""

    free: Bools  # which of the intercept and the columns are not aliased
    steps: list[Steps]
    last_time: float
    n_skipped: int
    end: float  # the estimate holds up to this time
    increments: Block | None = None  # those of a saved model
    only_at: Floats | None = None  # the times for which it holds, if it was saved with `times`

    def require(self, times: Floats | None) -> None:
        """Refuse times, or with None whole curves, that a model saved with `times` cannot give."""
        if self.only_at is not None and (times is None or not np.isin(times, self.only_at).all()):
            shown = ", ".join(f"{time:g}" for time in self.only_at[:20])
            raise DataError(f"This model was saved with its coefficients at some times only: {shown}. Ask for those.")


class _NoParameters(Layout):
    @property
    def size(self) -> int:
        return 0


@dataclass(frozen=True)
class Additive(Model):
    """The hazard is b0(t) + x'b(t). Event times with fewer than `min_at_risk` subjects are left out."""

    kind = "additive"
    name = "Additive"
    has_risk_sets = True
    intercept: ClassVar[Intercept] = "required"
    linear_kinds = ()
    more_residuals = ()

    min_at_risk: float = 0.0
    clustered: bool = False

    def layout(self, widths: tuple[int, ...]) -> Layout:
        return _NoParameters(widths)

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        return []

    def terms(self, designs: tuple[Design, ...], layout: Layout) -> dict[str, list[int]]:
        return {term: [] for term in super().terms(designs, layout)}

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = dict.fromkeys(
            ("term_tests", "contrast", "ratio", "effect", "predict", "variance_inflation"), _FUNCTIONS
        )
        found |= dict.fromkeys(
            ("profile_limits", "r_squared", "selection", "against", "score_residuals"), _NO_LIKELIHOOD
        )
        found |= dict.fromkeys(("concordance", "goodness_of_fit", "prognostic_index"), NO_ONE_SCORE)
        return found | {
            "hazard_residuals": "A row's fitted hazard can be negative, so it is no expected number of events."
        }

    def n_parameters(self, state: FitState) -> None:
        return None

    def predictor(self, state: FitState, request: Request) -> Predictor:
        own: AdditiveDetails = state.details
        steps = self._increments(state, request.times)
        steps = {**steps, "stratum": np.zeros(len(steps["time"]), np.int32)}
        if self.clustered:  # the steps are then not independent, so their covariances do not add up to a curve's
            steps["covariance"] = np.full_like(steps["covariance"], np.nan)
        return AdditiveCurves(steps, np.array([own.end]), None, True, own.free[1:], state.means)

    def known_times(self, state: FitState) -> Floats | None:
        own: AdditiveDetails = state.details
        return own.only_at

    def linear(self, state: FitState, kind: str, reference: str) -> Linear:
        raise DataError(f"A linear predictor is not available for this fit. {_FUNCTIONS}")

    def title(self, state: FitState) -> str:
        return "Aalen's additive model"

    def doubts(self, state: FitState) -> list[str]:
        own, problems = state.details, []
        if aliased := ", ".join(np.array(["Intercept", *state.design.names])[~own.free]):
            problems.append(f"No coefficient for {aliased}: aliased, being constant or a combination of earlier terms.")
        if own.n_skipped:
            problems.append(
                f"At {own.n_skipped:,} of the earlier event times, too few were at risk or their covariates were "
                "collinear. The cumulative coefficients leave those times out."
            )
        return problems

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        own: AdditiveDetails = state.details
        times = own.only_at if times is None else times
        increments = self._increments(state, times, saved_baseline.MOST_NUMBERS)
        earlier, pieces = np.zeros_like(own.steps[0].totals), []
        for steps in own.steps:
            counts, sums = steps.counts[:], np.array([steps.coef[:], steps.variance[:]]) + earlier[:, :, None]
            last = slice(None) if times is None else np.setdiff1d(np.searchsorted(counts[0], times, "right") - 1, -1)
            pieces.append({"counts": counts.T[last], "coef": sums[0].T[last], "variance": sums[1].T[last]})
            earlier = earlier + steps.totals
        tests = {name: np.sum([getattr(s, name) for s in own.steps], axis=0) for name in ("scores", "covariances")}
        kept = {name: getattr(own, name) for name in ("free", "last_time", "n_skipped", "end")}
        options = {"min_at_risk": self.min_at_risk, "only_at": times, "clustered": self.clustered}
        return {**kept, **options, **concatenate(pieces), **tests, "increments": increments}

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, AdditiveDetails]:
        free, counts, inner = (
            record.flags("free", width + 1),
            record.array("counts", (None, 3)),
            record.record("increments"),
        )
        size, time = int(free.sum()), inner.array("time", (None,))
        record.require(free[0], "free", "true for the intercept")
        inner.require((np.diff(time) > 0).all(), "time", "in increasing order")
        sums = np.array([record.array(name, (len(counts), size)).T for name in ("coef", "variance")])
        tests = record.array("scores", (len(TESTS), size)), record.array("covariances", (len(TESTS), size, size))
        steps = Steps(counts.T, sums[0], sums[1], sums[:, :, -1:].sum(axis=2), np.zeros(0), *tests)
        increments = {"time": time, "step": inner.array("step", (len(time), size))}
        increments["covariance"] = inner.array("covariance", (len(time), size, size))
        numbers = record.number("last_time"), record.integer("n_skipped"), record.number("end")
        only_at = record.array("only_at", (None,)) if record.has("only_at") else None
        model = cls(record.number("min_at_risk"), record.has("clustered") and record.flag("clustered"))
        return model, AdditiveDetails(free, [steps], *numbers, increments, only_at)

    def _increments(self, state: FitState, times: Floats | None, most: int = MOST_NUMBERS) -> Block:
        """The steps with their whole covariances, which the fit does not keep. With `times`, added up between those."""
        own: AdditiveDetails = state.details
        own.require(times)
        n_steps = sum(steps.counts.shape[1] for steps in own.steps)
        check_size(min(n_steps, n_steps if times is None else len(times)) * (int(own.free.sum()) + 1) ** 2, most)
        known: Block | None = own.increments or state.cache.get("increments")
        if known is None:
            with state.rows() as rows:
                estimator = LeastSquares.of(rows, own.free, rows.blocks.sum(cohort_squares), self.min_at_risk)
                chunks = estimator.increments(state.means[own.free[1:]])
                known = concatenate([steps if times is None else merged(steps, times) for steps in chunks][::-1])
            if times is None:
                state.cache["increments"] = known
        return known if times is None else merged(known, times)
