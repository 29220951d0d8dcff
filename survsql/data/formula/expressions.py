"""The arithmetic inside a formula, compiled to SQL. Only listed operators and functions pass; nothing is evaluated."""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from survsql import limits
from survsql.data.comparing import Level, as_values, by_digits, compares_by_value, level_name, level_rank, threshold
from survsql.data.reading.column_meanings import not_a_level
from survsql.engine.quoting import literal
from survsql.errors import DataError

TOKEN = re.compile(
    r"""(?P<quoted>`(?:[^`]|``)+`)
      |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.|'')*')
      |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      |(?P<name>[^\s`"'()\[\],+\-*/:^%<>=!&|~;]+)
      |(?P<space>\s+)
      |(?P<mark>\*\*|[<>=!]=|<>|&&|\|\||.)""",
    re.VERBOSE | re.DOTALL,
)

# R's and SQL's spellings, as Python's.
_MARKS = {"^": "**", "<>": "!=", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_WORDS = {"and": "and", "or": "or", "not": "not", "in": "in", "true": "True", "false": "False"}

_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Eq: "=", ast.NotEq: "<>", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)

# Outside their domain these give an infinity, which the input layer refuses with a count and the term's name.
_POSITIVE = "CASE WHEN {0} > 0 THEN %s({0}) WHEN {0} <= 0 THEN '-inf'::DOUBLE END"
_FUNCTIONS = {
    "log": _POSITIVE % "ln",
    "ln": _POSITIVE % "ln",
    "log2": _POSITIVE % "log2",
    "log10": _POSITIVE % "log10",
    "log1p": (_POSITIVE % "ln").replace("{0}", "(1 + {0})"),
    "sqrt": "CASE WHEN {0} >= 0 THEN sqrt({0}) WHEN {0} < 0 THEN '-inf'::DOUBLE END",
    "exp": "exp({0})",
    "abs": "abs({0})",
    "floor": "floor({0})",
    "ceil": "ceil({0})",
}
_EXTREMES = {"min": "least", "pmin": "least", "max": "greatest", "pmax": "greatest"}
_STEPS = ("floor", "ceil")
FACTOR_CALLS = ("C", "factor", "as.factor")

# What other programs write inside a formula, and what to do here.
_ELSEWHERE = {
    "strata": "give strata as an argument, as in strata='centre'",
    "offset": "give the offset as an argument, as in offset='ln(years)'",
    "cluster": "give clusters as an argument, as in cluster='id'",
    "frailty": "give frailty groups as an argument of cox, as in frailty='centre'",
    "rcs": "a restricted cubic spline with k knots is ns(x, df=k-1); ns also takes knots=[...] and boundary=[...]",
    "relevel": 'choose the reference level with C(x, ref="level")',
} | dict.fromkeys([*FACTOR_CALLS, "ns", "poly", "scale"], "{name}(...) cannot stand inside another expression")

_MOST_DEPTH = 200  # of operations on each other's results
_TOO_DEEP = f"It chains more than {_MOST_DEPTH} operations. Compute a part of it as a column first."
_LONGEST_REPEATED = 200  # characters of SQL

# From a name in the formula to the column's SQL and the id of its type.
Lookup = Callable[[str], tuple[str, str]]


