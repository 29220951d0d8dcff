"""The robust variance that sampling weights and clusters call for: the infinitesimal jackknife.

It is the sum over independent units, rows or clusters, of the square of

    U(t) = sum over event times s <= t of jump(s) [dN(s) - Y(s) d(s) / n(s)],

where N counts the unit's weighted events and Y is its weight at risk. `jump` is 1 / n for the cumulative hazard and
1 / (n - d) for log S. With drift(t) the running sum of jump d / n, U = A - Y drift, and A and Y change only when one
of the unit's rows enters or leaves. So running sums of A^2, A Y and Y^2 give the variance at every time at once.
The macros of `60_robust.sql` make those sums.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Floats
from survsql.curves.steps import Piece, Previous, Steps
from survsql.data.cohort import Cohort
from survsql.data.exact_sums import exact_scale, exact_sum
from survsql.engine.quoting import literal
from survsql.engine.spool import Spool
from survsql.errors import DataError
from survsql.numerics.sums import RunningTotal

_GROUPS = """SELECT grp, row_number() OVER (ORDER BY grp ASC) - 1 AS number, min(cluster) = max(cluster) AS one_cluster
FROM analysed GROUP BY grp"""


class Jackknife:
    """Robust variances for an open cohort. `query` puts a SELECT after the step `analysed` of a `Sample`.

    A group that is a single cluster has no variance. Under competing risks, each group has `n_causes` curves.
    """

    def __init__(self, cohort: Cohort, query: Callable[[str], str], n_causes: int = 1) -> None:
        self._cohort, self._session, self._query = cohort, cohort.session, query
        self._clustered, self._n_causes = cohort.has("cluster"), n_causes
        self._groups = self._session.store("groups", query(_GROUPS))

    def curve_variance(self, steps: Steps, column: str) -> Steps:
        """The steps with a robust `column`: "log_variance", of log S, or "variance", of the cumulative hazard."""

        def with_jumps() -> Iterator[Piece]:
            for piece in steps.pieces():
                divisor = piece["n_risk"] - piece["n_event"] * (column == "log_variance")
                yield {**piece, "jump": 1 / np.where(divisor > 0, divisor, np.inf)}

        spool = Spool(self._session.budget)
        for batch, variance in zip(steps.spool, self.variances(steps, with_jumps), strict=True):
            spool.append(batch.drop_columns(column).append_column(column, pa.array(variance)))
        steps.spool.close()
        return replace(steps, spool=spool)

    def variances(self, steps: Steps, with_jumps: Callable[[], Iterable[Piece]]) -> Iterator[Floats]:
        """The variance at each step, a piece at a time. `with_jumps` gives the steps' pieces with their `jump`."""
        alone = self._session.frame(f"SELECT one_cluster FROM {self._groups} ORDER BY number ASC").to_numpy()[:, 0]
        sums, squares = self._sums_backward(steps, self._place(with_jumps())), RunningTotal()
        for index, piece in enumerate(_with_drift(with_jumps())):
            aa, ay, yy = (values.to_numpy()[::-1] for values in sums.batch(len(sums.lengths) - 1 - index).columns)
            group, drift = piece["group"], piece["drift"]
            variance = np.maximum(squares(aa, group) - 2 * drift * ay + drift**2 * yy, 0)
            yield np.where(alone[group] & self._clustered, np.nan, variance)

    def covariances(self, pieces: Iterable[Piece], reference: int) -> Floats:
        """For steps with any `jump`: each curve's final variance, and covariance with the reference (2, curves)."""
        placed = self._place(pieces)
        a, _ = self._sizes(placed)
        arguments = ", ".join(map(literal, (placed, reference, self._n_causes, exact_scale(a), exact_scale(a * a))))
        squares = f"_surv_{'cluster' if self._clustered else 'row'}_squares({arguments})"
        return self._session.frame(f"SELECT variance, covariance FROM {squares} ORDER BY number ASC").to_numpy().T

    def _sizes(self, placed: str) -> tuple[float, float]:
        """Bounds on the sums of |A| and of Y over all the units. Under a frequency below 1, `square` is the larger."""
        size = "greatest(weight, sqrt(square))"
        ((a, y),) = self._session.rows(f"SELECT sum({size} * (abs(a_in) + abs(a_out))), sum({size}) FROM {placed}")
        return a or 0, y or 0

    def _place(self, pieces: Iterable[Piece]) -> str:
        """A table of the rows, each with its steps of entry and exit."""
        spool = Spool(self._session.budget)
        for piece in _with_drift(pieces):
            numbers = {"number": piece["group"], "step": spool.n_rows + np.arange(len(piece["group"]))}
            spool.append(
                pa.record_batch(numbers | {name: piece[name] for name in ("time", "jump", "own_jump", "drift")})
            )
        given = self._session.attach("jumps", spool)
        jumps = self._session.store("jumps", f"FROM {given} JOIN {self._groups} USING (number)")
        spool.close()
        return self._session.store(
            "placed", self._query(f"FROM _surv_placed_rows('analysed', '{jumps}', {self._cohort.has('entry')})")
        )

    def _sums_backward(self, steps: Steps, placed: str) -> Spool:
        """From the last step to the first, in the steps' own batches: the change in sum A^2, sum A Y and sum Y^2.

        The last two end at 0. Taken from the end, they carry no rounding error from rows that are long gone.
        """
        changes = f"_surv_{'cluster' if self._clustered else 'row'}_changes('{placed}')"
        a, y = self._sizes(placed)
        listed = ", ".join(map(exact_sum, ("aa", "ay", "yy"), (4 * a * a, 4 * a * y, 4 * y * y)))
        select = f"SELECT {listed} FROM {changes} WHERE step >= 0 GROUP BY step ORDER BY step DESC"
        frames, waiting = self._session.frames(select), pl.DataFrame()
        sums, totals = Spool(self._session.budget), [(RunningTotal(), Previous(0.0)) for _ in ("ay", "yy")]
        for index, length in reversed(list(enumerate(steps.spool.lengths))):
            while waiting.height < length:
                if (more := next(frames, None)) is None:
                    raise DataError("The source changed while it was being read.")
                waiting = waiting.vstack(more)
            (aa, *rest), waiting = waiting[:length].to_numpy().T, waiting[length:]
            group = steps.spool.batch(index).column("group").to_numpy()[::-1]
            ay, yy = (-shift(total(change, group), group) for (total, shift), change in zip(totals, rest, strict=True))
            sums.append(pa.record_batch({"aa": aa, "ay": ay, "yy": yy}))
        next(frames, None)  # to its end, so that the next query can run
        return sums


def _with_drift(pieces: Iterable[Piece]) -> Iterator[Piece]:
    drift = RunningTotal()
    for piece in pieces:
        n, own_jump = np.where(piece["n_event"] > 0, piece["n_risk"], 1), piece.get("own_jump", 0 * piece["jump"])
        expected = piece["jump"] * (piece["n_event"] / n) + own_jump * (piece.get("n_cause", 0) / n)
        yield {**piece, "own_jump": own_jump, "drift": drift(expected, piece["group"])}
