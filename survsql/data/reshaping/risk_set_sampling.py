"""Drawing controls from each case's risk set, without listing any risk set.

Number the event times, stratum after stratum, as slots. A row is at risk on a run of slots, which we cut in two at
the roundest binary number in it. Each half then lies in an aligned block of 2^level slots and touches one end of it.
So among a block's halves, sorted by how far they reach, those at risk at a slot come first, and a risk set is at
most one such prefix per level. A draw is a position among those prefixes, which a join turns into a row.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from survsql import progress
from survsql.arrays import Ints
from survsql.data.cohort import Cohort
from survsql.engine import tuning
from survsql.engine.risk_sets.event_times import Counter
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError, count_of

# Grows with a slot's distance from the end that its block's halves touch: an even block's right, an odd one's left.
_REACH = "CASE WHEN (slot >> level) % 2 = 0 THEN -slot ELSE slot END"
_MOST_ARROW_BYTES = 2**31  # of one array of text


def sample_risk_sets(cohort: Cohort, controls: int, seed: int) -> tuple[str, str]:
    """Two tables: the members, as `set_id, is_case, set_time, n_risk, row`; and the `id` and `time` of each such `row`.

    Every order is settled by stratum, time and id, so the sample does not depend on that of the rows.
    """
    session = cohort.session
    progress.report("Ordering by time")
    rows, slots = _rows_and_slots(cohort)
    halves, prefixes = _prefixes(session, rows, slots)
    cases = (
        "SELECT slot, n_risk, before + half - first_half AS position\n"
        f"FROM {halves} JOIN {prefixes} USING (slot, level) WHERE ends_in_event ORDER BY slot ASC, row ASC"
    )
    progress.report("Sampling")
    draws = session.attach("draws", Spool(session.budget).extend(_draws(session, cases, controls, seed)))
    # One join at a time: each can then spill, and none can be reordered into a product of the tables.
    drawn = session.store(
        "drawn",
        "SELECT set_id, is_case, set_time, n_risk, first_half + position - before AS half\n"
        f"FROM {draws} AS d JOIN {prefixes} AS p ON d.slot = p.slot AND position >= before AND position < before + n",
    )
    members = session.store(
        "members", f"SELECT set_id, is_case, set_time, n_risk, row FROM {drawn} JOIN {halves} USING (half)"
    )
    return members, session.store("sampled", f"SELECT row, id, time FROM {rows} SEMI JOIN {members} USING (row)")


def with_values(session: Session, members: str, values: str) -> Iterator[pa.RecordBatch]:
    """The members in order, each with its row's columns from the query `values`, whose first is `survsql_row`.

    A row can be in many sets. Where the rows fit in memory, looking them up costs far less than sorting their copies.
    """
    order = "ORDER BY m.set_id ASC, m.is_case DESC, m.row ASC"
    if (held := _in_memory(session, values)) is None:
        joined = f"{members} AS m JOIN ({values}) AS v ON m.row = v.survsql_row"
        yield from session.batches(f"SELECT m.* EXCLUDE (row), v.* EXCLUDE (survsql_row) FROM {joined} {order}")
        return
    numbers, held = held.column(0).to_numpy(), held.remove_column(0)
    places = np.argsort(numbers)
    known = Counter(numbers[places])
    for batch in session.batches(f"FROM {members} AS m {order}"):
        wanted = batch.column("row").to_numpy()
        chosen = places.take(known.at_most(wanted) - 1)
        if (numbers.take(chosen) != wanted).any():
            raise DataError("The source gave other rows when it was read again. Write it to a table first.")
        own, found = batch.drop_columns("row"), held.take(chosen)
        yield pa.record_batch([*own.columns, *found.columns], schema=pa.schema([*own.schema, *found.schema]))


def _in_memory(session: Session, select: str) -> pa.RecordBatch | None:
    """A query's result, unless it is too large or has a type whose values Arrow cannot pick."""
    batches, n_bytes = [], 0
    for batch in session.batches(select):
        batches.append(batch)
        if (n_bytes := n_bytes + batch.nbytes) >= _MOST_ARROW_BYTES or not session.budget.has_room(2 * n_bytes):
            return None
    try:
        for batch in batches[:1]:
            batch.take([0])
        return pa.concat_batches(batches) if batches else None
    except pa.ArrowNotImplementedError:
        return None


