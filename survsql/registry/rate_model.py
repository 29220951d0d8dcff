"""`poisson`: regression for rates, and for excess rates."""

from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Field, Labels, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.fitting.fit import fit
from survsql.fitting.groups import by_group
from survsql.models.poisson.model import Poisson, PoissonFit
from survsql.postfit.fit import as_result
from survsql.registry.counts import count_fields
from survsql.registry.rate_table import from_cells


@from_cells
@takes_where
@by_group
def poisson(
    source: Any,
    n_event: Column,
    person_years: Column,
    formula: Formula,
    *,
    expected: Column | None = None,
    conf_level: float = 0.95,
    sampling_weights: Column | None = None,
    cluster: Labels = None,
    connection: DuckDBPyConnection | None = None,
) -> PoissonFit:
    """Fit a log-linear model to rates or, given the expected events, to excess rates.

    Parameters
    ----------
    source
        Cells with a count and its person-years, such as the result of `person_years` or `smr`.
    n_event, person_years
        Columns or expressions. To model the SMR itself, give the expected events as `person_years`.
    formula, conf_level, connection
        As for `cox`. The model has an `Intercept`, whose ratio is the rate when every column is zero.
        With `- 1` it has none, and the first factor's ratios are the rates of its levels.
    expected
        The events expected at the population's rates. The mean count is then expected + person-years x exp(x'b), and
        the ratios are of excess hazards.
    sampling_weights, cluster
        Either makes the standard errors robust. Each row, or each cluster, is then taken as one independent subject,
        so a subject with rows in several bands needs `cluster`.

    Examples
    --------
    >>> fit = ss.registry.poisson(trial, "relapsed", "weeks", "arm")
    >>> round(fit.table["rate_ratio"][1], 3)
    4.603
    """
    fields, rules = count_fields(n_event, person_years)
    if expected is not None:
        fields.append(Field("expected", expected, "number"))
        rules.append(Rule("expected < 0", f"{fields[-1].described} is negative", "Correct those rows.", "raw_expected"))
    _, *robust = survival_fields("1", None, sampling_weights=sampling_weights, cluster=cluster)
    study = Study.of(source, [*fields, *robust], connection=connection, rules=rules)
    return as_result(PoissonFit, fit(Poisson(expected is not None), study, [formula], conf_level))
