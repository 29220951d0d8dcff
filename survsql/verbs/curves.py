"""Verbs for curves, life tables and the tests that compare them."""

from functools import partial
from typing import Any

from survsql.errors import DataError
from survsql.verbs.verb import Call, Verb, draw

LIMITS = "std_err lower upper"
TEST = "statistic df:count p_value"

_AT = (Call("at", when="times"),)
_COUNTS = "time n_risk n_event n_censor"
_CURVE_PLOTS = ("survival", "failure", "cumulative-hazard", "log-log")
_ACTUARIAL = f"n_event n_censor n_effective probability survival {LIMITS} density density_std_err hazard hazard_std_err"
_COMPARE = Call("compare", forms={"reference": ("reference", "texts")})
_CONTRASTS = f"time contrast:text estimate {LIMITS} z p_value"
_CAUSE = {"cause": "cause"}
# The methods of a rank test: what each gives, and its columns.
_RANK_METHODS = {
    "trend": ("test for trend, or of another contrast", f"score variance {TEST}"),
    "factorial": ("main effects and interaction in a 2x2 factorial", f"term:text score hazard_ratio {LIMITS} {TEST}"),
    "hazard_ratios": ("hazard ratios without a model", f"versus:text hazard_ratio {LIMITS}"),
    "pairwise": ("rank tests of each pair of groups", f"versus:text {TEST} p_adjusted"),
}
_SIDES = ("alternative", "reference")

_counted = partial(Verb, counted=True)


def _rank_verbs(method: str) -> list[Verb]:
    """A method of the log-rank test, from rows and, if it can do without them, from counts."""
    (what, columns), name = _RANK_METHODS[method], method.replace("_", "-")
    test = Call("logrank", renamed={"method": "test_method"} if method == "hazard_ratios" else {}, without=_SIDES)
    verb = partial(Verb, columns=columns, by_group="versus" in columns)
    from_counts = verb(
        f"{name}-from-counts", f"{what}, from observed and expected events", ("logrank_from_counts", method)
    )
    return [verb(f"logrank-{name}", what, (test, method), counted=True), *[from_counts] * (method != "pairwise")]


def _plot_incidence(answer: Any, kind: str = "curves", **options: Any) -> Any:
    if kind == "stacked" and options:
        raise DataError(f"A stacked plot has no option {min(options)}.")
    return answer.plot_stacked() if kind == "stacked" else answer.plot(**options)


