"""`time_effects`, and its result."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl

from survsql import limits
from survsql.arrays import Floats
from survsql.curves.steps import read_times
from survsql.data.breaks import read_cuts
from survsql.errors import DataError, check_choice
from survsql.fitting.fit import fit_rows, warn_of
from survsql.fitting.state import FitState
from survsql.models.cox.model import Cox
from survsql.models.cox.time_effects.model import TimeEffects
from survsql.models.cox.time_effects.shapes import (
    TRANSFORMS,
    Periods,
    Several,
    Shape,
    Smooth,
    changes_of,
    coefficients_at,
)
from survsql.numerics.inference import chi_square_p_value
from survsql.postfit.fit import Fit, as_result
from survsql.postfit.inference.methods import places_of
from survsql.postfit.inference.tables import wald_table
from survsql.results import result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES = 50_000_000  # times, times varying columns, times coefficients
MOST_BREAKS = 50  # each period costs a pass over the rows


@result
class VaryingFit(Fit):
    """A Cox model with effects that vary with time. In `table`, a term's own row is its effect where g(t) is 0."""

    @property
    def statistic(self) -> float | None:
        """The test that the effects are constant: the likelihood ratio or, with a robust variance, Wald's."""
        return self._model.constancy(self._state)[0]

    @property
    def df(self) -> int:
        """The number of coefficients that time adds."""
        return self._model.constancy(self._state)[1]

    @property
    def p_value(self) -> float | None:
        """The p-value of `statistic`."""
        return None if self.statistic is None else chi_square_p_value(self.statistic, self.df)

    def at(self, times: float | Iterable[float]) -> pl.DataFrame:
        """Each varying column's effect at these times: `term, time, coef, std_err, z, p_value, hazard_ratio, ...`.

        It is NULL where g(t) is not finite, or where it rests on a coefficient that is aliased or infinite.

        Parameters
        ----------
        times
            The times to report.

        Examples
        --------
        >>> varying = ss.cox(trial, "weeks", "relapsed", "arm").time_effects(transform="identity")
        >>> varying.at([5, 20])["hazard_ratio"].round(2).to_list()
        [4.84, 4.78]
        """
        state, shape, varying = self._state, self._model.shape, self._model.varying
        asked, names = read_times(times, state.inputs.time_decimals), state.design.names
        if len(asked) > (most := _MOST_VALUES // (len(varying) * len(state.names) or 1)):
            raise DataError(f"There are {len(asked):,} times; for a model of this size the limit is {most:,}.")
        functions = shape.values(asked)
        finite = np.isfinite(functions).all(axis=1)
        matrices = [coefficients_at(g, self._model.changes, len(names))[list(varying)] for g in functions[finite]]
        grid = np.full((len(varying), len(asked), len(state.names)), np.nan)
        grid[:, finite] = np.stack(matrices, axis=1) if matrices else np.nan
        weights = grid.reshape(-1, len(state.names))
        weights[weights[:, np.array(state.status) != "ok"].any(axis=1)] = np.nan
        variance = np.maximum((weights @ state.variance * weights).sum(axis=1), 0)
        labels = [names[j] for j in varying for _ in asked]
        table = wald_table(state, labels, weights @ state.maximum.estimate, np.sqrt(variance))
        return table.insert_column(1, pl.Series("time", np.tile(asked, len(varying))))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each varying hazard ratio, with its limits, from the first event to the last.

        Examples
        --------
        >>> ss.cox(trial, "weeks", "relapsed", "arm").time_effects().plot().get_xlabel()
        'weeks'
        """
        from survsql.plots.time_effects import plot_time_effects

        return plot_time_effects(self, ax)

    @property
    def _model(self) -> TimeEffects:
        return cast(TimeEffects, self._state.model)


def time_effects(
    state: FitState,
    terms: str | Sequence[str] | None = None,
    *,
    transform: str | Callable[[Floats], Floats] | None = None,
    breaks: float | Iterable[float] | None = None,
    closed: str = "right",
) -> VaryingFit:
    """Refit with the log hazard ratio of some terms as b + d g(t), or with a value of its own in each period.

    Parameters
    ----------
    terms
        Names from `terms`, or of single rows of `table`. By default, all.
    transform
        g: "log" (the default), "identity", "sqrt", "inverse", or a function of an array of times. Several names,
        as in "log, identity", give one to each of `terms`.
    breaks
        In place of `transform`, the times at which the effects may step. Each d is a change from the first period.
    closed
        "right" puts an event at a break in the period that ends there, and "left" in the one that begins.

    Examples
    --------
    >>> varying = ss.cox(trial, "weeks", "relapsed", "arm").time_effects("arm", breaks=[10])
    >>> varying.at([5, 15])["hazard_ratio"].round(2).to_list()
    [3.7, 6.76]
    """
    check_choice("closed", closed, ("right", "left"))
    varying = tuple(places_of(state, terms))
    if breaks is None and len(listed := _listed(transform)) > 1:
        shape = _for_each_term(state, terms, listed)
    else:
        shape = _shape(state, transform, breaks, closed)
    if not varying:
        raise DataError("There is no term whose effect could vary.")
    added = len(changes_of(shape, varying))
    if (count := len(state.names) + added) > limits.MODEL_COLUMNS:
        raise DataError(f"That makes {count:,} coefficients; the limit is {limits.MODEL_COLUMNS:,}.")
    model = TimeEffects(cast(Cox, state.model).ties, shape, varying, state.maximum.loglik)
    start = np.pad(state.maximum.estimate * state.maximum.converged, (0, added))
    with replace(state, model=model).rows() as rows:
        found = fit_rows(model, state.designs, rows, state.conf_level, start)
    warn_of(found)
    return as_result(VaryingFit, found)


def _listed(transform: object) -> list[Any]:
    """The transforms of a list, or of text with commas."""
    if isinstance(transform, str):
        return [name.strip() for name in transform.split(",")]
    return list(transform) if isinstance(transform, list | tuple) and transform else [transform]


def _function(transform: Any) -> Smooth:
    if callable(transform):
        return Smooth("g(t)", transform)
    check_choice("transform", name := "log" if transform is None else transform, TRANSFORMS)
    return Smooth(*TRANSFORMS[name])


def _for_each_term(state: FitState, terms: str | Sequence[str] | None, transforms: list[Any]) -> Shape:
    names = list(state.terms) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if len(names) != len(transforms):
        raise DataError(f"Give one transform, or one for each of the terms {', '.join(names)}; got {len(transforms)}.")
    own = [(j, _function(given)) for name, given in zip(names, transforms, strict=True) for j in places_of(state, name)]
    if len(by_column := dict(own)) < len(own):
        raise DataError("A term can have only one transform. Name each of the terms once.")
    functions = tuple(by_column[j] for j in sorted(by_column))
    return functions[0] if len(set(functions)) == 1 else Several(functions)


def _shape(
    state: FitState,
    transform: str | Callable[[Floats], Floats] | None,
    breaks: float | Iterable[float] | None,
    closed: str,
) -> Shape:
    if breaks is None:
        return _function(*_listed(transform))
    if transform is not None:
        raise DataError("Give transform or breaks, not both.")
    cuts = read_cuts(breaks, state.inputs.time_decimals, MOST_BREAKS)
    if not (inner := (cuts > 0) & np.isfinite(cuts)).any():
        raise DataError(f"breaks must hold a finite time above zero; got {breaks!r}.")
    return Periods(cuts[inner], closed)
