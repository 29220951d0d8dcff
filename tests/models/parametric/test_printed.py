"""The printed results on parametric and cure models."""

import numpy as np
import polars as pl
from scipy.stats import chi2

import survsql as ss
from tests.support.compare import assert_close
from tests.support.printed import fitted
from tests.support.reference import entries, reference_data, reproduces


def cervical(formula, distribution):
    data = reference_data("cervical.csv").with_columns(pl.col("age") - pl.col("age").mean(), years=pl.col("time") / 365)
    fit = ss.parametric(data, "years", "status", formula, distribution=distribution)
    return fit, fit.loglik + data.filter(status=1)["years"].log().sum()


def test_exponential_regression_on_age():
    table = ss.parametric(reference_data("hmohiv.csv"), "time", "censor", "age", distribution="exponential").table
    ours = {}
    for name, row in zip(("const", "age"), table.iter_rows(named=True), strict=True):
        found = row["coef"], row["std_err"], row["z"], np.log(row["lower"]), np.log(row["upper"])
        ours |= {f"{name}.{key}": value for key, value in zip(("coef", "se", "z", "lo", "hi"), found, strict=True)}
    reproduces("t1_2_exponential", ours)


def test_models_for_log_time():
    for name in ("exponential", "weibull", "loglogistic"):
        fit = ss.parametric(reference_data("hmohiv.csv"), "time", "censor", "age + drug", distribution=name)
        table, expected = fit.table, entries()[name]["values"]
        assert_close(table["coef"][:3], list(expected["coef"].values()))
        assert_close(table["std_err"][:3], list(expected["se"].values()))
        ours = {"loglik": fit.loglik, "sigma": table["time_ratio"][3] if table.height > 3 else 1}
        above = "the coefficients are checked above"
        if name == "exponential":
            reproduces("exponential", ours, others=above)
        elif name == "weibull":
            reproduces("weibull", ours, others=above)
        else:
            reproduces("loglogistic", ours, others=above)


def test_light_bulbs():
    fit = ss.parametric(pl.DataFrame({"months": [1, 3]}), "months", "true", distribution="exponential")
    one = {"bulb": 1}
    mean, survival = fit.restricted_mean(one, tau=1e6).pl()["mean"][0], fit.survival(one, times=12).pl()["survival"][0]
    reproduces("exponential_bulbs", {"mean": mean, "expected_events": -1000 * np.log(survival)})


def test_a_constant_rate():
    fit = ss.parametric(reference_data("colorectal.csv"), "time", "status", distribution="exponential")
    row = fit.coefficients("ph").table.row(0, named=True)
    ours = {"rate": row["hazard_ratio"], "se_log": row["std_err"], "ci_log": [row["lower"], row["upper"]]}
    ours["total_time"] = ss.hazard(reference_data("colorectal.csv"), "time", "status", width=99).table["person_time"]
    reproduces("mcp-4-exponential-rate", ours, others="the book's se and ci_plain divide by the root of 11, not of 12")
    assert_close(fit.hazard({"any": 1}, times=1).pl()["std_err"], 12 / 431 / np.sqrt(12))


def test_weibull_by_maximum_likelihood():
    """The book's worked table has the death at 30 months as 32, and with that its printed estimates come back."""
    entry = entries()["mcp-4-weibull-ml"]
    right, misprinted = (
        1 / ss.parametric(reference_data("colorectal.csv"), time, "status").table["time_ratio"]
        for time in ("time", "if(time = 30 AND status = 1, 32, time)")
    )
    ours = {"lambda": right[0], "kappa": right[1]}
    reproduces("mcp-4-weibull-ml", ours, others="W is a step in the book's search by hand, and no result")
    assert misprinted.round(4).to_list() == [entry["values"]["lambda"], entry["values"]["kappa"]]
    assert_close(misprinted, [entry["not_printed"]["lambda_with_32"], entry["not_printed"]["kappa_with_32"]])


def test_proportional_hazards_forms():
    exponential, loglik_exponential = cervical("treatment", "exponential")
    coef, error = exponential.coefficients("ph").table.select("coef", "std_err").to_numpy().T
    ours = {"log_hr": coef[1], "se_log_hr": error[1], "log_lambda": coef[0], "se_log_lambda": error[0]}
    reproduces("mcp-4-exponential-ph", ours | {"lambda": np.exp(coef[0])})

    weibull, loglik_weibull = cervical("treatment", "weibull")
    coef, error = weibull.coefficients("ph").table.select("coef", "std_err").to_numpy().T
    names = ("intercept", "log_hr", "log_kappa")
    ours = dict(zip(names, coef, strict=True)) | {f"se_{name}": e for name, e in zip(names, error, strict=True)}
    ours |= {"lambda": 1 / weibull.table["time_ratio"][0], "kappa": np.exp(coef[2])}
    ours |= {"loglik_exponential": loglik_exponential, "loglik_weibull": loglik_weibull}
    reproduces("mcp-4-weibull-ph", ours | {"lr": weibull.tests(against=exponential).table["statistic"][0]})


def test_both_forms_with_age():
    fit, _ = cervical("treatment + age", "weibull")
    ph, aft = fit.coefficients("ph").table, fit.table
    ours = {"ph_coef": ph["coef"][:3], "ph_se": ph["std_err"][:3], "aft_coef": aft["coef"][:3]}
    ours |= {"aft_se": aft["std_err"][:3], "log_kappa": ph["coef"][3], "se_log_kappa": ph["std_err"][3]}
    reproduces("mcp-4-weibull-age", ours | {"kappa_ci": [ph["lower"][3], ph["upper"][3]]})


def test_families_are_compared_as_in_the_book():
    """Its log-likelihoods are of rows that it does not print, so only its tests and its count of parameters apply."""
    given = entries()["mcp-4-lr-aic"]["data"]
    names = [name.replace(" ", "-") for name in given["family"]]
    found = ss.compare_distributions(
        reference_data("cervical.csv"), "time", "status", "treatment + age", distributions=names
    )
    table = found.table[[found.table["distribution"].index_of(name) for name in names]]
    assert table["n_parameters"].to_list() == [given["covariates"] + n for n in given["distribution_parameters"]]
    assert table["against"].to_list() == ["generalised-gamma"] * 3 + [None] * 2
    assert table["df"][:3].to_list() == [2, 1, 1]
    assert_close(table["statistic"][:3], 2 * (table["loglik"][-1] - table["loglik"][:3]))
    assert_close(table["p_value"][:3], chi2.sf(table["statistic"][:3], [2, 1, 1]))
    assert_close(table["aic"], 2 * (table["n_parameters"] - table["loglik"]))


def test_cure_fraction_from_a_printed_intercept():
    """With every death long before any censoring, the intercept is the log odds of two counts, with its variance."""
    given = entries()["mcp-10-cure-and-robust"]["data"]
    odds = np.exp(given["cure_intercept"])
    cured = (1 + odds) / given["cure_se"] ** 2
    rows = pl.DataFrame({"t": [1, 100], "e": [1, 0], "w": [cured / odds, cured]})
    fit = fitted(ss.cure, rows, distribution="exponential")
    ours = {"cure_fraction": fit.cure_fraction({"any": 1}).pl()["cure_fraction"][0], "cure_z": fit.table["z"][0]}
    reproduces("mcp-10-cure-and-robust", ours, others="the rest is about Cox's robust variance")
