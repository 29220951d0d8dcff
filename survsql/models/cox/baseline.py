"""The baseline hazard of a Cox model, with what the variance of a predicted curve needs.

With dH the steps of the hazard of a row at the covariates' means, the variance of log H(t | x) is
`variance` + (x - `mean`)' V (x - `mean`), where V is the coefficients' covariance (Tsiatis, 1981), and

- `hazard` is H, the sum of dH up to t;
- `variance` is the sum of d / S0^2, over H^2;
- `mean` is the average of the risk sets' means of x, weighted by dH.

Under Efron's ties each of the d events has its own S0 and mean.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from survsql.arrays import Array, Floats, Ints
from survsql.data.model_rows import ModelRows, new_store
from survsql.data.row_output import lasting_budget
from survsql.data.strata import Strata
from survsql.engine import progress, tuning
from survsql.engine.blocks import Block, Store, Stored, concatenate, take
from survsql.engine.risk_sets import RiskSums
from survsql.errors import DataError
from survsql.models.cox.likelihood import FAR_LOG_RISK, Hazards, PartialLikelihood
from survsql.numerics.sums import RunningTotal, sum_by_index

FORMS = ("exponential", "product")
_ALL_FAIL = 1e-10  # a share of the risk set this small is rounding error: nobody survives


@dataclass(frozen=True)
class Baseline:
    """Steps in order of `stratum` and `time`, in pieces that may be on disk. x is measured from the fit's means.

    If `has_product`, the pieces also have `product`: minus the logarithm of the product-form survival.
    A stratum's hazards are those of a row whose log risk, relative to the means, is the stratum's `level`.
    """

    stored: list[dict[str, Stored]]
    spans: Ints  # (pieces, 2) each piece's first and last stratum
    end: Floats  # (strata,) the last follow-up
    strata: Strata | None
    has_product: bool
    only_at: Floats | None = None  # the times for which it holds, if steps between them were left out
    store: Store | None = None
    levels: Floats | None = None  # (strata,), unless all are zero

    @classmethod
    def of(cls, pieces: Iterable[Block], end: Floats, strata: Strata | None, store: Store | None = None) -> Self:
        """A baseline from its pieces, of which there is at least one."""
        stored: list[dict[str, Stored]] = []
        spans = []
        for piece in pieces:
            stored.append(dict(piece) if store is None else store.keep_block(piece))
            spans.append((piece["stratum"][0], piece["stratum"][-1]) if len(piece["time"]) else (0, -1))
        return cls(stored, np.array(spans), end, strata, "product" in stored[0], None, store)

    @property
    def n_steps(self) -> int:
        """The number of steps in all the strata."""
        return sum(piece["time"].shape[0] for piece in self.stored)

    def level(self, strata: Ints) -> Floats:
        """The log risk that these strata's hazards are for: zero, unless that would take them out of range."""
        return np.zeros(len(strata)) if self.levels is None else self.levels[strata]

    def pieces(self, strata: Ints | None = None) -> Iterator[Block]:
        """The pieces in order, or those that may hold any of these sorted strata."""
        for piece, (first, last) in zip(self.stored, self.spans, strict=True):
            if strata is None or np.searchsorted(strata, first) < np.searchsorted(strata, last, side="right"):
                yield {name: array[:] for name, array in piece.items()}

    def at(self, strata: Ints, times: Floats) -> dict[str, Array]:
        """Each column (s, k, ...) at the last step by each time, for sorted strata; zero before the first."""
        shape = (len(strata), len(times))
        found = {name: np.zeros(shape + array.shape[1:]) for name, array in self.stored[0].items()}
        for piece in self.pieces(strata):
            low, high = np.searchsorted(strata, [piece["stratum"][0], piece["stratum"][-1] + 1])
            wanted = strata[low:high, None]
            step = np.searchsorted(piece["stratum"] + 1j * piece["time"], wanted + 1j * times, side="right") - 1
            there = (step >= 0) & (piece["stratum"][step] == wanted)
            for name, values in found.items():
                values[low:high][there] = piece[name][step[there]]
        return found

    def thinned(self, times: Floats) -> Self:
        """Only the steps that `at` needs for these sorted times."""
        if self.only_at is not None and not np.isin(times, self.only_at).all():
            shown = ", ".join(f"{time:g}" for time in self.only_at[:20])
            raise DataError(f"This model was saved with its baseline at some times only: {shown}. Ask for those.")

        def last_steps(piece: Block) -> Block:
            period = np.searchsorted(times, piece["time"])
            is_last = (np.diff(period, append=-1) != 0) | (np.diff(piece["stratum"], append=-1) != 0)
            return take(piece, is_last & (period < len(times)))

        def merged() -> Iterator[Block]:
            waiting: list[Block] = []
            for piece in self.pieces():
                if sum(len(part["time"]) for part in waiting) >= tuning.BAND_SLOTS:
                    yield concatenate(waiting)
                    waiting = []
                waiting = [last_steps(concatenate([*waiting, piece]))]
            yield concatenate(waiting)

        store = None if self.store is None else Store(self.store.budget)
        return replace(self.of(merged(), self.end, self.strata, store), only_at=times, levels=self.levels)

    def require_every_step(self, what: str) -> None:
        """Refuse something that a thinned baseline cannot give."""
        if self.only_at is not None:
            raise DataError(f"{what} needs every event time, and this model was saved with `times`.")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "stored": list(self.pieces()), "store": None}


