"""The variables of a formula: numbers, factors, splines and polynomials, with what they must learn from the data."""

import ast
import decimal
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from duckdb.sqltypes import DuckDBPyType

from survsql import limits
from survsql.data.comparing import Level as Level
from survsql.data.comparing import as_values, by_digits, level_text, single
from survsql.data.comparing import level_name as level_name
from survsql.data.formula.expressions import FACTOR_CALLS, TOKEN, Expression, Lookup, parse_expression
from survsql.data.formula.polynomials import monic
from survsql.data.formula.splines import natural_columns
from survsql.data.reading.column_meanings import not_a_level
from survsql.data.types import is_numeric
from survsql.engine.quoting import literal
from survsql.errors import DataError

CODINGS = ("reference", "deviation")
MOST_SPLINE_COLUMNS = 20  # beyond this, truncated powers are too nearly collinear
MOST_DEGREE = 20


@dataclass(frozen=True)
class Variable:
    """A numeric variable. `text` is how the formula spells it, and `label` how a table does.

    `orders` has the levels of each column that it compares by their order.
    """

    text: str
    label: str
    orders: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), kw_only=True)

    def source_sql(self, lookup: Lookup, *, lenient: bool = False) -> str:
        """SQL for its value, over the source's columns. If `lenient`, a value outside an order gives NULL."""
        expression = replace(self._expression(), orders=dict(self.orders), lenient=lenient)
        return expression.sql(self._argument(expression), lookup)

    @property
    def source_columns(self) -> list[str]:
        """The columns that it reads, as the formula names them."""
        names = []

        def note(name: str) -> tuple[str, str]:
            names.append(name)
            return "NULL", "varchar"

        self.source_sql(note)
        return list(dict.fromkeys(names))

    def columns(self, value: str, *, every_level: bool) -> list[tuple[str, str]]:
        """The name and SQL of each of its design columns, given SQL for its value."""
        return [(self.label, value)]

    def width(self, *, every_level: bool) -> int:
        """How many design columns it has."""
        return len(self.columns("NULL", every_level=every_level))

    def _expression(self) -> Expression:
        return parse_expression(self.text)

    def _argument(self, expression: Expression) -> ast.expr:
        """The part of the expression that is computed from each row."""
        call = _call_to(expression, *FACTOR_CALLS, "ns", "poly", "scale")
        return call.args[0] if call else expression.tree


