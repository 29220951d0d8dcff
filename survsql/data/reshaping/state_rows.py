"""`state_rows`: a row for each subject into a row for each step of their path, by the macro of `50_states.sql`."""

from collections.abc import Mapping
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.fields import Column, Field
from survsql.data.reading.sources import takes_where
from survsql.data.reshaping.derived import carry_columns, making_room, open_lasting, select_list
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.engine.quoting import literal
from survsql.errors import DataError

_ADDED = {"start": "_surv_start", "stop": "_surv_stop", "state": "_surv_state"}


@takes_where
def state_rows(
    source: Any,
    time: Column,
    states: Mapping[str, Column],
    *,
    censored: str = "censored",
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> DuckDBPyRelation:
    """Make the rows that `multistate` takes, from a column for the time at which each state was entered.

    Parameters
    ----------
    source, time_decimals, connection
        As for `kaplan_meier`.
    time
        The end of each subject's follow-up.
    states
        For each state's name, a column or an expression with the time at which it was entered, or NULL if it never
        was. Of several states with the same time, only the last listed is entered, so list death last.
    censored
        The `state` of a last row that ends with no transition.

    Returns
    -------
    A lazy relation, in no order: the source's columns, then `start, stop, state`.

    Examples
    --------
    >>> patients = pl.DataFrame({"days": [50, 30], "died": [1, 0], "relapse": [20, None]})
    >>> rows = ss.state_rows(patients, "days", {"relapsed": "relapse", "dead": "CASE WHEN died = 1 THEN days END"})
    >>> rows.select("start, stop, state").order("stop").fetchall()
    [(0.0, 20.0, 'relapsed'), (0.0, 30.0, 'censored'), (20.0, 50.0, 'dead')]
    """
    if not isinstance(states, Mapping) or not states or censored in states:
        raise DataError(f"states must give a time for each state's name, none of them {censored!r}; got {states!r}.")
    entered = [Field(f"states_{i}", text, "time", optional=True) for i, text in enumerate(states.values())]
    rules = [rule for item in entered for rule in _rules(item)]
    fields = (Field("time", time, "time"), *entered)
    study = Study.of(source, fields, connection=connection, rules=rules, time_decimals=time_decimals)
    with open_lasting(study) as (cohort, session):
        kept = making_room(carry_columns(cohort), _ADDED)
        cohort.tally  # noqa: B018 (it raises for bad values)
        times = ", ".join(f"nullif({item.name}, 'nan')" for item in entered)
        subjects = f"SELECT {', '.join(kept.values())}, time AS _surv_exit, [{times}] AS _surv_times FROM cohort"
        rows = f"_surv_state_rows('subjects', {literal(list(map(str, states)))}, {literal(str(censored))})"
        return session.lasting(cohort.query(f"SELECT {select_list(kept | _ADDED)} FROM {rows}", subjects=subjects))


def _rules(item: Field) -> list[Rule]:
    name = f"nullif({item.name}, 'nan')"
    return [
        Rule(f"{name} > time", f"{item.described} is after the end of follow-up", "Make it NULL, or check time.", name),
        Rule(f"{name} = 0", f"{item.described} is 0", "A state that is held from the start is an initial state.", name),
    ]
