"""A model gives the analysis that was asked for, or says why it cannot."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import survsql as ss


@pytest.fixture(scope="module")
def rows():
    random, n = np.random.default_rng(5), 240
    x, year = random.normal(size=n), random.integers(2000, 2020, n)
    time = 1e4 * random.exponential(size=n) * np.exp(-0.5 * x)
    columns = {"t": np.minimum(time, 2e4), "e": 1 * (time < 2e4), "x": x, "year": year, "id": np.arange(n) // 2}
    labels = {"a": ["p", "q"] * (n // 2), "b": ["u", "v", "w"] * (n // 3)}
    return pl.DataFrame({**columns, **labels, "twin": x + 1e-3 * random.normal(size=n)})


def test_an_exponential_model_without_an_intercept_gives_each_level_its_log_mean(rows):
    fit = ss.parametric(rows, "t", "e", "b - 1", distribution="exponential")
    totals = rows.group_by("b").agg(pl.sum("t", "e")).sort("b")
    assert fit.table["term"].to_list() == ["b=u", "b=v", "b=w"]
    assert_allclose(fit.table["coef"], np.log(totals["t"] / totals["e"]), rtol=1e-9)
    assert_allclose(fit.covariance, np.diag(1 / totals["e"].to_numpy()), atol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("distribution", ["weibull", "lognormal", "gompertz", "generalised-gamma"])
def test_a_factor_in_full_stands_in_for_the_intercept(rows, distribution, tmp_path):
    def results(formula):
        fit = ss.parametric(rows, "t", "e", formula, distribution=distribution)
        robust = ss.parametric(rows, "t", "e", formula, distribution=distribution, cluster="id")
        robust.save(tmp_path / "model.json")
        loaded, few = ss.load(tmp_path / "model.json"), rows.head(3)
        assert loaded.table.equals(robust.table)
        return [
            [fit.loglik, fit.aic, fit.null_loglik, fit.goodness_of_fit(3).statistic],
            robust.table.filter(term="x").select("coef", "std_err"),
            robust.ratio({"b": "v"}, {"b": "u"}).table.select("coef", "std_err"),
            fit.tests("x").table["statistic"],
            loaded.survival(few, times=5000).pl(),
            fit.residuals("displacement").pl(),
            fit.residuals("dfbeta").pl()["x"],
            ss.connect().from_arrow(few.to_arrow()).project(fit.to_sql("survival", 5000)).pl(),
        ]

    for without, usual in zip(results("0 + b + x"), results("b + x"), strict=True):
        assert_allclose(np.array(without), np.array(usual), rtol=1e-6, atol=1e-9)


def test_other_forms_leave_the_intercept_out_too(rows):
    assert ss.parametric(rows, "t", "e", "year - 1").coefficients("ph").table["term"].to_list() == ["year", "log_shape"]


def test_models_that_need_an_intercept_refuse_to_lose_it(rows):
    for call in (
        lambda: ss.cure(rows, "t", "e", "x - 1"),
        lambda: ss.cure(rows, "t", "e", latency="x - 1"),
        lambda: ss.aalen(rows, "t", "e", "x - 1"),
        lambda: ss.selection.stepwise(ss.parametric(rows, "t", "e", "year + x - 1")),
    ):
        with pytest.raises(ss.DataError, match="intercept"):
            call()


def test_a_ratio_stays_within_a_stratum(rows):
    with pytest.raises(ss.DataError, match="differ in strata 'a'"):
        ss.cox(rows, "t", "e", "x:a", strata="a").ratio({"x": 1, "a": "q"}, {"a": "p"})
    fit = ss.cox(rows, "t", "e", "year", strata="year >= 2010")
    assert_allclose(fit.ratio({"year": 2003}, {"year": 2001}).table["coef"], 2 * fit.table["coef"])
    with pytest.raises(ss.DataError, match="differ in strata"):
        fit.ratio({"year": 2011}, {"year": 2009})


@pytest.mark.parametrize("model", [ss.cox, ss.parametric])
def test_an_estimable_ratio_is_given_though_a_coefficient_is_aliased(rows, model):
    with pytest.warns(ss.FitWarning, match="aliased"):
        cells = model(rows, "t", "e", "a:b")
    pair = {"a": "q", "b": "w"}, {"a": "p", "b": "u"}
    found, expected = (
        fit.ratio(*pair).table.select("coef", "std_err") for fit in (cells, model(rows, "t", "e", "a*b"))
    )
    assert_allclose(found, expected, rtol=1e-7)
    assert cells.contrast({"a=q:b=w": 1}).table["coef"][0] is None


@pytest.mark.parametrize(
    "model",
    [
        ss.cox,
        ss.parametric,
        ss.aalen,
        lambda *given: ss.fine_gray(*given, of=1),
        lambda *given: ss.cloglog(*given, breaks=[5e3, 2e4]),
    ],
)
def test_only_extreme_collinearity_between_terms_is_warned_of(rows, model):
    with pytest.warns(ss.DataWarning, match="variance of x, twin up to"):
        model(rows, "t", "e", "x + a + twin")
    model(rows, "t", "e", "x + year + I((year - 1900)^2) + a * year")  # a warning would be an error


def test_strata_times_times_are_counted_first():
    pairs = pl.DataFrame({"t": [1, 2] * 300, "e": 1, "x": [0, 1, 1, 0] * 150, "pair": np.arange(600) // 2})
    with pytest.raises(ss.DataError, match="300 strata at 100,000 times"):
        ss.cox(pairs, "t", "e", "x", strata="pair").baseline(np.arange(100_000))
    with pytest.raises(ss.DataError, match="999 curves at 50,000 times"):
        ss.cox(pairs, "t", "e", "x").adjusted_curves(
            method="risk-score", times=np.arange(50_000), probs=np.arange(1, 1000) / 1000
        )
