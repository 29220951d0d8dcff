"""Each row's share of the log-likelihood, and the sums of its derivatives over a block.

A row is known to have survived from `entry` to `time`. Then it has the event, or is censored, or has the event at some
time up to `upper`:

    log L = H(entry) - H(time) + [exact] log h(time) + [interval] log(1 - exp(H(time) - H(upper)))

With a `background` rate, h is the excess over it, and an event has log(background + h) for log h.
"""

from collections.abc import Sequence

import numpy as np

from survsql.arrays import Array, Bools, Floats
from survsql.engine.blocks import Block
from survsql.models.parametric import weibull
from survsql.models.parametric.families import Family, Hazards
from survsql.models.parametric.layout import FamilyLayout
from survsql.numerics.jets import Jet, Number, where
from survsql.numerics.newton import Evaluation
from survsql.numerics.sums import column_sums, cross_product
from survsql.numerics.tails import log_complement, log_risk

_TIMES = ("time", "log_time", "entry", "log_entry", "upper", "log_upper")
ARRAYS = ("x", "offset", "weight", "exact", "background", *_TIMES)


def prepared(block: Block) -> dict[str, Array]:
    """What `log_likelihoods` needs beyond a block of `load_rows`, whose `time` is the end of any interval."""
    added = {"exact": block["event"].astype(float)}
    if "lower" in block:
        within = block["lower"] < block["time"]
        added = {"exact": added["exact"] * ~within, "time": block["lower"], "upper": block["time"] * within}
    for name in ("time", "entry", "upper"):
        if (times := added.get(name, block.get(name))) is not None:
            added[f"log_{name}"] = np.log(times, out=np.zeros(len(times)), where=times > 0)
    return added


def exposure(rows: Block, family: Family, coordinates: Sequence[Jet]) -> tuple[Hazards, Jet]:
    """The hazards at each row's `time`, and the cumulative hazard from its entry until then."""
    at_exit = family.at(rows["time"], rows["log_time"], coordinates)
    cumulative = _only(rows["time"] > 0, at_exit.cumulative)
    if "entry" in rows:
        at_entry = family.at(rows["entry"], rows["log_entry"], coordinates)
        cumulative -= _only(rows["entry"] > 0, at_entry.cumulative)
    return at_exit, cumulative


def log_likelihoods(rows: Block, family: Family, coordinates: Sequence[Jet]) -> Jet:
    """Each row's log-likelihood, before weighting."""
    at_exit, cumulative = exposure(rows, family, coordinates)
    log_hazard = at_exit.log_hazard if "background" not in rows else _log_total(at_exit, rows["background"])
    if "upper" not in rows and rows["time"].all() and np.isfinite(log_hazard.value).all():
        return log_hazard * rows["exact"] - cumulative
    loglik = _only(rows["exact"] > 0, log_hazard) - cumulative
    if "upper" not in rows:
        return loglik
    by_upper = family.at(rows["upper"], rows["log_upper"], coordinates).log_cumulative
    share_within = _only(rows["time"] > 0, log_complement(at_exit.log_cumulative - by_upper))
    return loglik + _only(rows["upper"] > 0, log_risk(by_upper + share_within))


def _log_total(excess: Hazards, background: Floats) -> Jet:
    """log(background + h). With no background log h is kept, since h may underflow."""
    with np.errstate(all="ignore"):
        total = (excess.hazard + background).log()
    return total if background.all() else where(background > 0, total, excess.log_hazard)


def row_scores(block: Block, layout: FamilyLayout, parameters: Floats) -> Floats:
    """(n, size): each row's derivatives of its log-likelihood, before weighting."""
    scores = [
        layout.gradient(
            log_likelihoods(rows, layout.family, layout.coordinates(rows, parameters, curved=False)), rows["x"]
        )
        for rows in layout.slices(block, ARRAYS)
    ]
    return np.concatenate(scores)


def evaluate_block(
    block: Block, layout: FamilyLayout, parameters: Floats, wanted: Bools, *, curved: bool = True
) -> Evaluation:
    """A block's log-likelihood, with its derivatives by the `wanted` parameters; the others' are zero.

    Unless `curved`, the information is left at zero.
    """
    if wanted.all() and weibull.applies(block, layout.family):
        return weibull.weibull_sums(block, parameters, curved=curved)
    loglik, score, second = 0.0, np.zeros(layout.size), np.zeros((layout.size, layout.size))
    makers, everything = dict(enumerate(layout.makers)), np.arange(layout.size)
    constant = {k: maker.constant for k, maker in makers.items() if maker.constant is not None}
    slopes = {k: everything[m.slopes][wanted[m.slopes]] for k, m in makers.items() if wanted[m.slopes].any()}
    for rows in layout.slices(block, ARRAYS):
        coordinates = layout.coordinates(rows, parameters, wanted, curved=curved)
        jet, weight = log_likelihoods(rows, layout.family, coordinates), rows["weight"]
        x = {k: _compressed(layout.columns(makers[k], rows["x"]), wanted[makers[k].slopes]) for k in slopes}
        loglik += _total(weight, jet.value)
        for i, derivative in jet.first.items():
            if i in constant:
                score[constant[i]] += _total(weight, derivative)
            if i in x:
                score[slopes[i]] += column_sums(weight * derivative, x[i])
        for (i, j), derivative in jet.second.items() if curved else ():  # only the upper triangle is kept
            weighted = weight * derivative if i in x or j in x else weight
            if i in constant and j in constant:
                second[constant[i], constant[j]] += _total(weight, derivative)
            if i in constant and j in x:
                second[constant[i], slopes[j]] += column_sums(weighted, x[j])
            if i in x and j in constant and i != j:
                second[slopes[i], constant[j]] += column_sums(weighted, x[i])
            if i in x and j in x:
                second[np.ix_(slopes[i], slopes[j])] += cross_product(x[i], weighted, x[j])
    second = np.triu(second) + np.triu(second, 1).T
    return Evaluation(loglik, score * wanted, -second * np.outer(wanted, wanted))


def _compressed(x: Floats, wanted: Bools) -> Floats:
    return x if wanted.all() else x.compress(wanted, axis=1)


def _total(weight: Floats, values: Number) -> float:
    return float(np.dot(weight, values) if np.ndim(values) else weight.sum() * values)


def _only(condition: Bools, jet: Jet) -> Jet:
    return jet if condition.all() else where(condition, jet, Jet(0.0))


def expected_events(block: Block, layout: FamilyLayout, parameters: Floats) -> Floats:
    """Each row's cumulative hazard over its time at risk."""
    nothing = np.zeros(layout.size, bool)
    slices = layout.slices(block, ARRAYS)
    return np.concatenate(
        [exposure(rows, layout.family, layout.coordinates(rows, parameters, nothing))[1].value for rows in slices]
    )
