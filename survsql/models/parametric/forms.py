"""The same model written for hazards or for odds, with the covariance by the delta method."""

from dataclasses import replace

import numpy as np
import polars as pl

from survsql.errors import DataError, check_choice
from survsql.models.parametric.families import Family
from survsql.postfit.fit import Fit

# For each form: the name of its ratio, and the families that have it.
FORMS = {
    "aft": ("time_ratio", ("exponential", "weibull", "lognormal", "loglogistic", "gamma", "generalised-gamma")),
    "ph": ("hazard_ratio", ("exponential", "weibull", "gompertz", "piecewise-exponential")),
    "po": ("odds_ratio", ("loglogistic",)),
}
TITLES = {"aft": "accelerated failure time", "ph": "proportional hazards", "po": "proportional odds"}
NOT_LOGARITHMS = ("shape", "slope")  # parameters whose exponential means nothing


def own_form(family: Family) -> str:
    """The form in which a family is fitted."""
    return "aft" if family.accelerated else "ph"


def check_form(form: str, family: Family) -> None:
    """Refuse a form that the family does not have."""
    check_choice("form", form, FORMS)
    if family.name not in FORMS[form][1]:
        raise DataError(f"The {family.name} model has no {form!r} form. These have: {', '.join(FORMS[form][1])}.")


def without_false_ratios(table: pl.DataFrame, ratio: str, family: Family) -> pl.DataFrame:
    """A table of coefficients, with NULL for the ratio of a last parameter that is not a logarithm."""
    if not family.shapes or family.shapes[-1] not in NOT_LOGARITHMS:
        return table
    earlier = pl.int_range(pl.len()) < pl.len() - 1
    return table.with_columns(pl.when(earlier).then(pl.col(name)).alias(name) for name in (ratio, "lower", "upper"))


def reexpressed(fit: Fit, family: Family, form: str) -> pl.DataFrame:
    """The table of an accelerated model in another form. Its coefficients are -b / sigma, and log_shape -log sigma.

    They are of the Weibull's log cumulative hazard, or of the log-logistic's log odds of having had the event.
    """
    estimate, names, infinite = fit._maximum.estimate, fit._names, fit._maximum.infinite
    shape = np.exp(-estimate[-1]) if family.shapes else 1.0
    changed, jacobian = -shape * estimate, -shape * np.eye(len(estimate))
    if family.shapes:
        jacobian[:, -1] = -changed
        changed[-1], jacobian[-1, -1] = -estimate[-1], -1.0
        names, infinite = [*names[:-1], "log_shape"], infinite | (infinite[-1] & fit._maximum.free)
    maximum = replace(fit._maximum, estimate=changed, infinite=infinite)
    table = replace(fit, _maximum=maximum, _robust=jacobian @ fit._variance @ jacobian.T)._coefficients
    return table.with_columns(term=pl.Series(names)).filter(fit._in_model).rename({fit._RATIO: FORMS[form][0]})
