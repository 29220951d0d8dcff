"""The programs that build and judge a prediction model: survsql's, and scikit-survival's."""

import polars as pl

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


def sksurv_discrimination(path: str, time: str) -> Answer:
    from sksurv.metrics import concordance_index_ipcw, cumulative_dynamic_auc
    from sksurv.util import Surv

    rows = pl.scan_parquet(path).select(time, "died", score=pl.sql_expr(SCORE)).collect()
    outcome, score = Surv.from_arrays(rows["died"].to_numpy(), rows[time].to_numpy()), rows["score"].to_numpy()
    uno = concordance_index_ipcw(outcome, outcome, score, tau=TIMES[-1])[0]
    return [uno, *cumulative_dynamic_auc(outcome, outcome, score, TIMES)[0]]
