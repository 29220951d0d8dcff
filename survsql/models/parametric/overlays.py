"""What a plot of a fit against its data needs: some of the rows, and the curves of each group of them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import polars as pl

from survsql.arrays import Floats
from survsql.curves.survival.product_limit import kaplan_meier
from survsql.data.fields import Labels, label_fields
from survsql.engine.blocks import Block, take
from survsql.engine.quoting import identifier
from survsql.errors import DataError, quiet
from survsql.fitting.predictor import Request
from survsql.fitting.state import FitState
from survsql.models.parametric.contributions import expected_events, prepared
from survsql.models.parametric.predictor import FamilyCurves
from survsql.numerics.jets import Jet

MOST_ROWS = 20_000
_MOST_VALUES = 2_000_000  # covariates of those rows


@dataclass(frozen=True)
class Overlay:
    """The fit's rows, or a random sample of them, with `x` as given and `group` a row of `groups`."""

    rows: Block
    groups: pl.DataFrame
    curves: FamilyCurves
    time_label: str
    sampled: bool
    exact: bool  # whether the rows show the curves: they do not with intervals, or with a background rate
    excess: bool

    @classmethod
    def of(cls, state: FitState, group_by: Labels) -> Self:
        """Read the rows."""
        with state.rows([]):
            pass  # it refuses a source that has changed
        with state.reopened() as cohort:
            cohort.add(*(labels := label_fields("group", group_by)))
            columns = state.columns
            size = min(MOST_ROWS, _MOST_VALUES // max(len(columns), 1))
            arrays = {"time": "time", "event": "event = 1", "entry": "coalesce(entry, 0)"}
            arrays["weight"] = "weight * sampling_weight" if cohort.has("sampling_weight") else "weight"
            arrays["offset"] = "offset_term" if cohort.has("offset_term") else "0::DOUBLE"
            listed = [f"{sql} AS {identifier(name)}" for name, sql in arrays.items()]
            listed += [*(f"{sql} AS x{j}" for j, sql in enumerate(columns)), *(item.name for item in labels)]
            sample = f"SELECT {', '.join(listed)} FROM cohort USING SAMPLE reservoir({size + 1} ROWS) REPEATABLE (1)"
            frame, exact = cohort.session.frame(cohort.query(sample)), not cohort.has("lower")
            label = cohort.fields["time" if exact else "lower"].text
        if frame.is_empty():
            raise DataError("Every row's group is missing, so there is nothing to draw.")
        names, sampled, frame = [item.name for item in labels], frame.height > size, frame.head(size)
        rows = {name: frame[name].to_numpy() for name in arrays}
        rows["x"] = np.array([frame[f"x{j}"] for j in range(len(columns))], float).reshape(-1, frame.height).T
        rows["group"], groups = np.zeros(frame.height, int), pl.DataFrame()
        if names:
            groups = frame.select(names).unique().sort(names)
            numbered = frame.join(groups.with_row_index("group"), names, maintain_order="left")
            rows["group"] = numbered["group"].to_numpy()
        groups = groups.rename({item.name: item.text for item in labels})
        curves, excess = cast(FamilyCurves, state.model.predictor(state, Request())), state.has("background")
        return cls(rows, groups, curves, label, sampled, exact and not excess, excess)

    @property
    def end(self) -> float:
        """The last time."""
        return float(self.rows["time"].max())

    def each_group(self) -> Iterator[Block]:
        """The rows of each group."""
        return (take(self.rows, self.rows["group"] == index) for index in range(max(self.groups.height, 1)))

    def fitted(self, rows: Block, times: Floats) -> Floats:
        """-log of the rows' average survival at increasing times, the first of which is 0.

        Late entrants were selected by surviving, so with them the hazard is averaged over those at risk instead.
        """
        coordinates, weight = [Jet(value) for value in self.curves.coordinates(rows)], rows["weight"]
        late, found, before = rows["entry"].any() and not self.excess, np.zeros(len(times)), np.zeros(len(weight))
        with np.errstate(all="ignore"):
            for k, time in enumerate(times[1:], 1):
                at = np.full(len(weight), time)
                cumulative = self.curves.layout.family.at(at, np.log(at), coordinates).cumulative.value
                if late:
                    at_risk = _time_at_risk(rows, times[k - 1], time)
                    found[k] = found[k - 1] + np.average(
                        cumulative - before, weights=at_risk if at_risk.any() else weight
                    )
                else:
                    found[k] = cumulative.min() - np.log(
                        np.average(np.exp(cumulative.min() - cumulative), weights=weight)
                    )
                before = cumulative
        return found

    def cox_snell(self, rows: Block) -> Block:
        """The rows with their Cox-Snell residuals for times."""
        centred = {**rows, "x": rows["x"] - self.curves.centre}
        with np.errstate(all="ignore"):
            residuals = expected_events({**centred, **prepared(centred)}, self.curves.layout, self.curves.estimate)
        return {**rows, "time": np.maximum(residuals, 0), "entry": np.zeros(len(residuals))}


def observed_survival(rows: Block) -> tuple[Floats, Floats]:
    """The times and values of the rows' Kaplan-Meier curve."""
    frame = pl.DataFrame({name: rows[name] for name in ("time", "event", "entry", "weight")})
    with quiet():
        table = kaplan_meier(
            frame, "time", "event", entry="entry" if rows["entry"].any() else None, weights="weight"
        ).table
    return table["time"].to_numpy(), table["survival"].to_numpy()


def observed_rates(rows: Block) -> tuple[Floats, Floats]:
    """The edges of periods with about equal numbers of events, and the events over the time at risk in each."""
    events = rows["time"][rows["event"] & (rows["time"] > 0)]
    if not len(events):
        return np.array([0, rows["time"].max()]), np.zeros(1)
    shares = np.linspace(0, 1, min(max(int(len(events) ** 0.5 / 1.3), 1), 25) + 1)[1:-1]
    edges = np.unique([0, *np.quantile(events, shares, method="lower"), rows["time"].max()])
    period = np.maximum(np.searchsorted(edges, rows["time"]) - 1, 0)
    exposure = [_time_at_risk(rows, start, end).sum() for start, end in itertools.pairwise(edges)]
    with np.errstate(all="ignore"):
        return edges, np.bincount(period, rows["weight"] * rows["event"], len(exposure)) / exposure


def _time_at_risk(rows: Block, start: float, end: float) -> Floats:
    return np.asarray(rows["weight"] * np.maximum(np.minimum(rows["time"], end) - np.maximum(rows["entry"], start), 0))
