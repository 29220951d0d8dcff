"""The errors and warnings that survsql raises, and checks of options."""

import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_BETWEEN = ("contextlib", "functools")  # modules whose frames lie between the package's own
_unsaid: ContextVar[list[Warning] | None] = ContextVar("unsaid", default=None)


class DataError(ValueError):
    """The data or an option cannot be used; the message says why, and what to do."""


class DataWarning(UserWarning):
    """A result was computed, but rows were dropped or it needs care."""


class FitWarning(DataWarning):
    """A model has an aliased or infinite coefficient, or did not converge."""


class WeightScaleWarning(FitWarning):
    """A variance reads sampling weights as counts, and they are far from that scale."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's line of code, unless inside `quiet`."""
    if (unsaid := _unsaid.get()) is not None:
        if all(str(earlier) != message for earlier in unsaid):
            unsaid.append(category(message))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and (frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") in _BETWEEN):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_quiet() -> bool:
    """Whether this thread is inside `quiet`."""
    return _unsaid.get() is not None


@contextmanager
def quiet() -> Iterator[list[Warning]]:
    """Silence `warn` on this thread: for refits, and for SQL callers, who get columns instead. Yields the unsaid."""
    unsaid: list[Warning] = []
    token = _unsaid.set(unsaid)
    try:
        yield unsaid
    finally:
        _unsaid.reset(token)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_fraction(name: str, value: float) -> None:
    """Refuse an option that is not strictly between 0 and 1."""
    if not 0 < value < 1:
        raise DataError(f"{name} must be between 0 and 1, both excluded; got {value!r}.")


def how_to_install(extra: str, *packages: str) -> str:
    """What to tell a user who lacks the packages of an extra."""
    return (
        f'Run `pip install {" ".join(packages)}`, or get the extra survsql[{extra}] with `pip install ".[{extra}]"` '
        "in a clone."
    )


def count_of(count: float, noun: str) -> str:
    """A count with its noun: '1 row', '1,200 rows'."""
    return f"{count:,.12g} {noun}{'' if count == 1 else 's'}"
