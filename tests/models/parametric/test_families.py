"""Every family, and the cure models, against likelihoods written with scipy.stats and against finite differences."""

import dataclasses
import functools
import itertools

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize, special, stats

import survsql as ss
from survsql.models.catalogue import result_of
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated

BREAKS = [6.0, 20.0]
Z = 1.959963984540054
NEW = {"x": [-1.0, 0.5], "z": [0, 1]}


class Hazard:
    """A distribution from its hazard and cumulative hazard."""

    def __init__(self, hazard, cumulative):
        self.sf = lambda t: np.exp(-cumulative(t))
        self.pdf = lambda t: hazard(t) * self.sf(t)


def piecewise(eta, *log_ratios):
    rates, edges = np.exp([0, *log_ratios]), [0, *BREAKS, np.inf]
    return Hazard(
        lambda t: np.exp(eta) * rates[np.searchsorted(BREAKS, t)],
        lambda t: (
            np.exp(eta) * sum(r * np.clip(t - a, 0, b - a) for r, a, b in zip(rates, edges, edges[1:], strict=False))
        ),
    )


def generalised_gamma(eta, log_scale, q):
    power = q / np.exp(log_scale)
    return stats.gengamma(q**-2, power, scale=np.exp(eta) * (q * q) ** (1 / power))


DISTRIBUTIONS = {
    "exponential": lambda eta: stats.expon(scale=np.exp(eta)),
    "weibull": lambda eta, s: stats.weibull_min(np.exp(-s), scale=np.exp(eta)),
    "lognormal": lambda eta, s: stats.lognorm(np.exp(s), scale=np.exp(eta)),
    "loglogistic": lambda eta, s: stats.fisk(np.exp(-s), scale=np.exp(eta)),
    "gamma": lambda eta, s: stats.gamma(np.exp(-2 * s), scale=np.exp(eta + 2 * s)),
    "generalised-gamma": generalised_gamma,
    "gompertz": lambda eta, c: Hazard(lambda t: np.exp(eta + c * t), lambda t: np.exp(eta) * np.expm1(c * t) / c),
    "piecewise-exponential": piecewise,
}
CURES = ["mixture weibull", "non-mixture weibull", "mixture lognormal", "non-mixture loglogistic"]
MODELS = [*DISTRIBUTIONS, *CURES]


def curves(model, parameters, x, z):
    """The survival function and the density."""
    if model in DISTRIBUTIONS:
        found = DISTRIBUTIONS[model](parameters[0] + parameters[1] * x, *parameters[2:])
        return found.sf, found.pdf
    kind, name = model.split()
    p = special.expit(parameters[0] + parameters[1] * x)
    own = DISTRIBUTIONS[name](parameters[2] + parameters[3] * z, *parameters[4:])
    if kind == "mixture":
        return lambda t: p + (1 - p) * own.sf(t), lambda t: (1 - p) * own.pdf(t)
    return lambda t: p ** own.cdf(t), lambda t: -np.log(p) * own.pdf(t) * p ** own.cdf(t)


@functools.cache
def data():
    """Exact, left-, right- and interval-censored times with late entry. A quarter never have the event."""
    row, start = pl.int_range(pl.len()), pl.max_horizontal("entry", 4 * (pl.col("exact") / 4).floor())
    cured = (row % 4 == 0) & (pl.col("x") < 1)
    failed, seen = (pl.col("event") == 1) & ~cured, row % 3 == 0
    return simulated().with_columns(
        low=pl.when(cured).then(pl.col("exact") + 80).when(failed & ~seen).then(start).otherwise("exact"),
        high=pl.when(failed).then(pl.when(seen).then("exact").otherwise(pl.col("exact").ceil() + 1)),
    )


def row_logliks(model, parameters):
    low, high, entry, x, z = data().select("low", "high", "entry", "x", "z").to_numpy().T
    survival, density = curves(model, parameters, x, z)
    with np.errstate(all="ignore"):
        within = survival(low) - np.where(np.isnan(high), 0, survival(np.nan_to_num(high)))
        return np.log(np.where(low == high, density(np.where(low == high, low, 1)), within) / survival(entry))


@functools.cache
def fitted(model):
    shared = {"formula": "x", "upper": "high", "entry": "entry"}
    if model in CURES:
        kind, name = model.split()
        return ss.cure(data(), "low", latency="z", model=kind, distribution=name, **shared)
    return ss.parametric(data(), "low", distribution=model, breaks=BREAKS if "piece" in model else None, **shared)


def derivatives(function, fit, at=None):
    """Fourth-order central differences by each parameter, along the last axis."""
    at = fit.table["coef"].to_numpy() if at is None else at
    steps = np.diag(fit.table["std_err"].to_numpy() / 200)
    found = [(8 * (function(at + h) - function(at - h)) - function(at + 2 * h) + function(at - 2 * h)) for h in steps]
    return np.stack(found, axis=-1) / (12 * np.diag(steps))


