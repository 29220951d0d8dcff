"""`fine_gray`: from arguments to a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.causes import Causes, Code
from survsql.data.cohort import Cohort, Study
from survsql.data.design import Design
from survsql.data.fields import Field, Labels, survival_fields
from survsql.data.formula import Formula
from survsql.data.model_rows import ModelRows
from survsql.engine import progress
from survsql.engine.spool import Spool
from survsql.errors import DataError, check_fraction
from survsql.models.fine_gray.censoring import CENSORED, COMPETING, FAILED
from survsql.models.fine_gray.fit import FineGrayFit
from survsql.models.fine_gray.influence import Influence
from survsql.models.fine_gray.likelihood import Risks
from survsql.models.fine_gray.rows import count_outcomes, likelihood_of, read_rows
from survsql.numerics.newton import confirmed


def fine_gray(
    source: Any,
    time: str,
    cause: str,
    formula: Formula,
    *,
    of: Code,
    censored: Code | None = 0,
    cluster: Labels = None,
    offset: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> FineGrayFit:
    """Fit Fine and Gray's model for the cumulative incidence of one cause among several.

    The ratios are of subdistribution hazards. The variance is the sandwich that allows for the estimated curve of
    censoring, which is taken to be the same for everyone.

    Parameters
    ----------
    source, time, cause, censored, weights, time_decimals, connection
        As for `cumulative_incidence`.
    formula, cluster, offset, sampling_weights, conf_level
        As for `cox`.
    of
        The code of the cause to model. Every other cause competes with it.

    Examples
    --------
    >>> rows = trial.with_columns(cause=pl.col("relapsed") * (1 + pl.col("weeks") % 2))
    >>> ss.fine_gray(rows, "weeks", "cause", "arm", of=1).table["term"].to_list()
    ['arm=placebo']
    """
    check_fraction("conf_level", conf_level)
    fields = survival_fields(
        time, None, weights=weights, sampling_weights=sampling_weights, offset=offset, cluster=cluster
    )
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    with study.open() as cohort:
        causes = Causes.read(cohort, cause, censored)
        cohort.add(_outcome(cohort, causes, of))
        study = replace(study, fields=tuple(cohort.fields.values()))
        design = Design.read(cohort, formula)
        cohort.collapse()
        design = design.learned(cohort)
        rows, counts = read_rows(cohort, design)
        causes.check_censored(cohort, counts[CENSORED])
        if not counts[FAILED]:
            raise DataError(f"No row has the cause {of!r}. {causes.found(cohort)}")
        start = _warm_start(rows)
        likelihood = likelihood_of(rows)
        maximum = likelihood.maximise(start)
        if start is not None:
            maximum = confirmed(maximum, likelihood.maximise)
        progress.report("Robust variance")
        risks = Risks(likelihood.timeline, likelihood.predictor(maximum.estimate))
        squares = Influence(risks, np.empty(0)).squares(clustered=cohort.has("cluster"))
        fit = FineGrayFit(
            sql=cohort.session.sql,
            loglik=maximum.loglik,
            null_loglik=likelihood.loglik(np.zeros(len(design.columns))),
            conf_level=conf_level,
            of=str(of),
            n_competing=int(counts[COMPETING]) if counts[COMPETING].is_integer() else float(counts[COMPETING]),
            _tally=rows.tally,
            _design=design,
            _maximum=maximum,
            _robust=maximum.covariance @ squares @ maximum.covariance,
            _study=study,
            _fingerprint=rows.fingerprint,
            _means=rows.means,
            _mean_offset=rows.mean_offset,
            _steps=_baseline_steps(risks),
            _last_time=likelihood.timeline.last_time,
        )
    fit._warn()
    return fit


def _outcome(cohort: Cohort, causes: Causes, of: Code) -> Field:
    code, (sql, _) = causes.code(of, "of"), cohort.columns.compile(causes.field)
    if code == causes.censored:
        raise DataError(f"of is {of!r}, which is the code for censoring. Give the code of a cause.")
    failure = f"CASE WHEN {causes.is_not(code, sql)} THEN {COMPETING} ELSE {FAILED} END"
    outcome = f"(CASE WHEN {causes.is_not(causes.censored, sql)} THEN {failure} ELSE {CENSORED} END)"
    return Field("outcome", causes.field.text, "label", outcome)


def _warm_start(rows: ModelRows) -> Floats | None:
    """Coefficients from a sample of a large cohort, if it pins them down."""
    sample = rows.sample()
    if sample is None or not len(rows.centre) or not sample.sum(count_outcomes)[FAILED]:
        return None
    found = likelihood_of(rows, sample).maximise()
    return found.estimate if found.converged else None


def _baseline_steps(risks: Risks) -> Spool:
    hazards = risks.timeline.each(lambda index: risks.hazard(index, means=False))
    steps = (pa.record_batch({"time": hazard.time, "step": hazard.step}) for hazard in hazards)
    return Spool(risks.timeline.risk_sets.budget).extend(steps)
