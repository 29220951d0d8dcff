"""`cure`: from arguments to a fitted model."""

from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.cohort import Study
from survsql.data.design import Design
from survsql.data.fields import Labels, survival_fields
from survsql.data.formula import Formula
from survsql.errors import check_fraction
from survsql.models.cure.families import Cure
from survsql.models.cure.fit import LATENCY_STEM, CureFit
from survsql.models.cure.likelihood import CureLikelihood
from survsql.models.parametric.fitted import estimated
from survsql.models.parametric.layout import Layout
from survsql.models.parametric.likelihood import PreparedRows
from survsql.models.parametric.outcomes import read_rows, with_outcomes


def cure(
    source: Any,
    time: str,
    event: str | None = None,
    formula: Formula = None,
    *,
    latency: Formula = None,
    distribution: str = "weibull",
    model: str = "mixture",
    upper: str | None = None,
    entry: str | None = None,
    cluster: Labels = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> CureFit:
    """Fit a model in which a fraction p of subjects never have the event.

    Parameters
    ----------
    source, time, event, upper, entry, cluster, weights, sampling_weights, conf_level, time_decimals, connection
        As for `parametric`.
    formula
        The covariates of the log odds of cure.
    latency
        The covariates of log time in the survival function W. By default, none.
    distribution
        The family of W: any of `parametric`'s models for log time.
    model
        "mixture" for S = p + (1 - p) W, or "non-mixture" for S = p^(1 - W).

    Examples
    --------
    >>> fit = ss.cure(trial, "weeks", "relapsed")
    >>> fit.table["term"].to_list()
    ['Intercept', 'latency.Intercept', 'latency.log_scale']
    """
    family = Cure.of(distribution, model)
    check_fraction("conf_level", conf_level)
    fields = survival_fields(
        time, event, entry=entry, weights=weights, sampling_weights=sampling_weights, cluster=cluster
    )
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    with with_outcomes(study, upper, log_time=True).open() as cohort:
        designs = [
            Design.read(cohort, formula, intercept="required"),
            Design.read(cohort, latency, LATENCY_STEM, intercept="required"),
        ]
        cohort.collapse()
        designs = [design.learned(cohort) for design in designs]
        rows = read_rows(cohort, designs)
        layout = Layout(family, tuple(len(design.columns) for design in designs))
        found = estimated(rows, CureLikelihood(PreparedRows.of(rows), layout))
        fit = CureFit(conf_level=conf_level, model=model, _design=designs[0], _latency=designs[1], **found)
    fit._warn()
    return fit
