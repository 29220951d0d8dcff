"""The propensity model: a logistic regression of the treatment, which must have finite estimates."""

from dataclasses import dataclass

import numpy as np

from survsql.data.fields import Field
from survsql.data.formula.design import Design
from survsql.data.rows.model_rows import ModelRows
from survsql.errors import DataError
from survsql.fitting.fit import fit_rows, warn_of
from survsql.fitting.penalties import checked_ridge
from survsql.fitting.state import FitState
from survsql.models.logistic.fit import ONE_TIME
from survsql.models.logistic.model import Logistic


@dataclass(frozen=True)
class Treatment(Field):
    """The treatment, which is the event of the propensity model."""

    @property
    def role(self) -> str:
        return "treatment"


def treatment_fields(treatment: str) -> list[Field]:
    """The fields that a logistic regression of the treatment reads."""
    return [ONE_TIME, Treatment("event", treatment, "event")]


def fit_propensity(design: Design, rows: ModelRows, conf_level: float = 0.95, *, penalty: float = 0.0) -> FitState:
    """Fit the model. Where it tells a row's treatment for certain, that row has nobody to be compared with."""
    state = fit_rows(Logistic(checked_ridge(penalty)), (design,), rows, conf_level)
    treatment, infinite = rows.cohort.fields["event"].described, state.maximum.infinite[1:]
    if infinite.any():
        # Once one term separates the rows, the others drift too, but far less.
        reach = np.abs(state.maximum.estimate[1:]) * rows.extent * infinite
        names = ", ".join(name for name, far in zip(design.names, reach >= reach.max() / 5, strict=True) if far)
        raise DataError(
            f"The {treatment} is predicted perfectly by {names} (separation), so some rows have nobody like them in "
            "the other arm. Leave those rows out with `where`, merge sparse levels, or drop the term."
        )
    if not state.maximum.converged:
        raise DataError(f"The model of the {treatment} did not converge. Simplify the formula.")
    warn_of(state)
    return state
