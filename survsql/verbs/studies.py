"""Verbs for registries, for choosing a model's terms, and for planning and pooling trials."""

from collections.abc import Mapping
from typing import Any

from survsql.errors import DataError
from survsql.verbs.curves import LIMITS, TEST
from survsql.verbs.signatures import Kind
from survsql.verbs.verb import Call, Verb, draw

_PERIOD: dict[str, tuple[str, Kind]] = {"period_dates": ("period", "texts")}
_STANDARD: dict[str, tuple[str, Kind]] = {"standard": ("standard", "text"), "standard_table": ("standard", "table")}
_SUPPRESS = Call("suppress", when="suppress", renamed={"below": "suppress", "years": "times"})
_NET = Call("registry.net_survival", forms=_PERIOD | _STANDARD, through="registry_table")
_BANDS = "age:count year:count time"
_OUTSIDE = "person_years_outside n_events_outside"
_STEPS = f"step:count action:text term:text {TEST} change loglik reason:text"


def _registry(name: str, what: str, forms: Mapping[str, tuple[str, Kind]], columns: str, *more: Call) -> Verb:
    call = Call(f"registry.{name.replace('-', '_')}", forms=forms, through="registry_table")
    return Verb(name, what, (call, (*more, _SUPPRESS)), f"{columns} suppressed:flag", plot=_plot_unsuppressed)


def _plot_unsuppressed(answer: Any) -> Any:
    if "suppressed" in answer.table.columns:
        raise DataError("A figure would show what --suppress hides. Leave out one of the two.")
    return answer.plot()


def _search(name: str, what: str, columns: str = _STEPS) -> Verb:
    """The full model is Cox's or, given a distribution, a parametric one."""
    calls = ((Call("cox"), Call("parametric", when="distribution")), f"selection.{name.replace('-', '_')}")
    return Verb(name, what, calls, f"{columns} formula:text n n_events", plot=lambda answer: answer.fit.plot())


def _calculator(name: str, what: str, columns: str) -> Verb:
    return Verb(name, what, (f"planning.{name.replace('-', '_')}",), columns, has_source=False)


VERBS = [
    _registry(
        "net-survival",
        "net survival, from follow-up and the population's death rates",
        _PERIOD | _STANDARD,
        f"time survival {LIMITS} observed expected crude_disease crude_other n_risk n_event reason:text n_beyond_table",
        Call("at", when="times", renamed={"years": "times"}),
    ),
    Verb(
        "compare-net-survival",
        "differences and ratios of net survival between groups at chosen times",
        (_NET, Call("compare", forms={"reference": ("reference", "texts")})),
        f"time contrast:text estimate {LIMITS} z p_value",
        title="Net survival against the reference group",
    ),
    Verb(
        "net-survival-test",
        "a log-rank type test of net survival between groups",
        (_NET, "test"),
        f"n_event excess expected_excess {TEST}",
    ),
    Verb(
        "crude-probabilities",
        "crude probabilities of death from the disease and from other causes",
        (_NET, Call("crude", renamed={"years": "times"})),
        f"time cause:text probability {LIMITS}",
    ),
    Verb(
        "relative-survival",
        "the life table of observed, expected and relative survival",
        (Call("registry.relative_survival", forms=_PERIOD, through="registry_table"),),
        "start stop n_risk n_event n_censor person_years interval_observed interval_expected interval_relative "
        f"observed expected relative {LIMITS}",
    ),
    Verb(
        "expected-survival",
        "a cohort's survival at the population's death rates",
        ("registry.expected_survival",),
        "time n_risk survival n_beyond_table",
    ),
    Verb(
        "compare-net-survival",
        "differences and ratios of net survival between groups at chosen times",
        (
            Call("registry.net_survival", forms=_PERIOD | _STANDARD, through="registry_table"),
            Call("compare", forms={"reference": ("reference", "texts")}),
        ),
        f"time contrast:text estimate {LIMITS} z p_value",
        title="Net survival against the reference group",
    ),
    _registry(
        "person-years",
        "person-years and rates by age, calendar year and time since the start",
        _PERIOD,
        f"{_BANDS} n_event person_years rate lower upper {_OUTSIDE}",
    ),
    _registry(
        "smr",
        "standardised mortality or incidence ratios",
        _PERIOD,
        f"{_BANDS} observed expected person_years smr lower upper p_value {_OUTSIDE} person_years_beyond_table",
    ),
    _registry(
        "standardised-rates",
        "directly age-standardised rates",
        _STANDARD,
        f"n_event person_years crude_rate rate {LIMITS} reason:text",
    ),
    Verb(
        "follow-up",
        "entry, time and event for each row, from its dates",
        ("registry.follow_up",),
        "entry time event:flag",
        echoes={"keys": "keys"},
    ),
    Verb(
        "attrition",
        "how many rows and events each rule of follow-up removes",
        (Call("registry.follow_up", through="attrition", without=("keys", "unit")),),
        "step:text n_removed:count n_remaining:count n_censored:count n_events:count",
    ),
    _search("stepwise", "stepwise, forward or backward selection of terms"),
    _search("purposeful", "purposeful selection of terms"),
    _search("change-in-estimate", "the terms that confound an exposure"),
    _search("interactions", "a screen of the products of a model's main effects"),
    _search(
        "best-subsets",
        "the best subsets of a model's terms",
        f"rank:count terms:text n_terms:count {TEST} omitted_statistic omitted_df:count omitted_p_value "
        "mallows_c chosen:flag",
    ),
    _search(
        "univariable",
        "a test of each term on its own",
        f"term:text coef std_err hazard_ratio time_ratio lower upper {TEST} chosen:flag reason:text",
    ),
    _calculator(
        "sample-size",
        "events and subjects that a trial needs",
        "hazard_ratio events:count subjects:count control_subjects:count test_subjects:count accrual "
        "unrounded_events unrounded_subjects",
    ),
    _calculator("power", "power of a trial of a given size", "hazard_ratio events subjects power"),
    _calculator(
        "detectable-effect",
        "hazard ratios that a trial of a given size detects",
        "direction:text hazard_ratio events test_survival test_median",
    ),
    _calculator(
        "events-per-coefficient",
        "events that a model needs, or coefficients that the events allow",
        "rule:text events_per_coefficient:count events:count coefficients:count",
    ),
    Verb(
        "meta-analysis",
        "pool the hazard ratios of several trials",
        ("planning.meta_analysis",),
        "trial:text coef std_err z p_value hazard_ratio lower upper weight q_statistic q_df:count q_p_value "
        "i_squared tau_squared",
        columns_with={"odds_ratios": "odds_ratio"},
        plot=draw,
    ),
]
