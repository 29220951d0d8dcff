"""Residuals of matched sets with several cases.

A member's expected count is the chance that it is a case, given how many cases its set has. Its score is its observed
less its expected count, times x less the set's mean of x weighted by those chances. With one case these are Cox's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.engine.blocks import Block
from survsql.engine.risk_sets.sums import RiskSums
from survsql.engine.row_values import RowValues
from survsql.models.cox.exact import ExactLikelihood
from survsql.models.cox.hazards import LogRisk
from survsql.numerics.exact_ties import discrete_terms
from survsql.numerics.sums import run_starts

_Values = Callable[[Floats, Floats, Floats], Floats]  # of rows' observed and expected counts (n,), and centred x


@dataclass(frozen=True)
class MatchedLikelihood(ExactLikelihood):
    """The discrete likelihood of rows that have one time, so that each is in one risk set."""

    def row_events(self, parameters: Floats) -> RowValues[Floats]:
        return self._by_row(parameters, _events)

    def row_scores(self, parameters: Floats) -> RowValues[Floats]:
        return self._by_row(parameters, _scores)

    def _by_row(self, parameters: Floats, values: _Values) -> RowValues[Floats]:
        """A member of a set with several cases and some controls has zeros from its row, and its values from `sets`."""
        predictor = self.predictor(parameters)

        def prepare(sums: RiskSums) -> Callable[[Block], Floats]:
            n_cases, is_gathered = sums.event_times.n_event, np.zeros(len(sums.at_risk) + 1, bool)
            for block in self.sets[sums.index].map(dict) if sums.index in self.sets else ():
                is_gathered[block["time_index"]] = True
            step = np.append((n_cases <= 1) / sums.at_risk, 0.0)
            only_cases = np.append(n_cases > 1, False) & ~is_gathered
            mean = np.vstack([sums.at_risk_values / sums.at_risk[:, None], np.zeros(len(parameters))])
            return partial(_of_rows, values, predictor, step, only_cases, mean)

        rows = RowValues.over(self.risk_sets, predictor.with_values, prepare)

        def each(visit: Callable[..., Any]) -> Iterator[Any]:
            yield from rows.each(visit)
            for members in self.sets.values():
                yield visit(members.with_columns(_as_second_part), partial(_of_members, values, predictor))

        return RowValues(each, 2 * rows.n_rows, rows.budget, several=True, split=True)


def _events(observed: Floats, expected: Floats, centred: Floats) -> Floats:
    return np.column_stack([observed, expected])


def _scores(observed: Floats, expected: Floats, centred: Floats) -> Floats:
    return np.asarray((observed - expected)[:, None] * centred)


def _as_second_part(block: Block) -> Block:
    """A partial residual has its terms from the row itself, and must not have them twice."""
    return {"given_x": np.zeros_like(block["x"])}


def _of_rows(
    values: _Values, predictor: LogRisk, step: Floats, only_cases: Bools, mean: Floats, block: Block
) -> Floats:
    (log_risk, x), place = predictor.with_values(block), block["stop"]
    certain = only_cases[place]
    observed = block["event"] & ((step[place] > 0) | certain)
    return values(observed.astype(float), np.exp(log_risk) * step[place] + certain, x - mean[place])


def _of_members(values: _Values, predictor: LogRisk, block: Block) -> Floats:
    (log_risk, x), weight, starts = predictor.with_values(block), block["weight"], run_starts(block["time_index"])
    n_cases = np.add.reduceat(weight * block["event"], starts)
    expected = discrete_terms(log_risk, weight, x[:, :0], starts, n_cases).slope
    mean = np.add.reduceat(expected[:, None] * x, starts) / n_cases[:, None]
    return values(block["event"] * 1.0, expected / weight, x - mean.repeat(np.diff(starts, append=len(x)), axis=0))
