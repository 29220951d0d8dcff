"""Tests of proportional hazards against b(t) = b + theta g(t) (Grambsch and Therneau, 1994).

The score for theta at 0 is u = sum g r over events, where r is the Schoenfeld residual. The score test uses the exact
information. The correlation form takes the covariance of x to be the same in every risk set.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.engine.blocks import Block, Stored
from survsql.engine.parallel import total
from survsql.engine.risk_sets.sums import Exposure, RiskSums
from survsql.fitting.state import FitState
from survsql.models.cox.hazards import Hazards, LogRisk
from survsql.models.cox.likelihood import PartialLikelihood
from survsql.models.cox.scores import schoenfeld
from survsql.numerics.inference import chi_square_p_value
from survsql.numerics.linear import independent_columns, inverse
from survsql.numerics.sums import cross_product
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = ("score", "correlation")


@result
class ProportionalHazardsTest(Table):
    """The result of `ph_test`: a row for each term, then GLOBAL.

    Attributes
    ----------
    statistic, df, p_value
        The global test.
    ignores_robust
        Whether the fit has a robust variance, which these tests do not use. That of `time_effects` does.
    """

    statistic: float | None
    df: int
    p_value: float | None
    ignores_robust: bool
    _state: FitState
    _scale: str  # of time

    def plot(self, terms: str | Sequence[str] | None = None, *, ax: Any = None) -> list["Axes"]:
        """Plot the scaled Schoenfeld residuals against time, with a smooth that estimates b(t). It reads the source.

        Each panel has the smooth's pointwise band, and the p-value of its test.

        Parameters
        ----------
        terms
            The coefficients to show, a panel each, by their names in the fit's table. By default all.
        ax
            Axes to draw on, one for each panel.

        Examples
        --------
        >>> (panel,) = ss.cox(trial, "weeks", "relapsed", "arm").ph_test().plot()
        """
        from survsql.plots.fit_residuals import plot_schoenfeld

        return plot_schoenfeld(self._state, self._scale, self.table, terms, ax)


def score_tests(
    likelihood: PartialLikelihood, predictor: LogRisk, scale: list[Stored], tested: Sequence[Sequence[int]]
) -> pl.DataFrame:
    """The score test for each set of columns."""
    return from_score_sums(*score_sums(likelihood, predictor, scale), tested)


def score_sums(likelihood: PartialLikelihood, predictor: LogRisk, scale: list[Stored]) -> tuple[Floats, Floats, Floats]:
    """What `from_score_sums` takes."""
    g_of, _, _ = _standardised(likelihood, scale)

    def powers(sums: RiskSums) -> Floats:
        return np.vander(g_of(sums), 3, increasing=True)

    def increments(sums: RiskSums) -> Floats:
        return Hazards(sums, likelihood.ties).increment[:, None] * powers(sums)

    carried = likelihood.risk_sets.carried(predictor.alone, increments)

    def visit(sums: RiskSums) -> tuple[Floats, Floats, Floats]:
        hazards, g = Hazards(sums, likelihood.ties), powers(sums)
        exposure = Exposure(sums, hazards.increment[:, None] * g, carried)
        summarise = partial(
            _block_terms,
            predictor=predictor,
            exposure=exposure,
            efron_correction=hazards.efron_correction,
            powers=np.vstack([g, g[:1]]),
        )
        return *sums.chunk.blocks.sum(summarise), np.array([hazards.mean_products(factor) for factor in g.T])

    score, squares, means = total(likelihood.risk_sets.sweep(predictor.with_values, visit))
    return score, squares, means


def from_score_sums(score: Floats, squares: Floats, means: Floats, tested: Sequence[Sequence[int]]) -> pl.DataFrame:
    """The score tests, from u and the two parts of the information (3, p, p), with 1, g and g^2 as weights."""
    plain, mixed, timed = squares - means  # the sums of 1, g and g^2 times the risk sets' covariances
    variance = timed - mixed @ inverse(plain) @ mixed
    return _table([_chi_square(score, variance, np.diag(squares[2]), columns) for columns in tested])


def correlation_tests(
    likelihood: PartialLikelihood,
    predictor: LogRisk,
    scale: list[Stored],
    tested: Sequence[Sequence[int]],
    covariance: Floats,
) -> pl.DataFrame:
    """The test for each set of columns and, for a single one, the correlation of its scaled residuals with g."""
    g_of, events, varies = _standardised(likelihood, scale)

    def visit(sums: RiskSums) -> tuple[Floats, Floats]:
        mean = Hazards(sums, likelihood.ties).mean
        return sums.chunk.blocks.sum(partial(_residual_sums, predictor=predictor, mean=mean, g=g_of(sums)))

    score, squares = total(likelihood.risk_sets.sweep(predictor.with_values, visit))
    return from_residual_sums(score, squares, tested, covariance, events, varies)


def from_residual_sums(
    score: Floats, squares: Floats, tested: Sequence[Sequence[int]], covariance: Floats, events: float, varies: bool
) -> pl.DataFrame:
    """The correlation tests, from u and the sum of r r'."""
    slope = covariance @ score  # of the scaled residuals on g, whose variance is 1
    with np.errstate(all="ignore"):
        rho = slope / np.sqrt(events * np.diag(covariance @ squares @ covariance))
    tests = [_chi_square(slope, covariance * varies, np.diag(covariance), columns) for columns in tested]
    single = [rho[columns[0]] if len(columns) == 1 and varies else np.nan for columns in tested[:-1]]
    return _table(tests).with_columns(nan_to_null(pl.DataFrame({"rho": [*single, np.nan]})))


