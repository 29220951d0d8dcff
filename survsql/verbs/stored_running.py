"""Running the verbs for stored models."""

import inspect
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from survsql.data.groups import each_group, in_group
from survsql.data.reading.sources import Source, as_source
from survsql.engine.quoting import identifier
from survsql.engine.session import Session
from survsql.engine.spool import to_frame
from survsql.errors import DataError, check_choice
from survsql.fitting.reattaching import with_inputs, with_rows
from survsql.fitting.saving import Group, SavedModel, is_model_file, label_texts, model_text, parse_models, read_models
from survsql.fitting.state import FitState, state_of
from survsql.models.catalogue import loaded_state, result_of
from survsql.postfit.fit import Fit, as_result
from survsql.postfit.prediction.new_rows import prediction_times
from survsql.registry.excess.fit import ExcessFit
from survsql.verbs.calling import Answer, called, planned, run_calls
from survsql.verbs.stored import FitVerb, ModelVerb, packed_columns
from survsql.verbs.verb import Bound

Labels = tuple[str, ...]
Plan = list[tuple[Bound, dict[str, Any]]]

_MOST_LISTED = 10  # groups, in a message
_OTHER_ROWS = (
    "These are not the rows that the model was fitted to. Give the same source, with the same filter and the same "
    "types of column, or fit the model again."
)


@dataclass(frozen=True)
class _Stored:
    """A saved model, with its group: as a value to show, and as text to match rows by."""

    saved: SavedModel
    shown: pl.Series | None
    labels: Labels | None


def fit_models(verb: FitVerb, source: Source | None, given: dict[str, Any]) -> Iterator[Answer]:
    """`fit`: an answer for each group, whose one row has the model's text."""
    model, times = str(given.pop("model", "cox")).replace("-", "_"), given.pop("times", None)
    check_choice("model", model, verb.estimators)
    options, arguments = verb.options[model], {}
    for name, value in given.items():
        if name not in options and f"{model}_{name}" in options:
            raise DataError(f"For the model {model!r}, give {name} as {model}_{name}.")
        if name not in options:
            raise DataError(f"{name} does not apply to the model {model!r}.")
        if options[name].name in arguments:
            raise DataError(f"Give {options[name].name} once: for the model {model!r}, {name} is another name for it.")
        if options[name].kind == "number" and isinstance(value, list):  # another model takes several
            if len(value) != 1:
                raise DataError(f"For the model {model!r}, {name} is one number; got {value!r}.")
            (value,) = value
        arguments[options[name].name] = value
    for answer in run_calls(verb.estimators[model], source, arguments):
        kind = state_of(answer.values[-1]).model.kind
        row = pl.DataFrame({"model": [text_of(answer, given.get("group_by"), times)], "kind": [kind]})
        yield replace(answer, verb=verb, values=[*answer.values, row])


def text_of(answer: Answer, group_by: str | Sequence[str] | None, times: Any) -> str:
    """The saved form of the last model that an answer fitted."""
    state, group = state_of([value for value in answer.values if isinstance(value, Fit)][-1]), None
    state.require("save")
    if answer.labels is not None and group_by is not None:
        columns = (packed_columns(group_by) or [group_by]) if isinstance(group_by, str) else group_by
        group = Group(tuple(columns), label_texts(answer.labels.row(0)))
    with nullcontext() if answer.labels is None else in_group(answer.labels):
        return model_text(state, None if times is None else prediction_times(state, times), group)


def use_models(verb: ModelVerb, source: Source | None, given: dict[str, Any]) -> Iterator[Answer]:
    """`model-*`: an answer for each model, or for each group of the rows by its own model."""
    models = _read(given.pop("models"), source)
    described = {name: given.pop(name) for name in verb.row_arguments if name in given}
    routing, where, own_rows = given.pop(verb.routing, None), given.pop("where", None), given.pop("own_rows", False)
    own_rows = own_rows or verb.source_name == "source"
    if source is None and (verb.source_name == "newdata" or described or routing or where):
        raise DataError(f"Give {verb.source_name}: the rows to use.")
    if source is None and "method" in verb.own and verb.name.endswith("tests"):
        given.setdefault("method", "wald")  # the others need the rows
    plan = planned(verb, given | ({"newdata": None} if "newdata" in verb.own else {}))
    pairs: Iterable[tuple[_Stored, Source | None, int]] = ((stored, None, 0) for stored in models)
    if source is not None:
        pairs = _routed(verb, models, replace(source, condition=where), routing, all_needed=own_rows)
    for stored, rows, n_ungrouped in pairs:
        labels = None if stored.shown is None else stored.shown.alias(verb.echoes["models"]).to_frame()
        with nullcontext() if stored.labels is None else in_group(pl.DataFrame([", ".join(stored.labels)])):
            state, passed = _prepared(verb, stored.saved, rows, described, own_rows=own_rows)
            values = _results(result_of(state), plan, passed)
        # The rows that the fit dropped are not among new ones.
        figures = {"n_dropped": 0} if not own_rows and not hasattr(values[-1], "n_dropped") else {}
        if verb.name == "model-term-tests":
            figures["test"] = given.get("method", state.model.valid_tests(state)[0])
        yield Answer(verb, values, labels, n_ungrouped, figures)


