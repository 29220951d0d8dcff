"""A survival curve along a path of covariates that change with time, as R's `survfit` gives with `id`.

H(t) adds up, over the path's intervals, each one's risk times the baseline's rise within it. So do the noise and the
gradient by the coefficients, which make its variance.
"""

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.fields import Field, Rows, Times
from survsql.data.rows.row_output import row_relation
from survsql.data.rows.strata import label_sql
from survsql.engine import tuning
from survsql.engine.blocks import Block
from survsql.engine.spool import to_frame
from survsql.errors import DataError
from survsql.fitting.predictor import Request
from survsql.fitting.state import FitState
from survsql.numerics.sums import run_starts
from survsql.postfit.prediction.curves import predictor_of, survival_estimates
from survsql.postfit.prediction.new_rows import open_new_rows, prediction_times
from survsql.postfit.proportional.predictor import Proportional, scaled


def path_survival(
    state: FitState,
    newdata: Rows,
    *,
    times: Times,
    id: str,
    start: str,
    stop: str,
    conf_type: str = "log-log",
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Survival along paths of covariates that change with time: `id, time, survival, std_err, lower, upper`.

    A curve is given survival to its path's first start. It is NULL before then, after the path's last stop, and after
    the last follow-up. It describes a real subject only if the path does not itself depend on staying alive.

    Parameters
    ----------
    newdata
        Start-stop rows, each with the covariates and the stratum that hold over its interval. A path's intervals must
        join up, with no gap or overlap.
    times
        The times to predict at, on the clock of the fit.
    id
        The name of the column of `newdata` that says which path a row belongs to.
    start
        The name of the column of `newdata` with the start of each interval.
    stop
        The name of the column of `newdata` with the end of each interval.
    conf_type, connection
        As for `survival`.

    Examples
    --------
    >>> switch = {"who": [1, 1], "since": [0, 5], "until": [5, 20], "arm": ["placebo", "6-MP"]}
    >>> fit = ss.cox(trial, "weeks", "relapsed", "arm")
    >>> fit.path_survival(switch, times=10, id="who", start="since", stop="until").pl()["survival"].round(2).to_list()
    [0.57]
    """
    if newdata is None:
        raise DataError("Give newdata: the start-stop rows of one or more paths.")
    state.require("survival", "path_survival")
    asked, curves = prediction_times(state, times), cast(Proportional, predictor_of(state, Request(), conf_type))
    fields = [Field("time", stop, "time"), Field("entry", start, "time"), Field("id", id, "label")]
    with open_new_rows(state, newdata, strata=True, fields=fields, connection=connection) as cohort:
        if cohort.study.source.on_spark:
            raise DataError("Paths are not read from Spark. Collect them into a DataFrame first.")
        cohort.tally  # noqa: B018 (it raises, or warns of dropped rows)
        listed = ["id", "dense_rank() OVER (ORDER BY id ASC) AS path", "entry", "time"]
        listed += [f"{sql} AS x{j}" for j, sql in enumerate(state.columns)]
        listed += ['offset_term AS "offset"'] * cohort.has("offset_term")
        listed += [f"{label_sql(cohort, item.name)} AS {item.name}" for item in cohort.labels("stratum")]
        select = cohort.query(f"SELECT {', '.join(listed)} FROM cohort ORDER BY path ASC, entry ASC")
        size = max(1, tuning.block_rows(len(state.means)) // len(asked))

        def predicted(rows: pa.RecordBatch) -> pa.RecordBatch:
            block, firsts = _block(rows, curves), run_starts(rows["path"].to_numpy())
            with np.errstate(all="ignore"):
                found = survival_estimates(*_along(curves, block, asked), conf_type, state.conf_level)
            columns = {name: pa.array(values.ravel(), from_pandas=True) for name, values in found.items()}
            ids = rows["id"].take(firsts.repeat(len(asked)))
            return pa.record_batch({"id": ids, "time": np.tile(asked, len(firsts)), **columns})

        batches = map(predicted, _whole_paths(cohort.session.batches(select, size)))
        return row_relation(cohort.session, batches, {"id": cohort.types["id"]})


def _whole_paths(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The same rows, cut only between paths."""
    waiting: list[pa.RecordBatch] = []
    for batch in (batch for batch in batches if batch.num_rows):
        rows = pa.Table.from_batches([*waiting, batch]).combine_chunks().to_batches()[0]
        if last := int(run_starts(rows["path"].to_numpy())[-1]):
            yield rows.slice(0, last)
        waiting = [rows.slice(last)]
    yield from waiting


def _block(rows: pa.RecordBatch, curves: Proportional) -> Block:
    block = {name: rows[name].to_numpy() for name in ("path", "entry", "time", "offset") if name in rows.schema.names}
    for i in np.flatnonzero((np.diff(block["path"]) == 0) & (block["entry"][1:] != block["time"][:-1])).tolist():
        raise DataError(
            f"The path {rows['id'][i].as_py()!r} has an interval that stops at {block['time'][i]:g}, and the next "
            f"starts at {block['entry'][i + 1]:g}. Each interval must start where the one before it stops."
        )
    block["x"] = np.empty((rows.num_rows, len(curves.log_risk.slopes)))
    for j, column in enumerate(block["x"].T):
        column[:] = rows[f"x{j}"].to_numpy()
    if (strata := curves.strata) is None:
        return block | {"stratum": np.zeros(rows.num_rows, np.intp)}
    return block | {"stratum": strata.codes(to_frame(rows.select(strata.labels.columns)))}


def _along(curves: Proportional, block: Block, times: Floats) -> tuple[Floats, Floats]:
    """Each path's H (paths, k), and the standard error of its logarithm."""
    baseline, stratum, firsts = curves.baseline, block["stratum"], run_starts(block["path"])
    start, order = block["entry"][:, None], np.argsort(stratum, kind="stable")
    reached = np.clip(times, start, block["time"][:, None])
    ends = [baseline.at(stratum[order], at[order]) for at in (np.where(start > 0, start, -1.0), reached)]
    steps = {name: values[np.argsort(order)] for name, values in baseline.between(*ends).items()}
    rise = scaled(steps["hazard"], (curves.log_risk(block) - baseline.level(stratum))[:, None])
    hazard = np.add.reduceat(np.where((reached > baseline.end[stratum, None]) & (times > start), np.nan, rise), firsts)
    hazard[(times < start[firsts]) | (times > np.maximum.reduceat(block["time"], firsts)[:, None])] = np.nan
    if curves.root is None or baseline.covariance is not None:
        return hazard, np.full(hazard.shape, np.nan)
    gradient = ((block["x"] - curves.log_risk.origin)[:, None] - steps["mean"]) @ curves.root * rise[:, :, None]
    gradient = np.add.reduceat(np.where(rise[:, :, None] > 0, gradient, 0.0), firsts)
    noise = np.add.reduceat(np.where(rise > 0, steps["variance"] * rise**2, 0.0), firsts)
    return hazard, np.sqrt(noise + (gradient**2).sum(axis=2)) / hazard
