"""What decides between rows with equal scores, and how often it had to.

Tied rows are put in a fixed order by their carried columns, and that order is then shuffled. So nothing depends on the
order of the source or on the columns' SQL types, and a first column that identifies the rows makes the others
irrelevant.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from survsql.arrays import Ints
from survsql.causal.nearest import Arm
from survsql.data.cohort import Cohort
from survsql.data.types import is_numeric

_SLICE = 2**20  # rows that are compared at once

# The shuffle is a hash of the place alone, so a carried outcome does not decide by its size who is chosen.
IN_ORDER = """SELECT stratum, score, treated, row FROM {rows}
ORDER BY stratum ASC, score DESC,
    hash(row_number() OVER (ORDER BY stratum ASC, score DESC, treated ASC, leader ASC, contents ASC)) ASC"""


def tie_columns(cohort: Cohort, carried: Sequence[str]) -> dict[str, str]:
    """SQL for `leader`, a number for the first carried column, and `contents`, a hash of them all."""
    if not (parts := _members(cohort, carried)):
        return {"leader": "0e0", "contents": "hash(0)"}
    sql, kind = parts[0]
    leader = f"coalesce({sql}::DOUBLE, 'inf')" if is_numeric(kind) else f"(hash({sql}::VARCHAR) >> 11)::DOUBLE"
    return {"leader": leader, "contents": hash_of(cohort, carried)}


def hash_of(cohort: Cohort, names: Sequence[str]) -> str:
    """SQL for a hash of some fields that is the same for an integer and its double, or for a category and its text."""
    values = [
        f"{sql}::DOUBLE, CASE WHEN abs({sql}::DOUBLE) > 9e15 THEN {sql}::VARCHAR END"
        if is_numeric(kind) and kind.id != "decimal"
        else f"{sql}::VARCHAR"
        for sql, kind in _members(cohort, names)
    ]
    return f"hash({', '.join(values)})"


def _members(cohort: Cohort, names: Sequence[str]) -> list[tuple[str, Any]]:
    """The fields' SQL and types. A struct, which is how SQL lists columns, stands for its members."""

    def flat(sql: str, kind: Any) -> Iterator[tuple[str, Any]]:
        if kind.id in ("struct", "tuple"):
            for i, (_, member) in enumerate(kind.children, 1):
                yield from flat(f"struct_extract_at({sql}, {i})", member)
        else:
            yield sql, kind

    return [member for name in names for member in flat(name, cohort.types[name])]


def count_ties(arm: Arm, set_of_row: Ints) -> int:
    """How many of an arm's runs of equal scores have rows in different matched sets, or some in none."""
    n_ties, run, last_counted = 0, 0, -1
    for start in range(0, len(arm.row) - 1, _SLICE):
        part = slice(start, start + _SLICE + 1)
        stratum, score, sets = arm.stratum[part], arm.score[part], set_of_row[arm.row[part]]
        is_tied = (stratum[1:] == stratum[:-1]) & (score[1:] == score[:-1])
        runs = run + np.cumsum(~is_tied)
        broken = np.unique(runs[is_tied & (sets[1:] != sets[:-1])])
        n_ties += int(np.count_nonzero(broken > last_counted))
        run, last_counted = int(runs[-1]), int(broken.max(initial=last_counted))
    return n_ties
