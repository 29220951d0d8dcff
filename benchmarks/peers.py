"""The peers' programs, each by its fastest interface. Polars reads the file for them."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import coxstream
import duckdb
import lifelines
import lifelines.statistics
import numpy as np
import polars as pl
from survival import regression, surv_analysis

from benchmarks.data import FACTOR_LEVELS
from benchmarks.prediction import SCORE, TIMES


def _outcome(rows: pl.DataFrame, time: str) -> tuple[np.ndarray, np.ndarray]:
    return rows[time].cast(pl.Float64).to_numpy(), rows["died"].cast(pl.Int32).to_numpy()


def _design(path: str, time: str, terms: Sequence[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    rows = pl.read_parquet(path, columns=[time, "died", *terms])
    columns = []
    for term in terms:
        levels = "abcdef"[1 : FACTOR_LEVELS.get(term, 0)]
        columns += [(pl.col(term) == level).cast(pl.Float64).alias(term + level) for level in levels] or [pl.col(term)]
    return rows, rows.select(columns)


def survival_km(path: str, time: str) -> list[float]:
    rows = pl.read_parquet(path, columns=[time, "died", "g"])
    fit = surv_analysis.survfitkm(
        *_outcome(rows, time), strata=rows["g"].to_numpy(), conf_type="log-log", timefix=False
    )
    times, survival = np.asarray(fit.time), np.asarray(fit.surv)
    return [survival[np.argmax(times > 1000) - 1]]


def lifelines_km(path: str, time: str) -> list[float]:
    groups = pl.read_parquet(path, columns=[time, "died", "g"]).partition_by("g", as_dict=True)
    fits = {key: lifelines.KaplanMeierFitter().fit(*_outcome(rows, time)) for key, rows in groups.items()}
    return [fits[0,].predict(1000)]


def survival_logrank(path: str, time: str) -> list[float]:
    rows = pl.read_parquet(path, columns=[time, "died", "g"])
    return [surv_analysis.survdiff(*_outcome(rows, time), rows["g"].to_numpy(), timefix=False).chisq]


def lifelines_logrank(path: str, time: str) -> list[float]:
    rows = pl.read_parquet(path, columns=[time, "died", "g"])
    times, events = _outcome(rows, time)
    return [lifelines.statistics.multivariate_logrank_test(times, rows["g"].to_numpy(), events).test_statistic]


def coxstream_cox(path: str, time: str, terms: Sequence[str]) -> list[float]:
    rows, x = _design(path, time, terms)
    return list(coxstream.CoxStream().fit(*_outcome(rows, time), x.to_numpy(order="c")).coef_)


def coxstream_parquet_cox(path: str, time: str, terms: Sequence[str]) -> list[float]:
    """Out of core. It needs a file in descending order of time, so DuckDB's sort is counted."""
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        con = duckdb.connect(config={"memory_limit": "1GB", "temp_directory": folder})
        rows = con.read_parquet(path).select(f"{time}::DOUBLE AS t, died::INTEGER AS died, {', '.join(terms)}")
        rows.order("t DESC").write_parquet(ordered := f"{folder}/ordered.parquet")
        con.close()
        return list(coxstream.CoxStream().fit_parquet(ordered, "t", "died", list(terms)).coef_)


def survival_cox(path: str, time: str, terms: Sequence[str]) -> list[float]:
    rows, x = _design(path, time, terms)
    return list(regression.coxph_fit(*_outcome(rows, time), x.to_numpy(order="c")).coefficients)


def lifelines_cox(path: str, time: str, terms: Sequence[str]) -> list[float]:
    rows, x = _design(path, time, terms)
    return list(lifelines.CoxPHFitter().fit(x.hstack(rows.select(time, "died")).to_pandas(), time, "died").params_)


def survival_weibull(path: str, time: str, terms: Sequence[str]) -> list[float]:
    rows, x = _design(path, time, terms)
    data = regression.SurvregData(*_outcome(rows, time), x.select(pl.lit(1.0), pl.all()).to_numpy(order="c"))
    fit = regression.survreg_fit(data, regression.SurvregDistribution("weibull"))
    return list(fit.coefficients)[1 : len(terms) + 1]


def lifelines_weibull(path: str, time: str, terms: Sequence[str]) -> list[float]:
    rows, x = _design(path, time, terms)
    fit = lifelines.WeibullAFTFitter().fit(x.hstack(rows.select(time, "died")).to_pandas(), time, "died")
    return list(fit.params_["lambda_"][list(terms)])


def sksurv_discrimination(path: str, time: str) -> list[float]:
    from sksurv.metrics import concordance_index_ipcw, cumulative_dynamic_auc
    from sksurv.util import Surv

    rows = pl.scan_parquet(path).select(time, "died", score=pl.sql_expr(SCORE)).collect()
    outcome, score = Surv.from_arrays(rows["died"].to_numpy(), rows[time].to_numpy()), rows["score"].to_numpy()
    uno = concordance_index_ipcw(outcome, outcome, score, tau=TIMES[-1])[0]
    return [uno, *cumulative_dynamic_auc(outcome, outcome, score, TIMES)[0]]
