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
    return {
        "strata": strata_state(baseline.strata),
        "end": baseline.end,
        "only_at": baseline.only_at,
        **({} if baseline.levels is None else {"levels": baseline.levels}),
        **({} if baseline.covariance is None else {"knot_covariance": baseline.covariance}),
        **concatenate(list(baseline.pieces())),
    }


def restored_baseline(
    record: Record, n_columns: int, strata_texts: tuple[str, ...], *, complete: bool = True
) -> Baseline:
    """The baseline, checked for shape and order. A `complete` one has the product form and errors."""
    end, time = record.array("end", (None,)), record.array("time", (None,))
    stratum = record.array("stratum", time.shape)
    record.require(np.isin(stratum, np.arange(len(end))).all(), "stratum", "places in the list of strata")
    only_at = record.array("only_at", (None,)) if record.has("only_at") else None
    record.require(len(time) or only_at is not None, "time", "one or more times")
    piece: dict[str, Array] = {
        "stratum": stratum.astype(np.int32),
        "time": time,
        "hazard": record.array("hazard", time.shape, finite=False),
    }
    if complete:
        piece["product"] = record.array("product", time.shape, finite=False)
    if complete or record.has("variance"):
        piece["variance"] = record.array("variance", time.shape, finite=False)
        piece["mean"] = record.array("mean", (len(time), n_columns), finite=False)
        record.require(not (piece["variance"] < 0).any(), "variance", "zero or more")
    covariance = None
    if record.has("knot_covariance"):
        covariance, piece["knot"] = record.array("knot_covariance", (None, None)), record.array("knot", time.shape)
        record.require(covariance.shape[0] == covariance.shape[1], "knot_covariance", "square")
        record.require(((piece["knot"] >= 0) & (piece["knot"] <= len(covariance) - 1)).all(), "knot", "among the knots")
    same = np.diff(stratum) == 0
    record.require((np.diff(stratum) >= 0).all(), "stratum", "in order")
    record.require((time >= 0).all() and (np.diff(time)[same] > 0).all(), "time", "zero or more, and in order")
    for name in ("hazard", "product")[: 1 + complete]:
        falls = piece[name][1:][same] < piece[name][:-1][same]
        record.require(not (piece[name] < 0).any() and not falls.any(), name, "zero or more, and never falling")
    levels = record.array("levels", end.shape) if "levels" in record.names else None
    baseline = Baseline.of([piece], end, restored_strata(record, strata_texts, len(end)))
    return replace(baseline, only_at=only_at, levels=levels, covariance=covariance)


def strata_state(strata: Strata | None) -> list[dict[str, Any]]:
    """The field `strata`, which `restored_strata` reads."""
    return [] if strata is None else [{"labels": column.to_list()} for column in strata.labels.get_columns()]


def restored_strata(record: Record, texts: tuple[str, ...], count: int) -> Strata | None:
    """So many strata, or None for a model that has none."""
    columns = [column.levels("labels") for column in record.records("strata")]
    complete = len(columns) == len(texts) and all(len(column) == count for column in columns)
    record.require(complete and (count if texts else count == 1), "strata", "a label for each stratum")
    if not texts:
        return None
    labels = pl.DataFrame({f"stratum_{i}": column for i, column in enumerate(columns)}, strict=False)
    record.require(labels.n_unique() == count, "strata", "distinct")
    return Strata(texts, labels)
