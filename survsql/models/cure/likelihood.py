"""The search for the maximum of a cure model's likelihood, which can have more than one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.models.cure.families import Cure
from survsql.models.parametric.likelihood import FullLikelihood
from survsql.models.parametric.starts import constant_hazard
from survsql.numerics.newton import Maximum


@dataclass(frozen=True)
class CureLikelihood(FullLikelihood):
    """The likelihood of a cure model. Every start is followed to its end."""

    def uncentred(self, maximum: Maximum, asked: Bools) -> Maximum:
        """As a non-mixture's cure fraction vanishes its latency grows without bound, too slowly for a search to see."""
        found, family = super().uncentred(maximum, asked), self.layout.family
        (_, slopes, _), (latency, _, _) = self.layout.predictors
        vanishing = found.infinite[0] and found.estimate[0] < 0 and not found.infinite[slopes].any()
        if vanishing and isinstance(family, Cure) and family.model == "non-mixture":
            found.infinite[latency] = found.free[latency]
        return found

    def _from_scratch(self, searches: Iterable[Maximum]) -> list[Maximum]:
        return list(searches)

    def _starts(self, free: Bools, given: Floats) -> list[Floats]:
        """Most of the censored are cured, and the events come early; or few are, and the events come late."""
        sums, (cure_width, latency_width) = self.rows.sums, self.layout.widths
        censored = min(max(1 - sums.events / sums.weight, 0.02), 0.999)
        guesses = ((0.9 * censored, sums.event_time), (0.2 * censored, sums.exposure))
        return [
            np.r_[
                math.log(cured / (1 - cured)),
                np.zeros(cure_width),
                constant_hazard(self.layout.family.latency, sums, latency_width, time / sums.events),
            ]
            for cured, time in guesses
        ]
