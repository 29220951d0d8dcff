"""The same model written for hazards or for odds, with the covariance by the delta method."""

from dataclasses import replace

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.errors import DataError, check_choice
from survsql.fitting.state import FitState
from survsql.models.parametric.families import FAMILIES, Family
from survsql.postfit.inference.tables import coefficient_table

RATIOS = {"aft": "time_ratio", "ph": "hazard_ratio", "po": "odds_ratio", "probit": "ratio"}
TITLES = {
    "aft": "accelerated failure time",
    "ph": "proportional hazards",
    "po": "proportional odds",
    "probit": "probit",
}


def check_form(form: str, family: Family) -> None:
    """Refuse a form that the family does not have."""
    check_choice("form", form, ("aft", "ph", "po"))
    if form not in family.forms:
        others = ", ".join(name for name, other in FAMILIES.items() if form in other.forms)
        raise DataError(f"The {family.name} model has no {form!r} form. These have: {others}.")


def as_log_hazards(estimate: Floats, family: Family) -> tuple[Floats, Floats]:
    """An accelerated model's parameters in its other form, and their Jacobian: -b / sigma, and -log sigma.

    They are of the Weibull's log cumulative hazard, or of the log-logistic's log odds of having had the event.
    """
    shape = np.exp(-estimate[-1]) if family.shapes else 1.0
    changed, jacobian = -shape * estimate, -shape * np.eye(len(estimate))
    if family.shapes:
        jacobian[:, -1] = -changed
        changed[-1], jacobian[-1, -1] = -estimate[-1], -1.0
    return changed, jacobian


def reexpressed(state: FitState, family: Family, form: str) -> pl.DataFrame:
    """The table of an accelerated model in another form."""
    (changed, jacobian), names, infinite = (
        as_log_hazards(state.maximum.estimate, family),
        state.names,
        state.maximum.infinite,
    )
    if family.shapes:
        names, infinite = [*names[:-1], "log_shape"], infinite | (infinite[-1] & state.maximum.free)
    maximum = replace(state.maximum, estimate=changed, infinite=infinite)
    table = coefficient_table(replace(state, maximum=maximum, robust=jacobian @ state.variance @ jacobian.T))
    return table.with_columns(term=pl.Series(names)).rename({state.model.ratio: RATIOS[form]}).filter(state.in_model)
