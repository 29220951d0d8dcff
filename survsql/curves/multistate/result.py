"""The result of `multistate`: the probability of each state, and the time spent in it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
import pyarrow as pa

from survsql.arrays import Floats
from survsql.curves.multistate.chain import ORIGIN, Chain, Paths
from survsql.curves.multistate.jackknife import covariances
from survsql.curves.steps import Piece, Steps
from survsql.data.fields import Times
from survsql.engine.blocks import take
from survsql.engine.spool import Spool
from survsql.errors import DataError, count_of
from survsql.numerics.inference import critical_value, survival_limits
from survsql.results import Result, result, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ("state", "time", "probability", "std_err", "lower", "upper", "tau", "mean", "from_state", "to_state", "n")
_BATCH = 131_072


@result
class MultiState(Result):
    """The probability of being in each state, for each group. `n` counts rows, and `n_events` transitions.

    Attributes
    ----------
    states, absorbing
        The names of the states, and of those that cannot be left.
    transitions
        The groups, then `from_state, to_state, n`. Rows that end with no transition have a NULL `to_state`.
    n_subjects, n_gaps
        How many subjects there are, and how often one's row starts after the end of their row before.
    """

    conf_type: str
    conf_level: float
    states: Sequence[str]
    absorbing: Sequence[str]
    transitions: pl.DataFrame
    n_subjects: float
    n_gaps: int
    _steps: Steps  # a curve for each group and state
    _paths: Paths
    _time_label: str

    @cached_property
    def table(self) -> pl.DataFrame:
        """The groups, then `state, time, probability, std_err, lower, upper` for each state at each time of exit."""
        return pl.concat(self._frames(), rechunk=False)

    def at(self, times: Times) -> pl.DataFrame:
        """The probabilities at these times. After a group's last follow-up they are NULL, unless nobody could move on.

        Parameters
        ----------
        times
            The times to report.

        Examples
        --------
        >>> ss.multistate(trial, "weeks", "relapsed").at(10)["probability"].round(3).to_list()
        [0.565, 0.435]
        """
        asked = self._steps.times(times)
        found = self._steps.latest(asked, {"probability": np.nan, "variance": np.nan})
        unknown = asked > self._known_until().repeat(len(self.states), axis=0)
        estimates = self._estimates({name: np.where(unknown, np.nan, values) for name, values in found.items()})
        return self._steps.grid({"time": asked, **estimates})

    def restricted_mean(self, tau: Times) -> pl.DataFrame:
        """The mean time spent in each state up to `tau`: the groups, then `state, tau, mean, std_err, lower, upper`.

        Time is counted from the earliest entry. The mean is NULL where the probabilities are.

        Parameters
        ----------
        tau
            The times up to which the means are taken.

        Examples
        --------
        >>> ss.multistate(trial, "weeks", "relapsed").restricted_mean(20)["mean"].round(2).to_list()
        [12.12, 7.88]
        """
        return self._means(self._steps, np.eye(len(self.states)), tau)

    def time_lost(self, tau: Times) -> pl.DataFrame:
        """The mean time spent in any absorbing state up to `tau`, such as the life lost to all causes of death.

        Parameters
        ----------
        tau
            As for `restricted_mean`, which gives the time lost to each of those states.

        Examples
        --------
        >>> round(ss.multistate(trial, "weeks", "relapsed").time_lost(20)["mean"][0], 2)
        7.88
        """
        if not self.absorbing:
            raise DataError("No state is absorbing, so no time is lost for good. Use restricted_mean.")
        by_group = replace(self._steps, groups=self._groups, n_groups=self._steps.n_groups // len(self.states))
        return self._means(by_group, np.isin(self.states, self.absorbing)[None].astype(float), tau)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "lines",
        states: Sequence[str] | None = None,
        limits: bool = True,
        xlabel: str | None = None,
    ) -> "Axes | list[Axes]":
        """Draw the probabilities. With groups there is a panel for each state, or for each group if they are stacked.

        Parameters
        ----------
        kind
            "lines" or "stacked".
        states
            The states to draw, in this order. By default, all.
        limits
            Whether to shade the limits of lines.
        xlabel
            The label of the time axis.

        Examples
        --------
        >>> ss.multistate(trial, "weeks", "relapsed").plot(kind="stacked").get_ylabel()
        'Probability'
        """
        from survsql.plots.states import StateCurves, plot_states

        ends = self._steps.last_time()[:: len(self.states), 0]
        curves = StateCurves(self.at, self._groups, self.states, self._paths.start, ends, xlabel or self._time_label)
        return plot_states(curves, ax, kind=kind, states=states, limits=limits)

    @property
    def _groups(self) -> pl.DataFrame:
        return pl.DataFrame(self._steps.groups.gather_every(len(self.states)).get_columns()[:-1])

    def _known_until(self) -> Floats:
        """(groups, 1) the end of follow-up; infinite if by then everyone is in an absorbing state."""
        k, ends = len(self.states), self._steps.last_time()
        last = self._steps.latest(ends, {"probability": np.nan})["probability"].reshape(-1, k)
        could_move = last[:, ~np.isin(self.states, self.absorbing)].any(axis=1, keepdims=True)
        return np.where(could_move, ends[::k], np.inf)

    def _means(self, curves: Steps, sums: Floats, tau: Times) -> pl.DataFrame:
        """The areas under some sums (m, K) of the states' curves. `curves` has their labels."""
        paths, taus, k = self._paths, curves.times(tau, "tau"), len(self.states)
        if taus[0] < paths.start:
            raise DataError(f"tau must be at least {paths.start:g}, the earliest entry; got {taus[0]:g}.")
        Paths.check_size(len(paths.time), 2 * k, paths.rows.budget)
        chain, origins = Chain.of(paths), np.flatnonzero(paths.is_origin)
        places = (
            np.searchsorted(paths.group + 1j * paths.time, np.arange(len(origins))[:, None] + 1j * taus, "right") - 1
        )
        beyond = (taus - np.maximum(paths.time[places], paths.start))[:, :, None]  # (groups, taus, 1)
        areas = np.cumsum(np.roll(chain.probability, 1, axis=0) * paths.widths[:, None], axis=0)
        mean = (areas[places] - areas[origins, None] + beyond * chain.probability[places]) @ sums.T
        gradient = np.concatenate(np.broadcast_arrays(beyond[..., None] * sums, sums), axis=-1)
        variance = (gradient @ covariances(paths, chain, areas=True)[places] * gradient).sum(axis=-1)
        known = np.where(taus > self._known_until(), np.nan, 1.0)[:, :, None]
        mean, std_err = ((known * found).mT.reshape(-1, len(taus)) for found in (mean, np.sqrt(variance.clip(0))))
        width = critical_value(self.conf_level) * std_err
        return curves.grid(
            {"tau": taus, "mean": mean, "std_err": std_err, "lower": mean - width, "upper": mean + width}
        )

    def _estimates(self, piece: Piece) -> dict[str, Floats]:
        probability, std_err = piece["probability"], np.sqrt(piece["variance"])
        with np.errstate(all="ignore"):
            lower, upper = survival_limits(probability, std_err / probability, self.conf_type, self.conf_level)
        return {"probability": probability, "std_err": std_err, "lower": lower, "upper": upper}

    def _frames(self) -> Iterator[pl.DataFrame]:
        for piece in (take(piece, piece["time"] != ORIGIN) for piece in self._steps.pieces()):
            yield self._steps.frame(piece["group"], {"time": piece["time"], **self._estimates(piece)})

    def _title(self) -> str:
        return f"Probability of each state at the end of follow-up, {100 * self.conf_level:g}% {self.conf_type} limits"

    def _heading(self) -> list[str]:
        title, counts = super()._heading()
        return [
            title,
            f"{count_of(self.n_subjects, 'subject')}; {counts}" + "; n counts rows" * (self.n != self.n_subjects),
        ]

    def _shown(self) -> pl.DataFrame:
        last = self._steps.latest(np.array([np.inf]), {"time": np.nan, "probability": np.nan, "variance": np.nan})
        return self._steps.grid({"time": last["time"], **self._estimates(last)})

    def _notes(self) -> list[str]:
        moves = self.transitions.drop_nulls("to_state").group_by("from_state", "to_state", maintain_order=True)
        gaps = [f"There {'is' if self.n_gaps == 1 else 'are'} {count_of(self.n_gaps, 'gap')} in follow-up."]
        counts = text_table(moves.agg(pl.col("n").sum())).splitlines()
        return ["Transitions" + ", in all the groups" * bool(self._groups.width), *counts, *gaps * bool(self.n_gaps)]


