"""Sums by index, running sums within runs, and weighted cross-products.

A matrix may be stored by rows, by columns or as `SparseRows`, and each function takes the route that suits. NumPy holds
Python's lock through a `@` with a small result and through a running sum over few columns, so threads would take turns
at those. In a large job, compiled loops take over where they are faster.
"""

import numpy as np

from survsql import kernels
from survsql.arrays import Array, Floats, Ints
from survsql.kernels import loops
from survsql.numerics.sparse_rows import Matrix, SparseRows

_NARROW = 16  # columns
CACHE_VALUES = 83_200  # numbers in a slice that stays in the processor's cache
_BATCHES = 8  # of rows, multiplied in one call


def exp(values: Floats) -> Floats:
    """e to the power of each value."""
    if not (kernels.in_use() and values.ndim == 1):
        return np.exp(values)
    loops.exp(_vector(values), result := np.empty(len(values)))
    return result


def sum_by_index(index: Ints, size: int, weight: Floats, values: Matrix | None = None) -> Floats:
    """For each index below `size`, the sum of `weight`, or of `weight` times the rows of `values` (n, q)."""
    if values is None:
        return np.bincount(index, weight, size).astype(np.float64, copy=False)
    if isinstance(values, SparseRows):
        sums = _sparse_by_index(index, size, weight, values)
        sums[:, values.is_dense] = sum_by_index(index, size, weight, values.dense)
        return sums
    if _is_for_loops(values):
        sums = np.zeros((size, values.shape[1]))
        loops.add_by_index(_checked(index, size, len(values)), _vector(weight, len(values)), values.T, sums)
        return sums
    if values.size < 50_000:  # too small to repay the import
        sums = np.empty((size, values.shape[1]))
        for j in range(values.shape[1]):
            sums[:, j] = np.bincount(index, weight * values[:, j], size)
        return sums
    from scipy.sparse import coo_array, csc_array

    one_per_row = np.arange(len(index) + 1, dtype=index.dtype)
    if _by_columns(values) and values.shape[1] <= _NARROW:
        scatter = coo_array((weight, (index, one_per_row[:-1])), shape=(size, len(index)))
        sums = np.empty((size, values.shape[1]), order="F")
        for j, column in enumerate(values.T):
            sums[:, j] = scatter @ column
        return sums
    return np.asarray(csc_array((weight, index, one_per_row), shape=(size, len(index))) @ values)


def _sparse_by_index(index: Ints, size: int, weight: Floats, x: SparseRows) -> Floats:
    width = x.shape[1]
    if kernels.in_use():
        sums = np.zeros((size, width))
        loops.add_sparse_by_index(*x.arrays, _checked(index, size, len(x)), _vector(weight, len(x)), sums)
        return sums
    cells = x.of_values(index.astype(np.intp) * width) + x.columns
    return sum_by_index(cells, size * width, x.values * x.of_values(weight)).reshape(size, width)


def _is_for_loops(x: Floats) -> bool:
    return kernels.in_use() and x.dtype == np.float64 and x.flags.f_contiguous


def _vector(values: Array, length: int | None = None) -> Floats:
    """Values as a loop takes them. It would not notice if they were too few."""
    if values.ndim != 1 or length not in (None, len(values)):
        raise IndexError(f"Expected {length} values, not an array of shape {values.shape}.")
    return np.ascontiguousarray(values, float)


def _checked(index: Ints, size: int, length: int) -> Ints:
    if len(index) != length or not 0 <= index.min(initial=0) <= index.max(initial=0) < max(size, not length):
        raise IndexError(f"Expected {length} indices from 0 to {size - 1}.")
    return np.ascontiguousarray(index, np.int32)


def run_starts(labels: Array) -> Ints:
    """Where each run of equal labels begins."""
    return np.flatnonzero(np.concatenate([np.ones(min(len(labels), 1), bool), labels[1:] != labels[:-1]]))


