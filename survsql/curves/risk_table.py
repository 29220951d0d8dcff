"""The numbers at risk, failing and censored, by group and time.

Where rows merge into few cells, the window macro of `sql/` counts them. Continuous times do not merge, and a window
over them costs several sorts: there DuckDB sorts once, and the same running sums are carried through its batches.
`sorted_exits` is a quicker sort for the plainest rows.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Array
from survsql.curves.sorted_exits import sorted_exits
from survsql.data.cohort import Cohort
from survsql.data.groups import run_numbers
from survsql.engine.blocks import Block, take
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.numerics.sums import RunningTotal, run_starts

_WINDOWED = (
    "-- Count who is at risk.\n"
    "SELECT grp, time, n_risk, n_event, n_censor FROM _surv_steps('{0}') ORDER BY grp ASC, time ASC"
)
_EXITS = "-- Sort the exits and entries, for Python to add up.\nSELECT grp, time, event::TINYINT AS event{1} FROM {0}\n"
_ENTRIES = "UNION ALL\nSELECT grp, entry, -1{1} FROM {0} WHERE entry IS NOT NULL\n"


def risk_table(cohort: Cohort, labels: list[pl.DataFrame], rows: str, query: Callable[[str], str]) -> Iterator[Block]:
    """Pieces with `group, time, n_risk, n_event, n_censor`, in order, with a row at each time of entry too.

    The groups' `grp` are added to `labels`. `rows` names the step to count, which `query` puts before a SELECT.
    """
    weighted = cohort.has("frequency") or cohort.has("sampling_weight") or cohort.study.source.copies
    is_plain = not (cohort.is_collapsed or weighted or cohort.has("entry"))
    if is_plain and (pieces := sorted_exits(cohort, labels, rows, query)) is not None:
        return pieces
    cohort.tally  # noqa: B018 (it raises or warns)
    if cohort.is_collapsed:
        return _numbered(cohort.session.frames(query(_WINDOWED.format(rows))), labels)
    moves = (_EXITS + _ENTRIES * cohort.has("entry")).format(rows, ", weight" if weighted else "")
    ties = ", weight ASC" if weighted else ""  # weights added in a fixed order give the same digits every time
    return _by_sorting(cohort.session, query(f"{moves}ORDER BY grp DESC, time DESC, event ASC{ties}"), labels)


def _numbered(frames: Iterable[pl.DataFrame], labels: list[pl.DataFrame]) -> Iterator[Block]:
    """Frames sorted by `grp` as arrays, with numbers from 0 in `group`. Each group's `grp` is added to `labels`."""
    seen = -1
    for frame, group in run_numbers(frames):
        starts = run_starts(group)
        labels.append(frame.select("grp")[starts[group[starts] > seen]])
        seen = int(group[-1])
        yield {"group": group.astype(np.int32), **{c.name: c.to_numpy() for c in frame.drop("grp")}}


def _by_sorting(session: Session, moves: str, labels: list[pl.DataFrame]) -> Iterator[Block]:
    """Count backwards in time, so that small late risk sets are exact, and then read the counts forwards."""
    latest_first: list[pl.DataFrame] = []
    counted, running_rows, running_weight = Spool(session.budget), RunningTotal(), RunningTotal()
    session.on_exit(counted.close)
    for step in _merged(_numbered(session.frames(moves), latest_first)):
        leaving = step["n_event"] + step["n_censor"]
        n_risk = running_weight(leaving - step["n_enter"], step["group"])
        if "rows_out" in step:  # where only those who leave are at risk, fractional weights must leave no remainder
            alone = running_rows(step["rows_out"] - step["rows_in"], step["group"]) == step["rows_out"]
            n_risk = np.where(alone, leaving, n_risk)
        kept = {name: step[name] for name in ("group", "time", "n_event", "n_censor")}
        counted.append(pa.record_batch({name: a[::-1].copy() for name, a in {**kept, "n_risk": n_risk}.items()}))
    labels.append(pl.concat(latest_first).reverse())
    for index in reversed(range(len(counted.lengths))):
        batch = counted.batch(index)
        piece = {name: batch.column(name).to_numpy() for name in batch.schema.names}
        yield piece | {"group": np.int32(labels[-1].height - 1) - piece["group"]}


def _merged(pieces: Iterable[Block]) -> Iterator[Block]:
    """A row for each group and time. A piece's last waits for the next piece, which may go on with that time."""
    held: Block | None = None
    for moves in pieces:
        group, time, event = moves["group"], moves["time"], moves["event"]
        starts = np.flatnonzero(np.append(True, (time[1:] != time[:-1]) | (group[1:] != group[:-1])))
        kinds = {"n_event": event == 1, "n_censor": event == 0, "n_enter": event < 0}
        counts: dict[str, Array] = {name: chosen * moves.get("weight", 1.0) for name, chosen in kinds.items()}
        if "weight" in moves:
            counts |= {"rows_out": (event >= 0) * 1.0, "rows_in": (event < 0) * 1.0}
        if len(starts) < len(time):
            place = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(time)))
            counts = {name: np.bincount(place, values) for name, values in counts.items()}
        step = {"group": group[starts], "time": time[starts], **counts}
        if held is not None and (held["group"][0], held["time"][0]) == (group[0], time[0]):
            for name, values in counts.items():
                values[0] += held[name][0]
        elif held is not None:
            step = {name: np.concatenate([held[name], values]) for name, values in step.items()}
        held = take(step, slice(-1, None))
        if len(step["time"]) > 1:
            yield take(step, slice(0, -1))
    if held is not None:
        yield held
