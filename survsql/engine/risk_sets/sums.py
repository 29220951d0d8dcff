"""Sums over each event time's risk set, and over each row's time at risk, in passes over blocks.

With late entry both are differences: those who leave later less those who enter later, and the hazard up to exit
less the hazard up to entry. A difference forgets a small term beside a large one. So rows are summed in tiers of
similar risk, and a tier counts only at the slots where one of its rows is at risk. Usually there is one tier.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.parallel import add, ordered_map, total
from survsql.engine.risk_sets.chunks import Band
from survsql.engine.risk_sets.event_times import Slots
from survsql.numerics.sums import column_sums, running, sum_by_index

T = TypeVar("T")

# From a block to each row's log risk (n,), and the values (n, q) to sum with it, if any.
Terms = Callable[[Block], tuple[Floats, Floats | None]]

# By band, each tier's total of some increments over the earlier slots of the band's first stratum.
Carried = list[dict[int, Floats]]

_TIER_WIDTH = 12.0  # of log risk


class _Moments(NamedTuple):
    """Sums by slot: of rows (kept only with late entry), of risk, and of risk times values."""

    rows: Floats | None
    risk: Floats
    values: Floats | None


@dataclass(frozen=True)
class RiskSums:
    """One band's sums, by slot. Risk is weight times exp(log risk)."""

    index: int
    band: Band
    slots: Slots
    at_risk: Floats  # (T,) of risk, over those at risk
    at_risk_values: Floats  # (T, q) of risk times values
    failing: Floats  # (T,) the same two over those who fail then
    failing_values: Floats  # (T, q)
    present: dict[int, Bools] | None  # with late entry: where each tier has a row at risk


class Exposure:
    """Adds up increments given by slot, (T,) or (T, q), over each row's time at risk.

    A ghost's exposure is that before its row entered, and its weight is negative: use weight times exposure.
    """

    def __init__(self, sums: RiskSums, increments: Floats, carried: Carried) -> None:
        self._tiered = sums.present is not None
        self._tables: dict[int, Floats] = {}
        for tier, counted in _by_tier(sums, increments).items():
            table = running(counted, sums.slots.starts)
            table[sums.slots.first_run] += carried[sums.index].get(tier, 0.0)
            self._tables[tier] = np.concatenate([table, np.zeros_like(table[:1])])  # the last: rows with no slot

    def of(self, block: Block, log_risk: Floats) -> Floats:
        """Each row's total. `log_risk` must be what the sums were made with."""
        if not self._tiered:
            return self._tables[0].take(block["stop"], axis=0)
        result = np.empty((len(log_risk), *next(iter(self._tables.values())).shape[1:]))
        for tier, rows in _tiers(log_risk):
            table = self._tables[tier]
            result[rows] = table.take(block["stop"][rows], axis=0) - table.take(block["start"][rows], axis=0)
        return result


