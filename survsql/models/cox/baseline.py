"""Estimating the baseline hazard of a Cox model. Under Efron's ties each of d events has its own S0 and mean."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survsql import progress
from survsql.arrays import Array, Floats, Ints
from survsql.data.rows.model_rows import ModelRows, new_store
from survsql.data.rows.row_output import lasting_budget
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import Block, Store, Stored
from survsql.engine.risk_sets.sums import RiskSums
from survsql.models.cox.hazards import Hazards, LogRisk
from survsql.models.cox.likelihood import FAR_LOG_RISK, PartialLikelihood
from survsql.numerics.sums import RunningTotal, sum_by_index
from survsql.postfit.proportional.baseline import Baseline

_ALL_FAIL = 1e-10  # a share of the risk set this small is rounding error: nobody survives


def estimate_baseline(
    rows: ModelRows, beta: Floats, ties: str, means: Floats, mean_offset: float, *, product: bool
) -> Baseline:
    """The baseline of these rows, for a row at `means` and `mean_offset`."""
    progress.report("Baseline hazard")
    session, strata = rows.cohort.session, Strata.of(rows)
    end = last_times(rows, strata)
    origin = means - rows.centre
    predictor = PartialLikelihood(rows.risk_sets, ties, origin, mean_offset).predictor(beta)
    scratch, common = new_store(session), predictor.shift - float(origin @ beta)
    levels = np.full(len(end), common)

    def steps(sums: RiskSums) -> dict[str, Stored]:
        hazards = Hazards(sums, ties)
        variance = hazards.breslow / sums.at_risk
        variance[hazards.tied] *= hazards.means.g2
        found = {"stratum": sums.event_times.stratum, "time": sums.event_times.time, "hazard": hazards.increment}
        found |= {"variance": variance, "mean": hazards.mean_increment - np.outer(hazards.increment, origin)}
        if product:
            found["product"] = _product_steps(sums, predictor, all_fail[sums.index])
        if sums.chunk.displacement is not None:
            moved = sums.chunk.displacement[:][
                np.searchsorted(sums.event_times.starts, np.arange(len(variance)), "right") - 1
            ]
            log_risk = common + moved @ np.append(beta, 1.0)
            levels[sums.event_times.stratum] = level = np.where(np.abs(log_risk) > FAR_LOG_RISK, log_risk, 0.0)
            found = _moved_back(found, moved[:, :-1], np.exp(level - log_risk))
        return scratch.keep_block(found)

    all_fail = list(rows.risk_sets.sweep(_unit_risk, _all_fail))[::-1] if product else []
    latest_first = list(rows.risk_sets.sweep(predictor.with_values, steps))
    baseline = Baseline.of(_accumulated(latest_first), end, strata, Store(lasting_budget(session)))
    return replace(baseline, levels=levels if levels.any() else None)


def last_times(rows: ModelRows, strata: Strata | None) -> Floats:
    """The end of follow-up in each stratum, for rows that are not yet arranged."""
    return rows.blocks.sum(partial(_last_times, n_strata=1 if strata is None else len(strata))).times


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


def _product_steps(sums: RiskSums, predictor: LogRisk, all_fail: Ints) -> Floats:
    """Kalbfleisch and Prentice's steps: h solves sum of w r / (exp(h r) - 1) over the events = the survivors' risk.

    It starts from the solution for equal risks. That is never too high, and the sum's logarithm is convex in h, so
    Newton's method on the logarithm rises to the root.
    """
    survivors = np.maximum(sums.at_risk - sums.failing, np.finfo(float).eps * sums.at_risk)
    step = np.log1p(sums.failing / survivors) * sums.event_times.weight / sums.failing
    for _ in range(100):
        value, slope = sums.chunk.blocks.sum(partial(_product_terms, predictor=predictor, step=step))
        change = np.nan_to_num(np.log(value / survivors) * value / slope)
        change[all_fail] = 0
        step = step + change
        if (np.abs(change) <= 1e-11 * step).all():
            break
    step[all_fail] = np.inf
    return np.asarray(step)


def _product_terms(block: Block, predictor: LogRisk, step: Floats) -> tuple[Floats, Floats]:
    event = block["event"]
    time_index, risk = block["stop"][event], np.exp(predictor.log_risk(block)[event])
    odds = 1 / np.expm1(step[time_index] * risk)
    term = block["weight"][event] * risk * odds
    return sum_by_index(time_index, len(step), term), sum_by_index(time_index, len(step), term * risk * (1 + odds))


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
