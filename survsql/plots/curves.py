"""Step curves on four scales, with limits, censoring marks and numbers at risk."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from survsql.arrays import Floats
from survsql.curves.figure_options import FigureOptions
from survsql.curves.steps import Piece, Steps
from survsql.curves.survival.cumulative_hazard import HazardSums
from survsql.curves.survival.curve import CurveParts, parts_of
from survsql.curves.survival.product_limit import curves_of
from survsql.curves.survival.summaries import quantiles
from survsql.curves.survival.working import log_log_lines
from survsql.engine.blocks import concatenate, take
from survsql.errors import DataError, check_choice, quiet
from survsql.numerics.sums import run_starts
from survsql.plots.parts.curve_panels import Entries, Panel, draw_panels
from survsql.plots.parts.statistics import survival_statistics
from survsql.plots.parts.style import add_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESOLUTION = 4_000  # steps that fall within one such part of the time axis are drawn as one
_MOST_MARKS = 150  # censoring marks on one curve; more would only thicken it

_AT_START = {"survival": 1, "n_risk": 1}
_OVERLAYS = ("nelson-aalen", "hall-wellner", "least-squares")
_THIN: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.0}
_SURVIVAL = "Survival probability"

# The label of each kind of plot, and its height for a survival probability.
_KINDS: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
    "survival": (_SURVIVAL, lambda s: s),
    "failure": ("Probability of the event", lambda s: 1 - s),
    "cumulative-hazard": ("Cumulative hazard", lambda s: -np.log(s)),
    "log-log": ("log(−log survival)", lambda s: np.log(-np.log(s))),
}


class Drawing(NamedTuple):
    """The options of a Kaplan-Meier or Nelson-Aalen plot that other curves lack."""

    kind: str
    limits: bool | Iterable[float] | None
    censor_marks: bool
    at_risk: bool | Iterable[float]
    overlay: str | None = None
    conf_type: str = "log-log"  # of a band that is overlaid


def plot_curves(curve: CurveParts, ax: Any, drawing: Drawing, options: FigureOptions) -> "Axes | list[Axes]":
    """Draw Kaplan-Meier or Nelson-Aalen curves."""
    check_choice("kind", kind := drawing.kind, _KINDS)
    if drawing.overlay is not None:
        check_choice("overlay", drawing.overlay, _OVERLAYS)
    if drawing.overlay == "least-squares" and kind != "log-log":
        raise DataError("The least-squares lines are those of a log-log plot. Give kind='log-log'.")
    if options.percent and kind not in ("survival", "failure"):
        raise DataError(f"A {kind} plot shows no probabilities, so it has no percentages.")
    corner = "upper right" if kind == "survival" else "upper left"
    start, draw = curve.sample.survived_to or 0.0, partial(_draw, drawing=drawing)
    return draw_panels(curve, ax, options, draw, start=start, corner=corner)


def _draw(curve: CurveParts, panel: Panel, axes: Callable[[float], "Axes"], drawing: Drawing) -> Entries:
    steps, kind, logarithmic = curve.steps, drawing.kind, drawing.kind == "log-log"
    limits = not logarithmic if drawing.limits is None else drawing.limits
    bar_times = None if isinstance(limits, bool) else steps.times(steps.times(limits, "limits") * panel.unit)
    at_risk = False if logarithmic and drawing.at_risk is True else drawing.at_risk
    tables = panel.tables(at_risk, steps, {"n_event": "Cumulative events"}, sampled=curve.sample.has("sampling_weight"))
    statistics, drawn = survival_statistics(curve, panel), _drawn_steps(curve.exits(), steps, panel, kind)
    ax, entries, marks_left_out = axes(sum(table.inches for table in tables)), [], False
    for own, style, label in zip(drawn, panel.styles, panel.labels, strict=True):
        time, heights = own["time"] / panel.unit, _heights(curve.estimates(own), kind)
        if not logarithmic:
            heights[:, 0] = kind == "survival"  # the limits too, which are undefined at the start
        entries.append((label, ax.step(time, heights[0], where="post", **style)[0]))
        if limits is True:
            shade_steps(ax, time, heights[1, :-1], heights[2, :-1], style["color"])
        marked = np.flatnonzero(own["n_censor"] > 0) if drawing.censor_marks and not logarithmic else np.empty(0, int)
        if len(marked) > _MOST_MARKS:
            parts = np.floor(own["time"][marked] / panel.end * _MOST_MARKS / 3)
            marked, marks_left_out = marked[run_starts(parts)], True
        if len(marked):
            ax.plot(time[marked], heights[0, marked], "|", color=style["color"], markersize=7)
    if bar_times is not None:
        _draw_bars(ax, curve, panel, bar_times, kind)
    entries = entries if steps.groups.width else []
    if drawing.overlay == "least-squares":
        statistics += _draw_lines(ax, steps, panel, drawn)
    elif drawing.overlay is not None:
        entries += _draw_overlay(ax, curve, panel, drawing, is_shaded=limits is True)
    if logarithmic:
        log_time_axis(ax)
    else:
        ax.set_ylim(0, None if kind == "cumulative-hazard" else 1.02)
    label = "Probability of being followed" if curve.sample.reverse and kind == "survival" else _KINDS[kind][0]
    panel.label_axes(ax, curve.time_label, "Survival" if panel.options.percent and label == _SURVIVAL else label)
    if len(probs := panel.guides):
        times = quantiles(steps, probs, curve.estimates)["time"].to_numpy().reshape(-1, len(probs))
        panel.draw_guides(ax, times, _heights(dict.fromkeys(("survival", "lower", "upper"), 1 - probs), kind)[0])
    if marks_left_out:
        add_note(ax, "Censoring marks are thinned")
    panel.finish(ax, tables, statistics, "lower left" if kind == "survival" else "lower right")
    return entries


def _drawn_steps(pieces: Iterable[Piece], steps: Steps, panel: Panel, kind: str) -> list[Piece]:
    if kind == "log-log":
        return in_log_time(panel.shown(pieces), steps, panel.end)
    return steps_to_draw(pieces, steps, panel, _AT_START)


def in_log_time(pieces: Iterable[Piece], steps: Steps, end: float) -> list[Piece]:
    """Each curve's steps from the first event on, thinned for an axis of log time."""
    first = np.fmin.reduce(steps.first_times(lambda p: [(p["n_event"] > 0) & (p["time"] > 0)]).ravel())
    if not first <= end:
        raise DataError("A log-log plot needs an event after time 0, and there is none.")
    shown = (take(piece, piece["time"] >= first) for piece in pieces if (piece["time"] >= first).any())
    drawn = thinned(shown, np.log(end / first) or 1.0, lambda time: np.log(time / first))
    return [take(drawn, drawn["group"] == index) for index in range(steps.n_groups)]


