"""`recurrent`: Cox models for repeated events."""

from dataclasses import replace
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from survsql.data.fields import Column, Field, Labels, label_fields, survival_fields
from survsql.data.formula.terms import Formula
from survsql.data.reading.sources import takes_where
from survsql.data.reshaping.episodes import MODELS, lay_out
from survsql.data.study import Study
from survsql.errors import DataError, check_choice
from survsql.fitting.groups import by_group
from survsql.fitting.state import state_of
from survsql.models.cox.estimator import cox
from survsql.models.cox.fit import CoxFit
from survsql.postfit.fit import as_result
from survsql.results import result


@result
class RecurrentFit(CoxFit):
    """A Cox model for repeated events. `n` counts the rows of `layout`. It is saved as a Cox model of their columns.

    Attributes
    ----------
    model
        Which model it is.
    layout
        The rows that it was fitted to, as a lazy relation: the source's columns, then `start, stop, event,
        event_number`. A name that the source has too gets an underscore after it.
    """

    model: str
    layout: DuckDBPyRelation

    def _title(self) -> str:
        return f"{MODELS[self.model]}: {super()._title()}"


@takes_where
@by_group
def recurrent(
    source: Any,
    time: Column,
    event: Column,
    formula: Formula,
    *,
    id: Column,
    model: str = "andersen-gill",
    entry: Column | None = None,
    per_event: bool = False,
    max_events: int | None = None,
    strata: Labels = None,
    cluster: Labels = None,
    offset: Column | None = None,
    sampling_weights: Column | None = None,
    ties: str = "efron",
    conf_level: float = 0.95,
    time_decimals: int | None = 9,
    connection: DuckDBPyConnection | None = None,
) -> RecurrentFit:
    """Fit a Cox model to repeated events, with a variance that is robust to their dependence.

    Parameters
    ----------
    source, time, event, id
        A row for each event and for each end of observation, with its time since the subject's origin.
    model
        "andersen-gill": one baseline hazard. "pwp-total" and "pwp-gap" (Prentice, Williams and Peterson): a baseline
        for the k-th event, among those who have had k - 1, timed from the origin or from the last event.
        "wlw" (Wei, Lin and Weissfeld): a baseline for the k-th event, among all who have not had it yet.
    entry
        Where each row starts. By default, where the subject's previous one ends, and at 0 for the first.
    per_event
        Give every covariate a separate effect on the first event, the second, and so on.
    max_events
        Follow each subject only up to this event.
    cluster
        Units that hold whole subjects, such as families. By default, `id`.
    formula, strata, offset, sampling_weights, ties, conf_level, time_decimals, connection
        As for `cox`.

    Examples
    --------
    >>> visits = pl.DataFrame({"id": [1, 1, 1, 2, 2, 3], "day": [3, 9, 12, 5, 14, 10], "ill": [1, 1, 0, 1, 0, 0]})
    >>> fit = ss.recurrent(visits, "day", "ill", None, id="id", model="pwp-gap")
    >>> fit.layout.filter("id = 1").order("day ASC").select("stop", "event_number").fetchall()
    [(3.0, 1), (6.0, 2), (3.0, 3)]
    """
    check_choice("model", model, MODELS)
    check_choice("ties", ties, ("efron", "breslow"))
    if max_events is not None and (isinstance(max_events, bool) or max_events not in range(1, 2**31)):
        raise DataError(f"max_events must be a whole number, 1 or more; got {max_events!r}.")
    if per_event and model == "andersen-gill":
        raise DataError(
            "Andersen-Gill's model does not tell events apart. For per_event use pwp-total, pwp-gap or wlw."
        )
    fields = (*survival_fields(time, event, entry=entry), Field("id", id, "label"))
    study = Study.of(source, fields, connection=connection, time_decimals=time_decimals)
    layout = lay_out(study, model, max_events, formula if per_event else None)
    start, stop, failed, number = layout.names
    fit = cox(
        layout.rows,
        stop,
        failed,
        layout.by_event or formula,
        entry=start,
        strata=[item.text for item in label_fields("stratum", strata)] + [number] * (model != "andersen-gill"),
        cluster=id if cluster is None else cluster,
        offset=offset,
        sampling_weights=sampling_weights,
        ties=ties,
        conf_level=conf_level,
        time_decimals=time_decimals,
    )
    state = state_of(fit)
    tally = replace(state.tally, dropped={**layout.dropped, **fit.dropped})
    return as_result(RecurrentFit, replace(state, tally=tally), model=model, layout=layout.rows)
