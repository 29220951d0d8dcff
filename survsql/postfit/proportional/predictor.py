"""Curves of proportional hazards: S(t | x) = exp(-H(t) r), with r the risk relative to a row at the means."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import Block
from survsql.engine.quoting import literal
from survsql.fitting.predictor import Linear, Predictor, Request, RowSql, even_grid
from survsql.fitting.state import FitState
from survsql.numerics.linear import covariance_root
from survsql.numerics.sums import sum_by_index
from survsql.postfit.proportional.areas import Noise, Stretch, shared_out, step_areas
from survsql.postfit.proportional.baseline import Baseline
from survsql.postfit.proportional.quantiles import RowCurves, Steps, crossing_times

_ROUNDING = 1e-15  # relative: `after` plus a time is taken to reach a step that it misses by no more
_MOST_REMEMBERED = 1_000  # strata, or values of `after`, times taus


@dataclass(frozen=True)
class Proportional(Predictor):
    """The predictor of any model that has a baseline hazard in steps."""

    baseline: Baseline
    log_risk: Linear  # relative to the means. Its covariance is None if there are to be no limits
    column: str = "hazard"  # the baseline's column for the chosen form
    frailty_variance: float = 0.0  # of a gamma frailty that a subclass averages over

    @classmethod
    def of(cls, state: FitState, baseline: Baseline, request: Request) -> Self:
        """A fit's predictor, with no more of the baseline than the request needs."""
        if request.times is None:
            baseline.require_every_step("This")
        log_risk = state.model.linear(state, "risk", "mean")
        return cls(
            baseline if request.times is None else baseline.thinned(request.times),
            log_risk if "variance" in baseline.stored[0] else replace(log_risk, covariance=None),
            "product" if request.form == "product" else "hazard",
        )

    @property
    def strata(self) -> Strata | None:
        return self.baseline.strata

    @cached_property
    def root(self) -> Floats | None:
        """L, with L L' the coefficients' covariance."""
        return None if self.log_risk.covariance is None else covariance_root(self.log_risk.covariance[1:, 1:])

    def cumulative_hazard(self, block: Block, times: Floats, *, carried_on: bool = False) -> Floats:
        steps, strata, rows = self._steps(block, times, [self.column])
        return scaled(steps[self.column if carried_on else "chosen"][rows], self._over_baseline(block, strata[rows]))

    def with_errors(self, block: Block, times: Floats) -> tuple[Floats, Floats]:
        steps, strata, rows = self._steps(block, times)
        hazard = scaled(steps["chosen"][rows], self._over_baseline(block, strata[rows]))
        if self.root is None:
            return hazard, np.full(hazard.shape, np.nan)
        x, mean = self._whitened(block), steps["mean"] @ self.root
        variance = np.zeros(hazard.shape) + steps["variance"][rows]
        for j in range(x.shape[1]):
            variance += (x[:, j, None] - mean[rows, :, j]) ** 2
        return hazard, np.sqrt(variance) * self.shrinkage(steps)[rows]

    def influence(self, block: Block, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The weights' sums by stratum (s, k), and their sums times x (k, p)."""
        if self.column != "hazard":
            steps, _, rows = self._steps(block, times, ["hazard", self.column])
            weights = weights * self.shrinkage(steps)[rows]
        size, ones = len(self.baseline.end), np.ones(len(weights))
        by_stratum = (ones @ weights)[None] if size == 1 else sum_by_index(block["stratum"], size, ones, weights)
        return by_stratum, weights.T @ (block["x"] - self.log_risk.origin)

    def variance(self, influence: tuple[Floats, Floats], times: Floats) -> Floats:
        if self.root is None:
            return np.full(len(times), np.nan)
        (weight, moment), steps = influence, self.steps_at(np.arange(len(self.baseline.end)), times)
        gradient = moment - np.einsum("sk,skp->kp", weight, steps["mean"])
        return np.asarray(self.baseline.noise_of_sum(weight, steps) + ((gradient @ self.root) ** 2).sum(axis=1))

    def total_variance(self, influence: tuple[Floats, Floats], times: Floats) -> float:
        if self.root is None:
            return np.nan
        (weight, moment), steps = influence, self.steps_at(np.arange(len(self.baseline.end)), times)
        moving = np.isfinite(steps["hazard"]) & (steps["hazard"] > 0)  # at 1 and at 0, S has no error
        gradient = moment.sum(axis=0) - weight[moving] @ steps["mean"][moving]
        with np.errstate(all="ignore"):
            slopes = np.where(moving, weight / steps["hazard"], 0.0)  # by H, and not by its logarithm
            own = np.where(moving, weight * steps["variance"] * steps["hazard"], 0.0)
        if (covariance := self.baseline.covariance) is None:
            noise = (slopes * (2 * np.cumsum(own, axis=1) - own)).sum()  # H at two times shares the earlier's noise
        else:
            (on_knots,) = shared_out(slopes[moving][None], steps["knot"][moving], len(covariance))
            noise = on_knots @ covariance @ on_knots
        return float(noise + ((gradient @ self.root) ** 2).sum())

    def quantiles(self, block: Block, probs: Floats, z: float, conf_type: str) -> dict[str, Floats]:
        found = {name: np.full((len(block["x"]), len(probs)), np.nan) for name in ("time", "lower", "upper")}
        strata = block.get("stratum", np.zeros(len(block["x"]), np.intp))
        log_risk, x = self._over_baseline(block, strata), None if self.root is None else self._whitened(block)
        whole = [(slice(None), self.baseline.pieces(np.unique(strata)), 0.0)]
        for rows, pieces, start in self._cases(block) if "after" in block else whole:
            curves = RowCurves(strata[rows], log_risk[rows], None if x is None else x[rows], self.baseline.end - start)
            paths = (self._path(piece, z) for piece in pieces)
            for name, values in crossing_times(curves, paths, probs, z, conf_type).items():
                found[name][rows] = values
        return found

    def areas(self, block: Block, taus: Floats) -> tuple[Floats, Floats]:
        area, variance = np.full((2, len(block["x"]), len(taus)), np.nan)
        strata = block.get("stratum", np.zeros(len(block["x"]), np.intp))
        log_risk, x = self._over_baseline(block, strata)[:, 0], None if self.root is None else self._whitened(block)
        for rows, _, start in self._cases(block):
            stratum, after = int(strata[rows[0]]), float(block["after"][rows[0]]) if "after" in block else -1.0
            has_room = len(self._panels) * len(taus) < _MOST_REMEMBERED
            case = stratum, after, taus.tobytes()
            first = (
                self.baseline.at(strata[rows[:1]], np.array([start]), ["knot"]).get("knot")
                if "after" in block
                else None
            )
            noise = Noise(self.baseline.covariance, 0.0 if first is None else float(first[0, 0]))
            found = step_areas(
                partial(self._stretches, stratum, after),
                noise,
                taus,
                log_risk[rows],
                None if x is None else x[rows],
                self.frailty_variance,
                self._panels.setdefault(case, {}) if has_room else self._panels.get(case, {}),
            )
            area[rows], variance[rows] = found
        unknown = np.isnan(self.cumulative_hazard(block, taus))
        return np.where(unknown, np.nan, area), np.where(unknown, np.nan, np.sqrt(np.maximum(variance, 0)))

    def survival_sql(self, time: float, sql: RowSql) -> str:
        return f"exp(-{self.hazard_sql(time, sql)})"

    def hazard_sql(self, time: float, sql: RowSql) -> str:
        """H at one time, as SQL."""
        codes = np.arange(len(self.baseline.end))
        with np.errstate(divide="ignore"):
            logs = np.log(self.steps_at(codes, np.array([time]))["chosen"][:, 0]) - self.baseline.level(codes)
        values = ["NULL::DOUBLE" if np.isnan(value) else literal(value) for value in logs]
        return f"exp({sql.by_stratum(self.strata, values)} + {sql.linear(self.log_risk)})"

    def grid(self, most: float) -> tuple[Floats, bool]:
        times = np.unique(self.baseline.end)
        for piece in self.baseline.pieces():
            if len(times := np.union1d(times, piece["time"])) > most:
                return even_grid(self.baseline.end.max()), False
        return times, True

    def steps_at(self, strata: Ints, times: Floats, columns: Collection[str] | None = None) -> dict[str, Array]:
        """The baseline (s, k), with `chosen` its cumulative hazard: NaN past the last follow-up, unless S is 0."""
        steps = self.baseline.at(strata, times, columns)
        return steps | {"chosen": self._known(steps, strata, times)}

    def shrinkage(self, steps: Block) -> Floats:
        """H over the chosen form's H. Both have one standard error, so that of the logarithm shrinks by this."""
        with np.errstate(all="ignore"):
            return np.fmin(steps["hazard"] / steps[self.column], 1)

    def _known(self, steps: Block, strata: Ints, times: Floats) -> Floats:
        unknown = (times > self.baseline.end[strata, None]) & np.isfinite(steps[self.column])
        return np.where(unknown, np.nan, steps[self.column])

    def _steps(
        self, block: Block, times: Floats, columns: Collection[str] | None = None
    ) -> tuple[dict[str, Array], Ints, Ints | slice]:
        """The baseline at these times for each distinct stratum and `after`; their strata; and each row's place.

        In a block that has `from_zero`, the times are counted from `after`, but the hazard is not.
        """
        if "after" in block:
            cases, place = np.unique(block.get("stratum", 0) + 1j * block["after"], return_inverse=True)
            strata, start = cases.real.astype(np.intp), cases.imag[:, None]
            first, last = (self.baseline.at(strata, at, columns) for at in (start, (start + times) * (1 + _ROUNDING)))
            steps = last if "from_zero" in block else self.baseline.between(first, last)
            return steps | {"chosen": self._known(steps, strata, (start + times) * (1 - _ROUNDING))}, strata, place
        if "stratum" not in block:
            return self.steps_at(np.zeros(1, np.intp), times, columns), np.zeros(1, np.intp), slice(None)
        strata, place = np.unique(block["stratum"], return_inverse=True)
        return self.steps_at(strata, times, columns), strata, place

    def _cases(self, block: Block) -> Iterator[tuple[Ints, Iterator[Block], float]]:
        """The rows that share a stratum and an `after`, with the steps that they meet, and when they start."""
        keys = np.zeros(len(block["x"])) + block.get("stratum", 0) + 1j * block.get("after", -1.0)
        order = np.argsort(keys, kind="stable")
        cases, firsts = np.unique(keys[order], return_index=True)
        for case, rows in zip(cases, np.split(order, firsts[1:]), strict=False):
            yield rows, self.baseline.since(int(case.real), case.imag), max(case.imag, 0.0)

    def _over_baseline(self, block: Block, strata: Ints) -> Floats:
        """(n, 1): the log of the factor by which each row's hazard exceeds the baseline of its stratum."""
        return np.asarray(self.log_risk(block) - self.baseline.level(strata))[:, None]

    def _whitened(self, block: Block) -> Floats:
        assert self.root is not None
        return np.asarray((block["x"] - self.log_risk.origin) @ self.root)

    def _path(self, piece: Block, z: float) -> Steps:
        if self.root is None:
            point = np.zeros((len(piece["time"]), 1))
        else:
            point = z * np.column_stack([piece["mean"] @ self.root, np.sqrt(piece["variance"])])
        return Steps(piece["stratum"], piece["time"], np.log(piece[self.column]), point, self.shrinkage(piece))

    @cached_property
    def _panels(self) -> dict[object, dict[float, Floats]]:
        """What `step_areas` has worked out for each case, so that a long baseline is not summed for every block."""
        return {}

    def _stretches(self, stratum: int, after: float) -> Iterator[Stretch]:
        return map(self._stretch, self.baseline.since(stratum, after))

    def _stretch(self, piece: Block) -> Stretch:
        if self.root is None:
            return Stretch(piece["time"], piece[self.column])
        hazard = np.where(np.isfinite(piece[self.column]), piece["hazard"], 0.0)  # once S is 0, it has no error
        noise, moment = (
            piece["variance"] * hazard**2,
            np.column_stack([np.ones(len(hazard)), piece["mean"] @ self.root]),
        )
        errors = np.nan_to_num(noise), np.nan_to_num(moment * hazard[:, None])
        return Stretch(piece["time"], piece[self.column], *errors, piece.get("knot"))


def scaled(hazard: Floats, log_risk: Floats | float) -> Floats:
    """Hazard times risk. A hazard of zero or infinity stays so, however extreme the risk."""
    with np.errstate(over="ignore"):
        return np.asarray(hazard * np.exp(np.clip(log_risk, -700, 700)))
