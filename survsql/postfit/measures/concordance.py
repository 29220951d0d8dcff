"""The concordance of a score with survival times, and its infinitesimal-jackknife standard error.

Harrell's counts every comparable pair alike. Uno's divides a pair by the chance that neither was censored in time to
hide its order. As in R's `concordance`, the standard error takes those weights as known.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import field
from functools import partial

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats, Ints
from survsql.curves.steps import read_times
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block, Blocks
from survsql.engine.parallel import total
from survsql.engine.regroup import sum_by_key
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.risk_sets.pair_sums import pair_sums
from survsql.engine.spark.blocks import SparkBlocks
from survsql.engine.spark.tasks import not_covered
from survsql.errors import DataError, check_choice
from survsql.numerics.inference import critical_value
from survsql.postfit.measures.censoring import EventShares
from survsql.postfit.measures.scored import paired, require_follow_up
from survsql.results import Result, result

Score = Callable[[Block], Floats]

METHODS = ("harrell", "uno")
_NEVER = 1e300


@result
class Concordance(Result):
    """The share of comparable pairs in which the one who fails first has the higher score; a tie counts a half.

    Attributes
    ----------
    estimate, std_err
        None if no pair is comparable.
    concordant, discordant, tied
        The weighted numbers of pairs. `tied` are those with equal scores.
    method, tau
        As they were asked for.
    """

    estimate: float | None
    std_err: float | None
    concordant: float
    discordant: float
    tied: float
    conf_level: float
    method: str = "harrell"
    tau: float | None = None
    _comparison: Mapping[str, float | None] = field(default_factory=dict)

    @property
    def table(self) -> pl.DataFrame:
        """One row: `estimate, std_err, lower, upper, concordant, discordant, tied`, and any paired difference."""
        lower = upper = None
        if self.estimate is not None and self.std_err is not None:
            width = critical_value(self.conf_level) * self.std_err
            lower, upper = max(self.estimate - width, 0.0), min(self.estimate + width, 1.0)
        values = {"estimate": self.estimate, "std_err": self.std_err, "lower": lower, "upper": upper}
        values |= {"concordant": self.concordant, "discordant": self.discordant, "tied": self.tied, **self._comparison}
        return pl.DataFrame([values], schema=dict.fromkeys(values, pl.Float64))

    def _title(self) -> str:
        until = "" if self.tau is None else f" up to time {self.tau:g}"
        return f"{self.method.title()}'s concordance{until}, {100 * self.conf_level:g}% limits"


def concordance_of(
    rows: ModelRows,
    score: Score,
    conf_level: float = 0.95,
    *,
    method: str = "harrell",
    tau: float | None = None,
    against: Score | None = None,
) -> Concordance:
    """The concordance of a score that is higher for those expected to fail sooner. Pairs are within strata.

    With late entry, `against`, or Uno's method and competing risks, the rows must have been loaded as `numbered`.
    """
    if tau is not None:
        require_follow_up(rows, "tau is", tau)
    progress.report("Comparing pairs")
    scores = [score] if against is None else [score, against]
    blocks = rows.blocks.with_columns(partial(_scored, scores=scores), without=["x", "offset", "frequency"])
    weighted = method == "uno" and bool(blocks.sum(_count_events))
    blocks = _with_inverse_weights(rows, blocks) if weighted else blocks
    kinds = [partial(_pairs, tau=np.inf if tau is None else tau)]
    if weighted and blocks.sum(lambda block: int("competing" in block)):
        kinds.append(partial(_pairs_with_competing, tau=np.inf if tau is None else tau))
    keyed = rows.cohort.has("cluster") or rows.cohort.has("entry") or len(scores) * len(kinds) > 1
    counts, noise = np.zeros((len(scores), 3)), np.zeros(1)

    def shares() -> Iterator[Block]:
        for (i, _), kind in itertools.product(enumerate(scores), kinds):
            unused = ["competing", "inverse", "share", *(f"score_{j}" for j in range(len(scores)))] + ["key"] * (
                not keyed
            )
            points = blocks.with_columns(partial(kind, name=f"score_{i}"), without=[*unused, "cluster", "row"])
            # With fractional weights, sums that should cancel leave rounding error.
            first, second, fractions = points.sum(_sizes)
            noise[:] += 1e-15 * first * second * bool(fractions)
            for found in pair_sums(points):
                concordant, tied, comparable = found["concordant"], found["tied"], found["comparable"]
                counts[i] += concordant.sum() / 2, tied.sum() / 2, comparable.sum() / 2
                values = np.zeros((2 * len(scores), len(tied)))
                values[2 * i : 2 * i + 2] = (concordant + tied / 2) * found["scale"], comparable * found["scale"]
                yield {"key": found["key"], "values": values.T} if keyed else {"values": values.T}

    if keyed:
        size = 2 * rows.n_rows * len(scores) * len(kinds)
        squares = total(sum_by_key(shares(), size, blocks.store.budget, _squares))
    else:
        squares = total(_squares(None, block["values"]) for block in shares())
    counts[counts <= noise] = 0
    concordant, tied, comparable = counts[0].tolist()
    estimates = np.minimum((counts[:, 0] + counts[:, 1] / 2) / (comparable or np.nan), 1)
    gradient = np.column_stack([np.ones(len(scores)), -estimates]).ravel() / (comparable or np.nan)
    comparison = {}
    if against is not None:
        contrast = gradient * [1, 1, -1, -1]
        comparison = paired(estimates[:1], estimates[1:], np.array([contrast @ squares @ contrast]), conf_level)
    discordant = comparable - concordant - tied
    return Concordance(
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        estimate=float(estimates[0]) if comparable else None,
        std_err=math.sqrt(max(gradient[:2] @ squares[:2, :2] @ gradient[:2], 0.0)) if comparable else None,
        concordant=concordant,
        discordant=discordant if discordant > noise[0] else 0.0,
        tied=tied,
        conf_level=conf_level,
        method=method,
        tau=tau,
        _comparison={name: None if np.isnan(value[0]) else float(value[0]) for name, value in comparison.items()},
    )


def checked_tau(method: str, tau: float | None, time_decimals: int | None) -> float | None:
    """Refuse an unknown method, and round `tau` as the data were."""
    check_choice("method", method, METHODS)
    if tau is not None and np.ndim(tau):
        raise DataError(f"tau must be one time; got {tau!r}.")
    return None if tau is None else float(read_times(tau, time_decimals, "tau")[0])


def _with_inverse_weights(rows: ModelRows, blocks: Blocks) -> Blocks:
    """The rows, each event with the `inverse` of its stratum's chance of not having been censored before it."""
    if rows.cohort.has("entry"):
        raise DataError("Uno's concordance has no weights for late entry or start-stop rows. Use method='harrell'.")
    if isinstance(blocks, SparkBlocks):
        raise not_covered()
    size = 1 + max(blocks.map(lambda block: int(_stratum(block).max())))
    sizes = blocks.sum(lambda block: np.bincount(_stratum(block), block["weight"], size))
    return EventShares(rows, blocks).rows(lambda block: {**block, "inverse": block["share"] * sizes[_stratum(block)]})