@dataclass(frozen=True)
class Factor(Variable):
    """A categorical variable, coded against its reference level or, as deviations, against the mean of its levels."""

    reference: Level | None = None
    levels: tuple[Level, ...] = ()
    coding: str = "reference"
    listed: tuple[Level, ...] = ()  # the option `levels`
    missing: str | None = None  # the level that a missing value has, in place of dropping its row

    def learn(self, found: list[Any], unused: Sequence[Level] = ()) -> Self:
        """The factor with the levels found in the data, which come in sort order. `unused` levels may be listed."""
        if len(found) > limits.FACTOR_LEVELS:
            raise DataError(
                f"The factor {self.label!r} has more than {limits.FACTOR_LEVELS:,} levels. Is it an id, or a number "
                "stored as text? Use it as strata or cluster, merge levels, or cast it to a number."
            )
        levels = tuple(float(level) if isinstance(level, decimal.Decimal) else level for level in found)
        absent = [level for level in levels if level == self.missing and level not in self.listed]
        levels = tuple(level for level in levels if level not in absent)
        if self.missing is not None:
            levels = self._in_own_order(levels)
        if self.listed:
            levels = self._as_listed(levels, unused or [level for _, order in self.orders for level in order])
        levels = (*levels, *absent)
        if self.reference is None:
            return replace(self, levels=levels, reference=levels[0])
        for level in levels:
            if level == self.reference or level_name(level) == level_name(self.reference):
                return replace(self, levels=levels, reference=level)
        shown = ", ".join(map(level_name, levels[:20]))
        raise DataError(f"The reference {self.reference!r} is not a level of {self.label!r}. Its levels are {shown}.")

    def width(self, *, every_level: bool) -> int:
        return max(1, len(self.levels) - (not every_level))

    def comparable(self, value: str) -> str:
        """SQL for the value in the type of the levels."""
        return level_text(value, self.levels) if isinstance(self.levels[0], str) else value

    def coded_levels(self, *, every_level: bool) -> list[Level]:
        """The levels that have a column. A lone level keeps its column, which the fit then reports as aliased."""
        return [level for level in self.levels if every_level or level != self.reference] or list(self.levels)

    def columns(self, value: str, *, every_level: bool) -> list[tuple[str, str]]:
        shown, comparable = self.coded_levels(every_level=every_level), self.comparable(value)

        def indicator(level: Level | None) -> str:
            return f"({comparable} = {literal(level)})::DOUBLE"

        if self.coding == "deviation" and not every_level:
            return [
                (f"{self.label}={level_name(level)}", f"({indicator(level)} - {indicator(self.reference)})")
                for level in shown
            ]
        return [(f"{self.label}={level_name(level)}", indicator(level)) for level in shown]

    def source_sql(self, lookup: Lookup, *, lenient: bool = False) -> str:
        sql, expression = super().source_sql(lookup, lenient=lenient), parse_expression(self.text)
        if self.missing is not None:
            return _text_or(sql, self.missing)
        column = expression.column(self._argument(expression))
        inexact = any(isinstance(level, float) and single(level) != level for level in self.levels)
        # The SQL may be run on other rows, where the column is a FLOAT.
        return by_digits(sql) if inexact and column and lookup(column)[1] == "double" else sql

    def _expression(self) -> Expression:
        """A FLOAT's level is the digits that it prints, unless the model knows it as 0.20000000298 and the like."""
        numbers = [level for level in self.levels if isinstance(level, float) and abs(level) < 1e38]
        widened = any(single(level) == level != float(str(np.float32(level))) for level in numbers)
        return replace(parse_expression(self.text), stepped=not widened)

    def _in_own_order(self, levels: tuple[Level, ...]) -> tuple[Level, ...]:
        """Levels that became text to make room for `missing`, in the order of their enum or of their numbers."""
        order = {name: i for _, names in self.orders for i, name in enumerate(names)}
        if all(level in order for level in levels):
            return tuple(sorted(levels, key=lambda level: order[str(level)]))
        return levels if as_values(levels) is None else tuple(sorted(levels, key=float))

    def _as_listed(self, levels: Sequence[Level], unused: Sequence[Level]) -> tuple[Level, ...]:
        found, listed = {level_name(level): level for level in levels}, list(map(level_name, self.listed))
        for level in (level for level in self.listed if level_name(level) not in {*found, *map(level_name, unused)}):
            raise DataError(f"In the formula's {self.text}, {not_a_level(level, self.label, list(found))}")
        if others := [name for name in found if name not in listed]:
            raise DataError(
                f"The factor {self.label!r} has values that its levels leave out (values found: "
                f"{', '.join(others[:6])}). List them too, or filter out those rows."
            )
        return tuple(found[name] for name in listed if name in found)


@dataclass(frozen=True)
class Spline(Variable):
    """A natural cubic spline with `df` columns, so with `df - 1` inner knots between the two of its `boundary`."""

    df: int = 1
    knots: tuple[float, ...] = ()
    boundary: tuple[float, ...] = ()

    def learn(self, quantiles: Callable[[Sequence[float], Sequence[float]], list[float]]) -> Self:
        """The spline with the knots that were not given: as in R, the extremes and evenly spaced quantiles."""
        knots, boundary = self.knots, self.boundary
        if not (knots and boundary):
            found = quantiles([0, 1] if knots else [i / self.df for i in range(self.df + 1)], boundary)
            knots, boundary = knots or tuple(found[1:-1]), boundary or (found[0], found[-1])
        every = [boundary[0], *knots, boundary[1]]
        if len(knots) != self.df - 1 or any(a >= b for a, b in itertools.pairwise(every)):
            raise DataError(
                f"The knots of {self.text} must be distinct and inside its boundary, but with the boundary they are "
                f"{', '.join(f'{knot:g}' for knot in every)}. Lower df, or give other knots."
            )
        return replace(self, knots=knots, boundary=boundary)

    def columns(self, value: str, *, every_level: bool) -> list[tuple[str, str]]:
        basis = natural_columns(value, [self.boundary[0], *self.knots, self.boundary[1]])
        return [(f"{self.label}[{i}]", sql) for i, sql in enumerate(basis, 1)]


