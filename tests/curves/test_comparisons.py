import itertools
import math

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.curves.comparing.rank_sums import METHODS
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import dataset, r_answers, simulated
from tests.support.doors import DOORS, through
from tests.support.reference import entries, reference_data, reproduces

IN_PRINT = {
    "logrank": "logrank",
    "wilcoxon": "wilcoxon",
    "tarone_ware": "tarone-ware",
    "peto_prentice_bmdp": "peto-prentice",
}
CELLS = pl.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "o": [11, 13, 19, 12], "e": [17.3, 11.4, 13.5, 12.8]})


def cervical(group_by="treatment", **options):
    return ss.logrank(reference_data("cervical.csv"), "time", "status", group_by, **options)


def first(result):
    return result.table.row(0, named=True)


def ratio_of(test, reference="B", **options):
    row = first(test.hazard_ratios(reference=reference, **options))
    return {"hr": row["hazard_ratio"], "se_log_hr": row["std_err"], "ci": [row["lower"], row["upper"]]}


def test_printed_weighted_tests():
    small, ours = reference_data("table2_8.csv"), {}
    for key, method in (IN_PRINT | {"peto_prentice": "peto-prentice-predictable"}).items():
        test = ss.logrank(small, "time", "censor", "drug", method=method)
        ours |= {f"{key}.chisq": test.statistic, f"{key}.p": test.p_value}
    reproduces("t2_10_rank_small", ours)
    ages = "CASE WHEN age < 30 THEN 25 WHEN age < 35 THEN 32.5 WHEN age < 40 THEN 37.5 ELSE 47.5 END"
    tests = {
        key: ss.logrank(reference_data("hmohiv.csv"), "time", "censor", ages, method=m) for key, m in IN_PRINT.items()
    }
    reproduces("t2_14_rank_4groups", {key: test.statistic for key, test in tests.items()})
    reproduces("t2_15_trend", {key: first(test.trend())["statistic"] for key, test in tests.items()})


def weights_at_deaths(method):
    """With each death as a group, its score is its weight less the weighted hazard so far. That gives the weights."""
    rows = reference_data("cervical.csv")
    deaths = rows.filter(status=1)["time"].sort()
    test, weights, hazard = cervical("time * status", method=method), [], 0
    for time in deaths:
        score = first(test.trend([int(group == time) for group in (0, *deaths)]))["score"]
        n_risk = (rows["time"] >= time).sum()
        weights.append((score + hazard) / (1 - 1 / n_risk))
        hazard += weights[-1] / n_risk
    return np.array(weights)


def test_printed_weights():
    weights = [weights_at_deaths(method) for method in IN_PRINT.values()]
    ours = {"gehan_weights": weights[1], "peto_prentice_weights": weights[3], "weight_sums": [w.sum() for w in weights]}
    ours |= {name: [w[i] / w.sum() for w in weights] for name, i in (("relative_first", 0), ("relative_last", -1))}
    reproduces("mcp-10-weighted-logrank", ours)
    expected = entries()["mcp-10-weighted-logrank"]["not_printed"]["chisq"]
    assert_close([cervical(method=method).statistic for method in IN_PRINT.values()], expected)


def test_printed_hazard_ratios():
    test, usual = cervical(conservative=True), cervical()
    counts = test.table.select("observed", "expected").to_dict()
    reproduces("mcp-3-logrank-oe", {**counts, "chisq": test.statistic, "p": test.p_value, **ratio_of(test)})
    found = ratio_of(usual, method="mantel-haenszel")
    assert_close(found.pop("ci"), entries()["mcp-3-mantel-haenszel"]["not_printed"]["ci"])
    found |= {"V": first(usual.trend([1, 0]))["variance"], "chisq": usual.statistic, "log_hr": math.log(found["hr"])}
    reproduces("mcp-3-mantel-haenszel", found)
    medians = ss.kaplan_meier(reference_data("cervical.csv"), "time", "status", group_by="treatment").quantiles(0.5)
    reproduces("mcp-3-median-ratio", {"medians": medians["time"], **ratio_of(usual, method="medians")})


def test_printed_strata():
    test, rows = cervical(strata="stage", conservative=True), reference_data("cervical.csv")
    by_stage = {stage: ss.logrank(rows.filter(stage=stage), "time", "status", "treatment") for stage in ("IIb", "III")}
    ours = {f"expected_{stage}": part.table["expected"] for stage, part in by_stage.items()}
    ours |= {"V_IIb": first(by_stage["IIb"].trend([1, 0]))["variance"], "hr": ratio_of(test)["hr"]}
    reproduces("mcp-3-stratified", ours | {"chisq": test.statistic})