class RiskSets:
    """A cohort's rows arranged by event time."""

    def __init__(self, bands: list[Band]) -> None:
        self.bands = bands
        self.budget = bands[0].blocks.store.budget

    @property
    def is_levelled(self) -> bool:
        """Whether each stratum's covariates were moved to the means. See `levelled`."""
        return self.bands[0].displacement is not None

    def sweep(self, terms: Terms, visit: Callable[[RiskSums], T], *, tied_only: bool = False) -> Iterator[T]:
        """What `visit` makes of each band's sums, from the last band to the first. It may pass over `band.blocks`.

        With `tied_only`, the sums over those who fail may be left at zero where there is one event, which saves time.
        """
        latest_first = reversed(range(len(self.bands)))
        own = ordered_map(lambda i: _BandSums(i, self.bands[i], terms, tied_only), latest_first, self.budget.threads)

        def with_later_rows() -> Iterator[_BandSums]:
            later: _BandSums | None = None
            for sums in own:
                if later is not None and later.band.first_stratum == sums.band.last_stratum:
                    sums.inherited = later.bequest
                sums.settle()
                later = sums
                yield sums

        return ordered_map(lambda sums: visit(sums.finish()), with_later_rows(), self.budget.threads)

    def carried(self, terms: Terms, increments: Callable[[RiskSums], Floats]) -> Carried:
        """What an `Exposure` to these increments needs from earlier bands. It costs a sweep if there are any."""
        if not any(band.last_stratum == after.first_stratum for band, after in pairwise(self.bands)):
            return [{} for _ in self.bands]
        return self._carry(list(self.sweep(terms, lambda sums: _last_stratum_totals(sums, increments(sums))))[::-1])

    def integral(self, terms: Terms, increments: Callable[[RiskSums], tuple[Floats, Floats]]) -> Floats:
        """The sum over rows of risk times exposure times values, in one sweep and with no sums of values by slot.

        `increments` gives those by slot (T,), and what a row that fails at a slot is spared of them (T + 1,).
        """
        none: Carried = [{} for _ in self.bands]

        def visit(sums: RiskSums) -> tuple[Floats, dict[int, Floats], dict[int, Floats]]:
            steps, spared = increments(sums)
            summarise = partial(_block_integral, terms, Exposure(sums, steps, none), spared, sums.slots.first_run.stop)
            return *sums.band.blocks.sum(summarise), _last_stratum_totals(sums, steps)

        found = list(self.sweep(lambda block: (terms(block)[0], None), visit, tied_only=True))
        own, exposed, totals = zip(*found[::-1], strict=True)
        earlier = zip(self._carry(totals), exposed, strict=True)
        parts: list[Floats] = [hazard[t] * sums[t] for hazard, sums in earlier for t in hazard.keys() & sums.keys()]
        return total([np.sum(own, axis=0), *parts])

    def _carry(self, totals: Sequence[dict[int, Floats]]) -> Carried:
        carried: Carried = [{} for _ in self.bands]
        for i, (band, after) in enumerate(pairwise(self.bands)):
            if band.last_stratum == after.first_stratum:
                carried[i + 1] = add(totals[i], carried[i] if band.first_stratum == band.last_stratum else {})
        return carried

    def sum_blocks(self, summarise: Callable[[Block], T]) -> T:
        """The sum of a summary over every block, ghosts included."""
        return total(ordered_map(lambda band: band.blocks.sum(summarise), self.bands, self.budget.threads))


class _BandSums:
    """A band's sums over its own rows, then over those of later bands too."""

    def __init__(self, index: int, band: Band, terms: Terms, tied_only: bool) -> None:
        self.index, self.band, self.slots = index, band, band.slots()
        self.inherited: dict[int, _Moments] = {}  # from later bands, for the last stratum
        self.bequest: dict[int, _Moments] = {}  # to earlier bands, from the first stratum
        tied = np.flatnonzero(self.slots.n_event > 1) if tied_only else None
        tied = tied if tied is not None and 4 * len(tied) < len(self.slots) else None
        leaving, failing = band.blocks.sum(partial(_block_sums, terms=terms, size=len(self.slots), tied=tied))
        self._failing = failing if tied is None else _each(partial(_spread, tied, len(self.slots)), failing)
        self._at_risk = {
            tier: _each(lambda sums: running(sums, self.slots.starts, backward=True), moments)
            for tier, moments in leaving.items()
        }

    def settle(self) -> None:
        own = {tier: _each(lambda sums: sums[0].copy(), moments) for tier, moments in self._at_risk.items()}
        whole = add(own, self.inherited if len(self.slots.starts) == 1 else {})
        self.bequest = {tier: moments for tier, moments in whole.items() if moments.rows != 0}

    def finish(self) -> RiskSums:
        for tier, later in self.inherited.items():
            if tier not in self._at_risk:
                self._at_risk[tier] = _each(np.zeros_like, next(iter(self._at_risk.values())))
            for sums, more in zip(self._at_risk[tier], later, strict=True):
                if sums is not None and more is not None:
                    sums[self.slots.last_run] += more
        present = {tier: moments.rows > 0 for tier, moments in self._at_risk.items() if moments.rows is not None}
        for tier, mask in present.items():
            for sums in self._at_risk[tier][1:]:
                if sums is not None:
                    sums[~mask] = 0
        at_risk, nothing = total(self._at_risk.values()), np.empty((len(self.slots), 0))
        return RiskSums(
            self.index,
            self.band,
            self.slots,
            at_risk.risk,
            nothing if at_risk.values is None else at_risk.values,
            self._failing.risk,
            nothing if self._failing.values is None else self._failing.values,
            present or None,
        )


