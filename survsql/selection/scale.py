"""The shape of one covariate's effect, with the other terms in the model: by groups, or by smoothing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.model_rows import ModelRows
from survsql.data.variables import Variable
from survsql.engine.bands import frequency
from survsql.engine.blocks import Block
from survsql.engine.parallel import total
from survsql.engine.risk_sets import Exposure, RiskSums
from survsql.errors import DataError, FitWarning, check_choice, warn
from survsql.models.cox import likelihood as cox
from survsql.models.cox.fit import CoxFit
from survsql.models.cox.fitted import partial_likelihood
from survsql.models.parametric.residuals import expected_events
from survsql.numerics.order_statistics import quantiles
from survsql.numerics.smoothing import lowess
from survsql.numerics.sums import sum_by_index
from survsql.results import Table, nan_to_null, result
from survsql.selection.models import Models
from survsql.selection.prepared import Model, check_fit, prepare, read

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


def straight_term(fit: Model, term: str) -> tuple[int, Variable]:
    """The column and variable of a numeric main effect that is in no other term."""
    check_fit(fit)
    design = fit._design
    check_choice("term", term, fit.terms)
    written = next(written for written in design.terms if design.term_label(written) == term)
    variable = design._variable(written[0])
    if len(written) > 1 or type(variable) is not Variable:
        raise DataError(f"{term} is a factor, a spline or an interaction. Name a numeric main effect.")
    for other in design.terms:
        reads = [set(design._variable(text).source_columns) for text in other]
        if other != written and set(variable.source_columns) in reads:
            raise DataError(f"{term} is in {design.term_label(other)} too. Check its scale in a fit without that term.")
    return design.columns_of(written)[0], variable


def effect_label(fit: Model) -> str:
    """What a coefficient is, for an axis."""
    return f"Log {fit._RATIO.replace('_', ' ')}"


def value_quantiles(rows: ModelRows, levels: Floats) -> Floats:
    """Quantiles of the blocks' `value`. A level of 0 gives the least."""
    return quantiles(rows.blocks.sum, _weighted_values, np.maximum(levels, 1e-300))


def quartile_effects(fit: Model, term: str, *, groups: int = 4, breaks: Sequence[float] | None = None) -> Shape:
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
    place, _ = straight_term(fit, term)
    if not isinstance(groups, int | np.integer) or not 2 <= groups <= MOST_GROUPS:
        raise DataError(f"groups must be a whole number from 2 to {MOST_GROUPS}; got {groups!r}.")
    given = None if breaks is None else increasing("breaks", breaks)
    columns = [column.sql for column in fit._design.columns]
    with read(fit, columns[:place] + columns[place + 1 :], {"value": columns[place]}) as rows:
        least, *ends = value_quantiles(rows, np.linspace(0, 1, groups + 1 if given is None else 2))
        upper = np.unique(ends if given is None else [*given[given < ends[-1]], ends[-1]])
        n, weight = rows.blocks.sum(partial(_group_sizes, upper=upper))
        start, upper, share = np.maximum(np.r_[least, upper[:-1]], least)[n > 0], upper[n > 0], weight[n > 0][1:]
        if len(upper) < 2:
            raise DataError(f"Every value of {term} falls in one group. Give breaks among its values.")
        share = share / weight.sum()
        blocks = rows.blocks.with_columns(partial(_with_indicators, upper=upper, centre=share))
        centre, means, extent = (
            np.r_[rows.centre, share],
            np.r_[rows.means, share],
            np.r_[rows.extent, np.ones(len(share))],
        )
        wide = replace(rows, blocks=blocks, centre=centre, means=means, extent=extent)
        models = Models(prepare(fit, wide))
        mask = models.prepared.mask(range(len(wide.centre)))
        found, variance = models.maximum(mask), models.variance(mask)
        places = models.prepared.first + len(rows.centre) + np.arange(len(share))
        sql = rows.cohort.session.sql
    status = np.where(found.free, np.where(found.infinite, "infinite", "ok"), "aliased")[places]
    coef = np.r_[0.0, np.where(status == "ok", found.estimate[places], np.nan)]
    std_err = np.r_[np.nan, np.sqrt(np.where(status == "ok", np.diag(variance)[places], np.nan))]
    limits = fit._wald_table([""] * len(coef), coef, std_err).select(pl.col("lower", "upper").log())
    bounds = {"group": np.arange(1, len(upper) + 1), "start": start, "end": upper, "value": (start + upper) / 2}
    table = pl.DataFrame({**bounds, "n": n[n > 0], "coef": coef, "std_err": std_err}).hstack(limits)
    if (status != "ok").any():
        warn(f"A group of {term} has an aliased or infinite coefficient. Use fewer groups.", FitWarning)
    return Shape(
        sql=sql,
        _tally=fit._tally,
        _table=nan_to_null(table).with_columns(status=pl.Series(["reference", *status.tolist()])),
        _name=f"Effect of {term} by group, {100 * fit.conf_level:g}% limits",
        _labels=(term, effect_label(fit)),
        _joined_points=True,
    )


