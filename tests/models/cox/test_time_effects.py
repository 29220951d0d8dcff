"""Effects that vary with time, against R's tt() and against the likelihood written out."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize_scalar

import survsql as ss
from survsql.numerics import chebyshev
from tests.support.compare import SAME, assert_close
from tests.support.data import B, dataset, r_answers, simulated
from tests.support.printed import counted, fitted, two_arms
from tests.support.reference import entries, reference_data, reproduces

CASES = {
    "log": ("time", "x + z", {}, {"terms": "x"}),
    "identity": ("exact", "x + age", {}, {"transform": "identity"}),
    "inverse": ("exact", "x + z", {}, {"terms": "z", "transform": "inverse"}),
    "step": ("time", "x + z", {"ties": "breslow"}, {"terms": "x", "breaks": 10, "closed": "left"}),
    "everything": ("time", "x + z", {"entry": "entry", "strata": "site", "offset": "off", "weights": "w"}, {}),
    "clustered": (
        "time",
        "x + z",
        {"entry": "entry", "strata": "site", "cluster": "id", "sampling_weights": "sw"},
        {"terms": "x", "transform": "sqrt"},
    ),
    "sampled": (
        "exact",
        "x + z",
        {"entry": "entry", "sampling_weights": "sw"},
        {"terms": "x", "transform": "identity"},
    ),
    "periods": ("time", "x + z", {"entry": "entry", "cluster": "id"}, {"breaks": [8, 20]}),
}


def assert_as_r(fit, name):
    expected = r_answers("time")[name]
    assert fit.converged
    assert_close(fit.table["coef"], expected["coef"])
    assert_close(fit.covariance, expected["covariance"])
    assert_close(fit.loglik, expected["loglik"], SAME)


@pytest.mark.parametrize("name", CASES)
def test_equals_r(name, any_blocks):
    time, formula, options, shape = CASES[name]
    assert_as_r(ss.cox(simulated(), time, "event", formula, **options).time_effects(**shape), name)


def test_any_function_of_time():
    fit = ss.cox(dataset("veteran"), "time", "status", "trt + prior + karno")
    assert_as_r(fit.time_effects("karno", transform=lambda t: np.log(t + 20)), "veteran")
    fit = ss.cox(simulated(), "time", "event", "x + z", ties="breslow")
    assert_as_r(fit.time_effects("x", transform=lambda t: t >= 10), "step")


@pytest.mark.parametrize("rate", [0.01, 0.5, 3.0])
def test_the_interpolation_keeps_its_bound(rate):
    m, u = chebyshev.nodes_for_exponential(rate, 1e-9), np.linspace(-1, 1, 501)
    assert_close(chebyshev.lagrange_weights(u, m) @ np.exp(rate * chebyshev.nodes(m)), np.exp(rate * u), 1e-9, 0)


@pytest.mark.parametrize("parameters", [[0.3, -0.2, 0.01], [-2.0, 0.5, 0.25]], ids=["one panel", "many panels"])
def test_the_likelihood_and_its_derivatives(parameters):
    data, parameters = simulated(), np.array(parameters)
    x, z, entry, time, event = (data[name].to_numpy() for name in ("x", "z", "entry", "exact", "event"))
    at = time[event == 1, None]
    log_risk = x * (parameters[0] + parameters[2] * at) + z * parameters[1]
    written_out = log_risk[time == at].sum() - np.log((np.exp(log_risk) * ((entry < at) & (at <= time))).sum(1)).sum()
    fit = ss.cox(data, "exact", "event", "x + z", entry="entry").time_effects("x", transform="identity")
    with fit._state.problem() as likelihood:
        here = likelihood.evaluate(parameters)
        pairs = [(likelihood.evaluate(parameters + h), likelihood.evaluate(parameters - h)) for h in 1e-5 * np.eye(3)]
    assert_close(here.loglik, written_out, 1e-11)
    assert_close(here.score, [(up.loglik - down.loglik) / 2e-5 for up, down in pairs])
    assert_close(here.information, [(down.score - up.score) / 2e-5 for up, down in pairs], 1e-5)


def test_the_ratio_over_time_and_the_test():
    fit = ss.cox(simulated(), "time", "event", "x + z")
    varying, expected = fit.time_effects("x"), r_answers("time")["log"]
    weights = np.array([[1, 0, np.log(2)], [1, 0, np.log(30)]])
    found = varying.at([0, 2, 30])
    assert_close(found["coef"], [None, *weights @ expected["coef"]])
    assert_close(found["std_err"], [None, *np.sqrt(np.diag(weights @ expected["covariance"] @ weights.T))])
    assert_close(varying.statistic, 2 * (expected["loglik"] - fit.loglik))
    assert_close(varying.tests(against=fit).table["statistic"][0], varying.statistic)
    assert varying.term_tests().table["term"].to_list() == varying.terms == ["x", "z", "x:log(t)"]
    assert "against constant effects" in repr(varying)
    assert len(varying.plot().lines) == 2


def test_a_large_covariate_changes_nothing():
    plain, large = (ss.cox(B, "t", "e", text).time_effects().table for text in ("x", "I(x + 1e6)"))
    assert_close(large["coef"], plain["coef"])


def test_a_period_without_events_is_aliased():
    with pytest.warns(ss.FitWarning, match="aliased"):
        fit = ss.cox(B, "t", "e", "x").time_effects(breaks=[100])
    assert_close(fit.at([1, 200])["coef"], [0.775156450, None])
    assert (fit.df, fit.statistic) == (0, None)


@pytest.mark.parametrize("shape", [{"transform": "identity"}, {"breaks": [4]}])
def test_an_effect_that_flips_for_certain_is_infinite(shape):
    data = pl.DataFrame({"t": range(1, 11), "e": [1] * 8 + [0, 0], "x": [1, 1, 1, 1, 0, 0, 0, 0, 1, 0]})
    with pytest.warns(ss.FitWarning, match="infinite"):
        assert not ss.cox(data, "t", "e", "x").time_effects(**shape).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "y"}, "A term must be one of"),
        ({"transform": "km"}, "transform must be one of"),
        ({"transform": "log", "breaks": [2]}, "not both"),
        ({"transform": lambda t: 1.0}, "same length"),
        ({"breaks": [3, 2]}, "increasing"),
        ({"breaks": range(100)}, "the limit is 50"),
        ({}, "not finite at the event time 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.cox(B, "t - 1", "e", "x").time_effects(**options)


def test_a_changed_source_is_refused(tmp_path):
    B.write_parquet(path := tmp_path / "b.parquet")
    fit = ss.cox(path, "t", "e", "x")
    B[1:].write_parquet(path)
    with pytest.raises(ss.DataError, match="changed"):
        fit.time_effects()


def test_rossi_as_printed():
    fit = ss.cox(reference_data("rossi.csv"), "week", "arrest", "fin + age + wexp + prio")
    table = fit.time_effects(["age", "wexp"], transform="identity").table
    columns = {"coef": "coef", "exp_coef": "hazard_ratio", "se": "std_err", "z": "z", "p": "p_value"}
    b = table["coef"].to_numpy()
    ours = {key: table[name] for key, name in columns.items()} | {"sign_change_week_age_wexp": np.ceil(-b[1:3] / b[4:])}
    reproduces("rossi_cox_time_interactions", ours)


def test_rossi_needs_nothing_more():
    rows = ss.split_follow_up(reference_data("rossi.csv"), "week", "arrest", range(1, 52))
    fit = ss.cox(rows, "stop", "event", "fin + age + wexp + prio + age:stop + wexp:stop", entry="start")
    test = fit.ph_test("identity", method="correlation")
    reproduces("rossi_zph_time_interactions", {"global_chisq": test.statistic, "global_p": test.p_value})


def test_printed_ratios_by_period():
    """The book prints a fit without its data, so each period has two arms that give its printed coefficient."""
    given = entries()["mcp-7-period-hr"]["data"]
    coefs = given["beta"][0] + np.array([0, *given["beta"][1:]])
    # What one ratio for all periods costs the log-likelihood, for each event in an arm.
    cost = minimize_scalar(lambda common: 2 * np.log(np.cosh((common - coefs) / 2)).sum()).fun
    events = (given["loglik_non_ph"] - given["loglik_ph"]) / cost
    periods = [counted(two_arms(coef, events)).with_columns(start=3 * i, t=3 * i + 3) for i, coef in enumerate(coefs)]
    fit = fitted(ss.cox, pl.concat(periods), "x", entry="start", ties="breslow").time_effects(breaks=[3, 6, 9, 12, 15])
    assert fit.df == 5
    reproduces("mcp-7-period-hr", {"hr": fit.at(range(3, 19, 3))["hazard_ratio"], "lr": fit.statistic})


@pytest.mark.parametrize("options", [{"firth": True}, {"ties": "exact-marginal"}])
def test_other_likelihoods_are_refused(options):
    with pytest.raises(ss.DataError, match="time_effects"):
        ss.cox(B, "t // 2", "e", "x", **options).time_effects()
