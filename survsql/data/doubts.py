"""Warnings about input that can be analysed, but is probably not what the user meant."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from duckdb.sqltypes import DuckDBPyType

from survsql.arrays import Floats
from survsql.data.fields import Field
from survsql.errors import is_quiet, warn

MOST_LABELS = 5_000  # of one column, the first in sort order, that are compared with each other
_NOISE = 1e-9  # a frequency this near a whole number is whole

# "censor" and "cens" are left out, because textbooks' data sets use both names for the event itself.
_CENSORING_FLAG = re.compile(r"(?i)(?<![a-z])(is|right|was)?(censored|censoring)(?![a-z])|cnsr")
_NEGATED = re.compile(r"(?i)(?<![a-z])(not?|non|un)[\W_]*(cens|cnsr)")


class Doubts:
    """Gives each warning once for a study, however often its rows are read."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._first_words: dict[str, str] = {}

    def about_field(self, item: Field, column: str | None, kind: DuckDBPyType) -> None:
        """Warn of what a field's name or expression suggests. `column` is the column that it is, if it is one."""
        if item.sql is not None or item.kind == "carried":
            return
        if item.name == "event" and column and _is_censoring_flag(column):
            name = column if column.isidentifier() else f'"{column}"'
            self._say(
                f"{item.described} is named like a censoring flag, but 1 or true is read as the event. If it marks "
                f"the censored rows, give the event as {name} = 0. If it marks the events, write {name} = 1."
            )
        if column is None and re.search(r"(?i)\bage\s*\(", item.text) and kind.id == "interval":
            self._say(
                f"{item.described} uses age(), whose months count as 30 days and years as 365.25, so durations can "
                "be wrong by several days. Subtract the dates instead, as in exit_date - start_date."
            )

    def fractional_weights(self, item: Field) -> None:
        """Warn that frequencies are not whole numbers."""
        self._say(
            f"{item.described} has fractions, but weights are frequencies: a weight of 2 counts as two subjects in "
            "standard errors and tests. Give propensity or survey weights as sampling_weights, which kaplan_meier, "
            "nelson_aalen, cox, fine_gray, aalen, cloglog, parametric and cure take."
        )

    def about_labels(self, item: Field, labels: Iterable[object]) -> None:
        """Warn of labels that differ only in case, spacing, a final point or Unicode form."""
        spellings: dict[str, list[str]] = {}
        for label in sorted({label for label in labels if isinstance(label, str)})[:MOST_LABELS]:
            spellings.setdefault(_plain(label), []).append(label)
        alike = [found for plain, found in spellings.items() if len(found) > 1 and not _are_genotypes(plain, found)]
        if alike:
            shown = "; ".join(" and ".join(_shown(found[:4])) for found in alike[:3]) + "; ..." * (len(alike) > 3)
            self._say(
                f"{item.described} has labels that differ only in case, spacing, a final point or Unicode form "
                f"({shown}). They are kept apart. If they mean the same, give them one spelling in the source.",
                about=f"{item.text}: {shown}",  # a column may be both a factor and the clusters
            )

    def _say(self, message: str, about: str | None = None) -> None:
        """A warning that was silenced is given again in the same words, which `quiet` lists once."""
        message = self._first_words.setdefault(about or message, message)
        if message not in self._said:
            warn(message)
            if not is_quiet():
                self._said.add(message)


def has_fractions(frequencies: Floats) -> bool:
    """Whether any frequency is not a whole number."""
    return bool((np.abs(frequencies - np.rint(frequencies)) > _NOISE).any())


def is_fraction(sql: str) -> str:
    """The test of `has_fractions`, for one value in SQL."""
    return f"abs({sql} - floor({sql} + 0.5)) > {_NOISE}"


def _is_censoring_flag(column: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column)
    return bool(_CENSORING_FLAG.search(words)) and not _NEGATED.search(words)


def _plain(label: str) -> str:
    """A label without the differences that a reader overlooks. A space between digits is no such difference."""
    if not label.isascii():
        label = "".join(c for c in unicodedata.normalize("NFKC", label) if unicodedata.category(c) != "Cf")
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(label.casefold().split())).removesuffix(".")


def _are_genotypes(plain: str, spellings: list[str]) -> bool:
    """AA, Aa and aa differ in case on purpose."""
    return len(plain) == 2 and plain[0] == plain[1] and all(len(spelling) == 2 for spelling in spellings)


def _shown(spellings: list[str]) -> list[str]:
    """Spellings that would print alike are shown by their code points."""
    look_alike = len({unicodedata.normalize("NFC", spelling) for spelling in spellings}) < len(spellings)
    return [(ascii if look_alike else repr)(spelling[:60]) for spelling in spellings]
