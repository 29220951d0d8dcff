"""Robust rank tests, MaxCombo, one-sided tests and the worksheet."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

import survsql as ss
from survsql.curves.comparing import rank_counts
from survsql.numerics.normal_maximum import maximum_tail
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.doors import through

ROBUST = {
    "sampled": ("time", {"sampling_weights": "sw"}),
    "clustered": ("time", {"strata": "site", "cluster": "id"}),
    "late_entry": ("exact", {"strata": "site", "entry": "entry", "sampling_weights": "sw"}),
    "everything": (
        "time",
        {"strata": "site", "entry": "entry", "weights": "w", "sampling_weights": "sw", "cluster": "id"},
    ),
    "repeated": ("time", {"weights": "w", "sampling_weights": "sw"}),
}
BOTH = {"sampling_weights": "sw", "cluster": "id"}


def in_r(name):
    return r_answers("rank_options")[name]


def two_arms(without="b", **options):
    return ss.logrank(simulated().filter(pl.col("arm") != without), "time", "event", "arm", **options)


def test_windows_and_the_sweep_agree(any_blocks, monkeypatch):
    def both():
        test = ss.logrank(simulated(), "time", "event", "arm", strata="site", entry="entry", weights="w")
        return test, ss.gray_test(simulated(), "time", "cause", "arm", strata="site")

    windowed, gray = both()
    monkeypatch.setattr(rank_counts, "MOST_WINDOWED", 0)
    swept, swept_gray = both()
    assert "_surv_logrank_steps('numbered')" in windowed.sql
    assert "_surv_logrank_steps" not in swept.sql
    assert_columns(windowed.table, swept.table, SAME)
    assert_columns(windowed.worksheet().table, swept.worksheet().table, SAME)
    assert_columns(gray.table, swept_gray.table, SAME)


@pytest.mark.parametrize("name", ROBUST)
def test_the_robust_test_is_the_robust_score_test(name, any_blocks):
    time, options = ROBUST[name]
    assert_close(ss.logrank(simulated(), time, "event", "arm", **options).statistic, in_r("robust")[name])


def test_a_weighted_robust_test_agrees_with_survey():
    test = ss.logrank(simulated(), "exact", "event", "z", sampling_weights="sw", method="fleming-harrington", rho=1)
    # survey takes the squares about their mean, and multiplies them by n / (n - 1).
    assert_close(test.statistic * 399 / (400 - test.statistic), in_r("robust")["survey"])


def test_robust_pairs_trends_and_causes():
    test = pickle.loads(pickle.dumps(ss.logrank(simulated(), "time", "event", "arm", **BOTH)))
    assert_close(test.pairwise().table["statistic"][1], in_r("robust")["pair"])
    assert_close(two_arms(**BOTH).trend([0, 1]).table["statistic"], in_r("robust")["pair"])
    assert_close(two_arms(method="maxcombo", **BOTH).components().table["z"][0] ** 2, in_r("robust")["pair"])
    causes = ss.gray_test(simulated(), "time", "cause", "arm", hazard="cause-specific", **BOTH)
    assert_close(causes.table["statistic"][1], in_r("robust")["cause"])


def test_clusters_that_do_not_fit_in_memory_are_taken_in_turn(tiny_blocks):
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"t": random.integers(1, 9, 3000), "g": random.integers(0, 2, 3000)}).with_row_index("id")
    alone = ss.logrank(rows, "t", "true", "g", sampling_weights="2")
    assert_close(ss.logrank(rows, "t", "true", "g", cluster="id").statistic, alone.statistic, SAME)


@pytest.mark.parametrize(("name", "cluster"), [("rows", None), ("clusters", "id")])
def test_robust_gray_agrees_with_numerical_derivatives(name, cluster, any_blocks):
    test = ss.gray_test(simulated(), "time", "cause", "arm", strata="z", sampling_weights="sw", cluster=cluster)
    assert_close(test.table["statistic"], in_r("gray")[name])


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize(("name", "without"), [("ac", "b"), ("bc", "a")])
def test_maxcombo_agrees_with_r(name, without, alternative):
    test, r = two_arms(without, method="maxcombo", alternative=alternative), in_r("maxcombo")[name]
    assert_close(test.components().table["z"], r["z"])
    assert_close(test.p_value, r["p"][alternative], atol=5e-6)  # R's is a Monte Carlo integral
    assert f"{test.z:.5g}" in repr(test)


@pytest.mark.parametrize("value", [-1.5, 0, 0.7, 3, 12])
def test_the_maximum_of_equally_correlated_normals(value):
    def beyond(common):
        return stats.norm.pdf(common) * -np.expm1(3 * stats.norm.logcdf((value - 0.8**0.5 * common) / 0.2**0.5))

    expected = integrate.quad(beyond, -10, 20, points=[value], epsabs=0)[0]
    assert_close(maximum_tail(0.8 + 0.2 * np.eye(3), value, absolute=False), expected, atol=0)


def test_maxcombo_at_one_event_time_is_the_logrank_test():
    rows = pl.DataFrame({"t": [1, 1, 1, 2, 2, 2], "e": [1, 1, 1, 0, 0, 0], "g": [0, 0, 1, 0, 1, 1]})
    assert_close(ss.logrank(rows, "t", "e", "g", method="maxcombo").p_value, ss.logrank(rows, "t", "e", "g").p_value)


@pytest.mark.thorough
def test_maxcombo_keeps_its_size():
    random, trials, n = np.random.default_rng(1), 1000, 200
    found = np.zeros((trials, 2))
    for trial in range(trials):
        failure, censoring = random.exponential(1, n), random.uniform(0, 3, n)
        rows = pl.DataFrame({"t": np.minimum(failure, censoring), "e": failure < censoring, "g": np.arange(n) % 2})
        test = ss.logrank(rows, "t", "e", "g", method="maxcombo")
        found[trial] = test.p_value, test.components().table["p_value"].min()
    size, unadjusted = (found < 0.05).mean(axis=0)
    print(size, unadjusted)
    assert abs(size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / trials) < unadjusted - 0.05


def test_one_sided_tests_follow_the_reference():
    both = two_arms("c")  # b does worse than a
    assert both.z > 0
    assert_close(two_arms("c", alternative="greater").p_value, both.p_value / 2, SAME)
    assert_close(two_arms("c", alternative="less").p_value, 1 - both.p_value / 2, SAME)
    turned = two_arms("c", alternative="less", reference="b")
    assert_close([turned.z, turned.p_value], [-both.z, both.p_value / 2], SAME)
    assert turned.hazard_ratios().table["versus"].to_list() == ["b"]
    assert "for a against b; one-sided (less)" in repr(turned)
    assert_close(both.trend([1, 0], alternative="less").table["p_value"], both.p_value / 2, SAME)


def test_the_worksheet_by_algebra():
    rows = pl.DataFrame({"t": [4, 1, 3, 2], "e": [0, 1, 1, 1], "time": list("baab")})
    sheet = ss.logrank(rows, "t", "e", "time", method="wilcoxon").worksheet().table.filter(time_group="a")
    expected = {"time": [1, 2, 3], "n_risk": [2, 1, 1], "observed": [1, 0, 1], "expected": [1 / 2, 1 / 3, 1 / 2]}
    assert_columns(sheet, expected | {"variance": [1 / 4, 2 / 9, 1 / 4], "weight": [4, 3, 2]}, SAME)


def test_sums_by_stratum_agree_with_r(any_blocks):
    table = ss.logrank(simulated(), "time", "event", "arm", strata="site").by_stratum().table
    assert_columns(table, in_r("strata") | {"site": np.repeat(["north", "south", "west"], 3).tolist()})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_arms("", method="maxcombo"), "MaxCombo is for two groups, and there are 3"),
        (lambda: two_arms("", alternative="less"), "one-sided test is for two groups"),
        (lambda: two_arms(alternative="smaller"), "alternative"),
        (lambda: two_arms(cluster="arm"), "many more clusters than groups"),
        (lambda: two_arms(cluster="id", conservative=True), "does not hold"),
        (lambda: two_arms(sampling_weights="sw", method="peto-prentice"), "scale of sampling_weights"),
        (lambda: two_arms(cluster="id").hazard_ratios(), "Use cox"),
        (lambda: two_arms(method="maxcombo").trend([0, 1]), "needs one weight"),
        (lambda: two_arms().components(), "Only method='maxcombo'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ss.DataError, match=message):
        call()


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.parametrize(
    ("verb", "options", "columns"),
    [
        ("logrank", {"method": "maxcombo", "alternative": "less", "reference": 1, **BOTH}, "statistic p_value"),
        ("logrank", {"sampling_weights": "sw", "survived_to": 10}, "n statistic"),
        ("logrank-worksheet", {"strata": "site"}, "grp time n_risk observed expected variance weight"),
        ("logrank-by-stratum", {}, "grp observed ratio"),
        ("logrank-components", {"method": "maxcombo"}, "rho gamma z p_value"),
    ],
)
def test_doors(door, verb, options, columns):
    given = {"time": "time", "event": "event", "group_by": "late", **options}
    rows = simulated().rename({"z": "late"})
    expected = through("python", verb, rows, **given).select(columns.split())
    assert_columns(through(door, verb, rows, **given), expected, SAME)


def test_sql_names_the_stratum():
    table = through("sql", "logrank-by-stratum", simulated(), time="time", event="event", group_by="z", strata="site")
    assert table["stratum"].to_list() == ["north", "north", "south", "south", "west", "west"]


@pytest.mark.parametrize("door", ["python", *(pytest.param(d, marks=pytest.mark.thorough) for d in ("sql", "cli"))])
def test_landmarks_agree_with_r(door):
    given, expected = {"time": "time", "event": "event", "survived_to": 10}, in_r("landmark")
    assert_close(through(door, "logrank", simulated(), **given, group_by="arm")["statistic"][0], expected["logrank"])
    assert_close(through(door, "cox", simulated(), **given, entry="entry", formula="x + z")["coef"], expected["cox"])
    table = through(door, "parametric", simulated(), **given, formula="x + z", distribution="exponential")
    assert_close(table["coef"], expected["exponential"])


@pytest.mark.parametrize("door", ["python", *(pytest.param(d, marks=pytest.mark.thorough) for d in ("sql", "cli"))])
def test_an_r_by_c_table_agrees_with_r(door):
    table, expected = (
        through(door, "contingency-table", simulated(), outcome="cause", group_by="arm"),
        in_r("contingency"),
    )
    assert table["outcome"].to_list() == [0, 1, 2] * 3
    assert_close(table["expected"], expected["expected"])
    found = table.select("statistic", "likelihood_ratio", "df").row(0)
    assert_close(found, [expected["pearson"], expected["likelihood_ratio"], 4])


def test_an_r_by_c_table_of_few_counts_has_its_empty_cells_and_a_warning():
    counts = pl.DataFrame({"g": list("aab"), "y": list("uvv"), "n": [2, 1, 3]})
    with pytest.warns(ss.DataWarning, match="4 of the 4 cells expect fewer than 5"):
        found = ss.contingency_table(counts, "y", "g", weights="n")
    assert found.table["observed"].to_list() == [2, 1, 0, 3]
    assert_close(found.statistic, 6 * (2 * 3 - 0) ** 2 / (3 * 3 * 2 * 4), SAME)
    with pytest.raises(ss.DataError, match="needs 2 or more groups and outcomes"):
        ss.contingency_table(counts, "n > 0", "g")