def test_printed_trends():
    test = cervical("age_group", conservative=True)
    ours = {
        **test.table[[2, 0, 1]].select("observed", "expected").to_dict(),
        "chisq": test.statistic,
        "p": test.p_value,
    }
    for name, scores in {"linear": (-1, 0, 1), "quadratic": (1, -2, 1)}.items():
        d, v, statistic, _, p = test.trend(dict(zip("YMS", scores, strict=True))).table.row(0)
        ours |= {f"{name}_D": d, f"{name}_V": v, f"{name}_chisq": statistic, f"{name}_p": p}
    reproduces("mcp-3-three-groups-trend", ours)
    ring = ss.logrank_from_counts(reference_data("vaginal_ring_oe.csv"), "observed", "expected", "score")
    d, v, statistic, _, p = ring.trend().table.row(0)
    reproduces("mcp-3-trend-ring", {"D": d, "V": v, "chisq": statistic, "p": p})
    # The printed totals differ by rounding, and a shift of the scores must not magnify that.
    assert_close(first(ring.trend([2001, 2002, 2003, 2004]))["statistic"], statistic, SAME)


def test_printed_counts():
    factors = ["frequency_hz", "stimulation = 'continuous'"]
    table = (
        ss.logrank_from_counts(reference_data("tens_factorial_oe.csv"), "observed", "expected", factors)
        .factorial()
        .table
    )
    reproduces(
        "mcp-3-factorial", table.select(effect="score", hr="hazard_ratio", chisq="statistic", p="p_value").to_dict()
    )
    counts = pl.DataFrame({**entries()["mcp-3-hr-from-oe"]["data"], "arm": ["A", "B"]})
    test = ss.logrank_from_counts(counts, "observed", "expected", "arm")
    found = ratio_of(test)
    reproduces("mcp-3-hr-from-oe", {"hr": found["hr"], "ci": found["ci"], "chisq": test.statistic, "p": test.p_value})


def test_printed_two_by_two():
    estimates = ss.two_by_two(reference_data("two_by_two.csv"), "diseased", "exposed", non_event="healthy").table[
        "estimate"
    ]
    reproduces("risk_and_odds_ratio", {"risk_ratio": estimates[1], "odds_ratio": estimates[2]})
    burns = reference_data("burns_2x2.csv")
    ratios, table = (
        ss.two_by_two(burns, "healed", "dressing", non_event="not_healed", reference=name).table
        for name in ("MEBO", "conventional")
    )
    _, difference, std_err, lower, upper, wald, _, p = table.row(0)
    ours = {"diff": difference, "se": std_err, "ci": [lower, upper], "z": wald**0.5, "p_z": p}
    ours |= {"rr": ratios["estimate"][1], "or": ratios["estimate"][2]}
    reproduces("mcp-1-burns", ours | {"chisq": table["statistic"][3], "lr": table["statistic"][4]})


@pytest.mark.parametrize("door", DOORS)
def test_two_by_two_from_rows(door):
    rows = pl.DataFrame({"e": [1, 0, 1, 0], "g": list("bbaa"), "w": [20, 80, 10, 90]})
    table = through(door, "two-by-two", rows, event="e", group_by="g", weights="w")
    errors = np.sqrt([0.16 / 100 + 0.09 / 100, 1 / 20 + 1 / 10 - 2 / 100, 1 / 20 + 1 / 80 + 1 / 10 + 1 / 90])
    assert_columns(table[:3], {"estimate": [0.1, 2, 2.25], "std_err": errors}, SAME)
    assert_close(table["upper"][1:3], np.array([2, 2.25]) * np.exp(1.959963984540054 * errors[1:]), SAME)


def test_two_by_two_with_an_empty_cell():
    counts = pl.DataFrame({"yes": [0, 5], "no": [10, 5], "g": [0, 1]})
    table = ss.two_by_two(counts, "yes", "g", non_event="no").table
    assert_columns(table[:3], {"estimate": [0.5, None, None], "std_err": [0.025**0.5, None, None]}, SAME)
    assert_close(table["statistic"][3], 20 / 3, SAME)


