"""Functions of time at every event time: t, log t, its rank, or one less the Kaplan-Meier estimate just before it.

Ranks and the estimate are those of all the strata together. They count frequency weights but not sampling weights.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, Store, Stored
from survsql.engine.parallel import ordered_map
from survsql.engine.regroup import Parts
from survsql.engine.risk_sets.chunks import arrange, frequency, real_rows
from survsql.engine.risk_sets.event_times import Counter
from survsql.engine.risk_sets.sums import RiskSets, RiskSums
from survsql.errors import DataError
from survsql.numerics.sums import sum_by_index

TRANSFORMS = ("km", "rank", "identity", "log")
_CHUNKS_HELD = 12  # one table of counts may have as many times as this many chunks


def time_scale(rows: ModelRows, transform: str) -> list[Stored]:
    """For each chunk of `rows.risk_sets`, g(t) by event time.

    Besides `TRANSFORMS`, where "rank" is among all exit times, there is "event-rank", among event times only.
    """
    store = new_store(rows.cohort.session)
    if transform in ("identity", "log"):
        stored = [chunk.stored_times["time"] for chunk in rows.risk_sets.chunks]
        return stored if transform == "identity" else [store.keep(_log(time[:])) for time in stored]
    scale: Callable[[RiskSets, Store], Iterator[Floats]]
    scale = failure_before if transform == "km" else partial(_ranks, events_only=transform == "event-rank")
    if rows.strata_table is None:
        return [store.keep(g) for g in scale(rows.risk_sets, store)]
    risk_sets = rows.risk_sets
    most = max(_CHUNKS_HELD * tuning.BAND_SLOTS, len(risk_sets.chunks[0].event_times()))
    if (times := distinct_times(risk_sets, most)) is not None:
        g = _tabulated(risk_sets, times, transform)
        return [store.keep(np.interp(chunk.stored_times["time"][:], times, g)) for chunk in risk_sets.chunks]
    # Too many times for one table: the outcomes are arranged again, without their strata.
    another_store = partial(new_store, rows.cohort.session)
    kept = another_store()
    outcomes = (kept.keep_block(block) for chunk in risk_sets.chunks for block in chunk.blocks.sum(_outcomes))
    pooled = RiskSets(arrange(Blocks(kept, outcomes), 1, another_store))
    return _looked_up(risk_sets, pooled, [store.keep(g) for g in scale(pooled, store)], store)


def distinct_times(risk_sets: RiskSets, most: int) -> Floats | None:
    """The distinct event times of all the strata, or None if there are more than `most`."""
    times = np.empty(0)
    for chunk in risk_sets.chunks:
        times = np.union1d(times, chunk.stored_times["time"][:])
        if len(times) > most:
            return None
    return times


def _log(time: Floats) -> Floats:
    if time.min() <= 0:
        raise DataError("transform='log' needs event times above 0, and there is an event at 0. Use 'km' or 'rank'.")
    return np.log(time)


def _outcomes(block: Block) -> list[Block]:
    """The real rows' times, events and frequencies. In a list, because lists add up to the list of them all."""
    real = real_rows(block)
    columns = {name: block[name][real] for name in ("time", "event", "entry") if name in block}
    return [columns | {"weight": frequency(block)[real]}] if real.any() else []


def _tabulated(risk_sets: RiskSets, times: Floats, transform: str) -> Floats:
    """The scale at `times`, which are all the event times."""
    exits, entries, tied, events = risk_sets.sum_blocks(partial(_pooled_counts, times=Counter(times)))
    if transform == "km":
        at_risk = np.cumsum((exits - entries)[::-1])[::-1]
        return np.asarray(1 - np.cumprod(np.append(1, np.maximum(1 - events[1:-1] / at_risk[1:-1], 0))))
    if transform == "event-rank":
        exits = tied = events
    return np.asarray(np.cumsum(exits)[:-1] + (tied[1:] + 1) / 2)


