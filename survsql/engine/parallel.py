"""Threads over blocks: one per core, with results in a fixed order."""

import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from survsql import kernels, progress

T = TypeVar("T")
R = TypeVar("R")

_here = threading.local()
_blas_lock = threading.RLock()
_blas_limit = ExitStack()
_blas_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """We run a thread for each core. BLAS's own would spin while idle, and take those cores.

    The limit is the whole process's, so of calls that overlap, the first sets it and the last lifts it.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Looking for the libraries takes 10 ms. Once is enough: the one that matters is NumPy's, loaded by now."""
    return ThreadpoolController()


def ordered_map(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map` on several threads, never far ahead of its reader. Inside another such map it runs on that thread.

    Overflow and division by zero are silent here: a trial step may cause them, and the solver checks the sums.
    """
    items = iter(items)
    head = list(itertools.islice(items, 2))
    if threads == 1 or len(head) < 2 or getattr(_here, "is_worker", False):
        for item in itertools.chain(head, items):
            progress.checkpoint()
            with np.errstate(all="ignore"):
                value = function(item)
            yield value
        return
    compiled = kernels.in_use()

    def run(item: T) -> R:
        with np.errstate(all="ignore"), kernels.used(compiled):
            return function(item)

    pool = ThreadPoolExecutor(threads, "survsql", initializer=setattr, initargs=(_here, "is_worker", True))
    pending: deque[Future[R]] = deque()
    try:
        for item in itertools.chain(head, items):
            progress.checkpoint()
            pending.append(pool.submit(run, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def add(left: T, right: T) -> T:
    """The sum of two summaries: numbers or arrays, or tuples or dicts of them. None counts as nothing."""
    a: Any = left
    b: Any = right
    if a is None or b is None:
        return right if a is None else left
    if isinstance(a, dict):
        a = {key: add(a.get(key), b.get(key)) for key in {**a, **b}}
    elif isinstance(a, tuple):
        parts = [add(x, y) for x, y in zip(a, b, strict=True)]
        a = a._make(parts) if hasattr(a, "_make") else tuple(parts)
    else:
        a = a + b
    return a  # type: ignore[no-any-return]


def total(summaries: Iterable[T]) -> T:
    """The sum of at least one summary, in the order given."""
    with np.errstate(all="ignore"):
        return functools.reduce(add, summaries)