@pytest.mark.parametrize(("name", "rho"), [("logrank", 0), ("early", 1)])
def test_pairwise_agrees_with_r(name, rho, any_blocks):
    test = ss.logrank(
        dataset("veteran"), "time", "status", "celltype", strata="trt", method="fleming-harrington", rho=rho
    )
    r = r_answers("competing")["pairwise"][name]
    for adjust in ("holm", "bonferroni"):
        expected = {"statistic": r["statistic"], "p_value": r["p_value"], "p_adjusted": r[adjust]}
        assert_columns(test.pairwise(adjust=adjust).table, expected)


@pytest.mark.parametrize("options", [*({"method": method} for method in METHODS[1:5]), {"conservative": True}])
def test_a_pair_is_tested_on_its_own_rows(options, any_blocks):
    def test(rows):
        return ss.logrank(rows, "time", "event", "arm", strata="site", entry="entry", weights="w", **options)

    alone = [test(simulated().filter(pl.col("arm").is_in(pair))) for pair in itertools.combinations("abc", 2)]
    whole = test(simulated())
    expected = {"arm": list("aab"), "versus": list("bcc"), "statistic": [part.statistic for part in alone]}
    assert_columns(whole.pairwise().table, expected, SAME)
    ratios = [found.hazard_ratios(method="mantel-haenszel").table for found in (whole, *alone[:2])]
    assert_columns(ratios[0], pl.concat(ratios[1:]), SAME)


def test_pairs_that_never_meet_are_null_and_not_counted():
    rows = pl.DataFrame({"t": [1, 2, 3, 4, 5, 6], "g": list("abacbc"), "site": [1, 1, 1, 2, 2, 2]})
    table = ss.logrank(rows, "t", "true", "g", strata="site").pairwise().table
    assert table["df"].to_list() == [1, 0, 1]
    assert_close(table["p_adjusted"], [min(1, 2 * table["p_value"][0]), None, min(1, 2 * table["p_value"][0])], SAME)


def test_contrasts_that_span_the_groups_give_the_whole_test():
    test = ss.logrank(simulated(), "time", "event", "arm", method="tarone-ware")
    found = test.contrast([1, 2, 3], {"a": 1, "b": -2, "c": 1}, [0, 0, 1])
    assert_columns(found.table, {"statistic": test.statistic, "df": 2}, SAME)


def test_a_factorial_effect_is_the_test_of_the_pooled_cells():
    table = ss.logrank(simulated(), "time", "event", ["z", "x > 0"], strata="site").factorial().table
    pooled = [ss.logrank(simulated(), "time", "event", g, strata="site") for g in ("z", "x > 0", "(z = 1) = (x > 0)")]
    expected = {"statistic": [t.statistic for t in pooled], "hazard_ratio": [ratio_of(t, None)["hr"] for t in pooled]}
    assert_columns(table, expected, SAME)


def test_medians_are_those_of_kaplan_meier(any_blocks):
    options = {"group_by": "arm", "entry": "entry"}
    medians = ss.kaplan_meier(simulated(), "time", "event", **options).quantiles(0.5)["time"]
    found = ss.logrank(simulated(), "time", "event", **options).hazard_ratios(method="medians")
    assert_close(found.table["hazard_ratio"], medians[0] / medians[1:], SAME)
    rows = pl.DataFrame({"t": [1, 2, 3, 4, 2, 8, 1, 2, 3], "e": [1] * 7 + [0] * 2, "g": list("aaaabbccc")})
    found = ss.logrank(rows, "t", "e", "g").hazard_ratios(method="medians")
    assert_close(found.table["hazard_ratio"], [2.5 / 5, None], SAME)


@pytest.mark.parametrize("size", [1e7, 3e8, 7e9])
def test_a_tiny_group_beside_huge_ones_adds_one_degree_of_freedom(size):
    rows = simulated().with_columns(w=pl.when(pl.col("arm") == "c").then(1).otherwise(size))
    assert ss.logrank(rows, "time", "event", "arm", weights="w").df == 2


def test_counts_by_stratum_with_their_variance():
    parts = [ss.logrank(rows, "time", "event", "z") for rows in simulated().partition_by("site")]
    counts = pl.concat(part.table.with_columns(v=first(part.trend())["variance"]) for part in parts)
    test = ss.logrank_from_counts(counts, "observed", "expected", "z", variance="v")
    whole = ss.logrank(simulated(), "time", "event", "z", strata="site")
    assert_close(test.statistic, whole.statistic, SAME)
    assert_columns(*(found.hazard_ratios(method="mantel-haenszel").table for found in (test, whole)), SAME)


