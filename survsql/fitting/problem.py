"""A model's likelihood on some rows, in terms of the covariates as the user gave them.

Blocks hold the covariates centred, and a free intercept is searched for on that scale, so that a covariate far from
zero costs no precision. An intercept that is held keeps its meaning for the covariates as given. Parameters in that
mixture are called "working" here.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.rows.model_rows import ModelRows
from survsql.fitting.layout import Layout
from survsql.fitting.likelihood import Likelihood, Reparametrised
from survsql.fitting.sandwich import cluster_squares, score_squares
from survsql.fitting.search import Search
from survsql.numerics.linear import inverse
from survsql.numerics.newton import Evaluation, Maximum

if TYPE_CHECKING:
    from survsql.fitting.model import Model


@dataclass(frozen=True)
class Problem:
    """What is needed to fit a model, and to fit it again with fewer columns or with a coefficient held at a value."""

    model: "Model"
    rows: ModelRows
    layout: Layout
    likelihood: Likelihood
    sample: Likelihood | None = None

    @classmethod
    def of(cls, model: "Model", rows: ModelRows, widths: tuple[int, ...], *, sampled: bool = False) -> Self:
        """The problem of rows whose formulas have so many columns. If `sampled`, a sample of many rows gives starts."""
        layout, few = model.layout(widths), rows.sampled() if sampled and model.starts_from_sample else None
        likelihood = model.likelihood(rows, layout)
        sample = None if few is None or not layout.size else model.likelihood(few, layout)
        return cls(model, rows, layout, likelihood, sample if sample and sample.event_weight else None)

    @property
    def is_robust(self) -> bool:
        """Whether the variance is the sandwich."""
        cohort = self.rows.cohort
        return self.model.always_robust or cohort.has("cluster") or cohort.has("sampling_weight")

    def centred(self, parameters: Floats) -> Floats:
        """The likelihood's own parameters."""
        return self.layout.centring(self.rows.centre) @ parameters

    def to_working(self, free: Bools) -> Floats:
        """The matrix that gives the working parameters when these are free. `from_working` is its inverse."""
        return self.layout.centring(self.rows.centre, free)

    def from_working(self, free: Bools) -> Floats:
        """The matrix that gives the parameters for the covariates as given."""
        return self.layout.centring(-self.rows.centre, free)

    def evaluate(self, parameters: Floats, free: Bools | None = None) -> Evaluation:
        """The log-likelihood and its derivatives. By intercepts that are `free`, they are on the centred scale."""
        free = np.zeros(len(parameters), bool) if free is None else free
        return self.working(self.likelihood, free).evaluate(self.to_working(free) @ parameters)

    def maximise(self, start: Floats | None = None, free: Bools | None = None) -> Maximum:
        """Fit the `free` parameters, less any that are aliased. The others stay at `start`."""
        asked = np.ones(self.layout.size, bool) if free is None else free
        if start is not None and not start[asked].any():  # no start at all, whatever the held values make of it
            return self.as_given(self.search(start, asked))
        return self.as_given(self.search(None if start is None else self.to_working(asked) @ start, asked))

    def search(self, start: Floats | None, asked: Bools) -> Maximum:
        """As `maximise`, in the working parameters."""
        extent = np.zeros(self.layout.size)
        for intercepts, slopes, columns in self.layout.parts:
            extent[slopes] = self.rows.extent[columns] + np.abs(self.rows.centre[columns]) * (~asked[intercepts]).any()
        sample = self.sample and self.working(self.sample, asked)
        return Search(self.working(self.likelihood, asked), sample, extent, self.rows.weight_unit).run(start, asked)

    def as_given(self, found: Maximum) -> Maximum:
        """The result of `search`, for the covariates as given."""
        back, infinite = self.from_working(found.free), found.infinite.copy()
        covariance = back @ found.covariance @ back.T
        variance = np.diag(covariance)
        for intercepts, slopes, columns in self.layout.parts:
            # A centred intercept runs away with any slope. The true one does only if it shares that slope's variance.
            if infinite[slopes].any():
                spread = (variance[slopes] * self.rows.extent[columns] ** 2)[infinite[slopes]].min()
                infinite[intercepts] = variance[intercepts] > 1e-5 * spread
        moved = replace(found, estimate=back @ found.estimate, covariance=covariance, infinite=infinite)
        return replace(moved, infinite=self.model.running_away(moved, self.layout))

    def covariance(self, working: Floats, free: Bools) -> Floats:
        """The model-based covariance of the working parameters, from the information at this point."""
        likelihood, inner = self.working(self.likelihood, free), np.ix_(free, free)
        information = likelihood.information(working)
        covariance = np.zeros((len(free), len(free)))
        covariance[inner] = inverse(
            (likelihood.evaluate(working).information if information is None else information)[inner]
        )
        return covariance

    def score_squares(self, working: Floats, free: Bools, *, clustered: bool | None = None) -> Floats:
        """The variance of the score by the working parameters, from its shares by cluster or by subject."""
        clustered = self.rows.cohort.has("cluster") if clustered is None else clustered
        move = self.layout.centring(self.rows.centre, ~free)
        return move.T @ score_squares(self.likelihood.row_scores(move @ working), clustered=clustered) @ move

    def sandwich(self, found: Maximum) -> Floats:
        """The robust covariance of the result of `search`."""
        return found.covariance @ self.score_squares(found.estimate, found.free) @ found.covariance

    def counted_sandwich(self, found: Maximum) -> tuple[Floats, int | None]:
        """The same, and the number of clusters if there are any."""
        if not self.rows.cohort.has("cluster"):
            return self.sandwich(found), None
        move = self.layout.centring(self.rows.centre, ~found.free)
        squares, count = cluster_squares(self.likelihood.row_scores(move @ found.estimate))
        return found.covariance @ move.T @ squares @ move @ found.covariance, count

    def working(self, likelihood: Likelihood, free: Bools) -> Likelihood:
        """A likelihood of these rows, or of their sample, in the working parameters."""
        matrix = self.layout.centring(self.rows.centre, ~free)
        return likelihood if np.array_equal(matrix, np.eye(len(matrix))) else Reparametrised(likelihood, matrix)
