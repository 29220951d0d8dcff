"""The compiled loops. Each takes arrays only, and names the function that calls it and holds its NumPy twin.

Indices are made unsigned, which spares Numba a test for negative ones.
"""

import math

import numpy as np

from survsql.kernels.compiling import (
    AnyMatrix,
    Index,
    OutRows,
    OutVector,
    Rows,
    Vector,
    loop,
    summing_loop,
)

_TILE = 256  # rows that are worked on together, in the fastest cache
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)  # in two parts, the first with room for an exact product


@loop
def exp(x: Vector, out: OutVector) -> None:
    """For `sums.exp`: e^x = 2^k e^r, with r within log(2) / 2 of 0. The C library would take one value at a time."""
    n_far = 0
    for i in range(len(x)):
        is_near = abs(x[i]) < 700
        n_far += not is_near
        value = x[i] if is_near else 0.0
        k = np.floor(value * (1 / math.log(2)) + 0.5)
        r, series = value - k * _LOG_2[0] - k * _LOG_2[1], 0.0
        for coefficient in _TAYLOR:
            series = series * r + coefficient
        out[i] = series * np.int64((np.int32(k) + 1023) << 52).view(np.float64)
    for i in range(len(x) if n_far else 0):
        if not abs(x[i]) < 700:
            out[i] = np.exp(x[i])


@loop
def add_by_index(index: Index, weight: Vector, columns: Rows, sums: OutRows) -> None:
    """For `sums.sum_by_index`: add `weight` times `columns` (q, n) to the rows `index` of `sums` (size, q)."""
    q = len(columns)
    for j in range(0, q - 3, 4):
        a, b, c, d = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        for i in range(len(index)):
            k, w = np.uint64(index[i]), weight[i]
            sums[k, np.uint64(j)] += w * a[i]
            sums[k, np.uint64(j + 1)] += w * b[i]
            sums[k, np.uint64(j + 2)] += w * c[i]
            sums[k, np.uint64(j + 3)] += w * d[i]
    for j in range(q - q % 4, q):
        a = columns[j]
        for i in range(len(index)):
            sums[np.uint64(index[i]), np.uint64(j)] += weight[i] * a[i]


@summing_loop
def add_squares(columns: Rows, weight: Vector, sums: OutRows) -> None:
    """For `sums.cross_product`: add the weighted products of `columns` (q, n) to the lower triangle of `sums`."""
    scaled = np.empty(_TILE)
    for start in range(0, len(weight), _TILE):
        w = weight[start : start + _TILE]
        for j in range(len(columns)):
            a = columns[j, start : start + _TILE]
            for i in range(len(w)):
                scaled[i] = w[i] * a[i]
            for k in range(0, j + 1, 2):
                b, c = columns[k, start : start + _TILE], columns[min(k + 1, j), start : start + _TILE]
                first = second = 0.0
                for i in range(len(w)):
                    first += scaled[i] * b[i]
                    second += scaled[i] * c[i]
                sums[j, k] += first
                if k < j:
                    sums[j, k + 1] += second


@loop
def add_running(values: Rows, starts: Index, backward: bool, sums: OutRows) -> None:
    """For `sums.running`: the running sums of `values` (n, q) within the runs that begin at `starts`."""
    step = -1 if backward else 1
    for run in range(len(starts)):
        start, stop = starts[run], starts[run + 1] if run + 1 < len(starts) else len(values)
        first = stop - 1 if backward else start
        for k in range(stop - start):
            i, before = np.uint64(first + k * step), np.uint64(first + (k - 1) * step)
            for j in range(values.shape[1]):
                sums[i, j] = values[i, j] + sums[before, j] if k else values[i, j]


@loop
def add_sparse_times(values: Vector, columns: Index, ends: Index, vector: Vector, out: OutVector) -> None:
    """For `sums.times_vector`: add the sparse columns of `SparseRows` times a vector."""
    # One loop over the values is faster than one for each row, whose length the processor cannot foresee.
    begins, i = np.zeros(len(values) + 1, np.uint32), np.uint32(0)
    for row in range(len(ends)):
        begins[np.uint64(ends[row])] = row
    for k in range(len(values)):
        i = max(i, begins[k])
        out[i] += values[k] * vector[np.uint64(columns[k])]


@loop
def add_sparse_by_index(
    values: Vector, columns: Index, ends: Index, index: Index, weight: Vector, sums: OutRows
) -> None:
    """As `add_by_index`, for the sparse columns of `SparseRows`."""
    begins, i = np.zeros(len(values) + 1, np.uint32), np.uint32(0)
    for row in range(len(ends)):
        begins[np.uint64(ends[row])] = row
    for k in range(len(values)):
        i = max(i, begins[k])
        sums[np.uint64(index[i]), np.uint64(columns[k])] += weight[i] * values[k]


@loop
def add_sparse_squares(
    values: Vector, columns: Index, ends: Index, dense: AnyMatrix, weight: Vector, sums: OutRows, mixed: OutRows
) -> None:
    """For `sums.cross_product`: add the products of sparse columns with each other (p, p), and with `dense` (p, d)."""
    for i in range(len(weight)):
        start, stop = np.uint64(ends[i]), np.uint64(ends[i + 1])
        for k in range(start, stop):
            column, scaled = np.uint64(columns[k]), weight[i] * values[k]
            for other in range(start, stop):
                sums[column, np.uint64(columns[other])] += scaled * values[other]
            for j in range(dense.shape[1]):
                mixed[column, j] += scaled * dense[i, j]


@loop
def add_earlier_products(values: Vector, columns: Index, factor: Vector, starts: Index, sums: OutRows) -> None:
    """For `ordered_products`: add each value's products with the values before it in its run, times its `factor`."""
    before = np.empty(len(sums))
    for run in range(len(starts)):
        before[:] = 0.0
        for k in range(starts[run], starts[run + 1] if run + 1 < len(starts) else len(values)):
            row, scaled = sums[columns[k]], factor[k] * values[k]
            for j in range(len(before)):
                row[j] += scaled * before[j]
            before[columns[k]] += values[k]
