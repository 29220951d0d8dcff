"""The partial likelihood of a multi-state model: the sum of one Cox likelihood for each transition.

A transition's rows are those spent in the state that it leaves. Any other way out of that state censors them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.breaks import rounded
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.engine.blocks import Block, Blocks
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.row_values import RowValues
from survsql.fitting.likelihood import Geometry, Likelihood
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.numerics.newton import Evaluation

PATH_ARRAYS = ("from_state", "to_state", "arrived")


def transition_rows(rows: ModelRows, source: int, target: int, *, reset: bool) -> ModelRows | None:
    """The rows at risk of a transition, with it as their event. None if nobody makes it."""
    store, decimals = new_store(rows.cohort.session), rows.cohort.study.time_decimals

    def at_risk(block: Block) -> tuple[dict[str, Any], int]:
        chosen = block["from_state"] == source
        found = {name: block[name][chosen] for name in block if name not in PATH_ARRAYS}
        found |= {"x": np.asfortranarray(found["x"]), "event": block["to_state"][chosen] == target}
        if reset and "arrived" in block:
            found |= {name: rounded(found[name] - block["arrived"][chosen], decimals) for name in ("entry", "time")}
        return store.keep_block(found) if chosen.any() else {}, int(found["event"].sum())

    kept = list(rows.blocks.map(at_risk))
    if not any(n_events for _, n_events in kept):
        return None
    blocks = Blocks(store, (stored for stored, _ in kept if stored))
    return replace(rows, blocks=blocks, n_rows=blocks.n_rows, event_sums=None)


def count_moves(block: Block, moves: Sequence[tuple[int, int]]) -> Floats:
    """How many make each transition."""
    return np.array([frequency(block)[(block["from_state"] == a) & (block["to_state"] == b)].sum() for a, b in moves])


class Transition(NamedTuple):
    """One transition's rows and likelihood. `matrix` times the model's parameters gives its coefficients."""

    rows: ModelRows
    likelihood: PartialLikelihood
    matrix: Floats


@dataclass(frozen=True)
class TransitionsLikelihood(Likelihood):
    """The sum over the transitions that somebody makes."""

    parts: Sequence[Transition]

    @property
    def event_weight(self) -> float:
        return sum(part.likelihood.event_weight for part in self.parts)

    def loglik(self, parameters: Floats) -> float:
        return sum(own.loglik(matrix @ parameters) for _, own, matrix in self.parts)

    def score(self, parameters: Floats, wanted: Bools) -> Floats:
        scores = [own.score(matrix @ parameters, matrix @ wanted > 0) @ matrix for _, own, matrix in self.parts]
        return np.asarray(np.sum(scores, axis=0))

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        return self._added([own.evaluate(matrix @ parameters) for _, own, matrix in self.parts])

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        """A coefficient's scale is that of its column among the events that it acts on."""
        found = [own.geometry(matrix @ point, np.ones(len(matrix), bool)) for _, own, matrix in self.parts]
        first = self._added([each.first for each in found if each.first is not None])
        squares = np.sum([each.magnitude @ part.matrix for each, part in zip(found, self.parts, strict=True)], axis=0)
        events = np.sum([own.event_weight * matrix.sum(axis=0) for _, own, matrix in self.parts], axis=0)
        return Geometry(first.information, squares, np.sqrt(np.abs(squares) / np.where(events > 0, events, 1)), first)

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        """A row's score is split between the transitions that it is at risk of."""
        scores = [own.row_scores(matrix @ parameters).then(partial(_placed, matrix)) for _, own, matrix in self.parts]

        def each(visit: Callable[[Blocks, Callable[[Block], Floats]], Any]) -> Iterator[Any]:
            return chain.from_iterable(part.each(visit) for part in scores)

        return RowValues(each, sum(part.n_rows for part in scores), scores[0].budget, several=True, split=True)

    def _added(self, found: Sequence[Evaluation]) -> Evaluation:
        size = self.parts[0].matrix.shape[1]
        score, information = np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):
            for own, (_, _, matrix) in zip(found, self.parts, strict=True):
                score += own.score @ matrix
                information += matrix.T @ own.information @ matrix
        return Evaluation(sum(own.loglik for own in found), score, information)


def _placed(matrix: Floats, block: Block, scores: Floats) -> Floats:
    return scores @ matrix
