"""What a user can say about a file that the file does not say itself."""

import codecs
from dataclasses import dataclass

from survsql.errors import DataError, check_choice

MISSING = ("NA", "N/A", "n/a", "#N/A", ".", "NaN", "nan", "NULL", "null", "<NA>", "\\N")


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read`."""

    day_first: bool | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = MISSING
    encoding: str | None = None
    sheet: str | None = None
    value_labels: bool = False
    categories: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.day_first, bool | None):
            raise DataError(f"day_first must be True, False or None; got {self.day_first!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if not all(isinstance(mark, str) for mark in self.missing):
            raise DataError(f"missing must be a list of texts, such as ['NA', '-99']; got {self.missing!r}.")
        if not isinstance(self.sheet, str | None):
            raise DataError(f"sheet must be the name of a sheet; got {self.sheet!r}.")
        try:
            "a".encode(codecs.lookup("utf-8" if self.encoding is None else self.encoding).name)
        except (LookupError, TypeError, ValueError):
            raise DataError(f"There is no encoding {self.encoding!r}. Give one such as 'cp1251'.") from None
