"""The options that figures of survival and incidence curves share. `plots` acts on them."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from survsql.data.fields import Column, Labels

_SECTION = "Parameters\n----------\n"


@dataclass(frozen=True, kw_only=True)
class FigureOptions:
    """How a figure of curves looks, and what is written on it.

    Parameters
    ----------
    time_unit
        A change of unit, such as "days to months" or "weeks to years", or a number that times are divided by. A month
        is 30.4375 days and a year 365.25. The times in all the other options are in the new unit.
    max_time
        Where the time axis ends. Tests and hazard ratios still use all of follow-up.
    ticks
        The times of the axis's ticks, or one number for the step between them.
    percent
        Label the heights as percentages.
    y_range
        The lowest and the highest height shown, as percentages if `percent` is given.
    title, xlabel, ylabel, legend_title
        Your own text.
    labels
        A name for each group, in the order of the table or as a dict by label or by "variable=level".
    colours
        A colour for each group, in the order of the table.
    legend
        Whether to show the legend.
    medians
        Draw guide lines to each curve's median, or to the quantiles of these probabilities.
    cumulative_events, cumulative_censored
        Under the numbers at risk, show how many have had the event, or have been censored, up to and at each time.
    p_value
        Write the p-value of the log-rank test, or of another `method` of `logrank` that this names. Cumulative
        incidence has Gray's test. With sampling weights or clusters it is the robust score test of Cox's model.
    hazard_ratio
        Write each group's hazard ratio to the reference group, from Cox's model or from Fine and Gray's.
    reference
        The reference group of those ratios. By default the first group.
    strata
        Strata for that test and that model.
    note
        More text to write beside the curves.
    panels
        A column or an expression of the source: each of its values has a panel, and a list of axes is returned.
    """

    time_unit: str | float | None = None
    max_time: float | None = None
    ticks: float | Iterable[float] | None = None
    percent: bool = False
    y_range: Sequence[float] | None = None
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    legend_title: str | None = None
    labels: Sequence[str] | Mapping[Any, str] | None = None
    colours: Sequence[str] | None = None
    legend: bool = True
    medians: bool | Iterable[float] = False
    cumulative_events: bool = False
    cumulative_censored: bool = False
    p_value: bool | str = False
    hazard_ratio: bool = False
    reference: str | float | None = None
    strata: Labels = None
    note: str | None = None
    panels: Column | None = None


def takes_figure_options(plot: Callable[..., Any]) -> Callable[..., Any]:
    """Replace a method's parameter `options` by a keyword for each field of `FigureOptions`, and document them."""
    own, shared = inspect.signature(plot), inspect.signature(FigureOptions).parameters

    @functools.wraps(plot)
    def extended(*arguments: Any, **given: Any) -> Any:
        options = FigureOptions(**{name: given.pop(name) for name in shared if name in given})
        return plot(*arguments, **given, options=options)

    before, heading, examples = (inspect.getdoc(plot) or "").partition("\n\nExamples\n")
    described = (inspect.getdoc(FigureOptions) or "").partition(_SECTION)[2]
    extended.__doc__ = f"{before}\n{described}{heading}{examples}"
    kept = [parameter for parameter in own.parameters.values() if parameter.name != "options"]
    extended.__signature__ = own.replace(parameters=[*kept, *shared.values()])  # type: ignore[attr-defined]
    return extended
