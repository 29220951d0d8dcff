"""The printed results for one curve, life tables and hazards."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close
from tests.support.reference import entries, reference_data, reference_path, reproduces

Z = 1.959963984540054


def hmohiv(estimator=ss.kaplan_meier, **options):
    return estimator(reference_path("hmohiv.csv"), "time", "censor", **options)


def colorectal(estimator=ss.kaplan_meier, **options):
    return estimator(reference_path("colorectal.csv"), "time", "status", **options)


def at_events(km):
    return km.table.filter(pl.col("n_event") > 0)


def keyed(entry_id, table, prefixes, **columns):
    """The entry's keys of the form prefix.name, with a prefix for each row of the table."""
    rows = zip(prefixes, table.select(**columns).rows(named=True), strict=True)
    ours = {f"{prefix}.{name}": value for prefix, row in rows for name, value in row.items()}
    return {key: value for key, value in ours.items() if key in entries()[entry_id]["values"]}


def with_std_err(quantiles):
    return quantiles.with_columns(se=(pl.col("upper") - pl.col("time")) / Z)


def test_hosmer_lemeshow_five_subjects():
    path = reference_path("table2_1.csv")
    km, recoded = (ss.kaplan_meier(path, "time", event) for event in ("censor", "censor = 1 AND time < 22"))
    ours = {f"S{t:g}": s for t, s in at_events(km).select("time", "survival").rows()}
    ours |= {f"time_at_S{100 - 100 * p:g}": t for p, t, *_ in km.quantiles(midpoint=False).rows()}
    reproduces("t2_2_km_small", ours)
    means = [km.mean(convention="hosmer-lemeshow"), *(recoded.mean(convention=c) for c in ("hosmer-lemeshow", "sas"))]
    reproduces(
        "s2_3_mean_small", keyed("s2_3_mean_small", pl.concat(means), "abc", mean="mean", var=pl.col("std_err") ** 2)
    )


def test_hmohiv_curves():
    km = hmohiv().table
    table = hmohiv(ss.nelson_aalen).table.with_columns(km=km["survival"], freq=km["n_event"] + km["n_censor"])
    times = [f"t{t:g}" for t in km["time"]]
    columns = {"freq": "freq", "d": "n_event", "n": "n_risk", "H": "cumulative_hazard", "expH": "survival", "km": "km"}
    reproduces("t2_17_km_nelson_aalen", keyed("t2_17_km_nelson_aalen", table, times, **columns))
    _, _, lower, upper = hmohiv().quantiles(0.5, method="brookmeyer-crowley-closed").row(0)
    limits = keyed("t2_6_loglog_bc", km, times, S="survival", lo="lower", hi="upper")
    reproduces("t2_6_loglog_bc", limits | {"bc.lo": lower, "bc.hi": upper})


def test_hmohiv_life_table():
    table = hmohiv(ss.life_table, width=6).table
    columns = {"enter": "n_risk", "die": "n_event", "cens": "n_censor", "S": "survival"}
    reproduces("t2_4_life_table", keyed("t2_4_life_table", table, [f"from{a:g}" for a in table["start"]], **columns))


def critical_value(curve, time):
    """The constant of a log-log Hall-Wellner band, read from its upper limit at one time."""
    at = curve.at(time).row(0, named=True)
    log_survival, variance = np.log(at["survival"]), (at["std_err"] / at["survival"]) ** 2
    return np.log(np.log(at["upper"]) / log_survival) * log_survival * np.sqrt(curve.n) / (1 + curve.n * variance)


