"""What cancer registries run: follow-up from dates, rates, and net survival. Only the names listed here are public."""

from survsql.registry.clocks import follow_up
from survsql.registry.direct import standardised_rates
from survsql.registry.net.estimator import net_survival
from survsql.registry.net.expected import expected_survival
from survsql.registry.net.relative import relative_survival
from survsql.registry.person_time import person_years, smr
from survsql.registry.rate_model import poisson

__all__ = [
    "expected_survival",
    "follow_up",
    "net_survival",
    "person_years",
    "poisson",
    "relative_survival",
    "smr",
    "standardised_rates",
]
