"""Whole numbers that stand for labels in blocks of rows.

DuckDB's `hash` collides on ordinary text, so it is used only once it has been seen to tell all the labels apart.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survsql.arrays import Array, Ints
from survsql.data.cohort import Cohort
from survsql.engine.risk_sets.event_times import Counter

_WHOLE = ("boolean", "tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger", "ubigint")


@dataclass(frozen=True)
class LabelKeys:
    """A key that differs for each label of a `code_table`. It spares a join, whose rows come in no fixed order."""

    sql: str  # over the cohort's fields
    keys: Counter
    codes: Ints  # in order of key

    @classmethod
    def of(cls, cohort: Cohort, stem: str, table: str) -> Self | None:
        """None if the keys would not fit in memory, or if two labels would share one."""
        names, session = [item.name for item in cohort.labels(stem)], cohort.session
        fields = f"label AS {names[0]}" if len(names) == 1 else "label.*"
        # Text that collides seldom does so again when it is shifted by one character.
        shifted = [f"hash(hash('.' || {name}))" for name in names if cohort.types[name].id == "varchar"]
        most = session.budget.bytes // 256
        for parts in ([], shifted) if shifted else ([],):
            sql = f"(hash({', '.join([*(f'hash({name})' for name in names), *parts])}) >> 11)::DOUBLE"
            found = session.frame(
                f"SELECT {sql} AS key, code FROM (SELECT {fields}, code FROM {table}) LIMIT {most + 1}"
            )
            if not 0 < found.height <= most:
                break
            keys, codes = (column.to_numpy() for column in found.sort("key").get_columns())
            if np.diff(keys).all():
                return cls(sql, Counter(keys), codes)
        return None

    def decoded(self, keys: Array) -> Ints:
        """The codes of the labels with these keys."""
        return self.codes.take(self.keys.at_most(keys) - 1)


def code_table(cohort: Cohort, stem: str, purpose: str) -> str:
    """A temporary table of each distinct `label` of one family, with its `code`, from 0 in sort order."""
    seen = cohort.summarise("seen", f"SELECT DISTINCT {label_of(cohort, stem)} AS label FROM cohort", ["label"])
    cohort.compare_labels(stem, seen, "label")
    coded = f"SELECT label, (row_number() OVER (ORDER BY label ASC) - 1)::INTEGER AS code FROM {seen}"
    return cohort.session.store(purpose, coded)


def label_of(cohort: Cohort, stem: str) -> str:
    """SQL for a row's label of one family, as a struct if it has several columns."""
    names = [item.name for item in cohort.labels(stem)]
    return names[0] if len(names) == 1 else f"struct_pack({', '.join(names)})"


def cluster_key(cohort: Cohort) -> str | None:
    """SQL for a 64-bit key of a row's cluster, or None if it must be looked up in a `code_table`.

    A whole number is its own key. On Spark no one process may hold the labels, so the key of any other label is the
    start of its SHA-256 digest.
    """
    names = [item.name for item in cohort.labels("cluster")]
    if len(names) == 1 and (kind := cohort.types[names[0]].id) in _WHOLE:
        return "cluster" if kind == "ubigint" else "cluster::BIGINT"
    if not cohort.study.source.on_spark:
        return None
    # Adding zero makes -0.0 read as 0.0, which it equals. The lengths keep one column's text out of the next one's.
    texts = [f"({name}{' + 0' * (cohort.types[name].id in ('float', 'double'))})::VARCHAR" for name in names]
    whole = " || ".join(f"strlen({text}) || ':' || {text}" for text in texts)
    return f"('0x' || left(sha256({whole}), 16))::UBIGINT"


def scrambled(keys: Array) -> Array:
    """Keys mapped one to one onto others whose remainders are evenly spread, whatever pattern they had."""
    mixed = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)  # an odd factor loses nothing
    return np.asarray(mixed ^ (mixed >> np.uint64(32)))