@dataclass(frozen=True)
class Expression:
    """A parsed piece of a formula. Column names are held apart, so that they may contain anything.

    `orders` has the levels of the columns that are compared by their order. `lenient` SQL is for rows of unknown types,
    and any other value of such a column gives NULL in it, and not an error. `stepped` is set inside comparisons and
    rounding, where the last digits count.
    """

    text: str
    tree: ast.expr
    names: dict[str, str]
    orders: Mapping[str, Sequence[str]] = field(default_factory=dict)
    lenient: bool = False
    stepped: bool = False

    def column(self, node: ast.expr) -> str | None:
        """The column that a node is, if it is just a column."""
        return self.names[node.id] if isinstance(node, ast.Name) else None

    def constant(self, node: ast.expr) -> object:
        """The value of an option such as `ref="II"` or `knots=[50, 70]`."""
        if isinstance(node, ast.Name):
            return self.names[node.id]
        if isinstance(node, ast.Call) and self.column(node.func) == "c":  # R's vector
            node = ast.List(node.args)
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self.error("an option must be a constant") from None

    def compared_columns(self) -> Iterator[tuple[str, list[Level], bool]]:
        """Each column that is compared, with the constants that it is compared with, and whether by order."""
        for node in (node for node in ast.walk(self.tree) if isinstance(node, ast.Compare)):
            for op, (a, b) in zip(node.ops, itertools.pairwise([node.left, *node.comparators]), strict=True):
                for side, other in ((a, b), (b, a)):
                    if (name := self.column(side)) is not None:
                        given = map(_level, other.elts if isinstance(other, ast.List | ast.Tuple) else [other])
                        yield name, [level for level in given if level is not None], isinstance(op, _ORDERINGS)

    def listed_levels(self, node: ast.expr) -> tuple[Level, ...]:
        """The value of the option `levels`."""
        levels = self.constant(node)
        if not isinstance(levels, list | tuple) or not levels or not all(isinstance(one, Level) for one in levels):
            raise self.error('levels must be a list, as in levels=["low", "medium", "high"]')
        if len(set(map(level_name, levels))) < len(levels):
            raise self.error("levels must name each level once")
        return tuple(levels)

    def error(self, problem: str) -> DataError:
        """An error about this piece."""
        return DataError(f"In the formula, cannot read {shortened(self.text)!r}: {problem}.")

    def sql(self, node: ast.expr, lookup: Lookup) -> str:
        """SQL for a node, with its own type."""
        match node:
            case ast.Name():
                sql, kind = lookup(self.names[node.id])
                if self.stepped and kind == "float":
                    return by_digits(sql)
                return f"(epoch({sql}) / 86400)" if kind == "interval" else sql
            case ast.Constant(value=bool() | int() | float() | str()):
                return literal(node.value)
            case ast.UnaryOp(op=ast.Not()):
                return f"(NOT {self.sql(node.operand, lookup)})"
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return f"({'-' if isinstance(node.op, ast.USub) else '+'} {self._number(node.operand, lookup)})"
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self._arithmetic(node, lookup)
            case ast.BoolOp():
                joint = " AND " if isinstance(node.op, ast.And) else " OR "
                return "(" + joint.join(self.sql(value, lookup) for value in node.values) + ")"
            case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[ast.List(elts=items) | ast.Tuple(elts=items)]):
                test = "IN" if isinstance(node.ops[0], ast.In) else "NOT IN"
                listed = ", ".join(self._side(item, [node.left], lookup) for item in items)
                if any(isinstance(inner, ast.In | ast.NotIn) for inner in ast.walk(node.left)):
                    # DuckDB copies the left side of IN for each item, which would grow exponentially.
                    left = replace(self, stepped=True)._number(node.left, lookup)
                    return f"(list_transform([{left}], lambda _given: _given {test} ({listed}))[1])"
                return f"({self._side(node.left, items, lookup)} {test} ({listed}))"
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                return self._comparison(node, lookup)
            case ast.Call(func=ast.Name(id=name)) if self.names[name] in _ELSEWHERE:
                raise self.error(_ELSEWHERE[self.names[name]].format(name=self.names[name]))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(self.names[name].removeprefix("np."), node.args, lookup)
        raise self.error("only arithmetic, comparisons and the listed functions are allowed")

    def _number(self, node: ast.expr, lookup: Lookup) -> str:
        """As a DOUBLE, so that integers cannot overflow and booleans count as 0 and 1."""
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and abs(node.value) < 1e300:
            return literal(float(node.value))
        if self.stepped and (name := self.column(node)) and lookup(name)[1] in ("float", "double"):
            return by_digits(lookup(name)[0])  # the SQL may be run on other rows, where the column is a FLOAT
        return f"{self.sql(node, lookup)}::DOUBLE"

    def _comparison(self, node: ast.Compare, lookup: Lookup) -> str:
        sides, marks = [node.left, *node.comparators], [_COMPARISONS[type(op)] for op in node.ops]
        if not all(isinstance(side, ast.Name) or _level(side) is not None for side in sides[1:-1]):
            chain = " AND ".join(f"{{{i}}} {mark} {{{i + 1}}}" for i, mark in enumerate(marks))
            return _applied(chain, [replace(self, stepped=True)._number(side, lookup) for side in sides])
        tests = []
        for op, mark, (a, b) in zip(node.ops, marks, itertools.pairwise(sides), strict=True):
            pair = self._ranks(a, b, lookup) if isinstance(op, _ORDERINGS) else None
            tests.append(f" {mark} ".join(pair or (self._side(a, [b], lookup), self._side(b, [a], lookup))))
        return "(" + " AND ".join(tests) + ")"

    def _side(self, node: ast.expr, others: Sequence[ast.expr], lookup: Lookup) -> str:
        """One side of a comparison, given what it is compared with."""
        constant, constants = _level(node), [_level(other) for other in others]
        if isinstance(constant, float) and (other := self.column(others[0])) and lookup(other)[1] != "interval":
            return threshold(constant, lookup(other)[0])
        if constant is not None:
            return literal(constant)
        columns = [self.column(side) for side in (node, *others)]
        if self.lenient and all(column and lookup(column)[1] in ("float", "double") for column in columns):
            return replace(self, stepped=True)._number(node, lookup)
        if (name := columns[0]) is None or None in constants:
            return replace(self, stepped=True).sql(node, lookup)
        sql, kind = lookup(name)
        if kind == "enum" and not any(isinstance(each, str) for each in constants):
            return f"coalesce(TRY_CAST({sql}::VARCHAR AS DOUBLE), TRY_CAST({sql}::VARCHAR AS BOOLEAN)::DOUBLE)"
        return replace(self, stepped=False).sql(node, lookup)

    def _ranks(self, a: ast.expr, b: ast.expr, lookup: Lookup) -> list[str] | None:
        """Both sides of a comparison as places among levels, if either has levels in an order."""
        (a, first), (b, second) = self._ordered(a), self._ordered(b)
        if not (levels := first or second):
            return None
        if first and second and first != second:
            raise self.error("the two sides have different levels, so neither order applies to both")
        name = self.column(a if first else b) or self.text
        for side, own in ((a, first), (b, second)):
            constant, column = _level(side), self.column(side)
            is_text = column is not None and lookup(column)[1] in ("varchar", "enum")
            if (own or is_text) if constant is None else not compares_by_value(constant, levels):
                continue
            if as_values(levels) is None:
                raise self.error(f"{name!r} has levels, so compare it with one of them")
            return [replace(self, stepped=True)._number(each, lookup) for each in (a, b)]
        ranks = []
        for side in (a, b):
            if (constant := _level(side)) is None:
                refusal = f"In {self.text}, the levels are {', '.join(levels[:20])}, but a row has the value "
                ranks.append(level_rank(self.sql(side, lookup), levels, None if self.lenient else refusal))
            elif level_name(constant) in levels:
                ranks.append(str(levels.index(level_name(constant))))
            else:
                raise DataError(f"In the formula's {self.text}, {not_a_level(constant, name, levels)}")
        return ranks

    def _ordered(self, node: ast.expr) -> tuple[ast.expr, list[str]]:
        """A side of a comparison, without any `C(column, levels=[...])` around it, and its levels if it has some."""
        match node:
            case ast.Call(func=name, args=[ast.Name() as column], keywords=[ast.keyword(arg="levels", value=levels)]):
                if self.column(name) in FACTOR_CALLS:
                    return column, list(map(level_name, self.listed_levels(levels)))
        return node, list(self.orders.get(self.column(node) or "", ()))

    def _arithmetic(self, node: ast.BinOp, lookup: Lookup) -> str:
        sides = (node.left, node.right)
        kinds = [lookup(name)[1] if (name := self.column(side)) else "" for side in sides]
        if isinstance(node.op, ast.Sub) and all(kind.startswith(("date", "timestamp")) for kind in kinds):
            return f"((epoch({self.sql(node.left, lookup)}) - epoch({self.sql(node.right, lookup)})) / 86400)"
        return f"({self._number(node.left, lookup)} {_ARITHMETIC[type(node.op)]} {self._number(node.right, lookup)})"

    def _call(self, name: str, arguments: list[ast.expr], lookup: Lookup) -> str:
        if name == "I" and len(arguments) == 1:
            return self.sql(arguments[0], lookup)
        if name in _FUNCTIONS and len(arguments) == 1:
            inner = replace(self, stepped=True) if name in _STEPS else self
            return _applied(_FUNCTIONS[name], [inner._number(arguments[0], lookup)])
        if name in _EXTREMES and len(arguments) == 2:
            extreme = "CASE WHEN {0} IS NOT NULL AND {1} IS NOT NULL THEN " + _EXTREMES[name] + "({0}, {1}) END"
            return _applied(extreme, [self._number(argument, lookup) for argument in arguments])
        known = ", ".join(["C", "I", "ns", "poly", "scale", *_FUNCTIONS])
        raise self.error(f"{name} with {len(arguments)} arguments is unknown. Use {known}, or min and max of two")


