"""`read`: a file, with what only the user can say about it."""

import os
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from survsql.data.formats.options import MISSING, ReadOptions
from survsql.data.reading.files import Files
from survsql.data.reading.sources import Source
from survsql.data.reshaping.derived import LastingSession
from survsql.errors import DataError


class FileSource(Source):
    """Files as a source for any estimator. DuckDB, Polars and pandas can read it too."""

    def __repr__(self) -> str:
        return f"read({self.data!r})"

    def __arrow_c_schema__(self) -> Any:
        with LastingSession() as session:
            return session.relation(f"FROM {self.table(session)} LIMIT 0").to_arrow_table().schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        # Never on `connection`, which may be the one that is reading this stream.
        with LastingSession() as session:
            relation = session.lasting(f"FROM {self.table(session)}")
            reader = relation.to_arrow_reader()
        batches = (batch for batch in reader if relation is not None)  # the relation keeps private copies alive
        return pa.RecordBatchReader.from_batches(reader.schema, batches).__arrow_c_stream__(requested_schema)


def read(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    day_first: bool | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] = MISSING,
    encoding: str | None = None,
    sheet: str | None = None,
    value_labels: bool = False,
    categories: bool = False,
) -> FileSource:
    """Name a file as a source, with options for reading it. Without options, the path alone does the same.

    The rows are not loaded. The result goes wherever a source does, and SQL on a connection can name it as a table.

    Parameters
    ----------
    path
        A file, glob, folder or list of them: CSV (also gzipped), Parquet, Arrow, JSON lines, Excel, Stata, SAS, SPSS
        or R data.
    day_first
        Whether 05/03/2020 is 5 March. Needed only if no date in the file shows the order.
    decimal
        "." or ",". Needed only if the file's numbers, such as 1.234, could be read either way.
    missing
        The cells of CSV, Excel or JSON that mean no value, besides empty ones. It replaces the default list.
    encoding
        Of text that is not UTF-8, UTF-16 or Windows-1252, such as "cp1251".
    sheet
        The name of an Excel sheet; by default the first that is visible and not empty. Or the name of a data frame
        in an .RData file that holds several.
    value_labels
        Read a Stata or SPSS column whose values all have labels as a factor of the labels, in the order of the codes.
    categories
        Read a categorical column of a Parquet or Arrow file as a factor with its stored order of levels. By default a
        Parquet file's levels are sorted.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("visits.csv").write_text("start;stop;died\\n01/02/2020;05/03/2020;Yes\\n01/02/2020;?;Yes\\n")
    >>> visits = ss.read("visits.csv", day_first=True, missing=["?"])
    >>> pl.DataFrame(visits)["stop"].to_list()
    [datetime.date(2020, 3, 5), None]
    """
    paths = list(path) if isinstance(path, list | tuple) else [path]
    if not paths or not all(isinstance(item, str | os.PathLike) for item in paths):
        raise DataError(f"path must be a path or a list of paths; got a {type(path).__name__}.")
    marks = tuple(missing) if isinstance(missing, list | tuple | set) else (missing,)
    options = ReadOptions(day_first, decimal, marks, encoding, sheet, bool(value_labels), bool(categories))
    return FileSource(Files([os.fspath(item) for item in paths], options))  # type: ignore[arg-type]
