"""What penalised models share: the scale of each column, the ridge penalty, and what a penalty rules out."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.breaks import as_numbers
from survsql.data.fields import Numbers
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.row_values import RowValues
from survsql.errors import DataError
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood
from survsql.numerics.newton import Evaluation

_BIASED = "A penalty shrinks the estimates on purpose, so the usual standard errors and tests do not hold."
NO_INFERENCE = dict.fromkeys(
    (
        *("tests", "term_tests", "contrast", "ratio", "effect", "profile_limits", "variance_inflation", "r_squared"),
        *("goodness_of_fit", "score_residuals", "selection", "against"),
    ),
    _BIASED,
)


def checked_ridge(penalty: Numbers) -> float:
    """The option `penalty` of a model that takes one ridge penalty."""
    values = as_numbers(penalty, name="penalty")
    if values.size != 1 or not 0 <= values.item() < np.inf:
        raise DataError(f"penalty must be one finite number, zero or more; got {penalty!r}.")
    return float(values.item())


class Moments(NamedTuple):
    """The total weight of some rows, that of their events, and each column's standard deviation, with divisor n."""

    weight: float
    event_weight: float
    scale: Floats


def moments(rows: ModelRows, weights: Sequence[Callable[[Block], Floats]]) -> list[Moments]:
    """The moments under each of several sets of weights, in one pass. A constant column has the scale 0."""
    mean = rows.means - rows.centre

    def sums(block: Block) -> tuple[Floats, ...]:
        weight, x = np.array([weight_of(block) for weight_of in weights]), block["x"] - mean
        return weight.sum(axis=1), weight @ block["event"], weight @ x, weight @ np.square(x, out=x)

    total, events, first, second = rows.blocks.sum(sums)
    first, second = (each / np.where(total > 0, total, 1)[:, None] for each in (first, second))
    variance = second - first**2
    varies = (variance > 1e-12 * second) & (rows.extent > 1e-13 * np.abs(rows.means))
    return list(map(Moments, total, events, np.sqrt(variance * varies + 0.0)))


@dataclass(frozen=True)
class Ridge(Likelihood):
    """A likelihood less the sum of `strength` times half the square of each parameter."""

    inner: Likelihood
    strength: Floats

    @classmethod
    def of(cls, inner: Likelihood, rows: ModelRows, layout: Layout, penalty: float) -> Self:
        """The penalty on glmnet's scale: for each unit of weight, and on the slopes of columns with variance 1."""
        (found,), strength = moments(rows, [operator.itemgetter("weight")]), np.zeros(layout.size)
        strength[layout.is_slope] = penalty * found.weight * found.scale**2
        return cls(inner, strength)

    @property
    def event_weight(self) -> float:
        return self.inner.event_weight

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        found, pull = self.inner.evaluate(parameters, wanted), self.strength * parameters
        loglik = found.loglik - float(pull @ parameters) / 2
        return Evaluation(loglik, found.score - pull, found.information + np.diag(self.strength))

    def starts(self, asked: Bools) -> Iterable[Floats]:
        return self.inner.starts(asked)

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        return self.inner.row_scores(parameters)

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return self.inner.row_events(parameters)
