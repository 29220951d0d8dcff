"""Groups: naming their columns in a result, and analysing each on its own."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa

from survsql import limits
from survsql.arrays import Ints
from survsql.data.cohort import Cohort
from survsql.data.fields import Labels, label_fields
from survsql.data.reading.sources import Source, ordered_levels
from survsql.data.rules import Tally
from survsql.data.study import Study
from survsql.engine.parts import Part, Whole
from survsql.engine.quoting import identifier
from survsql.engine.spool import Spool, to_frame
from survsql.errors import DataError, quiet, warn


def label_names(cohort: Cohort, taken: Collection[str] = (), stem: str = "group") -> tuple[str, ...]:
    """What a result calls its group columns: the user's words, with `_group` added if the result has that name too."""
    names = [cohort.columns.find(item.text) or item.text for item in cohort.labels(stem)]
    return tuple(f"{name}_{stem}" if name in taken else name for name in names)


def spread_labels(frame: pl.DataFrame, names: Sequence[str], column: str = "grp") -> pl.DataFrame:
    """Replace `grp` by the named group columns, which come first."""
    labels = frame.get_column(column)
    parts = labels.struct.unnest().get_columns() if len(names) > 1 else [labels]
    named = [part.alias(name) for part, name in zip(parts, names, strict=False)]
    return pl.DataFrame([*named, *frame.drop(column).get_columns()])


def run_numbers(
    frames: Iterable[pl.DataFrame], column: str = "grp", most: int | None = limits.GROUPS
) -> Iterator[tuple[pl.DataFrame, Ints]]:
    """For frames sorted by `column`, each frame with its rows' group numbers, counted from 0 across the frames."""
    last: pl.Series | None = None
    first = 0
    for frame in frames:
        if not frame.is_empty():
            labels = frame.get_column(column)
            first += last is not None and not labels[:1].equals(last)
            numbers = labels.rle_id().to_numpy().astype("int64") + first
            first, last = int(numbers[-1]), labels[-1:]
            if most is not None and first >= most:
                raise DataError(f"There are more than {most:,} groups. Is an id or a measurement among them?")
            yield frame, numbers


def each_group(source: Source, group_by: Labels) -> tuple[Tally, Iterator[tuple[pl.DataFrame, Source]]]:
    """Split a source with one sort. Returns the count of rows with no group, and each group's labels and rows."""
    with Study(source, label_fields("group", group_by)).open() as cohort:
        originals = list(cohort.columns.types)
        cohort.add(*label_fields("kept", originals, "carried"))
        tally, names, budget = cohort.tally, label_names(cohort), cohort.session.budget
        kept = ", ".join(f"kept_{i} AS {identifier(name)}" for i, name in enumerate(originals))
        # A group's rows keep their order, which is that of its residuals and predictions.
        select = cohort.query(
            f"SELECT grp AS survsql_group, {kept} FROM cohort ORDER BY 1 ASC, row_number() OVER () ASC"
        )
        zones, value_types = cohort.columns.zones, cohort.columns.value_types
        ordered = Spool(budget).extend(cohort.session.batches(select))

    def split() -> Iterator[tuple[pl.DataFrame, Source]]:
        current, labels, rows, first_row = -1, pl.DataFrame(), Part(budget), 0
        whole = Whole(ordered, "survsql_group")
        enums = ordered_levels([next(iter(ordered)).select(originals)], unordered_too=True)
        like = Source(None, source.connection, source.copies, enums, value_types, zones, landmark=source.landmark)
        like = replace(like, undivided=source)
        label_frames = (to_frame(batch.select([0])) for batch in ordered)
        for batch, (frame, numbers) in zip(ordered, run_numbers(label_frames, "survsql_group"), strict=True):
            starts = [0, *((numbers[1:] != numbers[:-1]).nonzero()[0] + 1).tolist()]
            for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=True):
                if numbers[start] != current:
                    if rows.n_rows:
                        with rows.in_turn(whole, first_row):
                            yield labels, replace(like, data=rows)
                    current, rows, first_row = int(numbers[start]), Part(budget), first_row + rows.n_rows
                    labels = spread_labels(frame[start : start + 1], names, "survsql_group")
                rows.append(pa.concat_batches([batch.select(originals).slice(start, stop - start)]))
        with rows.in_turn(whole, first_row):
            yield labels, replace(like, data=rows)

    return tally, split()


def with_labels(labels: pl.DataFrame, frame: pl.DataFrame) -> pl.DataFrame:
    """A group's table, after its one row of labels. A label whose name the table has too gets `_group` added."""
    named = labels.rename(lambda name: f"{name}_group" if name in frame.columns else name)
    return named[[0] * frame.height].hstack(frame)


def stacked_groups(tables: Sequence[tuple[pl.DataFrame, pl.DataFrame]]) -> pl.DataFrame:
    """As `with_labels` for each group's labels and table, one below the other."""
    labels = pl.concat([own for own, _ in tables], how="diagonal_relaxed")
    frames = pl.concat([frame for _, frame in tables], how="diagonal_relaxed")
    named = labels.rename(lambda name: f"{name}_group" if name in frames.columns else name)
    return named[np.repeat(np.arange(len(tables)), [frame.height for _, frame in tables])].hstack(frames)


@contextmanager
def in_group(labels: pl.DataFrame) -> Iterator[str]:
    """Yield a group's name, and put it before the errors and warnings of the work on that group."""
    name = ", ".join(map(str, labels.row(0)))
    try:
        with quiet() as unsaid:
            yield name
    except DataError as error:
        raise DataError(f"In the group {name}: {error}") from None
    for warning in unsaid:
        warn(f"In the group {name}: {warning}", type(warning))
