"""Arrays that are cheap to get. The system's supplying of fresh memory can take as long as a whole fit."""

import mmap
from typing import Any

import numpy as np

from survsql.arrays import Array, Floats

_LARGE = 2**22  # bytes

_ONES = np.ones(2**18)
_ONES.flags.writeable = False

# Once it has freed an array this large, glibc reuses the memory of smaller ones. Until then it returns a pass's
# temporary arrays to the system, and asks for them again at the next block.
np.empty(7 * _LARGE, np.uint8)


def ones(n: int) -> Floats:
    """Ones that blocks share, so that they take no memory of their own."""
    return _ONES[:n] if n <= len(_ONES) else np.ones(n)


def is_shared(array: Array) -> bool:
    """Whether an array came from `ones`."""
    return array.base is _ONES


def lasting(size: int, dtype: np.dtype[Any]) -> Array:
    """An empty array that will be kept for a while.

    The system supplies its pages as they are used, and takes them back as soon as it is freed. NumPy would ask for huge
    pages, which a virtual machine may have to fetch from its host at ten times the cost. Asking for all the pages at
    once (MAP_POPULATE) would hold up the other threads.
    """
    if (n_bytes := size * dtype.itemsize) < _LARGE or dtype.hasobject or not hasattr(mmap, "MAP_ANONYMOUS"):
        return np.empty(size, dtype)
    try:
        pages = mmap.mmap(-1, n_bytes, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError:
        raise MemoryError(f"Unable to allocate {n_bytes:,} bytes.") from None
    return np.frombuffer(pages, dtype)
