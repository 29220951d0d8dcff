"""Giving a saved model its rows again, for the methods that need them. Nothing is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from survsql.data.fields import Columns, Field, Landmark
from survsql.data.intervals import with_outcomes
from survsql.data.landmark import from_landmark
from survsql.data.reading.sources import Source
from survsql.data.rules import Rule
from survsql.data.study import Study
from survsql.errors import DataError
from survsql.fitting.saved_rows import SavedRows, saved_rows
from survsql.fitting.state import FitState

Given = Mapping[str, str | Sequence[str]]  # columns or expressions, by the argument that they stand for

# The argument that stands for a field, where a model has another word for it.
_ARGUMENTS = {"cause": "event", "n_event": "event", "person_years": "time"}
_NO_PERSON_YEARS = Rule("person_years = 0", "no person-years")


def with_rows(state: FitState, source: Source, given: Given) -> FitState:
    """The state with `source` as its rows. Whatever reads them refuses them unless they are those of the fit.

    The model's own text can only name a column. Where it was an expression, the caller must have `given` it again.
    """
    if (rows := saved_rows(state)) is None:
        raise DataError(
            "This model was saved without a description of its rows, so it cannot be given them again. Fit it from "
            "its own formula, and save it again; or, for a model by excess_hazard, use the rows as new ones."
        )
    study = Study.of(source, (), time_decimals=state.inputs.time_decimals)
    with study.open() as cohort:
        read = _resolved(_as_asked(rows, state.inputs.landmark), cohort.columns, given)
    fields = [item for item in read.values() if item.name not in ("cause", "upper")]
    if "time" in rows.derived and "upper" not in read:  # matched sets have no times
        fields.insert(0, Field("time", "1", "time", "1::DOUBLE"))
    study = replace(study, fields=tuple(fields), rules=(_NO_PERSON_YEARS,) * ("person_years" in read))
    if state.inputs.landmark is not None:  # it may add an entry, and the fingerprint depends on the fields' order
        study, order = from_landmark(study, state.inputs.landmark), [item.name for item in rows.fields]
        study = replace(study, fields=tuple(sorted(study.fields, key=lambda item: order.index(item.name))))
    if "upper" in read:
        study = with_outcomes(study, read["upper"].text, log_time=False)
    if "cause" in read:
        with study.open() as cohort:
            state.model.add_outcome(cohort, read["cause"].text)
            study = replace(study, fields=tuple(cohort.fields.values()))
    offset = next((item.text for item in fields if item.role == "offset"), None)
    strata = tuple(item.text for item in fields if item.role == "strata")
    inputs = replace(state.inputs, offset=offset, strata=strata)
    return replace(state, study=study, fingerprint=rows.fingerprint, inputs=inputs)


def with_inputs(state: FitState, given: Given) -> FitState:
    """The state, reading the offset and the strata of new rows from the columns that were given."""
    for name in given:
        if name not in ("offset", "strata"):
            raise DataError(f"{name} describes the rows that the model was fitted to, and those are not used here.")
        _check_count(name, given[name], len(state.inputs.strata) if name == "strata" else bool(state.inputs.offset))
    offset, strata = given.get("offset", state.inputs.offset), _listed(given.get("strata", state.inputs.strata))
    assert offset is None or isinstance(offset, str)
    return replace(state, inputs=replace(state.inputs, offset=offset, strata=tuple(strata)))


def _as_asked(rows: SavedRows, landmark: Landmark | None) -> list[Field]:
    """The fields that the user named, without those that the model made from them."""
    asked = [item for item in rows.fields if item.name not in rows.derived]
    if landmark is not None and landmark.enters:
        asked = [item for item in asked if item.name != "entry"]
        asked += [] if landmark.entry is None else [Field("entry", landmark.entry, "time")]
    texts = {item.name: item.text for item in rows.fields}
    if "lower" in rows.derived and "event" in texts:
        return [Field("time", texts["lower"], "time"), *asked, Field("upper", texts["event"], "time")]
    return asked


def _resolved(fields: Sequence[Field], columns: Columns, given: Given) -> dict[str, Field]:
    """Each field with the text that was given for it, or else with the name of the source's column."""
    arguments = [_ARGUMENTS.get(item.role, item.role) for item in fields]
    for name, texts in given.items():
        _check_count(name, texts, arguments.count(name))
    left, found = {name: iter(_listed(texts)) for name, texts in given.items()}, {}
    for item, name in zip(fields, arguments, strict=True):
        text = next(left[name]) if name in left else columns.find(item.text)
        if text is None:
            raise DataError(
                f"The model was fitted with {item.described}, and there is no such column. A saved model runs no SQL, "
                f"so if that was an expression, give it again as {name}, or give the rows a column of that name."
            )
        found[item.name] = replace(item, text=text)
    return found


def _check_count(name: str, texts: str | Sequence[str], expected: int) -> None:
    if not expected:
        raise DataError(f"The model was fitted without {name}. Leave it out.")
    if (count := len(_listed(texts))) != expected:
        raise DataError(f"The model was fitted with {expected} of {name}, and {count} were given.")


def _listed(texts: str | Sequence[str]) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts
