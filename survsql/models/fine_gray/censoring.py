"""The rows arranged by time of exit, with the chance G(t) of being under observation at t, in each stratum.

A row that fails of another cause at T stays in later risk sets with the weight G(t) / G(T). One factor belongs to the
time and the other to the row, so those risk sets are running sums too.

G is the Kaplan-Meier curve of censoring just before t. As in cmprsk, those who fail at t could be censored at t.
With late entry it is the number at risk over the survival from all causes just before t. That is proportional to
Geskus's (2011) product of the curves of censoring and of entry, which R's `finegray` uses.

Every distinct time of exit is an event time here. A block's `outcome` is one of the codes below, and it gains:

- `failure_place`, `change_place`: where its exit falls in its chunk's two tables; with late entry, the same for its
  entry in `entry_failure_place` and `entry_change_place`;
- `kept`: 1 / G(T) for a competing failure, and 0 for any other row.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.engine.blocks import Block, Stored
from survsql.engine.parallel import ordered_map
from survsql.engine.risk_sets.chunks import TimeChunk, frequency, real_rows
from survsql.engine.risk_sets.sums import RiskSets, RiskSums
from survsql.engine.row_values import RowValues
from survsql.models.fine_gray.places import Places
from survsql.numerics.sums import running, sum_by_index

T = TypeVar("T")

CENSORED, FAILED, COMPETING, ENTRY_CORRECTION = range(4)
_NOBODY = 1e-10  # a share of the risk set this small is rounding error


class _Tagged(NamedTuple):
    chunk: TimeChunk
    table: dict[str, Stored]
    failures: Places
    changes: Places


@dataclass(frozen=True)
class Timeline:
    """Time chunks of rows, each with two tables.

    Its `failures` are the times of failure of the cause of interest: `stratum`, `time`, `n_event`, and `observed`,
    which is G. Its `changes` are the times of censoring or, if it `is_truncated`, of every exit: `n_risk`, `n_leaving`
    (the censored; if truncated, those who fail of any cause), and the places of the last failures `earlier` than it
    and `reached` by it.
    """

    risk_sets: RiskSets
    tables: list[dict[str, Stored]]
    failures: list[Places]
    changes: list[Places]
    is_truncated: bool
    emptied_at: float | None  # a time at which all at risk in a stratum fail, though others enter it later
    n_by_outcome: Floats  # as `count_outcomes` gives them

    @classmethod
    def of(cls, exits: RiskSets, *, has_entry: bool = False) -> Self:
        """From rows arranged as if every exit were an event."""
        is_truncated, emptied = has_entry and bool(exits.sum_blocks(_count_late)), []
        counted: list[Floats] = []

        def counts(sums: RiskSums) -> dict[str, Stored]:
            size = len(sums.at_risk)
            by_outcome, n_rows = sums.chunk.blocks.sum(lambda block: (_outcomes(block, size), count_outcomes(block)))
            counted.append(n_rows)
            n_leaving = by_outcome[FAILED] + by_outcome[COMPETING] if is_truncated else by_outcome[CENSORED]
            found = {"n_risk": sums.at_risk, "n_leaving": n_leaving, "n_event": by_outcome[FAILED]}
            return sums.chunk.blocks.store.keep_block(found)

        def with_curve() -> Iterator[tuple[TimeChunk, Block]]:
            latest_first, stratum, so_far, last = list(exits.sweep(_unit_risk, counts)), -1, 1.0, (1.0, 0.0)
            for chunk in exits.chunks:
                found, times = {name: array[:] for name, array in latest_first.pop().items()}, chunk.event_times()
                staying = 1 - found["n_leaving"] / found["n_risk"]
                factors = np.append(last[0], staying[:-1])
                factors[times.starts[int(chunk.first_stratum == stratum) :]] = 1
                if is_truncated and (gaps := factors <= _NOBODY).any():
                    emptied.append(float(np.append(last[1], times.time)[gaps.argmax()]))
                    factors[gaps] = 1
                factors[0] *= so_far if chunk.first_stratum == stratum else 1
                curve = running(factors, times.starts, operation=np.multiply)
                stratum, so_far, last = chunk.last_stratum, curve[-1], (staying[-1], times.time[-1])
                yield chunk, found | {"observed": found["n_risk"] / curve if is_truncated else curve}

        tagged = ordered_map(lambda pair: _tagged(*pair, is_truncated), with_curve(), exits.budget.threads)
        chunks, tables, failures, changes = map(list, zip(*tagged, strict=True))
        n_by_outcome = np.sort(counted, axis=0).sum(axis=0)  # the chunks may have ended in any order
        return cls(RiskSets(chunks), tables, failures, changes, is_truncated, min(emptied, default=None), n_by_outcome)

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

        several = len(blocks) > 1
        return RowValues(each, sum(part.n_rows for part in blocks), budget, several, several and self.is_truncated)

    def totals(self, function: Callable[[int], Floats], shape: tuple[int, ...]) -> Floats:
        """Each chunk's totals, for the other chunks to use. A lone chunk's are not needed, and are left at zero."""
        return np.array(list(self.each(function))) if len(self) > 1 else np.zeros((1, *shape))

    def sum(self, index: int, summarise: Callable[[Block], T], *, packed: bool = False) -> T:
        """The sum of a summary over one chunk's blocks, which it may ask for `packed`."""
        return (self.risk_sets.packed if packed else self.risk_sets).chunks[index].blocks.sum(summarise)

    def column(self, index: int, name: str) -> Array:
        """One of a chunk's arrays."""
        return self.tables[index][name][:]

    def continues(self, index: int) -> bool:
        """Whether a chunk's first stratum began in the chunk before."""
        chunks = self.risk_sets.chunks
        return index > 0 and chunks[index - 1].last_stratum == chunks[index].first_stratum

    def from_earlier(self, totals: Floats) -> Floats:
        """From each chunk's total for its last stratum, what each one's first stratum has in earlier chunks."""
        carried = np.zeros_like(totals)
        for i in filter(self.continues, range(len(self))):
            carried[i] = totals[i - 1] + (carried[i - 1] if len(self.failures[i - 1].starts) == 2 else 0)
        return carried

    def from_later(self, totals: Floats) -> Floats:
        """From each chunk's total for its first stratum, what each one's last stratum has in later chunks."""
        carried = np.zeros_like(totals)
        for i in filter(self.continues, reversed(range(len(self)))):
            carried[i - 1] = totals[i] + (carried[i] if len(self.failures[i].starts) == 2 else 0)
        return carried

    def last_times(self, n_strata: int) -> Floats:
        """The end of follow-up in each stratum."""
        end = np.zeros(n_strata)
        for chunk in self.risk_sets.chunks:
            times = chunk.event_times()
            end[times.stratum[times.starts]] = times.time[np.append(times.starts[1:], len(times)) - 1]
        return end

    def displacements(self, n_strata: int) -> Floats | None:
        """What was taken from each stratum's x and offset (strata, p + 1), if they were levelled."""
        found = None
        for chunk in self.risk_sets.chunks:
            if chunk.displacement is not None:
                found = np.zeros((n_strata, chunk.displacement.shape[1])) if found is None else found
                found[np.unique(chunk.stored_times["stratum"][:])] = chunk.displacement[:]
        return found