def steps_to_draw(pieces: Iterable[Piece], steps: Steps, panel: Panel, at_start: Mapping[str, float]) -> list[Piece]:
    """Each curve's thinned steps, after one at the start of the axis. One that goes on past the end has a step there.

    A column is 0 at the start, unless `at_start` gives its value.
    """
    first = next(pieces := iter(pieces))
    shown = list(map(partial(_last_steps, end=panel.end), panel.shown(itertools.chain([first], pieces))))
    drawn = thinned(shown, panel.end) if shown else take(first, slice(0))
    found: list[Piece] = []
    for index, last_time in enumerate(steps.last_time()[:, 0]):
        start = {**at_start, "group": index, "time": panel.start}
        own = take(drawn, drawn["group"] == index)
        own = {name: np.insert(values, 0, start.get(name, 0)) for name, values in own.items()}
        if last_time > panel.end > own["time"][-1]:
            end = {"time": panel.end, "n_censor": 0}
            own = {name: np.append(values, end.get(name, values[-1])) for name, values in own.items()}
        found.append(own)
    return found


def shade_steps(ax: "Axes", edges: Floats, lower: Floats, upper: Floats, colour: str) -> None:
    """Shade limits that hold from each edge to the next, even where the next step has none."""
    ax.fill_between(np.repeat(edges, 2)[1:-1], lower.repeat(2), upper.repeat(2), color=colour, alpha=0.15, linewidth=0)


def thinned(pieces: Iterable[Piece], end: float, position: Callable[[Floats], Floats] = np.asarray) -> Piece:
    """The last step in each small part of an axis from 0 to `end`, with that part's censorings."""
    last_steps = partial(_last_steps, end=end, position=position)
    return last_steps(concatenate([last_steps(piece) for piece in pieces]))  # a part may span two pieces


