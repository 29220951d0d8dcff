"""The printed Cox fits that need no predicted curve."""

import math

import numpy as np
import polars as pl

import survsql as ss
from survsql.errors import quiet
from tests.support.compare import assert_close
from tests.support.printed import counted, fitted, two_arms
from tests.support.reference import entries, reference_data, reproduces

KEYS = {"coef": "coef", "se": "std_err", "z": "z", "p": "p_value", "hr": "hazard_ratio", "lo": "lower", "hi": "upper"}


def hmohiv(formula, ties="breslow"):
    group = 1 + sum((pl.col("age") >= start).cast(int) for start in (30, 35, 40))
    return ss.cox(reference_data("hmohiv.csv").with_columns(g=group), "time", "censor", formula, ties=ties)


def uis(formula, rows, **options):
    with quiet():
        return ss.cox(rows, "time", "censor", formula, ties="breslow", **options)


def cells(result, names=None, prefix=""):
    """Every cell of a table, under the keys that the entries use."""
    rows = result.table.rows(named=True)
    named = zip(names or result.table["term"], rows, strict=True)
    return {f"{prefix}{name}.{key}": row[column] for name, row in named for key, column in KEYS.items()}


def reproduces_all(entry, ours):
    """Check every key of the entry. `ours` may have more."""
    reproduces(entry, {key: ours[key] for key in entries()[entry]["values"]})


def ratio_test(fit, **options):
    return fit.tests(method="likelihood-ratio", **options).table["statistic"][0]


def with_estimate(coef, std_err):
    """A fit to rows that have a printed estimate, where the book gives no data."""
    return fitted(ss.cox, counted(two_arms(coef, 2 / std_err**2)), "x", ties="breslow")


def test_age():
    fit = hmohiv("age")
    score_z = math.sqrt(fit.tests(method="score").table["statistic"][0])
    reproduces_all("t3_1_cox_age", cells(fit) | {"loglik": fit.loglik, "score_z": score_z})


def test_ties():
    ours = {}
    for name, ties in {"exact": "exact-marginal", "breslow": "breslow", "efron": "efron"}.items():
        ours |= cells(hmohiv("age + drug", ties), prefix=f"{name}.")
    reproduces_all("t3_4_ties", ours)


def test_hazard_ratios():
    drug, five_years = hmohiv("drug"), hmohiv("age").ratio({"age": 35}, {"age": 30})
    reproduces_all("t4_2_hazard_ratios", cells(drug) | cells(five_years, ["age5"]) | {"drug.G": ratio_test(drug)})


def test_reference_coding():
    fit = hmohiv("C(g)")
    ours = cells(fit, ["age_2", "age_3", "age_4"]) | {"G": ratio_test(fit)}
    ours |= {f"v{i + 2}{j + 2}": value for (i, j), value in np.ndenumerate(fit.covariance)}
    ours |= cells(fit.ratio({"g": 3}, {"g": 2}), ["c32"])
    ours |= cells(fit.contrast({"g=2": -0.5, "g=3": -0.5, "g=4": 1}), ["cavg"])
    reproduces_all("t4_4_reference_coding", ours)


def test_deviation_coding():
    fit = hmohiv("C(g, coding='deviation')")
    first = fit.contrast(dict.fromkeys(fit.table["term"], -1)).table["coef"][0]
    ours = cells(fit, ["dev_2", "dev_3", "dev_4"]) | {"G": ratio_test(fit), "group1_effect": first}
    reproduces_all("t4_7_deviation_coding", ours)


def test_confounding():
    rows = reference_data("uis.csv").drop_nulls("age").with_columns(drug=pl.col("ivhx") > 1)
    crude = uis("drug", rows)
    ours = cells(crude, prefix="crude.") | cells(uis("drug + age", rows), prefix="adj.")
    ours |= {"n": crude.n, "pct": 100 * (ours["crude.drug.coef"] / ours["adj.drug.coef"] - 1)}
    reproduces_all("t4_9_confounding", ours)


