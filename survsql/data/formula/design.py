"""A formula as columns of SQL, with the levels and knots that it learned from the data."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

from survsql import limits
from survsql.data.cohort import Cohort
from survsql.data.fields import Columns, Field
from survsql.data.formula.expressions import Lookup
from survsql.data.formula.indicators import Condition, conditions_of, product
from survsql.data.formula.named_levels import refuse_unknown_levels, with_orders
from survsql.data.formula.polynomials import recurrence
from survsql.data.formula.splines import quantiles
from survsql.data.formula.terms import Formula, Term, read_formula
from survsql.data.formula.variables import (
    Factor,
    Polynomial,
    Scaled,
    Spline,
    Variable,
    level_name,
    level_sql,
    read_variable,
)
from survsql.data.reading.column_meanings import levels_of
from survsql.data.reading.stray_words import refuse_numbers_as_factor
from survsql.data.rules import Rule
from survsql.engine.quoting import identifier, is_nan, literal
from survsql.errors import DataError

# What `- 1` means to a model. "absorbed": nothing, as in R's coxph, because a baseline takes the intercept's place.
# "optional": the model leaves its intercept out if `Design.intercept` is false. "required": the formula is refused.
Intercept = Literal["absorbed", "optional", "required"]


@dataclass(frozen=True)
class DesignColumn:
    """One column of the design matrix: its name in the table, its term, and its SQL over the cohort."""

    name: str
    term: Term
    sql: str


@dataclass(frozen=True)
class Design:
    """The terms of a model, and their variables. Variable i is the cohort's field `<stem>_<i>`."""

    terms: tuple[Term, ...]
    variables: tuple[Variable, ...]
    stem: str = "covariate"
    column_types: tuple[tuple[str, str], ...] = ()  # the id of the type of each column that the formula names
    intercept: bool = True  # if false, the first factor has a column for every level

    @classmethod
    def read(
        cls, cohort: Cohort, formula: Formula, stem: str = "covariate", *, intercept: Intercept = "absorbed"
    ) -> Self:
        """Parse a formula, and add its variables to the cohort. The design is not usable until it has `learned`."""
        exact = isinstance(formula, str) and formula in cohort.columns.types
        terms, has_intercept = read_formula([formula] if exact else formula)  # type: ignore[list-item]
        if not has_intercept and intercept == "required":
            raise DataError(f"This model needs its intercept. Remove `- 1` or `0 +` from the formula {formula!r}.")
        texts = dict.fromkeys(text for term in terms for text in term)
        variables = tuple(read_variable(text, _lookup(cohort.columns)) for text in texts)
        variables = tuple(with_orders(variable, cohort.columns) for variable in variables)
        design = cls(terms, variables, stem, intercept=has_intercept or intercept == "absorbed")
        cohort.add(*design.fields(cohort.columns))
        for variable in variables:
            refuse_unknown_levels(variable, cohort)
        names = dict.fromkeys(name for variable in design.variables for name in variable.source_columns)
        return replace(design, column_types=tuple((name, _lookup(cohort.columns)(name)[1]) for name in names))

    def learned(self, cohort: Cohort) -> Self:
        """The design with the levels that the cohort's usable rows have, and knots at their quantiles."""
        if any(isinstance(v, Spline | Polynomial | Scaled) for v in self.variables):
            cohort.tally  # noqa: B018 (it raises if no row is usable)
        variables = tuple(self._with_shape(variable, cohort) for variable in self.variables)
        return replace(self, variables=variables)._with_levels(cohort)

    def _with_shape(self, variable: Variable, cohort: Cohort) -> Variable:
        if isinstance(variable, Spline):
            return variable.learn(partial(quantiles, cohort, self.field_name(variable)))
        if isinstance(variable, Polynomial | Scaled):
            return variable.learn(partial(recurrence, cohort, self.field_name(variable)))
        return variable

    def _with_levels(self, cohort: Cohort) -> Self:
        factors = {self.field_name(v): v for v in self.variables if isinstance(v, Factor)}
        if not factors:
            return self.checked()
        # One scan finds every factor's levels; the cap keeps an id column from filling memory.
        values = ", ".join(level_sql(name, cohort.types[name]) for name in factors)
        names, sets = ", ".join(factors), ", ".join(f"({name})" for name in factors)
        which = ", ".join(f"{name} IS NULL" for name in factors)
        seen = cohort.summary(f"SELECT {names} FROM cohort GROUP BY GROUPING SETS ({sets})", list(factors))
        found = cohort.session.rows(
            f"SELECT {values} FROM {seen}\n"
            f"QUALIFY row_number() OVER (PARTITION BY {which}) <= {limits.FACTOR_LEVELS + 1}\n"
            f"ORDER BY {', '.join(f'{name} ASC NULLS LAST' for name in factors)}"
        )
        if not found:
            cohort.tally  # noqa: B018 (it raises: no row is usable)
        levels = {name: [row[i] for row in found if row[i] is not None] for i, name in enumerate(factors)}
        for name, factor in factors.items():
            refuse_numbers_as_factor(cohort, name, factor.text, levels[name])
            cohort.study.doubts.about_labels(cohort.fields[name], levels[name])
        learned = {v.text: v.learn(levels[name], levels_of(cohort.types[name])) for name, v in factors.items()}
        variables = tuple(learned.get(v.text, v) for v in self.variables)
        return replace(self, variables=variables).checked()

    def with_terms(self, terms: Sequence[Term]) -> Self:
        """The design of other terms in some of the same variables, which keep their levels and knots."""
        variables = tuple(map(self.variable, dict.fromkeys(text for term in terms for text in term)))
        names = {name for variable in variables for name in variable.source_columns}
        types = tuple(pair for pair in self.column_types if pair[0] in names)
        return replace(self, terms=tuple(terms), variables=variables, column_types=types).checked()

    def field_name(self, variable: Variable) -> str:
        """The cohort's column for a variable."""
        return f"{self.stem}_{self._places[variable.text]}"

    def fields(self, columns: Columns, variables: Sequence[Variable] | None = None) -> list[Field]:
        """The variables, or some of them, as fields over a source: the fit's own, or new rows to predict for."""
        return [
            Field(
                self.field_name(variable),
                variable.label,
                "label" if isinstance(variable, Factor) else "number",
                variable.source_sql(_lookup(columns)),
            )
            for variable in (self.variables if variables is None else variables)
        ]

    def unseen_level_rules(self, variables: Sequence[Variable] | None = None) -> list[Rule]:
        """Rules that refuse, in new rows, a level that the model has not seen: for all the variables, or some."""
        return [
            Rule(
                f"{factor.comparable(name)} NOT IN ({', '.join(map(literal, factor.levels))})"
                + ("" if isinstance(factor.levels[0], str) else f" AND NOT {is_nan(f'{name}::DOUBLE')}"),
                f"The factor {factor.label!r} has a level that the model has not seen",
                f"It was fitted with {', '.join(map(level_name, factor.levels[:20]))}.",
                name,
            )
            for factor in (self.variables if variables is None else variables)
            if isinstance(factor, Factor) and (name := self.field_name(factor))
        ]

    @cached_property
    def columns(self) -> tuple[DesignColumn, ...]:
        """The design matrix's columns, term by term. In a product, the first variable's levels change fastest."""
        return tuple(
            DesignColumn(
                ":".join(part[0] for part in reversed(choice)), term, product([part[1:] for part in reversed(choice)])
            )
            for term in self.terms
            for choice in itertools.product(*reversed(self._parts(term)))
        )

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    def term_label(self, term: Term) -> str:
        """A term's name in a table of terms: 'stage', 'age:sex'."""
        return ":".join(self.variable(text).label for text in term)

    def columns_of(self, term: Term) -> list[int]:
        """Where a term's columns are."""
        return [i for i, column in enumerate(self.columns) if column.term == term]

    def variable(self, text: str) -> Variable:
        """The variable that is written so."""
        return self.variables[self._places[text]]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {variable.text: i for i, variable in enumerate(self.variables)}

    @cached_property
    def _in_full(self) -> set[tuple[Term, str]]:
        """Each term and factor that has a column for every level.

        As in R, a factor loses its reference level only where an earlier term contains the rest of this one, and
        without an intercept the first factor that would lose it keeps it.
        """
        found, earlier, lacks_intercept = set(), [set[str]()], not self.intercept
        for term in self.terms:
            for text in (text for text in term if isinstance(self.variable(text), Factor)):
                rest = set(term) - {text}
                if not any(rest <= other for other in earlier):
                    found.add((term, text))
                elif lacks_intercept:
                    found.add((term, text))
                    lacks_intercept = False
            earlier.append(set(term))
        return found

    def _parts(self, term: Term) -> list[list[tuple[str, str, Condition | None]]]:
        """For each of a term's variables, each column's name, its SQL, and its condition if it is an indicator."""
        parts = []
        for variable in map(self.variable, term):
            name, in_full = self.field_name(variable), (term, variable.text) in self._in_full
            columns = variable.columns(name, every_level=in_full)
            conditions = conditions_of(variable, name, every_level=in_full)
            parts.append([(*column, conditions[i] if conditions else None) for i, column in enumerate(columns)])
        return parts

    def checked(self) -> Self:
        """The design, unless it has too many columns."""
        count = sum(
            math.prod(self.variable(text).width(every_level=(term, text) in self._in_full) for text in term)
            for term in self.terms
        )
        if count > limits.MODEL_COLUMNS:
            raise DataError(
                f"The formula has {count:,} columns; the limit is {limits.MODEL_COLUMNS:,}. "
                "Drop interactions, merge levels, or move a factor to strata."
            )
        return self


def _lookup(columns: Columns) -> Lookup:
    def lookup(name: str) -> tuple[str, str]:
        column = columns.require(name, "formula")
        return identifier(column), columns.types[column].id

    return lookup
