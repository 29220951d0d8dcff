"""Reading a cohort into blocks, and checking it in the same scan."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from survsql import progress
from survsql.arrays import Array, Floats
from survsql.data.cohort import Cohort
from survsql.data.rows.design_matrix import DesignMatrix
from survsql.data.rows.keeping import Again, kept
from survsql.data.rows.label_codes import LabelKeys, cluster_key, code_table
from survsql.data.rows.model_rows import (
    CODED,
    ModelRows,
    Totals,
    block_query,
    finish_rows,
    new_store,
    to_block,
    usable_rows,
)
from survsql.data.rows.spark_rows import load_spark_rows
from survsql.data.spark_cohort import SparkCohort
from survsql.engine import tuning
from survsql.engine.blocks import Block, Store, concatenate
from survsql.engine.parallel import ordered_map, total

# Numbers of these types are fetched as they are, in a fraction of a DOUBLE's bytes.
_NARROW = {"boolean": "::TINYINT", "tinyint": "::TINYINT", "utinyint": "::UTINYINT", "integer": "::INTEGER"}


def load_rows(
    cohort: Cohort,
    columns: Sequence[str],
    *,
    extra: Mapping[str, str] | None = None,
    numbered: bool = False,
    centre: Floats | None = None,
    may_reread: bool = False,
    by_time: bool = False,
) -> ModelRows:
    """Read and check the rows in one scan.

    `columns` is the SQL of the design's columns, and `extra` that of further numeric arrays, by name. `numbered`
    adds `row`, each row's place among the usable rows of this scan. With `may_reread`, rows that exceed the budget are
    not copied to disk if their source is cheap to read again; `by_time` says that they will be arranged in risk sets.
    """
    if isinstance(cohort, SparkCohort) and not cohort.is_collapsed:
        return load_spark_rows(cohort, columns, extra or {}, numbered=numbered, centre=centre)
    session = cohort.session
    # Columns that are fields as they stand are checked here for nothing, by sums that are needed anyway.
    numbers = set(cohort.numbers)
    unchecked = [] if numbered else [j for j, sql in enumerate(columns) if sql in numbers]
    stems = [stem for stem in CODED if cohort.has(stem) and not (stem == "cluster" and cluster_key(cohort))]
    tables = {stem: code_table(cohort, stem, CODED[stem]) for stem in stems}
    keys = {stem: found for stem, table in tables.items() if (found := LabelKeys.of(cohort, stem, table))}
    extra = {**(extra or {}), **{stem: found.sql for stem, found in keys.items()}}
    may_be_sparse = centre is None or not centre.any()
    narrow = {name: f"raw_{name}{cast}" for name in cohort.numbers if (cast := _NARROW.get(cohort.types[name].id))}
    plan = DesignMatrix.of([narrow.get(sql, sql) for sql in columns], with_codes=may_be_sparse)
    select, strata_table = block_query(cohort, [], extra | plan.selected, [columns[j] for j in unchecked], tables)
    progress.report("Reading")
    read = session.batches if tables else cohort.row_batches
    # A flag takes one byte, so more rows of flags are read at once. They make one block only if they are kept sparse.
    n_flags = sum(sql.endswith("TINYINT") for sql in plan.plain.values())
    size = tuning.block_rows(len(plan.selected) - 7 * n_flags // 8)
    batches = (b for b in read(select, size) if b.num_rows)
    store, skipped = new_store(session), False
    head = []  # up to the first batch with a usable row
    for batch in batches:
        head = [_screened(batch, unchecked)]
        if usable_rows(head[0]).num_rows:
            break
        skipped = True
    if head and may_be_sparse and head[0].num_rows >= min(tuning.FEW_ROWS, size // 2):
        plan = plan.learned(usable_rows(head[0]))
    if centre is None:
        centre = plan.rough_centre(usable_rows(head[0])) if head else np.zeros(len(columns))

    def convert(item: tuple[int, pa.RecordBatch]) -> tuple[Block, Totals]:
        block, totals = _checked_block(item[1], centre, store, plan, unchecked)
        block |= {stem: found.decoded(block[stem]) for stem, found in keys.items() if stem != "cluster"}
        if numbered:
            block["row"] = item[0] + np.arange(totals.rows)
        return block, totals

    def scan(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Block, Totals]]:
        if (most := tuning.block_rows(plan.n_dense)) < size // 2:
            batches = (b.slice(start, most) for b in batches for start in range(0, b.num_rows, most))
        converted = ordered_map(convert, _with_first_rows(batches, numbered), session.budget.threads)
        return converted if plan.is_dense is None else _joined(converted)

    # Row numbers would hold only if every scan gave the rows in the same order.
    rereads = may_reread and not numbered and not cohort.is_collapsed and cohort.study.source.is_rereadable
    again = Again(lambda: scan(b for b in read(select, size) if b.num_rows), by_time) if rereads else None
    blocks, totals = kept(scan(itertools.chain(head, batches)), session, store, again)
    if totals is not None and skipped:
        totals = totals._replace(faults=totals.faults + 1)
    return finish_rows(cohort, blocks, totals, centre, strata_table)


def _checked_block(
    batch: pa.RecordBatch, centre: Floats, store: Store, plan: DesignMatrix, unchecked: list[int]
) -> tuple[dict[str, Array], Totals]:
    """`to_block`, without the rows in which one of the `unchecked` columns is not finite."""
    if not any(batch.column(f"x{j}").null_count for j in unchecked):
        block, totals = to_block(batch, centre, store, plan)
        if np.isfinite(totals.x[unchecked]).all():
            return block, totals
    return to_block(_screened(batch, unchecked), centre, store, plan)


def _joined(converted: Iterable[tuple[Block, Totals]]) -> Iterator[tuple[Block, Totals]]:
    """Sparse blocks, joined until they are about as large as dense ones."""
    waiting: list[tuple[Block, Totals]] = []
    for item in itertools.chain(converted, [None]):
        waiting += [] if item is None else [item]
        n_rows, n_bytes = sum(totals.rows for _, totals in waiting), sum(block["x"].nbytes for block, _ in waiting)
        if waiting and (item is None or 2 * n_rows > tuning.BLOCK_ROWS or n_bytes > 4 * tuning.BLOCK_VALUES):
            blocks, totals = zip(*waiting, strict=True)
            yield blocks[0] if len(blocks) == 1 else concatenate(blocks), total(totals)
            waiting = []


def _screened(batch: pa.RecordBatch, unchecked: list[int]) -> pa.RecordBatch:
    """The batch, with a `fault` also where one of these columns is not finite."""
    usable = batch.column("fault").to_numpy() == 0
    for j in unchecked:
        usable &= np.isfinite(batch.column(f"x{j}").to_numpy(zero_copy_only=False))
    return batch.set_column(batch.schema.get_field_index("fault"), "fault", pa.array((~usable).view(np.uint8)))


def _with_first_rows(batches: Iterable[pa.RecordBatch], numbered: bool) -> Iterable[tuple[int, pa.RecordBatch]]:
    first_row = 0
    for batch in batches:
        yield first_row, batch
        if numbered:
            first_row += batch.num_rows - int(np.count_nonzero(batch.column("fault").to_numpy()))
