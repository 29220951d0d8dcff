"""Checks of the numbers that a plan is made from."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

from survsql.errors import DataError

Numbers = float | Sequence[float] | None

MOST_ROWS = 1_000
_SMALLEST, _LARGEST = 1e-15, 1e15  # nothing real lies beyond, and within them nothing overflows


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """A number above zero."""
    if not (_SMALLEST <= _number(name, value) <= _LARGEST or (or_zero and value == 0)):
        raise DataError(f"{name} must be {'0 or ' * or_zero}above 0 (from 1e-15 to 1e15); got {value!r}.")
    return float(value)


def proportion(name: str, value: Any, *, or_zero: bool = False) -> float:
    """A number between 0 and 1."""
    if not (_SMALLEST <= _number(name, value) < 1 or (or_zero and value == 0)):
        hint = f" For {value:g}%, write {value / 100:g}." if 1 < value < 100 else ""
        raise DataError(f"{name} must be {'0 or more' if or_zero else 'above 0'} and below 1; got {value!r}.{hint}")
    return float(value)


def whole(name: str, value: Any) -> int:
    """A whole number above zero."""
    if not positive(name, value).is_integer():
        raise DataError(f"{name} must be a whole number; got {value!r}.")
    return int(value)


def rows_of(**options: Any) -> list[dict[str, Any]]:
    """The options for each row of a result. Lists go together item by item, and a single number serves every row."""
    listed = {
        name: list(islice(value, MOST_ROWS + 1))
        if isinstance(value, Iterable) and not isinstance(value, str)
        else [value]
        for name, value in options.items()
    }
    lengths = {name: len(values) for name, values in listed.items() if len(values) != 1}
    if len(set(lengths.values())) > 1 or not all(0 < length <= MOST_ROWS for length in lengths.values()):
        found = ", ".join(f"{name} has {'more' if length > MOST_ROWS else length}" for name, length in lengths.items())
        raise DataError(f"Lists must all have the same number of values, from 1 to {MOST_ROWS:,}; {found}.")
    n = max(lengths.values(), default=1)
    return [{name: values[i % len(values)] for name, values in listed.items()} for i in range(n)]


def rounded_up(value: float) -> int:
    """The next whole number, but not for rounding noise: 90 / 0.9 needs 100, not 101."""
    if not value <= _LARGEST:
        raise DataError(f"This plan needs {value:.3g} events or subjects. Check the effect and the event rate.")
    return math.ceil(value * (1 - 1e-13))


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise DataError(f"{name} must be a number; got {value!r}.")
    return float(value)
