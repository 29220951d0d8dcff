"""Harrell's concordance of a score with survival times, and its infinitesimal-jackknife standard error."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from survsql import progress
from survsql.arrays import Floats, Ints
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.regroup import sum_by_key
from survsql.engine.risk_sets.chunks import frequency
from survsql.engine.risk_sets.pair_sums import pair_sums
from survsql.numerics.inference import critical_value
from survsql.results import Result, result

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
    """

    estimate: float | None
    std_err: float | None
    concordant: float
    discordant: float
    tied: float
    conf_level: float

    @property
    def table(self) -> pl.DataFrame:
        """One row: `estimate, std_err, lower, upper, concordant, discordant, tied`."""
        lower = upper = None
        if self.estimate is not None and self.std_err is not None:
            width = critical_value(self.conf_level) * self.std_err
            lower, upper = max(self.estimate - width, 0.0), min(self.estimate + width, 1.0)
        values = {"estimate": self.estimate, "std_err": self.std_err, "lower": lower, "upper": upper}
        values |= {"concordant": self.concordant, "discordant": self.discordant, "tied": self.tied}
        return pl.DataFrame([values], schema=dict.fromkeys(values, pl.Float64))

    def _title(self) -> str:
        return f"Harrell's concordance, {100 * self.conf_level:g}% limits"


def concordance_of(rows: ModelRows, score: Callable[[Block], Floats], conf_level: float = 0.95) -> Concordance:
    """The concordance of a score that is higher for those expected to fail sooner. Pairs are within strata.

    With late entry and no clusters, the rows must have been loaded with `numbered=True`.
    """
    progress.report("Comparing pairs")
    keyed = rows.cohort.has("cluster") or rows.cohort.has("entry")
    unused = ["x", "offset", "cluster", "row", "frequency", "competing"]
    blocks = rows.blocks.with_columns(partial(_scored, score=score, keyed=keyed), without=unused)
    counts = np.zeros(3)

    def shares(points: Block) -> Block:
        concordant, tied, comparable = points["concordant"], points["tied"], points["comparable"]
        counts[:] += concordant.sum() / 2, tied.sum() / 2, comparable.sum() / 2
        values = np.column_stack([concordant + tied / 2, comparable]) * points["scale"][:, None]
        return {"key": points["key"], "values": values} if keyed else {"values": values}

    found = map(shares, pair_sums(blocks))
    if keyed:
        squares = total(sum_by_key(found, 2 * rows.n_rows, blocks.store.budget, _squares))
    else:
        squares = total(_squares(None, block["values"]) for block in found)
    # With fractional weights, sums that should cancel leave rounding error.
    noise = 1e-15 * rows.blocks.sum(_weight) ** 2 if rows.blocks.sum(_fractions) else 0.0
    concordant, tied, comparable = (float(count) if count > noise else 0.0 for count in counts)
    estimate = std_err = None
    if comparable:
        estimate = min((concordant + tied / 2) / comparable, 1.0)
        influence = np.array([1, -estimate]) / comparable
        std_err = math.sqrt(max(influence @ squares @ influence, 0.0))
    discordant = comparable - concordant - tied
    return Concordance(
        sql=rows.cohort.session.sql,
        _tally=rows.tally,
        estimate=estimate,
        std_err=std_err,
        concordant=concordant,
        discordant=discordant if discordant > noise else 0.0,
        tied=tied,
        conf_level=conf_level,
    )


def _scored(block: Block, score: Callable[[Block], Floats], keyed: bool) -> Block:
    """`scale` makes a row's square the sum of its subjects' squares."""
    found = {"score": score(block)}
    if "competing" in block:  # a failure of another cause is known to outlast every failure of this one
        competing = block["competing"] > 0
        found |= {"time": np.where(competing, _NEVER, block["time"]), "event": block["event"] & ~competing}
    if "cluster" in block:
        return found | {"key": block["cluster"], "scale": np.ones(len(block["weight"]))}
    return found | {"scale": frequency(block) ** -0.5} | ({"key": block["row"]} if keyed else {})


def _squares(keys: Ints | None, sums: Floats) -> Floats:
    return sums.T @ sums


def _weight(block: Block) -> float:
    return float(block["weight"].sum())


def _fractions(block: Block) -> int:
    return int(np.count_nonzero(block["weight"] % 1))