def _level(node: ast.expr) -> Level | None:
    """The constant that a node is, if it is one."""
    match node:
        case ast.Constant(value=bool() | int() | float() | str() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
    return None


def _applied(template: str, numbers: Sequence[str]) -> str:
    """A template of SQL filled with numbers. Long ones are written once, or nested calls would grow exponentially."""
    if template.count("{") == len(numbers) or max(map(len, numbers)) <= _LONGEST_REPEATED:
        return f"({template.format(*numbers)})"
    body = template.format(*(f"_given[{i + 1}]" for i in range(len(numbers))))
    return f"(list_transform([[{', '.join(numbers)}]], lambda _given: {body})[1])"


def _depth(tree: ast.AST) -> int:
    depth, layer = 0, [tree]
    while layer := [child for node in layer for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def shortened(text: str) -> str:
    """A formula, or its beginning, for a message."""
    return text if len(text) <= 200 else text[:200] + "..."


def refuse_deep_brackets(text: str) -> None:
    """Refuse more brackets within brackets than Python's and DuckDB's parsers are sure to follow."""
    depth = 0
    for token in TOKEN.finditer(text):
        depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(token[0], 0)
        if depth > limits.FORMULA_BRACKETS:
            raise DataError(
                f"The formula {shortened(text)!r} is nested too deeply; the limit is {limits.FORMULA_BRACKETS} "
                "brackets within each other. Compute a part of it as a column first."
            )


@functools.lru_cache(maxsize=4_096)
def parse_expression(text: str) -> Expression:
    """Parse a column name or a call, such as `log(bili)` or `C(stage, ref="II")`."""
    refuse_deep_brackets(text)
    tokens = [(token.lastgroup, token[0]) for token in TOKEN.finditer(text) if token.lastgroup != "space"]
    names: dict[str, str] = {}
    pieces: list[str] = []
    calls: list[str] = []  # what opened each bracket that is still open
    for i, (kind, word) in enumerate(tokens):
        is_option = bool(calls) and calls[-1] not in ("", "I") and tokens[i - 1][1] == ","
        if kind == "name" and word.lower() in _WORDS and len(tokens) > 1:
            pieces.append(_WORDS[word.lower()])
        elif kind == "name" and is_option and tokens[i + 1 : i + 2] == [("mark", "=")]:
            pieces.append(word)
        elif kind in ("name", "quoted"):
            pieces.append(f"n{len(names)}")
            names[pieces[-1]] = word[1:-1].replace("``", "`") if kind == "quoted" else word
        elif kind == "text":
            pieces.append(repr(re.sub(r"\\(.)|'(')" if word[0] == "'" else r"\\(.)()", r"\1\2", word[1:-1])))
        elif word == "=":
            pieces.append("=" if pieces and pieces[-1].isidentifier() and pieces[-1] not in names else "==")
        else:
            if word in "([":
                calls.append(tokens[i - 1][1] if i and tokens[i - 1][0] == "name" else "")
            elif word in ")]" and calls:
                calls.pop()
            pieces.append(_MARKS.get(word, word))
    try:
        tree = ast.parse(" ".join(pieces).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        problem = "Put backticks around an unusual column name."
    except (RecursionError, MemoryError):  # how Python's parser says that it has gone too deep
        problem = _TOO_DEEP
    else:
        if _depth(tree) <= _MOST_DEPTH:
            return Expression(text, tree, names)
        problem = _TOO_DEEP
    raise DataError(f"In the formula, cannot read {shortened(text)!r}. {problem}")
