"""The programs of the multi-state suite. Their file has start-stop rows of an illness-death study."""

import survsql as ss
from benchmarks.ours import Answer


def probabilities(path: str, memory_limit: str | None = None) -> Answer:
    con = ss.connect(memory_limit=memory_limit) if memory_limit else None
    found = ss.multistate(path, "stop", "state", id="id", entry="start", connection=con).at(1000)
    return [*found["probability"], *found["std_err"]]


def cox(path: str, memory_limit: str | None = None) -> Answer:
    con = ss.connect(memory_limit=memory_limit) if memory_limit else None
    fit = ss.multistate_cox(path, "stop", "state", "x0 + x1", id="id", entry="start", ties="breslow", connection=con)
    return fit.table["coef"]
