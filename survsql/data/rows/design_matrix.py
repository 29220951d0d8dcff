"""How a design's columns come from DuckDB, and how blocks hold them.

A factor with many levels comes as one column of codes. Its indicators, and any other columns that are mostly zero, are
held as `SparseRows`, and are not centred: they are near zero already.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from survsql.arrays import Array, Bools, Floats, Ints
from survsql.data.formula.indicators import Indicated
from survsql.engine import tuning
from survsql.engine.blocks import Store
from survsql.engine.risk_sets.event_times import Counter
from survsql.numerics.sparse_rows import Matrix, SparseRows

_Entries = tuple[Ints, Ints, Floats]  # the rows, the columns and the values of what is not zero


class _CodedTerm:
    """Columns that indicate different levels of the same factors, times the same value: a row is in one at most."""

    def __init__(self, name: str, columns: Mapping[int, Indicated]) -> None:
        first = next(iter(columns.values()))
        self.places = np.array(list(columns))
        self._codes = {f"{name}_{k}": condition.code for k, condition in enumerate(first.conditions)}
        self._times = {f"{name}_times": first.times} if first.times else {}
        values = np.array([[condition.value for condition in sql.conditions] for sql in columns.values()], float).T
        self._levels = [Counter(np.unique(of_factor)) for of_factor in values]
        # By the place of each code among its levels, from 1, with 0 for any other code.
        self._column = np.full([len(levels.values) + 1 for levels in self._levels], -1, np.int32)
        self._column[tuple(map(_place, self._levels, values))] = self.places

    @property
    def selected(self) -> dict[str, str]:
        return self._codes | self._times

    def entries(self, arrays: Mapping[str, Array]) -> _Entries:
        column = self._column[tuple(map(_place, self._levels, (arrays[name] for name in self._codes)))]
        rows = np.flatnonzero(column >= 0)
        values = next((arrays[name].take(rows) for name in self._times), np.ones(len(rows)))
        return rows, column.take(rows), values


def _place(levels: Counter, codes: Floats) -> Ints:
    place = levels.at_most(np.clip(codes, levels.values[0] - 1, levels.values[-1] + 1))
    return np.asarray(place * (levels.values.take(place - 1) == codes))


@dataclass(frozen=True)
class DesignMatrix:
    """A plan for reading some columns. Those that are `plain` come as they are, under the names x0, x1, ..."""

    width: int
    plain: Mapping[int, str]
    coded: Sequence[_CodedTerm] = ()
    is_dense: Bools | None = None  # None if blocks hold an ordinary array

    @classmethod
    def of(cls, columns: Sequence[str], *, with_codes: bool) -> Self:
        """The plan for columns with this SQL. Until it has `learned`, blocks hold an ordinary array."""
        terms: defaultdict[object, dict[int, Indicated]] = defaultdict(dict)
        seen: set[str] = set()
        for j, sql in enumerate(columns if with_codes else ()):
            if isinstance(sql, Indicated) and sql not in seen:
                terms[sql.times, *(condition.code for condition in sql.conditions)][j] = sql
                seen.add(sql)
        many = [term for term in terms.values() if len(term) >= tuning.SPARSE_COLUMNS // 2 and _is_compact(term)]
        taken = {j for term in many for j in term}
        plain = {j: sql for j, sql in enumerate(columns) if j not in taken}
        return cls(len(columns), plain, [_CodedTerm(f"coded_{i}", term) for i, term in enumerate(many)])

    @property
    def selected(self) -> dict[str, str]:
        """The SQL of the arrays that `matrix` needs, by name."""
        codes = {name: sql for term in self.coded for name, sql in term.selected.items()}
        return {f"x{j}": sql for j, sql in self.plain.items()} | codes

    @property
    def n_dense(self) -> int:
        """How many columns are held with all their zeros."""
        return self.width if self.is_dense is None else int(self.is_dense.sum())

    def learned(self, first: pa.RecordBatch) -> Self:
        """The plan that keeps sparse whatever is mostly zero in the first rows, if that is worth it."""
        is_dense = np.zeros(self.width, bool)
        for j in self.plain:
            is_dense[j] = np.count_nonzero(first.column(f"x{j}").to_numpy()) > tuning.SPARSE_SHARE * first.num_rows
        return replace(self, is_dense=is_dense) if self.coded or (~is_dense).sum() >= tuning.SPARSE_COLUMNS else self

    def rough_centre(self, first: pa.RecordBatch) -> Floats:
        """A typical value of each column in the first rows, which keeps large values from cancelling."""
        centre = np.zeros(self.width)
        for j in self.plain if first.num_rows else ():
            if self.is_dense is None or self.is_dense[j]:
                centre[j] = _typical(first.column(f"x{j}").to_numpy())
        for term in self.coded if first.num_rows and self.is_dense is None else ():
            _, columns, values = term.entries({name: first.column(name).to_numpy() for name in term.selected})
            centre += np.bincount(columns, values, self.width) / first.num_rows
        return centre

    def matrix(self, arrays: Mapping[str, Array], n_rows: int, centre: Floats, store: Store | None) -> Matrix:
        """The columns less `centre`, from the `selected` arrays. `store` is where they will be kept."""
        dense = range(self.width) if self.is_dense is None else np.flatnonzero(self.is_dense).tolist()
        x = np.empty((n_rows, len(dense)), order="F") if store is None else store.matrix(n_rows, len(dense))
        for place, j in enumerate(dense):
            np.subtract(arrays.get(f"x{j}", 0.0), centre[j], out=x[:, place])
        entries = [term.entries(arrays) for term in self.coded]
        if self.is_dense is None:
            for rows, columns, values in entries:
                x[rows, columns] += values
            return x
        from scipy.sparse import coo_array

        for j in (j for j in self.plain if not self.is_dense[j]):
            rows = (arrays[f"x{j}"] != 0).nonzero()[0]
            entries.append((rows, np.full(len(rows), j, np.int32), arrays[f"x{j}"].take(rows)))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        places = (rows.astype(np.int32), columns.astype(np.int32))
        return SparseRows.of(x, self.is_dense, coo_array((values, places), shape=(n_rows, self.width), dtype=float))


def _is_compact(term: Mapping[int, Indicated]) -> bool:
    """Whether a table with a cell for every combination of the term's levels is small."""
    by_factor = zip(*(sql.conditions for sql in term.values()), strict=True)
    return math.prod(len(set(conditions)) + 1 for conditions in by_factor) <= 2**20


def _typical(values: Array) -> float:
    """The mean, unless outliers drag it beyond most of the values."""
    some = np.sort(values[:: len(values) // 128 + 1])
    tail = len(some) // 16
    return float(min(max(values.mean(), some[tail]), some[-1 - tail]))
