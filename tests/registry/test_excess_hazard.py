"""Excess-hazard models from dates, and what follows from them, against algebra and against plain quadrature."""

import functools
import pickle

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import survsql as ss
from survsql.simulation import write_population, write_registry
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated
from tests.support.doors import through

DATES = {"birth": "birth", "start": "diagnosis", "end": "exit", "event": "died", "match": "sex"}
PLACE = {"birth": "birth", "start": "diagnosis", "match": "sex"}


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("registry")
    write_registry(folder / "patients.parquet", rows=600, seed=3)
    write_population(folder / "rates.parquet")
    return pl.read_parquet(folder / "patients.parquet"), pl.read_parquet(folder / "rates.parquet")


def rate_of(row, population, years):
    """One patient's population rate at some times since diagnosis. A year has 365.25 days."""
    table = population.filter(pl.col("sex") == row["sex"]).sort("year", "age")["rate"].to_numpy().reshape(11, 111)
    age = (row["diagnosis"] - row["birth"]).days / 365.25 + years
    year = 1970 + (np.datetime64(row["diagnosis"]).astype(int) + 0.625) / 365.25 + years
    return table[np.minimum(year.astype(int), 2020) - 2010, np.minimum(age.astype(int), 110)]


def with_rates(patients, population):
    rates = [rate_of(row, population, np.array(row["days"] / 365.25)) for row in patients.iter_rows(named=True)]
    return patients.with_columns(rate=np.array(rates), years=pl.col("days") / 365.25)


@pytest.mark.thorough
def test_the_model_from_dates_is_the_model_with_each_rows_rate(registry, any_blocks):
    options = {"distribution": "spline", "varying": "treated", "varying_df": 1}
    fit = ss.registry.excess_hazard(*registry, "stage + treated", **DATES, **options)
    plain = ss.parametric(with_rates(*registry), "years", "died", "stage + treated", background="rate", **options)
    assert_columns(fit.table, plain.table, 1e-7)
    assert_columns(fit.residuals("dfbeta", keys="id").pl(), plain.residuals("dfbeta", keys="id").pl(), 1e-6, 1e-9)


@pytest.mark.thorough
def test_a_period_is_late_entry_and_a_horizon_is_censoring(registry):
    fit = ss.registry.excess_hazard(*registry, "age", **DATES, period=(2016, 2019), years=4, df=2)
    opens = (pl.date(2015, 12, 31) - pl.col("diagnosis")).dt.total_days().clip(0) / 365.25
    rows = with_rates(*registry).with_columns(opens=opens)
    options = {"entry": "opens", "background": "rate", "df": 2}
    died = "died AND years <= 4 AND exit <= DATE '2019-12-31'"
    closes = "least(years, 4, (DATE '2019-12-31' - diagnosis) / 365.25)"
    options["where"] = f"opens < {closes}"
    assert_columns(fit.table, ss.parametric(rows, closes, died, "age", distribution="spline", **options).table, 1e-7)


