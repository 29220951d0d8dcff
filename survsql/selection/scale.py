"""The shape of one covariate's effect, with the other terms in the model: by groups, or by smoothing."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats, Ints
from survsql.data.formula.variables import Variable
from survsql.data.rows.model_rows import ModelRows
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.chunks import frequency
from survsql.errors import DataError, FitWarning, check_choice, warn
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState
from survsql.numerics.order_statistics import quantiles
from survsql.numerics.smoothing import lowess
from survsql.numerics.sums import sum_by_index
from survsql.postfit.fit import Fit
from survsql.postfit.inference.tables import wald_table
from survsql.postfit.prediction.methods import linear_of
from survsql.results import Table, nan_to_null, result
from survsql.selection.models import Models
from survsql.selection.prepared import Prepared, read, selectable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 50
_BINS = 1_000


@result
class Shape(Table):
    """A covariate's effect, as `coef` against `value`."""

    _labels: tuple[str, str]
    _joined_points: bool = False
    _binned: bool = False

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the effect against the covariate.

        Examples
        --------
        >>> fit = ss.cox(trial.with_columns(age=pl.int_range(42) * 11 % 42 + 30), "weeks", "relapsed", "arm + age")
        >>> ss.selection.quartile_effects(fit, "age").plot().get_xlabel()
        'age'
        """
        from survsql.plots.selection import plot_shape

        note = f"Smoothed from {self._table.height:,} bins" if self._binned else None
        return plot_shape(self._table, *self._labels, ax, points=self._joined_points, note=note)


def straight_term(state: FitState, term: str) -> tuple[int, Variable]:
    """The column and variable of a numeric main effect that is in no other term."""
    design = state.design
    check_choice("term", term, [design.term_label(written) for written in design.terms])
    written = next(written for written in design.terms if design.term_label(written) == term)
    variable = design.variable(written[0])
    if len(written) > 1 or type(variable) is not Variable:
        raise DataError(f"{term} is a factor, a spline or an interaction. Name a numeric main effect.")
    for other in design.terms:
        reads = [set(design.variable(text).source_columns) for text in other]
        if other != written and set(variable.source_columns) in reads:
            raise DataError(f"{term} is in {design.term_label(other)} too. Check its scale in a fit without that term.")
    return design.columns_of(written)[0], variable


def effect_label(state: FitState) -> str:
    """What a coefficient is, for an axis."""
    return f"Log {state.model.ratio.replace('_', ' ')}"


def value_quantiles(rows: ModelRows, levels: Floats) -> Floats:
    """Quantiles of the blocks' `value`. A level of 0 gives the least."""
    return quantiles(rows.blocks.sum, _weighted_values, np.maximum(levels, 1e-300))


def quartile_effects(fit: Fit, term: str, *, groups: int = 4, breaks: Sequence[float] | None = None) -> Shape:
    """Refit with a covariate cut into groups, to see whether their coefficients lie on a line.

    The table has `group, start, end, value, n, coef, std_err, lower, upper, status`, where `value` is the midpoint.
    The first group is the reference, and the limits are those of the coefficient.

    Parameters
    ----------
    groups, breaks
        How many groups of about equal size, or the values to cut at. A group includes its upper end.

    Examples
    --------
    >>> fit = ss.cox(trial.with_columns(age=pl.int_range(42) * 11 % 42 + 30), "weeks", "relapsed", "arm + age")
    >>> ss.selection.quartile_effects(fit, "age").table["end"].to_list()
    [40.0, 50.0, 61.0, 71.0]
    """
    state = selectable(fit)
    place, _ = straight_term(state, term)
    if not isinstance(groups, int | np.integer) or not 2 <= groups <= MOST_GROUPS:
        raise DataError(f"groups must be a whole number from 2 to {MOST_GROUPS}; got {groups!r}.")
    given = None if breaks is None else increasing("breaks", breaks)
    columns = [column.sql for column in state.design.columns]
    with read(state, columns[:place] + columns[place + 1 :], {"value": columns[place]}) as rows:
        least, *ends = value_quantiles(rows, np.linspace(0, 1, groups + 1 if given is None else 2))
        upper = np.unique(ends if given is None else [*given[given < ends[-1]], ends[-1]])
        n, weight = rows.blocks.sum(partial(_group_sizes, upper=upper))
        start, upper, share = np.maximum(np.r_[least, upper[:-1]], least)[n > 0], upper[n > 0], weight[n > 0][1:]
        if len(upper) < 2:
            raise DataError(f"Every value of {term} falls in one group. Give breaks among its values.")
        share = share / weight.sum()
        first = len(columns) - 1
        models = Models(Prepared(state, rows.with_indicators(partial(_group, upper=upper), share, first)))
        mask = models.prepared.mask(range(first + len(share)))
        found, variance = models.maximum(mask), models.variance(mask)
        places = models.prepared.first + first + np.arange(len(share))
        sql = rows.cohort.session.sql
    status = np.where(found.free, np.where(found.infinite, "infinite", "ok"), "aliased")[places]
    coef = np.r_[0.0, np.where(status == "ok", found.estimate[places], np.nan)]
    std_err = np.r_[np.nan, np.sqrt(np.where(status == "ok", np.diag(variance)[places], np.nan))]
    limits = wald_table(state, [""] * len(coef), coef, std_err).select(pl.col("lower", "upper").log())
    bounds = {"group": np.arange(1, len(upper) + 1), "start": start, "end": upper, "value": (start + upper) / 2}
    table = pl.DataFrame({**bounds, "n": n[n > 0], "coef": coef, "std_err": std_err}).hstack(limits)
    if (status != "ok").any():
        warn(f"A group of {term} has an aliased or infinite coefficient. Use fewer groups.", FitWarning)
    return Shape(
        sql=sql,
        _tally=state.tally,
        _table=nan_to_null(table).with_columns(status=pl.Series(["reference", *status.tolist()])),
        _name=f"Effect of {term} by group, {100 * fit.conf_level:g}% limits",
        _labels=(term, effect_label(state)),
        _joined_points=True,
    )


