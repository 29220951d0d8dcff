"""The printed analyses of the Freireich, HMO-HIV and Rossi data."""

import polars as pl
import pytest

import survsql as ss
from tests.support.reference import reference_data, reference_path, reproduces

ROSSI = "fin + age + race + wexp + mar + paro + prio"


def test_the_example_file_is_freireichs_trial(trial):
    assert sorted(trial.select("weeks", "relapsed", "arm").rows()) == sorted(reference_data("freireich.csv").rows())


def test_freireich_curves(trial):
    km = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm")
    steps = km.table.filter(pl.col("n_event") > 0, arm="6-MP").rename({"std_err": "se"})
    reproduces("freireich_km_6mp", steps.select("time", "n_risk", "n_event", "survival", "se").to_dict())
    for entry, arm in [("freireich_quartiles_6mp", "6-MP"), ("freireich_quartiles_placebo", "placebo")]:
        reproduces(entry, km.quantiles().filter(arm=arm).select("lower", "upper", estimate="time").to_dict())
    by_arm = km.table.group_by("arm", maintain_order=True).agg(failed=pl.sum("n_event"), censored=pl.sum("n_censor"))
    counts = pl.concat([by_arm.drop("arm"), by_arm.drop("arm").sum()]).with_columns(total=pl.sum_horizontal(pl.all()))
    reproduces(
        "freireich_counts", counts.with_columns(percent_censored=100 * counts["censored"] / counts["total"]).to_dict()
    )


def test_hmohiv_rank_tests():
    methods = {"logrank": "logrank", "wilcoxon": "wilcoxon", "tarone_ware": "tarone-ware"}
    path = reference_path("hmohiv.csv")
    ours = {
        key: ss.logrank(path, "time", "censor", "drug", method=method).statistic
        for key, method in {**methods, "peto_prentice_bmdp": "peto-prentice"}.items()
    }
    reproduces("t2_11_rank_drug", ours)


def test_hmohiv_cox():
    main, full = (
        ss.cox(reference_path("hmohiv.csv"), "time", "censor", formula, ties="breslow")
        for formula in ("age + drug", "age * drug")
    )
    age, drug = main.table.rows(named=True)
    ours = {"age.coef": age["coef"], "age.se": age["std_err"], "drug.coef": drug["coef"], "drug.se": drug["std_err"]}
    ours |= {"drug.z": drug["z"], "loglik": main.loglik}
    ours["G_interaction"] = full.tests(against=main).table["statistic"][0]
    reproduces("t3_3_cox_main", ours)


def test_rossi_logrank():
    path = reference_path("rossi.csv")
    test, median = ss.logrank(path, "week", "arrest", "fin"), ss.kaplan_meier(path, "week", "arrest").quantiles(0.5)
    reproduces("rossi_logrank_fin", {"chisq": test.statistic, "p": test.p_value, "overall_median": median["time"][0]})


@pytest.mark.parametrize(
    ("entry", "file", "arguments", "options"),
    [
        ("rossi_cox", "rossi.csv", ("week", "arrest", ROSSI), {}),
        ("rossi_cox_emp", "rossi_long.csv", ("stop", "event", f"{ROSSI} + emp"), {"entry": "start"}),
        (
            "rossi_cox_stratified",
            "rossi.csv",
            ("week", "arrest", "fin + prio"),
            {"strata": ["age > 20", "age > 25", "wexp"]},
        ),
    ],
)
def test_rossi_cox(entry, file, arguments, options):
    table = ss.cox(reference_path(file), *arguments, **options).table
    reproduces(entry, table.select("coef", "z", exp_coef="hazard_ratio", se="std_err", p="p_value").to_dict())
