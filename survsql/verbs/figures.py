"""Verbs for the curves that describe a model or a distribution, and for follow-up lines."""

from survsql.verbs.curves import LIMITS
from survsql.verbs.verb import Call, Verb, draw

_FUNCTIONS = "time survival hazard cumulative_hazard density"
_FUNCTION_PLOTS = ("survival", "hazard", "cumulative-hazard", "density")
_KEYS = {"keys": "keys"}


def _effect(prefix: str, what: str, model: str, ratios: str) -> Verb:
    columns = f"value coef std_err {ratios} lower upper reference"
    return Verb(f"{prefix}effect", f"the curve of a covariate's ratio in {what}", (model, "effect"), columns, plot=draw)


VERBS = [
    _effect("", "a Cox model", "cox", "hazard_ratio"),
    _effect("fine-gray-", "a Fine-Gray model", "fine_gray", "hazard_ratio"),
    _effect("parametric-", "a parametric model", "parametric", "time_ratio hazard_ratio"),
    _effect("logistic-", "a logistic model", "logistic", "odds_ratio"),
    Verb(
        "smoothed-baseline",
        "kernel-smoothed baseline hazard of a Cox model",
        ("cox", "smoothed_baseline"),
        "time bandwidth hazard",
        echoes={"strata": "stratum"},
        plot=draw,
    ),
    Verb(
        "cumulative-hazard",
        "cumulative hazards that a Cox model predicts, row by row",
        ("cox", Call("cumulative_hazard", through="labelled")),
        f"label:text time cumulative_hazard {LIMITS} converged:flag",
        echoes=_KEYS,
    ),
    Verb(
        "own-survival",
        "each row's survival at its own time, under a Cox model",
        ("cox", "own_survival"),
        "survival converged:flag",
        echoes=_KEYS,
    ),
    Verb(
        "distribution-curves",
        "survival, hazard and density of a distribution with given parameters",
        ("distribution_curves",),
        _FUNCTIONS,
        has_source=False,
        plot=draw,
        plot_kinds=_FUNCTION_PLOTS,
    ),
    Verb(
        "parametric-curves",
        "survival, hazard and density of a parametric model, for one row of covariates",
        ("parametric", Call("distribution_curves", renamed={"parameters": "covariates"})),
        _FUNCTIONS,
        plot=draw,
        plot_kinds=_FUNCTION_PLOTS,
    ),
    Verb(
        "follow-up-lines",
        "each subject's follow-up, for a sample of the rows",
        ("follow_up_lines",),
        "label:text origin:text entry time event:flag",
        plot=draw,
        plot_kinds=("calendar", "study"),
    ),
]
