"""Where a model's rows stay between passes: in memory if they fit, or else in their source, or else on disk."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from survsql.data.rows.model_rows import Totals, new_store
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks, Store, Stored
from survsql.engine.parallel import add, ordered_map, total
from survsql.engine.rereading import FirstPass, RereadBlocks, size
from survsql.engine.risk_sets.event_times import event_keys
from survsql.engine.session import Session
from survsql.errors import DataError

Read = tuple[Block, Totals]

_CHANGED = (
    "The source gave other rows when it was read again. A model that is too large for memory reads its source once "
    "for each pass, so the source must not change meanwhile, and a view must not use random(), a sample, the clock or "
    "sums whose last digits vary. Write the rows to a table or a Parquet file first, or raise memory_limit."
)


@dataclass(frozen=True)
class Again:
    """A way to read the source again. Rows that a model takes `by_time` can use it only if their event times fit."""

    scan: Callable[[], Iterable[Read]]
    by_time: bool


def kept(first: Iterator[Read], session: Session, store: Store, again: Again | None) -> tuple[Blocks, Totals | None]:
    """The blocks of a first scan, and their totals if there are any."""
    held: deque[Read] = deque()
    stored: list[tuple[dict[str, Stored], Totals]] = []

    def keep(item: Read) -> tuple[dict[str, Stored], Totals]:
        return store.keep_block(item[0]), item[1]

    for block, totals in first:
        held.append((block, totals))
        if totals.rows and not session.budget.has_room(size(block)):
            by_time = again is not None and again.by_time
            most_times = tuning.reread_times(block["x"].shape[1], session.budget.bytes) if by_time else 0
            if again is None or (by_time and _more_times_than(most_times, held)):
                stored += ordered_map(keep, itertools.chain([held.pop()], first), session.budget.threads)
                break
            stored.clear()
            store.close()
            released = (held.popleft() for _ in range(len(held)))
            return _reread(itertools.chain(released, first), FirstPass(new_store(session), most_times), again)
        stored.append(keep((block, totals)))
    blocks = Blocks(store, (block for block, totals in stored if totals.rows))
    return blocks, total(totals for _, totals in stored) if stored else None


def _more_times_than(most: int, read: Sequence[Read]) -> bool:
    unions = itertools.accumulate((event_keys(block) for block, _ in read), np.union1d)
    return any(len(keys) > most for keys in unions)


def _reread(read: Iterable[Read], first: FirstPass, again: Again) -> tuple[Blocks, Totals]:
    def with_outcomes(item: Read) -> tuple[Block, Totals, Block | None]:
        return *item, first.outcomes_of(item[0]) if item[1].rows else None

    whole: Totals | None = None
    for block, totals, outcomes in ordered_map(with_outcomes, read, first.store.budget.threads):
        with np.errstate(all="ignore"):
            whole = add(whole, totals)
        if totals.rows:
            first.add(block, outcomes)
    assert whole is not None
    return RereadBlocks(partial(_unchanged, again.scan, whole), first), whole


def _unchanged(scan: Callable[[], Iterable[Read]], expected: Totals) -> Iterator[Block]:
    """The blocks of another scan. It raises in place of ending if their rows, in any order, are not the same."""
    n_rows = fingerprint = 0
    for block, totals in scan():
        n_rows, fingerprint = n_rows + totals.rows, fingerprint + totals.everything
        yield block
    if n_rows != expected.rows or (fingerprint - expected.everything) % 2**64:
        raise DataError(_CHANGED)