def _pooled_counts(block: Block, times: Counter) -> Floats:
    """By how many event times have come: subjects who leave, who enter, who leave at the last of them, who fail."""
    subjects, size, place = frequency(block) * real_rows(block), len(times.values) + 1, times.at_most(block["time"])
    entered = times.at_most(block["entry"]) if "entry" in block else np.zeros_like(place)
    on_time = block["time"] == times.values[place - 1]
    counted = (place, subjects), (entered, subjects), (place, subjects * on_time), (place, subjects * block["event"])
    return np.array([sum_by_index(index, size, weight) for index, weight in counted])


def _subjects(block: Block) -> tuple[Floats, None]:
    """The log risk that turns sums of risk into counts of subjects."""
    return np.log(np.abs(frequency(block) / block["weight"])), None


def failure_before(pooled: RiskSets, store: Store) -> Iterator[Floats]:
    """For each chunk of rows without strata, one less the Kaplan-Meier estimate just before each event time."""

    def surviving(sums: RiskSums) -> Stored:
        return store.keep(np.maximum(1 - sums.event_times.n_event / sums.at_risk, 0))

    survival: Floats = np.ones(1)
    for shares in reversed(list(pooled.sweep(_subjects, surviving))):
        survival = np.cumprod(np.concatenate([survival[-1:], shares[:]]), dtype=float)
        yield 1 - survival[:-1]


def _ranks(pooled: RiskSets, store: Store, *, events_only: bool) -> Iterator[Floats]:
    """Tied times share the mean of their ranks."""

    def count(index: int) -> tuple[Floats, Floats]:
        event_times = pooled.chunks[index].event_times()
        if events_only:
            return np.append(event_times.n_event, 0.0), event_times.n_event
        return pooled.chunks[index].blocks.sum(partial(_exits, times=event_times.time))

    earlier = 0.0
    for until_next, tied in ordered_map(count, range(len(pooled.chunks)), pooled.budget.threads):
        before = earlier + np.cumsum(np.roll(until_next, 1))
        earlier = before[-1]
        yield before[:-1] + (tied + 1) / 2


def _exits(block: Block, times: Floats) -> tuple[Floats, Floats]:
    """Exits from each event time until the next, then those before the first; and exits at each event time."""
    subjects, size = frequency(block) * real_rows(block), len(times) + 1
    on_time = block["time"] == times.take(block["stop"], mode="clip")
    return sum_by_index(block["stop"], size, subjects), sum_by_index(block["stop"], size, subjects * on_time)[:-1]


def _looked_up(stratified: RiskSets, pooled: RiskSets, scale: list[Stored], store: Store) -> list[Stored]:
    """The pooled scale at each stratum's event times. They are dealt by time and back, so no table is held."""
    times = [chunk.stored_times["time"] for chunk in pooled.chunks]
    firsts, budget = np.concatenate([time[:1] for time in times]), pooled.budget

    def event_times() -> Iterator[Block]:
        for index, chunk in enumerate(stratified.chunks):
            time = chunk.stored_times["time"][:]
            yield {"time": time, "chunk": np.full(len(time), index, np.int32), "place": np.arange(len(time))}

    def pooled_chunk(block: Block) -> Ints:
        return np.searchsorted(firsts, block["time"], side="right") - 1

    def found(by_time: Parts) -> Iterator[Block]:
        for index, (time, g) in enumerate(zip(times, scale, strict=True)):
            for block in by_time.blocks(index, tuning.BLOCK_ROWS):
                yield {"chunk": block["chunk"], "place": block["place"], "g": np.interp(block["time"], time[:], g[:])}

    def gathered(by_chunk: Parts, index: int) -> Stored:
        g = np.empty(stratified.chunks[index].stored_times["time"].shape)
        for block in by_chunk.blocks(index, tuning.BLOCK_ROWS):
            g[block["place"]] = block["g"]
        return store.keep(g)

    with (
        Parts(event_times(), pooled_chunk, len(times), budget) as by_time,
        Parts(found(by_time), lambda block: block["chunk"], len(stratified.chunks), budget) as by_chunk,
    ):
        return [gathered(by_chunk, index) for index in range(by_chunk.n_parts)]
