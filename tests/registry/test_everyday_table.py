"""The life table of relative survival, expected and conditional survival, crude probabilities and the rank test."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.reference import reference_path

DATES = {"birth": "birth", "start": "start", "end": "end", "event": "died", "match": "sex"}
PLACED = {"age": "age + 10 + id / 121", "year": "2000 + id / 23", "match": "z"}
FOLLOWED = PLACED | {"time": "ceil(exact * 40) / 365.25"}
TIMES, DAY = [0.5, 1, 3, 5], 1 / 365.25
FLAT = pl.DataFrame({"year": range(2000, 2020), "rate": 0.1}).join(pl.DataFrame({"age": range(100)}), how="cross")


@pytest.fixture(scope="module")
def rates():
    """Those of tests/r/parts/relative.R."""
    age, year, z = (axis.ravel() for axis in np.meshgrid(np.arange(111), np.arange(2000, 2016), [0, 1]))
    rate = 1e-4 * np.exp(0.075 * age) * (1 + 0.2 * ((age + year) % 2)) * (1 + 0.3 * z)
    return pl.DataFrame({"age": age, "year": year, "z": z, "rate": rate})


# Localised colon cancer in men, as Paul Dickman's "Life table estimation of relative survival with strs" prints it.
STRS = pl.DataFrame(
    [
        (2620, 328, 0, 0.8748, 0.9470, 0.9238, 0.8748, 0.9470, 0.9238, 0.9098, 0.9366),
        (2292, 229, 166, 0.8963, 0.9483, 0.9452, 0.7841, 0.8980, 0.8732, 0.8549, 0.8904),
        (1319, 113, 104, 0.9108, 0.9428, 0.9660, 0.5845, 0.7576, 0.7715, 0.7444, 0.7977),
        (535, 33, 58, 0.9348, 0.9365, 0.9981, 0.3847, 0.5537, 0.6948, 0.6538, 0.7357),
    ],
    [
        *("n_risk", "n_event", "n_censor", "interval_observed", "interval_expected", "interval_relative"),
        *("observed", "expected", "relative", "lower", "upper"),
    ],
    orient="row",
)


def test_the_life_table_that_strs_prints():
    files = reference_path("finnish_colon.csv"), reference_path("popmort.dta")
    columns = {"time": "surv_mm / 12", "event": "status IN (1, 2)", "age": "age", "year": "yydx", "match": "sex"}
    table = ss.registry.relative_survival(*files, **columns, breaks=range(11), group_by="sex", where="stage = 1").table
    assert_columns(table[[0, 1, 4, 9]], STRS, rtol=0, atol=5e-5)
    assert_columns(table[[14]], {"sex": 2, "relative": 0.7828, "lower": 0.7617, "upper": 0.8032}, rtol=0, atol=5e-5)


FIVE = pl.DataFrame(
    {"t": [0.25, 0.5, 1.0, 3.0, 4.0], "e": [1, 0, 0, 1, 0], "age": 60, "year": 2001, "late": [0] * 4 + [1]}
)
OF_FIVE = {"time": "t", "event": "e", "age": "age", "year": "year"}


def test_unequal_intervals_by_algebra():
    """Leaving at a break is no withdrawal, and an interval longer than a year moves on to each year's rate."""
    rates = FLAT.with_columns(rate=pl.col("age") / 1000)
    table = ss.registry.relative_survival(FIVE, rates, **OF_FIVE, breaks=[0, 0.5, 3, 4.5, 6], conf_type="plain").table
    observed, hazards = np.array([0.8, 0.8 * 0.6, 0.8 * 0.6]), np.array([0.03, 0.06 + 0.061 + 0.031, 0.063 + 0.032])
    counts = {"n_risk": [5, 3, 1], "n_event": [1, 1, 0], "n_censor": [0, 1, 1], "person_years": [2.25, 5.5, 1]}
    relative, greenwood = observed * np.exp(hazards.cumsum()), np.cumsum([1 / 20, 1 / (2.5 * 1.5), 0])
    expected = {"observed": observed, "interval_expected": np.exp(-hazards), "relative": relative}
    assert_columns(table[:3], counts | expected | {"std_err": relative * np.sqrt(greenwood)}, SAME)
    assert table.select("n_risk", "relative", "lower").row(3) == (0, None, None)


def test_with_late_entry_the_life_table_uses_death_rates():
    table = ss.registry.relative_survival(FIVE, FLAT, **OF_FIVE, entry="late", breaks=[0, 1, 3]).table
    hazards = np.array([1 / 2.75, 2 / 4])
    relative = np.exp([0.1, 0.3] - hazards.cumsum())
    assert_columns(table, {"n_risk": [4, 2], "relative": relative, "std_err": relative * np.hypot.accumulate(hazards)})


def test_weights_and_margins_in_the_life_table(patients, population):
    repeated = patients[np.repeat(np.arange(patients.height), patients["w"])]
    table = ss.registry.relative_survival(
        patients, population, **DATES, weights="w", group_by="site", margins=True
    ).table
    assert_columns(table[-5:], ss.registry.relative_survival(repeated, population, **DATES).table, SAME)


