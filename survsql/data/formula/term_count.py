"""How many terms a formula can expand to, found without expanding it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from survsql import limits

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%": 2, ":": 3, "^": 4, "**": 4}
_MOST_TERMS = 5 * limits.MODEL_COLUMNS  # a bound counts repeated terms, which the expansion merges
_MOST_PRODUCTS = 200_000  # formed during the expansion, before repeats are merged


class _Part(NamedTuple):
    """A part of a formula: a bound on its terms, its variables, and its value if it is a whole number."""

    terms: int
    variables: frozenset[str]
    number: int = 1


def expands_too_far(tokens: Sequence[str]) -> bool:
    """Whether these tokens, with a plain name for each variable, give far more terms than a model may have."""
    parts: list[_Part] = []
    waiting: list[str] = []  # operators and open brackets
    products, after_operand = 0, False
    for token in ["(", *tokens, ")"]:
        if token == ")" or (token in _PRECEDENCE and after_operand):
            while len(parts) > 1 and waiting and _PRECEDENCE.get(waiting[-1], -1) >= _PRECEDENCE.get(token, 0):
                right = parts.pop()
                parts[-1], formed = _combined(parts[-1], waiting.pop(), right)
                products += formed
                if parts[-1].terms > _MOST_TERMS or products > _MOST_PRODUCTS:
                    return True
            waiting[-1:] = [] if token == ")" else [*waiting[-1:], token]
        elif token == "(":
            waiting.append(token)
        elif token not in _PRECEDENCE:
            parts.append(_Part(1, frozenset([token]), int(token[:3]) if token.isdecimal() else 1))
        after_operand = token != "(" and token not in _PRECEDENCE
    return False


def _combined(left: _Part, operator: str, right: _Part) -> tuple[_Part, int]:
    """The result of an operator, and how many products of terms are formed on the way."""
    a, b, variables = left.terms, right.terms, left.variables | right.variables
    if operator in ("^", "**"):
        terms, formed = sum(math.comb(a, k + 1) for k in range(right.number)), max(a, 2) ** right.number
    else:
        terms = {"-": a, "*": a + b + a * b, ":": a * b}.get(operator, a + b)
        formed = a * b if operator in ("*", ":") else 0
    return _Part(min(terms, 2 ** min(len(variables), 64)), variables), formed
