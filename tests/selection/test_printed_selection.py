"""Hosmer and Lemeshow's chapter 5, and Machin, Cheung and Parmar's chapters 6 and 8."""

import functools
import itertools
import re

import polars as pl

import survsql as ss
from survsql.errors import quiet
from tests.support.printed import counted, fitted
from tests.support.reference import entries, reference_data, reproduces

ALL = "age + becktota + ndrugtx + herco_2 + herco_3 + herco_4 + ivhx_2 + ivhx_3 + race + treat + site"
BASE = "age + becktota + ndrugtx + ivhx_3 + race + treat + site"
CURVED = BASE.replace("ndrugtx", "fp1 + fp2")
CUTS = {"ageg": ("age", [27, 32, 37]), "beckg": ("becktota", [9.999, 14.999, 24.999]), "ndrugg": ("ndrugtx", [1, 3, 6])}


@functools.cache
def rows():
    x = (pl.col("ndrugtx") + 1) / 10
    return reference_data("uis.csv").with_columns(
        **{f"herco_{j}": (pl.col("hercoc") == j).cast(int) for j in (2, 3, 4)},
        **{f"ivhx_{j}": (pl.col("ivhx") == j).cast(int) for j in (2, 3)},
        **{name: sum((pl.col(of) > cut).cast(int) for cut in cuts) for name, (of, cuts) in CUTS.items()},
        fp1=1 / x,
        fp2=x.log() / x,
    )


@functools.cache
def uis(formula, complete=True):
    with quiet():
        return ss.cox(rows().drop_nulls() if complete else rows(), "time", "censor", formula, ties="breslow")


def cells(fit, prefix=""):
    found = {f"{prefix}loglik": fit.loglik}
    for term, *values in fit.table.select("term", "coef", "std_err", "z").iter_rows():
        found |= {f"{prefix}{term.replace(':', '_')}.{k}": v for k, v in zip(("coef", "se", "z"), values, strict=True)}
    return found


def check(entry, ours):
    reproduces(entry, {key: ours[key] for key in entries()[entry]["values"]}, atol=1e-7)


def test_univariable_screen():
    ours = {}
    for name in ("hercoc", "race", "treat", "site", "ageg", "ndrugg"):
        ours[f"{name}.p_lr"] = ss.selection.univariable(uis(f"C({name})", False)).table["p_value"][0]
        ours[f"{name}.p_logrank"] = ss.logrank(rows().drop_nulls(name), "time", "censor", group_by=name).p_value
    reproduces("t5_1_bc_medians", ours, others="the medians are tested with the curves", atol=1e-7)
    for name, per in {"age": 5, "becktota": 10, "ndrugtx": 5}.items():
        lr, wald = (ss.selection.univariable(uis(name, False), method=m).table for m in (None, "wald"))
        ratio = uis(name, False).contrast({name: per}).table
        ours |= {f"{name}.{k}": ratio[c][0] for k, c in {"hr": "hazard_ratio", "lo": "lower", "hi": "upper"}.items()}
        ours |= {f"{name}.p_lr": lr["p_value"][0], f"{name}.p_wald": wald["p_value"][0]}
    check("t5_2_univariable", ours)


def test_the_models_on_the_way():
    full, m4, m5 = uis(ALL), uis(BASE + " + ivhx_2"), uis(BASE)
    check("t5_3_full", cells(full))
    ours = cells(m4, "m4.") | cells(m5, "m5.")
    for name, new, old in (("m4", m4, full), ("m5", m5, m4)):
        ours[f"{name}.G"] = old.tests(against=new).table["statistic"][0]
        ours[f"{name}.pct_ivhx_3"] = 100 * (cells(new)["ivhx_3.coef"] / cells(old)["ivhx_3.coef"] - 1)
    check("t5_4_5_purposeful", ours)
    check("t5_11_final", cells(uis(CURVED + " + age:site + race:site")))
    check("t5_13_alternative", cells(uis(CURVED + " + race:site + age:fp1")))


