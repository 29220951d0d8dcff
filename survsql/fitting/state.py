"""The record of a fit, and reading its rows again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.data.cohort import Cohort
from survsql.data.fields import Landmark
from survsql.data.formula.design import Design
from survsql.data.rows.loading import load_rows
from survsql.data.rows.model_rows import Fingerprint, ModelRows
from survsql.data.rules import Tally
from survsql.data.study import Study
from survsql.errors import DataError, quiet
from survsql.fitting.layout import Layout
from survsql.fitting.model import Model
from survsql.fitting.predictor import Linear
from survsql.fitting.problem import Problem
from survsql.numerics.newton import Maximum


@dataclass(frozen=True)
class Inputs:
    """What a model reads from a row besides its formulas, as the user wrote it, and the types in its formulas."""

    offset: str | None
    strata: tuple[str, ...]
    time_decimals: int | None
    types: Mapping[str, str]  # the id of the type of each column that a formula names
    landmark: Landmark | None = None

    @classmethod
    def of(cls, study: Study, designs: Sequence[Design]) -> Self:
        """The inputs of a model that is fitted to this study."""
        offset = next((item.text for item in study.fields if item.role == "offset"), None)
        strata = tuple(item.text for item in study.fields if item.role == "strata")
        types = {name: kind for design in designs for name, kind in design.column_types}
        return cls(offset, strata, study.time_decimals, types, study.landmark)


class ChosenBy(NamedTuple):
    """How a model's terms were chosen: the fit that a search began with, and that search as a function of a fit."""

    start: "FitState"
    search: Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class FitState:
    """All that is known of a fitted model. Its parameters are for the covariates as given."""

    model: Model
    designs: tuple[Design, ...]
    inputs: Inputs
    maximum: Maximum
    robust: Floats | None  # the sandwich covariance, where it replaces the model's
    means: Floats  # (p,) of the designs' columns, side by side
    mean_offset: float
    variance_at_means: Floats  # `variance` for x - means, where covariates far from zero cost no precision
    details: Any  # the model's own record
    conf_level: float
    tally: Tally
    sql: str = ""
    study: Study | None = None  # None once saved and loaded
    fingerprint: Fingerprint | None = None
    chosen_by: ChosenBy | None = None
    n_clusters: int | None = None  # with clusters, unless an older file did not keep it
    cache: dict[str, Any] = field(default_factory=dict, init=False)  # what was costly to read from the rows

    @property
    def design(self) -> Design:
        """The design of the main formula."""
        return self.designs[0]

    @property
    def columns(self) -> list[str]:
        """The SQL of every column of x."""
        return [column.sql for design in self.designs for column in design.columns]

    @cached_property
    def layout(self) -> Layout:
        """Where the parameters are."""
        return self.model.layout(tuple(len(design.columns) for design in self.designs))

    @cached_property
    def names(self) -> list[str]:
        """A name for each parameter."""
        return self.model.names(self.designs)

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """Where each term's coefficients are."""
        return self.model.terms(self.designs, self.layout)

    @property
    def slopes(self) -> slice:
        """Where the main formula's columns are among the parameters."""
        return self.layout.parts[0].slopes

    @property
    def in_model(self) -> Bools:
        """Which parameters the model has. An intercept that the formula removed keeps its place, held at zero."""
        return in_model(self.designs, self.layout)

    @property
    def variance(self) -> Floats:
        """The covariance for computing with: zero for an aliased term, whose estimate is zero too."""
        if not self.model.has_errors:
            return np.full(self.maximum.covariance.shape, np.nan)
        return self.maximum.covariance if self.robust is None else self.robust

    @property
    def status(self) -> list[str]:
        """For each parameter, "ok", "aliased" or "infinite"."""
        flags = zip(self.maximum.free, self.maximum.infinite, strict=True)
        return ["aliased" if not free else "infinite" if infinite else "ok" for free, infinite in flags]

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, where it holds."""
        count = self.model.n_parameters(self)
        return None if count is None else 2 * (count - self.maximum.loglik)

    @property
    def estimate_at_means(self) -> Floats:
        """The parameters for x - means."""
        return self.layout.centring(self.means) @ self.maximum.estimate

    @property
    def time_label(self) -> str:
        """What the user called the time, if the fit still knows."""
        fields = () if self.study is None else self.study.fields
        return next((item.text for item in fields if item.name == "time"), "Time")

    def absolute(self, k: int) -> Linear:
        """The k-th formula's linear predictor, with its one intercept."""
        intercept, slopes, columns = self.layout.parts[k]
        chosen = np.zeros((1 + len(self.means), self.layout.size))
        chosen[0, intercept], chosen[1:][columns, slopes] = 1, np.eye(self.layout.widths[k])
        values, covariance = chosen @ self.estimate_at_means, chosen @ self.variance_at_means @ chosen.T
        usable = self.model.is_usable(self) and self.model.has_errors
        return Linear(values[1:], self.means, values[0], float(k == 0), covariance if usable else None, k)

    def has(self, role: str) -> bool:
        """Whether the fit's rows are known, and were read with this argument, such as "cluster"."""
        return self.study is not None and any(item.role == role for item in self.study.fields)

    def require(self, need: str, what: str | None = None) -> None:
        """Refuse a method, or `what` that depends on it, if it has no meaning for this fit."""
        if reason := self.model.unsupported(self).get(need):
            raise DataError(f"{what or need} is not available for this fit. {reason}")

    def require_estimates(self, what: str) -> None:
        """Refuse something that needs at least one estimated coefficient, and no infinite one."""
        if not self.maximum.free.any():
            raise DataError(f"{what} needs a model with at least one estimated coefficient.")
        if not self.model.is_usable(self):
            raise DataError(f"{what} needs finite estimates. {self.problems()[-1]}")

    def problems(self) -> list[str]:
        """A sentence for each thing that is wrong with the estimates."""

        def named(status: str) -> str:
            listed = zip(self.names, self.status, self.in_model, strict=True)
            return ", ".join(name for name, found, present in listed if present and found == status)

        found = []
        if aliased := named("aliased"):
            found.append(f"No coefficient for {aliased}: aliased, being constant or a combination of earlier terms.")
        if infinite := named("infinite"):
            found.append(
                f"The coefficient of {infinite} is infinite (monotone likelihood): the value shown gives only its "
                f"direction. {self.model.remedy(self)}"
            )
        elif not self.maximum.converged:
            found.append("The fit did not converge. Do not use its estimates.")
        return found + self.model.doubts(self)

    @contextmanager
    def reopened(self) -> Iterator[Cohort]:
        """The fit's cohort, with its covariates as fields. Pass the rows read from it to `check_unchanged`."""
        if self.study is None:
            raise DataError("This needs the rows that the model was fitted to, and a saved model has none.")
        with quiet(), self.study.open() as cohort:
            cohort.add(*(item for design in self.designs for item in design.fields(cohort.columns)))
            yield cohort

    def check_unchanged(self, rows: ModelRows) -> None:
        """Refuse rows that are not those of the fit."""
        if rows.fingerprint != self.fingerprint:
            raise DataError("The source has changed since the model was fitted. Fit it again.")

    @contextmanager
    def rows(self, columns: Sequence[str] | None = None, extra: Mapping[str, str] | None = None) -> Iterator[ModelRows]:
        """The fit's rows, read again with identical ones merged: with its own columns, or with these."""
        with self.reopened() as cohort:
            cohort.collapse_if_many()
            rows = read_rows(self.model, cohort, self.columns if columns is None else columns, extra)
            self.check_unchanged(rows)
            yield rows

    @contextmanager
    def problem(self, *, sampled: bool = False) -> Iterator[Problem]:
        """The fit's likelihood, ready for refitting."""
        with self.rows() as rows:
            yield Problem.of(self.model, rows, self.layout.widths, sampled=sampled)


def state_of(fit: object, name: str = "fit") -> FitState:
    """The state behind a fitted model that a user passed as the argument `name`."""
    if not isinstance(state := getattr(fit, "_state", None), FitState):
        if hasattr(fit, "fits"):
            raise DataError(f"{name} must be one fitted model, and this has several. Give one of them, from its fits.")
        raise DataError(f"{name} must be a fitted model; got a {type(fit).__name__}.")
    return state


def in_model(designs: Sequence[Design], layout: Layout) -> Bools:
    """Which parameters these designs have."""
    found = np.ones(layout.size, bool)
    for design, part in zip(designs, layout.parts, strict=True):
        found[part.intercepts] = design.intercept
    return found


def read_rows(
    model: Model, cohort: Cohort, columns: Sequence[str], extra: Mapping[str, str] | None = None
) -> ModelRows:
    """A cohort's rows, with these columns and whatever else the model's likelihood needs."""
    arrays = {**model.arrays(cohort), **(extra or {})}
    numbered = model.needs_row_numbers(cohort)
    return load_rows(
        cohort, columns, extra=arrays, numbered=numbered, may_reread=model.may_reread, by_time=model.has_risk_sets
    )
