"""Verbs for the registry's excess-hazard model."""

from dataclasses import replace

from survsql.verbs.curves import LIMITS
from survsql.verbs.models import cure_predictions, hazard_ratios
from survsql.verbs.signatures import Kind
from survsql.verbs.verb import Call, Verb, draw

_WHAT = "an excess-hazard model"
_MODEL = Call("registry.excess_hazard", forms={"period_dates": ("period", "texts")}, through="registry_table")
_STANDARD: dict[str, tuple[str, Kind]] = {"standard_table": ("standard", "table"), "standard": ("standard", "text")}
_OF_FIT = ("population", "birth", "start", "age", "year", "match", "unit")  # a fit that has just been made knows these


def _measure(name: str, what: str, method: str, columns: str, *, has_plot: bool = True) -> Verb:
    calls = (_MODEL, Call(method, forms=_STANDARD))
    return Verb(
        f"excess-{name}", f"{what}, by {_WHAT}", calls, f"{columns} converged:flag", plot=draw if has_plot else None
    )


# As a stored model takes them, with the options that place its patients in the population.
MEASURES = [
    _measure("net-survival", "standardised net survival", "standardised_net_survival", f"time survival {LIMITS}"),
    _measure(
        "crude-probabilities",
        "crude probabilities of death",
        "crude_probabilities",
        f"time outcome:text probability {LIMITS}",
    ),
    _measure(
        "life-expectancy",
        "the loss in life expectancy",
        "life_expectancy",
        f"tau expected remaining loss {LIMITS} proportion_lost",
        has_plot=False,
    ),
]

VERBS = [
    Verb(
        "excess-hazard",
        "spline, parametric or cure model of the excess hazard",
        (_MODEL,),
        "term:text coef std_err z p_value hazard_ratio time_ratio odds_ratio ratio lower upper status:text "
        "loglik n n_events converged:flag n_beyond_table",
        plot=draw,
        plot_kinds=("forest", "survival", "hazard"),
    ),
    cure_predictions("excess-", _WHAT, _MODEL, "risk"),
    hazard_ratios("excess-", _WHAT, _MODEL),
    *(replace(verb, calls=(_MODEL, replace(verb.choices[1][0], without=_OF_FIT))) for verb in MEASURES),
]
