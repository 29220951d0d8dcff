"""Which residuals of a Cox model are drawn against what."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.arrays import Floats
from survsql.data.fields import Field, is_numeric
from survsql.data.model_rows import ModelRows
from survsql.data.quoting import literal
from survsql.data.row_values import KeyedRows, load_keyed_rows
from survsql.data.spark_row_values import SparkKeyedRows
from survsql.errors import DataError
from survsql.models.cox.fitted import FittedCox
from survsql.plots.panels import chosen_terms, panels
from survsql.plots.residuals import Cloud, plot_influence, plot_trend
from survsql.postfit.diagnostics.residuals import FROM_HAZARD, MARTINGALE, SCALAR, Residuals, columns_by_term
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


def plot_residuals(
    fit: FittedCox, kind: str, against: str | None, terms: str | Sequence[str] | None, ax: Any
) -> list[Axes]:
    """See `CoxDiagnostics.plot_residuals`."""
    if kind in SCALAR and terms is not None:
        raise DataError(f"There is one {kind} residual for each row, so there are no terms to choose. Use against.")
    shown = {"residual": ("Risk score", _risk_score(fit))} if kind in SCALAR else _covariates(fit, kind, against, terms)
    if against is not None:
        shown = dict.fromkeys(shown, (against, "against"))
    with_martingale = against is None and kind in ("displacement", "lmax")
    with _keyed_rows(fit, [sql for _, sql in shown.values()], against) as keyed:
        relation = replace(Residuals.of_fit(fit, keyed), with_martingale=with_martingale).of(kind)
    axes = panels(len(shown), ax)
    for i, (panel, (name, (x_label, _))) in enumerate(zip(axes, shown.items(), strict=True)):
        cloud, y_label = Cloud(relation, _X.format(i), name, _WEIGHT), _LABELS[kind].format(name)
        if with_martingale:
            plot_influence(replace(cloud, x=MARTINGALE), panel, _LABELS["martingale"], y_label)
        elif kind in FROM_HAZARD:
            plot_trend(cloud, panel, x_label, y_label, level=None if kind == "partial" else 0.0)
        else:
            plot_influence(cloud, panel, x_label, y_label)
    return axes


def plot_schoenfeld(fit: FittedCox, transform: str, terms: str | Sequence[str] | None, ax: Any) -> list[Axes]:
    """The scaled Schoenfeld residuals on a scale of time. The axis is labelled in time itself."""
    names, maximum = fit._design.names, fit._maximum
    chosen = chosen_terms(terms, [name for name, free in zip(names, maximum.free, strict=True) if free])
    with _keyed_rows(fit, ["time"], None) as keyed:
        times, g = _knots(keyed.rows, transform)
        # With sampling weights it is the events' total weight, not their number, that makes the mean b(t).
        events = sum(float(band.slots().weight.sum()) for band in keyed.rows.risk_sets.bands)
        relation = replace(Residuals.of_fit(fit, keyed), n_events=events).of("scaled-schoenfeld")

    def scale(time: Floats) -> Floats:
        return np.log(time) if transform == "log" else np.interp(time, times, g)

    axes = panels(len(chosen), ax)
    for panel, name in zip(axes, chosen, strict=True):
        x_label = "Time" if transform == "identity" else f"Time ({transform.removeprefix('event-')} scale)"
        cloud = Cloud(relation, _X.format(0), name, _WEIGHT, scale)
        plot_trend(cloud, panel, x_label, f"b(t) of {name}", level=maximum.estimate[names.index(name)])
        if transform != "identity":
            even = np.interp(np.linspace(g[0], g[-1], 13)[1::2], g, times)
            ticks = np.unique([float(f"{time:.2g}") for time in even]).clip(times[0], times[-1])
            panel.set_xticks(scale(ticks), [f"{time:g}" for time in ticks])
    return axes


@contextmanager
def _keyed_rows(fit: FittedCox, xs: Sequence[str], against: str | None) -> Iterator[KeyedRows | SparkKeyedRows]:
    with fit._reopen() as cohort:
        if against is not None:
            cohort.add(Field("against", against, "carried"))
            if not is_numeric(cohort.types["against"]):
                raise DataError(f"against {against!r} has the type {cohort.types['against']}, which is not a number.")
        derived = {_X.format(i): sql for i, sql in enumerate(xs)}
        derived[_WEIGHT] = "weight * sampling_weight" if cohort.has("sampling_weight") else "weight"
        keyed = load_keyed_rows(cohort, [column.sql for column in fit._design.columns], derived=derived)
        fit._check_unchanged(keyed.rows)
        yield keyed


def _risk_score(fit: FittedCox) -> str:
    parts = [f"{literal(b)} * ({c.sql})" for b, c in zip(fit._maximum.estimate, fit._design.columns, strict=True)]
    offset = fit._study is not None and any(item.role == "offset" for item in fit._study.fields)
    return " + ".join(["known_effect" if offset else "0", *parts])


def _covariates(
    fit: FittedCox, kind: str, against: str | None, terms: str | Sequence[str] | None
) -> Mapping[str, tuple[str, str]]:
    """For each column of residuals to draw, the label and the SQL of its own covariate."""
    design, free = fit._design, fit._maximum.free
    places = columns_by_term(design) if kind == "partial" else {name: [j] for j, name in enumerate(design.names)}
    places = {name: columns for name, columns in places.items() if free[columns].any()}
    single = [name for name, columns in places.items() if len(columns) == 1 or against is not None]
    chosen = chosen_terms((single or None) if terms is None else terms, list(places))
    if several := [name for name in chosen if name not in single]:
        raise DataError(f"The term {several[0]} has several columns. Say what to plot it against.")
    return {name: ((column := design.columns[places[name][0]]).name, column.sql) for name in chosen}


def _knots(rows: ModelRows, transform: str) -> tuple[Floats, Floats]:
    """Event times in order, all of them unless they are very many, and the scale at each."""
    scale, bands = time_scale(rows, transform), rows.risk_sets.bands
    step, picked = sum(g.shape[0] for g in scale) // _MOST_KNOTS + 1, []
    for band, g in zip(bands, scale, strict=True):
        time = band.stored_slots["time"][:]
        places = np.append(np.arange(0, len(time), step), [time.argmin(), time.argmax()])
        picked.append([time[places], g[:][places]])
    time, value = np.hstack(picked)
    times, first = np.unique(time, return_index=True)
    return times, value[first]
