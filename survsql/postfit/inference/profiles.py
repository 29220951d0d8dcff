"""The difference between the design rows of two covariate profiles."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.data.fields import label_fields
from survsql.data.formula.design import Design
from survsql.data.formula.variables import Variable, level_name
from survsql.data.study import Study
from survsql.errors import DataError

Profile = Mapping[str, Any]


def profile_difference(design: Design, profile: Profile, reference: Profile) -> Floats:
    """x(profile) - x(reference). A column named by one profile only, or by neither, is equal in the two."""
    if not isinstance(profile, Mapping) or not isinstance(reference, Mapping):
        raise DataError("A profile is a dict from column to value, such as {'age': 60, 'stage': 'II'}.")
    first, second = ({_folded(k): v for k, v in side.items()} for side in (profile, reference))
    needs = {variable.text: set(map(_folded, variable.source_columns)) for variable in design.variables}
    known = {name for names in needs.values() for name in names}
    for name, value in [*first.items(), *second.items()]:
        if name not in known:
            raise DataError(f"The model has no covariate {name!r}. It uses {', '.join(sorted(known)) or 'none'}.")
        if value is None or value != value or isinstance(value, list | tuple):
            raise DataError(f"A profile needs one value for {name!r}; got {value!r}.")
    first, second = {**second, **first}, {**first, **second}
    changed = {name for name in first if first[name] != second[name]}
    if not changed:
        raise DataError("The two profiles do not differ. Give the covariate that changes a value in each.")
    moved = [term for term in design.terms if any(needs[text] & changed for text in term)]
    for term in moved:
        if missing := set().union(*(needs[text] for text in term)) - first.keys():
            raise DataError(f"Through {design.term_label(term)} the ratio depends on {min(missing)!r}: give its value.")
    places = [j for term in moved for j in design.columns_of(term)]
    used = tuple(variable for variable in design.variables if any(variable.text in term for term in moved))
    difference = np.zeros(len(design.columns))
    difference[places] = _design_row(design, used, places, first) - _design_row(design, used, places, second)
    return difference


def design_rows(design: Design, profile: Profile, reference: Profile) -> Floats:
    """x(profile) and x(reference), as (2, p). A column that one profile names has that value in both."""
    if not isinstance(profile, Mapping) or not isinstance(reference, Mapping):
        raise DataError("A profile is a dict from column to value, such as {'age': 60, 'stage': 'II'}.")
    if not design.terms:
        return np.zeros((2, 0))
    first, second = ({_folded(k): v for k, v in side.items()} for side in (profile, reference))
    for name in (name for variable in design.variables for name in variable.source_columns):
        if _folded(name) not in first | second:
            raise DataError(f"In this model the ratio depends on {name!r}: give its value.")
    places = list(range(len(design.columns)))
    return np.array([_design_row(design, design.variables, places, row) for row in (second | first, first | second)])


def check_same_stratum(strata: Sequence[str], profile: Profile, reference: Profile, *, may_run: bool) -> None:
    """Refuse profiles that may be in different strata. An expression for strata is worked out if it `may_run`."""
    if not isinstance(profile, Mapping) or not isinstance(reference, Mapping):
        return
    first, second = ({_folded(k): v for k, v in side.items()} for side in (profile, reference))
    changed = [name for name in first.keys() & second.keys() if np.any(first[name] != second[name])]
    for text in strata:
        if any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", _folded(text)) for name in changed) and not (
            may_run and _is_one_stratum(text, [{**second, **first}, {**first, **second}])
        ):
            raise DataError(
                f"The two profiles differ in strata {text!r}. Each stratum has its own baseline, so the model has no "
                "ratio between them. Compare profiles within one stratum, or move it from strata to the formula."
            )


def _is_one_stratum(text: str, profiles: list[Profile]) -> bool:
    """False too if the profiles lack a column that the stratum needs."""
    try:
        with Study.of(pl.DataFrame(profiles, strict=False), label_fields("stratum", text)).open() as cohort:
            return cohort.session.rows(cohort.query("SELECT count(*), count(DISTINCT stratum) FROM cohort")) == [(2, 1)]
    except DataError:
        return False


def profile_label(profile: Profile, reference: Profile) -> str:
    """'age=60, sex=M vs age=50'."""
    return " vs ".join(", ".join(f"{k}={level_name(v)}" for k, v in side.items()) for side in (profile, reference))


def _design_row(design: Design, used: tuple[Variable, ...], places: list[int], values: Profile) -> Floats:
    columns = [design.columns[j].sql for j in places]
    with Study.of(pl.DataFrame([dict(values)]), (), rules=design.unseen_level_rules(used)).open() as cohort:
        cohort.add(*design.fields(cohort.columns, used))
        cohort.tally  # noqa: B018 (it raises for an unseen level or an impossible value)
        return np.array(cohort.session.rows(cohort.query(f"SELECT {', '.join(columns)} FROM cohort"))[0], float)


def _folded(name: str) -> str:
    """Columns are found whatever their case."""
    return str(name).strip().casefold()
