"""Rows with outcomes and with predictions: what every measure starts from, whether a fit or a column made them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survsql.arrays import Array, Floats
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.engine.blocks import Block, Blocks
from survsql.engine.spark.blocks import SparkBlocks
from survsql.engine.spark.tasks import not_covered
from survsql.errors import DataError, count_of
from survsql.numerics.inference import critical_value, normal_p_value

# From a block to its predictions: (k, n) with a row for each horizon, or (1, n) if one score serves them all.
Predictions = Callable[[Block], Floats]

LATE_ENTRY = "With late entry, each row is scored as if it had had its covariates since time 0."


@dataclass(frozen=True)
class Scored:
    """Rows, their predictions at some horizons, and perhaps rival predictions to compare those with.

    A block's `event` is a failure of any cause, and `competing`, if it is there, marks those of the other causes.
    """

    rows: ModelRows
    times: Floats
    predictions: Predictions
    conf_level: float
    against: Predictions | None = None

    @property
    def each(self) -> list[Predictions]:
        """The predictions, and then any rival ones."""
        return [self.predictions] if self.against is None else [self.predictions, self.against]

    @property
    def notes(self) -> list[str]:
        """What a report must say of these rows."""
        return [LATE_ENTRY] * self.rows.cohort.has("entry")

    @property
    def small_sample_factor(self) -> float:
        """n / (n - 1), by which riskRegression multiplies the jackknife's variance of independent subjects."""
        n = self.rows.tally.n
        return n / (n - 1) if n > 1 and not self.rows.cohort.has("cluster") else 1.0

    def checked(self) -> Self:
        """Refuse rows with no events, and a horizon beyond their follow-up."""
        require_events(self.rows)
        if isinstance(self.rows.blocks, SparkBlocks):
            raise not_covered()
        if len(self.times):
            require_follow_up(self.rows, "times has", self.times[-1])
        return self

    def copy(self) -> Self:
        """The same rows in a store of their own, since a measure may use up those that it is given."""
        store = new_store(self.rows.cohort.session)
        return replace(self, rows=replace(self.rows, blocks=Blocks(store, self.rows.blocks.map(store.keep_block))))


def require_events(rows: ModelRows) -> None:
    """Refuse rows in which nobody fails."""
    if not rows.tally.n_events:
        raise DataError(f"There are no events in {count_of(rows.tally.n, 'row')}, so there is nothing to score.")


def require_follow_up(rows: ModelRows, named: str, horizon: float) -> None:
    """Refuse a horizon that no row reaches. `named` begins the message."""
    if horizon > (last := max(rows.blocks.sum(_last_time))):
        raise DataError(
            f"{named} {horizon:g}, which is beyond the last follow-up, at {last:g}, in "
            f"{rows.cohort.fields['time'].described}. Choose an earlier time, in the unit of that column."
        )


def with_limits(estimate: Floats, variance: Floats, conf_level: float, low: float = 0.0) -> dict[str, Array]:
    """`std_err, lower, upper` of a measure that lies between `low` and 1."""
    std_err = np.sqrt(np.maximum(variance, 0))
    width = critical_value(conf_level) * std_err
    return {"std_err": std_err, "lower": np.maximum(estimate - width, low), "upper": np.minimum(estimate + width, 1)}


def paired(own: Floats, rival: Floats, variance: Floats, conf_level: float) -> dict[str, Array]:
    """The columns that compare a measure with that of rival predictions. `variance` is that of the difference."""
    difference = own - rival
    limits = with_limits(difference, variance, conf_level, -1.0)
    with np.errstate(all="ignore"):
        p_value = normal_p_value(np.where(limits["std_err"] > 1e-8, difference / limits["std_err"], np.nan))
    named = {f"difference_{name}": values for name, values in limits.items()}
    return {"against": rival, "difference": difference, **named, "p_value": p_value}


def variances(covariance: Floats, *factors: Floats | float) -> Floats:
    """At each of k horizons, the variance of the sum of these factors times the first few of m means."""
    weights = np.zeros((len(covariance), k := max(np.size(factor) for factor in factors)))
    for j, factor in enumerate(factors):
        weights[j * k + np.arange(k), np.arange(k)] = factor
    return np.array([_quadratic(covariance, column) for column in weights.T])


def _last_time(block: Block) -> list[float]:
    """In a list, because lists add up to the list of them all."""
    return [float(block["time"].max(initial=0))]


def _quadratic(covariance: Floats, weights: Floats) -> float:
    used = weights != 0  # a horizon with no answer must not spoil the others
    return float(weights[used] @ covariance[np.ix_(used, used)] @ weights[used])
