"""Groups by risk score, and their observed and expected events: the test of Grønnesby and Borgan, for any model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import polars as pl

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block, Blocks
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import DataError
from survsql.numerics.inference import chi_square_p_value, normal_p_value
from survsql.numerics.order_statistics import quantiles
from survsql.numerics.sums import sum_by_index
from survsql.results import Table, format_test, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 100


@dataclass(frozen=True)
class RiskGroups:
    """The groups that have rows, from the lowest scores up. `blocks` are the rows, with `risk_group` counted from 0."""

    blocks: Blocks
    upper: Floats  # (G,) each group's highest score, or its break
    n: Floats  # subjects

    @classmethod
    def of(
        cls, blocks: Blocks, score: Callable[[Block], Floats], groups: int, breaks: Sequence[float] | None = None
    ) -> Self:
        """Cut at the scores' quantiles, or at `breaks`. A group includes its upper end; equal scores stay together."""
        if not isinstance(groups, int | np.integer) or not 2 <= groups <= MOST_GROUPS:
            raise DataError(f"groups must be a whole number from 2 to {MOST_GROUPS}; got {groups!r}.")
        given = np.array([] if breaks is None else breaks, dtype=float).ravel()
        increasing = np.isfinite(given).all() and (np.diff(given) > 0).all()
        if breaks is not None and not (increasing and 0 < len(given) < MOST_GROUPS):
            raise DataError(f"breaks must be 1 to {MOST_GROUPS - 1} increasing risk scores; got {breaks!r}.")
        scored = blocks.with_columns(partial(_scores, score=score))
        levels = np.arange(1, groups + 1) / groups if breaks is None else np.ones(1)
        upper = quantiles(scored.sum, _weighted_scores, levels)
        upper = np.unique(np.concatenate([given[given < upper[-1]], upper]))
        n = scored.sum(partial(_counts, upper=upper))
        upper, n = upper[n > 0], n[n > 0]
        if len(upper) < 2:
            raise DataError("The risk scores all fall in one group, so there is nothing to compare.")
        return cls(scored.with_columns(partial(_numbers, upper=upper), without=["score"]), upper, n)

    def table(
        self, observed: Floats, expected: Floats, *, independent: bool = True, binomial: bool = False
    ) -> pl.DataFrame:
        """A row for each group. Its z, (O - E) / sqrt(E), holds only for `independent`, unweighted subjects.

        For `binomial` events the variance is E (1 - E / n), as in Hosmer and Lemeshow's table.
        """
        variance = expected * (1 - expected / self.n) if binomial else expected
        with np.errstate(all="ignore"):
            z = np.where(independent & (variance > 0), (observed - expected) / np.sqrt(variance), np.nan)
        columns = {"group": np.arange(1, len(z) + 1), "upper_score": self.upper, "n": self.n}
        tests = {"observed": observed, "expected": expected, "z": z, "p_value": normal_p_value(z)}
        return nan_to_null(pl.DataFrame(columns | tests))


class EventPaths(NamedTuple):
    """Each group's cumulative events (K, G), at K times: every event time, or with `thinned` some quantiles of them."""

    observed: Floats
    expected: Floats
    thinned: bool


@result
class GoodnessOfFit(Table):
    """Observed and expected events by risk group, and the test that adding the groups to the model gains nothing.

    Attributes
    ----------
    statistic, df, p_value
        The test.
    """

    statistic: float | None
    df: int
    _test: str = "Score test"
    _paths: EventPaths | None = None

    @property
    def p_value(self) -> float | None:
        """The upper tail of chi-square; None if the model's terms already tell the groups apart."""
        return None if self.statistic is None else chi_square_p_value(self.statistic, self.df)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Arjas's plot: as time passes, each group's expected events against those observed.

        Examples
        --------
        >>> ax = ss.cox(trial, "weeks", "relapsed", "arm").goodness_of_fit().plot()
        """
        from survsql.plots.checks import plot_arjas

        table = self.table
        ends = EventPaths(table["observed"].to_numpy()[None], table["expected"].to_numpy()[None], False)
        return plot_arjas(self._paths or ends, ax)

    def _notes(self) -> list[str]:
        if self.statistic is None:
            reason = "its variance or its fit failed" if self.df else "the model's terms already tell the groups apart"
            return [f"There is no test: {reason}."]
        return [format_test(self._test, self.statistic, self.df, self.p_value)]


def _scores(block: Block, score: Callable[[Block], Floats]) -> Block:
    return {"score": score(block)}


def _weighted_scores(block: Block) -> tuple[Floats, Floats]:
    return block["score"], frequency(block)


def _numbers(block: Block, upper: Floats) -> dict[str, Ints]:
    return {"risk_group": np.searchsorted(upper, block["score"]).astype(np.int32)}


def _counts(block: Block, upper: Floats) -> Floats:
    return sum_by_index(_numbers(block, upper)["risk_group"], len(upper), frequency(block))
