"""A fit's rows, read once with every column that a search may use."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from survsql.arrays import Bools, Ints
from survsql.data.formula.design import Design
from survsql.data.formula.terms import Formula, write_formula
from survsql.data.rows.model_rows import ModelRows
from survsql.data.same_rows import SameRows
from survsql.data.study import Study
from survsql.errors import DataError
from survsql.fitting.fit import finished, fit
from survsql.fitting.likelihood import Geometry
from survsql.fitting.problem import Problem
from survsql.fitting.state import FitState, state_of
from survsql.numerics.newton import Maximum


def selectable(fit: object) -> FitState:
    """The state of a fit whose smaller models can be compared."""
    state = state_of(fit)
    state.require("selection", "Comparing models")
    if not state.design.intercept:
        raise DataError("This needs a model with an intercept. Remove `- 1` or `0 +` from the formula.")
    return state


def refit(state: FitState, study: Study, formula: Formula) -> FitState:
    """The same model, with other rows or other terms in its main formula."""
    others = [write_formula(design.terms) for design in state.designs[1:]]
    return fit(state.model, study, [formula, *others], state.conf_level)


@contextmanager
def read(state: FitState, columns: Sequence[str], extra: Mapping[str, str] | None = None) -> Iterator[ModelRows]:
    """The fit's rows with these columns, which are SQL over its covariates, in place of those of its main formula."""
    with state.rows([*columns, *state.columns[state.layout.widths[0] :]], extra) as rows:
        yield rows


class Prepared:
    """A likelihood over all the columns. A model is a mask over its parameters, which are those of centred columns."""

    def __init__(self, state: FitState, rows: ModelRows) -> None:
        others = state.layout.widths[1:]
        self.state, self.rows = state, rows
        self.problem = Problem.of(state.model, rows, (len(rows.centre) - sum(others), *others), sampled=True)
        self.likelihood, layout = self.problem.likelihood, self.problem.layout
        self.first = layout.parts[0].slopes.start  # the place of the first column among the parameters
        self.constants = np.ones(layout.size, bool)  # the parameters that are in every model
        self.constants[layout.parts[0].slopes] = False

    def mask(self, columns: Sequence[int]) -> Bools:
        """The parameters of the model with these columns."""
        mask = self.constants.copy()
        mask[self.first + np.array(columns, int)] = True
        return mask

    def own(self, mask: Bools) -> Maximum:
        """The fit's own maximum, whose parameters are those of `mask`."""
        found, spread = self.state.maximum, np.eye(len(mask))[:, mask]
        move = self.problem.to_working(spread @ found.free > 0) @ spread
        flags = {name: spread @ getattr(found, name) > 0 for name in ("free", "infinite")}
        return replace(found, estimate=move @ found.estimate, covariance=move @ found.covariance @ move.T, **flags)

    def with_errors(self, found: Maximum) -> Maximum:
        """A maximum with the covariance that its standard errors come from, unless they are robust."""
        if not self.state.model.uses_other_information:
            return found
        return replace(found, covariance=self.problem.covariance(found.estimate, found.free))

    def finished(self, found: Maximum, mask: Bools, design: Design) -> FitState:
        """A whole fit of one model, tied to these rows. `design` has the columns of `mask`, in order."""
        old, inner = self.state.design, np.ix_(mask, mask)
        wide = finished(self.problem, found, (design, *self.state.designs[1:]), self.state.conf_level)
        renamed = {old.field_name(variable): design.field_name(variable) for variable in design.variables}
        within = {name: getattr(wide.maximum, name)[mask] for name in ("estimate", "free", "infinite")}
        return replace(
            wide,
            maximum=replace(wide.maximum, covariance=wide.maximum.covariance[inner], **within),
            robust=None if wide.robust is None else wide.robust[inner],
            means=wide.means[mask[self.problem.layout.is_slope]],
            variance_at_means=wide.variance_at_means[inner],
            study=SameRows.as_in(self.rows.cohort, renamed),
            tally=self.state.tally,
        )

    def independent(self, order: Ints) -> Bools:
        """Which of these parameters are not aliased with those before them."""
        return self._geometry.in_order(order)

    @cached_property
    def _geometry(self) -> Geometry:
        """Which columns are aliased does not depend on the coefficients, so any start serves."""
        everything = np.ones(len(self.constants), bool)
        start = (
            np.zeros(len(everything))
            if not self.likelihood.is_concave
            else next(iter(self.likelihood.starts(everything)))
        )
        return self.likelihood.geometry(start, everything)