def _scored(block: Block, scores: Sequence[Score]) -> Block:
    """`scale` makes a row's square the sum of its subjects' squares."""
    found = {f"score_{i}": score(block) for i, score in enumerate(scores)}
    if "cluster" in block:
        return found | {"key": block["cluster"], "scale": np.ones(len(block["weight"]))}
    return found | {"scale": frequency(block) ** -0.5} | ({"key": block["row"]} if "row" in block else {})


def _pairs(block: Block, name: str, tau: float) -> Block:
    """An event by `tau`, and one who is followed for longer."""
    event = block["event"] & (block["competing"] == 0) if "competing" in block else block["event"]
    found = {"score": block[name], "event": event & (block["time"] <= tau)}
    if "inverse" in block:
        return found | {"as_first": block["inverse"] ** 2}
    if "competing" in block:  # a failure of another cause is known to outlast every failure of this one
        found["time"] = np.where(block["competing"] > 0, _NEVER, block["time"])
    return found


def _pairs_with_competing(block: Block, name: str, tau: float) -> Block:
    """A failure of another cause, and a later event by `tau`, which is the one that should have the higher score."""
    competing, inverse = block["competing"] > 0, block["inverse"]
    factors = {"as_first": inverse * competing, "as_second": inverse * (~competing & (block["time"] <= tau))}
    return {"score": -block[name], "event": np.ones(len(inverse), bool), **factors}


def _squares(keys: Ints | None, sums: Floats) -> Floats:
    return sums.T @ sums


def _sizes(block: Block) -> Floats:
    """Bounds on the total weights as the first and as the second of a pair, and how many weights are fractions."""
    first, second = (block["weight"] * block.get(name, 1.0) for name in ("as_first", "as_second"))
    return np.array([first.sum(), second.sum(), np.count_nonzero(first != np.floor(first))])


def _count_events(block: Block) -> int:
    return int(block["event"].sum())


def _stratum(block: Block) -> Ints:
    return block["stratum"] if "stratum" in block else np.zeros(len(block["weight"]), np.intp)