def _prefixes(session: Session, rows: str, slots: str) -> tuple[str, str]:
    """The halves, numbered in order; and by slot and level the `n` at risk, from `first_half` on.

    `before` counts those at risk at the lower levels, and `n_risk` those at all levels.
    """
    # One number that sorts by level, then by block, then from the furthest reach down.
    place = "(level << 56) + xor(slot, ((slot >> level) & 1) * ((1::BIGINT << level) - 1))"
    halves = session.store(
        "halves",
        f"""WITH cut AS NOT MATERIALIZED (
    SELECT *, floor(log2(xor(lo, hi) | 1))::BIGINT AS level FROM {rows} WHERE lo <= hi
), ends AS (
    SELECT row, level, lo AS slot, false AS ends_in_event FROM cut WHERE lo < hi
    UNION ALL SELECT row, level, hi, event = 1 FROM cut
)
SELECT *, row_number() OVER () AS half FROM (FROM ends ORDER BY {place} ASC, row ASC)""",
    )
    reaching = session.store(
        "reaching",
        f"SELECT level, slot >> level AS block, {_REACH} AS reach,\n"
        "    min(min(half)) OVER (PARTITION BY level, block) AS first_half, max(half) - first_half + 1 AS n\n"
        f"FROM {halves} GROUP BY level, slot",
    )
    found = session.store(
        "found",
        f"""WITH asked AS (
    SELECT slot, time, level, slot >> level AS block, {_REACH} AS reach
    FROM {slots}, (SELECT DISTINCT level FROM {reaching})
)
SELECT slot, time AS set_time, a.level, first_half, n
FROM asked AS a ASOF JOIN {reaching} AS r ON a.level = r.level AND a.block = r.block AND a.reach <= r.reach""",
    )
    return halves, session.store(
        "prefixes",
        f"""SELECT *, (sum(n) OVER by_level)::BIGINT - n AS before,
    (sum(n) OVER (by_level ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING))::BIGINT AS n_risk
FROM {found} WINDOW by_level AS (PARTITION BY slot ORDER BY level ASC)""",
    )


def distinct_draws(random: np.random.Generator, sizes: Ints, k: int) -> Ints:
    """For each size, k different numbers below it in random order (n, k); where it is under k, the rest are negative.

    Floyd's algorithm. Each row uses 2 k random numbers, so batches of any size give the same draws.
    """
    uniform = random.random((len(sizes), 2, k))
    drawn = np.empty((len(sizes), k), np.int64)
    for j in range(k):
        top = sizes - k + j
        candidate = np.minimum((uniform[:, 0, j] * (top + 1)).astype(np.int64), top)
        drawn[:, j] = np.where((drawn[:, :j] == candidate[:, None]).any(axis=1), top, candidate)
    return np.take_along_axis(drawn, uniform[:, 1].argsort(axis=1), axis=1)


def _rows_and_slots(cohort: Cohort) -> tuple[str, str]:
    """The rows, numbered, each with the first and last slot `lo` and `hi` at which it is at risk; and the slots."""
    session = cohort.session
    given = session.store("given", cohort.query("SELECT id, stratum, entry, time, event FROM cohort"))
    ((repeated, example),) = session.rows(
        f"SELECT count(*), min(id::VARCHAR) FROM (\n"
        f"    SELECT id, lag(time) OVER (PARTITION BY id ORDER BY time ASC) AS last_exit, entry FROM {given}\n"
        ") WHERE last_exit > coalesce(entry, -1)"
    )
    if repeated:
        raise DataError(
            f"{cohort.fields['id'].described} does not tell subjects apart: {count_of(repeated, 'row')} overlap "
            f"another of the same id in time (such as {example}). With start-stop rows, give entry."
        )
    slots = session.store(
        "slots",
        f"SELECT stratum, time, row_number() OVER (ORDER BY stratum ASC, time ASC) AS slot\n"
        f"FROM (SELECT DISTINCT stratum, time FROM {given} WHERE event = 1)",
    )
    rows = session.store(
        "rows",
        f"""SELECT row_number() OVER (ORDER BY id ASC, g.time ASC) AS row, id, g.time, event, a.slot AS lo, b.slot AS hi
FROM {given} AS g
    ASOF JOIN {slots} AS a ON g.stratum = a.stratum AND coalesce(g.entry, -1) < a.time
    ASOF JOIN {slots} AS b ON g.stratum = b.stratum AND g.time >= b.time""",
    )
    return rows, slots


def _draws(session: Session, cases: str, controls: int, seed: int) -> Iterator[pa.RecordBatch]:
    """The `position` in its risk set of each case, and of each of its controls."""
    random, first_set = np.random.default_rng(seed), 1
    for batch in session.batches(cases, tuning.block_rows(4 * (controls + 1))):
        own = batch.column("position").to_numpy()[:, None]
        # One more is drawn than is needed, in case the case itself is among them.
        drawn = distinct_draws(random, batch.column("n_risk").to_numpy(), controls + 1)
        drawn[drawn == own] = -1
        drawn[(drawn >= 0).all(axis=1), -1] = -1
        drawn = np.hstack([own, drawn])
        case, turn = np.nonzero(drawn >= 0)
        members = {"set_id": first_set + case, "is_case": (turn == 0).astype(np.int32)}
        yield pa.record_batch(members | {"slot": batch.column("slot").take(case), "position": drawn[case, turn]})
        first_set += batch.num_rows