def test_scale():
    ours = {}
    for name, (term, cuts) in CUTS.items():
        coef = ss.selection.quartile_effects(uis(BASE), term, breaks=cuts).table["coef"]
        ours |= {f"{name}.{g}": coef[g - 1] for g in (2, 3, 4)}
    check("t5_6_quartile_scale", ours)
    found = ss.selection.fractional_polynomial(uis(BASE), "ndrugtx", shift=1, scale=10, p_enter=0.1)
    table = found.table
    ours = dict(zip(("dev_omitted", "dev_linear", "dev_fp1", "dev_fp2"), -2 * table["loglik"], strict=True))
    ours |= {"fp1_power": table["power_1"][2], "fp2_power1": found.powers[0], "fp2_power2": found.powers[1]}
    for key, stem, row in (("fp1_linear", "linear_", 2), ("fp2_linear", "linear_", 3), ("fp2_fp1", "", 3)):
        ours |= {f"G_{key}": table[f"{stem}statistic"][row], f"p_{key}": table[f"{stem}p_value"][row]}
    check("t5_7_fracpoly", ours)
    ours = {key.replace(found.terms[2], "fp1").replace(found.terms[3], "fp2"): v for key, v in cells(found.fit).items()}
    test = uis(CURVED + " + C(hercoc)").tests("hercoc").table
    check("t5_8_fp_model", ours | {"G_hercoc": test["statistic"][0], "p_hercoc": test["p_value"][0]})


def test_the_quartile_plots_midpoints():
    """A group runs from the end of the one before. The book starts it at its own least value: 2.5, 5 and 23.5."""
    table = ss.selection.quartile_effects(uis(BASE), "ndrugtx", breaks=[1, 3, 6]).table
    assert table.select("start", "end", "value").rows() == [(0, 1, 0.5), (1, 3, 2), (3, 6, 4.5), (6, 40, 23)]


def test_interactions():
    table = ss.selection.interactions(uis(CURVED), together={"ndrugtx": ["fp1", "fp2"]}).table
    check("t5_9_interaction_screen", dict(table.filter(action="screen").select("term", "p_value").iter_rows()))
    entered = table.filter(action="enter")
    assert entered["term"].to_list() == ["age:ndrugtx", "age:site", "race:site"]
    fit = uis(CURVED + " + age:site + race:site + age:fp1 + age:fp2")
    check("t5_10_interactions", cells(fit) | {"loglik": entered["loglik"][-1]})


def test_stepwise():
    found = ss.selection.stepwise(uis(ALL), p_enter=0.5, p_remove=0.8)
    ours = {f"order.{term}": step for step, term in found.table.filter(action="enter").select("step", "term").rows()}
    ours |= {f"step{s}.{term}": p for s, term, p in found.candidates().table.select("step", "term", "p_value").rows()}
    check("t5_12_stepwise", ours)


def test_best_subsets():
    for entry, method in (("t5_14_best_subsets_wald", "wald"), ("t5_15_best_subsets_score", "score")):
        table = ss.selection.best_subsets(uis(ALL), method=method).table
        assert [t.replace(" ", "") for t in table["terms"]] == re.findall(
            r"m\d = ([\w+]+)", entries()[entry]["analysis"]
        )
        keys = {"C": "mallows_c", "W": "omitted_statistic", "Sq": "omitted_statistic", "df": "omitted_df"}
        ours = {f"m{i + 1}.{k}": table[c][i] for i in range(5) for k, c in (keys | {"p": "omitted_p_value"}).items()}
        check(entry, ours | {"score_m1": table["statistic"][0], "score_full": table["statistic"][0] + ours["m1.Sq"]})


# The book prints no rows for its searches among F, G and A. These 2x2x2 tables of events and of subjects were solved
# for, by proportional fitting and without survsql, to give the likelihood ratios of its Tables 6.4 and 6.5, and the
# coefficients of its Table 6.6.
FOR_RATIOS = (
    [12.25932058, 23.18243215, 13.2238383, 24.6615415, 18.23269719, 44.46509226, 21.01423368, 32.85310834],
    [351.33102151, 361.08455089, 384.16068993, 337.95710399, 430.13721209, 387.5273578, 283.27841228, 379.39367522],
)
FOR_COEFFICIENTS = (
    [11.888227, 22.20732111, 13.46002836, 25.81643623, 17.46687847, 34.32701738, 12.31933427, 42.94457845],
    [306.24646553, 472.4078415, 438.83562319, 331.28927683, 301.74335911, 416.87720384, 442.4673952, 522.9352978],
)


