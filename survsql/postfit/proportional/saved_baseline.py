"""A baseline hazard in a saved file."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Array
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import concatenate
from survsql.errors import DataError
from survsql.fitting.records import Record
from survsql.postfit.proportional.baseline import Baseline

MOST_NUMBERS = 3_000_000  # about 60 MB of JSON


def baseline_state(baseline: Baseline, n_columns: int) -> dict[str, Any]:
    """What `restored_baseline` needs."""
    size = baseline.n_steps * (n_columns + 5) + 2 * len(baseline.end)
    if size > MOST_NUMBERS:
        raise DataError(
            f"The baseline has {baseline.n_steps:,} steps, which make {size:,} numbers; a saved model holds at most "
            f"{MOST_NUMBERS:,}. Keep only the times that you need, as in save(path, times=[365, 1826])."
        )
    labels = [] if baseline.strata is None else baseline.strata.labels.get_columns()
    return {
        "strata": [{"labels": column.to_list()} for column in labels],
        "end": baseline.end,
        "only_at": baseline.only_at,
        **({} if baseline.levels is None else {"levels": baseline.levels}),
        **concatenate(list(baseline.pieces())),
    }


def restored_baseline(record: Record, n_columns: int, strata_texts: tuple[str, ...]) -> Baseline:
    """The baseline, checked for shape and order."""
    end, time = record.array("end", (None,)), record.array("time", (None,))
    stratum = record.array("stratum", time.shape)
    record.require(np.isin(stratum, np.arange(len(end))).all(), "stratum", "places in the list of strata")
    only_at = record.array("only_at", (None,)) if record.has("only_at") else None
    record.require(len(time) or only_at is not None, "time", "one or more times")
    piece: dict[str, Array] = {
        "stratum": stratum.astype(np.int32),
        "time": time,
        "hazard": record.array("hazard", time.shape, finite=False),
        "product": record.array("product", time.shape, finite=False),
        "variance": record.array("variance", time.shape, finite=False),
        "mean": record.array("mean", (len(time), n_columns), finite=False),
    }
    same = np.diff(stratum) == 0
    record.require((np.diff(stratum) >= 0).all(), "stratum", "in order")
    record.require((time >= 0).all() and (np.diff(time)[same] > 0).all(), "time", "zero or more, and in order")
    record.require(not (piece["variance"] < 0).any(), "variance", "zero or more")
    for name in ("hazard", "product"):
        falls = piece[name][1:][same] < piece[name][:-1][same]
        record.require(not (piece[name] < 0).any() and not falls.any(), name, "zero or more, and never falling")
    levels = record.array("levels", end.shape) if "levels" in record.names else None
    return replace(Baseline.of([piece], end, _strata(record, strata_texts, len(end))), only_at=only_at, levels=levels)


def _strata(record: Record, texts: tuple[str, ...], count: int) -> Strata | None:
    columns = [column.levels("labels") for column in record.records("strata")]
    complete = len(columns) == len(texts) and all(len(column) == count for column in columns)
    record.require(complete and (count if texts else count == 1), "strata", "a label for each stratum")
    if not texts:
        return None
    labels = pl.DataFrame({f"stratum_{i}": column for i, column in enumerate(columns)}, strict=False)
    record.require(labels.n_unique() == count, "strata", "distinct")
    return Strata(texts, labels)
