"""The sum of f y_i y_k' over pairs of sparse rows, where f belongs to the later row of the pair.

With S_i the sum of the rows before row i, it is M + M' + the sum of f_i y_i y_i', where M is the sum of f_i y_i S_i'. A
table of S would have a number for each row and column. Here the work is the non-zero values times the columns.
"""

import numpy as np

from survsql import kernels
from survsql.arrays import Floats, Ints
from survsql.kernels import loops
from survsql.numerics.sparse_rows import SparseRows
from survsql.numerics.sums import cross_product, run_starts, running, sum_by_index

_GROUP = 24  # values whose pairs are listed one by one


def ordered_products(x: SparseRows, risk: Floats, factor: Floats, run: Ints) -> Floats:
    """The sum (p, p) over pairs in one run, with y = risk times x. Rows with the same `run` follow one another."""
    half = np.zeros((x.shape[1], x.shape[1]))
    if not len(x):
        return half
    if len(x.values):
        values, factors = x.values * x.of_values(risk), x.of_values(factor)
        half += _earlier_products(values, x.columns, factors, run_starts(x.of_values(run)), x.shape[1])
        half[np.diag_indices_from(half)] += sum_by_index(x.columns, x.shape[1], factors * values**2) / 2
    if x.dense.size:
        # A row's dense values count as coming before its sparse ones.
        starts, dense = run_starts(run), np.multiply(x.dense, risk[:, None], order="C")
        so_far = running(dense, starts)
        later = np.roll(running(dense * factor[:, None], starts, backward=True), -1, axis=0)
        later[starts - 1] = 0
        partners = later + so_far * factor[:, None]
        mixed = sum_by_index(x.columns, x.shape[1], x.values * x.of_values(risk), x.of_values(partners))
        mixed[x.is_dense] = cross_product(dense, factor, so_far - dense / 2)
        half[:, x.is_dense] = mixed
    return half + half.T


def _earlier_products(values: Floats, columns: Ints, factor: Floats, starts: Ints, width: int) -> Floats:
    """M for rows that have one value each. NumPy takes them in short groups, and makes a table of S for the groups."""
    if kernels.in_use():
        sums = np.zeros((width, width))
        loops.add_earlier_products(values, columns.astype(np.int32), factor, starts.astype(np.int32), sums)
        return sums
    place = np.arange(len(values)) - np.repeat(starts, np.diff(starts, append=len(values)))
    group, scaled = np.cumsum(place % _GROUP == 0) - 1, factor * values
    n_groups, firsts = int(group[-1]) + 1, group[starts]
    own, weighted = (
        sum_by_index(group * width + columns, n_groups * width, each).reshape(n_groups, width)
        for each in (values, scaled)
    )
    weighted[firsts] = 0  # nothing comes before the first group of a run
    sums = weighted[1:].T @ running(own, firsts)[:-1]
    cells, place = columns.astype(np.intp) * width, place % _GROUP
    for lag in range(1, min(_GROUP, len(values))):
        np.add.at(sums.reshape(-1), cells[lag:] + columns[:-lag], scaled[lag:] * values[:-lag] * (place[lag:] >= lag))
    return np.asarray(sums)
