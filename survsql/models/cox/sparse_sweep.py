"""The sums behind Cox's information where the design is sparse and few rows share an event time.

A table of the risk sets' means would then be far larger than the rows. But in the notation of `hazards.py`, the means'
outer products add up to the sum over event times of a S1 S1' - b (S1 E1' + E1 S1') + c E1 E1', for numbers a, b and c.
That is a sum over pairs of rows of r_i r_k x_i x_k' times a factor. Take the rows from the latest to the earliest, with
failures last at each time. A pair's factor is the sum of a up to the time of its second row, less b if that row fails,
plus c - b if both fail at that time.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from survsql.arrays import Floats
from survsql.engine import tuning
from survsql.engine.blocks import concatenate
from survsql.engine.parallel import add
from survsql.engine.risk_sets.ordered_products import ordered_products
from survsql.engine.risk_sets.sums import Carried, Exposure, RiskSets, RiskSums
from survsql.models.cox.hazards import Hazards, LogRisk, expected_events
from survsql.numerics.sums import column_sums, cross_product, exp, running

_ROWS_PER_TIME = 30  # beyond this, the table is the cheaper


class _Share(NamedTuple):
    """What one time chunk gives."""

    sums: tuple[float, Floats, Floats, Floats]  # as `sparse_sums`, with the pairs of the chunk's own rows
    first_total: Floats  # (p,) of r x in its first stratum
    last_total: Floats  # (p,) of r x times the factor in its last stratum
    last_a: float  # the sum of a in its last stratum


def suits_sparse_sweep(risk_sets: RiskSets) -> bool:
    """Whether `sparse_sums` can take these rows, and is the faster way."""
    chunks = risk_sets.chunks
    if not chunks[0].blocks.is_sparse:
        return False
    rows, n_times = [chunk.blocks.n_rows for chunk in chunks], sum(c.stored_times["time"].shape[0] for c in chunks)
    is_light = max(rows) <= 2 * tuning.BLOCK_ROWS and sum(rows) <= _ROWS_PER_TIME * n_times
    return is_light and not chunks[0].blocks.packed.sum(lambda block: "start" in block)


def sparse_sums(
    risk_sets: RiskSets, predictor: LogRisk, ties: str, carried: Carried
) -> tuple[float, Floats, Floats, Floats]:
    """The log denominators, the expected x and x x' over the events, and the means' outer products."""
    sums: Any = None
    later, stratum = np.zeros(0), None  # the total of r x in later chunks, and their stratum
    left, right = [], []
    shares = risk_sets.packed.sweep(predictor.alone, partial(_share, predictor, ties, carried), tied_only=True)
    for chunk, share in zip(reversed(risk_sets.chunks), shares, strict=True):
        sums = add(sums, share.sums)
        if goes_on := chunk.last_stratum == stratum:
            left.append(share.last_total + share.last_a / 2 * later)
            right.append(later)
        later = share.first_total + (later if goes_on and chunk.first_stratum == stratum else 0)
        stratum = chunk.first_stratum
    across = np.transpose(left) @ np.array(right)
    return sums[0], sums[1], sums[2], sums[3] + across + np.transpose(across)


def _share(predictor: LogRisk, ties: str, carried: Carried, sums: RiskSums) -> _Share:
    hazards, times = Hazards(sums, ties), sums.event_times
    blocks = list(sums.chunk.blocks.map(dict))
    block = blocks[0] if len(blocks) == 1 else concatenate(blocks)
    x: Any
    log_risk, x = predictor.with_values(block)
    risk, stop, event = block["weight"] * exp(log_risk), block["stop"], block["event"]
    exposure = Exposure(sums, hazards.increment, carried)
    expected = block["weight"] * expected_events(block, log_risk, exposure, hazards.efron_correction)

    a, (b, c) = hazards.breslow / sums.at_risk, np.zeros((2, len(times) + 1))
    b[hazards.tied], c[hazards.tied] = a[hazards.tied] * hazards.means.f_g2, a[hazards.tied] * hazards.means.f2_g2
    a[hazards.tied] *= hazards.means.g2
    factor = np.append(running(a, times.starts), 0.0).take(stop) - b.take(stop) * event

    at_risk = np.flatnonzero(stop < len(times))
    order = at_risk[np.argsort(event[at_risk] - 2 * stop[at_risk], kind="stable")]
    products = ordered_products(x[order], risk[order], factor[order], times.stratum.take(stop[order]))
    if len(tied := order[event[order] & (b.take(stop[order]) != 0)]):
        products += ordered_products(x[tied], risk[tied], (c - b).take(stop[tied]), stop[tied])
    return _Share(
        (hazards.log_denominators(), column_sums(expected, x), cross_product(x, expected), products),
        column_sums(risk * (stop < times.first_run.stop), x),
        column_sums(risk * factor * (stop >= times.last_run.start), x),
        float(a[times.last_run].sum()),
    )
