"""The programs that build and judge a prediction model."""

import survsql as ss
from benchmarks.ours import Answer

SCORE = "x9 - x0 + 0.5 * x8"
TIMES = [365, 1095, 1826]


def lasso_path(path: str, time: str, terms: list[str], memory_limit: str | None = None) -> Answer:
    """50 penalties, from the smallest that leaves out every term down to one that leaves out few. See peers.R."""
    con = ss.connect(memory_limit=memory_limit) if memory_limit else None
    return ss.penalised(path, time, "died", terms, penalty=1e-4, ties="breslow", connection=con).table["coef"]


def discrimination(path: str, time: str, memory_limit: str | None = None) -> Answer:
    """Uno's concordance and the AUC at three times. These come with standard errors, and the peer's do not."""
    con = ss.connect(memory_limit=memory_limit) if memory_limit else None
    uno = ss.validation.concordance(path, time, "died", SCORE, method="uno", tau=TIMES[-1], connection=con)
    return [uno.estimate, *ss.validation.auc(path, time, "died", SCORE, times=TIMES, connection=con).table["auc"]]
