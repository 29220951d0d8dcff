"""Arranging blocks by event time.

A band is a run of slots short enough for a table of sums per slot, with the rows that end in it. Times in days make
one band, and the rows stay where they are. Continuous times or many strata make many, and the rows are dealt among
them. Within a band rows are in no order; each is tagged with its place:

- `stop`: the last slot at which it is at risk;
- `start` (with late entry): the last slot before it enters.

A row that enters in an earlier band than it leaves has no `start`. It leaves a ghost there instead: a censored copy
with its weight negated, whose `stop` is its entry. Whatever is linear in the weight then comes out right.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from survsql import progress
from survsql.arrays import Array, Floats, Ints
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, Store, Stored, concatenate, take
from survsql.engine.parallel import ordered_map
from survsql.engine.regroup import Parts
from survsql.engine.risk_sets.event_times import Counter, SlotIndex, Slots, event_keys, sort_keys
from survsql.engine.scatter import scatter
from survsql.numerics.sums import sum_by_index


@dataclass(frozen=True)
class Band:
    """Some consecutive slots, and the rows that end among them."""

    blocks: Blocks
    first_stratum: int
    last_stratum: int
    stored_slots: dict[str, Stored]
    displacement: Stored | None = None  # (strata, p + 1) what `levelled` took from each stratum's x and offset

    def slots(self) -> Slots:
        """The band's slots, which may have to be read from disk."""
        return Slots(**{name: stored[:] for name, stored in self.stored_slots.items()})


def frequency(block: Block) -> Floats:
    """How many subjects each row stands for: its weight, less any sampling weight."""
    return block["frequency" if "frequency" in block else "weight"]


def arrange(blocks: Blocks, n_columns: int, new_store: Callable[[], Store]) -> list[Band]:
    """Bands for rows that have at least one event. With several bands, `blocks` is emptied."""
    keys = blocks.slot_keys(event_keys, n_columns)
    if keys is not None:
        return [tagged(blocks, keys)]
    progress.report("Ordering by time")
    cuts = Counter(_cuts(blocks, tuning.band_slots(n_columns)))
    store, budget = new_store(), blocks.store.budget

    def band_of(block: Block, column: str = "time") -> Ints:
        return cuts.at_most(sort_keys(block, column))

    def band(part: Iterable[Block]) -> Band:
        rows = Blocks(store, map(store.keep_block, part))
        found = list(rows.map(event_keys))
        return tagged(rows, found[0] if len(found) == 1 else np.unique(np.concatenate(found)))

    earliest, n_bands, block_rows = min(blocks.map(_first_event)), len(cuts.values) + 1, tuning.block_rows(n_columns)
    has_room = budget.has_room(2 * blocks.n_bytes)  # ghosts can double the rows
    with_ghosts = ordered_map(lambda block: _with_ghosts(block, band_of, earliest), blocks.drain(), budget.threads)
    if has_room:
        scattered = scatter(list(with_ghosts), "band", n_bands, block_rows, budget.threads)
        return list(ordered_map(band, scattered, budget.threads))
    with Parts(with_ghosts, lambda block: block["band"], n_bands, budget) as parts:
        blocks.store.close()
        return list(ordered_map(lambda part: band(parts.blocks(part, block_rows)), range(n_bands), budget.threads))


def tagged(blocks: Blocks, keys: Array) -> Band:
    """One band with these slots."""
    index, size = SlotIndex(keys), len(keys)

    def tag(block: Block) -> Block:
        columns = {"stop": "time", "start": "entry"}
        return {name: index.find(block, column) for name, column in columns.items() if column in block}

    def count_events(block: Block) -> tuple[Floats, Floats]:
        event = block["event"]
        weight = sum_by_index(block["stop"], size + 1, block["weight"] * event)[:size]
        if "frequency" not in block:
            return weight, weight
        return sum_by_index(block["stop"], size + 1, block["frequency"] * event)[:size], weight

    blocks = blocks.with_columns(tag, without=["band"])
    n_event, weight = blocks.sum(count_events)
    slots = {"stratum": index.stratum, "time": index.time, "n_event": n_event, "weight": weight}
    return Band(blocks, int(index.stratum[0]), int(index.stratum[-1]), blocks.store.keep_block(slots))


def _first_event(block: Block) -> float:
    return float(block["time"].min(where=block["event"], initial=np.inf)) if "entry" in block else 0.0


def _cuts(blocks: Blocks, band_slots: int) -> Array:
    """The first key of each band but the first. Each is an event's, so no band is without a slot."""
    step = max(1, band_slots // 128, blocks.n_rows // 2**20)
    sampled = blocks.map(lambda block: sort_keys(block, rows=np.flatnonzero(block["event"])[::step]))
    sample = np.unique(np.concatenate(list(sampled)))  # each key stands for at most about `step` slots
    stride = max(1, band_slots // step, len(sample) // tuning.MOST_BANDS)
    return sample[stride::stride]


def _with_ghosts(block: Block, band_of: Callable[[Block, str], Ints], earliest: float) -> Block:
    rows = {**block, "band": band_of(block, "time").astype(np.int32)}
    if "entry" not in block:
        return rows
    entry_band = band_of(block, "entry").astype(np.int32)
    # A row that enters before any event needs no ghost: there is no risk set to take it out of.
    crossing = np.flatnonzero((entry_band < rows["band"]) & (block["entry"] >= earliest))
    ghosts = take(rows, crossing)
    ghosts.update(
        band=entry_band[crossing],
        time=ghosts["entry"],
        entry=np.full(len(crossing), -1.0),
        event=np.zeros(len(crossing), bool),
        weight=-ghosts["weight"],
    )
    return concatenate([rows, ghosts])


def real_rows(block: Block) -> Array:
    """Which of a band's rows are not ghosts."""
    return block["weight"] > 0
