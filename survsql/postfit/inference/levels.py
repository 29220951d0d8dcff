"""A model's terms as a paper lists them: every level, the reference too, with its subjects and events."""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from survsql.arrays import Floats
from survsql.data.cohort import Cohort
from survsql.data.formula.design import Design
from survsql.data.formula.expressions import parse_expression
from survsql.data.formula.terms import Term
from survsql.data.formula.variables import Factor, Spline, Variable, level_name
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.fitting.model import Model
from survsql.fitting.state import FitState


class Line(NamedTuple):
    """One line of a model's table or forest plot.

    A "ratio" has its coefficient at the one of `places`, a "reference" has none, and a "curve" has several, none of
    which is a ratio alone. `whole` are the places of its whole term. `condition` is SQL for the rows that it counts.
    """

    variable: str
    level: str | None
    name: str
    kind: str
    places: Sequence[int]
    whole: Sequence[int]
    term: Term = ()
    condition: str = "true"
    n: float | None = None
    n_event: float | None = None


def counted_lines(states: Sequence[FitState]) -> list[Line]:
    """The lines of one fit, or of fits to imputed data, whose counts are averaged.

    A number that takes just the values 0 and 1, or 1 and 2, is listed as two levels. Where the rows are no longer
    at hand as they were fitted, there are no counts.
    """
    lines = plain_lines(states[0])
    if not lines:
        return []
    try:
        found = [_counts(state, lines) for state in states]
    except DataError:
        return lines
    counts, booleans = np.mean([counts for counts, _ in found], axis=0), found[0][1]
    return [new for line, own in zip(lines, counts, strict=True) for new in _counted(line, own, booleans)]


def plain_lines(state: FitState) -> list[Line]:
    """The lines that a fit's formulas give, without reading its rows."""
    state.require("levels", "A table by levels")
    lines, has_ratio = [], state.model.has_ratio(state)
    for prefix, design, part in zip(state.model.prefixes, state.designs, state.layout.parts, strict=True):
        free = state.maximum.free[part.slopes]
        curves = curve_columns(design, [name for name, is_free in zip(design.names, free, strict=True) if not is_free])
        for term in design.terms:
            if has_ratio[part.slopes][design.columns_of(term)].all():
                lines += _term_lines(design, term, curves, prefix, part.slopes.start)
            elif (label := prefix + design.term_label(term)) in state.terms:  # its effect is a curve in time
                lines.append(Line(label, None, label, "curve", state.terms[label], state.terms[label], term))
    listed = {j for line in lines for j in line.whole}
    for label, places in state.terms.items():  # those that are not of a formula, such as a change with time
        names = {j: state.names[j] for j in places if j not in listed}
        lines += [Line(label, None if name == label else name, name, "ratio", [j], places) for j, name in names.items()]
    return lines


def count_sql(model: Model, cohort: Cohort, conditions: Sequence[str]) -> str:
    """SQL for the subjects and then the events of the rows that meet each condition. The sums add up over parts."""
    amounts = ("weight", f"weight * ({model.event_sql(cohort)})")
    sums = (f"coalesce(fsum({amount}) FILTER ({condition}), 0)" for condition in conditions for amount in amounts)
    return ", ".join(f"{sql} AS count_{i}" for i, sql in enumerate(sums))


def _term_lines(design: Design, term: Term, curves: Collection[str], prefix: str, first: int) -> list[Line]:
    columns = {first + j: design.columns[j] for j in design.columns_of(term)}
    label, variable, whole = prefix + design.term_label(term), design.variable(term[0]), list(columns)
    if columns[whole[0]].name in curves:
        read = _columns_read(design, term)
        whole = [
            first + j
            for j, c in enumerate(design.columns)
            if c.name in curves and _columns_read(design, c.term) == read
        ]
        return [Line(label, None, label, "curve", list(columns), whole, term)]
    if len(term) > 1 or not isinstance(variable, Factor):
        names = {j: prefix + column.name for j, column in columns.items()}
        return [
            Line(label, None if name == label else name, name, "ratio", [j], whole, term, f"({columns[j].sql})")
            for j, name in names.items()
        ]
    place, lines = {prefix + column.name: j for j, column in columns.items()}, []
    for level in variable.levels:
        name, rows = (
            f"{label}={level_name(level)}",
            f"{variable.comparable(design.field_name(variable))} = {literal(level)}",
        )
        if name in place:
            lines.append(Line(label, level_name(level), name, "ratio", [place[name]], whole, term, rows))
        elif variable.coding == "reference":  # deviations are from the mean of the levels
            lines.insert(0, Line(label, level_name(level), name, "reference", [], whole, term, rows))
    return lines


def _is_value(line: Line) -> bool:
    """Whether a line's `condition` is still the value of its column, and not yet a test of it."""
    return line.kind == "ratio" and bool(line.term) and (len(line.term) > 1 or line.level is None)


def _counts(state: FitState, lines: Sequence[Line]) -> tuple[Floats, set[str]]:
    """Subjects and events (lines, 4, 2): of a value's 0, 1 and 2, and then of all the line's rows."""
    tests = [
        [*(f"{line.condition} = {value}" for value in range(3)), "true"]
        if _is_value(line)
        else [*["false"] * 3, line.condition]
        for line in lines
    ]
    distinct = {test: i for i, test in enumerate(dict.fromkeys(test for listed in tests for test in listed))}
    with state.rows([]) as rows:  # which refuses a source that has changed
        cohort = rows.cohort
        table = cohort.summarise(
            "counts", f"SELECT 0 AS v, {count_sql(state.model, cohort, [*distinct])} FROM cohort", ["v"]
        )
        (found,) = cohort.session.rows(f"SELECT * EXCLUDE (v) FROM {table}")
        booleans = {f"({name})" for name, kind in cohort.types.items() if kind.id == "boolean"}
    return np.reshape(found, (-1, 2))[[[distinct[test] for test in listed] for listed in tests]], booleans


def _counted(line: Line, counts: Floats, booleans: Collection[str]) -> Iterator[Line]:
    def having(value: int) -> Line:
        n, n_event = counts[value].tolist()
        return line._replace(condition="true" if value == 3 else f"{line.condition} = {value}", n=n, n_event=n_event)

    if not _is_value(line):
        yield having(3)._replace(condition=line.condition)
        return
    pairs = [(a, a + 1) for a in (0, 1) if np.isclose(counts[a : a + 2, 0].sum(), counts[3, 0], rtol=1e-12)]
    if len(line.term) > 1:
        yield having(1 if (0, 1) in pairs else 3)
    elif len(pairs) == 1 and counts[pairs[0], 0].all():
        low, high = ("false", "true") if line.condition in booleans else map(str, pairs[0])
        yield having(pairs[0][0])._replace(level=low, name=f"{line.variable}={low}", kind="reference", places=[])
        yield having(pairs[0][1])._replace(level=high)
    else:
        yield having(3)


def _columns_read(design: Design, term: Term) -> set[str]:
    return {name.casefold() for text in term for name in design.variable(text).source_columns}


def needed_with(design: Design, term: Term) -> list[Term]:
    """The smallest model in which a term has its meaning: with its lower-order terms, and the rest of a curve."""
    curves, read = curve_columns(design, ()), _columns_read(design, term)
    in_curves = {column.term for column in design.columns if column.name in curves}
    return [
        other
        for other in design.terms
        if set(other) <= set(term) or ({term, other} <= in_curves and _columns_read(design, other) <= read)
    ]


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
