"""survsql's programs for treatments that were not randomised."""

import survsql as ss
from benchmarks.ours import Answer


def weighted_cox(path: str, terms: list[str], memory_limit: str | None = None) -> Answer:
    """The score, the weights, their balance, and a weighted fit with its robust variance."""
    con = ss.connect(memory_limit=memory_limit) if memory_limit else None
    rows = ss.causal.weights(path, "treated", terms, keys=["days", "died", "treated"], connection=con)
    fit = ss.cox(rows, "days", "died", "treated", sampling_weights="weight")
    return [*rows.balance().table["smd_after"], *fit.table["coef"]]


def match(path: str, terms: list[str], memory_limit: str | None = None) -> Answer:
    con = ss.connect(memory_limit=memory_limit) if memory_limit else None
    return [ss.causal.match(path, "treated", terms, keys=["days", "died", "treated"], connection=con).caliper_width]


def risk_difference(path: str, terms: list[str]) -> Answer:
    """With the robust variance, which is that of `ate`, and on continuous times, because its errors fail on ties."""
    fit = ss.cox(path, "exact", "died", ["treated", *terms], ties="breslow", sampling_weights="1")
    curves = fit.adjusted_curves(group_by="treated", times=1000, variance="population")
    difference = curves.compare(1000).row(0, named=True)
    return [-difference["estimate"], difference["std_err"]]
