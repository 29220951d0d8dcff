"""Values computed for each row of a model's blocks, put back in the source's order beside its key columns.

The keys come from the same scan as the blocks, so they match even if the source's order changes between scans.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyRelation

from survsql import progress
from survsql.arrays import Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Labels, Table, label_fields
from survsql.data.reading.sources import Source
from survsql.data.rows.model_rows import ModelRows, block_query, finish_rows, new_store, rough_centre, to_block
from survsql.data.rows.row_output import row_relation
from survsql.data.rows.spark_row_values import SparkKeyedRows, load_keyed_spark_rows
from survsql.data.spark_cohort import SparkCohort
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks
from survsql.engine.parallel import ordered_map, total
from survsql.engine.regroup import sum_by_key
from survsql.engine.row_values import RowValues
from survsql.engine.session import Session
from survsql.engine.spool import Spool
from survsql.errors import DataError

_PLACE = "survsql_place"


@dataclass(frozen=True)
class KeyedRows:
    """A model's `rows`, whose blocks number them in `row`, and their keys. Pass `rows` to `check_unchanged`."""

    rows: ModelRows
    _keys: Mapping[str, str]  # by each one's column in `_key_values`, its name in the result
    _key_values: Spool
    _in_order: bool

    def relation(
        self, values: RowValues[Block], finish: Callable[[Floats], Floats], names: Sequence[str]
    ) -> DuckDBPyRelation:
        """The keys, then columns that are computed from these rows. NaN becomes NULL.

        `values` gives `key`, the `row` of all or some of a block's rows, and their `values`. The parts of a row's are
        added, and `finish`, which must be pure too, turns the sums into the columns.
        """
        if not values.several:  # the rows have not moved
            return self._relation(((block["key"], finish(block["values"])) for block in values), names)
        parts = sum_by_key(values, self.rows.n_rows, values.budget, lambda k, sums: (k, finish(sums)), dense=True)
        return self._relation(parts, names)

    def _relation(self, parts: Iterable[tuple[Ints, Floats]], names: Sequence[str]) -> DuckDBPyRelation:
        taken, cohort = {name.casefold() for name in names}, self.rows.cohort
        key_names = [f"{text}_key" if text.casefold() in taken else text for text in self._keys.values()]
        leading = key_names if self._in_order else [*key_names, _PLACE]

        def batches() -> Iterator[pa.RecordBatch]:
            for keys, values in self._with_keys(parts) if leading else (([], values) for _, values in parts):
                columns = [pa.array(np.ascontiguousarray(column), from_pandas=True) for column in values.T]
                yield pa.record_batch(keys[: len(leading)] + columns, [*leading, *names])

        types = {name: cohort.types[k] for name, k in zip(key_names, self._keys, strict=True) if k in cohort.types}
        relation = row_relation(cohort.session, batches(), types)
        return relation if self._in_order else relation.order(f"{_PLACE} ASC").project(f"* EXCLUDE ({_PLACE})")

    def _with_keys(self, parts: Iterable[tuple[Ints, Floats]]) -> Iterator[tuple[list[pa.Array], Floats]]:
        """For parts in order of row number, pieces of them with their keys."""
        starts = np.cumsum([0, *self._key_values.lengths])
        for numbers, values in parts:
            bounds = np.searchsorted(numbers, starts.astype(numbers.dtype))
            for i in np.flatnonzero(np.diff(bounds)).tolist():
                piece = slice(bounds[i], bounds[i + 1])
                yield self._key_values.batch(i).take(numbers[piece] - starts[i]).columns, values[piece]


def load_keyed_rows(
    cohort: Cohort,
    columns: Sequence[str],
    keys: Labels = None,
    *,
    extra: Mapping[str, str] | None = None,
    centre: Floats | None = None,
    derived: Mapping[str, str] | None = None,
) -> KeyedRows | SparkKeyedRows:
    """As `load_rows`, keeping `keys`: columns or expressions of the source. The cohort must not be collapsed.

    `derived` are more keys, for plots: SQL over the cohort's fields, by name.
    """
    if isinstance(cohort, SparkCohort):
        if derived:
            raise DataError("Residuals are not plotted from Spark. Sample the DataFrame that `residuals` returns.")
        return load_keyed_spark_rows(cohort, columns, keys, extra or {}, centre)
    key_fields = label_fields("key", keys, "carried")
    carried = {item.name: item.name for item in key_fields} | dict(derived or {})
    shown = {name: name for name in carried} | {item.name: item.text for item in key_fields}
    cohort.add(*key_fields)
    if cohort.has("stratum"):  # the join that finds each row's stratum need not keep their order
        source, fields = _Numbered(**vars(cohort.study.source)), tuple(cohort.fields.values())
        cohort = Cohort(cohort.session, replace(cohort.study, source=source, fields=fields))
        cohort.add(Field(_PLACE, _PLACE, "carried"))
        carried[_PLACE] = _PLACE
    names, session = list(carried), cohort.session
    select, strata_table = block_query(cohort, columns, {**(extra or {}), **carried})
    store, key_values, faults, last_place, in_order = new_store(session), Spool(session.budget), 0, 0, True
    session.on_exit(key_values.close)

    def usable_batches() -> Iterator[tuple[int, pa.RecordBatch]]:
        nonlocal faults, last_place, in_order
        first_row = 0
        for batch in session.batches(select, tuning.block_rows(len(columns))):
            if (fault := batch.column("fault").to_numpy() > 0).any():
                faults, batch = faults + 1, batch.filter(pa.array(~fault))
            if batch.num_rows:
                if names:  # a copy, because any one of a batch's arrays keeps all of the batch in memory
                    key_values.append(batch.select(names).take(np.arange(batch.num_rows)))
                if _PLACE in names:
                    place = batch.column(_PLACE).to_numpy()
                    in_order, last_place = in_order and bool((np.diff(place, prepend=last_place) > 0).all()), place[-1]
                yield first_row, batch.drop_columns(names)
                first_row += batch.num_rows

    progress.report("Reading")
    batches = usable_batches()
    head = list(itertools.islice(batches, 1))
    if centre is None:
        centre = rough_centre(head[0][1], len(columns)) if head else np.zeros(len(columns))

    def keep(item: tuple[int, pa.RecordBatch]) -> Any:
        block, totals = to_block(item[1], centre, store)
        return store.keep_block({**block, "row": item[0] + np.arange(totals.rows)}), totals

    kept = list(ordered_map(keep, itertools.chain(head, batches), session.budget.threads))
    totals = total(totals for _, totals in kept)._replace(faults=faults) if kept else None
    rows = finish_rows(cohort, Blocks(store, (stored for stored, _ in kept)), totals, centre, strata_table)
    return KeyedRows(rows, shown, key_values, in_order)


class _Numbered(Source):
    """A source with each row's place in it."""

    def table(self, session: Session) -> str:
        table = super().table(session)
        return Table.like(table, f"(SELECT *, row_number() OVER () AS {_PLACE} FROM {table})")
