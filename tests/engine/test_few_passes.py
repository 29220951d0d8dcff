"""Searches that spare passes over the rows must end where plain fits say that they should."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2

import survsql as ss
from survsql.engine import tuning
from survsql.models.cox.likelihood import PartialLikelihood
from tests.support.compare import assert_close


def cohort(n, effect):
    random = np.random.default_rng(5)
    x, z = random.gamma(3, size=n), random.normal(size=n)
    death = random.exponential(300, n) / np.exp(effect(x) + 0.3 * z)
    return pl.DataFrame({"t": np.ceil(np.minimum(death, 400)), "e": death < 400, "x": x, "z": z})


@pytest.fixture
def evaluations(monkeypatch):
    calls, evaluate = [], PartialLikelihood._evaluate
    monkeypatch.setattr(PartialLikelihood, "_evaluate", lambda *given: calls.append(1) or evaluate(*given))
    return calls


@pytest.mark.parametrize(("n", "most"), [(60, 8), (20_000, 4)])
def test_the_likelihood_has_fallen_by_the_critical_value_at_a_profile_limit(n, most, evaluations):
    rows = cohort(n, np.log)
    fit = ss.cox(rows, "t", "e", "x + z")
    evaluations.clear()
    limits = np.log(fit.profile_limits("x").table.select("lower", "upper").row(0))
    assert len(evaluations) <= most
    held = [ss.cox(rows.with_columns(o=limit * pl.col("x")), "t", "e", "z", offset="o") for limit in limits]
    assert_close([2 * (fit.loglik - each.loglik) for each in held], [chi2.ppf(0.95, 1)] * 2, 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "effect", [lambda x: np.sin(x / 2), pytest.param(lambda x: 0.1 * x, marks=pytest.mark.thorough)]
)
def test_the_best_powers_are_those_of_fitting_every_function(effect):
    rows = cohort(4_000, effect)
    x, powers = rows["x"].to_numpy(), (-2, -1, -0.5, 0, 0.5, 1, 2, 3)
    table = ss.selection.fractional_polynomial(ss.cox(rows, "t", "e", "x + z"), "x").table

    def loglik(chosen):
        columns = [x**power if power else np.log(x) for power in chosen]
        columns[-1] = columns[-1] * (np.log(x) if len(set(chosen)) < len(chosen) else 1)
        named = dict(zip("ab", columns, strict=False))
        return ss.cox(rows.with_columns(**named), "t", "e", ["z", *named]).loglik

    for degree in (1, 2):
        found = {chosen: loglik(chosen) for chosen in itertools.combinations_with_replacement(powers, degree)}
        best = max(found, key=found.get)
        assert table.select("power_1", "power_2").row(degree + 1)[:degree] == best
        assert_close(table["loglik"][degree + 1], found[best], 1e-10)


def test_each_block_of_rows_gets_the_area_under_its_own_curves(monkeypatch):
    rows = cohort(2_000, np.log).with_columns(site=pl.int_range(2_000) % 2)
    fit = ss.cox(rows, "t", "e", "x + z", strata="site")
    monkeypatch.setattr(tuning, "BLOCK_ROWS", 500)
    means = fit.restricted_mean(rows, tau=100).pl()
    curves = fit.survival(rows.tail(20), times=range(100)).pl()["survival"].to_numpy().reshape(20, 100)
    assert_close(means["mean"].tail(20), curves.sum(axis=1), 1e-10)
    assert_close(means["std_err"].tail(20), fit.restricted_mean(rows.tail(20), tau=100).pl()["std_err"], 1e-9)
