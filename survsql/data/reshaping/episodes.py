"""Repeated events, laid out as the start-stop rows that each model needs."""

from collections.abc import Mapping
from dataclasses import dataclass

from duckdb import DuckDBPyRelation

from survsql import limits
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula
from survsql.data.reshaping.derived import carry_columns, open_lasting, select_list, unused
from survsql.data.study import Study
from survsql.engine.quoting import is_nan, literal
from survsql.errors import DataError, count_of, quiet, warn

MODELS = {
    "andersen-gill": "Andersen-Gill",
    "pwp-total": "Prentice-Williams-Peterson, total time",
    "pwp-gap": "Prentice-Williams-Peterson, gap time",
    "wlw": "Wei-Lin-Weissfeld",
}
MOST_EVENTS = 50  # where each event number costs a copy of the rows or of the covariates


@dataclass(frozen=True)
class Layout:
    """The rows, the names of their start, stop, event and event number, and what was left out."""

    rows: DuckDBPyRelation
    names: tuple[str, ...]
    by_event: list[str]  # a column for each covariate and event number, if they were asked for
    dropped: Mapping[str, int]


def lay_out(study: Study, model: str, max_events: int | None, per_event: Formula) -> Layout:
    """Number each subject's events, before any row is dropped for its covariates, and set the model's clock."""
    with open_lasting(study) as (cohort, session):
        kept, design = carry_columns(cohort), Design.read(cohort, per_event)
        with quiet():
            cohort.tally  # noqa: B018 (it raises)
            design = design.learned(cohort)
        # Unless each row stands on its own, one unknown time or event leaves the subject's whole history unknown.
        alone = model == "andersen-gill" and cohort.has("entry") and max_events is None
        steps = _numbered(cohort, alone, max_events)
        dropped, last = _counted(cohort, steps, max_events)
        if (model == "wlw" or design.columns) and last > MOST_EVENTS:
            raise DataError(f"A subject has {last:,} events; the limit here is {MOST_EVENTS}. Set max_events.")
        if last * len(design.columns) > limits.MODEL_COLUMNS:
            raise DataError(f"per_event makes over {limits.MODEL_COLUMNS:,} coefficients. Set max_events.")
        # With "wlw" a row is at risk of its own event, and of every later one.
        numbers = f"unnest(range(number, {last + 1}))" if model == "wlw" else "number"
        steps["laid_out"] = f"SELECT *, {numbers} AS k FROM sorted WHERE reason IS NULL"
        clock = "_surv_round({} - last_event, " + literal(study.time_decimals) + ")" if model == "pwp-gap" else "{}"
        own = {
            "start": clock.format("start"),
            "stop": clock.format("time"),
            "event": "(event = 1 AND k = number)::INTEGER",
            "event_number": "k",
        }
        own = {unused(name, kept): sql for name, sql in own.items()}
        by_event = {
            unused(f"{column.name}:event={k}", kept): f"CASE WHEN complete THEN ({column.sql}) * (k = {k})::INTEGER END"
            for column in design.columns
            for k in range(1, last + 1)
        }
        rows = session.lasting(cohort.unfiltered(f"SELECT {select_list(kept | by_event | own)} FROM laid_out", **steps))
    return Layout(rows, tuple(own), list(by_event), dropped)


def _numbered(cohort: Cohort, alone: bool, max_events: int | None) -> dict[str, str]:
    """Steps that end in `sorted`, where `reason` says why a row is left out."""
    outcome = [name for name in ("entry", "time", "event") if cohort.has(name)]
    covariates = [item.name for item in cohort.labels("covariate")]
    unknown = "unknown" if alone else "bool_or(unknown) OVER (PARTITION BY id)"
    texts = " or ".join(cohort.fields[name].text for name in outcome)
    reasons = {
        f"missing {cohort.fields['id'].text}": "_surv_label_missing(id)",
        f"missing {texts}" + ("" if alone else " somewhere in the subject's history"): "broken",
        **({} if max_events is None else {f"an event number above {max_events}": f"number > {max_events}"}),
    }
    cases = "".join(f"\n    WHEN {condition} THEN {literal(reason)}" for reason, condition in reasons.items())
    return {
        "marked": (
            f"SELECT *, {' OR '.join(f'{name} IS NULL OR {is_nan(name)}' for name in outcome)} AS unknown,\n"
            f"    {' AND '.join(f'NOT _surv_label_missing({name})' for name in covariates) or 'true'} AS complete\n"
            "FROM checked"
        ),
        "numbered": f"SELECT *, {unknown} AS broken FROM _surv_event_numbers('marked')",
        "sorted": f"SELECT *, coalesce(entry, last_exit) AS start, CASE{cases} END AS reason FROM numbered",
    }


def _counted(cohort: Cohort, steps: dict[str, str], max_events: int | None) -> tuple[dict[str, int], int]:
    """The rows left out, by reason, and the highest number of an event. Refuses rows that overlap."""
    found = cohort.session.rows(
        cohort.unfiltered(
            "SELECT reason, count(*), max(number) FILTER (event = 1), count(*) FILTER (start < last_exit),\n"
            "    min(id::VARCHAR) FILTER (start < last_exit)\n"
            "FROM sorted GROUP BY reason ORDER BY reason ASC NULLS LAST",
            **steps,
        )
    )
    dropped, last = {}, 0
    for reason, count, highest, overlaps, example in found:
        if reason is not None:
            dropped[reason] = count
        elif overlaps:
            raise DataError(
                f"{count_of(overlaps, 'row')} of a subject begin before an earlier one ends (such as id {example}). "
                "Times must count from the subject's origin, not from the previous event."
            )
        else:
            last = highest or 0
    missing = {reason: count for reason, count in dropped.items() if reason.startswith("missing")}
    reasons = "; ".join(f"{count:,} with {reason}" for reason, count in missing.items())
    if not last:
        raise DataError(f"There are no events in the usable rows{f' (dropped: {reasons})' if reasons else ''}.")
    if missing:
        warn(f"Dropped {count_of(sum(missing.values()), 'row')}: {reasons}.")
    return dropped, last
