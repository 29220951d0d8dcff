"""Long work says where it is, and stops when it is told to."""

from collections.abc import Callable
from contextvars import ContextVar

listeners: list[Callable[[str, float | None], None]] = []

# Work that runs off the main thread gets no KeyboardInterrupt; whoever starts it can set this instead.
should_stop: ContextVar[Callable[[], bool] | None] = ContextVar("should_stop", default=None)


def report(stage: str, share: float | None = None) -> None:
    """Tell whoever is listening what is being done now, and what share of it is done if that is known."""
    for listener in listeners:
        listener(stage, share)


def checkpoint() -> None:
    """Stop here if the work has been cancelled."""
    if (cancelled := should_stop.get()) is not None and cancelled():
        raise KeyboardInterrupt