VERBS = [
    _counted(
        "km",
        "Kaplan-Meier survival curves",
        ("kaplan_meier", _AT),
        f"{_COUNTS} survival {LIMITS}",
        plot=draw,
        plot_kinds=_CURVE_PLOTS,
    ),
    _counted(
        "quantiles",
        "median and other quantiles of Kaplan-Meier curves",
        ("kaplan_meier", "quantiles"),
        "prob time lower upper",
        columns_with={"std_err": "std_err"},
        title="Quantiles",
    ),
    _counted(
        "km-worksheet",
        "the working of a Kaplan-Meier table",
        ("kaplan_meier", "worksheet"),
        f"{_COUNTS} conditional_survival survival minus_log_survival",
    ),
    _counted(
        "log-log-lines",
        "least-squares lines through log(-log survival) against log time",
        ("kaplan_meier", "log_log_lines"),
        "n_times intercept slope",
        plot=lambda answer, **options: answer.plot(**{"kind": "log-log", "overlay": "least-squares"} | options),
    ),
    _counted(
        "restricted-mean",
        "mean survival time, up to tau or to the end of follow-up",
        ("kaplan_meier", (Call("mean"), Call("restricted_mean", when="tau"))),
        f"tau mean {LIMITS}",
        title="Restricted means",
    ),
    _counted(
        "compare-restricted-means",
        "differences and ratios of restricted means between groups",
        ("kaplan_meier", Call("compare_restricted_means", forms={"reference": ("reference", "texts")})),
        f"tau contrast:text estimate {LIMITS} z p_value",
        title="Restricted means against the reference group",
    ),
    _counted(
        "compare-survival",
        "differences and ratios of survival between groups at chosen times",
        ("kaplan_meier", _COMPARE),
        _CONTRASTS,
        title="Survival against the reference group",
    ),
    _counted(
        "nelson-aalen",
        "Nelson-Aalen cumulative hazards",
        ("nelson_aalen", _AT),
        f"{_COUNTS} cumulative_hazard {LIMITS} survival survival_lower survival_upper",
        plot=draw,
        plot_kinds=_CURVE_PLOTS,
    ),
    _counted(
        "follow-up-summary",
        "person-time and median follow-up",
        ("follow_up_summary",),
        "n n_event n_censor person_time median lower upper lower_quartile upper_quartile "
        "censored_min censored_median censored_max",
        plot=draw,
    ),
    Verb(
        "censored-scatter",
        "time against a covariate, for a sample of the rows",
        ("sample_points",),
        "covariate time event:flag",
        plot=draw,
    ),
    _counted(
        "turnbull",
        "Turnbull's survival curves for interval-censored times",
        ("turnbull",),
        "start stop probability survival converged:flag",
        plot=draw,
    ),
    _counted(
        "life-table",
        "actuarial life table",
        ("life_table",),
        f"start stop n_risk n_late {_ACTUARIAL}",
        plot=draw,
        plot_kinds=("survival", "hazard", "density"),
    ),
    Verb(
        "life-table-from-counts",
        "actuarial life table, from a row for each interval",
        ("life_table_from_counts",),
        f"start stop n_risk {_ACTUARIAL}",
        plot=draw,
        plot_kinds=("survival", "hazard", "density"),
    ),
    Verb(
        "population-life-table",
        "life expectancy from a population's mortality by age",
        ("population_life_table",),
        "age width rate probability lived survivors deaths survival person_years years_remaining life_expectancy",
        plot=draw,
        plot_kinds=("survival", "hazard", "life-expectancy", "probability", "survivors"),
    ),
    _counted(
        "hazard",
        "the hazard in bands, or smoothed by a kernel",
        ("hazard",),
        f"start stop n_event person_time time bandwidth hazard {LIMITS}",
        plot=draw,
    ),
    _counted("logrank", "log-rank and weighted rank tests", ("logrank",), f"n observed expected {TEST}"),
    Verb(
        "logrank-from-counts",
        "log-rank test, from observed and expected events",
        ("logrank_from_counts",),
        f"observed expected {TEST}",
    ),
    _counted(
        "logrank-worksheet",
        "a rank test's numbers at risk, observed and expected at each event time",
        (Call("logrank", without=_SIDES), "worksheet"),
        "time n_risk observed expected variance weight",
        echoes={"strata": "stratum"},
    ),
    _counted(
        "logrank-by-stratum",
        "observed and expected events in each stratum",
        (Call("logrank", without=_SIDES), "by_stratum"),
        "observed expected variance ratio",
        echoes={"strata": "stratum"},
    ),
    _counted(
        "logrank-components",
        "the four weighted tests of MaxCombo",
        ("logrank", "components"),
        "rho gamma score variance z p_value",
        by_group=False,
    ),
    *(verb for method in _RANK_METHODS for verb in _rank_verbs(method)),
    _counted(
        "two-by-two",
        "risk difference, risk ratio and odds ratio of two groups",
        ("two_by_two",),
        f"measure:text estimate {LIMITS} {TEST}",
        by_group=False,
    ),
    _counted(
        "contingency-table",
        "an R by C table, with Pearson's and the likelihood-ratio test",
        ("contingency_table",),
        "observed expected share statistic df:count p_value likelihood_ratio likelihood_ratio_p_value",
        echoes={"outcome": "outcome"},
    ),
    _counted(
        "cumulative-incidence",
        "cumulative incidence of competing causes",
        ("cumulative_incidence", _AT),
        f"time incidence {LIMITS}",
        echoes=_CAUSE,
        plot=_plot_incidence,
        plot_kinds=("curves", "stacked"),
    ),
    _counted(
        "compare-incidence",
        "differences and ratios of cumulative incidence between groups at chosen times",
        ("cumulative_incidence", _COMPARE),
        _CONTRASTS,
        echoes=_CAUSE,
        title="Cumulative incidence against the reference group",
    ),
    _counted(
        "net-and-crude",
        "net rates against cumulative incidence",
        ("cumulative_incidence", "net_and_crude"),
        "time net crude event_free",
        echoes=_CAUSE,
        plot=lambda answer, **options: answer.plot(**{"net": True, "limits": False} | options),
    ),
    _counted(
        "gray-test",
        "Gray's test, or the cause-specific log-rank test, for each cause",
        ("gray_test",),
        TEST,
        echoes=_CAUSE,
        by_group=False,
    ),
]
