"""Sums over each event time's risk set, and over each row's time at risk, in passes over blocks.

With late entry both are differences: those who leave later less those who enter later, and the hazard up to exit
less the hazard up to entry. A difference forgets a small term beside a large one. So rows are summed in ranges of
similar risk, and a range counts only at the event times where one of its rows is at risk. Usually there is one range.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.parallel import add, ordered_map, total
from survsql.engine.risk_sets.chunks import TimeChunk
from survsql.engine.risk_sets.event_times import EventTimes
from survsql.numerics.sums import column_sums, exp, running, sum_by_index

T = TypeVar("T")
F = TypeVar("F")

# From a block to each row's log risk (n,), and the values (n, q) to sum with it, if any.
Terms = Callable[[Block], tuple[Floats, Floats | None]]

# By chunk, each risk range's total of some increments over the earlier event times of the chunk's first stratum.
Carried = list[dict[int, Floats]]

_RANGE_WIDTH = 12.0  # of log risk


def takes_packed(terms: F) -> F:
    """Mark `Terms` that can take blocks as they are `packed`, in any sweep."""
    vars(terms)["takes_packed"] = True
    return terms


class _Moments(NamedTuple):
    """Sums by event time: of rows (kept only with late entry), of risk, and of risk times values."""

    rows: Floats | None
    risk: Floats
    values: Floats | None


@dataclass(frozen=True)
class RiskSums:
    """One chunk's sums, by event time. Risk is weight times exp(log risk)."""

    index: int
    chunk: TimeChunk
    event_times: EventTimes
    at_risk: Floats  # (T,) of risk, over those at risk
    at_risk_values: Floats  # (T, q) of risk times values
    failing: Floats  # (T,) the same two over those who fail then
    failing_values: Floats  # (T, q)
    present: dict[int, Bools] | None  # with late entry: where each risk range has a row at risk


class Exposure:
    """Adds up increments given by event time, (T,) or (T, q), over each row's time at risk.

    An entry correction has the exposure before its row entered, and a negative weight: use weight times exposure.
    """

    def __init__(self, sums: RiskSums, increments: Floats, carried: Carried) -> None:
        self._in_ranges = sums.present is not None
        self._tables: dict[int, Floats] = {}
        for risk_range, counted in _by_range(sums, increments).items():
            table = running(counted, sums.event_times.starts)
            table[sums.event_times.first_run] += carried[sums.index].get(risk_range, 0.0)
            self._tables[risk_range] = np.concatenate(
                [table, np.zeros_like(table[:1])]
            )  # the last: rows with no event time

    def of(self, block: Block, log_risk: Floats) -> Floats:
        """Each row's total. `log_risk` must be what the sums were made with."""
        if not self._in_ranges:
            return self._tables[0].take(block["stop"], axis=0)
        result = np.empty((len(log_risk), *next(iter(self._tables.values())).shape[1:]))
        for risk_range, rows in _risk_ranges(log_risk):
            table = self._tables[risk_range]
            result[rows] = table.take(block["stop"][rows], axis=0) - table.take(block["start"][rows], axis=0)
        return result