# For a degree, the constants `alpha` and `norm` of `polynomials.recurrence`.
Recurrence = Callable[[int], tuple[list[float], list[float]]]


@dataclass(frozen=True)
class Polynomial(Variable):
    """The powers of a value up to `degree`: `raw`, or orthogonal over the fitted rows with a sum of squares of 1."""

    degree: int = 1
    raw: bool = False
    alpha: tuple[float, ...] = ()
    norm: tuple[float, ...] = ()

    def learn(self, recurrence: Recurrence) -> Self:
        """The polynomial with the constants that make its columns orthogonal."""
        if self.raw:
            return self
        alpha, norm = recurrence(self.degree)
        if len(norm) <= self.degree:
            raise DataError(f"{self.text} needs more than {self.degree} distinct values. Lower the degree.")
        return replace(self, alpha=tuple(alpha), norm=tuple(norm))

    def columns(self, value: str, *, every_level: bool) -> list[tuple[str, str]]:
        def column(k: int) -> str:
            if self.raw:
                return f"pow({value}, {k})"
            return f"({monic(value, self.alpha[:k], self.norm)} / {literal(math.sqrt(self.norm[k]))})"

        return [(f"{self.label}[{k}]", column(k)) for k in range(1, self.degree + 1)]


@dataclass(frozen=True)
class Scaled(Variable):
    """A value less its `centre`, divided by its `spread`."""

    centre: float | None = None
    spread: float | None = None

    def learn(self, recurrence: Recurrence) -> Self:
        """With what was not given: as in R, the mean, and the root mean square about the centre with divisor n - 1."""
        if self.centre is not None and self.spread is not None:
            return self
        (mean, *_), (n, *squares) = recurrence(1)
        centre = mean if self.centre is None else self.centre
        total = sum(squares) + n * (mean - centre) ** 2
        if self.spread is None and not (total > 0 and n > 1):
            raise DataError(f"{self.text} has no spread to divide by: its values are all the same. Drop the term.")
        return replace(self, centre=centre, spread=self.spread or math.sqrt(total / (n - 1)))

    def columns(self, value: str, *, every_level: bool) -> list[tuple[str, str]]:
        return [(self.label, f"(({value} - {literal(self.centre)}) / {literal(self.spread)})")]


def level_sql(value: str, kind: DuckDBPyType) -> str:
    """SQL for a level as a model remembers it: numbers as they are, anything else as text."""
    return value if is_numeric(kind) else f"{value}::VARCHAR"


def read_variable(text: str, types: Lookup) -> Variable:
    """What kind of variable a piece of a formula is. Text and enum columns are factors without being asked."""
    expression = parse_expression(text)
    if (column := expression.column(expression.tree)) is not None:
        return Factor(text, column) if types(column)[1] in ("varchar", "enum") else Variable(text, column)
    if call := _call_to(expression, *FACTOR_CALLS):
        return _read_factor(expression, call)
    if call := _call_to(expression, "ns"):
        return _read_spline(expression, call)
    if call := _call_to(expression, "poly"):
        return _read_polynomial(expression, call)
    if call := _call_to(expression, "scale"):
        return _read_scaled(expression, call)
    return Variable(text, text)


def _read_factor(expression: Expression, call: ast.Call) -> Factor:
    options = {keyword.arg: expression.constant(keyword.value) for keyword in call.keywords}
    listed = [expression.listed_levels(keyword.value) for keyword in call.keywords if keyword.arg == "levels"]
    options.pop("levels", None)
    reference, coding = options.pop("ref", None), options.pop("coding", "reference")
    if not isinstance(missing := _as_flag(options.pop("missing", False)), bool | str) or missing == "":
        raise expression.error('missing must be True, or a name for the level, as in missing="Unknown"')
    if len(call.args) != 1 or options or not isinstance(reference, Level | None) or coding not in CODINGS:
        raise expression.error('write C(column), and optionally ref="level", levels=["a", "b"] and coding="deviation"')
    label = expression.column(call.args[0]) or _without_options(expression.text)
    name = missing if isinstance(missing, str) else "Missing" if missing else None
    return Factor(
        expression.text, label, reference, coding=str(coding), listed=listed[0] if listed else (), missing=name
    )


