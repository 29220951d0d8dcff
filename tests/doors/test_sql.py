from concurrent.futures import ThreadPoolExecutor

import duckdb
import polars as pl
import pytest

import survsql as ss
from survsql.engine.macros import sql_folder
from survsql.plugin import calls
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.doors import through


@pytest.fixture
def con():
    con = ss.connect()
    con.register("frame", simulated())
    con.execute("CREATE TABLE cohort AS FROM frame")
    return con


@pytest.fixture
def bare():
    con = duckdb.connect()
    for path in sorted(sql_folder().glob("*.sql")):
        con.execute(path.read_text())
    con.register("cohort", simulated())
    return con


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("km", {"group_by": "arm", "conf_type": "log", "conf_level": 0.9}),
        ("logrank", {"group_by": "arm", "strata": ["site", "z"], "method": "wilcoxon"}),
        ("cox", {"formula": "x * arm + log(age)", "strata": "site", "offset": "off", "ties": "breslow"}),
        ("cox", {"formula": "x + site", "group_by": "arm", "cluster": "id"}),
    ],
)
def test_the_doors_agree(door, verb, options):
    options = {"time": "time", "event": "cause > 0", "entry": "entry", "weights": "w", **options}
    assert_columns(through(door, verb, simulated(), **options), through("python", verb, simulated(), **options), SAME)


@pytest.mark.parametrize("source", ["'cohort'", "'frame'", "'cte'", "'{}/*.parquet'"])
def test_tables_frames_ctes_and_files(con, source, tmp_path):
    simulated().write_parquet(tmp_path / "a.parquet")
    query = f"WITH cte AS (FROM cohort) FROM surv_cox({source.format(tmp_path)}, time, event, formula := 'x + arm')"
    assert_columns(con.sql(query).pl(), ss.cox(simulated(), "time", "event", "x + arm").table, SAME)


@pytest.mark.parametrize(
    "group", ["z", "z = 1", "DATE '2020-01-01' + z::INT", "{'a': arm || ', ''', 'z': z}", "(arm, z)"]
)
def test_groups_come_back_in_their_own_type(con, group):
    found = con.sql(f"SELECT DISTINCT grp FROM surv_km('cohort', time, event, group_by := {group}) ORDER BY 1")
    assert found.fetchall() == con.sql(f"SELECT DISTINCT {group} FROM cohort ORDER BY 1").fetchall()


def test_a_long_answer_keeps_its_order(con):
    query = "WITH many AS (SELECT range AS t FROM range(200000)) SELECT time FROM surv_km('many', t, true)"
    assert con.sql(query).pl()["time"].to_list() == list(range(200_000))


def test_queries_at_once_do_not_mix_their_rows(con):
    def coefficient(least):
        query = f"WITH part AS (FROM cohort WHERE age > {least}) SELECT coef FROM surv_cox('part', time, event, 'x')"
        return con.cursor().sql(query).fetchall()[0][0]

    ages = list(range(30, 62, 4))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(coefficient, ages))
    fits = [ss.cox(simulated().filter(pl.col("age") > least), "time", "event", "x") for least in ages]
    assert_close(found, [fit.table["coef"][0] for fit in fits], SAME)


def test_two_calls_in_one_query_do_not_mix_their_rows(con):
    query = (
        "SELECT n FROM surv_cox('cohort', time, event, 'x') UNION ALL SELECT n FROM surv_cox('few', time, event, 'x')"
    )
    assert sorted(con.sql(f"WITH few AS (FROM cohort LIMIT 50) {query}").fetchall()) == [(50,), (400,)]


def test_a_failed_query_releases_its_rows(con):
    with pytest.raises(duckdb.Error, match="boom"):
        con.sql("FROM surv_cox('cohort', CASE WHEN id = 7 THEN error('boom') ELSE time END, event, 'x')").fetchall()
    with pytest.raises(duckdb.Error, match="no column 'y'"):
        con.sql("FROM surv_cox('cohort', time, event, 'x + y')").fetchall()
    assert not calls.open_calls


def test_a_quoted_column_is_refused_with_a_hint(con):
    for macro in ("surv_km", "surv_risk_table"):
        with pytest.raises(duckdb.Error, match="without the single quotes"):
            con.sql(f"FROM {macro}('cohort', 'time', event)").fetchall()


