"""The rows arranged by time of exit, with the Kaplan-Meier curve of censoring, G.

A row that fails of another cause at T stays in later risk sets with the weight G(t-) / G(T-). One factor belongs to the
time and the other to the row, so those risk sets are running sums too.

Every distinct time of exit is an event time here. A block's `outcome` is one of the three codes below, and it gains:

- `n_failures`, `n_censorings`: how many of its chunk's times of failure, and of censoring, come at or before its exit;
- `kept`: 1 / G(T-) for a competing failure, and 0 for any other row.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.engine.blocks import Block, Stored
from survsql.engine.parallel import ordered_map
from survsql.engine.risk_sets.sums import RiskSets
from survsql.engine.row_values import RowValues
from survsql.numerics.sums import running, sum_by_index

T = TypeVar("T")

CENSORED, FAILED, COMPETING = 0, 1, 2
_ONE_RUN = np.zeros(1, np.intp)


@dataclass(frozen=True)
class Timeline:
    """Bands of rows, each with these arrays.

    At its times of failure of the cause of interest: `time`, `n_event`, and `uncensored`, which is G(t-).
    At its times of censoring: `n_censor`, `n_risk`, and `n_earlier`, the number of its times of failure before.
    """

    risk_sets: RiskSets
    tables: list[dict[str, Stored]]
    last_time: float

    @classmethod
    def of(cls, exits: RiskSets) -> Self:
        """From rows arranged as if every exit were an event. As in R, those who fail at t could be censored at t."""
        chunks, threads = exits.chunks, exits.budget.threads
        later = after(np.array([chunk.stored_times["weight"][:].sum() for chunk in chunks]))

        def counts(index: int) -> tuple[Floats, Floats, Floats]:
            leaving = chunks[index].stored_times["weight"][:]
            n_censor, n_event = chunks[index].blocks.sum(partial(_outcomes, size=len(leaving)))
            return n_censor, n_event, np.cumsum(leaving[::-1])[::-1] + later[index]

        def with_curve() -> Iterator[tuple[int, Floats, Floats, Floats, Floats]]:
            so_far = 1.0
            for index, (n_censor, n_event, n_risk) in enumerate(ordered_map(counts, range(len(chunks)), threads)):
                curve = np.cumprod(np.append(so_far, 1 - n_censor / n_risk))
                so_far = curve[-1]
                yield index, n_censor, n_event, n_risk, curve[:-1]

        def tagged(found: tuple[int, Floats, Floats, Floats, Floats]) -> tuple[object, dict[str, Stored]]:
            index, n_censor, n_event, n_risk, uncensored = found
            chunk, failing, censoring = chunks[index], n_event > 0, n_censor > 0
            failures, censorings = (np.cumsum(flags, dtype=np.int32) for flags in (failing, censoring))
            tag = partial(_tags, failures=failures, censorings=censorings, uncensored=uncensored)
            table: dict[str, Array] = {
                "time": chunk.stored_times["time"][:][failing],
                "n_event": n_event[failing],
                "uncensored": uncensored[failing],
                "n_censor": n_censor[censoring],
                "n_risk": n_risk[censoring],
                "n_earlier": (failures - failing)[censoring],
            }
            return replace(chunk, blocks=chunk.blocks.with_columns(tag)), chunk.blocks.store.keep_block(table)

        new_chunks, tables = zip(*ordered_map(tagged, with_curve(), threads), strict=True)
        return cls(RiskSets(list(new_chunks)), list(tables), float(chunks[-1].stored_times["time"][:][-1]))

    def __len__(self) -> int:
        return len(self.tables)

    def each(self, function: Callable[[int], T]) -> Iterator[T]:
        """A function of a chunk's number, for every chunk in order of time."""
        return ordered_map(function, range(len(self)), self.risk_sets.budget.threads)

    def row_values(self, functions: Callable[[], Iterable[Callable[[Block], T]]]) -> RowValues[T]:
        """Values for each row, from a function of a block for each chunk, in order of time."""
        blocks, budget = [chunk.blocks for chunk in self.risk_sets.chunks], self.risk_sets.budget

        def each(visit: Callable[..., Any]) -> Iterator[Any]:
            return ordered_map(lambda pair: visit(*pair), zip(blocks, functions(), strict=True), budget.threads)

        return RowValues(each, sum(part.n_rows for part in blocks), budget, several=len(blocks) > 1)

    def totals(self, function: Callable[[int], Floats], shape: tuple[int, ...]) -> Floats:
        """Each chunk's totals, for the other chunks to use. A lone chunk's are not needed, and are left at zero."""
        return np.array(list(self.each(function))) if len(self) > 1 else np.zeros((1, *shape))

    def sum(self, index: int, summarise: Callable[[Block], T]) -> T:
        """The sum of a summary over one chunk's blocks."""
        return self.risk_sets.chunks[index].blocks.sum(summarise)

    def column(self, index: int, name: str) -> Array:
        """One of a chunk's arrays."""
        return self.tables[index][name][:]


def up_to(values: Floats, start: Floats | float = 0.0) -> Floats:
    """`start` plus the sums of the first 0, 1, ..., n rows."""
    sums = np.empty((len(values) + 1, *values.shape[1:]))
    sums[0], sums[1:] = start, values
    return running(sums, _ONE_RUN)


def onward(values: Floats, start: Floats | float = 0.0) -> Floats:
    """`start` plus the sums of all but the first 0, 1, ..., n rows."""
    sums = np.empty((len(values) + 1, *values.shape[1:]))
    sums[-1], sums[:-1] = start, values
    return running(sums, _ONE_RUN, backward=True)


def before(values: Floats) -> Floats:
    """For each row, the sum of those before it."""
    return up_to(values)[:-1]


def after(values: Floats) -> Floats:
    """For each row, the sum of those after it."""
    return onward(values)[1:]


def _outcomes(block: Block, size: int) -> tuple[Floats, Floats]:
    place = block["stop"] + np.int32(size) * block["outcome"]
    sums = sum_by_index(place, 3 * size, block["weight"]).reshape(3, size)
    return sums[CENSORED], sums[FAILED]


def _tags(block: Block, failures: Ints, censorings: Ints, uncensored: Floats) -> Block:
    time_index = block["stop"]
    return {
        "n_failures": failures.take(time_index),
        "n_censorings": censorings.take(time_index),
        "kept": (block["outcome"] == COMPETING) / uncensored.take(time_index),
    }
