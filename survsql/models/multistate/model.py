"""A Cox model for each transition between several states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.causes import Causes, Code
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.reshaping.histories import path_arrays, state_named
from survsql.data.rows.model_rows import ModelRows
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import take
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Request
from survsql.fitting.problem import Problem
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.cox.baseline import estimate_baseline, last_times
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.cox.model import Cox
from survsql.models.cox.weight_scale import warn_of_scale, weight_scale
from survsql.models.multistate.effects import Coefficient, Effects, Move, arrow
from survsql.models.multistate.forward import Forward
from survsql.models.multistate.jumps import Clock
from survsql.models.multistate.likelihood import Transition, TransitionsLikelihood, count_moves, transition_rows
from survsql.models.multistate.predictor import StateProbabilities, jump_table
from survsql.models.multistate.reset import Reset
from survsql.numerics.newton import Maximum
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.saved_baseline import MOST_NUMBERS, baseline_state, restored_baseline

CLOCKS, TIES = ("forward", "reset"), ("efron", "breslow")

_SEVERAL = "Each transition has a linear predictor of its own. Use table, contrast or probabilities."
_BY_TRANSITION = "A row has a residual for each transition that it could make. Fit cox to one transition's rows."
_UNSUPPORTED = {
    **dict.fromkeys(("predict", "ratio", "effect", "variance_inflation", "levels", "prognostic_index"), _SEVERAL),
    **dict.fromkeys(("residuals", "hazard_residuals", "score_residuals", "goodness_of_fit"), _BY_TRANSITION),
    "concordance": "Risks depend on every transition, so curves can cross: no one score orders them. Use auc.",
    "to_sql": "A probability is a product over every event time, which has no short form.",
    "selection": "A term may matter to one transition and not to another. Test it with tests or contrast.",
    "against": "Its coefficients belong to transitions. Use tests(terms), or contrast to compare two.",
}
_SEVERAL_ROWS = "A subject's outcome is spread over several rows. Measures of prediction need a fit without id."
_OTHER_STARTS = "The subjects do not all start in the state that it predicts from."
_WITH_ID = {
    **dict.fromkeys(("concordance", "brier_score"), _SEVERAL_ROWS),
    "own_survival": "A subject's outcome is spread over several rows.",
    "own_rows": "A subject with more rows would count for more. Give newdata, with a row for each subject.",
}


class MultiStateDetails(NamedTuple):
    """What a multi-state fit knows besides its estimates."""

    null_loglik: float
    n_events: Floats  # of each transition
    baselines: list[Baseline | None] | None = None  # those of a saved model, with None for a transition not made


@dataclass(frozen=True)
class MultiStateCox(Model):
    """Proportional hazards, with a baseline of its own for each transition in each stratum.

    Predictions are for one who starts in the state `start`, or else in `first`. "Survival" is not being in the state
    `of` or, without one, not being in any absorbing state.
    """

    kind = "multistate-cox"
    may_reread = False  # each scan would sort the rows by subject, and each transition copies its own in any case
    name = "multi-state Cox"
    forms = ("exponential", "product")

    states: tuple[str, ...]
    moves: tuple[tuple[int, int], ...]
    censored: Code | None
    has_id: bool
    first: int | None  # everyone's first state; None if there are several
    clock: str = "forward"
    ties: str = "efron"
    of: int | None = None
    start: int | None = None
    effects: Effects = Effects((), (0, 0))  # noqa: RUF009 (it is frozen)

    @property
    def named_moves(self) -> list[Move]:
        """The transitions, by the names of their states."""
        return [(self.states[source], self.states[target]) for source, target in self.moves]

    @property
    def survival_label(self) -> str:  # type: ignore[override]
        """On the axis of a figure."""
        return "Survival probability" if self.of is None else f"One less the probability of {self.states[self.of]}"

    def asked(self, of: Code | None, from_state: Code | None) -> Self:
        """The model, predicting for these states where they are given."""
        target = self.of if of is None else state_named("of", of, self.states)
        if target is not None and target in self._left:
            raise DataError(
                f"of: subjects leave the state {self.states[target]!r}, so the chance of being in it can fall, and is "
                "not a risk. For that chance, leave out of and use probabilities or time_in_state. For the risk of "
                "ever entering the state, fit to each subject's rows up to that entry."
            )
        start = self.start if from_state is None else state_named("from_state", from_state, self.states)
        return replace(self, of=target, start=start)

    @property
    def _left(self) -> list[int]:
        """The states that somebody leaves."""
        return [source for source, target in self.moves if source != target]

    # Fitting

    def layout(self, widths: tuple[int, ...]) -> Layout:
        """No parameter is the one slope of a column."""
        return Layout((0,), n_shapes=len(self.effects.coefficients))

    def names(self, designs: tuple[Design, ...]) -> list[str]:
        return [f"{designs[0].names[each.column]} on {arrow(each.move)}" for each in self.effects.coefficients]

    def terms(self, designs: tuple[Design, ...], layout: Layout) -> dict[str, list[int]]:
        """A term has its coefficients in all the transitions."""
        found: dict[str, list[int]] = {}
        for place, each in enumerate(self.effects.coefficients):
            found.setdefault(designs[0].term_label(designs[0].columns[each.column].term), []).append(place)
        return found

    def add_outcome(self, cohort: Cohort, event: str) -> None:
        """The fields `cause`, for the state that is entered, and `event`, for any transition."""
        Causes.read(cohort, event, self.censored)

    def arrays(self, cohort: Cohort) -> dict[str, str]:
        return path_arrays(cohort, self.states, self.first or 0)

    def scored_arrays(self) -> dict[str, str]:
        if self.of is None:
            return {}
        name = literal(self.states[self.of])
        is_same = f"cause::VARCHAR = {name} OR (typeof(cause) <> 'VARCHAR' AND {_number('cause')} = {_number(name)})"
        return {"competing": f"coalesce(event = 1 AND NOT coalesce({is_same}, false), false)::UTINYINT"}

    def needs_row_numbers(self, cohort: Cohort) -> bool:
        return cohort.has("sampling_weight") and not cohort.has("cluster")

    def check(self, rows: ModelRows) -> None:
        super().check(rows)
        causes = Causes.read(rows.cohort, rows.cohort.fields["cause"].text, self.censored)
        causes.check_censored(rows.cohort, 1)

    def likelihood(self, rows: ModelRows, layout: Layout) -> TransitionsLikelihood:
        pairs = zip(self._rows(rows), self.effects.matrices, strict=True)
        parts = [Transition(own, PartialLikelihood.of(own, self.ties), matrix) for own, matrix in pairs if own]
        return TransitionsLikelihood(parts)

    def details(self, problem: Problem, found: Maximum) -> MultiStateDetails:
        counts = problem.rows.blocks.sum(partial(count_moves, moves=self.moves))
        return MultiStateDetails(problem.likelihood.loglik(np.zeros(len(found.free))), counts)

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        found = _UNSUPPORTED | (_WITH_ID if self.has_id else {})
        if not self.has_id and (self.first is None or self.start not in (None, self.first)):
            found |= dict.fromkeys(("concordance", "brier_score"), _OTHER_STARTS)
        if self.clock == "reset" and self.has_id:
            found["after"] = "With clock='reset', what follows depends on the time since arrival. Use from_state."
        return found

    # Predicting

    def predictor(self, state: FitState, request: Request) -> StateProbabilities:
        if (start := self.first if self.start is None else self.start) is None:
            raise DataError(
                "The subjects start in several states. Say which one to predict from, with from_state in "
                "probabilities or in for_state."
            )
        baselines, moves, k = self._baselines(state), np.array(self.moves), len(self.states)
        table, known = jump_table(baselines, len(state.means)), [each for each in baselines if each is not None]
        end, product = known[0].end, request.form == "product"
        clock: Clock = Forward(k, start, product)
        if self.clock == "reset" and self.has_id:
            clock = Reset.of(k, start, product, table["time"], end.max())
        else:  # a move from a state to itself changes nothing
            table = take(table, (moves[:, 0] != moves[:, 1])[table["transition"]])
        matrices, has_limits = self.effects.matrices, request.limits and self.is_usable(state)
        return StateProbabilities(
            clock=clock,
            table=table,
            moves=moves,
            coefficients=matrices @ state.maximum.estimate,
            loadings=matrices @ _root(state.variance) if has_limits else None,
            means=state.means,
            mean_offset=state.mean_offset,
            ended=self._ended(),
            end=end,
            labels=known[0].strata,
        )

    def _ended(self) -> Bools:
        numbers = np.arange(len(self.states))
        return ~np.isin(numbers, self._left) if self.of is None else np.isin(numbers, self.of)

    def _rows(self, rows: ModelRows) -> list[ModelRows | None]:
        return [transition_rows(rows, *move, reset=self.clock == "reset") for move in self.moves]

    def _baselines(self, state: FitState) -> list[Baseline | None]:
        """Each is known until the last follow-up in any state."""
        known: list[Baseline | None] | None = state.details.baselines or state.cache.get("baselines")
        if known is None:
            known, scales, means = [], [], (state.means, state.mean_offset)
            with state.rows() as rows:
                end = last_times(rows, Strata.of(rows))
                for own, beta in zip(self._rows(rows), self.effects.matrices @ state.maximum.estimate, strict=True):
                    if own is None:
                        known.append(None)
                        continue
                    known.append(replace(estimate_baseline(own, beta, self.ties, *means, product=False), end=end))
                    scales.append(weight_scale(own))
            warn_of_scale(float(np.median(scales)), "The standard errors and limits of predicted curves")
            state.cache["baselines"] = known
        return known

    # Printing and saving

    def title(self, state: FitState) -> str:
        ways = [f"clock {self.clock}"] * self.has_id + [f"{self.ties.capitalize()} ties"]
        ways += ["robust variance"] * (state.robust is not None)
        return f"Cox models of {'the transitions' if self.has_id else 'the cause-specific hazards'} ({', '.join(ways)})"

    def notes(self, state: FitState) -> list[str]:
        counts = (f"{arrow(move)}: {n:,.12g}" for move, n in zip(self.named_moves, state.details.n_events, strict=True))
        return [*counts, *Cox().notes(state)]

    def remedy(self, state: FitState) -> str:
        return "Share the term between transitions with shared, or leave it out of that one with without."

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        baselines, width = self._baselines(state), len(state.means)
        if times is not None:
            raise DataError("The probabilities of states need every event time. Save the model without times.")
        if (steps := sum(each.n_steps for each in baselines if each is not None)) * (width + 5) > MOST_NUMBERS:
            raise DataError(
                f"The baselines have {steps:,} steps, too many to save. Round the times with time_decimals."
            )
        return {
            "states": self.states,
            "moves": self.moves,
            "censored": "" if self.censored is None else str(self.censored),
            **{name: getattr(self, name) for name in ("has_id", "first", "clock", "ties", "of", "start")},
            "coefficients": [each._asdict() for each in self.effects.coefficients],
            "null_loglik": state.details.null_loglik,
            "n_events": state.details.n_events,
            "baselines": [{} if each is None else baseline_state(each, width) for each in baselines],
        }

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, MultiStateDetails]:
        states = tuple(record.texts("states"))
        moves = tuple((a, b) for a, b in _places(record, "moves", (None, 2), len(states)))
        first, of, start = (
            _places(record, name, (), len(states)) if record.has(name) else None for name in ("first", "of", "start")
        )
        coefficients = []
        for each in record.records("coefficients"):
            each.require(len(move := each.texts("move")) == 2, "move", "two states")
            transitions = tuple(_places(each, "transitions", (None,), len(moves)))
            coefficients.append(Coefficient(_places(each, "column", (), width), (move[0], move[1]), transitions))
        listed = record.records("baselines")
        baselines = [restored_baseline(each, width, strata, complete=False) if each.names else None for each in listed]
        is_whole = len(listed) == len(moves) and any(baselines) and all(e.has("variance") for e in listed if e.names)
        record.require(is_whole, "baselines", "one for each transition")
        options = record.text("clock", CLOCKS), record.text("ties", TIES), of, start
        effects = Effects(tuple(coefficients), (len(moves), width))
        model = cls(states, moves, record.text("censored"), record.flag("has_id"), first, *options, effects)
        record.require(of not in model._left, "of", "a state that nobody leaves")
        counts = record.array("n_events", (len(moves),))
        return model, MultiStateDetails(record.number("null_loglik", finite=False), counts, baselines)


def _number(sql: str) -> str:
    return f"TRY_CAST({sql} AS DOUBLE)"


def _places(record: Record, name: str, shape: tuple[int | None, ...], count: int) -> Any:
    values = record.array(name, shape)
    record.require(np.isin(values, np.arange(count)).all(), name, f"whole numbers below {count}")
    return values.astype(int).tolist()


def _root(covariance: Floats) -> Floats:
    """L such that L L' is the covariance, which may be singular and have columns of any scale."""
    scale = np.sqrt(np.diag(covariance))
    unit = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