def _text_or(sql: str, missing: str) -> str:
    """SQL for a value as the name of its level, whatever its type, or for `missing` if it is NULL or NaN."""
    number = rf"regexp_replace(nullif(TRY_CAST({sql}::VARCHAR AS DOUBLE), 'nan'::DOUBLE)::VARCHAR, '\.0$', '')"
    text = f"CASE WHEN typeof({sql})[:3] IN ('FLO', 'DOU', 'DEC') THEN {number} ELSE {sql}::VARCHAR END"
    return f"coalesce({text}, {literal(missing)})"


def _read_spline(expression: Expression, call: ast.Call) -> Spline:
    options = {keyword.arg: expression.constant(keyword.value) for keyword in call.keywords}
    if len(call.args) == 2 and "df" not in options:
        options["df"] = expression.constant(call.args[1])
    elif len(call.args) != 1:
        options.clear()
    if options.keys() - {"boundary"} not in ({"df"}, {"knots"}):
        raise expression.error("write ns(column, df=4) or ns(column, knots=[50, 70]), and optionally boundary=[30, 90]")

    def numbers(name: str) -> tuple[float, ...]:
        given = options.get(name, ())
        listed: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(value, int | float) and math.isfinite(value) for value in listed):
            raise expression.error(f"{name} must be a list of numbers")
        return tuple(sorted(map(float, listed)))

    knots, boundary = numbers("knots"), numbers("boundary")
    df = options.get("df", len(knots) + 1)
    if not isinstance(df, int) or not 1 <= df <= MOST_SPLINE_COLUMNS:
        raise expression.error(f"a spline has a whole number of columns from 1 to {MOST_SPLINE_COLUMNS}")
    if len(boundary) not in (0, 2):
        raise expression.error("boundary must be two numbers")
    return Spline(expression.text, _without_options(expression.text), df, knots, boundary)


def _read_polynomial(expression: Expression, call: ast.Call) -> Polynomial:
    options = {keyword.arg: expression.constant(keyword.value) for keyword in call.keywords}
    degree = expression.constant(call.args[1]) if len(call.args) == 2 else options.pop("degree", 1)
    raw = _as_flag(options.pop("raw", False))
    if len(call.args) not in (1, 2) or options or not isinstance(raw, bool):
        raise expression.error("write poly(column, 2), and optionally raw=True")
    if not isinstance(degree, int) or not 1 <= degree <= MOST_DEGREE:
        raise expression.error(f"a polynomial has one variable, and a whole degree from 1 to {MOST_DEGREE}")
    return Polynomial(expression.text, _without_options(expression.text), degree, raw)


def _read_scaled(expression: Expression, call: ast.Call) -> Scaled:
    options = {keyword.arg: _as_flag(expression.constant(keyword.value)) for keyword in call.keywords}
    centre, spread = options.pop("center", True), options.pop("scale", True)
    if len(call.args) == 1 and not options and isinstance(centre, int | float) and isinstance(spread, int | float):
        spread = 1.0 if spread is False else spread
        if math.isfinite(centre) and 0 < spread < math.inf:
            given = (None if value is True else float(value) for value in (centre, spread))
            return Scaled(expression.text, expression.text, *given)
    raise expression.error("write scale(column), and optionally center= and scale= as True, False or a number")


def _as_flag(option: object) -> object:
    """R's T and F as booleans."""
    return option == "T" if option in ("T", "F") else option


def _without_options(text: str) -> str:
    """A call with its first argument only."""
    depth = 0
    for token in TOKEN.finditer(text):
        depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(token[0], 0)
        if token[0] == "," and depth == 1:
            return text[: token.start()].rstrip() + ")"
    return text


def _call_to(expression: Expression, *names: str) -> ast.Call | None:
    tree = expression.tree
    return tree if isinstance(tree, ast.Call) and expression.column(tree.func) in names else None