def _block_sums(block: Block, terms: Terms, size: int, tied: Ints | None) -> tuple[dict[int, _Moments], _Moments]:
    """By tier, the sums over rows that leave less those that enter; and over rows that fail, at all or `tied` slots."""
    log_risk, values = terms(block)
    risk = np.exp(log_risk)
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
    for tier, rows in _tiers(log_risk) if late else [(0, slice(None))]:
        part = None if values is None else values[rows]
        both = _sums(place[rows], size + 1 + (size if tied is None else len(tied)), risk[rows], part)
        failing.append(_each(lambda sums: sums[below:], both))
        leaving[tier] = _each(together, both)
        if late:
            start, sign = block["start"][rows], np.sign(block["weight"][rows])
            entering = _each(lambda sums: sums[:size], _sums(start, size + 1, -risk[rows], part))
            count = sum_by_index(block["stop"][rows], size + 1, sign) - sum_by_index(start, size + 1, sign)
            leaving[tier] = add(leaving[tier], entering._replace(rows=count[:size]))
    return leaving, total(failing)


def _block_integral(
    terms: Terms, exposure: Exposure, spared: Floats, first_run: int, block: Block
) -> tuple[Floats, dict[int, Floats]]:
    """The integral within the band; and by tier, what multiplies the increments of earlier bands."""
    log_risk, values = terms(block)
    assert values is not None
    risk = block["weight"] * np.exp(log_risk)
    own = exposure.of(block, log_risk) - spared.take(block["stop"]) * block["event"]
    exposed = risk * (block["stop"] < first_run)
    if "start" not in block:
        sums = column_sums(np.array([risk * own, exposed]), values)
        return sums[0], {0: sums[1]}
    exposed *= block["start"] >= first_run
    by_tier = {tier: column_sums(exposed[rows], values[rows]) for tier, rows in _tiers(log_risk)}
    return column_sums(risk * own, values), by_tier


def _last_stratum_totals(sums: RiskSums, increments: Floats) -> dict[int, Floats]:
    return {tier: counted[sums.slots.last_run].sum(axis=0) for tier, counted in _by_tier(sums, increments).items()}


def _sums(place: Ints, size: int, risk: Floats, values: Floats | None) -> _Moments:
    by_value = None if values is None else sum_by_index(place, size, risk, values)
    return _Moments(None, sum_by_index(place, size, risk), by_value)


def _spread(slots: Ints, size: int, sums: Floats) -> Floats:
    spread = np.zeros((size, *sums.shape[1:]))
    spread[slots] = sums
    return spread


def _each(function: Callable[[Floats], Floats], moments: _Moments) -> _Moments:
    return _Moments._make(None if sums is None else function(sums) for sums in moments)


def _tiers(log_risk: Floats) -> list[tuple[int, Ints | slice]]:
    if np.abs(log_risk).max(initial=0) < _TIER_WIDTH / 2:
        return [(0, slice(None))]
    tier = np.rint(np.clip(np.nan_to_num(log_risk), -750, 750) / _TIER_WIDTH)
    return [(int(value), np.flatnonzero(tier == value)) for value in np.unique(tier)]


def _by_tier(sums: RiskSums, increments: Floats) -> dict[int, Floats]:
    if sums.present is None:
        return {0: increments}
    shape = (-1,) + (1,) * (increments.ndim - 1)
    return {tier: np.where(mask.reshape(shape), increments, 0.0) for tier, mask in sums.present.items()}
