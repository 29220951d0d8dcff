"""The additive model's variances with clusters, by the infinitesimal jackknife.

With dB a step, a cluster's influence on the cumulative coefficients is the sum over its rows and the event times of
w M^-1 z (dN - Y z'dB). That is A - D(t) Q, where Q is the weighted sum of z z' over its rows at risk, D(t) depends on
no cluster, and A and Q change only when one of its rows enters or leaves. So running sums over the clusters of A^2,
A Q and Q Q give the variance at every time at once, as for a survival curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from survsql.arrays import Bools, Floats, Ints
from survsql.data.cohort import Cohort
from survsql.data.rows.model_rows import ModelRows
from survsql.engine import tuning
from survsql.engine.blocks import Block, Store
from survsql.engine.row_values import RowValues
from survsql.engine.spark.tasks import not_covered
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.fitting.sandwich import score_squares
from survsql.models.additive.least_squares import TESTS, Steps, with_intercept
from survsql.numerics.sums import RunningTotal, sum_by_index

MOST_NUMBERS = 20_000_000  # in the tables by event time


def check_clusters(cohort: Cohort, size: int) -> None:
    """Refuse too few clusters for `size` coefficients, and tables by event time that would be too large."""
    if cohort.study.source.on_spark:
        raise not_covered()
    counts = "SELECT count(DISTINCT cluster), count(DISTINCT time) FILTER (event = 1) FROM cohort"
    ((n_clusters, n_times),) = cohort.session.rows(cohort.query(counts))
    if n_clusters <= size:
        raise DataError(f"A robust variance needs many more clusters than coefficients, and there are {n_clusters}.")
    q = size * (size + 1) // 2
    if n_times > (most := MOST_NUMBERS // (q * (q + (len(TESTS) + 2) * size))):
        raise DataError(
            f"With cluster, {size} coefficients can be followed over at most {most:,} event times, and there are "
            f"{n_times:,}. Use fewer terms, or round the times with time_decimals."
        )


@dataclass(frozen=True)
class _Terms:
    """Tables whose first row is for the time before any of the T event times. The columns of z are centred."""

    columns: Bools
    time: Floats  # (1 + T,)
    solver: Floats  # (1 + T, P, P) from the z of a failure to its step
    weights: Floats  # (1 + T, 1 + tests, P) ones, then each test's
    drift: Floats  # (1 + T, 1 + tests, P, q) D, with those weights, for the q products of two columns

    def moves(self, block: Block, sums: slice) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For the entries and then the exits: the step, and per unit of weight the change in A and in Q."""
        z = with_intercept(block, self.columns)
        first, second = np.triu_indices(z.shape[1])
        products = z[:, first] * z[:, second]
        for name, sign in (("entry", 1), ("time", -1)):
            step = np.searchsorted(self.time, block[name], "right") - 1 if name in block else np.zeros(len(z), np.intp)
            change = sign * np.einsum("iwpq,iq->iwp", self.drift[step, sums], products)
            if name == "time":
                failing = block["event"] & (self.time[step] == block["time"])
                change += (
                    self.weights[step, sums] * np.einsum("ipq,iq->ip", self.solver[step], z * failing[:, None])[:, None]
                )
            yield step, change.reshape(len(z), -1), sign * products


def with_cluster_variances(steps: list[Steps], rows: ModelRows, columns: Bools, store: Store) -> list[Steps]:
    """The same steps, with robust variances of the coefficients and covariances of the tests."""
    terms = _terms([part.terms for part in steps if part.terms is not None], columns)
    variance, size = _variances(terms, rows), terms.solver.shape[1]
    squares = score_squares(RowValues.of(rows.blocks, partial(_test_scores, terms=terms)), clustered=True)
    covariances = np.einsum("wpwq->wpq", squares.reshape(len(TESTS), size, len(TESTS), size))
    found, start = [], 0
    for part in steps:
        stop = start + part.counts.shape[1]
        within = variance[start + 1 : stop + 1] - variance[start]
        totals, own = np.array([part.totals[0], within[-1]]), covariances * (start == 0)
        found.append(part._replace(variance=store.keep(within.T.copy()), totals=totals, covariances=own, terms=None))
        start = stop
    return found


def _terms(parts: list[Block], columns: Bools) -> _Terms:
    time, solver, step, weights = (
        np.insert(np.concatenate([part[name] for part in parts]), 0, before, axis=0)
        for name, before in (("time", -np.inf), ("solver", 0), ("step", 0), ("weights", 0))
    )
    first, second = np.triu_indices(step.shape[1])
    expected = (
        solver[:, :, first] * step[:, None, second] + (first < second) * solver[:, :, second] * step[:, None, first]
    )
    weights = np.insert(weights, 0, 1, axis=1)
    return _Terms(columns, time, solver, weights, np.cumsum(weights[..., None] * expected[:, None], axis=0))


def _slices(block: Block, width: int) -> Iterator[Block]:
    size = tuning.block_rows(width)
    for start in range(0, len(block["time"]), size):
        yield {name: values[start : start + size] for name, values in block.items()}


def _test_scores(block: Block, terms: _Terms) -> Floats:
    parts = _slices(block, terms.drift[0].size)
    return np.concatenate([np.sum([a for _, a, _ in terms.moves(part, slice(1, None))], axis=0) for part in parts])


def _move_batches(block: Block, terms: _Terms) -> list[pa.RecordBatch]:
    return [
        pa.record_batch(
            {"cluster": part["cluster"], "step": step}
            | {f"v{j}": column * part["weight"] for j, column in enumerate([*a.T, *products.T])}
        )
        for part in _slices(block, terms.drift[0].size)
        for step, a, products in terms.moves(part, slice(0, 1))
    ]


def _variances(terms: _Terms, rows: ModelRows) -> Floats:
    """Those of the cumulative coefficients (1 + T, P)."""
    session, drift, state = rows.cohort.session, terms.drift[:, 0], RunningTotal()
    n, size, q = drift.shape
    moves = Spool(session.budget).extend(
        b for part in rows.blocks.map(partial(_move_batches, terms=terms)) for b in part
    )
    session.on_exit(moves.close)
    select = f"-- Sort each cluster's entries and exits.\nFROM {session.attach('moves', moves)} ORDER BY ALL ASC"
    aa, products = np.zeros((n, size)), np.zeros((n, (size + q) * q))
    for batch in session.batches(select, tuning.block_rows(products.shape[1])):
        cluster, step, *values = (column.to_numpy() for column in batch.columns)
        after = state(change := np.column_stack(values), cluster)
        for sign, now in ((1.0, after), (-1.0, after - change)):
            signs, outer = np.full(len(step), sign), now[:, :, None] * now[:, None, size:]
            aa += sum_by_index(step, n, signs, now[:, :size] ** 2)
            products += sum_by_index(step, n, signs, outer.reshape(len(step), -1))
    aq, qq = np.split(np.cumsum(products, axis=0).reshape(n, size + q, q), [size], axis=1)
    variance = np.cumsum(aa, axis=0) + np.einsum("tpq,tpq->tp", drift, drift @ qq - 2 * aq)
    return np.asarray(np.maximum(variance, 0))
