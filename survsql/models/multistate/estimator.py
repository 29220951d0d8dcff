"""`multistate_cox`: from start-stop rows to a model of each transition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl
from duckdb import DuckDBPyConnection

from survsql.data.causes import Code
from survsql.data.fields import Column, Field, Labels, Names, RowValue, label_fields, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import takes_where
from survsql.data.reshaping.histories import CENSORED, Histories, warn_of_gaps
from survsql.data.study import Study
from survsql.engine.spark.tasks import not_covered
from survsql.errors import DataError, check_choice, check_fraction, quiet
from survsql.fitting.fit import fit_rows, reading, warn_of
from survsql.fitting.groups import by_group
from survsql.models.cox.estimator import WHOLE_WEIGHTS, whole_weights
from survsql.models.multistate.effects import Effects
from survsql.models.multistate.fit import MultiStateCoxFit
from survsql.models.multistate.model import CLOCKS, TIES, MultiStateCox
from survsql.postfit.fit import as_result


@takes_where
@by_group
def multistate_cox(
    source: Any,
    time: Column,
    state: Column,
    formula: Formula,
    *,
    id: Column | None = None,
    entry: Column | None = None,
    censored: Code | None = "censored",
    initial: RowValue = None,
    absorbing: Sequence[str] | None = None,
    shared: Names = None,
    without: Names = None,
    clock: str = "forward",
    of: Code | None = None,
    strata: Labels = None,
    cluster: Labels = None,
    offset: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    ties: str = "efron",
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> MultiStateCoxFit:
    """Fit a Cox model to each transition between states. With a row for each subject, these are competing risks.

    Parameters
    ----------
    source, time, state, id, entry, censored, initial, absorbing, weights, time_decimals, connection
        As for `multistate`.
    formula, strata, cluster, offset, sampling_weights, conf_level
        As for `cox`. Each transition has its own baseline and, by default, its own coefficients.
    shared
        Terms that have one coefficient for all transitions, such as "sex", or for some, such as "age on * -> dead".
    without
        Terms to leave out of some transitions, such as "sex on well -> ill", or "* on well -> ill" for every term.
    clock
        What the baselines depend on: "forward" for the time since the start, or "reset" for the time since the
        subject entered the current state.
    of
        The state whose risk `survival`, `adjusted_curves` and the measures of prediction describe. It must be one
        that nobody leaves. By default, the risk is that of being in any such state.
    ties
        "efron" or "breslow".

    Examples
    --------
    >>> rows = trial.with_columns(cause=pl.col("relapsed") * (1 + pl.col("weeks") % 2))
    >>> ss.multistate_cox(rows, "weeks", "cause", "arm").table.select("from_state", "to_state", "term").rows()
    [('initial', '1', 'arm=placebo'), ('initial', '2', 'arm=placebo')]
    """
    check_choice("clock", clock, CLOCKS)
    check_choice("ties", ties, TIES)
    check_fraction("conf_level", conf_level)
    paths = survival_fields(time, None, entry=entry, weights=weights, sampling_weights=sampling_weights)
    paths += () if id is None else (Field("id", id, "label"),)
    study = Study.of(source, paths, connection=connection, time_decimals=time_decimals)
    if study.source.on_spark:
        raise not_covered()
    with quiet(), study.open() as cohort:  # the fit warns of the rows that it drops
        ends = _listed(absorbing) if absorbing else None
        histories = Histories.read(cohort, state, censored, initial, ends, needs_arrival=clock == "reset")
        starts = cohort.session.rows(f"SELECT DISTINCT from_state FROM {histories.table} WHERE is_first")
        stated = cohort.fields["initial"]
        first = (stated,) if len(starts) > 1 or f"missing {stated.text}" in cohort.tally.dropped else ()
    warn_of_gaps(histories.n_gaps)
    moves = histories.counts.filter(pl.col("to_state") != CENSORED).select("from_state", "to_state").rows()
    if not moves:
        raise DataError(f"There are no transitions: every row of state {state!r} has the code for censoring.")
    start = None if len(starts) > 1 else starts[0][0]
    model = MultiStateCox(tuple(histories.states), tuple(moves), histories.censored, id is not None, start, clock, ties)
    cluster = id if cluster is None and sampling_weights is not None else cluster
    others = (*survival_fields(time, None, offset=offset, strata=strata)[1:], *label_fields("cluster", cluster))
    rules = [whole_weights(weights, WHOLE_WEIGHTS)] if weights is not None and ties != "breslow" else []
    study = Study.of(study.source, (*paths, *first, *others), rules=rules, time_decimals=time_decimals)
    with study.open() as cohort:
        model.add_outcome(cohort, state)
        study = replace(study, fields=tuple(cohort.fields.values()))
    with reading(model, study, [formula]) as (designs, rows):
        effects = Effects.of(designs[0], model.named_moves, _listed(shared), _listed(without))
        fitted = fit_rows(replace(model.asked(of, None), effects=effects), designs, rows, conf_level)
    warn_of(fitted)
    return as_result(MultiStateCoxFit, fitted)


def _listed(given: Any) -> list[str]:
    return [] if given is None else [str(given)] if isinstance(given, Code) else list(map(str, given))
