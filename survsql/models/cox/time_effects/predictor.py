"""Curves from effects that vary with time: a row's step at t is the baseline's, times exp((x - means)'b(t)).

Each step has `log_step`, for a row at the means; `noise`, its variance over its square; the risk set's `mean` of x,
measured from the means; and the `functions` g of its time.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from survsql.arrays import Floats
from survsql.data.rows.strata import Strata
from survsql.engine.blocks import Block
from survsql.engine.quoting import literal
from survsql.errors import DataError
from survsql.fitting.predictor import Linear, RowSql
from survsql.fitting.records import Record
from survsql.postfit.prediction.stepwise import MOST_NUMBERS, Increments, Stepwise, check_size
from survsql.postfit.proportional import saved_baseline

_MOST_SQL_STEPS = 20_000


class VaryingBaseline(NamedTuple):
    """The steps, and each stratum's last follow-up and label."""

    steps: Block
    end: Floats
    strata: Strata | None

    def saved(self) -> dict[str, Any]:
        """What `restored` needs."""
        check_size(sum(values.size for values in self.steps.values()), saved_baseline.MOST_NUMBERS)
        return {**self.steps, "end": self.end, "strata": saved_baseline.strata_state(self.strata)}

    @classmethod
    def restored(cls, record: Record, width: int, n_functions: int, strata: tuple[str, ...]) -> "VaryingBaseline":
        """The baseline, checked for shape and order."""
        end, time = record.array("end", (None,)), record.array("time", (None,))
        shapes = {"stratum": (), "log_step": (), "noise": (), "mean": (width,), "functions": (n_functions,)}
        steps = {name: record.array(name, (len(time), *shape), finite=False) for name, shape in shapes.items()}
        stratum, rise = steps["stratum"], np.diff(steps["stratum"])
        record.require(np.isin(stratum, np.arange(len(end))).all() and (rise >= 0).all(), "stratum", "in order")
        record.require((np.diff(time)[rise == 0] > 0).all(), "time", "in order")
        steps = {**steps, "time": time, "stratum": stratum.astype(np.int32)}
        return cls(steps, end, saved_baseline.restored_strata(record, strata, len(end)))


@dataclass(frozen=True)
class VaryingCurves(Stepwise):
    """The predictor of a fit from `time_effects`."""

    constant: Linear  # the log risk, relative to the means, where every g is 0
    changes: Floats  # (functions, p) what each g adds to the coefficients
    roots: Floats  # (1 + functions, p, q) the rows of L for both, with L L' the covariance of the parameters

    def increments(self, rows: Block, steps: Block, *, limits: bool) -> Increments:
        x = rows["x"] - self.constant.origin
        hazard = x @ self.changes.T @ steps["functions"].T
        hazard += self.constant(rows)[:, None]
        hazard += steps["log_step"]
        np.exp(np.minimum(hazard, 300, out=hazard), out=hazard)
        if not limits:
            return Increments(hazard)
        functions = np.column_stack([np.ones(len(steps["time"])), steps["functions"]])
        gradient = functions @ np.einsum("ip,fpq->ifq", x, self.roots)
        gradient -= np.einsum("tf,ftq->tq", functions, steps["mean"] @ self.roots)
        gradient *= hazard[:, :, None]
        return Increments(hazard, hazard**2 * steps["noise"], gradient)

    def influence(self, block: Block, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """On each of the baseline's steps (k, T), and on the coefficients (k, q)."""
        n_steps = len(self.steps["time"])
        if len(times) * n_steps > MOST_NUMBERS:
            raise DataError(f"With {n_steps:,} event times, give at most {MOST_NUMBERS // n_steps:,} times.")
        on_steps, on_coefficients = np.zeros((len(times), n_steps)), np.zeros((len(times), self.roots.shape[2]))
        for part in self.parts(block, times.max(), limits=True):
            steps, _, gradient = part.increments
            assert gradient is not None
            hazard = part.sums(steps, times)
            share = np.where(hazard > 0, weights[part.rows] / hazard, 0.0)
            on_steps[:, part.steps] += share.T @ steps * (part.time <= times[:, None])
            on_coefficients += np.einsum("ik,ikq->kq", share, part.sums(gradient, times))
        return on_steps, on_coefficients

    def variance(self, influence: tuple[Floats, Floats], times: Floats) -> Floats:
        variance = influence[0] ** 2 @ self.steps["noise"] + (influence[1] ** 2).sum(axis=1)
        return np.asarray(variance * (1 if self.has_limits else np.nan))

    def survival_sql(self, time: float, sql: RowSql) -> str:
        """Steps that share their g are added up first, so with periods there is a term for each."""
        changes = [sql.linear(Linear(change, self.constant.origin, offset_factor=0.0)) for change in self.changes]
        sums, count = [], 0
        for stratum, end in enumerate(self.end):
            span = self.span(stratum, time)
            functions, place = np.unique(self.steps["functions"][span], axis=0, return_inverse=True)
            logs = np.full(len(functions), -np.inf)
            np.logaddexp.at(logs, place.ravel(), self.steps["log_step"][span])
            if (count := count + len(logs)) > _MOST_SQL_STEPS:
                raise DataError(f"SQL is written for at most {_MOST_SQL_STEPS:,} event times. Use survival().")
            table = ", ".join(map(literal, np.column_stack([logs, functions])))
            terms = [f"survsql_step[{k}] * {change}" for k, change in enumerate(changes, 2)]
            step = f"exp(survsql_step[1] + {' + '.join(terms)} + {sql.linear(self.constant)})"
            total = f"list_sum(list_transform([{table}], lambda survsql_step: {step}))"
            sums.append("NULL::DOUBLE" if time > end else total if len(logs) else f"0 * {sql.linear(self.constant)}")
        return f"exp(-({sql.by_stratum(self.strata, sums)}))"
