"""A formula's terms: which variables it has, and which products of them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from survsql import limits
from survsql.data.formula.expressions import TOKEN, refuse_deep_brackets, shortened
from survsql.data.formula.term_count import expands_too_far
from survsql.errors import DataError

Formula = str | Sequence[str] | None

# A term is the product of its variables, each as written: ("age", "C(sex)").
Term = tuple[str, ...]


def backticked(column: str) -> str:
    """A column's name as it stands in a formula."""
    return column if column.isidentifier() else "`" + column.replace("`", "``") + "`"


class Parsed(NamedTuple):
    """A formula's terms, and whether it keeps the intercept, which `- 1` and `0 +` remove."""

    terms: tuple[Term, ...]
    intercept: bool = True


def write_formula(terms: Sequence[Term], *, intercept: bool = True) -> str:
    """The formula that has exactly these terms."""
    return " + ".join(["0"] * (not intercept) + [":".join(term) for term in terms]) or "1"


def parse_formula(formula: Formula) -> tuple[Term, ...]:
    """The terms of `read_formula`."""
    return read_formula(formula).terms


def read_formula(formula: Formula) -> Parsed:
    """The terms, main effects first and otherwise in the order written. `None` and "1" have none."""
    if formula is None:
        return Parsed(())
    if isinstance(formula, str):
        parsed = _parse(formula)
    elif isinstance(formula, Sequence) and all(isinstance(name, str) and name for name in formula):
        parsed = Parsed(tuple((backticked(name),) for name in dict.fromkeys(formula)))
    else:
        raise DataError(f"formula must be text or a list of column names; got {formula!r}.")
    if len(parsed.terms) > limits.MODEL_COLUMNS:
        raise _too_many_terms(str(formula))
    return parsed


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> Parsed:
    refuse_deep_brackets(formula)
    skeleton, variables = _skeleton(formula)
    if "~" in skeleton[1:]:
        raise DataError(f"Give only the right-hand side of the formula {formula!r}: time and event are arguments.")
    skeleton = skeleton[1:] if skeleton[:1] == ["~"] else skeleton
    if len(skeleton) % 2 and set(skeleton[1::2]) <= {"+"} and set(skeleton[::2]) <= variables.keys():
        return Parsed(tuple((variables[name],) for name in dict.fromkeys(skeleton[::2])))  # spares a slow import
    if len(variables) > limits.MODEL_COLUMNS or expands_too_far(skeleton):
        raise _too_many_terms(formula)
    intercept = _keeps_intercept(formula, skeleton)

    from formulaic.parser import DefaultFormulaParser

    try:
        parsed = DefaultFormulaParser(include_intercept=False).get_terms(" ".join(skeleton)).root
        names = [[factor.expr for factor in term.factors] for term in parsed]
        terms = [tuple(variables[name] for name in term) for term in names if term != ["1"]]
    except Exception:  # formulaic has no one class for its complaints
        raise DataError(
            f"Cannot read the formula {shortened(formula)!r}. Join terms with + - : and *, put arithmetic inside "
            "I(...), and backticks around an unusual column name."
        ) from None
    return Parsed(tuple(sorted(terms, key=len)), intercept)


def _skeleton(formula: str) -> tuple[list[str], dict[str, str]]:
    """The formula's tokens with each variable swapped for a plain name, and the variables by those names.

    Calls are taken out whole because formulaic would rewrite their insides by Python's rules, under which `^` is
    not a power.
    """
    tokens = [token for token in TOKEN.finditer(formula) if token.lastgroup != "space"]
    skeleton, names = [], dict[str, str]()
    i = 0
    while i < len(tokens):
        first = tokens[i]
        if first.lastgroup in ("name", "quoted"):
            if first.lastgroup == "name" and i + 1 < len(tokens) and tokens[i + 1][0] == "(":
                depth, i = 1, i + 1
                while depth and i + 1 < len(tokens):
                    i += 1
                    depth += {"(": 1, ")": -1}.get(tokens[i][0], 0)
            text = formula[first.start() : tokens[i].end()]
            text = backticked(text[1:-1].replace("``", "`")) if first.lastgroup == "quoted" else text
            skeleton.append(names.setdefault(text, f"v{len(names)}"))
        else:
            skeleton.append(first[0])
        i += 1
    return skeleton, {name: text for text, name in names.items()}


def _keeps_intercept(formula: str, skeleton: list[str]) -> bool:
    """As in R, the last of `+ 1`, `- 1`, `+ 0` and `- 0` decides."""
    keeps, depth, negative = True, 0, False
    for before, token, after in zip(["+", *skeleton], skeleton, [*skeleton[1:], "+"], strict=False):
        depth += {"(": 1, ")": -1}.get(token, 0)
        if token in ("0", "1") and before not in ("^", "**"):
            if depth == 0 and {before, after} <= {"+", "-"}:
                keeps = (token == "1") != negative
            elif token == "0" or negative:
                raise DataError(
                    f"In the formula {shortened(formula)!r}, `- 1` or `0` stands inside brackets or a product. To "
                    "remove the intercept, end the formula with `- 1`. To subtract a number, write I(x - 1)."
                )
        negative = negative != (token == "-") if token in ("+", "-") else False
    return keeps


def _too_many_terms(formula: str) -> DataError:
    return DataError(
        f"The formula {shortened(formula)!r} expands to too many terms; the limit is {limits.MODEL_COLUMNS:,}. "
        "Write only the interactions that you need."
    )
