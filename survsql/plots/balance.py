"""Figures that check weighting or matching: the Love plot, and the overlap of the propensity scores."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.plots.parts.style import COLOURS, add_legend, add_note, plain, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS = 100
_GREY = "#999999"


def plot_balance(table: pl.DataFrame, bound: float, ax: "Axes | None") -> "Axes":
    """Each term's absolute standardised difference before and after, with a line at the customary `bound`."""
    sizes = table.select("term", pl.col("smd_before", "smd_after").abs()).drop_nulls()
    worst = sizes.sort(pl.max_horizontal("smd_before", "smd_after"), descending=True, maintain_order=True)
    terms, before, after = worst.head(_MOST_TERMS).sort("smd_before", descending=True, maintain_order=True)
    ax = styled_axes(ax, height=max(2.4, 1.2 + 0.17 * len(terms)))
    place = np.arange(len(terms))
    ax.hlines(place, before.to_numpy(), after.to_numpy(), color="#DDDDDD", linewidth=1, zorder=1)
    ax.axvline(bound, color=_GREY, linestyle="--", linewidth=1, zorder=1)
    handles = [
        ax.scatter(before, place, s=24, facecolors="white", edgecolors=COLOURS[1], clip_on=False, zorder=3),
        ax.scatter(after, place, s=24, color=COLOURS[0], clip_on=False, zorder=3),
    ]
    ax.set_yticks(place, [plain(term) for term in terms], fontsize=8 if len(terms) > 20 else None)
    ax.set(xlim=(0, None), ylim=(max(len(terms), 1) - 0.3, -0.7), xlabel="Absolute standardised difference")
    add_legend(ax, handles, ["Before", "After"])
    if sizes.height > _MOST_TERMS:
        add_note(ax, f"The {_MOST_TERMS} largest of {sizes.height:,}")
    return ax


def plot_overlap(histogram: Floats, ax: "Axes | None") -> "Axes":
    """Mirrored histograms, from the weight in equal bins (2, 2, bins): before and after, control and treated."""
    ax = styled_axes(ax)
    edges, shares = np.linspace(0, 1, histogram.shape[2] + 1), 100 * histogram / histogram.sum(axis=2, keepdims=True)
    handles, labels = [], []
    for arm, name, sign, colour in ((1, "Treated", 1, COLOURS[1]), (0, "Controls", -1, COLOURS[0])):
        handles.append(ax.stairs(sign * shares[0, arm], edges, fill=True, color=colour, alpha=0.3, linewidth=0))
        handles.append(ax.stairs(sign * shares[1, arm], edges, color=colour, linewidth=1.6))
        labels += [f"{name}, before", f"{name}, after"]
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlim=(0, 1), xlabel="Propensity score", ylabel="Share of the arm (%)")
    add_legend(ax, handles, labels)
    return ax
