"""Drawing controls from each case's risk set, without listing any risk set.

Number the event times, stratum after stratum, as slots. A row is at risk on a run of slots, which we cut in two at
the roundest binary number in it. Each half then lies in an aligned block of 2^level slots and touches one end of it.
So among a block's halves, sorted by how far they reach, those at risk at a slot come first, and a risk set is at
most one such prefix per level. A draw is a position among those prefixes, which a join turns into a row.
"""

import functools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from survsql import progress
from survsql.arrays import Ints
from survsql.data.cohort import Cohort
from survsql.engine import tuning
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError, count_of

# Grows with a slot's distance from the end that its block's halves touch: an even block's right, an odd one's left.
_REACH = "CASE WHEN (slot >> level) % 2 = 0 THEN -slot ELSE slot END"


def sample_risk_sets(cohort: Cohort, controls: int, seed: int) -> str:
    """A table of `set_id, is_case, set_time, n_risk`, with the `id` and `time` of each member's row.

    Every order is settled by stratum, time and id, so the sample does not depend on that of the rows.
    """
    session = cohort.session
    progress.report("Ordering by time")
    rows, slots = _rows_and_slots(cohort)
    halves, prefixes = _prefixes(session, rows, slots)
    cases = session.store(
        "cases",
        "SELECT row_number() OVER (ORDER BY hi ASC, row ASC) AS set_id, row, hi AS slot, time AS set_time, n_risk\n"
        f"FROM {rows} JOIN (SELECT slot, sum(n)::BIGINT AS n_risk FROM {prefixes} GROUP BY slot) ON slot = hi\n"
        "WHERE event = 1",
    )
    progress.report("Sampling")
    # One more is drawn than is needed, in case the case itself is among them.
    draws = session.attach("draws", Spool(session.budget).extend(_draws(session, cases, controls + 1, seed)))
    # One join at a time: each can then spill, and none can be reordered into a product of the tables.
    steps = [
        f"SELECT set_id, case_row, turn, first_half + position - before AS half\nFROM {{}} AS d JOIN {prefixes} AS p\n"
        "    ON d.slot = p.slot AND position >= before AND position < before + n",
        f"SELECT set_id, turn, row FROM {{}} JOIN {halves} USING (half) WHERE row <> case_row",
        "SELECT set_id, 0 AS is_case, row\n"
        f"FROM (SELECT *, lag(turn, {controls}) OVER (PARTITION BY set_id ORDER BY turn ASC) AS spare FROM {{}})\n"
        f"WHERE spare IS NULL UNION ALL SELECT set_id, 1, row FROM {cases}",
        f"SELECT set_id, is_case, set_time, n_risk, m.row FROM {{}} AS m JOIN {cases} USING (set_id)",
        f"SELECT set_id, is_case, set_time, n_risk, id, time FROM {{}} JOIN {rows} USING (row)",
    ]
    return functools.reduce(lambda table, step: session.store("members", step.format(table)), steps, draws)


def _prefixes(session: Session, rows: str, slots: str) -> tuple[str, str]:
    """The halves, numbered in order; and by slot and level the `n` at risk, from `first_half` on.

    `before` counts those at risk at the lower levels.
    """
    halves = session.store(
        "halves",
        f"""WITH cut AS NOT MATERIALIZED (
    SELECT row, lo, hi, greatest(length(bin(xor(lo, hi))) - 1, 0) AS level FROM {rows} WHERE lo <= hi
), ends AS (
    SELECT row, level, lo AS slot FROM cut UNION ALL SELECT row, level, hi FROM cut WHERE lo < hi
)
SELECT row, level, slot >> level AS block, {_REACH} AS reach,
    row_number() OVER (ORDER BY level ASC, block ASC, reach DESC, row ASC) AS half
FROM ends""",
    )
    reaching = session.store(
        "reaching",
        "SELECT level, block, reach, min(min(half)) OVER (PARTITION BY level, block) AS first_half,\n"
        f"    max(half) - first_half + 1 AS n\nFROM {halves} GROUP BY level, block, reach",
    )
    found = session.store(
        "found",
        f"""WITH asked AS (
    SELECT slot, level, slot >> level AS block, {_REACH} AS reach FROM {slots}, (SELECT DISTINCT level FROM {reaching})
)
SELECT slot, first_half, n
FROM asked AS a ASOF JOIN {reaching} AS r ON a.level = r.level AND a.block = r.block AND a.reach <= r.reach""",
    )
    before = "(sum(n) OVER (PARTITION BY slot ORDER BY first_half ASC))::BIGINT - n AS before"
    return halves, session.store("prefixes", f"SELECT *, {before} FROM {found}")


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


def _draws(session: Session, cases: str, k: int, seed: int) -> Iterator[pa.RecordBatch]:
    random = np.random.default_rng(seed)
    select = f"SELECT set_id, slot, row AS case_row, n_risk FROM {cases} ORDER BY set_id ASC"
    for batch in session.batches(select, tuning.block_rows(4 * k)):
        drawn = distinct_draws(random, batch.column("n_risk").to_numpy(), k)
        case, turn = np.nonzero(drawn >= 0)
        own = {name: batch.column(name).take(case) for name in ("set_id", "slot", "case_row")}
        yield pa.record_batch(own | {"turn": turn, "position": drawn[case, turn]})
