"""A Spark cohort as blocks on the executors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from survsql import progress
from survsql.arrays import Floats
from survsql.data.rows.model_rows import ModelRows, Totals, block_query, finish_rows, new_store, to_block
from survsql.data.spark_cohort import SparkCohort
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.spark.blocks import SparkBlocks, Steps, cached, items
from survsql.engine.spark.queries import PartitionQuery
from survsql.engine.spark.tasks import Batches, partition_number, reduced
from survsql.errors import DataError


def load_spark_rows(
    cohort: SparkCohort, columns: Sequence[str], extra: Mapping[str, str], *, numbered: bool, centre: Floats | None
) -> ModelRows:
    """As `load_rows`. Row numbers are unique, but not consecutive."""
    session = cohort.session
    select, strata_table = block_query(cohort, columns, extra)
    progress.report("Reading")
    frame = cached(session, cohort.frame, partial(_prepared, cohort.partition_query(select), len(columns), numbered))
    n_partitions, totals = reduced(frame, _partition_totals, total) or (0, None)
    if centre is None:
        centre = totals.x / totals.weight if totals and totals.rows else np.zeros(len(columns))
    steps = Steps(((partial(_centred, centre), ()),))
    blocks = SparkBlocks(new_store(session), frame, totals.rows if totals else 0, n_partitions, steps)
    totals = totals and totals._replace(x=totals.x - centre * totals.weight)
    return replace(finish_rows(cohort, blocks, totals, centre, strata_table), event_sums=None, can_sample=False)


def _prepared(query: PartitionQuery, n_columns: int, numbered: bool, batches: Batches) -> Iterator[tuple[Any, Any]]:
    """Each block with its totals. A fault in the data takes the place of the totals."""
    first_row = partition_number() << 40
    try:
        for batch in query.run(batches, tuning.block_rows(n_columns)):
            block, totals = to_block(batch, np.zeros(n_columns))
            yield block | ({"row": first_row + np.arange(totals.rows)} if numbered else {}), totals
            first_row += totals.rows
    except DataError as error:
        yield None, error


def _partition_totals(batches: Batches) -> tuple[int, Totals] | None:
    found = [totals for _, totals in items(batches)]
    for error in (totals for totals in found if isinstance(totals, DataError)):
        raise error
    return (1, total(found)) if found else None


def _centred(centre: Floats, block: Block) -> Block:
    return {"x": block["x"] - centre}
