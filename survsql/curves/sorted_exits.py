"""The risk table of rows that each count once and are at risk from the start, by sorting one integer for each row.

The bits of a time that is not negative sort as the time does. The sign's place is free, so they are moved up by one and
the event takes the last. NumPy sorts such keys several times as fast as DuckDB sorts rows.
"""

import sys
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Array
from survsql.data.cohort import Cohort
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.parallel import ordered_map
from survsql.engine.scatter import scatter
from survsql.errors import DataError
from survsql.numerics.sums import run_starts

_MOST_GROUPS = 1_000
_ROW_BYTES = 20  # a key before and after it is moved, and its group


def sorted_exits(
    cohort: Cohort, labels: list[pl.DataFrame], rows: str, query: Callable[[str], str]
) -> Iterator[Block] | None:
    """As `risk_table`; None if the groups are many or the keys do not fit.

    It raises and warns as `cohort.tally` does, but needs no scan for that if every row of the source arrives here.
    """
    session, budget = cohort.session, cohort.session.budget
    ((n_rows,),) = session.rows(cohort.unfiltered("SELECT count(*) FROM checked"))
    if not budget.has_room(_ROW_BYTES * n_rows):
        return None
    seen = cohort.unfiltered(f"SELECT DISTINCT grp FROM checked LIMIT {_MOST_GROUPS + 1}")
    codes = session.store(
        "groups", f"SELECT grp AS label, row_number() OVER (ORDER BY grp ASC) - 1 AS code FROM ({seen})"
    )
    groups = session.frame(f"SELECT label AS grp FROM {codes} ORDER BY code ASC")
    if groups.height > _MOST_GROUPS:
        return None
    select = f"SELECT time, event::UTINYINT, code::SMALLINT FROM {rows} LEFT JOIN {codes} ON grp = label"
    blocks = list(ordered_map(_keyed, session.batches(query(select)), budget.threads))
    if n_rows and n_rows == sum(len(block["key"]) for block in blocks):
        cohort.found_no_faults(n_rows, codes)
    else:
        cohort.tally  # noqa: B018 (it raises or warns)
    parts = scatter(blocks, "group", groups.height, sys.maxsize, budget.threads)
    labels.append(groups.filter(pl.Series([bool(part) for part in parts])))
    in_order = ordered_map(_sorted, (part[0]["key"] for part in parts if part), budget.threads)
    cut = ((group, keys, *span) for group, keys in enumerate(in_order) for span in _spans(keys))
    return ordered_map(lambda item: _counted(*item), cut, budget.threads)


def _keyed(batch: pa.RecordBatch) -> Block:
    time, event, group = batch.columns
    if group.null_count:
        raise DataError("The groups differ from one reading of the source to the next. Store them in a column first.")
    key = time.to_numpy().view(np.uint64) << 1
    key |= event.to_numpy()
    return {"key": key, "group": group.to_numpy().copy()}


def _sorted(keys: Array) -> Array:
    keys.sort()
    return keys


def _spans(keys: Array) -> Iterator[tuple[int, int]]:
    """Stretches of about a block, that part no rows of one time."""
    start = 0
    while start < len(keys):
        last = keys[min(start + tuning.BLOCK_ROWS, len(keys)) - 1]
        stop = int(keys.searchsorted(last | 1, side="right"))
        yield start, stop
        start = stop


def _counted(group: int, keys: Array, start: int, stop: int) -> Block:
    time = keys[start:stop] >> 1
    firsts = run_starts(time)
    edges = np.append(firsts, len(time))
    failed = np.zeros(len(time) + 1, np.uint64)
    np.cumsum(keys[start:stop] & 1, out=failed[1:])
    n_event = np.diff(failed.view(np.int64).take(edges)).astype(float)
    return {
        "group": np.full(len(firsts), group, np.int32),
        "time": time.view(float).take(firsts),
        "n_risk": float(len(keys) - start) - firsts,
        "n_event": n_event,
        "n_censor": np.diff(edges) - n_event,
    }
