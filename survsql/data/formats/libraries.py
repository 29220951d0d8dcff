"""The libraries of the `files` extra, which are imported only when a file needs one."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from survsql.errors import DataError, how_to_install


@contextmanager
def library(name: str, path: str) -> Iterator[Any]:
    """The library that reads a file. Its complaints leave the `with` block as a `DataError` that names the file."""
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise DataError(f"Reading {path!r} needs {name}. {how_to_install('files', name)}") from None
    try:
        yield module
    except (DataError, MemoryError):
        raise
    except Exception as error:  # none of them has one class for its complaints
        reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise DataError(f"Cannot read {path!r}: {reason}. Is it cut short or damaged?") from None
