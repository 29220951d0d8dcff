"""The panels of a figure of curves: their time axis, their groups' names and colours, and the text around them."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.ticker import FuncFormatter

from survsql.arrays import Floats
from survsql.curves.comparing.rank_labels import find_group, group_names, unpacked
from survsql.curves.figure_options import FigureOptions
from survsql.curves.steps import Piece, Steps, read_times
from survsql.curves.survival.summaries import read_probs
from survsql.data.fields import label_fields
from survsql.data.groups import each_group, in_group
from survsql.data.study import Study
from survsql.engine.blocks import take
from survsql.errors import DataError, quiet, warn
from survsql.plots.parts.numbers_at_risk import NumbersAtRisk
from survsql.plots.parts.panels import panels
from survsql.plots.parts.style import add_legend, add_text, check_range, group_labels, line_style, plain, styled_axes
from survsql.report.variables import group_levels

MOST_PANELS = 12
MOST_TICKS = 200
_DAYS = {"seconds": 1 / 86_400, "minutes": 1 / 1_440, "hours": 1 / 24, "days": 1, "weeks": 7}
_DAYS |= {"months": 30.4375, "years": 365.25}
_MONTH_STEPS = (1, 2, 3, 6, 12, 24, 60, 120)


class Curves(Protocol):
    """What a result hands over to be drawn."""

    @property
    def steps(self) -> Steps: ...
    @property
    def groups(self) -> pl.DataFrame: ...
    @property
    def study(self) -> Study: ...
    def again(self, study: Study) -> Self: ...


C = TypeVar("C", bound=Curves)


@dataclass(frozen=True)
class Panel:
    """One panel's part of a figure. `start` and `end` are in the data's unit, of which the axis's is `unit`."""

    options: FigureOptions
    unit: float
    unit_name: str | None
    start: float
    end: float
    every_group: pl.DataFrame  # of all the panels
    places: list[int]  # of this panel's groups among those
    heading: str | None = None

    @property
    def labels(self) -> list[str]:
        """The names of this panel's groups."""
        every = own_labels(self.every_group, self.options.labels, "labels")
        return [every[place] for place in self.places]

    @property
    def styles(self) -> list[dict[str, Any]]:
        """The lines of this panel's groups. A group looks the same in every panel."""
        return [self.style_of(place) for place in self.places]

    def style_of(self, place: int) -> dict[str, Any]:
        """The look of the figure's curve at this place."""
        colours = self.options.colours or ()
        return line_style(place) | ({"color": colours[place]} if place < len(colours) else {})

    @property
    def guides(self) -> Floats:
        """The probabilities whose quantiles get guide lines."""
        asked = self.options.medians
        return np.full(int(asked), 0.5) if isinstance(asked, bool) else read_probs(asked)

    def shown(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """The steps up to the end of the axis."""
        for piece in pieces:
            if (within := piece["time"] <= self.end * (1 + 1e-12)).any():
                yield piece if within.all() else take(piece, within)

    def tables(
        self, at_risk: bool | Iterable[float], steps: Steps, events: Mapping[str, str], *, sampled: bool
    ) -> list[NumbersAtRisk]:
        """The counts under the axis. `events` are the headings of the steps' columns of events."""
        blocks = {"n_risk": ""} if at_risk is not False and at_risk is not None else {}
        blocks |= events if self.options.cumulative_events else {}
        blocks |= {"n_censor": "Cumulative censored"} if self.options.cumulative_censored else {}
        asked = at_risk if "n_risk" in blocks else bool(blocks)
        if not (table := NumbersAtRisk.asked(asked, steps, self.labels, self.start / self.unit, sampled)):
            return []
        table = replace(table, unit=self.unit, colours=[style["color"] for style in self.styles])
        return [replace(table, column=column, heading=heading) for column, heading in blocks.items()]

    def draw_guides(self, ax: Axes, times: Floats, heights: Floats) -> None:
        """For quantiles (curves, probabilities): a line across at each one's height, and one down from each curve."""
        look: dict[str, Any] = {"color": "0.35", "linestyle": (0, (3, 2)), "linewidth": 0.9, "zorder": 1.5}
        for height, found in zip(heights, times.T, strict=True):
            reached = found[(found <= self.end) & np.isfinite(height)] / self.unit
            floor, limits = ax.get_ylim()[0], {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            if len(reached):
                ax.plot([limits["xlim"][0], reached.max()], [height, height], **look)
            for time in reached:
                ax.plot([time, time], [floor, height], **look)
            ax.set(**limits)

    def label_axes(self, ax: Axes, time_label: str, height_label: str) -> None:
        """Set the titles, the ticks and the heights shown, over the plot's own."""
        options = self.options
        if options.time_unit is not None:
            time_label = self.unit_name.capitalize() if self.unit_name else f"{time_label} / {self.unit:g}"
        ax.set_xlabel(plain(time_label if options.xlabel is None else options.xlabel))
        ax.set_ylabel(plain(height_label + " (%)" * options.percent if options.ylabel is None else options.ylabel))
        if (title := self.heading or options.title) is not None:
            ax.set_title(plain(title), loc="left")
        if ax.get_xscale() == "linear":
            ax.set_xlim(self.start / self.unit, (self.end + 0.02 * (self.end - self.start)) / self.unit)
        if options.percent:
            ax.yaxis.set_major_formatter(FuncFormatter(lambda height, _: f"{100 * height:.6g}"))
        if options.y_range is not None:
            low, high = np.divide(options.y_range, 100 if options.percent else 1)
            ax.set_ylim(low, high + 0.02 * (high - low))

    def finish(self, ax: Axes, tables: Sequence[NumbersAtRisk], statistics: Sequence[str], corner: str) -> None:
        """Add the counts, the ticks and the text, which starts in this corner."""
        for table in tables:
            table.add_to(ax)
        if (ticks := self._ticks(ax, has_times=any(table.times is not None for table in tables))) is not None:
            limits = ax.get_xlim()
            ax.set_xticks(ticks)
            ax.set_xlim(limits)
        if lines := [*statistics, *([] if self.options.note is None else [plain(self.options.note)])]:
            add_text(ax, "\n".join(lines), corner)

    def _ticks(self, ax: Axes, *, has_times: bool) -> Floats | None:
        start, end = self.start / self.unit, ax.get_xlim()[1]
        if self.options.ticks is not None:
            asked = read_times(self.options.ticks, None, "ticks")
        elif self.unit_name == "months" and 4 <= end - start <= 1_000 and not has_times and ax.get_xscale() == "linear":
            asked = np.array([next(step for step in _MONTH_STEPS if (end - start) / step <= 8.5)], float)
        else:
            return None
        if len(asked) > MOST_TICKS or (len(asked) == 1 and not asked[0] * MOST_TICKS > end - start):
            raise DataError(f"ticks asks for more than {MOST_TICKS} ticks on an axis that ends at {end:.3g}.")
        if len(asked) > 1:
            return asked
        return np.asarray(asked[0] * np.arange(math.ceil(start / asked[0]), math.floor(end / asked[0]) + 1))


# What a panel's legend shows: names, each with its handle.
Entries = list[tuple[str, Any]]


def draw_panels(
    curves: C,
    ax: Any,
    options: FigureOptions,
    draw: Callable[[C, Panel, Callable[[float], Axes]], Entries],
    *,
    start: float = 0.0,
    legend_names: Sequence[str] = (),
    corner: str = "upper right",
) -> Axes | list[Axes]:
    """Call `draw` for each panel, and add the legend. `legend_names` follow the groups' in its title.

    `draw` gets its axes from its last argument, to which it gives the inches that it needs beneath them.
    """
    unit, unit_name = _read_unit(options.time_unit)
    end = _last_time(float(curves.steps.last_time().max()), options, unit, start)
    groups, parts = (curves.groups, [(None, curves)]) if options.panels is None else _split(curves, options)
    options = in_table_words(options, groups, legend_names)
    _check(options, groups)
    own_figure = ax is None and len(parts) > 1
    axes: list[Axes] = [] if ax is None and len(parts) == 1 else panels(len(parts), ax)
    found: list[Entries] = []

    def axes_with_room(inches: float) -> Axes:
        if not axes:
            axes.append(styled_axes(None, height=4.2 + inches))
        elif own_figure and not found:
            n_rows, n_columns = axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
            axes[0].figure.figure.set_size_inches(5.0 * n_columns, (3.5 + inches) * n_rows + 0.5)
        return axes[len(found)]

    for heading, part in parts:
        places = [groups.rows().index(row) for row in part.groups.rows()] if groups.width else [0]
        found.append(draw(part, Panel(options, unit, unit_name, start, end, groups, places, heading), axes_with_room))
    if len(axes) > 1:
        lows, highs = zip(*(panel.get_ylim() for panel in axes), strict=True)
        for panel in axes:
            panel.set_ylim(min(lows), max(highs))
    if options.panels is not None and options.title is not None:
        axes[0].figure.suptitle(plain(options.title))
    title = ", ".join([*groups.columns, *legend_names]) if options.legend_title is None else options.legend_title
    if own_figure:
        found = [list(dict(entry for entries in sorted(found, key=len, reverse=True) for entry in entries).items())]
    for panel, entries in zip(axes, found, strict=False):
        if options.legend and entries:
            names, handles = map(list, zip(*entries, strict=True))
            add_legend(panel.figure if own_figure else panel, handles, names, title, corner)
    return axes[0] if options.panels is None else axes


def one_panel(groups: pl.DataFrame, options: FigureOptions, last_time: float) -> Panel:
    """The panel of a figure whose curves start at 0 and have no rows to read again."""
    options, (unit, unit_name) = in_table_words(options, groups), _read_unit(options.time_unit)
    _check(options, groups)
    end = _last_time(last_time, options, unit, 0.0)
    return Panel(options, unit, unit_name, 0.0, end, groups, list(range(max(groups.height, 1))))


def in_table_words(options: FigureOptions, groups: pl.DataFrame, legend_names: Sequence[str] = ()) -> FigureOptions:
    """Where `labels` is a table's dict, such as {"sex": "Sex", "sex=1": "Male"}: the groups' names and their title.

    One dict may serve a whole paper, so the keys of other variables are passed over.
    """
    words, flat = options.labels, unpacked(groups)
    if not isinstance(words, Mapping) or not all(isinstance(key, str) for key in words):
        return options
    variables = [*flat.columns, *([] if options.panels is None else [options.panels])]
    own = [key for key in words if key in variables or key.startswith(tuple(f"{name}=" for name in variables))]
    if not set(own) - set(group_names(groups)):
        return options
    levels = group_levels(groups)
    known = {*variables, *(f"{name}={level}" for pairs in levels for name, level in pairs)}
    strays = [
        key
        for key in words
        if key not in known
        and key.partition("=")[0] != options.panels
        and (key in own or difflib.get_close_matches(key.partition("=")[0].lower(), variables, cutoff=0.8))
    ]
    if strays:
        warn(f"labels has keys that match no group of the figure: {', '.join(map(repr, strays))}.")
    names = [", ".join(words.get(f"{name}={level}", level) for name, level in pairs) for pairs in levels]
    title = ", ".join([*(words.get(name, name) for name in flat.columns), *legend_names])
    return replace(
        options, labels=names or None, legend_title=title if options.legend_title is None else options.legend_title
    )


def own_labels(groups: pl.DataFrame, given: Sequence[str] | Mapping[Any, str] | None, option: str) -> list[str]:
    """A name for each row of labels: the user's, if one was given."""
    labels, noun = group_labels(groups), "group" if option == "labels" else "cause"
    if isinstance(given, Mapping):
        for label, name in given.items():
            labels[find_group(groups, label, noun)] = plain(name)
    elif given is not None:
        names = [given] if isinstance(given, str) else list(given)
        if len(names) != len(labels):
            raise DataError(f"{option} needs a name for each {noun}, in this order: {'; '.join(labels)}.")
        labels = [plain(name) for name in names]
    if given is not None and len(set(labels)) < len(labels):
        raise DataError(f"{option} gives two {noun}s the same name, so that they could not be told apart.")
    return labels


def _read_unit(given: str | float | None) -> tuple[float, str | None]:
    """How many of the data's units make one of the axis's, and its name."""
    if given is None:
        return 1.0, None
    if (named := re.fullmatch(r"(\w+)[ -]to[ -](\w+)", str(given).lower())) and set(named.groups()) <= set(_DAYS):
        return _DAYS[named[2]] / _DAYS[named[1]], named[2]
    try:
        if 0 < float(given) < math.inf:
            return float(given), None
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"time_unit must name the data's unit and the axis's, as in 'days to months', or be a positive number; got "
        f"{given!r}. The units are {', '.join(_DAYS)}. To name the axis and change nothing, use xlabel."
    )


def _last_time(last: float, options: FigureOptions, unit: float, start: float) -> float:
    if options.max_time is None:
        return last or 1.0
    if not isinstance(options.max_time, Real) or not start < options.max_time * unit < math.inf:
        raise DataError(f"max_time must be a finite number above {start / unit:g}; got {options.max_time!r}.")
    return float(options.max_time * unit)


def _check(options: FigureOptions, groups: pl.DataFrame) -> None:
    n_groups = len(own_labels(groups, options.labels, "labels"))
    if (colours := options.colours) is not None and (len(colours) < n_groups or not all(map(is_color_like, colours))):
        raise DataError(f"colours must be a list of {n_groups}, such as 'black' or '#0072B2'; got {colours!r}.")
    check_range(options.y_range)
    if (options.p_value or options.hazard_ratio) and n_groups < 2:
        raise DataError("A p-value or a hazard ratio compares groups, and there is one. Give group_by.")
    if options.strata is not None and not (options.p_value or options.hazard_ratio):
        raise DataError("A plot's strata are those of its p_value or hazard_ratio. For a panel each, use panels.")
    if options.reference is not None:
        if not options.hazard_ratio:
            raise DataError("A plot's reference is that of its hazard ratios. Give hazard_ratio=True too.")
        find_group(groups, options.reference)


def _split(curves: C, options: FigureOptions) -> tuple[pl.DataFrame, list[tuple[str | None, C]]]:
    """The groups without the panels' variable, and each panel's heading and curves, which are estimated anew."""
    study, variable = curves.study, options.panels or ""
    words = options.labels if isinstance(options.labels, Mapping) else {}
    grouping = [item.text for item in study.fields if item.role == "group_by"]
    kept = [i for i, text in enumerate(grouping) if text.casefold() != str(variable).casefold()]
    fields = [item for item in study.fields if item.role != "group_by"]
    fields += label_fields("group", [grouping[i] for i in kept])
    parts: list[tuple[str | None, C]] = []
    for label, source in each_group(study.source, variable)[1]:
        if len(parts) == MOST_PANELS:
            raise DataError(f"A figure has at most {MOST_PANELS} panels, and {variable!r} has more values than that.")
        with in_group(label), quiet():  # the whole curve has warned of the rows that are dropped
            part = curves.again(replace(study, source=source, fields=tuple(fields)))
        name, level = label.columns[0], group_levels(label)[0][0][1]
        parts.append((f"{words.get(name, name)}: {words.get(f'{name}={level}', group_names(label)[0])}", part))
    if not kept:
        return pl.DataFrame(), parts
    groups = pl.concat([part.groups for _, part in parts], how="vertical_relaxed").unique()
    return groups.sort(pl.nth(range(groups.width))), parts