@pytest.mark.parametrize("method", ["ederer", "hakulinen", "conditional"])
def test_expected_survival_is_that_of_survexp(rates, method):
    options = (PLACED if method == "ederer" else FOLLOWED) | {"method": method, "times": TIMES, "group_by": "arm"}
    expected = r_answers("relative")[method]
    assert_columns(ss.registry.expected_survival(simulated(), rates, **options, width=DAY).table, expected)
    assert_columns(ss.registry.expected_survival(simulated(), rates, **options).table, expected, 1e-4)


def test_expected_survival_from_dates_and_beyond_the_follow_up(patients):
    options = {"birth": "birth", "start": "start", "times": [0, 2.3, 7]}
    found = ss.registry.expected_survival(patients, FLAT, **options)
    assert_columns(found.table, {"survival": np.exp([0, -0.23, -0.7]), "n_risk": [150] * 3}, SAME)
    found = ss.registry.expected_survival(patients, FLAT, **options, end="end", method="conditional")
    assert_close(found.table["survival"], [1, np.exp(-0.23), None], SAME)


@pytest.mark.parametrize("method", ["pohar-perme", "ederer2"])
def test_conditional_survival_is_a_ratio(patients, population, method):
    whole = ss.registry.net_survival(patients, population, **DATES, method=method, years=4).at([1.5, 4])
    later = ss.registry.net_survival(patients, population, **DATES, method=method, years=2.5, after=1.5)
    ratios = {name: whole[name][1] / whole[name][0] for name in ("survival", "observed", "expected")}
    std_err = ratios["survival"] * np.sqrt(((whole["std_err"] / whole["survival"]) ** 2).diff()[1])
    assert_columns(later.at(2.5), ratios | {"std_err": std_err, "n_event": whole["n_event"][1]}, SAME)
    assert "after surviving 1.5 years" in repr(later)


def test_the_errors_of_crude_probabilities_are_those_of_the_delta_method():
    deaths, years = np.array([1, 0, 1]), np.array([3.75, 2, 2])

    def crude(hazards):
        lived = -np.diff(np.exp(-np.cumsum([0, *(hazards * [1, 1, 0.5])]))) / hazards
        return np.array([lived @ (hazards - 0.1), lived.sum() * 0.1])

    hazards = deaths / years + np.array([0, 1e-7, 0])  # the formula above divides by each
    slopes = np.array([crude(hazards + 1e-20j * step).imag / 1e-20 for step in np.eye(3)])
    table = ss.registry.net_survival(FIVE, FLAT, **OF_FIVE, years=3, width=1).crude(2.5).table
    assert_columns(table, {"probability": crude(hazards), "std_err": np.sqrt(deaths / years**2 @ slopes**2)})


def test_crude_probabilities_and_the_test_agree_with_relsurv(rates):
    """The definitions differ a little. At a death, relsurv multiplies survival by 1 - 1/n, where we have exp(-1/n)."""
    answers, options = r_answers("relative"), FOLLOWED | {"event": "event", "years": 7, "width": DAY}
    net = ss.registry.net_survival(simulated(), rates, **options, group_by="arm", margins=True)
    crude = net.crude(TIMES).table.filter(pl.col("arm").is_null())
    stratified = ss.registry.net_survival(simulated(), rates, **options, group_by="arm", standard={0: 1, 65: 1}).test()
    for cause, expected in answers["crude"].items():
        assert_close(crude.filter(cause=cause)["probability"], expected["probability"], rtol=0.01)
        assert_close(crude.filter(cause=cause)["std_err"], expected["std_err"], rtol=0.025)
    assert_close([net.test().statistic, stratified.statistic], [answers["test"], answers["stratified_test"]], rtol=2e-4)


def test_with_no_other_deaths_the_test_is_the_robust_score_test_of_equal_rates():
    rows = pl.DataFrame(
        {"t": [1.0] * 10, "e": [1, 1, 1, 0, 1, 0, 0, 0, 0, 0], "age": 60, "year": 2001, "g": [0] * 4 + [1] * 6}
    )
    test = ss.registry.net_survival(rows, FLAT.with_columns(rate=0), **OF_FIVE, years=1, width=1, group_by="g").test()
    assert_columns(test.table, {"excess": [3, 1], "expected_excess": [1.6, 2.4]}, SAME)
    assert_close([test.statistic, test.df], [1.4**2 / (3 * 0.6**2 + 0.4**2), 1], SAME)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.registry.net_survival(FIVE, FLAT, **OF_FIVE).test(), "two or more groups"),
        (lambda: ss.registry.net_survival(FIVE, FLAT, **OF_FIVE, after=-1), "after must be"),
        (lambda: ss.registry.net_survival(FIVE, FLAT, **OF_FIVE, after=4), "No one is followed .* after"),
        (lambda: ss.registry.relative_survival(FIVE, FLAT, **OF_FIVE, breaks=[0, 2, 1]), "increasing years"),
        (lambda: ss.registry.relative_survival(FIVE, FLAT, **OF_FIVE, period=(1990, 1991)), "No one is followed"),
        (lambda: ss.registry.relative_survival(FIVE, FLAT.filter(pl.col("age") != 62), **OF_FIVE), "age = 62"),
        (lambda: ss.registry.expected_survival(FIVE, FLAT, age="age", year="year", times=365), "times must be years"),
        (lambda: ss.registry.expected_survival(FIVE, FLAT, age="age", times=1), "Give year"),
        (lambda: ss.registry.expected_survival(FIVE, FLAT, age="age", times=1, method="hakulinen"), "the follow-up"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ss.DataError, match=message):
        call()