def running(values: Floats, starts: Ints, *, backward: bool = False, operation: np.ufunc = np.add) -> Floats:
    """Running sums down the first axis that begin anew at each of `starts`; `backward` runs from each run's end.

    No run's total is subtracted from another's, so a large run costs a small one no precision.
    """
    if kernels.in_use() and operation is np.add and _is_packed(values) and (values.ndim > 1 or len(starts) > 1):
        result, shape = np.empty_like(values), (len(values), -1)
        loops.add_running(
            values.reshape(shape), _checked(starts, len(values), len(starts)), backward, result.reshape(shape)
        )
        return result
    order = slice(None, None, -1 if backward else 1)
    if len(starts) == 1 and operation is np.add and values.ndim == 2 and min(values.shape) > 4 * _NARROW:
        return _running_wide(values, order)
    if len(starts) == 1 and len(values) <= 4096:
        operation.accumulate(values[order], axis=0, out=(result := np.empty_like(values))[order])
        return result
    if operation is np.add and values.ndim == 2 and values.shape[1] % 2 == 0 and _is_packed(values):
        return running(values.view(complex), starts, backward=backward).view(float)  # two columns at a time
    result = np.empty_like(values)
    lengths = np.diff(starts, append=len(values))
    step = -1 if backward else 1
    one_by_one = lengths > (64 if len(starts) > 16 else 0)
    for start, length in zip(starts[one_by_one].tolist(), lengths[one_by_one].tolist(), strict=True):
        run = slice(start, start + length)
        given, out = values[run][::step], result[run][::step]
        pairs = zip(given.T, out.T, strict=True) if length > 4096 and _by_columns(values) else [(given, out)]
        for column, sums in pairs:
            operation.accumulate(column, axis=0, out=sums)
    # The many short runs advance together, one place at a time.
    place, left = (starts + lengths - 1 if backward else starts)[~one_by_one], lengths[~one_by_one]
    result[place] = values[place]
    while (going := left > 1).any():
        place, left = place[going] + step, left[going] - 1
        result[place] = operation(result[place - step], values[place])
    return result


def _running_wide(values: Floats, order: slice) -> Floats:
    """NumPy would go down one column at a time. Here the rows advance together, within runs of 32."""
    result = values.copy()
    rows = result[order]
    for k in range(1, 32):
        rows[k::32] += rows[k - 1 : -1 : 32]
    before = np.cumsum(rows[31::32], axis=0)
    for k in range(32):
        later = rows[32 + k :: 32]
        later += before[: len(later)]
    return result


def _by_columns(values: Array) -> bool:
    return values.ndim == 2 and values.strides[0] < values.strides[1]


def _is_packed(values: Array) -> bool:
    return values.dtype == np.float64 and values.flags.c_contiguous and values.size > 0


