"""A scale for each stratum."""

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.doors import DOORS, through


def fitted(formula="x + z", **options):
    return ss.parametric(simulated(), "exact", "event", formula, strata="site", **options)


@pytest.mark.parametrize("distribution", ["weibull", "lognormal", "loglogistic"])
def test_agrees_with_survreg(distribution, many_blocks):
    robust = {"cluster": "exact"} if distribution == "loglogistic" else {}
    fit, r = fitted(distribution=distribution, **robust), r_answers("model_curves")["scales"][distribution]
    assert fit.table["term"][3:].to_list() == [f"log_scale:site={site}" for site in ("north", "south", "west")]
    assert_close(fit.table["coef"], r["coef"])
    assert_close(fit.covariance, r["covariance"])
    assert_close([fit.null_loglik, fit.loglik], r["loglik"])
    median = fit.quantiles(simulated().head(6), 0.5).pl()
    assert_close(median["time"].log(), r["log_median"])
    assert_close((median["upper"] / median["time"]).log() / 1.959963984540054, r["log_median_se"])
    if not robust:
        assert_close(fit.residuals("dfbeta").pl()["x"][:6], r["dfbeta"])


@pytest.mark.parametrize("distribution", ["weibull", "gamma"])
def test_with_the_strata_in_the_formula_it_is_a_fit_to_each(distribution):
    options = {"distribution": distribution, "entry": "entry", "weights": "w"}
    fit, own = fitted("site * x", **options), simulated().filter(site="south")
    alone, new = ss.parametric(own, "exact", "event", "x", **options), own.head(3)
    for predict in (
        lambda f: f.survival(new, [5, 20], after=2).pl(),
        lambda f: f.hazard(new, times=5).pl(),
        lambda f: f.restricted_mean(new, tau=20).pl(),
        lambda f: f.adjusted_curves(new, times=10).table,
    ):
        assert_columns(predict(fit), predict(alone))
    assert_close(fit.residuals(keys="site").pl().filter(site="south")["residual"], alone.residuals().pl()["residual"])


def test_the_generalised_gamma_shares_its_shape():
    twice = pl.concat([simulated().with_columns(copy=k) for k in range(2)])
    options = {"distribution": "generalised-gamma"}
    one = ss.parametric(simulated(), "exact", "event", "x", **options).table["coef"]
    assert_close(
        ss.parametric(twice, "exact", "event", "x", strata="copy", **options).table["coef"], one[[0, 1, 2, 2, 3]]
    )


def test_saved_and_as_sql(tmp_path):
    fitted().save(tmp_path / "model.json")
    loaded, r, new = ss.load(tmp_path / "model.json"), r_answers("model_curves")["scales"]["weibull"], simulated()[:6]
    scored = duckdb.from_arrow(new).select(f"{loaded.to_sql('median')} AS m, {loaded.to_sql('survival', 10)} AS s").pl()
    assert_close(scored["m"], np.exp(r["log_median"]))
    assert_close(scored["s"], loaded.survival(new, 10).pl()["survival"], SAME)


def test_refusals():
    with pytest.raises(ss.DataError, match="the gompertz model has none"):
        fitted(distribution="gompertz")
    with pytest.raises(ss.DataError, match="each has its own hazard_ratio"):
        fitted().coefficients("ph")
    with pytest.raises(ss.DataError, match="has not seen"):
        fitted().survival({"x": 0, "z": 0, "site": "east"}, 5)


@pytest.mark.parametrize("door", DOORS)
def test_through_every_door(door):
    found = through(door, "parametric", simulated(), time="exact", event="event", formula="x + z", strata="site")
    assert_close(found["coef"], r_answers("model_curves")["scales"]["weibull"]["coef"])