def delta(function, fit):
    """A function of the estimates, and its standard error."""
    gradient = derivatives(function, fit)
    return function(fit.table["coef"].to_numpy()), np.sqrt(np.sum(gradient @ fit.covariance * gradient, axis=-1))


@pytest.mark.parametrize("model", MODELS)
def test_the_fit_maximises_an_independent_likelihood(model):
    fit = fitted(model)
    estimate, std_err = fit.table.select("coef", "std_err").to_numpy().T
    assert fit.converged
    assert_close(fit.loglik, row_logliks(model, estimate).sum(), 1e-11)
    scores = derivatives(functools.partial(row_logliks, model), fit)
    assert np.abs(fit.covariance @ scores.sum(axis=0) / std_err).max() < 1e-7
    assert_close(fit.residuals("score").pl().to_numpy(), scores, atol=1e-7)
    found = optimize.minimize(lambda u: -row_logliks(model, estimate + u * std_err).sum(), np.full(len(estimate), 0.5))
    assert np.abs(found.x).max() < 1e-3


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_away_from_the_maximum(model):
    fit = fitted(model)
    estimate, std_err = fit.table.select("coef", "std_err").to_numpy().T
    at = estimate + std_err * np.cos(np.arange(len(estimate)))
    with fit._state.problem() as likelihood:
        found = likelihood.evaluate(at)
        assert_close(found.score, derivatives(lambda b: likelihood.evaluate(b).loglik, fit, at), 1e-7)
        second = derivatives(lambda b: likelihood.evaluate(b).score, fit, at)
        assert_close(found.information, -second, 1e-7, 1e-7)
        assert_close(np.linalg.inv(likelihood.evaluate(estimate).information), fit.covariance)


@pytest.mark.parametrize("model", MODELS)
def test_survival_hazard_and_their_limits(model):
    fit, times = fitted(model), np.array([1.5, 6.0, 45.0])
    x, z, at = np.repeat(NEW["x"], 3), np.repeat(NEW["z"], 3), np.tile(times, 2)
    survival, std_err = delta(lambda b: curves(model, b, x, z)[0](at), fit)
    stretch = np.exp(Z * std_err / (survival * -np.log(survival)))
    expected = {
        "survival": survival,
        "std_err": std_err,
        "lower": survival**stretch,
        "upper": survival ** (1 / stretch),
    }
    assert_columns(fit.survival(NEW, times=times).pl(), expected, atol=1e-10)
    plain = fit.survival(NEW, times=times, conf_type="plain").pl()
    assert_close(plain["lower"], np.maximum(survival - Z * std_err, 0))
    hazard, std_err = delta(lambda b: curves(model, b, x, z)[1](at) / curves(model, b, x, z)[0](at), fit)
    expected = {"hazard": hazard, "std_err": std_err, "upper": hazard * np.exp(Z * std_err / hazard)}
    assert_columns(fit.hazard(NEW, times=times).pl(), expected)
    assert fit.survival(NEW, times=0).pl().row(0) == (0, 1, 0, 1, 1)


@pytest.mark.parametrize("model", MODELS)
def test_quantiles_and_restricted_mean(model):
    fit, row = fitted(model), {"x": 0.5, "z": 1}

    def log_quantile(parameters):
        survival = curves(model, parameters, 0.5, 1)[0]
        return np.log(optimize.brentq(lambda t: survival(t) - 0.7, 1e-3, 1e3, xtol=1e-14))

    value, std_err = delta(log_quantile, fit)
    assert_columns(fit.quantiles(row, 0.3).pl(), {"time": np.exp(value), "lower": np.exp(value - Z * std_err)})

    def area(parameters):
        survival, edges = curves(model, parameters, 0.5, 1)[0], [0, *np.logspace(-9, 0, 10), *BREAKS, 40, 90]
        return sum(integrate.fixed_quad(survival, a, b, n=20)[0] for a, b in itertools.pairwise(edges))

    mean, std_err = delta(area, fit)
    found = fit.restricted_mean(row, tau=[0, 90]).pl()
    assert_close(found["mean"], [0, mean], SAME)
    assert_columns(found, {"std_err": [0, std_err], "upper": [0, mean + Z * std_err]})


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
@pytest.mark.parametrize("model", MODELS)
def test_sql_and_a_loaded_model_predict_the_same(model, tmp_path):
    fit, new = fitted(model), pl.DataFrame({"x": [-300.0, -9, -1, 0.5, 4, 9, 300, None], "z": [0, 1] * 4})
    fit.save(tmp_path / "model.json")
    loaded = ss.load(tmp_path / "model.json")
    assert loaded.table.equals(fit.table)
    with duckdb.connect() as con:
        con.register("new", new)
        for time in (0, 0.5, 30):
            expected = [
                *curves(model, fit.table["coef"].to_numpy(), new["x"][:7].to_numpy(), new["z"][:7].to_numpy())[0](time),
                None,
            ]
            assert_close(
                con.sql(f"SELECT {loaded.to_sql('survival', time)} AS s FROM new").pl()["s"], expected, SAME, 1e-10
            )
            assert_close(loaded.survival(new[:7], times=time).pl()["survival"], expected[:7], SAME)


