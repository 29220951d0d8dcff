"""`multistate`: from start-stop rows to the probability of each state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyConnection

from survsql import limits, progress
from survsql.curves.multistate.chain import ORIGIN, Paths
from survsql.curves.multistate.result import COLUMNS, MultiState, probability_steps
from survsql.data.causes import Code
from survsql.data.cohort import Cohort
from survsql.data.fields import Column, Field, Labels, RowValue, survival_fields
from survsql.data.groups import label_names, spread_labels
from survsql.data.reading.sources import takes_where
from survsql.data.reshaping.histories import CENSORED, Histories
from survsql.data.rows.row_output import lasting_budget
from survsql.data.study import Study
from survsql.engine.spool import Spool
from survsql.errors import DataError, check_choice, check_fraction
from survsql.numerics.inference import CONF_TYPES


@takes_where
def multistate(
    source: Any,
    time: Column,
    state: Column,
    *,
    id: Column | None = None,
    entry: Column | None = None,
    censored: Code | None = "censored",
    initial: RowValue = None,
    absorbing: Sequence[str] | None = None,
    group_by: Labels = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    conf_type: str = "log-log",
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> MultiState:
    """Estimate the probability of being in each of several states, by the method of Aalen and Johansen.

    Parameters
    ----------
    source, time, group_by, weights, sampling_weights, conf_type, conf_level, time_decimals, connection
        As for `kaplan_meier`.
    state
        A column or expression of numbers or text: the state that is entered at `time`.
    id
        The subject that a row belongs to. Without it, each row is a subject of its own.
    entry
        When the row starts. By default, a subject's first row starts at 0, and each other where the one before ends.
    censored
        The code of `state` for a row that ends with no change of state; None or "" if there is none. The default is
        what `state_rows` writes and, in a column of numbers, stands for 0.
    initial
        The state that a subject starts in: a column, or one name for everyone. By default it is called "initial".
    absorbing
        The states that cannot be left, after which any row is an error. By default, those that nobody does leave.

    Examples
    --------
    >>> rows = pl.DataFrame({"id": [1, 1, 2, 3], "t": [1, 3, 2, 4], "to": ["ill", "dead", "dead", "none"]})
    >>> found = ss.multistate(rows, "t", "to", id="id", censored="none", initial="well").at(2)
    >>> found.select("state", pl.col("probability").round(2)).rows()
    [('well', 0.33), ('dead', 0.33), ('ill', 0.33)]
    """
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_fraction("conf_level", conf_level)
    fields = survival_fields(
        time, None, entry=entry, weights=weights, sampling_weights=sampling_weights, group_by=group_by
    )
    subject = () if id is None else (Field("id", id, "label"),)
    with Study.of(source, (*fields, *subject), connection=connection, time_decimals=time_decimals).open() as cohort:
        ends = [absorbing] if isinstance(absorbing, Code) else absorbing
        histories = Histories.read(cohort, state, censored, initial, ends)
        names = label_names(cohort, COLUMNS)
        groups = spread_labels(histories.counts.select(pl.col("grp").unique(maintain_order=True)), names)
        paths = _paths(cohort, histories)
        progress.report("Following each subject")
        steps = probability_steps(paths, groups, histories.states, time_decimals)
    named = pl.Series(histories.states)
    transitions = histories.counts.with_columns(
        from_state=named.gather(histories.counts["from_state"]),
        to_state=named.gather(histories.counts["to_state"].replace(CENSORED, None)),
        n=pl.col("n").cast(pl.Float64 if weights else pl.Int64),
    )
    return MultiState(
        sql=cohort.session.sql,
        conf_type=conf_type,
        conf_level=conf_level,
        states=tuple(histories.states),
        absorbing=tuple(histories.states[number] for number in histories.absorbing),
        n_subjects=histories.n_subjects if weights else int(histories.n_subjects),
        n_gaps=histories.n_gaps,
        transitions=spread_labels(transitions, names),
        _tally=cohort.tally,
        _steps=steps,
        _paths=paths,
        _time_label=time,
    )


def _paths(cohort: Cohort, histories: Histories) -> Paths:
    """Where a group's subjects enter at different times, its first states are those at risk at its first transition."""
    session, k = cohort.session, len(histories.states)
    groups = session.store(
        "groups",
        "SELECT grp, (row_number() OVER (ORDER BY grp ASC) - 1)::INTEGER AS stratum,\n"
        "    min(coalesce(entry, 0)) AS earliest, CASE WHEN max(entry) FILTER (is_first) > earliest\n"
        f"        THEN min(time) FILTER (to_state <> {CENSORED}) END AS counted_at\n"
        f"FROM {histories.table} GROUP BY grp",
    )
    rows = f"{histories.table} JOIN {groups} USING (grp)"
    axis = session.store("times", f"SELECT stratum, time FROM {rows} UNION SELECT stratum, {ORIGIN} FROM {groups}")
    ((n_times, n_groups),) = session.rows(f"SELECT count(*), max(stratum) + 1 FROM {axis}")
    if n_groups * k > limits.GROUPS:
        raise DataError(f"{n_groups:,} groups and {k} states make more than {limits.GROUPS:,} curves.")
    Paths.check_size(n_times, k, session.budget)
    places = session.frame(f"SELECT stratum, time::DOUBLE AS time FROM {axis} ORDER BY ALL ASC")
    group, times = places["stratum"].to_numpy(), places["time"].to_numpy()
    found = session.frame(f"SELECT earliest, counted_at FROM {groups} ORDER BY stratum ASC")
    counted_at = np.searchsorted(
        group + 1j * times, np.arange(n_groups) + 1j * found["counted_at"].fill_null(0).to_numpy()
    )
    ordered = session.batches(
        f"SELECT stratum, coalesce(entry, {ORIGIN}) AS entry, time, from_state, to_state, is_first,\n"
        f"    weight, sampling_weight\nFROM {rows} ORDER BY subject ASC, time ASC"
    )
    spool = Spool(lasting_budget(session)).extend(batch for batch in ordered if batch.num_rows)
    spool.budget = session.budget  # few rows were held while DuckDB sorted, and the work on them may use it all
    counted_at[found["counted_at"].is_null().to_numpy()] = -1
    return Paths(spool, group, times, counted_at, k, float(found["earliest"].to_numpy().min()))
