"""Fitting a model whose covariates include a SQL expression, which a formula cannot hold."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from survsql.data.cohort import Cohort
from survsql.data.fields import Field
from survsql.data.formula.design import Design
from survsql.data.formula.variables import Factor, Variable
from survsql.data.rows.model_rows import ModelRows
from survsql.data.study import Study
from survsql.errors import quiet
from survsql.fitting.fit import fit_rows, warn_of
from survsql.fitting.model import Model
from survsql.fitting.state import FitState, read_rows
from survsql.models.cox.model import Cox
from survsql.report.variables import Named, levels_in

GIVEN = "(given)"  # the text of such a variable, which no formula can have


def as_factor(name: str, levels: Sequence[str], reference: int = 0) -> Factor:
    """A factor whose levels are an expression's values as text."""
    return Factor(GIVEN, name, levels[reference], tuple(levels))


@contextmanager
def rows_with(
    model: Model, study: Study, designs: Sequence[Design], given: Mapping[str, str] | None = None
) -> Iterator[ModelRows]:
    """A study's rows for designs that have already learned their levels. `given` has the variables that are SQL."""
    with quiet(), study.open() as cohort:
        for design in designs:
            for variable in design.variables:
                if given and variable.text in given:
                    kind = "label" if isinstance(variable, Factor) else "number"
                    cohort.add(Field(design.field_name(variable), given[variable.text], kind))  # type: ignore[arg-type]
                else:
                    cohort.add(*design.fields(cohort.columns, [variable]))
        cohort.collapse()
        yield read_rows(model, cohort, [column.sql for design in designs for column in design.columns])


def cox_on(study: Study, variable: Variable, text: str, ties: str, conf_level: float) -> FitState:
    """Cox's model with one covariate, whose values the SQL `text` gives. It warns only of its estimates."""
    model, designs = Cox(ties), (Design(((variable.text,),), (variable,)),)
    with rows_with(model, study, designs, {variable.text: text}) as rows:
        state = fit_rows(model, designs, rows, conf_level)
    warn_of(state)
    return state


@contextmanager
def values_of(study: Study, variable: Named, role: str) -> Iterator[tuple[Cohort, Field, str]]:
    """The cohort with one more label, that field, and a table of its values `v` in the usable rows."""
    item = Field(role, variable.text, "label")
    with study.adding(item).open() as cohort:
        cohort.collapse()
        cohort.tally  # noqa: B018 (it raises and warns)
        yield cohort, item, cohort.summarise("values", f"SELECT {role} AS v FROM cohort GROUP BY v", ["v"])


def levels_of(study: Study, variable: Named, role: str) -> list[tuple[str, str]]:
    """A variable's levels in a study's usable rows, as `levels_in` gives them."""
    with values_of(study, variable, role) as found:
        return levels_in(*found)
