"""Which residuals of a model are drawn against what."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from duckdb import DuckDBPyRelation

from survsql.arrays import Floats
from survsql.data.fields import Field, Names
from survsql.data.rows.model_rows import ModelRows
from survsql.data.types import is_numeric
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.fitting.state import FitState
from survsql.numerics.inference import critical_value
from survsql.plots.parts.panels import chosen_terms, panels
from survsql.plots.parts.statistics import format_p
from survsql.plots.parts.style import plain
from survsql.plots.residuals import Cloud, plot_influence, plot_trend
from survsql.postfit.diagnostics.residuals import FROM_HAZARD, PER_EVENT, SCALAR, Residuals, check_residuals
from survsql.postfit.diagnostics.time_scales import time_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WEIGHT, _X = "survsql_weight", "survsql_x{}"
_MOST_KNOTS = 50_000
_LABELS = {
    "martingale": "Martingale residual",
    "deviance": "Deviance residual",
    "partial": "Component + residual, {}",
    "score": "Score residual of {}",
    "dfbeta": "dfbeta of {}",
    "dfbetas": "dfbetas of {}",
    "displacement": "Likelihood displacement",
    "lmax": "l-max",
}


def plot_residuals(state: FitState, kind: str, against: str | None, terms: Names, ax: Any) -> list[Axes]:
    """See `Fit.plot_residuals`."""
    if kind in PER_EVENT:
        raise DataError("Plot Schoenfeld residuals with ph_test().plot().")
    check_residuals(state, kind, without=("cox-snell", *PER_EVENT))
    if kind in SCALAR and terms is not None:
        raise DataError(f"There is one {kind} residual for each row, so there are no terms to choose. Use against.")
    shown = {"residual": _score(state)} if kind in SCALAR else _covariates(state, kind, against, terms)
    if against is not None:
        shown = dict.fromkeys(shown, (against, "against"))
    # In a model with no intercept, a measure of influence is drawn against the martingale residual.
    with_martingale = against is None and kind in ("displacement", "lmax") and not state.layout.n_intercepts
    with _residuals(state, [sql for _, sql in shown.values()], against) as found:
        relation = found.of(kind)
        if with_martingale:
            relation = _beside(relation, found.of("martingale"))
    axes = panels(len(shown), ax)
    for i, (panel, (name, (x_label, _))) in enumerate(zip(axes, shown.items(), strict=True)):
        cloud, y_label = Cloud(relation, _X.format(i), name, _WEIGHT), _LABELS[kind].format(name)
        if with_martingale:
            plot_influence(replace(cloud, x="martingale"), panel, _LABELS["martingale"], y_label)
        elif kind in FROM_HAZARD:
            plot_trend(cloud, panel, x_label, y_label, level=None if kind == "partial" else 0.0)
        else:
            plot_influence(cloud, panel, x_label, y_label)
    return axes


def plot_schoenfeld(
    state: FitState, transform: str, tests: pl.DataFrame, terms: str | Sequence[str] | None, ax: Any
) -> list[Axes]:
    """The scaled Schoenfeld residuals on a scale of time, with the p-values of `tests`.

    The axis is labelled in time itself. Each residual has about d times its coefficient's variance, for d events.
    """
    state.require("score_residuals", "A plot of Schoenfeld's residuals")
    names, maximum = state.names, state.maximum
    chosen = chosen_terms(terms, [name for name, free in zip(names, maximum.free, strict=True) if free])
    with _residuals(state, ["time"], None) as found:
        times, g = _knots(found.keyed.rows, transform)
        # With sampling weights it is the events' total weight, not their number, that makes the mean b(t).
        relation = found.schoenfeld(events := found.problem.likelihood.event_weight)

    def scale(time: Floats) -> Floats:
        return np.log(time) if transform == "log" else np.interp(time, times, g)

    axes = panels(len(chosen), ax)
    for panel, name in zip(axes, chosen, strict=True):
        x_label = "Time" if transform == "identity" else f"Time ({transform.removeprefix('event-')} scale)"
        cloud, j = Cloud(relation, _X.format(0), name, _WEIGHT, scale), names.index(name)
        spread = critical_value(state.conf_level) * np.sqrt(events * state.variance[j, j])
        plot_trend(cloud, panel, x_label, f"b(t) of {name}", level=maximum.estimate[j], spread=spread)
        panel.set_title(_test_of(state, j, tests), loc="left", fontsize=10)
        if transform != "identity":
            even = np.interp(np.linspace(g[0], g[-1], 13)[1::2], g, times)
            ticks = np.unique([float(f"{time:.2g}") for time in even]).clip(times[0], times[-1])
            panel.set_xticks(scale(ticks), [f"{time:g}" for time in ticks])
    return axes


def _test_of(state: FitState, j: int, tests: pl.DataFrame) -> str:
    """The p-value of a coefficient's own test, or of its term's."""
    found = {term: (df, p_value) for term, df, p_value in tests[:-1].select("term", "df", "p_value").iter_rows()}
    name = state.names[j] if state.names[j] in found else next(term for term, own in state.terms.items() if j in own)
    df, p_value = found[name]
    return format_p(p_value) + (plain(f" ({name}, {df} df)") if df > 1 else "")


@contextmanager
def _residuals(state: FitState, xs: Sequence[str], against: str | None) -> Iterator[Residuals]:
    with state.reopened() as cohort:
        if against is not None:
            cohort.add(Field("against", against, "carried"))
            if not is_numeric(cohort.types["against"]):
                raise DataError(f"against {against!r} has the type {cohort.types['against']}, which is not a number.")
        derived = {_X.format(i): sql for i, sql in enumerate(xs)}
        derived[_WEIGHT] = "weight * sampling_weight" if cohort.has("sampling_weight") else "weight"
        yield Residuals.read(state, cohort, derived=derived)


def _beside(relation: DuckDBPyRelation, martingale: DuckDBPyRelation) -> DuckDBPyRelation:
    """Two kinds of residual of the same rows, which come in the same order."""
    place = "row_number() OVER () AS survsql_place"
    return relation.project(f"*, {place}").join(martingale.project(f"residual AS martingale, {place}"), "survsql_place")


def _score(state: FitState) -> tuple[str, str]:
    """The label and the SQL of the linear predictor."""
    linear = state.model.linear(state, "linear", "zero")
    parts = [f"{literal(b)} * ({sql})" for b, sql in zip(linear.slopes, state.columns, strict=True)]
    parts += [literal(float(linear.constant - linear.origin @ linear.slopes)), *["offset_term"] * state.has("offset")]
    return "Linear predictor" if state.layout.n_intercepts == 1 else "Risk score", " + ".join(parts)


def _covariates(state: FitState, kind: str, against: str | None, terms: Names) -> Mapping[str, tuple[str, str]]:
    """For each column of residuals to draw, the label and the SQL of its own covariate."""
    slopes = np.flatnonzero(state.layout.is_slope).tolist()
    columns = dict(zip(slopes, (column for design in state.designs for column in design.columns), strict=True))
    places = state.terms if kind == "partial" else {state.names[j]: [j] for j in slopes}
    places = {name: own for name, own in places.items() if state.maximum.free[own].any()}
    if not places:
        raise DataError("The model has no covariates to plot.")
    single = [name for name, own in places.items() if len(own) == 1 or against is not None]
    chosen = chosen_terms((single or None) if terms is None else terms, list(places))
    if several := [name for name in chosen if name not in single]:
        raise DataError(f"The term {several[0]} has several columns. Say what to plot it against.")
    return {name: ((column := columns[places[name][0]]).name, column.sql) for name in chosen}


def _knots(rows: ModelRows, transform: str) -> tuple[Floats, Floats]:
    """Event times in order, all of them unless they are very many, and the scale at each."""
    scale, chunks = time_scale(rows, transform), rows.risk_sets.chunks
    step, picked = sum(g.shape[0] for g in scale) // _MOST_KNOTS + 1, []
    for chunk, g in zip(chunks, scale, strict=True):
        time = chunk.stored_times["time"][:]
        places = np.append(np.arange(0, len(time), step), [time.argmin(), time.argmax()])
        picked.append([time[places], g[:][places]])
    time, value = np.hstack(picked)
    times, first = np.unique(time, return_index=True)
    return times, value[first]
