"""Cross-validation of a penalty by the partial likelihood, as Verweij and van Houwelingen (1993) proposed.

A fold's share is the log-likelihood of all the rows less that of the rows outside it, both at the coefficients that
were fitted outside it. Unlike the fold's own partial likelihood, that works however few events the fold has. As in
glmnet, each log-likelihood is measured from its saturated value, which is zero unless events are tied or weighted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.engine.blocks import Block, Blocks, take
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.risk_sets.sums import RiskSets
from survsql.errors import DataError

MOST_FOLDS = 1_000


@dataclass(frozen=True)
class Folds:
    """How the rows are divided. `sql` gives each row its `fold`."""

    count: int
    sql: str
    splits_rows: bool  # the subjects of one row are dealt out in turn, starting from its fold

    @classmethod
    def of(cls, cohort: Cohort, count: int, seed: int) -> Self:
        """By the field `fold_by` if there is one; otherwise by a hash of the cluster, or of the row's values."""
        if cohort.has("fold_by"):
            labels = f"SELECT DISTINCT hash(fold_by) AS v FROM cohort ORDER BY v ASC LIMIT {MOST_FOLDS + 1}"
            found = cohort.distinct_values(cohort.query(labels))
            if not 2 <= len(found) <= MOST_FOLDS:
                cohort.tally  # noqa: B018 (it raises if no row is usable)
                raise DataError(f"{cohort.fields['fold_by'].described} must have from 2 to {MOST_FOLDS:,} values.")
            place = f"list_position([{', '.join(map(str, found))}]::UBIGINT[], hash(fold_by))"
            return cls(len(found), f"(coalesce({place}, 1) - 1)::INTEGER", False)
        items = cohort.labels("cluster") or [item for item in cohort.fields.values() if item.name != "frequency"]
        values = [f"{item.name}::VARCHAR" if item.kind == "label" else item.name for item in items]
        key = f"hash(xor(hash({', '.join(values)}), hash({seed}::UBIGINT)))"
        return cls(count, f"({key} % {count})::INTEGER", not cohort.has("cluster"))

    def outside(self, block: Block, fold: int) -> Floats:
        """How many of each row's subjects are outside a fold."""
        subjects, turn = frequency(block), (fold - block["fold"]) % self.count
        if not self.splits_rows:
            return np.asarray(subjects * (turn != 0))
        return np.asarray(subjects - subjects // self.count - np.clip(subjects % self.count - turn, 0, 1))

    def weight_outside(self, block: Block, fold: int) -> Floats:
        """The same, times any sampling weights."""
        return np.asarray(self.outside(block, fold) * (block["weight"] / frequency(block)))

    def training(self, rows: ModelRows, fold: int) -> RiskSets:
        """The risk sets of the rows outside a fold, from those of all the rows."""
        store = new_store(rows.cohort.session)

        def chosen(block: Block) -> Block:
            real = {name: block[name] for name in block if name not in ("stop", "start")}
            weight = np.where(block["weight"] > 0, self.weight_outside(block, fold), 0)
            real |= {"weight": weight} | ({"frequency": self.outside(block, fold)} if "frequency" in block else {})
            return take(real, weight > 0)

        def blocks() -> Iterator[Block]:
            for chunk in rows.risk_sets.chunks:
                yield from (block for block in chunk.blocks.packed.map(chosen) if len(block["weight"]))

        return rows.arranged(Blocks(store, map(store.keep_block, blocks())))


def deviances(shares: Floats, events: Floats) -> tuple[Floats, Floats]:
    """The deviance for each event and its standard error (L,), from the folds' shares (K, L) and their events (K,).

    The error is that of a mean of the folds' deviances, weighted by their events, as in glmnet.
    """
    deviance, used = -2 * shares.sum(axis=0) / events.sum(), events > 0
    spread = events[used] @ (-2 * shares[used] / events[used, None] - deviance) ** 2 / events.sum()
    return deviance, np.sqrt(spread / (used.sum() - 1))
