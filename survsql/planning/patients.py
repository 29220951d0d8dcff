"""Reading patients' rows as each trial's O - E and V: those of its log-rank test, or of its 2x2 table."""

from dataclasses import dataclass, replace
from typing import Any

import polars as pl
from duckdb import DuckDBPyConnection

from survsql.data.breaks import as_numbers, rounded
from survsql.data.fields import Field, survival_fields
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError, warn
from survsql.planning.trials import MOST_TRIALS, Trials


@dataclass(frozen=True)
class _Treated(Field):
    @property
    def role(self) -> str:
        return "treatment"


def read_patients(
    source: Any,
    trial: str,
    *,
    treatment: str | None,
    time: str | None,
    event: str | None,
    at: float | None,
    weights: str | None,
    connection: DuckDBPyConnection | None,
) -> Trials:
    """Peto's estimate for each trial: of the log hazard ratio, or with `at` or no `time`, of the log odds ratio."""
    if treatment is None or event is None or (at is not None and time is None):
        raise DataError("For patients' rows, give treatment and event; and time, for hazard ratios or with at.")
    fields = [
        Field("time", time or "1", "time", None if time else "1"),
        *survival_fields("1", event, weights=weights)[1:],
        Field("trial", trial, "label"),
        _Treated("treated", treatment, "event"),
    ]
    outcome, rules = "time, event", []
    if at is not None:
        times = as_numbers(at, name="at").ravel()
        if len(times) != 1 or not 0 <= times[0] < float("inf"):
            raise DataError(f"at must be one finite time, zero or more; got {at!r}.")
        end = literal(float(rounded(times, 9)[0]))
        outcome = f"1 AS time, event * (time <= {end})::INTEGER AS event"
        rules = [Rule(f"event = 0 AND time < {end}", f"censoring before {times[0]:g}")]
    with Study.of(source, fields, connection=connection, rules=rules).open() as cohort:
        cohort.collapse()
        tally = cohort.tally
        select = (
            "-- Each trial's O - E and V.\nSELECT stratum::VARCHAR AS name, observed_minus_expected, variance\n"
            f"FROM _surv_two_group_sums('arms') ORDER BY stratum ASC LIMIT {MOST_TRIALS + 1}"
        )
        arms = f"SELECT trial AS stratum, treated AS grp, entry, {outcome}, weight FROM cohort"
        sums = cohort.session.frame(cohort.query(select, arms=arms))
    if sums.height > MOST_TRIALS:
        raise DataError(f"At most {MOST_TRIALS:,} trials are pooled, and trial {trial!r} makes more.")
    used, empty = sums.filter(pl.col("variance") > 0), sums.filter(pl.col("variance") <= 0)["name"].to_list()
    if used.is_empty():
        raise DataError(f"No trial has events to compare between its two arms. Check treatment {treatment!r}.")
    if empty:
        shown = ", ".join(map(repr, empty[:5])) + ", ..." * (len(empty) > 5)
        warn(f"These trials have no events to compare between two arms, and are left out: {shown}.")
    difference, variance = used.drop("name").to_numpy().T
    counted = replace(tally, n=used.height)
    return Trials(used["name"].to_list(), difference / variance, 1 / variance, counted, cohort.session.sql)