def _standardised(
    likelihood: PartialLikelihood, scale: list[Stored]
) -> tuple[Callable[[RiskSums], Floats], float, bool]:
    """A chunk's g, with mean 0 and variance 1 over the events; their total weight; and whether g varies at all."""
    pairs = [(chunk.stored_times["weight"], g) for chunk, g in zip(likelihood.risk_sets.chunks, scale, strict=True)]
    origin = scale[0][:1][0]  # so that a constant g is exactly zero
    events = sum(float(weight[:].sum()) for weight, _ in pairs)
    mean = sum(weight[:] @ (g[:] - origin) for weight, g in pairs) / events
    spread = np.sqrt(sum(weight[:] @ (g[:] - origin - mean) ** 2 for weight, g in pairs) / events)
    return lambda sums: (scale[sums.index][:] - origin - mean) / (spread or 1.0), events, bool(spread)


def _block_terms(
    block: Block, predictor: LogRisk, exposure: Exposure, efron_correction: Floats, powers: Floats
) -> tuple[Floats, Floats]:
    """The score for theta, and X' diag(expected events) X with each step of the hazard times 1, g and g^2."""
    log_risk, x = predictor.with_values(block)
    at_event = powers.take(block["stop"], axis=0) * block["event"][:, None]
    expected = exposure.of(block, log_risk) - at_event * efron_correction.take(block["stop"])[:, None]
    expected *= (block["weight"] * np.exp(log_risk))[:, None]
    score = (block["weight"] * at_event[:, 1] - expected[:, 1]) @ x
    return score, np.array([cross_product(x, weight) for weight in expected.T])


def _residual_sums(block: Block, predictor: LogRisk, mean: Floats, g: Floats) -> tuple[Floats, Floats]:
    events, residuals = schoenfeld(block, predictor, mean)
    weight = block["weight"][events]
    return (weight * g[block["stop"][events]]) @ residuals, cross_product(residuals, weight)


def _chi_square(score: Floats, variance: Floats, magnitude: Floats, columns: Sequence[int]) -> tuple[float, int]:
    """A column that varies at one event time only says nothing about a trend, and loses its degree of freedom."""
    chosen = np.array(columns, dtype=np.intp)
    chosen = chosen[independent_columns(variance[np.ix_(chosen, chosen)], magnitude[chosen])]
    return float(score[chosen] @ inverse(variance[np.ix_(chosen, chosen)]) @ score[chosen]), len(chosen)


def _table(tests: Sequence[tuple[float, int]]) -> pl.DataFrame:
    rows = [(statistic if df else None, df, chi_square_p_value(statistic, df)) for statistic, df in tests]
    return pl.DataFrame(rows, {"statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}, orient="row")
