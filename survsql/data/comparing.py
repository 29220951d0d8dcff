"""SQL that compares values as their owner means them: levels by their order, and a float32 by its digits."""

import itertools
from collections.abc import Sequence

import numpy as np

from survsql.data.reading.column_meanings import enum_type
from survsql.engine.quoting import literal

Level = str | int | float | bool


def level_name(level: Level) -> str:
    """A level as it stands in a term's name."""
    if isinstance(level, bool):
        return str(level).lower()
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def as_values(levels: Sequence[Level]) -> list[float] | None:
    """The numbers that these levels name, if they all name one."""
    try:
        values = [float(level) for level in levels]
    except ValueError:
        return None
    return values if list(map(level_name, values)) == list(map(level_name, levels)) else None


def compares_by_value(constant: Level, levels: Sequence[str]) -> bool:
    """Whether a number is compared with the values of numbered levels: it is none of them, or they increase."""
    if isinstance(constant, str) or (values := as_values(levels)) is None:
        return False
    return constant not in values or all(a < b for a, b in itertools.pairwise(values))


def level_text(sql: str, levels: Sequence[Level]) -> str:
    """SQL for a value as the name of a level. Where the names are numbers, 3.0 is the level '3'."""
    if as_values(levels) is None:
        return f"{sql}::VARCHAR"
    whole = rf"regexp_replace({sql}::VARCHAR, '\.0+$', '')"
    return f"(CASE WHEN typeof({sql})[:3] IN ('FLO', 'DOU', 'DEC') THEN {whole} ELSE {sql}::VARCHAR END)"


def level_rank(sql: str, levels: Sequence[str], refusal: str | None) -> str:
    """SQL for a value's place among the levels, from 0. Any other value is an error, or with no `refusal` is NULL."""
    rank = f"enum_code(TRY_CAST({level_text(sql, levels)} AS {enum_type(levels)}))"
    if refusal is None:
        return rank
    return f"(CASE WHEN {sql} IS NOT NULL THEN coalesce({rank}, error({literal(refusal)} || {sql}::VARCHAR)) END)"


def by_digits(sql: str) -> str:
    """SQL for a number as a DOUBLE. A FLOAT means the digits that it prints: 0.2, and not 0.20000000298."""
    return f"(CASE WHEN typeof({sql}) = 'FLOAT' THEN {sql}::VARCHAR::DOUBLE ELSE {sql}::DOUBLE END)"


def threshold(constant: float, sql: str) -> str:
    """SQL for a number that `sql` is compared with, rounded as its values are if it is a FLOAT."""
    if single(constant) == constant:
        return literal(constant)
    rounded, exact = literal(single(constant)), literal(constant)
    return (
        exact if isinstance(constant, int) else f"(CASE WHEN typeof({sql}) = 'FLOAT' THEN {rounded} ELSE {exact} END)"
    )


def single(value: float) -> float:
    """The nearest float32, or the value itself beyond their range."""
    return float(np.float32(value)) if 1e-37 < abs(value) < 1e38 else value