@pytest.mark.parametrize("model", ["mixture", "non-mixture"])
def test_a_cure_model_of_the_excess_hazard_maximises_its_likelihood(model):
    random, n = np.random.default_rng(1), 500
    rate = random.uniform(0.005, 0.05, n)
    disease = np.where(random.random(n) < 0.4, np.inf, random.weibull(1.3, n) * 2)
    time = np.round(np.minimum(np.minimum(disease, random.exponential(1 / rate)), 15), 6)

    def minus_loglik(b):
        cured, shape = 1 / (1 + np.exp(-b[0])), np.exp(-b[2])
        power = (time / np.exp(b[1])) ** shape
        latency, density = np.exp(-power), shape * power / time * np.exp(-power)
        net = cured + (1 - cured) * latency if model == "mixture" else cured ** (1 - latency)
        excess = (1 - cured) * density / net if model == "mixture" else -np.log(cured) * density
        return -np.sum((time < 15) * np.log(rate + excess) + np.log(net))

    best = minimize(minus_loglik, [0, 1, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    fit = ss.cure(pl.DataFrame({"t": time, "rate": rate}), "t", "t < 15", background="rate", model=model)
    assert_close(fit.table["coef"], best.x, atol=1e-7)
    assert_close(fit.loglik, -best.fun, SAME)


def test_constant_rates_give_the_closed_forms_with_their_errors(registry):
    """With the population's rate r and the excess hazard h, everything follows from exp(-(r + h) t)."""
    patients, population = registry[0].head(60), registry[1].with_columns(rate=0.2)
    fit = ss.registry.excess_hazard(
        registry[0], population.with_columns(rate=0.02), **DATES, distribution="exponential"
    )
    (log_mean, error), times = fit.table.select("coef", "std_err").row(0), np.array([0, 0.3, 5, 40])

    def closed(log_mean):
        h = np.exp(-log_mean)
        alive = np.exp(-(0.2 + h) * times)
        crude = np.column_stack([h * (1 - alive) / (0.2 + h), 0.2 * (1 - alive) / (0.2 + h), alive]).ravel()
        return np.r_[crude, np.exp(-h * times), 5 - 1 / (0.2 + h)]

    crude = fit.crude_probabilities(patients, times=times, population=population).table
    net = fit.standardised_net_survival(patients, times=times).table
    life = fit.life_expectancy(patients, population=population).table
    assert_close(pl.concat([crude["probability"], net["survival"], life["loss"]]), closed(log_mean), atol=1e-10)
    slope = np.abs(closed(log_mean + 1e-5) - closed(log_mean - 1e-5)) / 2e-5
    assert_close(pl.concat([crude["std_err"], net["std_err"], life["std_err"]]), slope * error, atol=1e-10)
    assert life.select("tau", pl.col("expected").round(6)).row(0) == (None, 5)


@functools.cache
def _fine(tau):
    edges = tau * np.linspace(0, 1, 60_001) ** 2
    return edges, (edges[1:] + edges[:-1]) / 2


def by_quadrature(fit, row, population, tau):
    """Death from other causes, being alive, and the years lived and expected, by the midpoint rule."""
    edges, middle = _fine(tau)
    expected = np.exp(-np.append(0, np.cumsum(rate_of(row, population, middle) * np.diff(edges))))
    net = fit.survival({"age": row["age"], "treated": row["treated"]}, [*middle[10:], tau]).pl()["survival"].to_numpy()
    net, between = np.r_[np.ones(10), net], (expected[1:] + expected[:-1]) / 2 * np.diff(edges)
    return np.array([-net[:-1] @ np.diff(expected), net[-1] * expected[-1], net[:-1] @ between, between.sum()])


@pytest.mark.thorough
def test_a_splines_measures_are_the_integrals_over_each_patients_own_rates(registry):
    patients, population = registry
    fit, few = (
        ss.registry.excess_hazard(*registry, "age + treated", **DATES, varying="treated", varying_df=1),
        patients[:3],
    )
    other, alive, years, expected = np.mean([by_quadrature(fit, row, population, 25) for row in few.to_dicts()], axis=0)
    assert_close(fit.crude_probabilities(few, times=25).table["probability"], [1 - other - alive, other, alive], 1e-5)
    life = {"expected": expected, "remaining": years, "proportion_lost": 1 - years / expected}
    assert_columns(fit.life_expectancy(few, tau=25).table, life, 1e-5)


@pytest.mark.thorough
def test_net_survival_is_the_adjusted_curve_and_a_standard_weighs_its_age_groups(registry, any_blocks):
    fit = ss.registry.excess_hazard(*registry, "age + treated", **DATES, df=2, weights="1 + id % 2")
    for method in ("members", "direct"):
        options = {"times": [1, 5], "group_by": "treated", "method": method}
        assert_columns(fit.standardised_net_survival(**options).table, fit.adjusted_curves(**options).table, SAME)
    bands = fit.adjusted_curves(group_by="birth + INTERVAL 70 YEAR <= diagnosis", method="members", times=5).table
    found = fit.standardised_net_survival(times=5, standard={0: 1, 70: 3}).table
    assert_close(found["survival"], bands["survival"].to_numpy() @ [0.25, 0.75], SAME)
    with pytest.raises(ss.DataError, match="no patient aged 105 and over"):
        fit.standardised_net_survival(times=5, standard={0: 1, 105: 3})


@pytest.mark.thorough
def test_a_fit_with_background_in_days_and_a_saved_fit_give_the_same_measures(registry, tmp_path):
    patients, population = registry
    fit = ss.registry.excess_hazard(*registry, "age", **DATES, df=2, where="treated")
    expected = fit.life_expectancy(tau=10, group_by="sex").table
    options = {"background": "rate / 365.25", "distribution": "spline", "df": 2, "where": "treated"}
    in_days = ss.parametric(with_rates(*registry), "days", "died", "age", **options)
    found = ss.registry.life_expectancy(
        in_days, tau=3652.5, group_by="sex", population=population, **PLACE, unit="days"
    )
    assert_close(found.table["loss"] / 365.25, expected["loss"], 1e-7)
    fit.save(tmp_path / "model.json")
    loaded, rows = ss.load(tmp_path / "model.json"), patients.filter("treated")
    found = ss.registry.life_expectancy(loaded, rows, tau=10, group_by="sex", population=population, **PLACE)
    assert_columns(found.table, expected, SAME)
    with pytest.raises(ss.DataError, match="Give unit"):
        ss.registry.life_expectancy(in_days, population=population, **PLACE)
    with pytest.raises(ss.DataError, match="Give population"):
        ss.registry.crude_probabilities(loaded, rows, times=1)


@pytest.mark.thorough
def test_a_pickled_fit_keeps_what_places_its_patients_and_no_other_column(registry):
    fit = ss.registry.excess_hazard(*registry, "age", **DATES, df=1)
    copy = pickle.loads(pickle.dumps(fit))
    assert_columns(copy.life_expectancy(tau=1).table, fit.life_expectancy(tau=1).table, SAME)
    with pytest.raises(ss.DataError, match="no column 'bmi'"):
        copy.residuals("dfbeta", keys="bmi")


@pytest.mark.thorough
def test_rates_in_the_wrong_unit_are_doubted(registry):
    with pytest.warns(ss.FitWarning) as caught:
        ss.parametric(with_rates(*registry), "days", "died", background="rate")
    assert any("per unit of time" in str(each.message) for each in caught)


def test_what_needs_all_the_deaths_is_refused(registry):
    fit = ss.registry.excess_hazard(*registry, "age", **DATES, df=1)
    for call in (fit.residuals, fit.concordance, lambda: fit.brier_score(times=1), fit.goodness_of_fit):
        with pytest.raises(ss.DataError, match="excess hazard alone"):
            call()
    with pytest.raises(ss.DataError, match="not a cure model"):
        fit.cure_fraction()
    with pytest.raises(ss.DataError, match="needs a model of the excess hazard"):
        ss.registry.standardised_net_survival(ss.parametric(simulated(), "time", "event"), times=1)


@pytest.mark.parametrize(
    ("kept", "message"), [(pl.col("sex") == "F", "no rows for sex = M"), (pl.col("year") > 2012, "no row for sex")]
)
def test_a_rate_that_is_missing_is_an_error(registry, kept, message):
    with pytest.raises(ss.DataError, match=message):
        ss.registry.excess_hazard(registry[0], registry[1].filter(kept), **DATES)


def test_a_cure_models_latency_is_assigned_with_its_group():
    fit = ss.cure(simulated(), "time", "cause = 1", "z", latency="z")
    expected = fit.survival({"z": [0, 1]}, 10).pl()
    assert_columns(fit.adjusted_curves(group_by="z", times=10).table, expected, SAME)


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_the_doors_give_pythons_answers(registry, door):
    patients, population = registry
    model = {"population": population, "formula": "age + treated", **DATES, "df": 2}
    fit = ss.registry.excess_hazard(patients, **model)
    assert_columns(through(door, "excess-hazard", patients, **model), fit.table, SAME)
    stored = through(door, "fit", patients, **model, model="excess_hazard")
    measures = {
        "net-survival": ("standardised_net_survival", {"times": [1.0, 5.0], "standard": "icss1"}),
        "crude-probabilities": ("crude_probabilities", {"times": [5.0]}),
        "life-expectancy": ("life_expectancy", {"method": "direct"}),
    }
    for verb, (method, options) in measures.items():
        options["group_by"] = "treated"
        expected = getattr(fit, method)(**options).table.drop("treated")
        assert_columns(through(door, f"excess-{verb}", patients, **model, **options), expected, SAME)
        place = (
            {"birth": "birth", "start": "diagnosis"} if verb == "net-survival" else {"population": population, **PLACE}
        )
        found = through(door, f"model-{method.replace('_', '-')}", patients, models=stored, **place, **options)
        assert_columns(found, expected, SAME)
