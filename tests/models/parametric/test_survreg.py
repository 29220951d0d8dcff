"""Parametric fits against R's survreg and glm."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers, simulated

IN_R = ("exponential", "weibull", "lognormal", "loglogistic")
FORMULA = "x + age + arm"
NEW = {"x": [-1, 0.5], "age": [40, 70], "arm": ["a", "c"]}
OPTIONS = {
    "plain": {},
    "offset": {"offset": "off"},
    "weights": {"weights": "w"},
    "cluster": {"cluster": "id"},
    "sampling_weights": {"sampling_weights": "sw"},
}


def visits():
    """Intervals from visits every 5 days; every seventh event is seen exactly."""
    seen = (pl.col("event") == 0) | (pl.int_range(1, pl.len() + 1) % 7 == 0)
    start = 5 * (pl.col("exact") / 5).floor()
    return simulated().with_columns(
        low=pl.when(seen).then("exact").otherwise(start).replace(0, None),
        high=pl.when(pl.col("event") == 1).then(pl.when(seen).then("exact").otherwise(start + 5)),
    )


def assert_fit(fit, expected):
    assert fit.converged
    assert_columns(fit.table, {name: expected[name] for name in ("coef", "std_err")})
    assert_close(fit.loglik, expected["loglik"], 1e-10)


@pytest.mark.parametrize("distribution", IN_R)
@pytest.mark.parametrize("case", OPTIONS)
def test_right_censoring(distribution, case):
    fit = ss.parametric(simulated(), "time", "event", FORMULA, distribution=distribution, **OPTIONS[case])
    assert_fit(fit, r_answers("parametric")[distribution][case])


@pytest.mark.parametrize("case", ["offset", "cluster", "sampling_weights"])
def test_many_spilled_blocks(case, tiny_blocks):
    fit = ss.parametric(simulated(), "time", "event", FORMULA, **OPTIONS[case])
    assert_fit(fit, r_answers("parametric")["weibull"][case])
    assert_close(fit.null_loglik, r_answers("parametric")["weibull"][case]["null_loglik"])


@pytest.mark.parametrize("distribution", IN_R)
def test_left_interval_and_right_censoring_together(distribution, any_blocks):
    fit = ss.parametric(visits(), "low", formula=FORMULA, upper="high", distribution=distribution)
    assert_fit(fit, r_answers("parametric")[distribution]["interval"])
    assert (fit.n, fit.n_events) == (400, simulated()["event"].sum())


def test_open_ends_may_be_zero_infinite_or_nan():
    for low, high in ((0, float("inf")), (float("nan"), float("nan"))):
        data = visits().with_columns(pl.col("low").fill_null(low), pl.col("high").fill_null(high))
        fit = ss.parametric(data, "low", formula=FORMULA, upper="high")
        assert_fit(fit, r_answers("parametric")["weibull"]["interval"])


def test_an_interval_from_zero_is_left_censored():
    data = pl.DataFrame({"low": [0, 1, 2, 3], "high": [1, 2, 3, 4]})
    assert_fit(ss.parametric(data, "low", upper="high", distribution="lognormal"), r_answers("parametric")["zero"])


def test_piecewise_exponential_is_poisson_regression(any_blocks):
    options = {"distribution": "piecewise-exponential", "breaks": [5, 12, 30], "entry": "entry", "offset": "off"}
    table = ss.parametric(simulated(), "time", "event", "x + arm", **options).table
    assert_columns(table, r_answers("parametric")["piecewise"])
    assert table["term"][-3:].to_list() == ["period=(5, 12]", "period=(12, 30]", "period=(30, inf)"]
    assert "hazard_ratio" in table.columns


@pytest.mark.parametrize("distribution", IN_R)
def test_quantiles(distribution):
    fit = ss.parametric(simulated(), "time", "event", FORMULA, distribution=distribution)
    expected = r_answers("parametric")[distribution]
    log_time, width = np.array(expected["log_quantile"]), 1.959963984540054 * np.array(expected["log_quantile_std_err"])
    limits = {"time": np.exp(log_time), "lower": np.exp(log_time - width), "upper": np.exp(log_time + width)}
    assert_columns(fit.quantiles(NEW, [0.1, 0.5, 0.9]).pl(), limits)


@pytest.mark.parametrize("distribution", IN_R)
def test_predictor_influence_and_concordance(distribution, request):
    if distribution == "weibull":
        request.getfixturevalue("tiny_blocks")
    fit = ss.parametric(simulated(), "time", "event", FORMULA, distribution=distribution)
    expected = r_answers("parametric")[distribution]
    assert_close(fit.predict(NEW).pl()["linear_predictor"], expected["linear"])
    for kind in ("dfbeta", "dfbetas"):
        assert_close(fit.residuals(kind).pl().to_numpy()[:12], np.array(expected[kind])[:, : fit.table.height])
    assert_close(fit.residuals("displacement").pl()["residual"][:12], expected["displacement"])
    found = fit.concordance()
    assert_close([found.estimate, found.std_err], [expected["concordance"], expected["concordance_std_err"]])