def smoothed_effect(fit: Fit, term: str, *, span: float = 0.8) -> Shape:
    """Grambsch, Therneau and Fleming's estimate of a covariate's effect on the log hazard.

    It is log(observed / expected) + b x, where observed and expected events are each smoothed against x by lowess
    with this `span`. The table has `value, n, observed, expected, coef`, for up to 1,000 bins of equal size.
    A parametric fit must have proportional hazards.

    Examples
    --------
    >>> fit = ss.cox(trial.with_columns(age=pl.int_range(42) * 11 % 42 + 30), "weeks", "relapsed", "arm + age")
    >>> ss.selection.smoothed_effect(fit, "age").table.height
    42
    """
    state = selectable(fit)
    place, _ = straight_term(state, term)
    if not isinstance(span, int | float) or not 0 < span <= 1:
        raise DataError(f"span must be above 0 and at most 1; got {span!r}.")
    state.require("hazard_residuals", "smoothed_effect")
    state.require_estimates("smoothed_effect")
    if "risk" not in state.model.linear_kinds:
        raise DataError("smoothed_effect needs a model of the log hazard. Use quartile_effects.")
    slope = linear_of(state, "risk", "mean").slopes[place]
    columns = [column.sql for column in state.design.columns]
    with read(state, columns, {"value": columns[place]}) as rows:
        upper = np.unique(value_quantiles(rows, np.linspace(0, 1, _BINS + 1)))
        n, weight, moment, unequal = rows.blocks.sum(partial(_bin_sums, upper=upper))
        problem = Problem.of(state.model, rows, state.layout.widths)
        events = problem.likelihood.row_events(problem.centred(state.maximum.estimate))
        (observed, expected), sql = events.then(partial(_by_bin, upper=upper)).sum().T, rows.cohort.session.sql
    value, size = np.where(unequal > 0, moment / weight, upper), weight * (n.sum() / weight.sum())
    smooth = [lowess(value, events / weight, size, span=span, iterations=0) for events in (observed, expected)]
    with np.errstate(all="ignore"):
        coef = np.where((smooth[0] > 0) & (smooth[1] > 0), np.log(smooth[0] / smooth[1]), np.nan) + slope * value
    table = pl.DataFrame({"value": value, "n": n, "observed": observed, "expected": expected, "coef": coef})
    return Shape(
        sql=sql,
        _tally=state.tally,
        _table=nan_to_null(table),
        _name=f"Smoothed effect of {term} (span {span:g})",
        _labels=(term, "Log hazard, up to a constant"),
        _binned=bool(unequal.any()),
    )


def increasing(name: str, values: Any) -> Floats:
    """A few finite numbers in increasing order."""
    try:
        found = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        found = np.empty(0)
    if (
        found.ndim != 1
        or not 0 < len(found) < MOST_GROUPS
        or not np.isfinite(found).all()
        or (np.diff(found) <= 0).any()
    ):
        raise DataError(f"{name} must be 1 to {MOST_GROUPS - 1} increasing numbers; got {values!r}.")
    return found


def _by_bin(block: Block, events: Floats, upper: Floats) -> Floats:
    return sum_by_index(_group(block, upper), len(upper), block["weight"], events)


def _group(block: Block, upper: Floats) -> Ints:
    return np.searchsorted(upper, block["value"])


def _weighted_values(block: Block) -> tuple[Floats, Floats]:
    return block["value"], frequency(block)


def _group_sizes(block: Block, upper: Floats) -> Floats:
    group = np.searchsorted(upper, block["value"])
    return np.array([sum_by_index(group, len(upper), weight) for weight in (frequency(block), block["weight"])])


def _bin_sums(block: Block, upper: Floats) -> Floats:
    """By bin: subjects, weight, weight times value, and rows below the bin's upper end."""
    value, weight = block["value"], block["weight"]
    place = np.searchsorted(upper, value)
    parts = (frequency(block), weight, weight * value, (value < upper[place]).astype(float))
    return np.array([sum_by_index(place, len(upper), part) for part in parts])
