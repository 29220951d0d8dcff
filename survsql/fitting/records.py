"""The fields of a saved model: how values are written as JSON, and how each is checked when it is read."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.errors import DataError

_NOT_FINITE = ("nan", "inf", "-inf")  # JSON has no such numbers, so they are written as text


def plain(value: Any) -> Any:
    """A value as JSON's types: arrays and tuples become lists."""
    if isinstance(value, np.ndarray | np.generic):
        exact = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if exact else plain(value.tolist())
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


class Record:
    """An object of a saved file. Each method returns one field, or raises `DataError` if it is not as described."""

    def __init__(self, fields: Any, place: str = "") -> None:
        if not isinstance(fields, dict):
            raise DataError(f"{place.rstrip('.') or 'It'} is not a JSON object.")
        self._fields: dict[str, Any] = fields
        self._place = place

    @property
    def names(self) -> list[str]:
        """The fields' names."""
        return list(self._fields)

    def has(self, name: str) -> bool:
        """Whether a field is there, and not null."""
        return self._fields.get(name) is not None

    def require(self, condition: object, name: str, expected: str) -> None:
        """Refuse a field unless the condition holds."""
        if not condition:
            raise DataError(f"The field {self._place + name!r} should be {expected}.")

    def record(self, name: str) -> "Record":
        """An object."""
        return Record(self._typed(name, dict, "an object"), f"{self._place}{name}.")

    def records(self, name: str) -> list["Record"]:
        """A list of objects."""
        return [Record(item, f"{self._place}{name}[{i}].") for i, item in enumerate(self._typed(name, list, "a list"))]

    def text(self, name: str, choices: Collection[str] | None = None) -> str:
        """Text, or one of `choices`."""
        value: str = self._typed(name, str, "text")
        self.require(choices is None or value in choices, name, f"one of {', '.join(choices or ())}")
        return value

    def texts(self, name: str) -> list[str]:
        """A list of texts."""
        return self._list(name, {str}, "a list of texts")

    def levels(self, name: str) -> list[Any]:
        """A list of texts, of numbers, or of booleans."""
        values = self._list(name, {str, int, float, bool}, "a list of labels")
        kinds = set(map(type, values))
        self.require(len(kinds) <= 1 or kinds == {int, float}, name, "a list of labels of one type")
        return values

    def flag(self, name: str) -> bool:
        """True or false."""
        return bool(self._typed(name, bool, "true or false"))

    def flags(self, name: str, length: int) -> Bools:
        """A list of so many booleans."""
        values = self._list(name, {bool}, "a list of booleans")
        self.require(len(values) == length, name, f"a list of {length} booleans")
        return np.array(values, bool)

    def integer(self, name: str) -> int:
        """A whole number, zero or more."""
        value: int = self._typed(name, int, "a whole number")
        self.require(0 <= value < 2**63, name, "a whole number, zero or more")
        return value

    def number(self, name: str, *, finite: bool = True) -> float:
        """A number."""
        return float(self.array(name, (), finite=finite))

    def array(self, name: str, shape: tuple[int | None, ...], *, finite: bool = True) -> Floats:
        """Numbers in nested lists of this shape. None stands for any length."""
        wanted = " by ".join("any number of" if n is None else str(n) for n in shape) + " numbers"
        expected = (wanted if shape else "a number") + (", finite" if finite else "")
        try:
            values = np.array(self._fields.get(name), dtype=object)
            if values.shape == (0,) and len(shape) > 1:
                values = values.reshape([0, *(n or 0 for n in shape[1:])])
            kinds = set(map(type, values.flat))
            numeric = kinds <= {int, float} or all(type(v) in (int, float) or v in _NOT_FINITE for v in values.flat)
            numbers = values.astype(float)
        except (ValueError, TypeError, OverflowError, RuntimeError):
            numeric, numbers = False, np.empty(0)
        fits = numbers.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, numbers.shape, strict=True))
        self.require(numeric and fits and (not finite or np.isfinite(numbers).all()), name, expected)
        return numbers

    def _typed(self, name: str, kind: type, expected: str) -> Any:
        self.require(type(self._fields.get(name)) is kind, name, expected)
        return self._fields[name]

    def _list(self, name: str, kinds: set[type], expected: str) -> list[Any]:
        values: list[Any] = self._typed(name, list, expected)
        self.require(set(map(type, values)) <= kinds, name, expected)
        return values
