"""The working of a rank test: its terms at each event time, and their sums in each stratum."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import polars as pl

from survsql.arrays import Array, Floats, Ints
from survsql.curves.comparing.rank_counts import EventTimes, GroupCounts, tie_correction
from survsql.curves.comparing.rank_sums import Weighting, Weights, ratio
from survsql.errors import DataError
from survsql.numerics.sums import run_starts

MOST_ROWS = 10_000_000


def worksheet(counts: GroupCounts, groups: pl.DataFrame, weighting: Weighting) -> pl.DataFrame:
    """A row for each stratum, event time and group."""
    _check_size(counts.n_times, "event times", len(counts))
    weights, strata, parts = Weights(weighting), counts.strata(), []
    for times, terms in _terms(counts):
        weight = weights(times.n_risk.sum(axis=1), times.n_event.sum(axis=1), times.stratum)
        columns = {"time": times.time[:, None], "n_risk": times.n_risk, **terms, "weight": weight[:, None]}
        parts.append(_labelled(strata, times.stratum, groups, columns))
    return pl.concat(parts)


def stratum_sums(counts: GroupCounts) -> dict[str, Floats]:
    """`observed`, `expected` and `variance` (strata, groups)."""
    _check_size(counts.n_strata, "strata", len(counts))
    sums = {name: np.zeros((counts.n_strata, len(counts))) for name in ("observed", "expected", "variance")}
    for times, terms in _terms(counts):
        starts = run_starts(times.stratum)
        for name, values in terms.items():
            sums[name][times.stratum[starts]] += np.add.reduceat(values, starts)
    return sums


def by_stratum(counts: GroupCounts, groups: pl.DataFrame) -> pl.DataFrame:
    """A row for each stratum and group."""
    sums = stratum_sums(counts)
    sums["ratio"] = np.where(sums["expected"] > 0, ratio(sums["observed"], sums["expected"]), np.nan)
    return _labelled(counts.strata(), np.arange(counts.n_strata), groups, sums)


def _terms(counts: GroupCounts) -> Iterator[tuple[EventTimes, dict[str, Floats]]]:
    for times in counts.times():
        n, d = times.n_risk.sum(axis=1, keepdims=True), times.n_event.sum(axis=1, keepdims=True)
        share = times.n_risk / n
        variance = d * tie_correction(n, d) * share * (1 - share)
        yield times, {"observed": times.n_event, "expected": d * share, "variance": variance}


def _labelled(strata: pl.DataFrame, stratum: Ints, groups: pl.DataFrame, columns: Mapping[str, Array]) -> pl.DataFrame:
    """Rows from arrays that broadcast to (rows, groups)."""
    shape = len(stratum), groups.height
    labels = [_named(label, "group", columns).gather(np.tile(np.arange(shape[1]), shape[0])) for label in groups]
    taken = [*columns, *(label.name for label in labels)]
    labels[:0] = [_named(label, "stratum", taken).gather(stratum.repeat(shape[1])) for label in strata]
    numbers = [pl.Series(name, np.broadcast_to(x, shape).ravel(), nan_to_null=True) for name, x in columns.items()]
    return pl.DataFrame([*labels, *numbers])


def _named(label: pl.Series, stem: str, taken: Collection[str]) -> pl.Series:
    return label.alias(f"{label.name}_{stem}") if label.name in taken else label


def _check_size(count: int, what: str, k: int) -> None:
    if count * k > MOST_ROWS:
        raise DataError(
            f"{k:,} groups and {count:,} {what} would make a table of over {MOST_ROWS:,} rows. "
            "Merge groups or strata, or round the times with time_decimals."
        )
