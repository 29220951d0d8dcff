"""Arrow IPC files and streams, which Feather files are too."""

from collections.abc import Iterator

import pyarrow as pa

from survsql.data.reading.exact_values import as_ordered
from survsql.data.reading.frames import Prepared, spooled
from survsql.engine.budget import Budget
from survsql.errors import DataError

_END_OF_STREAM = b"\0\0\0\0"


def read_arrow(path: str, categories: bool, budget: Budget) -> Prepared:
    """A private copy of the file, made a batch at a time. With `categories`, unordered levels keep their order too."""
    try:
        with pa.OSFile(path) as file:
            schema, batches = _batches(file, path)
            if categories:
                schema = pa.schema(map(as_ordered, schema))
                batches = (pa.record_batch(batch.columns, schema=schema) for batch in batches)
            return spooled(schema, batches, budget)
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"The Arrow file {path!r} is cut short or damaged. {error}") from None
    except TypeError as error:  # pyarrow cannot read back the intervals that it wrote for pandas
        raise DataError(f"Cannot read {path!r}: {error}. Save any column from pd.cut as text.") from None


def _batches(file: pa.NativeFile, path: str) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    start = file.read_at(6, 0)
    if start == b"ARROW1":
        reader = pa.ipc.open_file(file)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    if start.startswith(b"FEA1"):
        raise DataError(f"{path!r} is in version 1 of Feather, which is not read. Save it in version 2, or as Parquet.")
    if file.read_at(4, max(file.size() - 4, 0)) != _END_OF_STREAM:
        raise OSError("It has no mark of its end.")
    file.seek(0)
    stream = pa.ipc.open_stream(file)
    return stream.schema, iter(stream)
