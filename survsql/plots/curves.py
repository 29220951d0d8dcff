"""Step curves on four scales, with limits, censoring marks and numbers at risk."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from survsql.arrays import Floats
from survsql.curves.steps import Piece
from survsql.curves.survival.curve import CurveParts
from survsql.engine.blocks import concatenate, take
from survsql.errors import DataError, check_choice
from survsql.numerics.sums import run_starts
from survsql.plots.parts.numbers_at_risk import NumbersAtRisk
from survsql.plots.parts.style import add_legend, add_note, group_labels, line_style, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESOLUTION = 4_000  # steps that fall within one such part of the time axis are drawn as one
_MOST_MARKS = 150  # censoring marks on one curve; more would only thicken it

# The label of each kind of plot, and its height for a survival probability.
_KINDS: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
    "survival": ("Survival probability", lambda s: s),
    "failure": ("Probability of the event", lambda s: 1 - s),
    "cumulative-hazard": ("Cumulative hazard", lambda s: -np.log(s)),
    "log-log": ("log(−log survival)", lambda s: np.log(-np.log(s))),
}


def plot_curves(
    curve: CurveParts,
    ax: "Axes | None",
    *,
    kind: str,
    limits: bool | Iterable[float] | None,
    censor_marks: bool,
    at_risk: bool | Iterable[float],
) -> "Axes":
    """Draw Kaplan-Meier or Nelson-Aalen curves."""
    check_choice("kind", kind, _KINDS)
    steps, logarithmic = curve.steps, kind == "log-log"
    labels = group_labels(steps.groups)
    start, end = curve.sample.survived_to or 0.0, float(steps.last_time().max()) or 1.0
    limits = not logarithmic if limits is None else limits
    bar_times = None if isinstance(limits, bool) else steps.times(limits, "limits")
    drawn = _thinned_in_log_time(curve, end) if logarithmic else thinned(curve.exits(), end)
    table = NumbersAtRisk.asked(at_risk, steps, labels, start, curve.sample.has("sampling_weight"))
    if logarithmic and table and table.times is None:
        table = None
    ax = styled_axes(ax, height=4.2 + (table.inches if table else 0))
    lines, marks_left_out = [], False
    for index in range(steps.n_groups):
        own, style = take(drawn, drawn["group"] == index), line_style(index)
        time, heights = own["time"], _heights(curve.estimates(own), kind)
        marked = np.flatnonzero(own["n_censor"] > 0) if censor_marks and not logarithmic else np.empty(0, int)
        if len(marked) > _MOST_MARKS:
            marked, marks_left_out = marked[run_starts(np.floor(time[marked] / end * _MOST_MARKS / 3))], True
        marks = time[marked], heights[0, marked]
        if not logarithmic:
            time, heights = np.append(start, time), np.insert(heights, 0, float(kind == "survival"), axis=1)
        lines += ax.step(time, heights[0], where="post", **style)
        if limits is True:
            shade_steps(ax, time, heights[1, :-1], heights[2, :-1], style["color"])
        if len(marked):
            ax.plot(*marks, "|", color=style["color"], markersize=7)
    if bar_times is not None:
        _draw_bars(ax, curve, bar_times, kind)
    label = "Probability of being followed" if curve.sample.reverse and kind == "survival" else _KINDS[kind][0]
    ax.set(xlabel=plain(curve.time_label), ylabel=label)
    if logarithmic:
        _log_time_axis(ax)
    else:
        ax.set(xlim=(start, end + 0.02 * (end - start)), ylim=(0, None if kind == "cumulative-hazard" else 1.02))
    if marks_left_out:
        add_note(ax, "Censoring marks are thinned")
    if steps.groups.width:
        add_legend(ax, lines, labels, ", ".join(steps.groups.columns))
    if table:
        table.add_to(ax)
    return ax


def shade_steps(ax: "Axes", edges: Floats, lower: Floats, upper: Floats, colour: str) -> None:
    """Shade limits that hold from each edge to the next, even where the next step has none."""
    ax.fill_between(np.repeat(edges, 2)[1:-1], lower.repeat(2), upper.repeat(2), color=colour, alpha=0.15, linewidth=0)


def thinned(pieces: Iterable[Piece], end: float, position: Callable[[Floats], Floats] = lambda time: time) -> Piece:
    """The last step in each small part of an axis from 0 to `end`, with that part's censorings."""

    def last_steps(piece: Piece) -> Piece:
        starts = run_starts(piece["group"] * (RESOLUTION + 1.0) + np.floor(position(piece["time"]) / end * RESOLUTION))
        last = take(piece, np.append(starts[1:], len(piece["time"])) - 1)
        return last | {"n_censor": np.add.reduceat(piece["n_censor"], starts)}

    return last_steps(concatenate([last_steps(piece) for piece in pieces]))  # a part may span two pieces


def _thinned_in_log_time(curve: CurveParts, end: float) -> Piece:
    first = np.fmin.reduce(curve.steps.first_times(lambda p: [(p["n_event"] > 0) & (p["time"] > 0)]).ravel())
    if np.isnan(first):
        raise DataError("A log-log plot needs an event after time 0, and there is none.")
    shown = (take(piece, piece["time"] >= first) for piece in curve.exits() if (piece["time"] >= first).any())
    return thinned(shown, np.log(end / first) or 1.0, lambda time: np.log(time / first))


def _heights(estimates: Mapping[str, Floats], kind: str) -> Floats:
    """The curve and its two limits on the plot's scale (3, ...); NaN where they are off it."""
    prefix = "survival_" if "survival_lower" in estimates else ""
    with np.errstate(divide="ignore"):
        heights = _KINDS[kind][1](np.array([estimates[n] for n in ("survival", f"{prefix}lower", f"{prefix}upper")]))
    if "cumulative_hazard" in estimates and kind == "cumulative-hazard":  # exp(-H) underflows for recurrent events
        heights = np.array([estimates[name] for name in ("cumulative_hazard", "lower", "upper")])
    return np.where(np.isfinite(heights), heights, np.nan)


def _draw_bars(ax: "Axes", curve: CurveParts, times: Floats, kind: str) -> None:
    _, lower, upper = _heights(curve.estimates_at(times, curve.steps.at_risk(times)), kind)
    for index, ends in enumerate(zip(lower, upper, strict=True)):
        colour = line_style(index)["color"]
        ax.vlines(times, *ends, color=colour, linewidth=1)
        ax.plot(np.tile(times, 2), np.concatenate(ends), "_", color=colour)


def _log_time_axis(ax: "Axes") -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    left, right = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if right < 1000 * left else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    if right > 5 * left:
        ax.xaxis.set_minor_formatter(NullFormatter())