def test_a_read_only_database(tmp_path):
    with duckdb.connect(path := tmp_path / "study.duckdb") as writer:
        writer.execute("CREATE TABLE t AS SELECT range AS days, true AS died FROM range(4)")
    con = ss.install(duckdb.connect(path, read_only=True))
    assert con.sql("SELECT survival FROM surv_km('t', days, died)").fetchall() == [(0.75,), (0.5,), (0.25,), (0,)]
    assert ss.kaplan_meier("t", "days", "died", connection=con).n == 4
    assert con.sql("SHOW TABLES").fetchall() == [("t",)]


def test_the_counting_macros_need_no_python(bare):
    r = r_answers("core")
    curve = bare.sql(
        "FROM surv_product_limit('cohort', time, event, group_by := arm, entry := entry, weights := w)"
    ).pl()
    assert_columns(curve.filter(pl.col("n_event") > 0), {k: v for k, v in r["late_entry"].items() if k != "lower"})
    sums = bare.sql("FROM surv_logrank_sums('cohort', time, event, group_by := arm, strata := site, weights := w)").pl()
    assert_close(sums["expected"], r["logrank"]["simulated"]["expected"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("time - 5, event", "time must be"), ("time, cause", "status = 2"), ("time + NULL, event", "cohort is empty")],
)
def test_the_counting_macros_check_their_input(bare, arguments, message):
    with pytest.raises(duckdb.Error, match=message):
        bare.sql(f"FROM surv_risk_table('cohort', {arguments})").fetchall()


def test_nan_in_a_parquet_file_is_missing_though_its_statistics_leave_it_out(con, tmp_path):
    pl.DataFrame({"t": [1, 2, 3], "x": [float("nan"), 0, 1]}).write_parquet(path := tmp_path / "a.parquet")
    assert con.sql(f"SELECT n_dropped FROM surv_risk_table('{path}', t, x > 0.5)").fetchall() == [(1,), (1,)]
    with pytest.warns(ss.DataWarning):
        assert con.sql(f"SELECT n_dropped FROM surv_km('{path}', t, x > 0.5)").fetchall() == [(1,), (1,)]


@pytest.mark.parametrize(
    "query",
    [
        "FROM (VALUES (0.7), (0.6)) v(h), surv_sample_size(0.8, hazard_ratio := h)",
        "SELECT (SELECT z FROM surv_cox('cohort', time, event, 'x', conf_level := l)) FROM (VALUES (0.9), (0.8)) v(l)",
    ],
)
def test_options_from_an_outer_table_are_refused(con, query):
    with pytest.raises(duckdb.Error, match="must be constants"):
        con.sql(query).fetchall()


def test_an_answer_joins_with_other_tables(con):
    query = "SELECT count(*), sum(n) FROM frame, surv_cox('cohort', time, event, 'x + z')"
    assert con.sql(query).fetchall() == [(800, 800 * 400)]


def test_a_duration_in_parquet_is_an_interval(con, tmp_path):
    pl.select(t=pl.duration(days=64, time_unit="ms"), e=1).write_parquet(path := tmp_path / "a.parquet")
    assert con.sql(f"SELECT time FROM surv_km('{path}', t / 2, e)").fetchall() == [(32,)]


@pytest.mark.parametrize(
    ("arguments", "streamed"),
    [("time, cause > 0, group_by := arm", False), ("time, is_dead(cause), group_by := arm", True)],
)
def test_python_reads_a_parquet_file_itself_unless_an_argument_needs_the_connection(
    con, tmp_path, monkeypatch, arguments, streamed
):
    simulated().write_parquet(path := tmp_path / "a.parquet")
    con.execute("CREATE MACRO is_dead(code) AS code > 0")
    expected = con.sql("FROM surv_cox('cohort', time, event, 'x + site', group_by := arm)").pl()
    receive, received = calls._Inbox.receive, []
    monkeypatch.setattr(calls._Inbox, "receive", lambda self, rows: received.append(rows) or receive(self, rows))
    assert_columns(con.sql(f"FROM surv_cox('{path}', {arguments}, formula := 'x + site')").pl(), expected, SAME)
    assert bool(received) == streamed


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("surv_baseline('cohort', time, event, 'x', sampling_weights := 50 * sw)", "Divide the weights"),
        ("surv_concordance('cohort', time, event, 'x + event')", "is infinite"),
    ],
)
def test_a_doubt_that_no_column_can_show_is_an_error(con, call, message):
    with pytest.raises(duckdb.Error, match=message):
        con.sql(f"FROM {call}").fetchall()