def test_interaction():
    rows = reference_data("uis.csv").drop_nulls("age")
    crude, adjusted, product = (uis(formula, rows) for formula in ("treat", "treat + age", "treat * age"))
    ours = cells(crude, prefix="crude.") | cells(adjusted, prefix="adj.") | cells(product, prefix="int.")
    ours |= {"G_age": ratio_test(adjusted, against=crude), "G_interaction": ratio_test(product, terms="treat:age")}
    for age in (25, 30, 35, 40):
        ours |= cells(product.ratio({"treat": 1, "age": age}, {"treat": 0}), [f"age{age}"])
    reproduces_all("t4_10_interaction_hr", ours)


def test_stratified():
    rows = reference_data("uis.csv").drop_nulls().with_columns(x=(pl.col("ndrugtx") + 1) / 10)
    formula = "age + becktota + I(1 / x) + I(log(x) / x) + I(ivhx = 3) + race + treat + age:site + race:site"
    fit, expected = uis(formula, rows, strata="site"), entries()["stratified"]["values"]
    assert_close(fit.table["coef"], list(expected["coef"].values()))
    assert_close(fit.table["std_err"], list(expected["se"].values()))
    reproduces("stratified", {"loglik": fit.loglik}, others="coef and se are compared above")


def test_profile_limits():
    fit = ss.cox(reference_data("whas500.csv"), "lenfol", "fstat", "bmi", ties="breslow")
    ours = fit.table.select("coef", se="std_err", hr="hazard_ratio").row(0, named=True)
    ours["wald_chisq"] = fit.term_tests("wald").table["statistic"][0]
    ours["wald_ci"], ours["profile_ci"] = (r.table.select("lower", "upper").row(0) for r in (fit, fit.profile_limits()))
    reproduces("whas500_bmi", ours)


def test_rossi_strata():
    rows = reference_data("rossi.csv").with_columns(band=(pl.col("age") > 20).cast(int) + (pl.col("age") > 25))
    sizes = ss.logrank(rows, "week", "arrest", ["wexp", "band"]).table
    reproduces("rossi_strata_counts", {f"wexp{wexp}": sizes.filter(wexp=wexp)["n"] for wexp in (0, 1)})


def test_ratios_from_printed_coefficients():
    given = entries()["mcp-5-hr-and-wald"]["data"]
    counts = ss.logrank_from_counts(reference_data("glioma_oe.csv"), "observed", "expected", "misonidazole")
    treatment, age = with_estimate(given["b_treatment"], given["se_treatment"]).table, with_estimate(given["b_age"], 1)
    ours = {
        "hr_oe": counts.hazard_ratios().table["hazard_ratio"][-1],
        "hr_cox": treatment["hazard_ratio"],
        "ci": treatment.select("lower", "upper").row(0),
        "z": treatment["z"],
        "hr_10_years": age.contrast({"x": 10}).table["hazard_ratio"],
        "relative_hazard_40": age.ratio({"x": 40}, {"x": given["mean_age"]}).table["hazard_ratio"],
    }
    reproduces("mcp-5-hr-and-wald", ours)


def test_robust_z_from_printed_standard_errors():
    given = entries()["mcp-10-cure-and-robust"]["data"]
    # Two clusters have half of each arm. Moving some events from one to the other makes those their score residuals.
    variance = given["se_model"] ** 2
    moved = given["se_robust"] / variance / math.sqrt(2)
    cells = [cell for sign in (1, -1) for cell in two_arms(given["b_age"], 1 / variance, clinic=sign)]
    rows = counted([cell | {"events": cell["events"] + moved * cell["clinic"] * (2 * cell["x"] - 1)} for cell in cells])
    plain, robust = (fitted(ss.cox, rows, "x", ties="breslow", cluster=cluster).table for cluster in (None, "clinic"))
    ours = {"z_model": plain["z"], "z_robust": robust["z"], "p_robust": robust["p_value"]}
    reproduces("mcp-10-cure-and-robust", ours, others="the cure fraction belongs to the cure models")
