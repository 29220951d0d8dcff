"""A matrix most of whose columns are mostly zero, as the indicators of a factor and rare flags are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survsql.arrays import Array, Bools, Floats, Ints


@dataclass(frozen=True)
class SparseRows:
    """An (n, p) matrix: a few `dense` columns, and the other columns' non-zero values, row by row.

    It can be indexed by rows, or by a slice of columns. The functions of `numerics.sums` take it in place of an array.
    """

    dense: Floats  # (n, d)
    is_dense: Bools  # (p,) which columns those are
    values: Floats  # (k,)
    columns: Ints  # (k,) the column of each value
    ends: Ints  # (n + 1,) row i has the values from ends[i] to ends[i + 1]

    ndim = 2
    __array_ufunc__ = None  # arithmetic with an array is an error, where NumPy would take this for a list of rows

    @classmethod
    def of(cls, dense: Floats, is_dense: Bools, sparse: Any) -> Self:
        """From dense columns, and a SciPy array (n, p) that is empty in those columns."""
        by_rows = sparse.tocsr()
        return cls(dense, is_dense, by_rows.data, by_rows.indices, by_rows.indptr)

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """The rows of several matrices that have the same dense columns."""
        ends = np.cumsum(np.concatenate([[0], *(np.diff(part.ends) for part in parts)]), dtype=parts[0].columns.dtype)
        dense, values, columns = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("dense", "values", "columns")
        )
        return cls(dense, parts[0].is_dense, values, columns, ends)

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, p)"""
        return len(self.dense), len(self.is_dense)

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return self.dense.nbytes + self.values.nbytes + self.columns.nbytes + self.ends.nbytes

    @property
    def arrays(self) -> tuple[Floats, Ints, Ints]:
        """`values`, `columns` and `ends`, as the compiled loops take them."""
        columns, ends = (np.ascontiguousarray(places, np.int32) for places in (self.columns, self.ends))
        return np.ascontiguousarray(self.values), columns, ends

    @cached_property
    def _rows(self) -> Ints:
        """The row of each value: the number of rows that end at or before it."""
        return np.cumsum(np.bincount(self.ends[1:], minlength=len(self.values) + 1)[:-1])

    def of_values(self, by_row: Array) -> Array:
        """For each of `values`, its row of an array (n, ...)."""
        return by_row.take(self._rows, axis=0)

    def sparse(self, weight: Floats | None = None) -> Any:
        """The sparse columns as a SciPy array (n, p), with each row times its weight."""
        return self._unweighted if weight is None else self._holding(self.values * self.of_values(weight))

    @cached_property
    def _unweighted(self) -> Any:
        return self._holding(self.values)

    def _holding(self, values: Floats) -> Any:
        from scipy.sparse import csr_array

        return csr_array((values, self.columns, self.ends), shape=self.shape)

    def toarray(self) -> Floats:
        """The whole matrix, stored by columns."""
        whole = np.zeros(self.shape, order="F")
        whole[:, self.is_dense] = self.dense
        whole[self._rows, self.columns] = self.values
        return whole

    def __getitem__(self, rows: Array | slice | tuple[slice, slice]) -> Self:
        if isinstance(rows, tuple):
            chosen = np.zeros(len(self.is_dense), bool)
            chosen[rows[1]] = True
            return self[rows[0]].compress(chosen, axis=1)
        if isinstance(rows, slice) and rows.step is None:
            start, stop, _ = rows.indices(len(self))
            span = slice(self.ends[start], self.ends[stop])
            ends = self.ends[start : stop + 1] - span.start
            return type(self)(self.dense[rows], self.is_dense, self.values[span], self.columns[span], ends)
        places = np.arange(len(self))[rows]
        firsts = self.ends.take(places)
        counts = self.ends[1:].take(places) - firsts
        ends = np.zeros(len(places) + 1, self.ends.dtype)
        np.cumsum(counts, out=ends[1:])
        held = np.arange(ends[-1]) + np.repeat(firsts - ends[:-1], counts)
        dense = self.dense.T.take(places, axis=1).T
        return type(self)(dense, self.is_dense, self.values.take(held), self.columns.take(held), ends)

    def compress(self, chosen: Bools, axis: int) -> Self:
        """Some of the columns, as for an array. The axis must be 1."""
        assert axis == 1
        if chosen.all():
            return self
        dense = self.dense[:, chosen[self.is_dense]]
        return self.of(dense, self.is_dense[chosen], self.sparse()[:, np.flatnonzero(chosen)])

    def copy(self, order: str = "K") -> Self:
        """A matrix that shares no memory with this one."""
        return replace(
            self, **{name: getattr(self, name).copy(order) for name in ("dense", "values", "columns", "ends")}
        )

    def extremes(self) -> tuple[Floats, Floats]:
        """Each column's lowest and highest value."""
        has_zeros = np.bincount(self.columns, minlength=len(self.is_dense)) < len(self)
        low, high = np.where(has_zeros, 0.0, np.inf), np.where(has_zeros, 0.0, -np.inf)
        np.minimum.at(low, self.columns, self.values)
        np.maximum.at(high, self.columns, self.values)
        low[self.is_dense] = self.dense.min(axis=0, initial=np.inf)
        high[self.is_dense] = self.dense.max(axis=0, initial=-np.inf)
        return low, high


Matrix = Floats | SparseRows


def as_array(matrix: Array | SparseRows) -> Array:
    """The matrix with all its zeros."""
    return matrix.toarray() if isinstance(matrix, SparseRows) else matrix
