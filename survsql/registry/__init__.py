"""What cancer registries run: follow-up from dates, rates, and net survival. Only the names listed here are public."""

from survsql.registry.clocks import follow_up
from survsql.registry.direct import standardised_rates
from survsql.registry.excess.fit import excess_hazard
from survsql.registry.excess.measures import crude_probabilities, life_expectancy, standardised_net_survival
from survsql.registry.net.estimator import net_survival
from survsql.registry.net.expected import expected_survival
from survsql.registry.net.relative import relative_survival
from survsql.registry.person_time import person_years, smr
from survsql.registry.rate_model import poisson

__all__ = [
    "crude_probabilities",
    "excess_hazard",
    "expected_survival",
    "follow_up",
    "life_expectancy",
    "net_survival",
    "person_years",
    "poisson",
    "relative_survival",
    "smr",
    "standardised_net_survival",
    "standardised_rates",
]
