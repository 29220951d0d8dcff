"""A bounded grid of event times, for paths that are drawn or simulated."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from survsql.arrays import Floats, Ints
from survsql.engine.blocks import Block
from survsql.engine.parallel import ordered_map, total
from survsql.engine.risk_sets.sums import RiskSets
from survsql.numerics.order_statistics import quantiles
from survsql.numerics.sums import sum_by_index
from survsql.postfit.diagnostics.time_scales import distinct_times

MOST_TIMES = 1_000


class TimeGrid(NamedTuple):
    """Every event time of any stratum or, if there are too many and it is `thinned`, their quantiles."""

    times: Floats
    thinned: bool

    @classmethod
    def of(cls, risk_sets: RiskSets) -> Self:
        """The grid for these rows. It does not depend on their order or on the chunks."""

        def over_times(summarise: Callable[[Block], Floats]) -> Floats:
            chunks, threads = risk_sets.chunks, risk_sets.budget.threads
            return total(ordered_map(lambda chunk: summarise(vars(chunk.event_times())), chunks, threads))

        if (times := distinct_times(risk_sets, MOST_TIMES)) is not None:
            return cls(times, False)
        return cls(np.unique(quantiles(over_times, _weighted_times, np.arange(1, MOST_TIMES + 1) / MOST_TIMES)), True)

    def place(self, time: Floats) -> Ints:
        """The first of the grid's times at or after each of these."""
        return np.searchsorted(self.times[:-1], time)

    def sums(self, time: Floats, weight: Floats, values: Floats) -> Floats:
        """The weighted sums of some values (n, q), over the stretch that each of the grid's times ends (K, q)."""
        return sum_by_index(self.place(time), len(self.times), weight, values)


def _weighted_times(event_times: Block) -> tuple[Floats, Floats]:
    return event_times["time"], event_times["n_event"]
