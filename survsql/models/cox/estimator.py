"""`cox`: from arguments to a fitted model."""

from typing import Any

from duckdb import DuckDBPyConnection

from survsql.data.fields import Column, Labels, label_fields, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.landmark import takes_survived_to
from survsql.data.reading.sources import takes_where
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.errors import DataError, check_choice
from survsql.fitting.fit import fit
from survsql.fitting.groups import by_group
from survsql.models.cox.fit import CoxFit, FrailtyFit
from survsql.models.cox.frailty.model import Frailty
from survsql.models.cox.model import TIES, Cox
from survsql.postfit.fit import as_result

WHOLE_WEIGHTS = (
    "Weights count identical rows, and Efron's and exact ties need whole counts. For survey or inverse-probability "
    "weights use sampling_weights; otherwise use ties='breslow'."
)


@takes_where
@takes_survived_to
@by_group
def cox(
    source: Any,
    time: Column,
    event: Column,
    formula: Formula,
    *,
    entry: Column | None = None,
    strata: Labels = None,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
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
    rules = [whole_weights(weights, WHOLE_WEIGHTS)] if weights is not None and ties != "breslow" else []
    shared = label_fields("frailty", frailty)
    study = Study.of(source, fields + shared, connection=connection, rules=rules, time_decimals=time_decimals)
    model, kind = (Frailty, FrailtyFit) if shared else (Cox, CoxFit)
    return as_result(kind, fit(model(ties, bool(firth)), study, [formula], conf_level))


def whole_weights(text: str, remedy: str) -> Rule:
    """A rule that refuses fractional frequencies."""
    return Rule(
        "frequency > 0 AND isfinite(frequency) AND frequency <> floor(frequency)",
        f"weights {text!r} is not a whole number",
        remedy,
        "raw_frequency",
    )
