"""The rows of a long table: its groups and, on request, the totals over every subset of their columns."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from survsql import limits
from survsql.arrays import Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.groups import label_names, spread_labels
from survsql.engine.quoting import identifier
from survsql.errors import DataError

MOST_MARGIN_COLUMNS = 5
TOTAL = -1  # the level of a column that is summed over


@dataclass(frozen=True)
class Groups:
    """The groups of a cohort, numbered by `id`, and the rows of a result that each counts towards."""

    ids: str  # a table of `grp` and `id`, while the cohort is open
    n_ids: int
    labels: pl.DataFrame  # the group columns of each row; NULL for a total
    levels: Ints  # (rows, columns) the labels as numbers; with no margins, one column that numbers the rows
    members: pl.DataFrame  # pairs of `row` and `id`

    @classmethod
    def read(cls, cohort: Cohort, summary: str, margins: bool, taken: Collection[str]) -> Self:
        """From a summary with the column `grp`. `taken` are the result's other columns."""
        session, names = cohort.session, label_names(cohort, taken)
        if margins and not names:
            raise DataError("margins adds the totals over the columns of group_by, so give group_by too.")
        numbered = "SELECT grp, (row_number() OVER (ORDER BY grp ASC) - 1)::INTEGER AS id"
        ids = session.store("groups", f"{numbered} FROM (SELECT DISTINCT grp FROM {summary}) ORDER BY id ASC")
        ((n_ids,),) = session.rows(f"SELECT count(*) FROM {ids}")
        if n_ids > limits.GROUPS:
            raise DataError(f"There are more than {limits.GROUPS:,} groups. Is an id or a measurement among them?")
        plain = f"SELECT grp, [id] AS id, id AS level_0 FROM {ids} ORDER BY level_0 ASC"
        rows = session.frame(_cube(cohort, ids) if margins else plain)
        members = rows.select(pl.int_range(pl.len()).alias("row"), "id").explode("id").sort("row", "id")
        levels = rows.drop("grp", "id").to_numpy().astype(np.int64)
        return cls(ids, n_ids, spread_labels(rows.select("grp"), names), levels, members)

    @classmethod
    def of(cls, cohort: Cohort, margins: bool, taken: Collection[str]) -> Self:
        """As `read`, for every group that the cohort has."""
        seen = "(SELECT 0 AS grp)"
        if cohort.has("group"):
            seen = cohort.summarise("seen", "SELECT grp, count(*) AS n FROM cohort GROUP BY grp", ["grp"])
        return cls.read(cohort, seen, margins, taken)

    @property
    def n_rows(self) -> int:
        """The number of groups and margins."""
        return len(self.levels)

    def totals(self, sums: Floats) -> Floats:
        """Sums by `id` along the first axis, as sums by row."""
        totals = np.zeros((self.n_rows, *sums.shape[1:]))
        np.add.at(totals, self.members["row"].to_numpy(), sums[self.members["id"].to_numpy()])
        return totals

    def labelled(self, rows: Ints, columns: pl.DataFrame) -> pl.DataFrame:
        """The labels of these rows, then the columns. A label whose name they have too gets `_group` added."""
        labels = self.labels.rename(lambda name: f"{name}_group" if name in columns.columns else name)
        return labels[rows].hstack(columns) if self.labels.width else columns


def _cube(cohort: Cohort, ids: str) -> str:
    """Several columns, and the one struct that SQL callers give for them, are alike: `grp` is a struct."""
    (kind,) = cohort.session.relation(f"SELECT grp FROM {ids}").types
    names = [identifier(name) for name, _ in kind.children] if kind.id == "struct" else []
    if len(names) > MOST_MARGIN_COLUMNS:
        raise DataError(f"margins takes at most {MOST_MARGIN_COLUMNS} group columns; got {len(names)}.")
    parts = {f"part_{i}": sql for i, sql in enumerate([f"grp.{name}" for name in names] or ["grp"])}
    packed = ", ".join(f"{name} := {part}" for name, part in zip(names, parts, strict=False))
    levels = [
        f"CASE WHEN {part} IS NULL THEN {TOTAL} "
        f"ELSE dense_rank() OVER (ORDER BY {part} ASC NULLS LAST) END AS level_{i}"
        for i, part in enumerate(parts)
    ]
    return (
        f"SELECT {f'struct_pack({packed})' if names else 'part_0'} AS grp, list(id) AS id, {', '.join(levels)}\n"
        f"FROM (SELECT id, {', '.join(f'{sql} AS {part}' for part, sql in parts.items())} FROM {ids})\n"
        f"GROUP BY CUBE ({', '.join(parts)}) ORDER BY {', '.join(f'{part} ASC NULLS LAST' for part in parts)}"
    )
