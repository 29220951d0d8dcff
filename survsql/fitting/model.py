"""A model is a value: it says how its likelihood and its predictions follow from rows, and how it prints and saves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.formula.design import Design, Intercept
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rules import Tally
from survsql.errors import DataError, count_of
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.fitting.predictor import Linear, Predictor, Request, RowSql
from survsql.fitting.records import Record
from survsql.numerics.newton import Maximum

if TYPE_CHECKING:
    from survsql.fitting.problem import Problem
    from survsql.fitting.state import FitState

TESTS = ("likelihood-ratio", "wald", "score")
CURVE_METHODS = ("survival", "quantiles", "restricted_mean", "adjusted_curves", "brier_score")

_FARTHEST = 300  # in log risk: beyond this, a risk relative to x = 0 is near the end of floating point's range


@dataclass(frozen=True)
class Model:
    """The base of every model. Its fields are the options that it was asked for with.

    A model must supply `likelihood`, `predictor` and `title`. The rest describes a model of the log hazard with one
    formula and no intercept, and is overridden where a model differs.
    """

    kind: ClassVar[str]  # its name in a saved file
    name: ClassVar[str]  # and in the manual
    intercept: ClassVar[Intercept] = "absorbed"  # what `- 1` in a formula means
    stems: ClassVar[tuple[str, ...]] = ("covariate",)  # for each formula, the stem of its fields' names
    prefixes: ClassVar[tuple[str, ...]] = ("",)  # and the prefix of its terms
    always_robust: ClassVar[bool] = False
    has_risk_sets: ClassVar[bool] = False  # whether its likelihood arranges the rows by event time
    may_reread: ClassVar[bool] = True  # whether rows beyond the budget may be read again, in place of a copy
    is_binomial: ClassVar[bool] = False  # whether a row is one trial, whose expected events are a probability
    linear_kinds: ClassVar[tuple[str, ...]] = ("linear", "risk")  # of `predict`
    sql_kinds: ClassVar[tuple[str, ...]] = ("survival",)  # that `to_sql` has besides
    forms: ClassVar[tuple[str, ...]] = ("exponential",)  # of survival from the baseline
    survival_label: ClassVar[str] = "Survival probability"  # on the axis of a figure
    more_residuals: ClassVar[tuple[str, ...]] = ("partial",)  # besides those that every likelihood gives

    # Fitting

    def layout(self, widths: tuple[int, ...]) -> Layout:
        """Where the parameters are, for formulas with so many columns."""
        return Layout(widths)

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        """A name for each parameter."""
        return designs[0].names

    def terms(self, designs: tuple[Design, ...], layout: Layout) -> dict[str, list[int]]:
        """Where each term's coefficients are. Other parameters, such as an intercept, stay in every test's null."""
        found: dict[str, list[int]] = {}
        for prefix, design, part in zip(self.prefixes, designs, layout.parts, strict=True):
            for term in design.terms:  # `x` and `C(x)` have one label
                places = found.setdefault(prefix + design.term_label(term), [])
                places += (part.slopes.start + j for j in design.columns_of(term))
        return found

    def arrays(self, cohort: Cohort) -> dict[str, str]:
        """The SQL of any further arrays that the likelihood needs in its blocks."""
        return {}

    def needs_row_numbers(self, cohort: Cohort) -> bool:
        """Whether a robust variance must find the parts of each row's score by its number."""
        return False

    @property
    def starts_from_sample(self) -> bool:
        """Whether a sample of many rows gives the search a useful start."""
        return True

    def check(self, rows: ModelRows) -> None:
        """Refuse rows that the model cannot be fitted to."""
        if not rows.tally.n_events:
            event = rows.cohort.fields["event"].text
            raise DataError(f"There are no events in {count_of(rows.tally.n, 'row')}. Check event {event!r}.")

    def likelihood(self, rows: ModelRows, layout: Layout) -> Likelihood:
        """The likelihood of some rows."""
        raise NotImplementedError

    def tally(self, problem: "Problem") -> Tally:
        """The counts to report. It may still refuse the rows, now that the likelihood has counted them."""
        return problem.rows.tally

    def event_sql(self, cohort: Cohort) -> str:
        """SQL for how many of the events that `tally` counts a row has."""
        return f"event * (1 - {self.scored_arrays().get('competing', 0)})"

    def running_away(self, maximum: Maximum, layout: Layout) -> Bools:
        """Which parameters are infinite, where the model knows of more than the search saw."""
        return maximum.infinite

    def details(self, problem: "Problem", found: Maximum) -> Any:
        """Whatever else the result needs from the rows. `found` has the likelihood's own parameters."""
        return None

    @property
    def uses_other_information(self) -> bool:
        """Whether standard errors come from the likelihood's `information`, and not from the search's last step."""
        return False

    # What a fit allows

    def unsupported(self, state: "FitState | None" = None) -> Mapping[str, str]:
        """Why methods have no meaning for this model, or for one fit of it. It also makes the manual's table.

        Besides methods there are "hazard_residuals" and "score_residuals", the options "after" and "against",
        "own_outcomes" for judging predictions by the outcome of the fit, and "selection".
        """
        return {}

    def valid_tests(self, state: "FitState") -> tuple[str, ...]:
        """The tests that hold, the preferred one first."""
        return TESTS if state.robust is None else ("wald",)

    def n_parameters(self, state: "FitState") -> int | None:
        """What Akaike's criterion counts; None where it does not hold."""
        return int(state.maximum.free.sum()) if state.robust is None else None

    @property
    def has_errors(self) -> bool:
        """Whether the estimates have standard errors, which penalised ones do not."""
        return True

    def is_usable(self, state: "FitState") -> bool:
        """Whether predictions can be trusted, and have limits."""
        return state.maximum.converged

    # Predicting

    def predictor(self, state: "FitState", request: Request) -> Predictor:
        """What gives the curves of new rows."""
        raise NotImplementedError

    def known_times(self, state: "FitState") -> Floats | None:
        """The only times at which a model predicts, if it was saved with `times`."""
        return None

    def linear(self, state: "FitState", kind: str, reference: str) -> Linear:
        """The linear predictor or, for "risk", the log hazard ratio to a row at "zero" or at the "mean"."""
        if kind == "linear" and reference == "zero" and state.layout.n_intercepts:
            return state.absolute(0)
        return self.relative(state, reference, kind, np.eye(state.layout.size)[state.layout.is_slope])

    def relative(self, state: "FitState", reference: str, kind: str, jacobian: Floats, factor: float = 1.0) -> Linear:
        """`factor` times the first formula's x'b and offset, less a reference row's. `jacobian` is the slopes'."""
        first = state.layout.parts[0]
        slopes, covariance = np.zeros(len(state.means)), np.zeros((1 + len(state.means),) * 2)
        slopes[first.columns], own = factor * state.maximum.estimate[first.slopes], jacobian[first.columns]
        if has_limits := self.is_usable(state) and self.has_errors:
            covariance[1 : 1 + len(own), 1 : 1 + len(own)] = own @ state.variance @ own.T
        origin, offset = (state.means, state.mean_offset) if reference == "mean" else (0 * state.means, 0.0)
        if kind == "risk" and abs(far := (state.means - origin) @ slopes + state.mean_offset - offset) > _FARTHEST:
            raise DataError(
                f"The average row has exp({far:.6g}) times the risk of a row with every covariate at zero, "
                "which is too extreme to compute with. Use reference='mean'."
            )
        return Linear(slopes, origin, -factor * offset, factor, covariance if has_limits else None)

    def risk_score(self, state: "FitState") -> Linear:
        """A score that is higher for rows that are expected to fail sooner. Its constant does not matter."""
        return self.linear(state, "linear", "mean")

    def other_sql(self, state: "FitState", kind: str, sql: RowSql) -> str:
        """SQL for one of `sql_kinds` that takes no time."""
        raise NotImplementedError

    def add_outcome(self, cohort: Cohort, event: str) -> None:
        """Add the fields that say how follow-up ended, to rows that the model is to be judged on."""
        cohort.add(Field("event", event, "event"))

    def scored_arrays(self) -> dict[str, str]:
        """The SQL of further arrays for judging predictions: `competing`, for a failure of another cause."""
        return {}

    def event_paths(self, problem: "Problem", parameters: Floats, n_groups: int) -> Any:
        """Risk groups' observed and expected events as time passes, if the model has risk sets to give them."""
        return None

    # Printing and saving

    @property
    def ratio(self) -> str:
        """What the exponential of a coefficient is called."""
        return "hazard_ratio"

    def ratio_heading(self, ratio: str) -> str:
        """What tables for a paper and figures call the column `ratio`."""
        return ratio

    def has_ratio(self, state: "FitState") -> Bools:
        """Which parameters are logarithms of ratios. The exponentials of the others mean nothing."""
        return np.ones(state.layout.size, bool)

    def title(self, state: "FitState") -> str:
        """The first line of a report, before the level of the limits."""
        raise NotImplementedError

    def notes(self, state: "FitState") -> list[str]:
        """The lines under a report's table, before any problems."""
        return [f"Log-likelihood = {state.maximum.loglik:.4f}"]

    def doubts(self, state: "FitState") -> list[str]:
        """Sentences about problems that only this model can have."""
        return []

    def remedy(self, state: "FitState") -> str:
        """What to do about an infinite coefficient."""
        return "Merge sparse levels, or drop the term."

    def saved(self, state: "FitState", times: Floats | None) -> dict[str, Any]:
        """The model's options and details, for a file. With `times`, a baseline may be kept at those times only."""
        raise NotImplementedError

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, Any]:
        """The model and its details from what `saved` gave, for a fit with so many columns and these strata."""
        raise NotImplementedError
