"""Verbs for treatments that were not randomised."""

from typing import Any

from survsql.verbs.verb import Call, Verb, draw

_KEYS = {"keys": "keys"}
_BALANCE = "term:text " + " ".join(
    f"{name}_{stage}"
    for name in ("smd", "variance_ratio", "mean_treated", "mean_control")
    for stage in ("before", "after")
)


def _plot_balance(answer: Any, kind: str = "love") -> Any:
    return answer.values[0].plot() if kind == "overlap" else answer.plot()


def _balance(name: str, after: str, counts: str) -> Verb:
    return Verb(
        f"{name}-balance",
        f"balance of the covariates before and after {after}",
        (f"causal.{name}", "balance"),
        f"{_BALANCE} effective_n {counts}",
        plot=_plot_balance,
        plot_kinds=("love", "overlap"),
    )


VERBS = [
    Verb(
        "weights",
        "propensity-score weights, row by row",
        ("causal.weights",),
        "propensity weight",
        echoes=_KEYS,
        plot=draw,
    ),
    _balance("weights", "weighting", "n_trimmed"),
    Verb(
        "match",
        "match the treated to controls on the propensity score",
        ("causal.match",),
        "propensity weight matched_set:count",
        echoes=_KEYS,
        plot=draw,
    ),
    _balance("match", "matching", "n_unmatched:count n_unused_controls:count n_ties:count"),
    Verb(
        "pseudo-values",
        "pseudo-values of survival, incidence or a restricted mean, row by row",
        (Call("causal.pseudo_values"),),
        "horizon pseudo_value",
        echoes=_KEYS,
        by_group=False,
    ),
]
