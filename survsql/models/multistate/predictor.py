"""The probabilities of the states for new rows, with errors by the delta method.

A row's jump is its risk times the baseline's. As in Cox's model, its error is noise, which is independent from one jump
to the next, and a part that follows the coefficients. For the methods that every model has, "survival" is the
probability of not being in one of the `ended` states.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survsql.arrays import Bools, Floats, Ints
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import Block, concatenate, take
from survsql.errors import DataError
from survsql.fitting.predictor import Predictor, RowSql, even_grid
from survsql.models.multistate.jumps import Clock, Jumps
from survsql.postfit.prediction.stepwise import check_size
from survsql.postfit.proportional.baseline import Baseline

_VALUES = 2**20  # that are made at once
_MOST_TIMES = 200  # that show a whole curve. Each costs a pass over the jumps
_MOST_QUANTILE_STEPS = 5_000
_ROUNDING = 1 + 1e-15  # `after` plus a time is taken to reach a jump that it misses by no more
_FARTHEST = 200  # in log risk, beyond which a move is certain


def jump_table(baselines: Sequence[Baseline | None], width: int) -> Block:
    """Every transition's jumps, in order of `stratum` and `time`: `transition, hazard, noise, mean, level`.

    `noise` is the variance of a jump given the coefficients, and `mean` the jump times its risk set's mean of x.
    """
    check_size(sum(each.n_steps for each in baselines if each is not None) * (width + 6))
    parts = []
    for number, baseline in ((number, each) for number, each in enumerate(baselines) if each is not None):
        steps = concatenate(list(baseline.pieces()))
        hazard, stratum = steps["hazard"], steps["stratum"]
        totals = {"hazard": hazard, "noise": steps["variance"] * hazard**2, "mean": steps["mean"] * hazard[:, None]}
        follows = np.diff(stratum, prepend=-1) == 0
        jumps = {name: (total.T - np.roll(total, 1, axis=0).T * follows).T for name, total in totals.items()}
        about = {"stratum": stratum, "time": steps["time"], "transition": np.full(len(hazard), number)}
        parts.append(jumps | about | {"level": baseline.level(stratum)})
    table = concatenate(parts)
    return take(table, np.lexsort((table["time"], table["stratum"])))


class _Found(NamedTuple):
    """For some rows at one time, some sums of the states' probabilities or areas, and what their errors are made of."""

    rows: Ints
    point: int  # the time's place
    is_known: bool
    values: Floats  # (n, m)
    jumps: slice  # those that are met by then, in the table
    noise: Floats | None  # (n, m, J') independent errors, one for each jump
    shared: Floats | None  # (n, m, parameters) and independent errors that come from the coefficients


