"""A table as it is printed: rows of text under a header, with a title and notes. Every format is written from it."""

import itertools
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar

from survsql.errors import DataError

T = TypeVar("T")

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]+")


class Row(NamedTuple):
    """A label, and the cells after it. Cells that are left out at the end are empty."""

    label: str
    cells: Sequence[str] = ()
    indented: bool = False


@dataclass(frozen=True)
class Sheet:
    """`header` has a heading for each column, the labels' first. `spans` has the heading above each, or ""."""

    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    spans: Sequence[str] = ()

    def tidied(self) -> Self:
        """The sheet with every row at full length, and every text on one line without control characters."""

        def clean(texts: Sequence[str]) -> list[str]:
            return [_UNPRINTABLE.sub(" ", text) for text in texts]

        blank = [""] * (len(self.header) - 1)
        rows = [
            Row(clean([row.label])[0], clean([*row.cells, *blank[len(row.cells) :]]), row.indented) for row in self.rows
        ]
        return type(self)(clean([self.title])[0], clean(self.header), rows, clean(self.notes), clean(self.spans))

    @property
    def spanners(self) -> list[tuple[str, range]]:
        """Each heading that stands above several columns, and their places."""
        runs = ((text, [j for j, _ in run]) for text, run in itertools.groupby(enumerate(self.spans), lambda p: p[1]))
        return [(text, range(places[0], places[-1] + 1)) for text, places in runs if text]

    @property
    def flat_header(self) -> list[str]:
        """The header for a format that has one row of headings."""
        pairs = itertools.zip_longest(self.spans, self.header, fillvalue="")
        return [f"{above}: {own}" if above else own for above, own in pairs]

    def body(self, indent: str) -> list[list[str]]:
        """Each row's texts, with this before an indented label."""
        return [[indent * row.indented + row.label, *row.cells] for row in self.rows]

    def text(self) -> str:
        """The whole table in aligned columns, for a terminal."""
        table = [list(self.header), *self.body("  ")]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        above = ""
        for text, places in self.spanners:
            widths[places[-1]] += max(0, len(text) + 2 - sum(widths[j] + 2 for j in places))
            above = above.ljust(sum(width + 2 for width in widths[: places[0]])) + text
        head, *lines = ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table)
        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        notes = [textwrap.fill(note, max(len(rule), 80)) for note in self.notes]
        return "\n".join([self.title, "", *filter(None, [above]), head, rule, *lines, rule, *notes])


@dataclass(frozen=True)
class Wording:
    """The user's title, and their words for variables, such as "sex", and for levels, such as "sex=1"."""

    labels: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None
    digits: int | None = None
    _asked: set[tuple[str, str | None]] = field(default_factory=set, compare=False)  # variables and levels, so far

    @classmethod
    def of(cls, labels: Mapping[str, str] | None, title: str | None, digits: int | None) -> Self:
        """From a report's arguments, checked."""
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(
            isinstance(text, str) for pair in labels.items() for text in pair
        ):
            raise DataError(
                f"labels must be a dict of texts, such as {{'sex': 'Sex', 'sex=1': 'Male'}}; got {labels!r}."
            )
        if not isinstance(title, str | None):
            raise DataError(f"title must be text; got {title!r}.")
        if digits is not None and (isinstance(digits, bool) or digits not in range(9)):
            raise DataError(f"digits must be a whole number from 0 to 8; got {digits!r}.")
        return cls(dict(labels), title, None if digits is None else int(digits))

    def variable(self, name: str) -> str:
        """What a variable is called."""
        self._asked.add((name, None))
        return self.labels.get(name, name)

    def level(self, variable: str, level: str) -> str:
        """What one of its levels is called."""
        self._asked.add((variable, level))
        return self.labels.get(f"{variable}={level}", level)

    def unused(self) -> tuple[list[str], list[str]]:
        """The keys that nothing has asked for: those that name a level which a variable lacks, and the others."""
        used = {name if level is None else f"{name}={level}" for name, level in self._asked}
        used |= {name for name, _ in self._asked}
        factors = tuple(f"{name}=" for name, level in self._asked if level is not None)
        left = [key for key in self.labels if key not in used]
        return [key for key in left if key.startswith(factors)], [key for key in left if not key.startswith(factors)]

    def ordered(self, variable: str, items: Iterable[T], level_of: Callable[[T], str | None]) -> list[T]:
        """A variable's levels in the order of their labels if all have one, and otherwise as they come."""
        listed, places = list(items), {key: i for i, key in enumerate(self.labels)}
        if not all(f"{variable}={level_of(item)}" in places for item in listed):
            return listed
        return sorted(listed, key=lambda item: places[f"{variable}={level_of(item)}"])

    def decimals(self, usual: int) -> int:
        """The decimals that were asked for, or else the usual ones."""
        return usual if self.digits is None else self.digits
