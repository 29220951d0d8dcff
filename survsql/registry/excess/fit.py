"""`excess_hazard`: a parametric or cure model of the deaths beyond those that the population's rates explain."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Labels, Rows
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import as_source, takes_where
from survsql.data.study import Study
from survsql.errors import DataError, check_choice
from survsql.fitting.groups import by_group
from survsql.fitting.state import state_of
from survsql.models.cure import fit as cure_models
from survsql.models.cure.families import MODELS
from survsql.models.parametric.estimator import parametric
from survsql.models.parametric.fit import FullFit
from survsql.models.parametric.model import Parametric
from survsql.postfit.fit import method
from survsql.registry.dates import Period, followed_fields
from survsql.registry.excess import measures
from survsql.registry.excess.linking import DIED, ENTRY, RATE, TIME, at_exit
from survsql.registry.excess.standardising import Link
from survsql.registry.population import Match, Population, beyond_table_notes
from survsql.registry.timeline import Timeline
from survsql.results import result

F = TypeVar("F", bound=Callable[..., Any])


def _of_fit(function: F) -> F:
    """A function whose first argument is a fit is a method as it stands. This marks it for the verbs."""
    return function


@dataclass(frozen=True)
class _Linked(Study):
    """Rows with columns that the user's source does not have, so that a saved model cannot describe them."""


@result
class ExcessFit(FullFit):
    """A fitted model of the excess hazard. Its times are years since the start, and its survival is net survival.

    Attributes
    ----------
    link
        The population table, and the columns that place a patient in it.
    n_beyond_table
        The deaths for which the population's last age or year stood in for a later one.
    """

    link: Link = field(default_factory=Link)
    n_beyond_table: float = 0.0

    standardised_net_survival = _of_fit(measures.standardised_net_survival)
    crude_probabilities = _of_fit(measures.crude_probabilities)
    life_expectancy = _of_fit(measures.life_expectancy)
    cure_fraction = method(cure_models.cure_fraction)

    def _notes(self) -> list[str]:
        return [*super()._notes(), *beyond_table_notes(self.n_beyond_table, "death")]


@takes_where
@by_group
def excess_hazard(
    source: Any,
    population: Rows,
    formula: Formula = None,
    *,
    birth: Column | None = None,
    start: Column | None = None,
    end: Column | None = None,
    event: Column,
    time: Column | None = None,
    age: Column | None = None,
    year: Column | None = None,
    match: Match = None,
    years: float | None = None,
    period: Period | None = None,
    entry: Column | None = None,
    distribution: str | None = None,
    df: int | None = None,
    scale: str | None = None,
    knots: Sequence[float] | None = None,
    boundary_knots: Sequence[float] | None = None,
    varying: Formula = None,
    varying_df: int | None = None,
    breaks: Sequence[float] | None = None,
    cure: str | None = None,
    latency: Formula = None,
    cluster: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_level: float = 0.95,
    connection: DuckDBPyConnection | None = None,
) -> ExcessFit:
    """Model the excess hazard of death over the general population's, in years since the start.

    Parameters
    ----------
    source, population, birth, start, end, event, time, age, year, match, period, entry, connection
        As for `net_survival`.
    formula, df, scale, knots, boundary_knots, varying, varying_df, breaks, cluster, weights, sampling_weights
        As for `parametric`.
    conf_level
        The level of the limits.
    years
        Censor follow-up at this time. By default, all of it is used.
    distribution
        Any family of `parametric`. By default "spline", or with `cure` "weibull".
    cure
        "mixture" or "non-mixture", for a model in which some patients have no excess hazard. The formula is then that
        of the log odds of cure.
    latency
        As for `cure`.

    Examples
    --------
    >>> from survsql.simulation import write_population, write_registry
    >>> write_registry("patients.parquet", rows=2000, seed=0); write_population("rates.csv")
    >>> dates = {"birth": "birth", "start": "diagnosis", "end": "exit", "event": "died", "match": "sex"}
    >>> fit = ss.registry.excess_hazard("patients.parquet", "rates.csv", "age + treated", **dates)
    >>> round(fit.ratio({"treated": True}, {"treated": False}).table["hazard_ratio"][0], 1)
    0.7
    """
    if years is not None and not (isinstance(years, numbers.Real) and 0 < years < math.inf):
        raise DataError(f"years must be a number above 0; got {years!r}.")
    shape = {"df": df, "scale": scale, "knots": knots, "boundary_knots": boundary_knots, "breaks": breaks}
    estimator = _estimator(distribution, cure, latency, shape | {"varying": varying, "varying_df": varying_df})
    link = Link(as_source(population, connection), birth, start, age, year, match)
    timeline = Timeline(birth, start, end, entry, time, age, year)
    with timeline.open(source, followed_fields(event, None, None), connection) as cohort:
        rows, n_beyond_table = at_exit(cohort, Population.read(link.population, cohort, match), years, period)
    late = None if entry is None and period is None else ENTRY
    shared = {"cluster": cluster, "weights": weights, "sampling_weights": sampling_weights, "conf_level": conf_level}
    try:
        state = state_of(estimator(rows, TIME, DIED, formula, entry=late, background=RATE, **shared))
    except DataError as error:
        raise DataError(str(error).replace(DIED, event)) from None
    assert state.study is not None
    model = replace(cast(Parametric, state.model), in_years=True)
    state = replace(state, model=model, study=_Linked(**vars(state.study)), sql=f"{cohort.session.sql}\n\n{state.sql}")
    tally = replace(state.tally, dropped={**cohort.tally.dropped, **state.tally.dropped})
    return ExcessFit(sql=state.sql, link=link, n_beyond_table=n_beyond_table, _tally=tally, _state=state)


def _estimator(
    distribution: str | None, cure: str | None, latency: Formula, shape: dict[str, Any]
) -> Callable[..., FullFit]:
    """`parametric` or `cure`, with the options that choose the model."""
    if cure is None:
        if latency is not None:
            raise DataError("latency goes with a cure model. Give cure='mixture' or cure='non-mixture'.")
        return functools.partial(parametric, distribution=distribution or "spline", **shape)
    check_choice("cure", cure, MODELS)
    for name in (name for name, value in shape.items() if value is not None):
        raise DataError(f"{name} does not apply to a cure model, whose latency is a model for log time.")
    return functools.partial(cure_models.cure, latency=latency, distribution=distribution or "weibull", model=cure)
