"""A cure model's likelihood, which can have more than one maximum."""

import math
from dataclasses import dataclass

import numpy as np

from survsql.arrays import Bools, Floats
from survsql.models.parametric.likelihood import FullLikelihood
from survsql.models.parametric.starts import constant_hazard


@dataclass(frozen=True)
class CureLikelihood(FullLikelihood):
    """The likelihood of a cure model. Every start is followed to its end."""

    has_rival_maxima = True

    def starts(self, asked: Bools) -> list[Floats]:
        """Most of the censored are cured, and the events come early; or few are, and the events come late."""
        sums, (cure_width, latency_width) = self.sums, self.layout.widths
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