def estimate_baseline(
    rows: ModelRows, beta: Floats, ties: str, means: Floats, mean_offset: float, *, product: bool
) -> Baseline:
    """The baseline of these rows, for a row at `means` and `mean_offset`."""
    progress.report("Baseline hazard")
    session, strata = rows.cohort.session, Strata.of(rows)
    end = rows.blocks.sum(partial(_last_times, n_strata=1 if strata is None else len(strata))).times
    origin = means - rows.centre
    predictor, scratch = (
        PartialLikelihood(rows.risk_sets, ties, origin, mean_offset).predictor(beta),
        new_store(session),
    )
    common = predictor.shift - float(origin @ beta)
    levels = np.full(len(end), common)

    def steps(sums: RiskSums) -> dict[str, Stored]:
        hazards = Hazards(sums, ties)
        variance = hazards.breslow / sums.at_risk
        variance[hazards.tied] *= hazards.means.g2
        found = {"stratum": sums.slots.stratum, "time": sums.slots.time, "hazard": hazards.increment}
        found |= {"variance": variance, "mean": hazards.mean_increment - np.outer(hazards.increment, origin)}
        if product:
            found["product"] = _product_steps(sums, predictor, all_fail[sums.index])
        if sums.band.displacement is not None:
            moved = sums.band.displacement[:][np.searchsorted(sums.slots.starts, np.arange(len(variance)), "right") - 1]
            log_risk = common + moved @ np.append(beta, 1.0)
            levels[sums.slots.stratum] = level = np.where(np.abs(log_risk) > FAR_LOG_RISK, log_risk, 0.0)
            found = _moved_back(found, moved[:, :-1], np.exp(level - log_risk))
        return scratch.keep_block(found)

    all_fail = list(rows.risk_sets.sweep(_unit_risk, _all_fail))[::-1] if product else []
    latest_first = list(rows.risk_sets.sweep(predictor.with_values, steps))
    baseline = Baseline.of(_accumulated(latest_first), end, strata, Store(lasting_budget(session)))
    return replace(baseline, levels=levels if levels.any() else None)


def _moved_back(steps: dict[str, Array], displacement: Floats, factor: Floats) -> dict[str, Array]:
    """Steps from levelled rows, for the covariates as given and with the hazards multiplied by `factor`."""
    mean = (steps["mean"] + steps["hazard"][:, None] * displacement) * factor[:, None]
    hazards = {name: steps[name] * factor for name in ("hazard", "product") if name in steps}
    return steps | hazards | {"mean": mean, "variance": steps["variance"] * factor**2}


def _accumulated(latest_first: list[dict[str, Stored]]) -> Iterator[Block]:
    totals = {name: RunningTotal() for name in latest_first[0] if name not in ("stratum", "time")}
    while latest_first:
        piece = {name: array[:].copy() for name, array in latest_first.pop().items()}
        piece |= {name: running(piece[name], piece["stratum"]) for name, running in totals.items()}
        with np.errstate(all="ignore"):
            piece["variance"] = piece["variance"] / piece["hazard"] / piece["hazard"]
            piece["mean"] /= piece["hazard"][:, None]
        yield piece


def _product_steps(sums: RiskSums, predictor: Predictor, all_fail: Ints) -> Floats:
    """Kalbfleisch and Prentice's steps: h solves sum of w r / (exp(h r) - 1) over the events = the survivors' risk.

    It starts from the solution for equal risks. That is never too high, and the sum's logarithm is convex in h, so
    Newton's method on the logarithm rises to the root.
    """
    survivors = np.maximum(sums.at_risk - sums.failing, np.finfo(float).eps * sums.at_risk)
    step = np.log1p(sums.failing / survivors) * sums.slots.weight / sums.failing
    for _ in range(100):
        value, slope = sums.band.blocks.sum(partial(_product_terms, predictor=predictor, step=step))
        change = np.nan_to_num(np.log(value / survivors) * value / slope)
        change[all_fail] = 0
        step = step + change
        if (np.abs(change) <= 1e-11 * step).all():
            break
    step[all_fail] = np.inf
    return np.asarray(step)


def _product_terms(block: Block, predictor: Predictor, step: Floats) -> tuple[Floats, Floats]:
    event = block["event"]
    slot, risk = block["stop"][event], np.exp(predictor.log_risk(block)[event])
    odds = 1 / np.expm1(step[slot] * risk)
    term = block["weight"][event] * risk * odds
    return sum_by_index(slot, len(step), term), sum_by_index(slot, len(step), term * risk * (1 + odds))


def _unit_risk(block: Block) -> tuple[Floats, None]:
    return np.zeros(len(block["weight"])), None


def _all_fail(sums: RiskSums) -> Ints:
    return np.flatnonzero(sums.at_risk - sums.failing <= _ALL_FAIL * sums.at_risk)


@dataclass(frozen=True)
class _Latest:
    """Times by stratum that merge by taking the later."""

    times: Floats

    def __add__(self, other: "_Latest") -> "_Latest":
        return _Latest(np.maximum(self.times, other.times))


def _last_times(block: Block, n_strata: int) -> _Latest:
    times = np.zeros(n_strata)
    np.maximum.at(times, block.get("stratum", np.zeros(len(block["time"]), np.intp)), block["time"])
    return _Latest(times)
