"""How alike the arms' covariates are, before and after weighting or matching."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.causal.arms import Arms
from survsql.data.formula.design import Design
from survsql.data.formula.variables import Factor
from survsql.results import Table, nan_to_null, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SMALL_DIFFERENCE = 0.1  # the customary bound on a standardised difference
_ROUNDING = 1e-12  # a smaller one is 0, as overlap weights make it


@result
class Balance(Table):
    """A row for each column of the propensity model, and for the reference level of a factor with three or more.

    The columns are `term, smd_before, smd_after, variance_ratio_before, variance_ratio_after`, then each arm's mean
    before and after. A difference is the treated less the controls, and a ratio the treated over the controls. A column
    of 0 and 1 has no variance ratio, since its mean fixes its variance.
    """

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The Love plot: each absolute standardised difference before and after, the largest first.

        Examples
        --------
        >>> ss.causal.weights(trial, "arm = 'placebo'", "weeks").balance().plot().get_xlabel()
        'Absolute standardised difference'
        """
        from survsql.plots.balance import plot_balance

        return plot_balance(self._table, SMALL_DIFFERENCE, ax)


def balance_table(design: Design, arms: Arms, *, of_treated: bool) -> pl.DataFrame:
    """Both differences are over one standard deviation from before adjustment, so that only the means can move them.

    It is that of the treated if they are the population `of_treated`, and else the root of the arms' mean variance.
    """
    names, means, squares = _with_reference_levels(design, arms.means, arms.mean_squares)
    is_binary = (np.abs(squares[0] - means[0] * (1 - means[0])) < 1e-10).all(axis=0)
    with np.errstate(all="ignore"):
        unbiased = 1 / (1 - 1 / arms.effective_n[:, :, None])
        variance = np.where(is_binary, squares, squares * unbiased)
        pooled, treated = variance[0].mean(axis=0), variance[0, 1]
        unit = np.sqrt(np.where(of_treated & (treated > 0), treated, pooled))
        difference = (means[:, 1] - means[:, 0]) / np.where(unit > 0, unit, np.nan)
        difference[np.abs(difference) < _ROUNDING] = 0
        ratio = np.where(is_binary | (variance[:, 0] == 0), np.nan, variance[:, 1] / variance[:, 0])
    found = {"smd": difference, "variance_ratio": ratio, "mean_treated": means[:, 1], "mean_control": means[:, 0]}
    columns = {
        f"{name}_{stage}": values[i] for name, values in found.items() for i, stage in enumerate(("before", "after"))
    }
    return nan_to_null(pl.DataFrame({"term": pl.Series(names, dtype=pl.String), **columns}))


def _with_reference_levels(design: Design, means: Floats, squares: Floats) -> tuple[list[str], Floats, Floats]:
    """Small differences in each of the other levels can add up to a large one in the reference."""
    names = design.names
    for term in reversed(design.terms):
        places, variable = design.columns_of(term), design.variable(term[0])
        if len(term) == 1 and isinstance(variable, Factor) and len(places) > 1:
            every_level = [name for name, _ in variable.columns(design.field_name(variable), every_level=True)]
            for name in (name for name in every_level if name not in names):
                share = np.round(1 - means[:, :, places].sum(axis=2), 14)
                means = np.insert(means, places[0], share, axis=2)
                squares = np.insert(squares, places[0], share * (1 - share), axis=2)
                names.insert(places[0], name)
    return names, means, squares