def times_vector(x: Matrix, vector: Floats) -> Floats:
    """x @ vector. BLAS is slow on many short rows, so they are given to it in pairs."""
    if isinstance(x, SparseRows):
        result = times_vector(x.dense, vector[x.is_dense])
        if not kernels.in_use():
            return np.asarray(result + x.sparse() @ vector)
        loops.add_sparse_times(*x.arrays, _vector(vector, x.shape[1]), result)
        return result
    if x.shape[1] > _NARROW or len(x) < 4096 or not x.flags.c_contiguous:
        return x @ vector
    result, even = np.empty(len(x)), len(x) // 2 * 2
    np.matmul(x[:even].reshape(even // 2, -1), np.kron(np.eye(2), vector[:, None]), out=result[:even].reshape(-1, 2))
    result[even:] = x[even:] @ vector
    return result


def column_sums(weight: Floats, x: Matrix) -> Floats:
    """weight @ x"""
    if isinstance(x, SparseRows):
        if weight.ndim == 2:
            return np.array([column_sums(row, x) for row in weight]).reshape(len(weight), x.shape[1])
        sums = (
            _sparse_by_index(np.zeros(len(x), np.int32), 1, weight, x)[0] if kernels.in_use() else weight @ x.sparse()
        )
        sums[x.is_dense] = column_sums(weight, x.dense)
        return np.asarray(sums)
    return np.asarray(np.dot(weight, x) if x.flags.forc else weight @ x)  # `dot` would copy a slice


def cross_product(x: Matrix, weight: Floats, y: Matrix | None = None) -> Floats:
    """x' diag(weight) y, with y = x by default, in slices that stay in the processor's cache."""
    y = x if y is None else y
    if isinstance(x, SparseRows):
        return _sparse_cross_product(x, weight, y)
    if isinstance(y, SparseRows):
        return _sparse_cross_product(y, weight, x).T
    if y is x and x.shape[1] > 4 * _NARROW and weight.min(initial=0) == 0:
        return _wide_squares(x, np.sqrt(weight))
    if len(x) <= 1024:
        return (x.T * weight) @ y
    result = np.zeros((x.shape[1], y.shape[1]))
    if y is x and x.shape[1] <= _NARROW and _is_for_loops(x):
        loops.add_squares(x.T, _vector(weight, len(x)), result)
        return result + np.tril(result, -1).T
    step = _BATCHES * max(128, CACHE_VALUES // (_BATCHES * max(x.shape[1], 1)))
    for start in range(0, len(x), step):
        rows = slice(start, start + step)
        left, right = x[rows] * weight[rows, None], y[rows]
        if len(left) == step and 0 < x.shape[1] <= _NARROW and right.size:
            result += (left.reshape(_BATCHES, -1, x.shape[1]).mT @ right.reshape(_BATCHES, -1, y.shape[1])).sum(axis=0)
        else:
            result += left.T @ right
    return result


def sums_with_one(weight: Floats, x: Matrix) -> Floats:
    """`column_sums` of x with a column of ones before it."""
    return np.append(weight.sum(), column_sums(weight, x))


def products_with_one(x: Matrix, weight: Floats) -> Floats:
    """`cross_product` of x with a column of ones before it."""
    products = np.empty((1 + x.shape[1], 1 + x.shape[1]))
    products[0] = products[:, 0] = sums_with_one(weight, x)
    products[1:, 1:] = cross_product(x, weight)
    return products


def _wide_squares(x: Floats, root_weight: Floats) -> Floats:
    """BLAS does half the work when it multiplies a matrix by its own transpose."""
    result = np.zeros((x.shape[1], x.shape[1]))
    for start in range(0, len(x), 1024):
        scaled = x[start : start + 1024] * root_weight[start : start + 1024, None]
        result += scaled.T @ scaled
    return result


def _sparse_cross_product(x: SparseRows, weight: Floats, y: Matrix) -> Floats:
    if y is x and kernels.in_use():
        result, mixed = np.zeros((x.shape[1], x.shape[1])), np.zeros((x.shape[1], x.dense.shape[1]))
        loops.add_sparse_squares(*x.arrays, x.dense, _vector(weight, len(x)), result, mixed)
        mixed[x.is_dense] = cross_product(x.dense, weight)
        result[:, x.is_dense], result[x.is_dense] = mixed, mixed.T
        return result
    weighted = x.sparse(weight).T
    if not isinstance(y, SparseRows):
        result = np.asarray(weighted @ y)
        result[x.is_dense] = cross_product(x.dense, weight, y)
        return result
    result = np.asarray((weighted @ y.sparse()).toarray())
    result[:, y.is_dense] = mixed = weighted @ y.dense
    result[x.is_dense] = (mixed if y is x else y.sparse(weight).T @ x.dense).T
    result[np.ix_(x.is_dense, y.is_dense)] = cross_product(x.dense, weight, y.dense)
    return result


class RunningTotal:
    """Running sums or products by group over sorted rows that arrive in pieces."""

    def __init__(self, operation: np.ufunc = np.add) -> None:
        self._operation = operation
        self._last: tuple[int, Floats] | None = None

    def __call__(self, values: Floats, group: Ints) -> Floats:
        """The running totals for the next piece, whose rows have these group numbers."""
        if self._last is not None and self._last[0] == group[0]:
            values = values.copy()
            values[0] = self._operation(self._last[1], values[0])
        result = running(values, run_starts(group), operation=self._operation)
        self._last = (int(group[-1]), result[-1].copy())
        return result
