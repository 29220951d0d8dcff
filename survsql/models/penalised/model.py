"""The penalised Cox model: it predicts as Cox's does, and has no standard errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.fitting.penalties import NO_INFERENCE
from survsql.fitting.records import Record
from survsql.fitting.state import FitState
from survsql.models.cox.model import Cox
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.saved_baseline import baseline_state, restored_baseline
from survsql.results import format_value

TIES = ("efron", "breslow")
CHOICES = ("best", "one-se")


def bare(baseline: Baseline) -> Baseline:
    """A baseline without the risk sets' means of each column, which only limits need."""
    pieces = ({**piece, "mean": piece["mean"][:, :0].copy()} for piece in baseline.pieces())
    return replace(Baseline.of(pieces, baseline.end, baseline.strata), only_at=baseline.only_at, levels=baseline.levels)


class PenalisedDetails(NamedTuple):
    """The path of L penalties, from the largest. The first three fields are those of any Cox fit."""

    null_loglik: float
    tied: bool
    baseline: Baseline | None
    penalties: Floats  # (L,)
    path: Floats  # (L, p) for the columns as given
    logliks: Floats  # (L,) without the penalty
    scale: Floats  # (p,) the columns' standard deviations
    penalised: Bools  # (p,)
    chosen: int
    deviance: Floats | None  # (L,) by cross-validation, and its standard error
    std_err: Floats | None

    @property
    def penalty(self) -> float:
        """The penalty of the fit."""
        return float(self.penalties[self.chosen])


def best_and_simplest(deviance: Floats, std_err: Floats) -> tuple[int, int]:
    """The places of the penalty with the least deviance, and of the largest within one standard error of it."""
    best = int(np.nanargmin(deviance))
    return best, int(np.argmax(deviance <= deviance[best] + std_err[best]))


@dataclass(frozen=True)
class PenalisedCox(Cox):
    """Its fields are the arguments of `penalised`. `penalty` has one value, several to choose from, or none."""

    kind = "penalised-cox"
    name = "Penalised Cox"

    l1_ratio: float = 1.0
    penalty: tuple[float, ...] = ()
    keep: tuple[str, ...] = ()
    n_penalties: int = 50
    folds: int = 10
    choose: str = "best"
    seed: int = 0

    def unsupported(self, state: FitState | None = None) -> Mapping[str, str]:
        return {**super().unsupported(state), **NO_INFERENCE}

    def n_parameters(self, state: FitState) -> None:
        return None

    @property
    def has_errors(self) -> bool:
        return False

    def title(self, state: FitState) -> str:
        penalty = {0: "ridge", 1: "lasso"}.get(self.l1_ratio, f"elastic net, l1_ratio {self.l1_ratio:g}")  # type: ignore[call-overload]
        return f"Penalised Cox proportional hazards ({penalty}, {self.ties.capitalize()} ties)"

    def notes(self, state: FitState) -> list[str]:
        found: PenalisedDetails = state.details
        how = "the best" if self.choose == "best" else "the largest within one standard error of the best"
        chosen = "" if found.deviance is None else f", {how} by cross-validation"
        notes = [f"Penalty = {format_value(found.penalty)}{chosen}"]
        if found.deviance is not None and found.chosen == len(found.penalties) - 1:
            notes.append("That is the smallest penalty that was tried.")
        count = np.count_nonzero(state.maximum.estimate)
        return [*notes, f"{count:,} of {len(state.names):,} coefficients are not zero."]

    def remedy(self, state: FitState) -> str:
        return "Penalise the term, or merge its sparse levels."

    def saved(self, state: FitState, times: Floats | None) -> dict[str, Any]:
        found: PenalisedDetails = state.details
        own = {name: getattr(found, name) for name in found._fields[3:]}
        baseline = self._baseline(state, product=True)
        own |= {"baseline": baseline_state(bare(baseline if times is None else baseline.thinned(times)), 0)}
        return own | {
            "null_loglik": found.null_loglik,
            "ties": self.ties,
            "l1_ratio": self.l1_ratio,
            "choose": self.choose,
        }

    @classmethod
    def restored(cls, record: Record, width: int, strata: tuple[str, ...]) -> tuple[Self, Any]:
        details = record.number("null_loglik"), False, restored_baseline(record.record("baseline"), 0, strata)
        penalties, chosen = record.array("penalties", (None,)), record.integer("chosen")
        record.require(0 <= chosen < len(penalties), "chosen", "a place among the penalties")
        deviance, std_err = (
            record.array(name, penalties.shape, finite=False) if record.has("deviance") else None
            for name in ("deviance", "std_err")
        )
        path, logliks = record.array("path", (len(penalties), width)), record.array("logliks", penalties.shape)
        columns = record.array("scale", (width,)), record.flags("penalised", width)
        model = cls(
            record.text("ties", TIES), l1_ratio=record.number("l1_ratio"), choose=record.text("choose", CHOICES)
        )
        return model, PenalisedDetails(*details, penalties, path, logliks, *columns, chosen, deviance, std_err)
