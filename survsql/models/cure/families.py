"""Cure models as families. The first coordinate is the log odds of cure; the rest are those of the latency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from survsql.arrays import Floats
from survsql.errors import DataError, check_choice
from survsql.models.parametric.families import FAMILIES, Family, Hazards
from survsql.numerics.jets import Jet, where
from survsql.numerics.tails import log_cumulative_hazard, log_risk, log_softplus, softplus

MODELS = ("mixture", "non-mixture")
_EXHAUSTED = 100.0  # with log H beyond this, nobody is left uncured


@dataclass(frozen=True)
class CureFamily(Family):
    """With the cure fraction p and the latency's survival W, S = p + (1 - p) W, or in the non-mixture p^(1 - W)."""

    uncured: Family
    model: str

    @classmethod
    def of(cls, distribution: str, model: str) -> Self:
        """A cure model from the arguments that choose it."""
        check_choice("model", model, MODELS)
        check_choice("distribution", distribution, FAMILIES)
        if not (uncured := FAMILIES[distribution]).accelerated:
            names = ", ".join(name for name, family in FAMILIES.items() if family.accelerated)
            raise DataError(f"The latency of a cure model is a model for log time: {names}; got {distribution!r}.")
        return cls(uncured.name, f"{uncured.title} {model} cure model", uncured.shapes, uncured, model, is_bulky=True)

    @property
    def latency(self) -> Family:
        return self.uncured

    def population_sql(self, survival: str, *others: str) -> str:
        cured = f"(1 / (1 + exp(-({others[0]}))))"
        if self.model == "mixture":
            return f"({cured} + {survival} / (1 + exp({others[0]})))"
        return f"pow({cured}, 1 - {survival})"

    def typical_log_time(self, coordinates: Sequence[Floats]) -> Floats:
        return coordinates[1]

    def at(self, time: Floats, log_time: Floats, coordinates: Sequence[Jet]) -> Hazards:
        log_odds, *others = coordinates
        own = self.uncured.at(time, log_time, others)
        beyond = own.log_cumulative.value > _EXHAUSTED
        if beyond.any():
            own = Hazards(where(beyond, Jet(0.0), own.log_hazard), where(beyond, Jet(_EXHAUSTED), own.log_cumulative))
        cumulative, log_failed = own.cumulative, log_risk(own.log_cumulative)
        if self.model == "non-mixture":  # H = -log(p) (1 - W)
            log_total = log_softplus(-log_odds)
            return Hazards(log_total + own.log_hazard - cumulative, log_total + log_failed)
        # 1 - S is exact while it is small, and S = p (1 + W (1 - p) / p) afterwards.
        log_events, remaining = log_failed - softplus(log_odds), -(log_odds + cumulative)
        late = (softplus(-log_odds) - softplus(remaining)).log()
        log_cumulative = where(log_events.value < -1, log_cumulative_hazard(log_events), late)
        return Hazards(own.log_hazard - softplus(-remaining), log_cumulative)
