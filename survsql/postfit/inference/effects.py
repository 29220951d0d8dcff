"""The ratio at each value of a covariate, against a reference value: the curve of a spline or a polynomial."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.breaks import as_numbers
from survsql.data.fields import Field, Numbers
from survsql.data.formula.splines import quantiles
from survsql.data.formula.variables import Factor
from survsql.data.study import Study
from survsql.errors import DataError, quiet
from survsql.fitting.state import FitState
from survsql.postfit.inference.methods import is_estimable
from survsql.postfit.inference.profiles import check_same_stratum, profile_difference
from survsql.postfit.inference.tables import wald_table
from survsql.results import Table, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_VALUES = 10_000
_GRID_POINTS = 101
_PERCENTILES = (np.arange(101) / 100).tolist()


@result
class Effect(Table):
    """`value, coef, std_err`, then the ratio to the reference value with its `lower` and `upper` limits.

    Attributes
    ----------
    reference
        The value at which the ratio is 1.
    """

    reference: float
    _covariate: str
    _ratio_label: str
    _percentiles: Floats | None  # of the covariate, if the fit's rows were read

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        y_range: Sequence[float] | None = None,
    ) -> "Axes":
        """Draw the ratio on a log scale, with its band, the reference value, and a mark at each percentile of the data.

        Parameters
        ----------
        title, xlabel, ylabel
            Your own text.
        y_range
            The lowest and the highest ratio shown.

        Examples
        --------
        >>> ss.logistic(trial, "relapsed", "ns(weeks, df=2)").effect("weeks").plot().get_ylabel()
        'Odds ratio (95% limits)'
        """
        from survsql.plots.model_curves import plot_effect

        labels = (self._covariate if xlabel is None else xlabel, self._ratio_label if ylabel is None else ylabel)
        return plot_effect(self.table, self.reference, self._percentiles, ax, labels, title, y_range)


def effect(
    state: FitState,
    covariate: str,
    *,
    reference: float | None = None,
    values: Numbers | None = None,
    given: Mapping[str, Any] | None = None,
) -> Effect:
    """The ratio at each value of a numeric covariate against a reference value, through every term that reads it.

    Parameters
    ----------
    covariate
        A column of the source, such as "age" for the term `ns(age, df=3)`.
    reference
        The value at which the ratio is 1. By default the median.
    values
        The values to report. By default 101 even steps from the least in the data to the greatest, and the reference.
    given
        The values of any other columns that interact with this one, as a dict.

    Examples
    --------
    >>> fit = ss.logistic(trial, "relapsed", "ns(weeks, df=2)")
    >>> fit.effect("weeks", reference=10, values=[10, 20]).table["odds_ratio"].round(2).to_list()
    [1.0, 0.24]
    """
    state.require("ratio", "effect")
    column = _numeric_column(state, covariate)
    if not isinstance(given := {} if given is None else given, Mapping) or column.casefold() in map(_folded, given):
        raise DataError(f"given must be a dict from other columns than {column!r} to their values; got {given!r}.")
    percentiles = None if reference is not None and values is not None else _percentiles(state, column)
    if percentiles is not None:
        reference = percentiles[50] if reference is None else reference
    base = _read(reference, "reference", 1)
    if percentiles is not None and values is None:
        values = np.union1d(np.linspace(percentiles[0], percentiles[-1], _GRID_POINTS), base)
    asked = _read(values, "values", MOST_VALUES)
    vectors = np.zeros((len(asked), len(state.names)))
    vectors[:, state.slopes] = _differences(state, column, asked, base[0], given)
    known = is_estimable(state, vectors)
    variance = np.maximum((vectors @ state.variance * vectors).sum(axis=1), 0)
    coef, std_err = np.where(known, [vectors @ state.maximum.estimate, np.sqrt(variance)], np.nan)
    table = wald_table(state, [column] * len(asked), coef, std_err).drop("term", "z", "p_value")
    ratio = state.model.ratio_heading(state.model.ratio).replace("_", " ").capitalize()
    limits = f"{100 * state.conf_level:g}% limits"
    held = "".join(f", {name} = {value}" for name, value in given.items())
    return Effect(
        sql=state.sql,
        reference=float(base[0]),
        _tally=state.tally,
        _table=table.insert_column(0, pl.Series("value", asked)),
        _name=f"{ratio} against {column} = {base[0]:g}{held}, {limits}",
        _footer=["A NULL depends on a coefficient that is aliased or infinite."] * (not known.all()),
        _covariate=column,
        _ratio_label=f"{ratio} ({limits})",
        _percentiles=percentiles,
    )


def _folded(name: object) -> str:
    return str(name).strip().casefold()


def _numeric_column(state: FitState, covariate: str) -> str:
    """The column as the formula spells it."""
    variables = state.design.variables
    columns = {_folded(name): name for variable in variables for name in variable.source_columns}
    if (column := columns.get(_folded(covariate))) is None:
        listed = ", ".join(columns.values()) or "none"
        raise DataError(f"effect takes a column that the formula reads, which are {listed}; got {covariate!r}.")
    is_number = re.search("int|float|double|decimal", state.inputs.types[column])
    if not is_number or any(isinstance(v, Factor) and _folded(v.label) == _folded(column) for v in variables):
        raise DataError(f"{column!r} is not a number in this model, so it has no curve. Use the fit's table, or ratio.")
    return column


def _percentiles(state: FitState, column: str) -> Floats:
    if state.study is None:
        raise DataError("A saved model does not know the range of its covariates. Give both reference and values.")
    with state.rows([]):
        pass  # it refuses a source that has changed
    with state.reopened() as cohort:
        cohort.add(Field("value", column, "number"))
        return np.array(quantiles(cohort, "value", _PERCENTILES))


def _read(given: Any, name: str, most: int) -> Floats:
    numbers = as_numbers(given, name=name).ravel()
    if not 1 <= len(numbers) <= most or not np.isfinite(numbers).all():
        wanted = "one finite number" if most == 1 else f"from 1 to {most:,} finite numbers"
        raise DataError(f"{name} must be {wanted}; got {given!r:.200}.")
    return numbers


def _differences(state: FitState, column: str, values: Floats, reference: float, given: Mapping[str, Any]) -> Floats:
    """The design's row at each value, less its row at the reference (values, columns)."""
    design, differences = state.design, np.zeros((len(values), len(state.design.columns)))
    if (values == reference).all():
        return differences
    other, base = {**given, column: float(values[values != reference][0])}, {column: float(reference)}
    check_same_stratum(state.inputs.strata, other, base, may_run=False)
    profile_difference(design, other, base)  # it refuses a profile that lacks a column of an interaction
    reading = {v.text for v in design.variables if _folded(column) in map(_folded, v.source_columns)}
    places = [j for j, part in enumerate(design.columns) if reading & set(part.term)]
    used = [v for v in design.variables if any(v.text in design.columns[j].term for j in places)]
    rows = pl.DataFrame({column: np.append(values, reference), **given}).with_row_index("survsql_row")
    with quiet(), Study.of(rows, [Field("place", "survsql_row", "carried")]).open() as cohort:
        cohort.add(*design.fields(cohort.columns, used))
        if cohort.tally.dropped:
            raise DataError(f"The formula is not defined at some of these values of {column!r}. Give others.")
        listed = ", ".join(design.columns[j].sql for j in places)
        found = np.array(cohort.session.rows(cohort.query(f"SELECT {listed} FROM cohort ORDER BY place ASC")), float)
    differences[:, places] = found[:-1] - found[-1]
    return differences
