"""`compare_distributions`: several families fitted to one reading of the rows."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, survival_fields
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula
from survsql.data.intervals import with_outcomes
from survsql.data.landmark import enters_at_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.study import Study
from survsql.errors import DataError, FitWarning, check_choice, check_fraction, warn
from survsql.fitting.fit import fit_rows, reading
from survsql.fitting.groups import by_group
from survsql.fitting.state import FitState
from survsql.models.excess.background import with_background
from survsql.models.parametric.families import FAMILIES, Family, family_named
from survsql.models.parametric.fit import ParametricFit
from survsql.models.parametric.likelihood import with_logarithms
from survsql.models.parametric.model import Parametric
from survsql.models.spline.family import SCALES
from survsql.models.spline.knots import SplineOptions
from survsql.models.spline.model import Spline, with_knots
from survsql.numerics.inference import chi_square_p_value
from survsql.postfit.fit import as_result
from survsql.results import Table, nan_to_null, result

_DF = (2, 3, 4, 5)
_SCHEMA: dict[str, Any] = {
    "distribution": pl.String,
    "n_parameters": pl.Int64,
    "loglik": pl.Float64,
    "aic": pl.Float64,
    "against": pl.String,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
    "converged": pl.Boolean,
}


@result
class Comparison(Table):
    """Families compared, from the lowest AIC up.

    Attributes
    ----------
    fits
        Each family's fit, by name.
    """

    fits: Mapping[str, ParametricFit]


@takes_where
@enters_at_survived_to
@by_group
def compare_distributions(
    source: Any,
    time: Column,
    event: Column | None = None,
    formula: Formula = None,
    *,
    distributions: Sequence[str] | None = None,
    breaks: Sequence[float] | None = None,
    df: Sequence[int] | None = None,
    scale: Sequence[str] | None = None,
    background: Column | None = None,
    upper: Column | None = None,
    entry: Column | None = None,
    weights: Column | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> Comparison:
    """Compare parametric families by AIC, and test each `against` the widest of the others that contains it.

    Parameters
    ----------
    source, time, event, formula, breaks, background, upper, entry, weights, conf_level, time_decimals, connection
        As for `parametric`.
    distributions
        The families. By default all of them, but the piecewise exponential only if there are `breaks`, and "spline"
        only if `df` or `scale` is given.
    df, scale
        The splines' degrees of freedom, by default 2 to 5, and their scales, by default "hazard". Each pair is fitted.

    Examples
    --------
    >>> found = ss.compare_distributions(trial, "weeks", "relapsed", "arm", distributions=["exponential", "weibull"])
    >>> found.table.select("distribution", pl.col("aic").round(1), "against").rows()
    [('weibull', 219.2, None), ('exponential', 221.0, 'weibull')]
    """
    families, splines = _families(distributions, breaks, time_decimals), _splines(distributions, df, scale)
    check_fraction("conf_level", conf_level)
    fields = survival_fields(time, event, entry=entry, weights=weights)
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    study = with_outcomes(study, upper, log_time=bool(splines) or any(family.in_log_time for family in families))
    model = Parametric(FAMILIES["exponential"], excess=background is not None)
    with reading(model, with_background(study, background), [formula]) as (designs, rows):
        rows, both = with_logarithms(rows), (*designs, Design((), (), Spline.stems[1]))
        states = {each.name: fit_rows(replace(model, family=each), designs, rows, conf_level) for each in families}
        for name, options in splines.items():
            states[name] = fit_rows(with_knots(model, options, both, rows), both, rows, conf_level)
    notes, fits = _problems(states), {name: as_result(ParametricFit, state) for name, state in states.items()}
    for note in notes:
        warn(note, FitWarning)
    table = comparison_table(
        {name: (_highest(s), int(s.maximum.free.sum()), s.maximum.converged) for name, s in states.items()}, splines
    )
    title = "Parametric families by AIC, with likelihood-ratio tests"
    return Comparison(
        sql=rows.cohort.session.sql, fits=fits, _tally=rows.tally, _table=table, _name=title, _footer=notes
    )


def comparison_table(
    fits: Mapping[str, tuple[float, int, bool]], splines: Mapping[str, SplineOptions] | None = None
) -> pl.DataFrame:
    """The table, from each family's highest log-likelihood (NaN if unknown), parameters and convergence."""
    rows = []
    for name, (loglik, size, converged) in fits.items():
        wider = [
            w
            for w in _containing(name, splines or {})
            if w in fits and fits[w][1] > size and fits[w][0] >= loglik - 1e-6
        ]
        test: tuple[Any, ...] = (None,) * 4
        if wider:
            statistic, df = max(2 * (fits[wider[0]][0] - loglik), 0.0), fits[wider[0]][1] - size
            test = (wider[0], statistic, df, chi_square_p_value(statistic, df))
        rows.append((name, size, loglik, 2 * (size - loglik), *test, converged))
    return nan_to_null(pl.DataFrame(rows, _SCHEMA, orient="row")).sort("aic", nulls_last=True, maintain_order=True)


def _containing(name: str, splines: Mapping[str, SplineOptions]) -> list[str]:
    """The families that contain one, the best for a test first. Splines with different knots are not tested."""
    if name in splines:
        return []
    straight = "weibull" if name == "exponential" else name
    widest_first = sorted(splines, key=lambda other: -splines[other].df)
    return [*FAMILIES[name].within, *(other for other in widest_first if SCALES[splines[other].scale][0] == straight)]


def _splines(
    distributions: Sequence[str] | None, df: Sequence[int] | None, scale: Sequence[str] | None
) -> dict[str, SplineOptions]:
    is_described = df is not None or scale is not None
    if distributions is not None and "spline" not in distributions and is_described:
        raise DataError("df and scale go with 'spline'. Add it to distributions.")
    if not is_described and "spline" not in (distributions or ()):
        return {}
    pairs = itertools.product(np.ravel("hazard" if scale is None else scale), np.ravel(_DF if df is None else df))
    found = [SplineOptions.of(each.item(), count.item()) for each, count in pairs]
    if not found:
        raise DataError("df and scale must each have at least one value.")
    return {f"spline({options.scale}, df={options.df})": options for options in found}


def _families(
    distributions: Sequence[str] | None, breaks: Sequence[float] | None, time_decimals: int | None
) -> list[Family]:
    piecewise = "piecewise-exponential"
    if distributions is None:
        distributions = [name for name in FAMILIES if name != piecewise or breaks is not None]
    if isinstance(distributions, str) or not len(distributions):
        raise DataError(f"distributions must be a list of names; got {distributions!r}.")
    for name in distributions:
        check_choice("distribution", name, [*FAMILIES, "spline"])
    uses_breaks = piecewise in distributions
    return [
        family_named(name, None if uses_breaks and name != piecewise else breaks, time_decimals)
        for name in dict.fromkeys(distributions)
        if name != "spline"
    ]


def _highest(state: FitState) -> float:
    """An infinite coefficient leaves the likelihood its bound. A shape that runs away leaves no fit to compare."""
    maximum, has_periods = state.maximum, bool(cast(Parametric, state.model).family.breaks)
    bounded = maximum.infinite.any() and (has_periods or not maximum.infinite[state.slopes.stop :].any())
    return maximum.loglik if maximum.converged or bounded else math.nan


def _problems(fits: Mapping[str, FitState]) -> list[str]:
    found: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for problem in fit.problems():
            found.setdefault(problem, []).append(name)
    return [f"{', '.join(names)}: {problem}" for problem, names in found.items()]
