"""A progress bar on standard error, for long work in a terminal."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from duckdb import DuckDBPyConnection

from survsql import progress

_DELAY = 1.0  # seconds of work before a bar appears


@contextmanager
def progress_bar(connection: DuckDBPyConnection | None) -> Iterator[None]:
    """Show the stage that the work is at, and how far that stage, or DuckDB's current query, has got."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    if connection is not None:
        connection.execute("SET enable_progress_bar = true; SET enable_progress_bar_print = false")
    done = threading.Event()
    latest: list[tuple[str, float | None]] = [("Working", None)]

    def listen(stage: str, share: float | None) -> None:
        latest[0] = (stage, share)

    def draw() -> None:
        if done.wait(_DELAY):
            return
        with tqdm(total=100, leave=False, bar_format="{desc} [{elapsed}]", desc=latest[0][0]) as bar:
            while not done.wait(0.1):
                stage, share = latest[0]
                percent = 100 * share if share is not None else connection.query_progress() if connection else -1
                bar.bar_format = "{l_bar}{bar}| {elapsed}" if percent >= 0 else "{desc} [{elapsed}]"
                bar.n = min(max(percent, 0), 100)
                bar.set_description_str(stage)

    drawer = threading.Thread(target=draw, daemon=True)
    progress.listeners.append(listen)
    drawer.start()
    try:
        yield
    finally:
        done.set()
        drawer.join()
        progress.listeners.remove(listen)