@pytest.mark.parametrize("door", DOORS)
def test_through_every_door(door):
    rows, given = simulated(), {"time": "time", "event": "event"}
    test = ss.logrank(rows, **given, group_by="arm", conservative=True)
    by_arm = {**given, "group_by": "arm", "conservative": True}
    assert_close(through(door, "logrank", rows, **by_arm)["statistic"][0], test.statistic, SAME)
    assert_columns(through(door, "logrank-trend", rows, **by_arm, scores=[1, 2, 4]), test.trend([1, 2, 4]).table, SAME)
    assert_columns(
        through(door, "logrank-pairwise", rows, **by_arm), test.pairwise().table.rename({"arm": "grp"}), SAME
    )
    ratios = through(door, "logrank-hazard-ratios", rows, **given, group_by="z", reference=1, method="medians")
    expected = ss.logrank(rows, **given, group_by="z").hazard_ratios(method="medians", reference=1).table
    assert_columns(ratios, expected.drop("z", "versus"), SAME)
    rows = rows.with_columns(old=pl.col("age") > 55)
    expected = ss.logrank(rows, **given, group_by=["z", "old"]).factorial().table
    assert_columns(through(door, "logrank-factorial", rows, **given, group_by=["z", "old"]), expected, SAME)


@pytest.mark.parametrize("door", DOORS)
def test_counts_through_every_door(door):
    given = {"observed": "o", "expected": "e", "group_by": ["a", "b"]}
    test = ss.logrank_from_counts(CELLS, **given)
    statistic = ((CELLS["o"] - CELLS["e"]) ** 2 / CELLS["e"]).sum()
    assert_columns(through(door, "logrank-from-counts", CELLS, **given), {"statistic": [statistic] * 4}, SAME)
    assert_columns(through(door, "factorial-from-counts", CELLS, **given), test.factorial().table, SAME)
    trend = through(door, "trend-from-counts", CELLS, **given, scores=[0, 1, 1, 2])
    assert_columns(trend, test.trend([0, 1, 1, 2]).table, SAME)
    ratios = through(door, "hazard-ratios-from-counts", CELLS, **given, reference="1, 1")
    assert_close(ratios["hazard_ratio"], (CELLS["o"] / CELLS["e"])[:3] * 12.8 / 12, SAME)


def by_arm(**options):
    return ss.logrank(simulated(), "time", "event", "arm", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: by_arm().trend(), "needs scores"),
        (lambda: by_arm().trend([1, 2]), "in order, are a; b; c"),
        (lambda: by_arm().trend({"a": 1, "b": 2}), "one finite score for each"),
        (lambda: by_arm().trend([1, 1, 1]), "not all equal"),
        (lambda: by_arm().factorial(), "two group_by columns"),
        (lambda: by_arm().hazard_ratios(reference="d"), "no group 'd'"),
        (lambda: by_arm(strata="site").hazard_ratios(method="medians"), "strata"),
        (lambda: by_arm(method="wilcoxon", conservative=True), "no weights"),
        (lambda: ss.logrank(simulated(), "time", "false", "arm"), "cannot be compared"),
        (lambda: ss.logrank(simulated(), "time", "event", "x").pairwise(), "at most 200"),
        (lambda: ss.logrank_from_counts(CELLS, "o", "e", "a").pairwise(), "table of counts"),
        (lambda: ss.logrank_from_counts(CELLS, "o", "e", "a").hazard_ratios(method="mantel-haenszel"), "variance"),
        (lambda: ss.logrank_from_counts(CELLS[:2], "o", "e", "b"), "give every group"),
        (lambda: ss.logrank_from_counts(CELLS, "nullif(o, 11)", "e", "a"), "is missing"),
        (lambda: ss.logrank_from_counts(CELLS, "-o", "e", "a"), "negative"),
        (lambda: ss.logrank_from_counts(CELLS, "o", "e", "a", variance="e"), "same value"),
        (lambda: ss.two_by_two(simulated(), "event", "arm"), "exactly 2"),
        (lambda: ss.two_by_two(CELLS, "o", "a"), "other codes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ss.DataError, match=message):
        call()
