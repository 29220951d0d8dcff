"""The variables of a formula: numbers, factors and splines, with what they must learn from the data."""

import ast
import decimal
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from duckdb.sqltypes import DuckDBPyType

from survsql import limits
from survsql.data.expressions import TOKEN, Expression, Lookup, parse_expression
from survsql.data.fields import is_numeric
from survsql.data.quoting import literal
from survsql.data.splines import natural_columns
from survsql.errors import DataError

Level = str | int | float | bool
CODINGS = ("reference", "deviation")
MOST_SPLINE_COLUMNS = 20  # beyond this, truncated powers are too nearly collinear


@dataclass(frozen=True)
class Variable:
    """A numeric variable. `text` is how the formula spells it, and `label` how a table does."""

    text: str
    label: str

    def source_sql(self, lookup: Lookup) -> str:
        """SQL for its value, over the source's columns."""
        expression = parse_expression(self.text)
        return expression.sql(self._argument(expression), lookup)

    @property
    def source_columns(self) -> list[str]:
        """The columns that it reads, as the formula names them."""
        names = []

        def note(name: str) -> tuple[str, str]:
            names.append(name)
            return "NULL", "double"

        self.source_sql(note)
        return names

    def columns(self, value: str, *, every_level: bool) -> list[tuple[str, str]]:
        """The name and SQL of each of its design columns, given SQL for its value."""
        return [(self.label, value)]

    def width(self, *, every_level: bool) -> int:
        """How many design columns it has."""
        return len(self.columns("NULL", every_level=every_level))

    def _argument(self, expression: Expression) -> ast.expr:
        return expression.tree


@dataclass(frozen=True)
class Factor(Variable):
    """A categorical variable, coded against its reference level or, as deviations, against the mean of its levels."""

    reference: Level | None = None
    levels: tuple[Level, ...] = ()
    coding: str = "reference"

    def learn(self, found: list[Any]) -> Self:
        """The factor with the levels found in the data, which come in sort order."""
        if len(found) > limits.FACTOR_LEVELS:
            raise DataError(
                f"The factor {self.label!r} has more than {limits.FACTOR_LEVELS:,} levels. Is it an id, or a number "
                "stored as text? Use it as strata or cluster, merge levels, or cast it to a number."
            )
        levels = tuple(float(level) if isinstance(level, decimal.Decimal) else level for level in found)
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
        return f"{value}::VARCHAR" if isinstance(self.levels[0], str) else value

    def columns(self, value: str, *, every_level: bool) -> list[tuple[str, str]]:
        # A lone level keeps its column, which the fit then reports as aliased.
        shown = [level for level in self.levels if every_level or level != self.reference] or list(self.levels)

        def indicator(level: Level | None) -> str:
            return f"({self.comparable(value)} = {literal(level)})::DOUBLE"

        if self.coding == "deviation" and not every_level:
            return [
                (f"{self.label}={level_name(level)}", f"({indicator(level)} - {indicator(self.reference)})")
                for level in shown
            ]
        return [(f"{self.label}={level_name(level)}", indicator(level)) for level in shown]

    def _argument(self, expression: Expression) -> ast.expr:
        call = _call_to("C", expression)
        return call.args[0] if call else expression.tree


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

    def _argument(self, expression: Expression) -> ast.expr:
        call = _call_to("ns", expression)
        assert call is not None
        return call.args[0]


def level_name(level: Level) -> str:
    """A level as it stands in a term's name."""
    if isinstance(level, bool):
        return str(level).lower()
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def level_sql(value: str, kind: DuckDBPyType) -> str:
    """SQL for a level as a model remembers it: numbers as they are, anything else as text."""
    return value if is_numeric(kind) else f"{value}::VARCHAR"


def read_variable(text: str, types: Lookup) -> Variable:
    """What kind of variable a piece of a formula is. Text and enum columns are factors without being asked."""
    expression = parse_expression(text)
    if (column := expression.column(expression.tree)) is not None:
        return Factor(text, column) if types(column)[1] in ("varchar", "enum") else Variable(text, column)
    if call := _call_to("C", expression):
        return _read_factor(expression, call)
    if call := _call_to("ns", expression):
        return _read_spline(expression, call)
    return Variable(text, text)


def _read_factor(expression: Expression, call: ast.Call) -> Factor:
    options = {keyword.arg: expression.constant(keyword.value) for keyword in call.keywords}
    reference, coding = options.pop("ref", None), options.pop("coding", "reference")
    if len(call.args) != 1 or options or not isinstance(reference, Level | None) or coding not in CODINGS:
        raise expression.error('write C(column), and optionally ref="level" and coding="deviation"')
    label = expression.column(call.args[0]) or _without_options(expression.text)
    return Factor(expression.text, label, reference, coding=str(coding))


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


def _without_options(text: str) -> str:
    """A call with its first argument only."""
    depth = 0
    for token in TOKEN.finditer(text):
        depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(token[0], 0)
        if token[0] == "," and depth == 1:
            return text[: token.start()].rstrip() + ")"
    return text


def _call_to(name: str, expression: Expression) -> ast.Call | None:
    tree = expression.tree
    return tree if isinstance(tree, ast.Call) and expression.column(tree.func) == name else None