def critical_value_up_to(a):
    """With no censoring before the last death, a band ends at a = 1 - S. Here one subject more survives, for a = 1."""
    n = 10**8
    rows = pl.DataFrame(
        {"t": [1, 2, 3], "e": [1, 1, 0], "w": [n // 20, round(n * a) - n // 20, round(n * (1 - a)) + 1]}
    )
    return critical_value(ss.kaplan_meier(rows, "t", "e", weights="w", band="hall-wellner"), 1)


def test_hmohiv_band():
    band = hmohiv(band="hall-wellner")
    limits = band.at([1, 7, 15, 36, 58])
    constants = {a: critical_value_up_to(float(a)) for a in entries()["hall_wellner_limits"]["values"]["critical95"]}
    reproduces("hall_wellner_limits", limits.select("time", "lower", "upper").to_dict() | {"critical95": constants})
    ours = {"sigma2_58": (limits["std_err"][-1] / limits["survival"][-1]) ** 2, "H": critical_value(band, 15)}
    ours |= {"H_at_a0.9": critical_value_up_to(0.9), "H_at_a1": constants["1"]}
    reproduces("s2_3_hall_wellner", ours, others="a is only where the book enters its table of H")


def test_hmohiv_mean():
    _, mean, std_err, lower, upper = hmohiv().mean(convention="hosmer-lemeshow").row(0)
    ours = {"mean60": mean, "var60": std_err**2, "lo": lower, "hi": upper}
    reproduces("s2_3_mean", ours | {"mean58": hmohiv().mean(convention="sas")["mean"][0]})


def test_density_based_limits():
    options, limits = {"method": "density", "midpoint": False}, {"se": "se", "lo": "lower", "hi": "upper"}
    quartiles = with_std_err(hmohiv().quantiles(**options))
    reproduces("t2_5_quantile_ci", keyed("t2_5_quantile_ci", quartiles, ["S75", "S50", "S25"], est="time", **limits))
    ages = {"group_by": "(age >= 30)::INT + (age >= 35)::INT + (age >= 40)::INT"}
    medians = with_std_err(hmohiv(**ages).quantiles(0.5, **options))
    medians = medians.hstack(hmohiv(ss.follow_up_summary, **ages).table.select("n", "n_event"))
    ours = keyed(
        "t2_12_group_medians", medians, ["g1", "g2", "g3", "g4"], n="n", deaths="n_event", median="time", **limits
    )
    reproduces("t2_12_group_medians", ours)
    bpd = ss.kaplan_meier(reference_path("bpd.csv"), "ondays", "censor", group_by="surfact").quantiles(0.5, **options)
    ours = keyed("s2_4_bpd_medians", with_std_err(bpd), ["surfact0", "surfact1"], median="time", **limits)
    reproduces("s2_4_bpd_medians", ours)


def test_uis_medians():
    def bands(column, *edges):
        return " + ".join(["1", *(f"({column} >= {edge})::INT" for edge in edges)])

    groups = {name: name for name in ("hercoc", "ivhx", "race", "treat", "site")}
    groups |= {
        "ageg": bands("age", 28, 33, 38),
        "beckg": bands("becktota", 10, 15, 25),
        "ndrugg": bands("ndrugtx", 2, 4, 7),
    }
    ours = {}
    for name, group in groups.items():
        rows = reference_data("uis.csv").drop_nulls(group.partition("(")[2].split(" ")[0] or group)
        table = ss.kaplan_meier(rows, "time", "censor", group_by=group, conf_type="plain").quantiles(
            0.5, midpoint=False
        )
        ours |= keyed(
            "t5_1_bc_medians", table, [f"{name}{g}" for g in table[group]], median="time", lo="lower", hi="upper"
        )
    assert all(".p_" in key for key in entries()["t5_1_bc_medians"]["values"].keys() - ours.keys())
    reproduces("t5_1_bc_medians", ours, others="the p-values are those of rank tests and Cox models")


@pytest.mark.parametrize("entry_id", ["actuarial_no_withdrawals", "actuarial_withdrawals"])
def test_actuarial_tables_of_the_notes(entry_id):
    counts = reference_data(f"{entry_id}.csv").head(6)
    table = ss.life_table_from_counts(counts, "start", "end", "deaths", n_censor="withdrawals", n_risk="entering").table
    ours = table.select("survival", q="probability", p=1 - pl.col("probability"), effective_n="n_effective")
    reproduces(entry_id, ours.select(list(entries()[entry_id]["values"])).to_dict())


def test_small_curves_of_the_notes():
    km10, rossi, complete, censored = (
        ss.kaplan_meier(reference_path(f"{name}.csv"), "time", "event")
        for name in ("km10", "rossi10", "icu_complete", "icu_censored")
    )
    reproduces("km10", at_events(km10).select("time", "n_risk", "n_event", "survival").to_dict())
    ours = at_events(rossi).select("time", "n_risk", "survival").to_dict()
    reproduces("rossi10_km", ours | {"median": rossi.quantiles(0.5)["time"][0]})
    reproduces("icu_complete_km", complete.table.select("time", "survival").to_dict())
    median = with_std_err(censored.quantiles(0.5, method="density-adjacent"))
    ours = at_events(censored).select("time", "n_risk", "survival", se="std_err").to_dict()
    reproduces("icu_censored_km", ours | {"median": median["time"][0]}, others="the neighbours give the standard error")
    assert round(median["se"][0], 4) == 17.0512
    assert [round(value, 4) for value in censored.mean().row(0)[1:3]] == [38.75, 8.8707]


def test_freireich_means_as_sas_prints_them(trial):
    means = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").mean(convention="sas")
    reproduces("freireich_mean_sas", {"mean": means["mean"], "se": means["std_err"]})


def test_staggered_entry_from_dates():
    path, day = reference_path("staggered_entry.csv"), "entry_date - DATE '2001-01-01'"
    entered, followed = (ss.kaplan_meier(path, t, "status", group_by="id").table for t in (day, f"exit_day - ({day})"))
    reproduces("mcp-2-dates", {"entry_day": entered["time"], "time": followed["time"]})


def test_colorectal_curve():
    table, line = at_events(colorectal()), colorectal().plot(kind="log-log").lines[0].get_xydata()
    s, cloglog = table["survival"], dict(line)
    ours = {"time": table["time"], "n_risk": table["n_risk"], "median": colorectal().quantiles(0.5)["time"][0]}
    ours |= {"surv_6_8_12": s[:3], "surv_20": s[3], "surv_24_30_42": s[4:], "cloglog_20": cloglog[20]}
    reproduces("mcp-2-km", ours | {"cloglog_6_8_12_24_30": [cloglog[t] for t in (6, 8, 12, 24, 30)]})


def test_colorectal_limits():
    """The book's Greenwood sum leaves out the deaths at the time in question. Ours is the usual one, as in R."""
    plain, log_log = (colorectal(conf_type=kind).at(12).row(0, named=True) for kind in ("plain", "log-log"))
    reproduces("mcp-2-greenwood-loglog", {"surv": plain["survival"]}, others="the rest follow from the book's sum")
    usual = entries()["mcp-2-greenwood-loglog"]["not_printed"]
    assert_close(
        [plain["std_err"], plain["lower"], plain["upper"]], [usual["se_standard"], *usual["ci_plain_standard"]]
    )
    assert_close([log_log["lower"], log_log["upper"]], usual["ci_loglog_standard"])
    *_, se, lower, upper = colorectal(conf_type="peto").at(12).row(0)
    reproduces("mcp-2-peto-se", {"se": se, "ci": [lower, upper]}, others="R is a step towards the standard error")


def test_colorectal_median():
    _, median, lower, upper = colorectal().quantiles(0.5, method="density").row(0)
    reproduces("mcp-2-median-ci", {"median": median}, others="the rest follow from the book's Greenwood sum")
    assert_close([lower, upper], entries()["mcp-2-median-ci"]["not_printed"]["ci_standard_greenwood"])


def test_colorectal_follow_up():
    """The book's two rough estimates take those censored before 12 months to be alive, or leave them out."""
    summary, rows = colorectal(ss.follow_up_summary).table, reference_data("colorectal.csv")
    naive = ss.kaplan_meier(rows, "if(status = 1, time, 99)", "status")
    reduced = ss.kaplan_meier(rows.filter((pl.col("status") == 1) | (pl.col("time") >= 12)), "time", "status")
    ours = {"alive_min_median_max": summary.row(0)[-3:], "reverse_km_median": summary["median"][0]}
    ours |= {"naive_12": naive.at(12)["survival"], "reduced_sample_12": reduced.at(12)["survival"]}
    reproduces("mcp-2-follow-up", ours)


def test_colorectal_hazard():
    left = colorectal(ss.hazard, width=12, closed="left").table
    exposure, rate = left["person_time"], left["hazard"]
    ours = {"deaths": left["n_event"], "exposure_y1_y2_y4": exposure[[0, 1, 3]], "rate_y1_y2_y4": rate[[0, 1, 3]]}
    ours |= {"exposure_y3": exposure[2], "rate_y3": rate[2]}
    ours["annual_rate_y2"] = colorectal(ss.hazard, width=12, closed="left", per=12).table["hazard"][1]
    ours["rate_right_closed_y1_y2"] = colorectal(ss.hazard, width=12).table["hazard"][:2]
    reproduces("mcp-2-interval-hazard", ours)
