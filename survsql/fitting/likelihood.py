"""What the search, the sandwich and the residuals need of a model's likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.row_values import RowValues
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.newton import Evaluation, Maximum, maximise


class Geometry(NamedTuple):
    """How the parameters' columns depend on one another, and how large they are."""

    products: Floats  # (size, size) cross-products that are singular just where the information is
    magnitude: Floats  # (size,) their diagonal before anything was subtracted, which rounding error scales with
    scale: Floats  # (size,) the spread of what each parameter multiplies
    first: Evaluation | None = None  # the likelihood at the point, if it came for nothing

    def independent(self, asked: Bools) -> Bools:
        """Which of these parameters belong to no column that is a combination of earlier ones."""
        free = asked.copy()
        free[asked] = self.in_order(np.flatnonzero(asked))
        return free

    def in_order(self, order: Ints) -> Bools:
        """The same, for the parameters at these places, taken in this order."""
        return independent_columns(self.products[np.ix_(order, order)], self.magnitude[order])


class Likelihood(ABC):
    """A log-likelihood of some rows. Its parameters are for the covariates as the blocks hold them, which is centred.

    A model must supply `event_weight` and `evaluate`. The other methods have defaults, or are needed only for robust
    variances and residuals.
    """

    is_concave: ClassVar[bool] = True  # so that any finite maximum is the highest
    has_rival_maxima: ClassVar[bool] = False  # so that every start is worth following

    @property
    @abstractmethod
    def event_weight(self) -> float:
        """The total weight of the events, against which changes in the log-likelihood are judged."""

    @abstractmethod
    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        """The log-likelihood, score and information. Derivatives by parameters that are not `wanted` may be zero."""

    def loglik(self, parameters: Floats) -> float:
        """The log-likelihood alone."""
        return self.evaluate(parameters, np.zeros(len(parameters), bool)).loglik

    def score(self, parameters: Floats, wanted: Bools) -> Floats:
        """The score alone."""
        return self.evaluate(parameters, wanted).score

    def starts(self, asked: Bools) -> Iterable[Floats]:
        """Points from which to search for the `asked` parameters, the most promising first."""
        return [np.zeros(len(asked))]

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        """What aliases and step sizes are judged by. By default, the information at this point."""
        first = self.evaluate(point, wanted)
        return self.from_information(first, np.diag(first.information))

    def from_information(self, first: Evaluation, squares: Floats) -> Geometry:
        """The geometry of an information matrix, whose diagonal was `squares` before means were taken out."""
        return Geometry(first.information, squares, np.sqrt(np.abs(squares) / self.event_weight), first)

    def climb(self, point: Floats, free: Bools, scale: Floats, **options: Any) -> Maximum:
        """Go uphill from a point. The `options` are those of `maximise`."""
        wanted, weight = None if free.all() else free, self.event_weight
        return maximise(lambda at: self.evaluate(at, wanted), point, free=free, scale=scale, weight=weight, **options)

    def is_flat(self, found: Maximum, scale: Floats) -> bool:
        """Whether a search ended on a ridge, as it can where the likelihood is not concave."""
        return False

    def information(self, parameters: Floats) -> Floats | None:
        """What standard errors come from, where that is not the observed information."""
        return None

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        """Each row's share of the score (n, size), before weighting."""
        raise NotImplementedError

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        """Each row's observed and expected events (n, 2), before weighting."""
        raise NotImplementedError

    def event_residuals(self, parameters: Floats) -> RowValues[Block]:
        """Schoenfeld's residuals: for the rows that are events, their number as `key`, and their `values` (n, p)."""
        raise NotImplementedError

    def curvature_rate(self, parameters: Floats, information: Floats, mask: Bools) -> float:
        """The rate k of `bounds` for the model with the parameters of `mask`; infinite if there is none to trust."""
        return math.inf


@dataclass(frozen=True)
class Reparametrised(Likelihood):
    """A likelihood whose own parameters are `matrix` times these. It holds an intercept for uncentred covariates."""

    inner: Likelihood
    matrix: Floats

    def __post_init__(self) -> None:
        for name in ("is_concave", "has_rival_maxima"):
            object.__setattr__(self, name, getattr(self.inner, name))

    @property
    def event_weight(self) -> float:
        return self.inner.event_weight

    def evaluate(self, parameters: Floats, wanted: Bools | None = None) -> Evaluation:
        return self._moved(self.inner.evaluate(self.matrix @ parameters, self._needed(wanted)))

    def geometry(self, point: Floats, wanted: Bools) -> Geometry:
        own = self.inner.geometry(self.matrix @ point, np.asarray(self._needed(wanted)))
        products = self.matrix.T @ own.products @ self.matrix
        return Geometry(products, np.diag(products), own.scale, own.first and self._moved(own.first))

    def starts(self, asked: Bools) -> Iterable[Floats]:
        """The points that best reproduce the linear predictors of the inner starts, with the other parameters at 0."""
        for start in self.inner.starts(np.asarray(self._needed(asked))):
            products = self.inner.geometry(start, np.ones(len(start), bool)).products
            whole = self.matrix.T @ products @ self.matrix
            free, point = Geometry(whole, np.diag(whole), start).independent(asked), np.zeros(len(start))
            point[free] = inverse(whole[np.ix_(free, free)]) @ (self.matrix.T @ products @ start)[free]
            yield point

    def is_flat(self, found: Maximum, scale: Floats) -> bool:
        return self.inner.is_flat(found, scale)

    def information(self, parameters: Floats) -> Floats | None:
        own = self.inner.information(self.matrix @ parameters)
        return None if own is None else self.matrix.T @ own @ self.matrix

    def _needed(self, wanted: Bools | None) -> Bools | None:
        return None if wanted is None else np.asarray(self.matrix[:, wanted].any(axis=1))

    def _moved(self, found: Evaluation) -> Evaluation:
        with np.errstate(all="ignore"):
            return Evaluation(found.loglik, found.score @ self.matrix, self.matrix.T @ found.information @ self.matrix)