def three_factors(events, sizes):
    levels = pl.DataFrame(list(itertools.product((0, 1), repeat=3)), list("FGA"), orient="row")
    cells = levels.with_columns(events=pl.Series(events), size=pl.Series(sizes))
    return fitted(ss.cox, counted(cells), "F + G + A", ties="breslow")


def test_three_searches_choose_the_same_model():
    fit = three_factors(*FOR_RATIOS)
    subsets = ss.selection.best_subsets(fit, method="likelihood-ratio", best=7).table
    p_values = {frozenset(terms.split(" + ")): p for terms, p in subsets.select("terms", "p_value").rows()}
    up, down = (ss.selection.stepwise(fit, direction=way) for way in ("forward", "backward"))
    assert up.terms == down.terms == subsets["terms"][0].split(" + ") == ["F", "A"]
    entering, leaving = up.candidates().table, down.candidates().table
    after_age = entering.filter(pl.col("step") > entering["step"].min(), pl.col("term") != "A").sort("step", "term")
    after_age = after_age[[0, 1, -1]]  # F and G beside A, then G beside both
    ours = {
        "p_all_subsets": [p_values[frozenset(model)] for model in entries()["mcp-6-selection"]["data"]["model"]],
        "step_up_lr": after_age["statistic"],
        "step_up_p": after_age["p_value"],
        "step_down_lr": leaving.filter(step=leaving["step"].min()).sort("term")["statistic"],
    }
    reproduces("mcp-6-selection", ours)


def test_change_in_estimate():
    fit = three_factors(*FOR_COEFFICIENTS)
    found, with_g = (ss.selection.change_in_estimate(fit, "A", keep=keep) for keep in (None, "G"))
    assert found.terms == ["A"]
    changes = pl.concat([with_g.table, found.table]).filter(action="remove")
    assert changes["term"].to_list() == ["F", "G", "F"]
    reproduces("mcp-6-change-in-estimate", {"ratio": changes["change"]})


def test_published_indices():
    def index(beta, **options):
        return ss.selection.prognostic_index(dict(zip("abcd", beta, strict=False)), **options)

    data = entries()["mcp-8-prognostic-index"]["data"]
    patients, whole = pl.DataFrame(data["patients"], list("abcd"), orient="row"), index(data["beta"], points=20)
    twos = pl.DataFrame({name: [2 * (name == other) for other in "abcd"] for name in "abcd"})
    ours = {
        "score": index(data["beta"]).predict(patients).pl()["score"],
        "weights": whole.table["points"],
        "index": whole.predict(patients).pl()["score"],
        "weights_updated": index(data["beta_updated"], points=20).table["points"],
        "hr_level_2": index(data["beta"]).predict(twos).pl()["score"].exp(),
    }
    reproduces("mcp-8-prognostic-index", ours)

    def cohort(deaths):
        listed = [(g, t, t < 6, round(1000 * w)) for g, p in enumerate(deaths) for t, w in ((3, p), (9, 1 - p))]
        return pl.DataFrame(listed, ["a", "t", "e", "w"], orient="row")

    data = entries()["mcp-8-separation"]["data"]
    fit = ss.cox(cohort(data["death_6m_training"]), "t", "e", "a", weights="w")
    trained = ss.selection.prognostic_index(fit, points="smallest", breaks=[1, 2])
    found = trained.separation(cohort(data["death_6m_validation"]), at=6)
    ours = {
        "weights": index(data["beta_hcc"], points="smallest").table["points"],
        "psep": found.psep,
        "osep": found.osep,
        "nhl_index": index([1, -0.27]).predict({"a": data["nhl_points"], "b": data["nhl_haemoglobin"]}).pl()["score"],
    }
    reproduces("mcp-8-separation", ours)
