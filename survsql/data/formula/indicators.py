"""Design columns that are zero outside one level of a factor, and say so, so that the factor can be read as codes."""

from typing import NamedTuple

from survsql.data.formula.variables import Factor, Variable
from survsql.data.reading.column_meanings import enum_type


class Condition(NamedTuple):
    """A level of a factor: the rows where the SQL `code`, a DOUBLE, has this value."""

    code: str
    value: float


class Indicated(str):
    """A column's SQL. The column is the SQL `times`, or 1, where all the `conditions` hold, and 0 elsewhere."""

    conditions: tuple[Condition, ...]
    times: str


def conditions_of(variable: Variable, name: str, *, every_level: bool) -> list[Condition] | None:
    """The condition of each of a variable's columns, if they are indicators. `name` is the variable's field."""
    if not isinstance(variable, Factor) or not (every_level or variable.coding == "reference"):
        return None
    levels, shown = variable.levels, variable.coded_levels(every_level=every_level)
    if all(isinstance(level, str) and "\0" not in level for level in levels):
        cast = f"TRY_CAST({variable.comparable(name)} AS {enum_type([str(level) for level in levels])})"
        code, places = f"coalesce(enum_code({cast})::DOUBLE, -1)", {level: i for i, level in enumerate(levels)}
        return [Condition(code, places[level]) for level in shown]
    if all(not isinstance(level, str | bool) and abs(level) < 2**52 for level in levels):
        return [Condition(f"{name}::DOUBLE", float(level)) for level in shown]
    return None


def product(factors: list[tuple[str, Condition | None]]) -> str:
    """The SQL for a product of columns, each with its condition if it is an indicator."""
    sql = " * ".join(sql for sql, _ in factors)
    if not (conditions := tuple(condition for _, condition in factors if condition)):
        return sql
    found = Indicated(sql)
    found.conditions, found.times = conditions, " * ".join(sql for sql, condition in factors if not condition)
    return found
