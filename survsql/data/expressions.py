"""The arithmetic inside a formula, compiled to SQL. Only listed operators and functions pass; nothing is evaluated."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass

from survsql import limits
from survsql.data.quoting import literal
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

# From a name in the formula to the column's SQL and the id of its type.
Lookup = Callable[[str], tuple[str, str]]


@dataclass(frozen=True)
class Expression:
    """A parsed piece of a formula. Column names are held apart, so that they may contain anything."""

    text: str
    tree: ast.expr
    names: dict[str, str]

    def column(self, node: ast.expr) -> str | None:
        """The column that a node is, if it is just a column."""
        return self.names[node.id] if isinstance(node, ast.Name) else None

    def constant(self, node: ast.expr) -> object:
        """The value of an option such as `ref="II"` or `knots=[50, 70]`."""
        if isinstance(node, ast.Name):
            return self.names[node.id]
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self.error("an option must be a constant") from None

    def error(self, problem: str) -> DataError:
        """An error about this piece."""
        return DataError(f"In the formula, cannot read {self.text!r}: {problem}.")

    def sql(self, node: ast.expr, lookup: Lookup) -> str:
        """SQL for a node, with its own type."""
        match node:
            case ast.Name():
                sql, kind = lookup(self.names[node.id])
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
                return f"({self.sql(node.left, lookup)} {test} ({', '.join(self.sql(i, lookup) for i in items)}))"
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                sides = [self.sql(side, lookup) for side in (node.left, *node.comparators)]
                tests = [f"{sides[i]} {_COMPARISONS[type(op)]} {sides[i + 1]}" for i, op in enumerate(node.ops)]
                return "(" + " AND ".join(tests) + ")"
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(self.names[name].removeprefix("np."), node.args, lookup)
        raise self.error("only arithmetic, comparisons and the listed functions are allowed")

    def _number(self, node: ast.expr, lookup: Lookup) -> str:
        """As a DOUBLE, so that integers cannot overflow and booleans count as 0 and 1."""
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and abs(node.value) < 1e300:
            return literal(float(node.value))
        return f"{self.sql(node, lookup)}::DOUBLE"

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
            return "(" + _FUNCTIONS[name].format(self._number(arguments[0], lookup)) + ")"
        if name in _EXTREMES and len(arguments) == 2:
            a, b = (self._number(argument, lookup) for argument in arguments)
            return f"(CASE WHEN {a} IS NOT NULL AND {b} IS NOT NULL THEN {_EXTREMES[name]}({a}, {b}) END)"
        known = ", ".join(["C", "I", "ns", *_FUNCTIONS])
        raise self.error(f"{name} with {len(arguments)} arguments is unknown. Use {known}, or min and max of two")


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


def parse_expression(text: str) -> Expression:
    """Parse a column name or a call, such as `log(bili)` or `C(stage, ref="II")`."""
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
        if len(tokens) > 400:
            raise SyntaxError
        return Expression(text, ast.parse(" ".join(pieces).strip(), mode="eval").body, names)
    except (SyntaxError, ValueError, RecursionError):
        raise DataError(f"In the formula, cannot read {text!r}. Put backticks around an unusual column name.") from None
