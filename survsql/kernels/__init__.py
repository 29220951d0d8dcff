"""Compiled loops for large jobs, where the extra `fast` has installed Numba.

A function that has a loop in `loops.py` asks `in_use()`, and otherwise does the same work in NumPy. That twin is also
what the loop is tested against. The choice is made for each job, by its number of rows, so the last digits of a result
do not depend on what the process did before. `SURVSQL_FAST` is 0 for never, and 1 for jobs of any size.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from survsql.kernels.compiling import has_numba

LARGE_ROWS = 1_000_000

_here = threading.local()


def in_use() -> bool:
    """Whether the job on this thread uses the compiled loops."""
    return getattr(_here, "in_use", False)


def suit(n_rows: float) -> bool:
    """Whether a job with so many rows should use them. Numba is not imported to answer for a small one."""
    choice = os.environ.get("SURVSQL_FAST")
    return choice != "0" and (choice == "1" or n_rows >= LARGE_ROWS) and has_numba()


@contextmanager
def used(wanted: bool) -> Iterator[None]:
    """Use the compiled loops on this thread, or do not, for a while."""
    before, _here.in_use = in_use(), wanted
    try:
        yield
    finally:
        _here.in_use = before
