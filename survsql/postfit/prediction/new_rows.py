"""The one route from a fitted model and new rows to predictions."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql import progress
from survsql.arrays import Floats
from survsql.curves.steps import read_times
from survsql.data.breaks import as_numbers
from survsql.data.cohort import Cohort
from survsql.data.fields import Field, Labels, RowValue, Times, label_fields
from survsql.data.landmark import from_landmark
from survsql.data.reading.column_meanings import in_level_order
from survsql.data.rows.loading import load_rows
from survsql.data.rows.row_output import row_relation
from survsql.data.rows.strata import Strata, label_sql
from survsql.data.spark_cohort import SparkCohort
from survsql.data.study import Study
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.parallel import ordered_map
from survsql.engine.quoting import identifier, literal
from survsql.engine.spool import empty_batch, to_frame
from survsql.errors import DataError, count_of, quiet, warn
from survsql.fitting.state import FitState

MOST_POINTS = 100_000  # times or probabilities for each row
_OUTPUT_ROWS = 2**18  # made at once


def map_new_rows(
    state: FitState,
    newdata: Any,
    function: Callable[[Block], Mapping[str, Floats]],
    *,
    points: tuple[str, Floats] | None = None,
    within: tuple[str, Sequence[str]] | None = None,
    strata: Strata | None = None,
    after: RowValue = None,
    keys: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """The `keys`, then the function's columns, for each new row in order. `newdata=None` means the fit's own rows.

    The function must be pure and picklable. Its block is as a `Predictor` takes it. It returns arrays (n,), or
    with k `points`, such as ("time", times), arrays (n, k), which make k rows for each new one. NaN becomes NULL.
    With m labels that the points are `within`, such as ("state", states), the arrays are (n, m, k).
    A row with a missing value keeps its place, with NULL predictions, and is counted in a warning.
    For new rows in a Spark DataFrame, the result is a lazy one too.
    """
    fields = _after_field(state, after)
    with open_new_rows(state, newdata, strata=strata is not None, fields=fields, connection=connection) as cohort:
        carried = label_fields("key", keys, "carried")
        cohort.add(*carried)
        columns = state.columns
        arrays = {f"x{j}": sql for j, sql in enumerate(columns)} | {item.name: item.name for item in carried}
        arrays |= {"offset": "offset_term"} if cohort.has("offset_term") else {}
        arrays |= {item.name: item.name for item in fields}
        arrays |= {item.name: label_sql(cohort, item.name) for item in cohort.labels("stratum")}
        listed = "".join(f",\n    {sql} AS {identifier(name)}" for name, sql in arrays.items())
        select = cohort.unfiltered(f"SELECT fault{listed}\nFROM checked")
        predict = _Predict(
            function, len(columns), _grid(points, within), strata, {item.name: item.text for item in carried}
        )
        empty = cohort.session.relation(f"{select} LIMIT 0").to_arrow_table().schema
        first = predict(empty_batch(empty))
        step = max(1, min(tuning.block_rows(len(columns)), _OUTPUT_ROWS // predict.repeats))
        if fields:  # each row then has times of its own, at which a baseline has a number for every column
            step = max(1, min(step, tuning.block_rows(len(columns)) // predict.repeats))
        if isinstance(cohort, SparkCohort):
            with quiet():
                tally = cohort.tally
            _warn_missing(Counter(tally.dropped), cohort.n_rows)
            return cohort.map_batches(select, partial(map, predict), first.schema, step)  # type: ignore[no-any-return]
        progress.report("Predicting")
        parts = (
            b.slice(i, step) for b in checked_batches(cohort, select, len(columns)) for i in range(0, b.num_rows, step)
        )
        batches = itertools.chain([first], ordered_map(predict, parts, cohort.session.budget.threads))
        types = {name: cohort.types[item.name] for name, item in zip(first.schema.names, carried, strict=False)}
        return row_relation(cohort.session, batches, types)


@contextmanager
def open_new_rows(
    state: FitState,
    newdata: Any,
    *,
    strata: bool = False,
    fields: Sequence[Field] = (),
    connection: DuckDBPyConnection | None = None,
) -> Iterator[Cohort]:
    """New rows as a cohort with the fit's covariates and offset, its strata if asked for, and any more `fields`."""
    if newdata is None:
        state.require("own_rows", "Predicting for the fit's own rows")
        with state.reopened() as cohort:
            state.check_unchanged(load_rows(cohort, []))
        assert state.study is not None
        study = state.study.adding(*fields)
    else:
        if connection is None and state.study is not None and not isinstance(newdata, DuckDBPyRelation):
            connection = state.study.source.connection
        rules = [rule for design in state.designs for rule in design.unseen_level_rules()]
        decimals = state.inputs.time_decimals
        study = Study.of(as_rows(newdata), fields, connection=connection, rules=rules, time_decimals=decimals)
        study = from_landmark(study, state.inputs.landmark)
    with study.open() as cohort:
        if newdata is not None:
            given = [] if state.inputs.offset is None else [Field("offset_term", state.inputs.offset, "number")]
            given += label_fields("stratum", list(state.inputs.strata) if strata else None)
            cohort.add(*(_in_fitted_order(i, state.study) if state.study else as_column(i, cohort) for i in given))
        cohort.add(*(item for design in state.designs for item in design.fields(cohort.columns)))
        if not cohort.fields:  # a model with no covariates reads nothing, and a query needs a column
            cohort.add(Field("nothing", "0", "carried", "0"))
        yield cohort


def prediction_times(state: FitState, times: Times, name: str = "times") -> Floats:
    """Times to predict at: sorted, without repeats, and rounded as the data were."""
    return checked_points(name, read_times(times, state.inputs.time_decimals, name))


