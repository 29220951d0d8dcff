"""The tutorial's excess-hazard analysis on real data: Dickman's Finnish colon cancer patients, against rstpm2."""

import functools

import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.reference import reference_path

pytestmark = pytest.mark.thorough

FOLLOW_UP = {"time": "surv_mm / 12", "event": "status IN (1, 2)", "age": "age", "year": "yydx", "match": "sex"}


def files():
    return reference_path("finnish_colon.csv"), reference_path("popmort.dta")


@functools.cache
def fitted():
    formula, shape = "I(stage == 3) + I(age >= 75) + year8594", {"df": 4, "varying": "I(stage == 3)", "varying_df": 2}
    return ss.registry.excess_hazard(*files(), formula, **FOLLOW_UP, **shape, years=10)


def test_the_fit_and_its_standardised_net_survival_are_rstpm2s():
    fit, answer = fitted(), r_answers("finnish")
    assert_close(fit.loglik, answer["loglik"])
    assert_columns(
        fit.table[2:4], {name: [answer[name]["old"], answer[name]["year8594"]] for name in ("coef", "std_err")}
    )
    assert_columns(fit.standardised_net_survival(times=5).table.rename({"survival": "Estimate"}), answer["net"])


def test_crude_probabilities_and_life_expectancy_are_the_integrals_of_rstpm2s_curves():
    fit, answer = fitted(), r_answers("finnish")
    crude = fit.crude_probabilities(times=5, group_by="stage = 3").table
    for outcome, expected in answer["crude"].items():
        assert_close(crude.filter(outcome=outcome)["probability"], expected, 1e-5)
    assert_columns(fit.life_expectancy(tau=30, group_by="stage = 3").table, answer["life"], 1e-5)


def test_the_model_is_near_pohar_permes_estimate():
    by_model = fitted().standardised_net_survival(times=[1, 5], group_by="stage = 3").table
    plain = ss.registry.net_survival(*files(), **FOLLOW_UP, group_by="stage = 3").at([1, 5])
    assert_close(by_model["survival"], plain["survival"], rtol=0, atol=0.02)
