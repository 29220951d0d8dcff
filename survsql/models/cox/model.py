"""`cox`: from arguments to a fitted model."""

from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql.data.cohort import Cohort, Study
from survsql.data.design import Design
from survsql.data.fields import Labels, label_fields, survival_fields
from survsql.data.formula import Formula
from survsql.data.model_rows import ModelRows
from survsql.errors import DataError, check_choice, check_fraction, count_of
from survsql.models.cox.estimation import TIES, design_rows, estimate, whole_weights
from survsql.models.cox.exact import EXACT_TIES
from survsql.models.cox.fit import CoxFit, FrailtyFit
from survsql.models.cox.frailty.likelihood import FrailtyLikelihood, Groups, read_groups

_WHOLE_WEIGHTS = (
    "Weights count identical rows, and Efron's and exact ties need whole counts. For survey or inverse-probability "
    "weights use sampling_weights; otherwise use ties='breslow'."
)


def cox(
    source: Any,
    time: str,
    event: str,
    formula: Formula,
    *,
    entry: str | None = None,
    strata: Labels = None,
    cluster: Labels = None,
    offset: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    ties: str = "efron",
    firth: bool = False,
    frailty: Labels = None,
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> CoxFit:
    """Fit Cox's proportional-hazards model.

    Parameters
    ----------
    source, time, event, entry, weights, time_decimals, connection
        As for `kaplan_meier`. With start-stop rows, `entry` is the start and `time` the stop.
    formula
        The covariates, such as ``"age + C(stage) * sex + log(bili)"``, or a list of column names.
    strata
        Groups that share the coefficients, each with a baseline hazard of its own.
    cluster
        Rows that are not independent, such as one subject's. The variance is then the robust one.
    offset
        A known part of the log hazard.
    sampling_weights
        Inverse probabilities of selection or of treatment. The variance is then the robust one.
    ties
        "efron", "breslow", "exact-marginal" (SAS's EXACT) or "exact-discrete" (R's "exact").
    firth
        Penalise the likelihood as Firth proposed, which keeps every coefficient finite.
    frailty
        Groups whose members share an unobserved, gamma-distributed multiple of the hazard.
    conf_level
        The level of the limits for the hazard ratios.

    Examples
    --------
    >>> fit = ss.cox(trial, "weeks", "relapsed", "C(arm, ref='placebo')")
    >>> round(fit.table["hazard_ratio"][0], 4)
    0.2076
    """
    if ties == "exact":
        raise DataError("Programs differ on ties='exact': use 'exact-discrete' for R's, or 'exact-marginal' for SAS's.")
    check_choice("ties", ties, TIES)
    check_fraction("conf_level", conf_level)
    fields = survival_fields(
        time,
        event,
        entry=entry,
        weights=weights,
        sampling_weights=sampling_weights,
        offset=offset,
        strata=strata,
        cluster=cluster,
    )
    rules = [whole_weights(weights, _WHOLE_WEIGHTS)] if weights is not None and ties != "breslow" else []
    fields += label_fields("frailty", frailty)
    study = Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals)
    return fit_study(study, formula, ties, firth, conf_level)


def fit_study(study: Study, formula: Formula, ties: str, firth: bool, conf_level: float) -> CoxFit:
    """Fit a formula to a study's rows."""
    with study.open() as cohort:
        if cohort.has("frailty"):
            _refuse_with_frailty(cohort, ties, firth)
        design = Design.read(cohort, formula)
        cohort.collapse()
        design = design.learned(cohort)
        groups = read_groups(cohort, len(design.columns)) if cohort.has("frailty") else None
        rows = design_rows(cohort, design)
        if not rows.tally.n_events:
            event = cohort.fields["event"].text
            raise DataError(f"There are no events in {count_of(rows.tally.n, 'row')}. Check event {event!r}.")
        fit = (CoxFit if groups is None else FrailtyFit)(
            **(estimate(rows, ties, bool(firth)) if groups is None else _estimate_frailty(rows, ties, groups)),
            sql=cohort.session.sql,
            conf_level=conf_level,
            ties=ties,
            _tally=rows.tally,
            _design=design,
            _study=study,
            _fingerprint=rows.fingerprint,
            _means=rows.means,
            _mean_offset=rows.mean_offset,
        )
    fit._warn()
    return fit


def _refuse_with_frailty(cohort: Cohort, ties: str, firth: bool) -> None:
    others = {
        "exact ties": ties in EXACT_TIES,
        "firth": firth,
        "cluster": cohort.has("cluster"),
        "sampling_weights": cohort.has("sampling_weight"),
    }
    if given := [name for name, is_given in others.items() if is_given]:
        raise DataError(f"frailty cannot be used with {' or '.join(given)}.")


def _estimate_frailty(rows: ModelRows, ties: str, groups: Groups) -> dict[str, Any]:
    likelihood = FrailtyLikelihood(rows, ties, groups)
    found = likelihood.fit()
    names = {item.name: item.text for item in rows.cohort.labels("frailty")}
    names = {name: f"{text}_group" if text in ("n_event", "frailty") else text for name, text in names.items()}
    table = rows.cohort.session.frame(f"FROM {groups.table} ORDER BY {' ASC, '.join(names)} ASC")
    return {
        "loglik": found.coefficients.loglik,
        "null_loglik": likelihood.null_loglik,
        "frailty_variance": found.variance,
        "frailty_std_err": found.std_err,
        "frailty_statistic": max(2 * (found.coefficients.loglik - found.without_frailty), 0.0),
        "_maximum": found.coefficients,
        "_frailties": table.rename(names).with_columns(frailty=pl.Series(np.exp(found.effects))),
    }