@pytest.mark.parametrize("model", MODELS)
def test_far_tails_stay_in_range(model):
    found = fitted(model).survival({"x": 0.5, "z": 1}, times=[1e-200, 1e-20, 1e5, 1e30, 1e100]).pl()
    assert found["survival"].null_count() == 0
    assert found["survival"][0] == 1
    assert (found["survival"].diff().drop_nulls() <= 1e-15).all()


def test_a_falling_gompertz_hazard_leaves_a_flat_plateau():
    fit = fitted("gompertz")
    intercept, slope = fit.table["coef"][0], fit.table["coef"][-1]
    found = fit.survival({"x": 0, "z": 0}, times=[1e5, 1e30, 1e100, 1e300]).pl()["survival"]
    assert found.n_unique() == 1
    assert_close(found[0], np.exp(np.exp(intercept) / slope), SAME)


@pytest.mark.parametrize(("q", "sigma"), [(-8, 0.02), (-2, 0.5), (8, 0.02), (2, 3)])
def test_a_very_skewed_generalised_gamma(q, sigma):
    """Its short tail falls as exp(-e^(qw)), which overflows long before time does."""
    fit, row, probs = fitted("generalised-gamma"), {"x": 0}, np.array([1e-4, 0.01, 0.5, 0.99])
    estimate = np.array([1, 0, np.log(sigma), q])
    fit = result_of(dataclasses.replace(fit._state, maximum=dataclasses.replace(fit._state.maximum, estimate=estimate)))
    expected = generalised_gamma(1, np.log(sigma), q)
    assert_close(fit.quantiles(row, probs).pl()["time"], expected.ppf(probs), SAME, 0)
    with np.errstate(all="ignore"):
        assert_close(fit.survival(row, times=[1e-9, 2.5, 1e9]).pl()["survival"], expected.sf([1e-9, 2.5, 1e9]), SAME)
        area = integrate.quad(expected.sf, 0, 15, points=[1e-3, 1, 2.5, 2.7, 2.8, 3, 4], epsrel=1e-10, limit=200)[0]
    assert_close(fit.restricted_mean(row, tau=15).pl()["mean"], area)


@pytest.mark.parametrize(("q", "sigma"), [(-1.5, 0.5), (0.0, 1.2), (2.5, 0.4)])
def test_the_generalised_gamma_recovers_known_parameters(q, sigma):
    rng, n = np.random.default_rng(5), 4000
    x, w = rng.normal(size=n), np.log(q * q * rng.gamma(q**-2, size=n)) / q if q else rng.normal(size=n)
    time, censoring = np.exp(4 + 0.5 * x + sigma * w), rng.exponential(400, n)
    frame = pl.DataFrame({"t": np.minimum(time, censoring), "e": time <= censoring, "x": x})
    table = ss.parametric(frame, "t", "e", "x", distribution="generalised-gamma").table
    assert np.abs((table["coef"].to_numpy() - [4, 0.5, np.log(sigma), q]) / table["std_err"].to_numpy()).max() < 3
    assert table["time_ratio"][-1] is None


@pytest.mark.parametrize("kind", ["mixture", "non-mixture"])
def test_cure_models_recover_known_parameters(kind):
    rng, n = np.random.default_rng(6), 5000
    x, u = rng.normal(size=n), rng.uniform(size=n)
    p = special.expit(-0.5 + 0.8 * x)
    own = np.where(u > p, (u - p) / (1 - p) if kind == "mixture" else 1 - np.log(u) / np.log(p), 0.5)
    time = np.where(u > p, np.exp(1 - 0.3 * x) * (-np.log(own)) ** 0.7, np.inf)
    censoring = rng.uniform(0, 20, n)
    frame = pl.DataFrame({"t": np.minimum(time, censoring), "e": time <= censoring, "x": x})
    fit = ss.cure(frame, "t", "e", "x", latency="x", model=kind)
    estimate, std_err = fit.table.select("coef", "std_err").to_numpy().T
    assert np.abs((estimate - [-0.5, 0.8, 1, -0.3, np.log(0.7)]) / std_err).max() < 3
    value, error = delta(lambda b: b[0] + b[1], fit)
    cured = special.expit(value)
    expected = {
        "cure_fraction": cured,
        "std_err": cured * (1 - cured) * error,
        "lower": special.expit(value - Z * error),
    }
    assert_columns(fit.cure_fraction({"x": 1}).pl(), expected)
    assert fit.quantiles({"x": 1}, [0.2, 0.9]).pl()["time"].is_null().to_list() == [False, True]
    smaller = ss.cure(frame, "t", "e", "x", model=kind)
    assert fit.term_tests().table["term"].to_list() == fit.terms == ["x", "latency.x"]
    assert_close(fit.term_tests().table["statistic"][1], 2 * (fit.loglik - smaller.loglik))
    assert_close(fit.tests(against=smaller).table["statistic"][0], 2 * (fit.loglik - smaller.loglik))
