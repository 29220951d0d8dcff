"""The columns that a report describes or splits by, and their levels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from survsql import limits
from survsql.data.cohort import Cohort
from survsql.data.comparing import level_name
from survsql.data.fields import Columns, Field, Labels, Names, label_fields
from survsql.data.types import is_numeric
from survsql.engine.quoting import identifier
from survsql.errors import DataError, check_choice


class Named(NamedTuple):
    """A column or an expression: what a table calls it, and what the input layer reads."""

    name: str
    text: str


def listed_variables(columns: Columns, texts: Labels, role: str) -> list[Named]:
    """The variables of one argument. A struct, which is how SQL lists columns, stands for its members."""
    found = []
    for item in label_fields(role, texts):
        column, (_, kind) = columns.find(item.text), columns.compile(item)
        if kind.id in ("struct", "tuple"):
            whole = f"({item.text})" if column is None else identifier(column)
            members = enumerate(kind.children, 1)
            found += [Named(name or f"{role}_{i}", f"struct_extract_at({whole}, {i})") for i, (name, _) in members]
        else:
            found.append(Named(column or item.text, item.text))
    if not found:
        raise DataError(f"{role} must name at least one column; got {texts!r}.")
    return list({variable.name: variable for variable in found}.values())


def levels_in(cohort: Cohort, item: Field, table: str) -> list[tuple[str, str]]:
    """The values of `v` in a table, in order, each as SQL casts it to text and as a report shows it."""
    found = cohort.session.rows(
        f"SELECT v::VARCHAR FROM {table} WHERE v IS NOT NULL GROUP BY v ORDER BY v ASC LIMIT {limits.FACTOR_LEVELS + 1}"
    )
    texts, kind = [text for (text,) in found], cohort.types[item.name]
    if kind.id == "varchar":
        cohort.study.doubts.about_labels(item, texts)
    if len(texts) > limits.FACTOR_LEVELS:
        raise DataError(
            f"{item.described} has more than {limits.FACTOR_LEVELS:,} levels. Is it an id or a measurement? "
            "Leave it out, or group its values with an expression such as age >= 65."
        )
    return [(text, text.removesuffix(".0") if is_numeric(kind) else text) for text in texts]


def is_code(cohort: Cohort, table: str) -> bool:
    """Whether every number `v` of a table is 0 or 1, or every one is 1 or 2."""
    ((found,),) = cohort.session.rows(
        f"SELECT bool_and(v::DOUBLE IN (0, 1)) OR bool_and(v::DOUBLE IN (1, 2)) FROM {table} WHERE v IS NOT NULL"
    )
    return bool(found)


def among(variables: Sequence[Named], option: str, names: Names) -> list[str]:
    """The variables that an option names, checked."""
    listed = [item.text for item in label_fields(option, names)]
    known = {variable.text: variable.name for variable in variables} | {name: name for name, _ in variables}
    for name in listed:
        check_choice(f"Each of {option}", name, known)
    return [known[name] for name in listed]


def group_levels(groups: pl.DataFrame) -> list[list[tuple[str, str]]]:
    """For each row of group columns, the name and the level of each."""

    def shown(value: Any) -> str:
        return level_name(value) if isinstance(value, bool | float) else str(value)

    flat = groups.unnest([name for name, kind in groups.schema.items() if kind == pl.Struct])
    return [[(name, shown(value)) for name, value in row.items()] for row in flat.iter_rows(named=True)]
