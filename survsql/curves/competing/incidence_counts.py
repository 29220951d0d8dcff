"""The steps of cumulative incidence: a curve for each group and cause, from the counts of `30_competing_risks.sql`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
import pyarrow as pa

from survsql import limits, progress
from survsql.curves.steps import Piece, Steps
from survsql.curves.weighting import weight_columns
from survsql.data.causes import Causes, Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Column
from survsql.data.groups import label_names, spread_labels
from survsql.engine.spool import Spool
from survsql.errors import DataError

MOST_STEPS = 1_000_000_000  # of all the curves together


@dataclass(frozen=True)
class NumberedRows:
    """An open cohort's rows, with the groups numbered from 0 and the causes from 1."""

    cohort: Cohort
    causes: pl.Series  # one NULL if there are no events
    groups: str  # a table of `grp` and `code`
    sql: str

    @classmethod
    def read(cls, cohort: Cohort, cause: Column, censored: Code | None) -> Self:
        """Check the rows, and find the groups and causes."""
        codes = Causes.read(cohort, cause, censored)
        cohort.collapse()
        _ = cohort.tally
        table, causes = codes.listed(cohort, may_be_empty=True)
        numbered = "SELECT grp, row_number() OVER (ORDER BY grp ASC) - 1 AS code FROM (SELECT DISTINCT grp FROM cohort)"
        groups = cohort.session.store("groups", cohort.query(numbered))
        sql = (
            f"SELECT code::INTEGER AS grp, number::SMALLINT AS cause, entry, time, event, {weight_columns(cohort)}\n"
            f"FROM cohort JOIN {groups} USING (grp) JOIN {table} USING (cause)"
        )
        return cls(cohort, causes if len(causes) else causes.extend_constant(None, 1), groups, sql)

    def curves(self, estimate: Callable[[Piece], Piece], taken: Collection[str]) -> Steps:
        """Steps whose "groups" are curves: every cause within every group. `taken` are the result's own columns."""
        cohort, session, k, n_groups = self.cohort, self.cohort.session, len(self.causes), self._checked_groups()
        found = session.frame(f"SELECT grp FROM {self.groups} ORDER BY code ASC")
        groups = spread_labels(found, label_names(cohort, taken))
        progress.report("Counting risk sets")
        no_events = "(SELECT *, 1 AS cause, 0::DOUBLE AS n_cause FROM _surv_steps('numbered'))"
        counted = "_surv_cause_steps('numbered')" if cohort.tally.n_events else no_events
        select = (
            "-- Count who is at risk, and who fails of each cause.\n"
            f'SELECT (grp * {k} + cause - 1)::INTEGER AS "group", time, n_risk, n_event, n_censor, n_cause\n'
            f"FROM {counted} ORDER BY 1 ASC, time ASC"
        )
        spool = Spool(session.budget)
        for batch in session.batches(cohort.query(select, numbered=self.sql)):
            if batch.num_rows:
                piece = {name: batch[name].to_numpy() for name in batch.schema.names}
                spool.append(pa.record_batch({**piece, **estimate(piece)}))
        group, cause = np.divmod(np.arange(n_groups * k), k)
        labels = pl.DataFrame([*(label.gather(group) for label in groups), self.causes.gather(cause)])
        whole = not (cohort.has("frequency") or cohort.has("sampling_weight"))
        return Steps(spool, labels, n_groups * k, cohort.study.time_decimals, whole)

    def _checked_groups(self) -> int:
        """The number of groups, unless the curves would be too many or too long."""
        cohort, k = self.cohort, len(self.causes)
        ((n_groups,),) = cohort.session.rows(f"SELECT count(*) FROM {self.groups}")
        if n_groups * k > limits.GROUPS:
            raise DataError(f"{n_groups:,} groups and {k} causes make more than {limits.GROUPS:,} curves.")
        if k * cohort.tally.n > MOST_STEPS:
            distinct = cohort.query("SELECT count(*) FROM (SELECT DISTINCT grp, time FROM cohort)")
            ((n_times,),) = cohort.session.rows(distinct)
            if k * n_times > MOST_STEPS:
                raise DataError(
                    f"{k} causes at {n_times:,} times make more than {MOST_STEPS:,} steps. "
                    "Pool causes, or round the times with time_decimals."
                )
        return int(n_groups)
