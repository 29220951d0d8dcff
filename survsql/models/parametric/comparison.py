"""`compare_distributions`: several families fitted to one reading of the rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl
from duckdb import DuckDBPyConnection

from survsql.data.cohort import Study
from survsql.data.design import Design
from survsql.data.fields import survival_fields
from survsql.data.formula import Formula
from survsql.errors import DataError, FitWarning, check_fraction, warn
from survsql.models.parametric.families import FAMILIES, Family, family_named
from survsql.models.parametric.fit import ParametricFit
from survsql.models.parametric.fitted import estimated
from survsql.models.parametric.layout import Layout
from survsql.models.parametric.likelihood import FullLikelihood, PreparedRows
from survsql.models.parametric.outcomes import read_rows, with_outcomes
from survsql.numerics.inference import chi_square_p_value
from survsql.results import Table, nan_to_null, result

# The families within which each is a special case, the one preferred for a test first.
_WITHIN = {
    "exponential": ("generalised-gamma", "weibull", "gamma", "gompertz", "piecewise-exponential"),
    "weibull": ("generalised-gamma",),
    "lognormal": ("generalised-gamma",),
    "gamma": ("generalised-gamma",),
}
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


def compare_distributions(
    source: Any,
    time: str,
    event: str | None = None,
    formula: Formula = None,
    *,
    distributions: Sequence[str] | None = None,
    breaks: Sequence[float] | None = None,
    upper: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> Comparison:
    """Compare parametric families by AIC, and test each `against` the widest of the others that contains it.

    Parameters
    ----------
    source, time, event, formula, breaks, upper, entry, weights, conf_level, time_decimals, connection
        As for `parametric`.
    distributions
        The families. By default all of them, but the piecewise exponential only if there are `breaks`.

    Examples
    --------
    >>> found = ss.compare_distributions(trial, "weeks", "relapsed", "arm", distributions=["exponential", "weibull"])
    >>> found.table.select("distribution", pl.col("aic").round(1), "against").rows()
    [('weibull', 219.2, None), ('exponential', 221.0, 'weibull')]
    """
    families = _families(distributions, breaks, time_decimals)
    check_fraction("conf_level", conf_level)
    fields = survival_fields(time, event, entry=entry, weights=weights)
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    with with_outcomes(study, upper, log_time=any(family.accelerated for family in families)).open() as cohort:
        design = Design.read(cohort, formula, intercept="optional")
        cohort.collapse()
        design = design.learned(cohort)
        rows = read_rows(cohort, [design])
        prepared, fits = PreparedRows.of(rows), {}
        for family in families:
            likelihood = FullLikelihood(prepared, Layout(family, (len(design.columns),)))
            found = estimated(rows, likelihood, intercept=design.intercept)
            fits[family.name] = ParametricFit(conf_level=conf_level, _design=design, **found)
    notes = _problems(fits)
    for note in notes:
        warn(note, FitWarning)
    table = comparison_table({name: (_highest(fit), fit._n_parameters, fit.converged) for name, fit in fits.items()})
    title = "Parametric families by AIC, with likelihood-ratio tests"
    return Comparison(sql=cohort.session.sql, fits=fits, _tally=rows.tally, _table=table, _name=title, _footer=notes)


def comparison_table(fits: Mapping[str, tuple[float, int, bool]]) -> pl.DataFrame:
    """The table, from each family's highest log-likelihood (NaN if unknown), parameters and convergence."""
    rows = []
    for name, (loglik, size, converged) in fits.items():
        wider = [w for w in _WITHIN.get(name, ()) if w in fits and fits[w][1] > size and fits[w][0] >= loglik - 1e-6]
        test: tuple[Any, ...] = (None,) * 4
        if wider:
            statistic, df = max(2 * (fits[wider[0]][0] - loglik), 0.0), fits[wider[0]][1] - size
            test = (wider[0], statistic, df, chi_square_p_value(statistic, df))
        rows.append((name, size, loglik, 2 * (size - loglik), *test, converged))
    return nan_to_null(pl.DataFrame(rows, _SCHEMA, orient="row")).sort("aic", nulls_last=True, maintain_order=True)


def _families(
    distributions: Sequence[str] | None, breaks: Sequence[float] | None, time_decimals: int | None
) -> list[Family]:
    piecewise = "piecewise-exponential"
    if distributions is None:
        distributions = [name for name in FAMILIES if name != piecewise or breaks is not None]
    if isinstance(distributions, str) or not len(distributions):
        raise DataError(f"distributions must be a list of names; got {distributions!r}.")
    uses_breaks = piecewise in distributions
    return [
        family_named(name, None if uses_breaks and name != piecewise else breaks, time_decimals)
        for name in dict.fromkeys(distributions)
    ]


def _highest(fit: ParametricFit) -> float:
    """An infinite coefficient leaves the likelihood its bound. A shape that runs away leaves no fit to compare."""
    infinite = fit._maximum.infinite
    bounded = infinite.any() and (bool(fit._family.breaks) or not infinite[fit._layout.constants[1:]].any())
    return fit.loglik if fit.converged or bounded else math.nan


def _problems(fits: Mapping[str, ParametricFit]) -> list[str]:
    found: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for problem in fit._problems():
            found.setdefault(problem, []).append(name)
    return [f"{', '.join(names)}: {problem}" for problem, names in found.items()]