def probability_steps(paths: Paths, groups: pl.DataFrame, states: Sequence[str], time_decimals: int | None) -> Steps:
    """Steps whose "groups" are curves: every state within every group. Each begins with its origin."""
    chain, k = Chain.of(paths), len(states)
    probability = chain.probability.clip(0, 1)
    is_certain = (probability == 0) | (np.count_nonzero(probability, axis=1) == 1)[:, None]
    variance = np.where(is_certain, 0.0, covariances(paths, chain).diagonal(axis1=1, axis2=2).clip(0))
    probability = np.where(is_certain, np.sign(probability), probability)
    curve = (paths.group[:, None] * k + np.arange(k)).ravel()
    order, n_curves = np.argsort(curve, kind="stable"), len(paths.counted_at) * k
    columns = {
        "group": curve,
        "time": paths.time.repeat(k),
        "probability": probability.ravel(),
        "variance": variance.ravel(),
    }
    batches = (pa.record_batch(take(columns, order[i : i + _BATCH])) for i in range(0, len(order), _BATCH))
    group, state = np.divmod(np.arange(n_curves), k)
    labels = pl.DataFrame([*(label.gather(group) for label in groups), pl.Series("state", states).gather(state)])
    return Steps(Spool(paths.rows.budget).extend(batches), labels, n_curves, time_decimals, whole_counts=False)