class RiskSets:
    """A cohort's rows arranged by event time."""

    def __init__(self, chunks: list[TimeChunk]) -> None:
        self.chunks = chunks
        self.budget = chunks[0].blocks.store.budget

    @property
    def is_levelled(self) -> bool:
        """Whether each stratum's covariates were moved to the means. See `levelled`."""
        return self.chunks[0].displacement is not None

    @property
    def packed(self) -> "RiskSets":
        """The same risk sets, for passes that can take their blocks `packed`."""
        return self._packed if self.chunks[0].blocks.is_sparse else self

    @cached_property
    def _packed(self) -> "RiskSets":
        return RiskSets([replace(chunk, blocks=chunk.blocks.packed) for chunk in self.chunks])

    def sweep(self, terms: Terms, visit: Callable[[RiskSums], T], *, tied_only: bool = False) -> Iterator[T]:
        """What `visit` makes of each chunk's sums, from the last chunk to the first. It may pass over `chunk.blocks`.

        With `tied_only`, the sums over those who fail may be left at zero where there is one event, which saves time.
        """
        latest_first = reversed(range(len(self.chunks)))
        own = ordered_map(lambda i: _ChunkSums(i, self.chunks[i], terms, tied_only), latest_first, self.budget.threads)

        def with_later_rows() -> Iterator[_ChunkSums]:
            later: _ChunkSums | None = None
            for sums in own:
                if later is not None and later.chunk.first_stratum == sums.chunk.last_stratum:
                    sums.inherited = later.carry
                if sums.index:  # the first chunk has none to carry to
                    sums.settle()
                later = sums
                yield sums

        return ordered_map(lambda sums: visit(sums.finish()), with_later_rows(), self.budget.threads)

    def carried(self, terms: Terms, increments: Callable[[RiskSums], Floats]) -> Carried:
        """What an `Exposure` to these increments needs from earlier chunks. It costs a sweep if there are any."""
        if not any(chunk.last_stratum == after.first_stratum for chunk, after in pairwise(self.chunks)):
            return [{} for _ in self.chunks]
        return self._carry(list(self.sweep(terms, lambda sums: _last_stratum_totals(sums, increments(sums))))[::-1])

    def integral(self, terms: Terms, increments: Callable[[RiskSums], tuple[Floats, Floats]]) -> Floats:
        """The sum over rows of risk times exposure times values, in one sweep and with no sums of values by event time.

        `increments` gives those by event time (T,), and Efron's correction to them for a row that fails then (T + 1,).
        """
        none: Carried = [{} for _ in self.chunks]

        def visit(sums: RiskSums) -> tuple[Floats, dict[int, Floats], dict[int, Floats]]:
            steps, efron_correction = increments(sums)
            continued = sums.index > 0 and self.chunks[sums.index - 1].last_stratum == sums.chunk.first_stratum
            first_run = sums.event_times.first_run.stop if continued else 0
            summarise = partial(_block_integral, terms, Exposure(sums, steps, none), efron_correction, first_run)
            return *sums.chunk.blocks.sum(summarise), _last_stratum_totals(sums, steps)

        found = list(self.sweep(lambda block: (terms(block)[0], None), visit, tied_only=True))
        own, exposed, totals = zip(*found[::-1], strict=True)
        earlier = zip(self._carry(totals), exposed, strict=True)
        parts: list[Floats] = [hazard[t] * sums[t] for hazard, sums in earlier for t in hazard.keys() & sums.keys()]
        return total([np.sum(own, axis=0), *parts])

    def _carry(self, totals: Sequence[dict[int, Floats]]) -> Carried:
        carried: Carried = [{} for _ in self.chunks]
        for i, (chunk, after) in enumerate(pairwise(self.chunks)):
            if chunk.last_stratum == after.first_stratum:
                carried[i + 1] = add(totals[i], carried[i] if chunk.first_stratum == chunk.last_stratum else {})
        return carried

    def sum_blocks(self, summarise: Callable[[Block], T]) -> T:
        """The sum of a summary over every block, entry corrections included."""
        return total(ordered_map(lambda chunk: chunk.blocks.sum(summarise), self.chunks, self.budget.threads))


class _ChunkSums:
    """A chunk's sums over its own rows, then over those of later chunks too."""

    def __init__(self, index: int, chunk: TimeChunk, terms: Terms, tied_only: bool) -> None:
        self.index, self.chunk, self.event_times = index, chunk, chunk.event_times()
        self.inherited: dict[int, _Moments] = {}  # from later chunks, for the last stratum
        self.carry: dict[int, _Moments] = {}  # to earlier chunks, from the first stratum
        tied = np.flatnonzero(self.event_times.n_event > 1) if tied_only and self._is_long else None
        tied = tied if tied is not None and 4 * len(tied) < len(self.event_times) else None
        blocks = chunk.blocks.packed if hasattr(terms, "takes_packed") else chunk.blocks
        leaving, failing = blocks.sum(partial(_block_sums, terms=terms, size=len(self.event_times), tied=tied))
        self._failing = failing if tied is None else _each(partial(_spread, tied, len(self.event_times)), failing)
        self._at_risk = {
            risk_range: _each(lambda sums: running(sums, self.event_times.starts, backward=True), moments)
            for risk_range, moments in leaving.items()
        }

    @property
    def _is_long(self) -> bool:
        """Whether a second table for every event time costs more than picking out the tied ones."""
        return len(self.event_times) > tuning.BAND_SLOTS // 40

    def settle(self) -> None:
        own = {risk_range: _each(lambda sums: sums[0].copy(), moments) for risk_range, moments in self._at_risk.items()}
        whole = add(own, self.inherited if len(self.event_times.starts) == 1 else {})
        self.carry = {risk_range: moments for risk_range, moments in whole.items() if moments.rows != 0}

    def finish(self) -> RiskSums:
        for risk_range, later in self.inherited.items():
            if risk_range not in self._at_risk:
                self._at_risk[risk_range] = _each(np.zeros_like, next(iter(self._at_risk.values())))
            for sums, more in zip(self._at_risk[risk_range], later, strict=True):
                if sums is not None and more is not None:
                    sums[self.event_times.last_run] += more
        present = {
            risk_range: moments.rows > 0 for risk_range, moments in self._at_risk.items() if moments.rows is not None
        }
        for risk_range, mask in present.items():
            for sums in self._at_risk[risk_range][1:]:
                if sums is not None:
                    sums[~mask] = 0
        at_risk, nothing = total(self._at_risk.values()), np.empty((len(self.event_times), 0))
        return RiskSums(
            self.index,
            self.chunk,
            self.event_times,
            at_risk.risk,
            nothing if at_risk.values is None else at_risk.values,
            self._failing.risk,
            nothing if self._failing.values is None else self._failing.values,
            present or None,
        )