def _prepared(
    verb: ModelVerb, saved: SavedModel, rows: Source | None, described: Mapping[str, Any], *, own_rows: bool
) -> tuple[FitState, dict[str, Any]]:
    """The model's state, and the arguments by which its method is to find the rows."""
    state = loaded_state(saved)
    if rows is None:
        return state, {}
    if own_rows:
        return with_rows(state, rows, described), {}
    if not verb.judges_outcomes:
        return with_inputs(state, described), {"newdata": rows}
    named = {name: text for name, text in described.items() if name in verb.own}
    if saved.record.has("rows") and not {"time", "event"} <= named.keys():  # the outcome is read as in the fit
        return with_rows(state, rows, described), {"newdata": rows}
    return with_inputs(state, {k: v for k, v in described.items() if k not in named}), {"newdata": rows, **named}


def _results(fit: Fit, plan: Plan, passed: Mapping[str, Any]) -> list[Any]:
    """The fit, and what each method returns."""
    if not plan:
        return [fit, *([fit.coefficients()] if hasattr(fit, "coefficients") else [])]
    (bound, arguments), kind = plan[0], state_of(fit).model.kind
    if not hasattr(fit, bound.call.target) and getattr(state_of(fit).model, "excess", False):
        fit = as_result(ExcessFit, state_of(fit))
    if (method := getattr(fit, bound.call.target, None)) is None:
        raise DataError(f"A model of the kind {kind!r} has no {bound.call.target}.")
    for name in arguments.keys() - {"label", *inspect.signature(method).parameters}:
        raise DataError(f"{name} does not apply to a model of the kind {kind!r}.")
    try:
        return [fit, *called([(bound, {**arguments, **passed}), *plan[1:]], fit)]
    except DataError as error:
        if "has changed since" in str(error):
            raise DataError(_OTHER_ROWS) from None
        if "a saved model has none" in str(error):
            advice = "own_rows" if "newdata" in bound.options else "source"
            raise DataError(f"{error} Give them, with {advice}.") from None
        raise


def _read(models: Any, source: Source | None) -> list[_Stored]:
    """The models in a saved file, or in the column `model` of any source."""
    if isinstance(models, str | os.PathLike) and is_model_file(os.fspath(models)):
        return [_stored(saved, None) for saved in read_models(models)]
    table = as_source(models, None if source is None else source.connection)
    with Session(table.connection) as session:
        rows = table.table(session)
        types = {name.lower(): kind for name, kind in table.columns(session).types.items()}
        if str(types.get("model")) not in ("VARCHAR", "JSON"):
            raise DataError("models has no column of text named model. Give what fit made, or a saved model's file.")
        listed = [f"{identifier(name)} AS {name}" for name in ("model", "grp") if name in types]
        frame = to_frame(session.relation(f"SELECT {', '.join(listed)} FROM {rows}").to_arrow_table())
    if frame.is_empty():
        raise DataError("models has 0 rows. Check it and its filters.")
    found = []
    for i, text in enumerate(frame["model"]):
        shown = frame["grp"][i : i + 1] if "grp" in frame.columns and frame["grp"][i] is not None else None
        origin = "in models" if shown is None else f"of the group {', '.join(label_texts(shown.to_list()))}"
        found += [_stored(saved, shown) for saved in parse_models(text or "", origin)]
    return found


def _stored(saved: SavedModel, shown: pl.Series | None) -> _Stored:
    """A table's `grp` holds over the group in the model's own text, so that models can be given new labels."""
    if shown is not None:
        return _Stored(saved, shown, label_texts(shown.to_list()))
    if (group := saved.group) is None:
        return _Stored(saved, None, None)
    return _Stored(saved, pl.Series([", ".join(group.labels)]), group.labels)


def _routed(
    verb: ModelVerb, models: Sequence[_Stored], source: Source, routing: Any, *, all_needed: bool
) -> Iterator[tuple[_Stored, Source, int]]:
    """Each group's model and rows, and the number of rows that have no group."""
    if routing is None and len(models) == 1 and models[0].saved.group is None:
        yield models[0], source, 0
        return
    by_labels = {stored.labels: stored for stored in models}
    if None in by_labels and len(models) == 1:
        raise DataError(f"The model was not fitted by group. Leave out {verb.routing}.")
    if None in by_labels or len(by_labels) < len(models):
        raise DataError(f"There are {len(models):,} models. Keep one for each group, with a grp of its own.")
    tally, groups = each_group(source, _group_columns(verb, models, source) if routing is None else routing)
    unused = dict(by_labels)
    for labels, rows in groups:
        if (key := label_texts(labels.row(0))) not in by_labels:
            raise DataError(
                f"There is no model for the group {_named([key])}. There are models for {_named(by_labels)}. "
                "Leave those rows out with where, or fit a model to them."
            )
        unused.pop(key, None)
        yield by_labels[key], rows, sum(tally.dropped.values())
    if unused and all_needed:
        raise DataError(f"There are no rows of the group {_named(unused)}. {_OTHER_ROWS}")


def _group_columns(verb: ModelVerb, models: Sequence[_Stored], source: Source) -> list[str]:
    """The columns that the models were grouped by. Their text can name a column, and is never run."""
    texts, *others = {() if (group := stored.saved.group) is None else group.columns for stored in models}
    if others or not texts:
        raise DataError(f"These models were not fitted by the same groups. Give each row's group as {verb.routing}.")
    with Session(source.connection) as session:
        columns = source.columns(session)
        found = [name for text in texts if (name := columns.find(text)) is not None]
    if len(found) < len(texts):
        raise DataError(
            f"The models were fitted by {', '.join(map(repr, texts))}, and {verb.source_name} has no such column. "
            f"Give each row's group as {verb.routing}."
        )
    return found


def _named(groups: Iterable[Labels | None]) -> str:
    names = [repr(", ".join(labels or ())) for labels in groups]
    return ", ".join(names[:_MOST_LISTED]) + f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
