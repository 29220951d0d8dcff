"""The levels that a formula's comparisons name: they must exist, and an enum's are compared in their order."""

from collections.abc import Sequence
from dataclasses import replace

from survsql.data.cohort import Cohort
from survsql.data.comparing import Level, as_values, level_name
from survsql.data.fields import Columns
from survsql.data.formula.expressions import parse_expression
from survsql.data.formula.variables import Factor, Variable
from survsql.data.reading.column_meanings import levels_of, not_a_level
from survsql.engine.quoting import identifier, literal
from survsql.errors import DataError


def with_orders(variable: Variable, columns: Columns) -> Variable:
    """The variable, knowing the levels of each enum that it compares by order, or that it adds a level to."""
    ordered = [name for name, _, by_order in parse_expression(variable.text).compared_columns() if by_order]
    if isinstance(variable, Factor) and variable.missing is not None:
        ordered += variable.source_columns
    orders = {name: levels_of(columns.types[columns.require(name, "formula")]) for name in ordered}
    return replace(variable, orders=tuple((name, levels) for name, levels in orders.items() if levels))


def refuse_unknown_levels(variable: Variable, cohort: Cohort) -> None:
    """Refuse a test of equality with a level that does not exist. The variable must be a field of the cohort."""
    for name, constants, by_order in parse_expression(variable.text).compared_columns():
        column = cohort.columns.require(name, "formula")
        kind = cohort.columns.types[column]
        if kind.id == "enum" and not by_order:
            _refuse_others(variable, column, constants, levels_of(kind))
        elif kind.id == "varchar" and not by_order:
            for text in (text for text in constants if isinstance(text, str) and not _occurs(cohort, column, text)):
                _refuse_others(variable, column, [text], _first_values(cohort, column))


def _refuse_others(variable: Variable, column: str, constants: Sequence[Level], levels: Sequence[str]) -> None:
    for constant in constants:
        name = level_name(constant)
        if isinstance(constant, int) and constant in (0, 1) and name not in levels:
            name = level_name(int(constant) if as_values(levels) else bool(constant))
        if name not in levels:
            raise DataError(f"In the formula's {variable.text}, {not_a_level(constant, column, levels)}")


def _occurs(cohort: Cohort, column: str, text: str) -> bool:
    """The search ends at the first row that has the value."""
    found = f"SELECT 1 AS v FROM {cohort.columns.table} WHERE {identifier(column)} = {literal(text)} LIMIT 1"
    return bool(cohort.distinct_values(found))


def _first_values(cohort: Cohort, column: str) -> list[str]:
    found = f"SELECT DISTINCT {identifier(column)} AS v FROM {cohort.columns.table} WHERE v IS NOT NULL"
    return sorted(cohort.distinct_values(f"{found} ORDER BY 1 ASC LIMIT 21"))
