"""Reading a table of trials as log hazard ratios and their variances."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection

from survsql.arrays import Floats
from survsql.data.fields import Field
from survsql.data.rules import Rule, Tally
from survsql.data.study import Study
from survsql.errors import DataError, warn
from survsql.numerics.inference import critical_value

MOST_TRIALS = 100_000

_AS_PUBLISHED = "Check those rows against the publications."
# The ways to give a trial's result, and the rules of each.
_FORMS = {
    ("observed_minus_expected", "variance"): [
        Rule("variance < 0", "variance is negative", _AS_PUBLISHED, "variance"),
        Rule(
            "variance = 0 AND abs(observed_minus_expected) BETWEEN 1e-9 AND 1e308",
            "variance is 0 but observed_minus_expected is not",
            _AS_PUBLISHED,
            "observed_minus_expected",
        ),
        Rule("variance = 0", "zero variance"),
    ],
    ("log_hazard_ratio", "std_err"): [Rule("std_err <= 0", "std_err is not above 0", _AS_PUBLISHED, "std_err")],
    ("hazard_ratio", "lower", "upper"): [
        Rule(
            "least(hazard_ratio, lower, upper) <= 0",
            "a hazard ratio or a limit is not above 0",
            "For logarithms, give log_hazard_ratio and std_err.",
            "least(hazard_ratio, lower, upper)",
        ),
        Rule(
            "isfinite(hazard_ratio + lower + upper) AND NOT (hazard_ratio BETWEEN lower AND upper AND lower < upper)",
            "hazard_ratio is not between lower and upper",
            _AS_PUBLISHED,
            "format('{} ({} to {})', hazard_ratio, lower, upper)",
        ),
    ],
}
_LOPSIDED = 0.25  # of the half-width; further from the centre than rounding usually puts an estimate


@dataclass(frozen=True)
class Trials:
    """Each trial's name, log hazard ratio and its variance, in the order of the names."""

    names: list[str]
    coef: Floats
    variance: Floats
    tally: Tally
    sql: str


def read_trials(
    source: Any,
    trial: str,
    columns: Mapping[str, str | None],
    reported_level: float | None,
    connection: DuckDBPyConnection | None,
) -> Trials:
    """`columns` has the user's text, or None, for each column of every form."""
    given = {name: text for name, text in columns.items() if text is not None}
    form = next((form for form in _FORMS if set(form) == set(given)), None)
    if form is None:
        raise DataError(
            "Give observed_minus_expected and variance; or log_hazard_ratio and std_err; or hazard_ratio, lower and "
            f"upper. Got {', '.join(given) or 'none of them'}."
        )
    if reported_level is not None and "lower" not in form:
        raise DataError("reported_level is the level of lower and upper, which are not given.")
    fields = [Field("trial", trial, "label"), *(Field(name, given[name], "number") for name in form)]
    with Study.of(source, fields, connection=connection, rules=_FORMS[form]).open() as cohort:
        cohort.collapse()
        tally = cohort.tally
        if tally.n > MOST_TRIALS:
            raise DataError(f"There are {tally.n:,} rows, and at most {MOST_TRIALS:,} are pooled. Give one per trial.")
        select = (
            f"SELECT trial::VARCHAR AS name, sum(copies) OVER (PARTITION BY trial) > 1 AS repeated, {', '.join(form)}"
        )
        rows = cohort.session.frame(cohort.query(f"{select} FROM cohort ORDER BY trial ASC"))
    if rows["repeated"].any():
        raise DataError(
            f"The trial {rows.filter('repeated')['name'][0]!r} has more than one row. Give one row for each trial, "
            "and the result of the same arm in all."
        )
    names, values = rows["name"].to_list(), rows.select(form).to_numpy().T
    with np.errstate(all="ignore"):
        if "variance" in form:
            coef, variance = values[0] / values[1], 1 / values[1]
        elif "std_err" in form:
            coef, variance = values[0], values[1] ** 2
        else:
            coef, variance = _from_limits(names, np.log(values), 0.95 if reported_level is None else reported_level)
    if (wild := ~((abs(coef) < 1e50) & (variance > 1e-50) & (variance < 1e50))).any():
        raise DataError(f"The result of the trial {names[wild.argmax()]!r} is out of all range. {_AS_PUBLISHED}")
    return Trials(names, coef, variance, tally, cohort.session.sql)


def _from_limits(names: list[str], logs: Floats, level: float) -> tuple[Floats, Floats]:
    """Wald limits lie equally far on each side of the estimate, on the log scale."""
    coef, lower, upper = logs
    half = (upper - lower) / 2
    if len(odd := np.flatnonzero(abs(lower + half - coef) > _LOPSIDED * half)):
        warn(
            f"The limits of {', '.join(repr(names[i]) for i in odd[:5])}{', ...' * (len(odd) > 5)} are not symmetric "
            "about the hazard ratio on the log scale, so the standard error is doubtful. Look for a misprint."
        )
    return coef, (half / critical_value(level)) ** 2