def smoothed_effect(fit: Model, term: str, *, span: float = 0.8) -> Shape:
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
    place, _ = straight_term(fit, term)
    if not isinstance(span, int | float) or not 0 < span <= 1:
        raise DataError(f"span must be above 0 and at most 1; got {span!r}.")
    fit._require("baseline", "smoothed_effect")
    fit._check_estimates("smoothed_effect")
    slope = fit._maximum.estimate[fit._design_parameters[place]]
    if not isinstance(fit, CoxFit):
        fit._check_exact_times("smoothed_effect")
        slope *= fit._origin_and_factor("risk", "mean")[1]
    columns = [column.sql for column in fit._design.columns]
    with read(fit, columns, {"value": columns[place]}) as rows:
        upper = np.unique(value_quantiles(rows, np.linspace(0, 1, _BINS + 1)))
        n, weight, moment, observed, unequal = rows.blocks.sum(partial(_bin_sums, upper=upper))
        expected, sql = _expected_by_bin(fit, rows, upper), rows.cohort.session.sql
    value, size = np.where(unequal > 0, moment / weight, upper), weight * (n.sum() / weight.sum())
    smooth = [lowess(value, events / weight, size, span=span, iterations=0) for events in (observed, expected)]
    with np.errstate(all="ignore"):
        coef = np.where((smooth[0] > 0) & (smooth[1] > 0), np.log(smooth[0] / smooth[1]), np.nan) + slope * value
    table = pl.DataFrame({"value": value, "n": n, "observed": observed, "expected": expected, "coef": coef})
    return Shape(
        sql=sql,
        _tally=fit._tally,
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


def _expected_by_bin(fit: Model, rows: ModelRows, upper: Floats) -> Floats:
    if not isinstance(fit, CoxFit):
        centred = fit._layout.centring(rows.centre) @ fit._maximum.estimate
        expected = partial(expected_events, layout=fit._layout, parameters=centred)
        return rows.blocks.sum(partial(_by_bin, upper=upper, function=expected))
    likelihood = partial_likelihood(rows, fit.ties)
    predictor = likelihood.predictor(fit._maximum.estimate)
    carried = likelihood.carried_hazard(predictor)

    def visit(sums: RiskSums) -> Floats:
        hazards = cox.Hazards(sums, fit.ties)
        expected = partial(_cox_expected, predictor, Exposure(sums, hazards.increment, carried), hazards.spared)
        return sums.band.blocks.sum(partial(_by_bin, upper=upper, function=expected))

    return total(rows.risk_sets.sweep(predictor.alone, visit))


def _cox_expected(predictor: cox.Predictor, exposure: Exposure, spared: Floats, block: Block) -> Floats:
    return cox.expected_events(block, predictor.log_risk(block), exposure, spared)


def _by_bin(block: Block, upper: Floats, function: Any) -> Floats:
    return sum_by_index(np.searchsorted(upper, block["value"]), len(upper), block["weight"] * function(block))


def _weighted_values(block: Block) -> tuple[Floats, Floats]:
    return block["value"], frequency(block)


def _group_sizes(block: Block, upper: Floats) -> Floats:
    group = np.searchsorted(upper, block["value"])
    return np.array([sum_by_index(group, len(upper), weight) for weight in (frequency(block), block["weight"])])


def _bin_sums(block: Block, upper: Floats) -> Floats:
    """By bin: subjects, weight, weight times value, events, and rows below the bin's upper end."""
    value, weight = block["value"], block["weight"]
    place = np.searchsorted(upper, value)
    parts = (frequency(block), weight, weight * value, weight * block["event"], (value < upper[place]).astype(float))
    return np.array([sum_by_index(place, len(upper), part) for part in parts])


def _with_indicators(block: Block, upper: Floats, centre: Floats) -> Block:
    indicators = np.searchsorted(upper, block["value"])[:, None] == np.arange(1, len(upper))
    return {"x": np.hstack([block["x"], indicators - centre])}
