"""Values for each row of a Spark cohort, as a lazy Spark DataFrame."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from survsql.arrays import Floats, Ints
from survsql.data.fields import Field, Labels, label_fields
from survsql.data.rows.model_rows import ModelRows, block_query, to_block
from survsql.data.rows.spark_rows import load_spark_rows
from survsql.data.spark_cohort import SparkCohort
from survsql.engine import tuning
from survsql.engine.blocks import Block, Blocks
from survsql.engine.row_values import RowValues
from survsql.engine.spark.blocks import SparkBlocks, Steps
from survsql.engine.spark.tasks import Batches, Frame

# From a block to the numbers of some of its rows, and their values (n, q).
_Values = Callable[[Block], tuple[Ints, Floats]]


@dataclass(frozen=True)
class SparkKeyedRows:
    """As `KeyedRows`. The output is made from the source, not the cache, which is gone by the time that it is read."""

    rows: ModelRows
    _cohort: SparkCohort
    _keys: Sequence[Field]
    _select: str

    def relation(self, values: RowValues[Block], finish: Callable[[Floats], Floats], names: Sequence[str]) -> Frame:
        """The keys, then columns that are computed from these rows. On Spark they are one set of blocks."""
        ((blocks, function),) = values.each(lambda blocks, function: (blocks, function))
        return self._frame(blocks, partial(_finished, function, finish), names)

    def _frame(self, blocks: Blocks, values: _Values, names: Sequence[str]) -> Frame:
        assert isinstance(blocks, SparkBlocks)
        cohort, taken, n_columns = self._cohort, {name.casefold() for name in names}, len(self.rows.centre)
        given = cohort.session.relation(f"{self._select} LIMIT 0").to_arrow_table().schema
        keys = [
            given.field(key.name).with_name(f"{key.text}_key" if key.text.casefold() in taken else key.text)
            for key in self._keys
        ]
        schema = pa.schema([*keys, *((name, pa.float64()) for name in names)])
        output = partial(_output, [key.name for key in self._keys], n_columns, blocks.steps, values, schema.names)
        return cohort.map_batches(self._select, output, schema, tuning.block_rows(n_columns))


def load_keyed_spark_rows(
    cohort: SparkCohort, columns: Sequence[str], keys: Labels, extra: Mapping[str, str], centre: Floats | None
) -> SparkKeyedRows:
    """As `load_keyed_rows`."""
    rows = load_spark_rows(cohort, columns, extra, numbered=True, centre=centre)
    key_fields = label_fields("key", keys, "carried")
    cohort.add(*key_fields)
    select, _ = block_query(cohort, columns, {**extra, **{key.name: key.name for key in key_fields}})
    return SparkKeyedRows(rows, cohort, key_fields, select)


def _finished(
    function: Callable[[Block], Block], finish: Callable[[Floats], Floats], block: Block
) -> tuple[Ints, Floats]:
    found = function(block)
    return found["key"], finish(found["values"])


def _output(
    keys: list[str], n_columns: int, steps: Steps, values: _Values, names: list[str], batches: Batches
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        usable = batch.filter(pa.array(batch.column("fault").to_numpy() == 0))
        if usable.num_rows:
            block, _ = to_block(usable.drop_columns(keys), np.zeros(n_columns))
            with np.errstate(all="ignore"):
                rows, found = values(steps(block | {"row": np.arange(usable.num_rows)}))
            columns = [pa.array(np.ascontiguousarray(column), from_pandas=True) for column in found.T]
            yield pa.record_batch([*(usable.column(key).take(rows) for key in keys), *columns], names)
