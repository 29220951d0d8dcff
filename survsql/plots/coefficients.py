"""The forest plot of a model, in which only a coefficient that is a ratio on its own is drawn as one."""

import ast
from collections import defaultdict
from collections.abc import Collection
from typing import TYPE_CHECKING

from survsql.data.formula.design import Design
from survsql.data.formula.expressions import parse_expression
from survsql.data.formula.variables import Factor, Spline, Variable
from survsql.fitting.state import FitState
from survsql.plots.forest import forest_plot
from survsql.postfit.inference.methods import places_of
from survsql.postfit.inference.tables import coefficient_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE = "a curve: no single ratio"


def plot_coefficients(state: FitState, ax: "Axes | None") -> "Axes":
    """Draw the rows of a model's table that belong to its terms."""
    table, ratio = coefficient_table(state)[places_of(state, None)], state.model.ratio
    axis_label = f"{ratio.replace('_', ' ').capitalize()} ({100 * state.conf_level:g}% limits)"
    aliased = table.filter(status="aliased")["term"].to_list()
    curves: dict[str, str] = {}
    for prefix, design in zip(state.model.prefixes, state.designs, strict=True):
        found = curve_columns(design, [name.removeprefix(prefix) for name in aliased if name.startswith(prefix)])
        curves |= {prefix + name: prefix + term for name, term in found.items()}
    lines, seen = [], set()
    for name, value, lower, upper, status in table.select("term", ratio, "lower", "upper", "status").iter_rows():
        if name not in curves:
            lines.append((name, value, lower, upper, None if status == "ok" else status))
        elif curves[name] not in seen:
            seen.add(curves[name])
            lines.append((curves[name], None, None, None, _CURVE))
    *columns, notes = ([line[i] for line in lines] for i in range(5))
    return forest_plot(*columns, axis_label=axis_label, notes=notes, ax=ax)


def curve_columns(design: Design, aliased: Collection[str]) -> dict[str, str]:
    """The columns that make up a curve, each with its term's name. None of them can change while the rest stay.

    They are a spline's, and those of several functions of one measurement, such as `x + I(x^2)`.
    """
    used = {text for column in design.columns if column.name not in aliased for text in column.term}
    curved = {variable.text for variable in design.variables if isinstance(variable, Spline)}
    functions = defaultdict(set)
    for variable in design.variables:
        if variable.text in used and len(read := set(variable.source_columns)) == 1 and not _is_step(variable):
            functions[read.pop().casefold()].add(variable.text)
    curved.update(*(texts for texts in functions.values() if len(texts) > 1))
    return {column.name: design.term_label(column.term) for column in design.columns if curved & set(column.term)}


def _is_step(variable: Variable) -> bool:
    """Whether it is a factor or a condition, such as `I(age > 65)`, whose ratio is the size of a step."""
    if isinstance(variable, Factor | Spline):
        return isinstance(variable, Factor)
    expression = parse_expression(variable.text)
    tree = expression.tree
    while isinstance(tree, ast.Call) and expression.column(tree.func) == "I":
        tree = tree.args[0]
    return isinstance(tree, ast.Compare | ast.BoolOp) or (
        isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
    )