def _block_sums(block: Block, terms: Terms, size: int, tied: Ints | None) -> tuple[dict[int, _Moments], _Moments]:
    """By risk range, sums over rows that leave less those that enter; and over failures, at all or `tied` times."""
    log_risk, values = terms(block)
    risk = exp(log_risk)
    risk *= block["weight"]
    # Failures go to a second table below the first, so that one pass fills both.
    below, apart = np.int32(size + 1), slice(size) if tied is None else tied
    shift: Ints | np.int32 = below
    if tied is not None:
        shift = _spread(tied, size + 1, below + np.arange(len(tied)) - tied).astype(np.int32).take(block["stop"])
    place = block["stop"] + block["event"] * shift

    def together(sums: Floats) -> Floats:
        sums[apart] += sums[below:]
        return sums[:size]

    late = "start" in block
    leaving, failing = {}, []
    for risk_range, rows in _risk_ranges(log_risk) if late else [(0, slice(None))]:
        part = None if values is None else values[rows]
        both = _sums(place[rows], size + 1 + (size if tied is None else len(tied)), risk[rows], part)
        failing.append(_each(lambda sums: sums[below:], both))
        leaving[risk_range] = _each(together, both)
        if late:
            start, sign = block["start"][rows], np.sign(block["weight"][rows])
            entering = _each(lambda sums: sums[:size], _sums(start, size + 1, -risk[rows], part))
            count = sum_by_index(block["stop"][rows], size + 1, sign) - sum_by_index(start, size + 1, sign)
            leaving[risk_range] = add(leaving[risk_range], entering._replace(rows=count[:size]))
    return leaving, total(failing)


def _block_integral(
    terms: Terms, exposure: Exposure, efron_correction: Floats, first_run: int, block: Block
) -> tuple[Floats, dict[int, Floats]]:
    """The integral within the chunk; and by risk range, what multiplies the increments of earlier chunks."""
    log_risk, values = terms(block)
    assert values is not None
    risk = block["weight"] * exp(log_risk)
    own = exposure.of(block, log_risk) - efron_correction.take(block["stop"]) * block["event"]
    if not first_run:  # no earlier chunk has the stratum
        return column_sums(risk * own, values), {}
    exposed = risk * (block["stop"] < first_run)
    if "start" not in block:
        sums = column_sums(np.array([risk * own, exposed]), values)
        return sums[0], {0: sums[1]}
    exposed *= block["start"] >= first_run
    by_range = {risk_range: column_sums(exposed[rows], values[rows]) for risk_range, rows in _risk_ranges(log_risk)}
    return column_sums(risk * own, values), by_range


def _last_stratum_totals(sums: RiskSums, increments: Floats) -> dict[int, Floats]:
    return {
        risk_range: counted[sums.event_times.last_run].sum(axis=0)
        for risk_range, counted in _by_range(sums, increments).items()
    }


def _sums(place: Ints, size: int, risk: Floats, values: Floats | None) -> _Moments:
    by_value = None if values is None else sum_by_index(place, size, risk, values)
    return _Moments(None, sum_by_index(place, size, risk), by_value)


def _spread(event_times: Ints, size: int, sums: Floats) -> Floats:
    spread = np.zeros((size, *sums.shape[1:]))
    spread[event_times] = sums
    return spread


def _each(function: Callable[[Floats], Floats], moments: _Moments) -> _Moments:
    rows, risk, values = moments
    return _Moments(
        None if rows is None else function(rows), function(risk), None if values is None else function(values)
    )


def _risk_ranges(log_risk: Floats) -> list[tuple[int, Ints | slice]]:
    if np.abs(log_risk).max(initial=0) < _RANGE_WIDTH / 2:
        return [(0, slice(None))]
    risk_range = np.rint(np.clip(np.nan_to_num(log_risk), -750, 750) / _RANGE_WIDTH)
    return [(int(value), np.flatnonzero(risk_range == value)) for value in np.unique(risk_range)]


def _by_range(sums: RiskSums, increments: Floats) -> dict[int, Floats]:
    if sums.present is None:
        return {0: increments}
    shape = (-1,) + (1,) * (increments.ndim - 1)
    return {risk_range: np.where(mask.reshape(shape), increments, 0.0) for risk_range, mask in sums.present.items()}
