"""A model's linear predictor as one SQL expression over the columns of new rows, for a DuckDB without survsql."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import duckdb
import polars as pl

from survsql.arrays import Floats
from survsql.data.formula.design import Design
from survsql.data.formula.expressions import parse_expression
from survsql.data.formula.variables import Factor, Variable
from survsql.data.reading.column_meanings import in_level_order
from survsql.data.rows.strata import Strata
from survsql.engine.quoting import identifier, is_nan, literal
from survsql.errors import DataError
from survsql.fitting.predictor import Linear
from survsql.fitting.state import FitState

MOST_STRATA = 1_000
_TERMS_IN_A_SUM = 40  # DuckDB limits an expression's depth, so a long sum is bracketed in parts


@dataclass(frozen=True)
class _Inlined(Design):
    """A design whose columns read each variable from the source itself."""

    values: dict[str, str] = field(default_factory=dict)

    def field_name(self, variable: Variable) -> str:
        return self.values[variable.text]


@dataclass(frozen=True)
class ScoringSql:
    """Writes SQL over the columns of new rows, for one fit. It is a `RowSql`."""

    state: FitState

    def linear(self, linear: Linear) -> str:
        """A linear predictor, which reads the columns of its own formula."""
        design, columns = self.state.designs[linear.formula], self.state.layout.parts[linear.formula].columns
        slopes, origin, factor = linear.slopes[columns], linear.origin[columns], linear.offset_factor
        return linear_sql(self.state, design, slopes, constant=linear.constant, centre=origin, offset_factor=factor)

    def by_stratum(self, strata: Strata | None, values: list[str]) -> str:
        """The value that goes with a row's stratum."""
        return values[0] if strata is None else _by_stratum_sql(self.state, strata, values)


def linear_sql(
    state: FitState,
    design: Design,
    coefficients: Floats,
    *,
    constant: float = 0.0,
    centre: Floats | None = None,
    offset_factor: float = 1.0,
) -> str:
    """SQL for constant + (x - centre)'b, plus `offset_factor` times the fit's offset if it has one.

    It is NULL for a row with a missing or infinite value, or with a level that the model has not seen.
    """
    values = {variable.text: _value(state, variable) for variable in design.variables}
    columns = _Inlined(design.terms, design.variables, intercept=design.intercept, values=values).columns
    shifts = [0.0] * len(columns) if centre is None else centre
    terms = [literal(float(constant))] if constant or not columns else []
    terms += [
        f"{literal(float(b))} * ({column.sql}{f' - {literal(float(shift))}' if shift else ''})"
        for column, b, shift in zip(columns, coefficients, shifts, strict=True)
    ]
    if offset_factor and state.inputs.offset is not None:
        terms.append(f"{literal(float(offset_factor))} * {_argument_sql(state, state.inputs.offset)}::DOUBLE")
    known = [
        f"{factor.comparable(values[factor.text])} IN ({', '.join(map(literal, factor.levels))})"
        for factor in design.variables
        if isinstance(factor, Factor)
    ]
    total = _sum(terms)
    for undefined in ("nan", "inf", "-inf"):
        total = f"nullif({total}, '{undefined}'::DOUBLE)"
    return f"CASE WHEN {' AND '.join(known)} THEN\n{total} END" if known else total


def _by_stratum_sql(state: FitState, strata: Strata, values: Sequence[str]) -> str:
    """SQL for the value of a row's stratum; NULL for one that the model has not seen."""
    if len(strata) > MOST_STRATA:
        raise DataError(f"The model has {len(strata):,} strata, and SQL is written for at most {MOST_STRATA:,}.")
    days = "epoch(TRY_CAST({0}::VARCHAR AS INTERVAL)) / 86400"
    casts = {pl.String: "{0}::VARCHAR", pl.Float64: f"coalesce(TRY_CAST({{0}}::VARCHAR AS DOUBLE), {days})"}
    parts = zip(strata.texts, strata.labels.dtypes, strict=True)
    sides = [casts.get(kind.base_type(), "{0}").format(_argument_sql(state, text)) for text, kind in parts]
    cases = [
        f"\n    WHEN {' AND '.join(f'{side} = {literal(v)}' for side, v in zip(sides, row, strict=True))} THEN {value}"
        for row, value in zip(strata.labels.iter_rows(), values, strict=True)
    ]
    return f"CASE{''.join(cases)} END"


def _argument_sql(state: FitState, text: str) -> str:
    """SQL for the offset or a stratum. A loaded model reads a column of that name, since a file may not supply SQL."""
    if state.study is None or text.isidentifier():
        return identifier(text)
    with state.study.open() as cohort:
        column = cohort.columns.find(text)
        types = cohort.columns.types
    if column is not None:
        return identifier(column)
    try:
        return f"({duckdb.SQLExpression(in_level_order(text, types, repr(text)))})"
    except duckdb.Error as error:
        raise DataError(f"Cannot write {text!r} as SQL. {error}") from None


def _value(state: FitState, variable: Variable) -> str:
    expression = parse_expression(variable.text)
    is_column = expression.column(expression.tree) is not None

    def lookup(name: str) -> tuple[str, str]:
        sql, kind = identifier(name), state.inputs.types.get(name, "double")
        # In DuckDB NaN is greater than every number, so a comparison would hide it.
        hidden = kind in ("float", "double") and not is_column
        return f"(CASE WHEN NOT {is_nan(sql)} THEN {sql} END)" if hidden else sql, kind

    sql = variable.source_sql(lookup, lenient=True)
    return sql if isinstance(variable, Factor) else f"{sql}::DOUBLE"


def _sum(terms: Sequence[str]) -> str:
    if len(terms) <= _TERMS_IN_A_SUM:
        return "\n    + ".join(terms)
    return _sum([f"({_sum(terms[i : i + _TERMS_IN_A_SUM])})" for i in range(0, len(terms), _TERMS_IN_A_SUM)])
