"""`pseudo_values`: each row's share in an estimate, by the infinitesimal jackknife.

Every kind is a sum over event times s of g(s) dF(s), where F is the Aalen-Johansen incidence of one cause or of any.
For the incidence at t, g is 1 up to t; for the time lost before t, it is t - s. Survival and the restricted mean are
1 and t less those. With n at risk, d failing, and R(s) the part of the sum that comes after s, the derivative by a
row's weight is the sum over s of

    g(s) S(s-) / n  [dN_cause(s) - Y(s) d_cause / n]  -  R(s) / (n - d)  [dN(s) - Y(s) d / n].

The macros of `61_pseudo_values.sql` make the sums.
"""

from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql import progress
from survsql.causal.carried import carry
from survsql.curves.steps import read_times
from survsql.data.causes import Causes, Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Labels, Times, survival_fields
from survsql.data.reading.sources import derived_from, takes_where
from survsql.data.reshaping.derived import select_list
from survsql.data.rows.row_output import row_relation, with_tally
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.engine.spark.tasks import not_covered
from survsql.errors import DataError, check_choice, warn

# For each kind, the estimate that a value of the sum gives.
_KINDS = {
    "survival": "1 - v.total",
    "incidence": "v.total",
    "restricted-mean": "v.horizon - v.total",
    "time-lost": "v.total",
}
_MOST_TIMES = 1_000


@takes_where
def pseudo_values(
    source: Any,
    time: Column,
    event: Column,
    *,
    times: Times,
    kind: str = "survival",
    of: Code | None = None,
    censored: Code | None = 0,
    group_by: Labels = None,
    entry: Column | None = None,
    weights: Column | None = None,
    keys: Labels = None,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Each subject's pseudo-value at each of `times`: the source's columns, then `horizon` and `pseudo_value`.

    A pseudo-value stands in for an outcome that censoring may hide, so it can be averaged or regressed on covariates.
    It is the estimate plus n times the subject's influence on it, as in R's `pseudo`. Each row is one subject.

    Parameters
    ----------
    source, time, entry, weights, time_decimals, connection
        As for `kaplan_meier`.
    event
        Whether follow-up ended in the event. With `of`, it is a column of causes.
    times
        The times of the estimates, or the horizons of the means.
    kind
        "survival", "incidence", "restricted-mean", or "time-lost": the area under the incidence.
    of, censored
        With competing risks, the cause whose "incidence" or "time-lost" is wanted, and the code for censoring.
    group_by
        Each group has its own curve. Group by anything that censoring depends on.
    keys
        The columns to carry along. By default, all of them. Together they should identify each row, for a join.

    Examples
    --------
    >>> values = ss.causal.pseudo_values(trial, "weeks", "relapsed", times=10, group_by="arm").pl()
    >>> values.group_by("arm").agg(pl.col("pseudo_value").mean().round(4)).sort("arm").rows()
    [('6-MP', 0.7529), ('placebo', 0.381)]
    """
    check_choice("kind", kind, _KINDS)
    if of is not None and kind not in ("incidence", "time-lost"):
        raise DataError(f"One cause has no {kind}. With `of`, give kind='incidence' or kind='time-lost'.")
    fields = survival_fields(time, event if of is None else None, entry=entry, weights=weights, group_by=group_by)
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    horizons = read_times(times, time_decimals).tolist()
    if not 0 < len(horizons) <= _MOST_TIMES or horizons[0] < 0:
        raise DataError(f"times must be 1 to {_MOST_TIMES:,} numbers, zero or more; got {times!r}.")
    if study.source.on_spark:
        raise not_covered()
    with study.open() as cohort:
        session, is_area = cohort.session, kind in ("restricted-mean", "time-lost")
        kept, doubts = carry(cohort, keys, ("horizon", "pseudo_value"))
        for doubt in doubts:
            warn(doubt)
        rows = _stored_rows(cohort, event, of, censored, list(kept.values()))
        progress.report("Counting")
        risk_sets = session.store("risk_sets", f"FROM _surv_pseudo_risk_sets('{rows}')")
        _check_follow_up(cohort, risk_sets, horizons[-1])
        influence = session.store(
            "influence", f"FROM _surv_pseudo_influence('{risk_sets}', {literal(horizons)}, {is_area})"
        )
        values = session.store("values", f"FROM _surv_pseudo_sums('{rows}', '{influence}', {entry is not None})")
        listed = select_list(kept | {"horizon": "v.horizon", "pseudo_value": _KINDS[kind]})
        select = (
            f"SELECT {listed} FROM {rows} AS r JOIN {values} AS v USING (place) ORDER BY r.place ASC, v.horizon ASC"
        )
        types = {name: cohort.types[field] for name, field in kept.items()}
        found = derived_from(cohort.columns, row_relation(session, session.batches(select), types))
        return with_tally(found, cohort.tally)


def _stored_rows(cohort: Cohort, event: str, of: Code | None, censored: Code | None, carried: list[str]) -> str:
    """A table of the checked rows, with their `place`, and `of_cause` for the failures that are counted."""
    causes = None if of is None else Causes.read(cohort, event, censored)
    counted = "event = 1" if causes is None else f"event = 1 AND NOT ({causes.is_not(causes.code(of, 'of'))})"
    tally = cohort.tally
    listed = ", ".join(["grp", "time", "entry", "event", "weight", f"({counted})::INTEGER AS of_cause", *carried])
    rows = cohort.session.store("rows", cohort.query(f"SELECT row_number() OVER () AS place, {listed} FROM cohort"))
    if causes is not None:
        causes.check_censored(cohort, tally.n - tally.n_events)
        if not cohort.session.rows(f"SELECT 1 FROM {rows} WHERE of_cause = 1 LIMIT 1"):
            raise DataError(f"No row fails of the cause {of!r}. {causes.found(cohort)}")
    return rows


def _check_follow_up(cohort: Cohort, risk_sets: str, latest: float) -> None:
    """A curve is unknown after its last follow-up, unless it has reached zero."""
    ((end,),) = cohort.session.rows(
        f"SELECT min(last) FROM (SELECT max(time) AS last FROM {risk_sets} GROUP BY grp HAVING NOT bool_or(all_fail))"
    )
    if end is not None and latest > end:
        where = " in one of the groups" * cohort.has("group")
        raise DataError(f"times goes up to {latest:g}, but follow-up ends at {end!r}{where}. Ask for no later time.")