def _last_steps(piece: Piece, end: float, position: Callable[[Floats], Floats] = np.asarray) -> Piece:
    starts = run_starts(piece["group"] * (RESOLUTION + 1.0) + np.floor(position(piece["time"]) / end * RESOLUTION))
    last = take(piece, np.append(starts[1:], len(piece["time"])) - 1)
    return last | {"n_censor": np.add.reduceat(piece["n_censor"], starts)}


def _heights(estimates: Mapping[str, Floats], kind: str) -> Floats:
    """The curve and its two limits on the plot's scale (3, ...); NaN where they are off it."""
    prefix = "survival_" if "survival_lower" in estimates else ""
    with np.errstate(divide="ignore"):
        heights = _KINDS[kind][1](np.array([estimates[n] for n in ("survival", f"{prefix}lower", f"{prefix}upper")]))
    if "cumulative_hazard" in estimates and kind == "cumulative-hazard":  # exp(-H) underflows for recurrent events
        heights = np.array([estimates[name] for name in ("cumulative_hazard", "lower", "upper")])
    return np.where(np.isfinite(heights), heights, np.nan)


def _draw_bars(ax: "Axes", curve: CurveParts, panel: Panel, times: Floats, kind: str) -> None:
    _, lower, upper = _heights(curve.estimates_at(times, curve.steps.at_risk(times)), kind)
    for style, *ends in zip(panel.styles, lower, upper, strict=True):
        ax.vlines(times / panel.unit, *ends, color=style["color"], linewidth=1)
        ax.plot(np.tile(times / panel.unit, 2), np.concatenate(ends), "_", color=style["color"])


def _draw_overlay(ax: "Axes", curve: CurveParts, panel: Panel, drawing: Drawing, *, is_shaded: bool) -> Entries:
    """Draw the Nelson-Aalen estimate or the edges of the Hall-Wellner band, and say in the legend which is which."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if drawing.overlay == "nelson-aalen":
        sums = HazardSums()
        pieces: Iterable[Piece] = ({**p, "survival": np.exp(-sums(p)["cumulative_hazard"])} for p in curve.exits())
        estimates: Callable[[Piece], Piece] = _without_limits
        entries: list[tuple[str, Any]] = [("Kaplan-Meier", Line2D([], [], color="0.3", linewidth=1.6))]
        name, rows = "Nelson-Aalen", [0]
    else:
        with quiet():
            band = parts_of(curves_of(curve.sample, drawing.conf_type, curve.conf_level, "hall-wellner"))
        pieces, estimates, name, rows = band.exits(), band.estimates, "Hall-Wellner band", [1, 2]
        entries = [("Pointwise limits", Patch(color="0.3", alpha=0.15, linewidth=0))] if is_shaded else []
    for own, style in zip(_drawn_steps(pieces, curve.steps, panel, drawing.kind), panel.styles, strict=True):
        ax.step(own["time"] / panel.unit, _heights(estimates(own), drawing.kind)[rows].T, where="post", **style | _THIN)
    return [*entries, (name, Line2D([], [], color="0.3", **_THIN))]


def _without_limits(piece: Piece) -> Piece:
    return dict.fromkeys(("survival", "lower", "upper"), piece["survival"])


def _draw_lines(ax: "Axes", steps: Steps, panel: Panel, drawn: list[Piece]) -> list[str]:
    """Draw the least-squares lines, and describe them. An intercept is for the axis's unit of time."""
    lines, texts = log_log_lines(steps), []
    for own, style, label, a, b in zip(
        drawn, panel.styles, panel.labels, lines["intercept"][:, 0], lines["slope"][:, 0], strict=True
    ):
        if np.isfinite(b) and len(times := own["time"][own["n_event"] > 0]):
            ax.plot(times[[0, -1]] / panel.unit, a + b * np.log(times[[0, -1]]), **style | _THIN)
            texts.append(f"{label}: slope {b:.2f}, intercept {a + b * np.log(panel.unit):.2f}")
    return texts


def log_time_axis(ax: "Axes") -> None:
    """Put time on a log scale, with plain numbers at its ticks."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    left, right = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if right < 1000 * left else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    if right > 5 * left:
        ax.xaxis.set_minor_formatter(NullFormatter())
