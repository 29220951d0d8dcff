"""Arranging blocks by event time.

A time chunk is a run of event times short enough for a table of sums at each, with the rows that end in it. Times in
days make one chunk, and the rows stay where they are. Continuous times or many strata make many, and the rows are
dealt among them. Within a chunk rows are in no order; each is tagged with its place:

- `stop`: the last event time at which it is at risk;
- `start` (with late entry): the last event time before it enters.

A row that enters in an earlier chunk than it leaves has no `start`. It leaves an entry correction there instead: a
censored copy with its weight negated, whose `stop` is its entry. Whatever is linear in the weight then comes out right.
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
from survsql.engine.risk_sets.event_times import Counter, EventTimeIndex, EventTimes, event_keys, sort_keys
from survsql.engine.scatter import scatter
from survsql.numerics.sums import sum_by_index


@dataclass(frozen=True)
class TimeChunk:
    """Some consecutive event times, and the rows that end among them."""

    blocks: Blocks
    first_stratum: int
    last_stratum: int
    stored_times: dict[str, Stored]
    displacement: Stored | None = None  # (strata, p + 1) what `levelled` took from each stratum's x and offset

    def event_times(self) -> EventTimes:
        """The chunk's event times, which may have to be read from disk."""
        return EventTimes(**{name: stored[:] for name, stored in self.stored_times.items()})


def frequency(block: Block) -> Floats:
    """How many subjects each row stands for: its weight, less any sampling weight."""
    return block["frequency" if "frequency" in block else "weight"]


def arrange(blocks: Blocks, n_columns: int, new_store: Callable[[], Store]) -> list[TimeChunk]:
    """Time chunks for rows that have at least one event. With several chunks, `blocks` is emptied."""
    n_columns = tuning.sparse_width(n_columns) if blocks.is_sparse else n_columns
    keys = blocks.time_keys(event_keys, n_columns)
    if keys is not None:
        return [tagged(blocks, keys)]
    progress.report("Ordering by time")
    blocks = blocks.packed
    cuts = Counter(_cuts(blocks, tuning.chunk_times(n_columns)))
    store, budget = new_store(), blocks.store.budget

    def chunk_of(block: Block, column: str = "time") -> Ints:
        return cuts.at_most(sort_keys(block, column))

    def chunk(part: Iterable[Block]) -> TimeChunk:
        rows = Blocks(store, map(store.keep_block, part))
        found = list(rows.packed.map(event_keys))
        return tagged(rows, found[0] if len(found) == 1 else np.unique(np.concatenate(found)))

    earliest, n_chunks = min(blocks.map(_first_event)), len(cuts.values) + 1
    block_rows = tuning.block_rows(blocks.n_bytes // (8 * blocks.n_rows) if blocks.is_sparse else n_columns)
    has_room = not blocks.is_sparse and budget.has_room(2 * blocks.n_bytes)  # entry corrections can double the rows
    with_corrections = ordered_map(
        lambda block: _with_corrections(block, chunk_of, earliest), blocks.drain(), budget.threads
    )
    if has_room:
        scattered = scatter(list(with_corrections), "chunk", n_chunks, block_rows, budget.threads)
        return list(ordered_map(chunk, scattered, budget.threads))
    with Parts(with_corrections, lambda block: block["chunk"], n_chunks, budget) as parts:
        blocks.store.close()
        return list(ordered_map(lambda part: chunk(parts.blocks(part, block_rows)), range(n_chunks), budget.threads))


def tagged(blocks: Blocks, keys: Array) -> TimeChunk:
    """One chunk with these event times."""
    index, size = EventTimeIndex(keys), len(keys)

    def tag(block: Block) -> Block:
        columns = {"stop": "time", "start": "entry"}
        return {name: index.find(block, column) for name, column in columns.items() if column in block}

    def count_events(block: Block) -> tuple[Floats, Floats]:
        event = block["event"]
        weight = sum_by_index(block["stop"], size + 1, block["weight"] * event)[:size]
        if "frequency" not in block:
            return weight, weight
        return sum_by_index(block["stop"], size + 1, block["frequency"] * event)[:size], weight

    outcomes, blocks = blocks.outcomes, blocks.packed.with_columns(tag, without=["chunk"])
    n_event, weight = (blocks if outcomes is None else outcomes.with_columns(tag)).packed.sum(count_events)
    event_times = {"stratum": index.stratum, "time": index.time, "n_event": n_event, "weight": weight}
    return TimeChunk(blocks, int(index.stratum[0]), int(index.stratum[-1]), blocks.store.keep_block(event_times))


def _first_event(block: Block) -> float:
    return float(block["time"].min(where=block["event"], initial=np.inf)) if "entry" in block else 0.0


def _cuts(blocks: Blocks, chunk_times: int) -> Array:
    """The first key of each chunk but the first. Each is an event's, so no chunk is without an event time."""
    step = max(1, chunk_times // 128, blocks.n_rows // 2**20)
    sampled = blocks.map(lambda block: sort_keys(block, rows=np.flatnonzero(block["event"])[::step]))
    sample = np.unique(np.concatenate(list(sampled)))  # each key stands for at most about `step` event times
    stride = max(1, chunk_times // step, len(sample) // tuning.MOST_CHUNKS)
    return sample[stride::stride]


def _with_corrections(block: Block, chunk_of: Callable[[Block, str], Ints], earliest: float) -> Block:
    rows = {**block, "chunk": chunk_of(block, "time").astype(np.int32)}
    if "entry" not in block:
        return rows
    entry_chunk = chunk_of(block, "entry").astype(np.int32)
    # A row that enters before any event needs no entry correction: there is no risk set to take it out of.
    crossing = np.flatnonzero((entry_chunk < rows["chunk"]) & (block["entry"] >= earliest))
    corrections = take(rows, crossing)
    corrections.update(
        chunk=entry_chunk[crossing],
        time=corrections["entry"],
        entry=np.full(len(crossing), -1.0),
        event=np.zeros(len(crossing), bool),
        weight=-corrections["weight"],
    )
    return concatenate([rows, corrections])


def real_rows(block: Block) -> Array:
    """Which of a chunk's rows are not entry corrections."""
    return block["weight"] > 0