@dataclass(frozen=True)
class StateProbabilities(Predictor):
    """The predictions of a multi-state model with Q transitions and p columns, for one who starts in a given state."""

    clock: Clock
    table: Block  # of `jump_table`
    moves: Ints  # (Q, 2) the states that each transition is from and to
    coefficients: Floats  # (Q, p)
    loadings: Floats | None  # (Q, p, parameters) their errors, from independent ones of variance 1; None for no limits
    means: Floats
    mean_offset: float
    ended: Bools  # (K,)
    end: Floats  # (strata,)
    labels: Strata | None

    @property
    def strata(self) -> Strata | None:
        return self.labels

    def estimates(self, block: Block, times: Floats, sums: Floats, *, areas: bool = False) -> tuple[Floats, Floats]:
        """Some `sums` (m, K) of the states' probabilities or areas (n, m, k), and their standard errors."""
        values, errors = np.full((2, len(block["x"]), len(sums), len(times)), np.nan)
        for found in self._found(block, times, sums, areas=areas, limits=self.loadings is not None):
            if found.is_known:
                values[found.rows, :, found.point] = found.values
            if found.is_known and found.noise is not None and found.shared is not None:
                variance = sum(np.einsum("nmj,nmj->nm", each, each) for each in (found.noise, found.shared))
                errors[found.rows, :, found.point] = np.sqrt(variance)
        return values, errors

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        hazard = np.full((len(block["x"]), len(times)), np.nan)
        for found in self._found(block, times, self._both(block), limits=False):
            if found.is_known or carried_on:
                hazard[found.rows, found.point] = _hazard(*found.values.T)
        return hazard

    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        values, errors = self.estimates(block, times, self._both(block))
        hazard = _hazard(values[:, 0], values[:, 1])
        return hazard, errors[:, 0] / (values[:, 0] * hazard)

    def influence(self, block: Block, times: Floats, weights: Floats) -> Floats:
        """(k, jumps + parameters) the size of each independent error."""
        if self.loadings is None:
            return np.full((len(times), 1), np.nan)
        n_jumps = len(self.table["time"])
        check_size(len(times) * n_jumps)
        total = np.zeros((len(times), n_jumps + self.loadings.shape[2]))
        for found in self._found(block, times, self._both(block), limits=True):
            assert found.noise is not None and found.shared is not None
            scale = np.nan_to_num(found.values[:, 0] * _hazard(*found.values.T))
            weight = np.divide(weights[found.rows, found.point], scale, out=np.zeros_like(scale), where=scale > 0)
            total[found.point, found.jumps] += weight @ found.noise[:, 1]
            total[found.point, n_jumps:] += weight @ found.shared[:, 1]
        return total

    def variance(self, influence: Floats, times: Floats) -> Floats:
        return np.asarray((influence**2).sum(axis=1))

    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> dict[str, Floats]:
        """The first times at which the curve and its limits reach each level."""
        found = {name: np.full((len(block["x"]), len(probs)), np.nan) for name in ("time", "lower", "upper")}
        steps = self.clock.steps(np.unique(self.table["time"]), self.end.max())
        if len(steps) > _MOST_QUANTILE_STEPS:
            raise DataError(
                f"Quantiles take a curve of at most {_MOST_QUANTILE_STEPS:,} steps, and this has {len(steps):,}. "
                "Round the times, as by time_decimals."
            )
        for after, rows in self._alike(block.get("after", np.zeros(len(block["x"]))), _VALUES // len(steps)):
            if not len(times := steps[steps >= after] - after):
                continue
            hazard, error = self.with_errors(take(block, rows), times)
            for name, side in (("time", 0.0), ("lower", z * error), ("upper", -z * error)):
                failure = -np.expm1(-hazard * (np.exp(side) if conf_type == "log-log" else 1 + side))
                for k, prob in enumerate(probs):
                    reached = failure >= prob * (1 - 1e-10)
                    found[name][rows, k] = np.where(reached.any(axis=1), times[reached.argmax(axis=1)], np.nan)
        return found

    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        values, errors = self.estimates(block, taus, self._both(block)[:1], areas=True)
        return values[:, 0], errors[:, 0]

    def survival_sql(self, time: float, sql: RowSql) -> str:
        raise NotImplementedError

    def grid(self, most: float) -> tuple[Floats, bool]:
        times = np.union1d(self.clock.steps(np.unique(self.table["time"]), self.end.max()), self.end)
        return (times, True) if len(times) <= min(most, _MOST_TIMES) else (even_grid(self.end.max()), False)

    def _both(self, block: Block) -> Floats:
        """The sums that give survival and its complement."""
        if "after" in block and len(np.unique(self.moves[:, 0])) > 1:
            raise DataError(
                "after is not available for this fit. What follows depends on the state at that time: "
                "use probabilities, with after and from_state."
            )
        return np.array([~self.ended, self.ended], float)

    @staticmethod
    def _alike(values: Floats, most: int) -> Iterator[tuple[float, Ints]]:
        """Each distinct value with its rows, at most so many at a time."""
        order = np.argsort(values, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(order) else ():
            yield from ((values[rows[0]], rows[i : i + max(most, 1)]) for i in range(0, len(rows), max(most, 1)))

    def _found(
        self, block: Block, times: Floats, sums: Floats, *, limits: bool, areas: bool = False
    ) -> Iterator[_Found]:
        """The rows a few at a time, and for each of those the times in order."""
        n, order = len(block["x"]), np.argsort(times, kind="stable")
        for stratum, members in self._alike(block.get("stratum", np.zeros(n, np.intp)), n):
            first, last = np.searchsorted(self.table["stratum"], [stratum, stratum + 1])
            own, end = self.table["time"][first:last], self.end[int(stratum)]
            for after, alike in self._alike(block["after"][members] if "after" in block else np.zeros(len(members)), n):
                within = np.minimum(times[order], max(end - after, 0))
                begin = first + (np.searchsorted(own, after, "right") if "after" in block else 0)
                horizon = self.clock.horizon((after + within[-1]) * _ROUNDING)
                steps = take(self.table, slice(begin, max(begin, first + np.searchsorted(own, horizon, "right"))))
                jump_times = steps["time"] / _ROUNDING - after if after else steps["time"]
                moves = self.moves[steps["transition"]]
                size = max(1, _VALUES // (self.clock.size(len(moves), within[-1]) * (1 + 3 * areas)))
                for rows in np.split(members[alike], range(size, len(alike), size)):
                    x, risk = self._risks(block, rows, steps)
                    jumps = Jumps(jump_times, moves[:, 0], moves[:, 1], risk * steps["hazard"][:, None])
                    reached = self.clock.reached(jumps, within, areas=areas, slopes=limits)
                    for point, (values, slopes) in zip(order, reached, strict=True):
                        is_known, met = (
                            after + times[point] <= end * _ROUNDING,
                            0 if slopes is None else slopes.shape[1],
                        )
                        errors = (None, None) if slopes is None else self._errors(sums @ slopes.mT, x, risk, steps)
                        yield _Found(rows, point, is_known, values @ sums.T, slice(begin, begin + met), *errors)

    def _risks(self, block: Block, rows: Ints, steps: Block) -> tuple[Floats, Floats]:
        """Some rows' x less its means, and their risks (J, n) at each jump."""
        x = block["x"][rows] - self.means
        log_risk = self.coefficients @ x.T + (block["offset"][rows] - self.mean_offset if "offset" in block else 0.0)
        levels = np.zeros((len(self.moves), 1))
        levels[steps["transition"], 0] = steps["level"]
        return x, np.exp(np.minimum(log_risk - levels, _FARTHEST))[steps["transition"]]

    def _errors(self, slopes: Floats, x: Floats, risk: Floats, steps: Block) -> tuple[Floats, Floats]:
        """From the derivatives (n, m, J') by the rows' jumps, the errors from the noise and from the coefficients."""
        assert self.loadings is not None
        (n, m, met), (n_moves, _, size) = slopes.shape, self.loadings.shape
        by_baseline = slopes * risk[:met].T[:, None]
        shared = np.zeros((n, m, size))
        for number in range(n_moves):
            own = np.flatnonzero(steps["transition"][:met] == number)
            part = by_baseline[:, :, own]
            gradient = (part @ steps["hazard"][own])[:, :, None] * x[:, None] - part @ steps["mean"][own]
            shared += gradient @ self.loadings[number]
        return by_baseline * np.sqrt(np.maximum(steps["noise"][:met], 0)), shared


def _hazard(survival: Floats, ended: Floats) -> Floats:
    """-log S, from whichever of S and 1 - S has more digits."""
    with np.errstate(all="ignore"):
        return np.where(ended < 0.5, -np.log1p(-np.maximum(ended, 0)), -np.log(np.maximum(survival, 0)))
