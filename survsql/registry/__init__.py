"""What cancer registries run: follow-up from dates, rates, and net survival. Only the names listed here are public."""

from survsql.registry.clocks import follow_up
from survsql.registry.direct import standardised_rates
from survsql.registry.net.estimator import net_survival
from survsql.registry.person_time import person_years, smr
from survsql.registry.rate_model import poisson

__all__ = ["follow_up", "net_survival", "person_years", "poisson", "smr", "standardised_rates"]