def checked_points(name: str, values: Any, *, below: float = np.inf) -> Floats:
    """Times (zero or more) or, with `below=1`, probabilities (above zero), as an array in the order given."""
    points = as_numbers(
        values.item() if getattr(values, "ndim", 1) == 0 and not np.isscalar(values) else values, MOST_POINTS, name
    )
    lowest = (points >= 0) if below == np.inf else (points > 0)
    if points.ndim != 1 or not len(points) or not (lowest & (points < below)).all():
        expected = "finite numbers, zero or more" if below == np.inf else f"numbers between 0 and {below:g}"
        raise DataError(f"{name} must be one or more {expected}; got {values!r}.")
    return points


def _after_field(state: FitState, after: RowValue) -> list[Field]:
    """`after` as a field of the new rows, checked and rounded as any time is."""
    if after is None:
        return []
    state.require("after")
    if isinstance(after, str):
        return [Field("after", after, "time")]
    if len(found := checked_points("after", after)) > 1:
        raise DataError(f"after must be one number, or the name of a column; got {after!r}.")
    return [Field("after", repr(after), "time", literal(float(found[0])))]


def _grid(points: tuple[str, Floats] | None, within: tuple[str, Sequence[str]] | None) -> dict[str, pa.Array]:
    """The columns that tell apart the rows that one new row makes."""
    if points is None or within is None:
        return {} if points is None else {points[0]: pa.array(points[1])}
    labels, values = np.repeat(within[1], len(points[1])), np.tile(points[1], len(within[1]))
    return {within[0]: pa.array(labels.tolist(), pa.string()), points[0]: pa.array(values)}


class _Predict:
    """From a batch of checked rows to a batch of predictions."""

    def __init__(
        self,
        function: Callable[[Block], Mapping[str, Floats]],
        n_columns: int,
        points: Mapping[str, pa.Array],
        strata: Strata | None,
        keys: Mapping[str, str],
    ) -> None:
        self.function, self.n_columns, self.points, self.strata, self.keys = function, n_columns, points, strata, keys
        self.repeats = max(map(len, points.values()), default=1)

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        usable = batch.column("fault").to_numpy() == 0
        with np.errstate(all="ignore"):
            found = self.function(self._block(batch if usable.all() else batch.filter(pa.array(usable))))
        places = np.tile(np.arange(self.repeats), len(usable))
        columns = {name: values.take(places) for name, values in self.points.items()}
        for name, values in found.items():
            whole = np.full((len(usable), self.repeats), np.nan)
            whole[usable] = values.reshape(-1, self.repeats)
            columns[name] = pa.array(whole.ravel(), from_pandas=True)
        rows = np.repeat(np.arange(len(usable)), self.repeats)
        keys = {
            f"{text}_key" if text.casefold() in columns else text: batch.column(name).take(rows)
            for name, text in self.keys.items()
        }
        return pa.record_batch(keys | columns)

    def _block(self, rows: pa.RecordBatch) -> Block:
        block = {"x": np.empty((rows.num_rows, self.n_columns))}
        for j in range(self.n_columns):
            block["x"][:, j] = rows.column(f"x{j}").to_numpy()
        block |= {name: rows.column(name).to_numpy() for name in ("offset", "after") if name in rows.schema.names}
        if self.strata is not None:
            return {**block, "stratum": self.strata.codes(to_frame(rows.select(self.strata.labels.columns)))}
        return block


def checked_batches(cohort: Cohort, select: str, n_columns: int) -> Iterator[pa.RecordBatch]:
    """The query's batches. A value that is an error ends them; missing ones are reported after the last."""
    rules, missing, n_rows, refused = cohort.rules, Counter[str](), 0, False
    for batch in cohort.session.batches(select, tuning.block_rows(n_columns)):
        counts = np.bincount(batch.column("fault").to_numpy(), minlength=len(rules) + 1)[1:]
        broken = [(rule, int(count)) for rule, count in zip(rules, counts, strict=True) if count]
        if refused := any(rule.remedy for rule, _ in broken):
            break
        for rule, count in broken:
            missing[rule.problem] += count
        n_rows += batch.num_rows
        yield batch
    if refused:
        cohort.tally  # noqa: B018 (it raises, with the count and examples)
        raise DataError("The new rows changed while they were being read.")
    _warn_missing(missing, n_rows)


def _warn_missing(missing: Counter[str], n_rows: int) -> None:
    if missing:
        reasons = "; ".join(f"{count:,} with {problem}" for problem, count in missing.items())
        warn(f"The prediction is NULL for {missing.total():,} of {count_of(n_rows, 'row')}: {reasons}.")


def as_rows(newdata: Any) -> Any:
    """A dict of values, or of lists of them, is a small table."""
    if not isinstance(newdata, Mapping):
        return newdata
    try:
        return pl.DataFrame(dict(newdata), strict=False)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise DataError(f"newdata cannot be read as a table: {error}") from None


def _in_fitted_order(item: Field, study: Study) -> Field:
    """A field that compares levels in the order that the fitted rows gave them, whatever type the new rows have."""
    if "'" not in item.text:
        return item
    with quiet(), study.open() as fitted:
        sql = in_level_order(item.text, fitted.columns.types, item.described)
    return item if sql == item.text else replace(item, sql=f"({sql}\n)")


def as_column(item: Field, cohort: Cohort) -> Field:
    """A field of a loaded model, whose text may name a column but is never run as SQL."""
    column = cohort.columns.find(item.text)
    if column is None:
        raise DataError(
            f"{item.role}: there is no column {item.text!r}. A loaded model runs no SQL from its file, so if that "
            "was an expression, give the new rows a column with exactly that name."
        )
    return replace(item, sql=identifier(column))
