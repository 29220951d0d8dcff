"""The cumulative coefficients of Aalen's additive model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from survsql.models.additive.fit import AalenFit
from survsql.models.additive.least_squares import Steps
from survsql.plots.parts.panels import add_note, chosen_terms, panels
from survsql.plots.parts.style import COLOURS, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TIMES = 2_000


def plot_cumulative_coefficients(
    fit: AalenFit, names: Sequence[str], steps: Sequence[Steps], terms: str | Sequence[str] | None, ax: Any
) -> list[Axes]:
    """A step curve for each term, within its pointwise limits."""
    chosen = chosen_terms(terms, names)
    count = sum(part.counts.shape[1] for part in steps)
    if count > _MOST_TIMES:
        times = np.linspace(0, fit.last_time, _MOST_TIMES)
    else:
        times = np.concatenate([[0.0], *(part.counts[:1][0] for part in steps)])
    table, axes = fit.at(times.tolist()), panels(len(chosen), ax)
    for panel, name in zip(axes, chosen, strict=True):
        time, coef, lower, upper = table.filter(term=name).select("time", "coef", "lower", "upper").to_numpy().T
        panel.fill_between(time, lower, upper, step="post", color=COLOURS[0], alpha=0.18, linewidth=0)
        panel.step(time, coef, where="post", color=COLOURS[0], linewidth=1.6)
        panel.axhline(0, color="0.2", linestyle="--", linewidth=1)
        panel.set(xlabel="Time", ylabel=plain(f"B(t) of {name}"))
        thinned = f", at {_MOST_TIMES:,} of {count:,} times" if count > _MOST_TIMES else ""
        add_note(panel, f"{100 * fit.conf_level:g}% pointwise limits{thinned}")
    return axes