def count_outcomes(block: Block) -> Floats:
    """The numbers censored, failing of the cause of interest, and failing of another."""
    return np.bincount(block["outcome"], frequency(block), ENTRY_CORRECTION + 1).astype(float)


def _tagged(chunk: TimeChunk, counts: Block, is_truncated: bool) -> _Tagged:
    times, failing = chunk.event_times(), counts["n_event"] > 0
    changing = np.ones(len(times), bool) if is_truncated else counts["n_leaving"] > 0
    (failures, failure_place), (changes, change_place) = (Places.of(on, times.starts) for on in (failing, changing))
    at_failures = {"stratum": times.stratum, "time": times.time} | {k: counts[k] for k in ("n_event", "observed")}
    at_changes = {k: counts[k] for k in ("n_risk", "n_leaving")}
    at_changes |= {"earlier": failure_place - failing} | ({"reached": failure_place} if is_truncated else {})
    table: dict[str, Array] = {}
    for places, place, chosen, columns in (
        (failures, failure_place, np.flatnonzero(failing), at_failures),
        (changes, change_place, np.flatnonzero(changing), at_changes),
    ):
        table |= {name: places.filled(place.take(chosen), values.take(chosen)) for name, values in columns.items()}
    table["n_risk"][changes.starts] = 1
    lookups = {"failure_place": failure_place, "change_place": change_place}
    lookups = {name: np.append(place, np.int32(0)) for name, place in lookups.items()}
    blocks = chunk.blocks.with_columns(partial(_tags, places=lookups, observed=counts["observed"]))
    return _Tagged(replace(chunk, blocks=blocks), chunk.blocks.store.keep_block(table), failures, changes)


def _unit_risk(block: Block) -> tuple[Floats, None]:
    return np.zeros(len(block["weight"])), None


def _count_late(block: Block) -> int:
    return int((block["entry"] > 0).sum())


def _outcome(block: Block) -> Ints:
    outcome = block["outcome"]
    return np.where(real_rows(block), outcome, np.uint8(ENTRY_CORRECTION)) if "start" in block else outcome


def _outcomes(block: Block, size: int) -> Floats:
    place = block["stop"] + np.int32(size + 1) * _outcome(block)
    return sum_by_index(place, 4 * (size + 1), block["weight"]).reshape(4, -1)[:ENTRY_CORRECTION, :size]


def _tags(block: Block, places: dict[str, Ints], observed: Floats) -> Block:
    outcome, tags = _outcome(block), {name: place.take(block["stop"]) for name, place in places.items()}
    if "start" in block:
        tags |= {f"entry_{name}": place.take(block["start"]) for name, place in places.items()} | {"outcome": outcome}
    return tags | {"kept": (outcome == COMPETING) / observed.take(block["stop"], mode="clip")}
