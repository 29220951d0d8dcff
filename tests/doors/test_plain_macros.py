"""The estimators that are written in SQL alone, against Python's; and times given as intervals."""

import functools
from datetime import timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats

import survsql as ss
from survsql.engine.macros import sql_folder
from survsql.engine.quoting import literal
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated
from tests.support.doors import through

# A curve that is flat at one half and ends at 0, one with no events, and a row that is dropped.
EDGES = pl.DataFrame(
    {"time": [1, 2, 3, 4, 2, 5, None], "cause": [1, 2, 1, 1, 0, 0, 1], "arm": list("aaaaAAa"), "entry": 0, "w": 1}
).with_columns(event=pl.col("cause") > 0, z=pl.col("arm"), site=1)
TIMES = [0, 0.5, 2, 10, 33.5, 500]
CASES = [
    ("km", {}),
    ("km", {"times": TIMES, "conf_type": "plain", "conf_level": 0.8}),
    ("quantiles", {"probs": [0.1, 0.5, 1], "conf_type": "log"}),
    ("restricted-mean", {}),
    ("restricted-mean", {"tau": TIMES}),
    ("nelson-aalen", {"times": TIMES}),
    ("cumulative-incidence", {}),
    ("cumulative-incidence", {"times": TIMES, "conf_type": "plain"}),
    ("logrank", {"group_by": "z", "strata": "site"}),
]


@functools.cache
def bare(collation=""):
    con = duckdb.connect()
    con.execute("CALL enable_logging(level = 'warning', storage = 'memory')")
    for path in sorted(sql_folder().glob("*.sql")):
        con.execute(path.read_text())
    return con.execute(f"SET default_collation = '{collation}'")


def plain(verb, rows, collation="", **options):
    con = bare(collation).register("given", rows)
    columns = ("time", "event", "cause", "group_by", "strata", "entry", "weights")
    listed = ", ".join(f"{name} := {value if name in columns else literal(value)}" for name, value in options.items())
    return con.sql(f"FROM surv_plain_{verb.replace('-', '_')}('given', {listed})").pl()


def outcome(verb):
    return {"time": "time"} | ({"cause": "cause"} if verb == "cumulative-incidence" else {"event": "event"})


@pytest.mark.parametrize(
    ("rows", "collation"),
    [
        pytest.param(simulated(), "", id="simulated", marks=pytest.mark.thorough),
        pytest.param(EDGES, "nocase", id="edges"),
    ],
)
@pytest.mark.parametrize(("verb", "options"), CASES)
def test_equals_python_with_no_warning(verb, options, rows, collation):
    given = outcome(verb) | {"group_by": "arm", "entry": "entry", "weights": "w"} | options
    found, expected = plain(verb, rows, collation, **given), through("python", verb, rows, **given)
    assert found.columns == expected.columns
    assert_columns(found, expected, SAME)
    assert not bare(collation).sql("SELECT message FROM duckdb_logs").fetchall()


@pytest.mark.thorough
@pytest.mark.parametrize("verb", ["km", "quantiles", "nelson-aalen", "cumulative-incidence"])
def test_with_no_options(verb):
    found = plain(verb, simulated(), **outcome(verb))
    assert_columns(found, through("python", verb, simulated(), **outcome(verb)), SAME)


def test_causes_as_text():
    rows = simulated().with_columns(pl.col("cause").replace_strict({0: "alive", 1: "cancer", 2: "other"}))
    given = {"time": "time", "cause": "cause", "times": [10]}
    expected = through("python", "cumulative-incidence", rows, **given, censored="alive")
    assert_columns(plain("cumulative-incidence", rows, **given, censored="alive"), expected, SAME)
    with pytest.raises(duckdb.Error, match="No row has the code for censoring"):
        plain("cumulative-incidence", rows, **given)


def test_normal_probabilities():
    z, levels = np.array([0, 0.5, 2.999, 3, 8, 30]), np.array([0.01, 0.5, 0.95, 0.999999])
    tails = bare().sql(f"SELECT _surv_normal_tail(z) FROM unnest({literal(z)}) AS t(z)").pl().to_series()
    assert_close(tails, stats.norm.sf(z), SAME, atol=0)
    found = [bare().sql(f"FROM _surv_critical({level})").fetchall()[0][0] for level in levels]
    assert_close(found, stats.norm.ppf((1 + levels) / 2), SAME)


@pytest.mark.parametrize(
    ("verb", "options", "message"),
    [
        ("km", {"conf_level": 95}, "conf_level must be between 0 and 1"),
        ("km", {"conf_type": "logit"}, "conf_type must be"),
        ("km", {"times": [1, -1]}, "zero or more; found -1"),
        ("quantiles", {"probs": 50}, "probs must be above 0"),
        ("logrank", {"group_by": "arm"}, "compares 2 groups, and group_by makes 3"),
        ("logrank", {"group_by": "z", "strata": "z"}, "cannot be compared"),
    ],
)
def test_refusals(verb, options, message):
    with pytest.raises(duckdb.Error, match=message):
        plain(verb, simulated(), **outcome(verb), **options)


@pytest.mark.thorough
def test_times_may_be_intervals_in_sql():
    con = ss.connect().register("given", simulated())
    for call in [
        "surv_km('given', {time}, event, times := [{a}, {b}], survived_to := {a})",
        "surv_restricted_mean('given', {time}, event, tau := {b})",
        "surv_hazard('given', {time}, event, width := {b})",
        "surv_plain_km('given', {time}, event, times := {b})",
        "surv_life_counts('given', {time}, event, breaks := [{a}, {b}])",
        "surv_life_counts('given', {time}, event, width := {b})",
    ]:
        found = con.sql(
            "FROM " + call.format(time="to_days(time::INT)", a="INTERVAL 36 HOUR", b="INTERVAL 2 WEEK")
        ).pl()
        assert_columns(found, con.sql("FROM " + call.format(time="time", a=1.5, b=14)).pl().drop("grp"), SAME)


@pytest.mark.parametrize("fortnight", [timedelta(weeks=2), np.timedelta64(14 * 24, "h")])
def test_times_may_be_durations_in_python(fortnight):
    curve, fit = ss.kaplan_meier(simulated(), "time", "event"), ss.cox(simulated(), "time", "event", "x")
    assert curve.at([fortnight]).equals(curve.at([14]))
    assert ss.life_table(simulated(), "time", "event", width=fortnight).table["stop"][0] == 14
    found, expected = (fit.survival({"x": 0}, times=t, after=t).pl() for t in (fortnight, 14))
    assert found.equals(expected)


def test_a_results_sql_shows_the_counting_macros_with_their_comments():
    sql = ss.logrank(simulated(), "time", "event", "arm").sql
    assert "-- Adds each group's number at risk." in sql
    assert sql.index("MACRO _surv_logrank_steps") < sql.index("FROM _surv_logrank_steps('numbered')")


def test_a_results_sql_runs_and_reads_the_source_in_one_place():
    curve = ss.kaplan_meier("examples/freireich.csv", "weeks", "relapsed", group_by="arm")
    assert curve.sql.count("read_csv") == curve.sql.count("VIEW checked") == 1
    counts = ss.connect().sql(curve.sql).pl()
    assert counts["n_risk"].head(3).to_list() == [21, 17, 16]
