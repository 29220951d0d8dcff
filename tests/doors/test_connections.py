"""What a connection's state does to the macros and the estimators, and what they leave behind on it."""

import gc
import os
import signal
import stat
import sys
import threading
import warnings

import duckdb
import polars as pl
import pytest
import threadpoolctl

import survsql as ss
from survsql import progress
from survsql.engine.session import Session
from survsql.files import replacing
from tests.support.compare import SAME, assert_columns
from tests.support.data import simulated
from tests.support.doors import run_cli

pytestmark = pytest.mark.thorough

FOUR = "CREATE TABLE four AS SELECT range + 1 AS days, true AS died FROM range(4)"
CURVE = "SELECT survival FROM surv_km('four', days, died)"
SURVIVAL = [(0.75,), (0.5,), (0.25,), (0,)]
UNUSUAL = """SET default_order = 'DESC'; SET default_null_order = 'NULLS_FIRST'; SET default_collation = 'nocase';
    SET integer_division = true; SET preserve_insertion_order = false; SET ieee_floating_point_ops = false;
    SET arrow_lossless_conversion = true"""


def two_thirds():
    """The effect of an id that leaves 0 or 1 on division by 3."""
    return ss.cox(simulated().with_columns(low=pl.col("id") % 3 < 2), "time", "event", "low").table


def connected():
    con = ss.connect()
    con.from_arrow(simulated().to_arrow()).create("simulated")
    con.execute(f"{FOUR}; CREATE TABLE cohort AS SELECT *, ['b', 'B', 'a'][1 + id % 3] AS letter FROM simulated")
    return con


@pytest.fixture(scope="module")
def con():
    return connected()


@pytest.fixture(scope="module")
def unusual():
    return connected().execute(UNUSUAL)


@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
@pytest.mark.parametrize(
    "call",
    [
        "surv_km('cohort', time, event, group_by := letter, entry := entry)",
        "surv_km('cohort', time, event > 0, group_by := struct_pack(letter, z), times := [1, 5])",
        "surv_logrank('cohort', time, event, letter, strata := site)",
        "surv_cox('cohort', time, event, 'x + letter')",
        "surv_life_table('cohort', time, event, width := 5)",
        "surv_product_limit('cohort', time, event, group_by := letter, entry := entry, weights := w)",
        "surv_risk_table('cohort', time, event, group_by := struct_pack(letter, z))",
        "surv_life_counts('cohort', time, event, breaks := [0, 3, 7, 50], group_by := letter)",
        "surv_logrank_sums('cohort', time, event, arm, strata := letter)",
    ],
)
def test_settings_do_not_reach_a_macro(con, unusual, call):
    assert_columns(*(pl.DataFrame(c.sql(f"FROM {call}").fetchall(), orient="row") for c in (unusual, con)), SAME)


@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
@pytest.mark.parametrize(
    "estimate",
    [
        lambda **on: ss.kaplan_meier("cohort", "id / 7", "event", group_by="letter", **on),
        lambda **on: ss.logrank("cohort", "time", "event", "letter", entry="entry", **on),
        lambda **on: ss.life_table("cohort", "time", "event", width=5, **on),
        lambda **on: ss.cumulative_incidence("cohort", "time", "cause", group_by="letter", **on),
        lambda **on: ss.cox("cohort", "time", "event", "x + letter + I(id / 9)", cluster="site", **on).ph_test(),
        lambda **on: ss.parametric("cohort", "time + 1", "event", "x + letter", **on),
    ],
)
def test_settings_do_not_reach_an_estimator_and_are_put_back(con, unusual, estimate):
    settings = "SELECT name, value FROM duckdb_settings() ORDER BY name"
    before = unusual.sql(settings).fetchall()
    assert_columns(estimate(connection=unusual).table, estimate(connection=con).table, SAME)
    assert unusual.sql(settings).fetchall() == before


def test_a_view_keeps_the_rows_that_the_settings_give_it(unusual):
    unusual.execute("CREATE VIEW latest AS FROM four ORDER BY days LIMIT 2")
    for source in ("latest", unusual.sql("FROM four ORDER BY days LIMIT 2")):
        assert ss.kaplan_meier(source, "days", "died", connection=unusual).table["time"].to_list() == [3, 4]


def test_settings_do_not_change_how_a_file_is_read(unusual, tmp_path):
    for last in (2, 3):
        (path := tmp_path / "a.csv").write_text(f"t,g\n1,na\n{last},na\n")
        found = unusual.sql(f"SELECT grp, time FROM surv_km('{path}', t, true, group_by := g)")
        assert found.fetchall() == [("na", 1), ("na", last)]


def test_dates_are_taken_in_the_callers_time_zone(con):
    cursor = con.cursor().execute("SET TimeZone = 'Australia/Sydney'")
    stay = "SELECT TIMESTAMPTZ '2020-01-01 08:00' AS a, TIMESTAMPTZ '2020-01-11 15:00' AS b"
    query = f"""WITH stay AS ({stay}) SELECT time FROM surv_follow_up('stay', a, "end" := b, event := true)"""
    assert cursor.sql(query).fetchall() == [(10,)]


@pytest.mark.parametrize(
    "arguments",
    ["days, dead.flag, group_by := odd.flag", "days, word = 'a' OR word = 'A', group_by := word = 'A' OR word = 'A'"],
)
def test_arguments_of_one_name_stay_apart(con, arguments):
    rows = "SELECT days, {'flag': true} AS dead, {'flag': days % 2 = 1} AS odd, ['a', 'A'][1 + days % 2] AS word"
    query = f"WITH u AS ({rows} FROM four) SELECT grp, time, n_event FROM surv_km('u', {arguments})"
    assert con.sql(query).fetchall() == [(False, 2, 1), (False, 4, 1), (True, 1, 1), (True, 3, 1)]


def test_a_struct_field_does_not_hide_a_formula_column(con):
    rows = "SELECT *, {'x': time} AS visit FROM cohort"
    found = con.sql(f"WITH u AS ({rows}) FROM surv_cox('u', visit.x, event, 'x')").pl()
    assert_columns(found, ss.cox(simulated(), "time", "event", "x").table, SAME)


@pytest.mark.parametrize("group", ["letter", "trim(letter)", "struct_pack(letter, k := 1)"])
def test_labels_that_a_collation_makes_equal_are_one_group(con, group):
    rows = "SELECT ['b', 'B', 'a'][1 + range % 3] COLLATE NOCASE AS letter, range AS t FROM range(9)"
    found = con.sql(f"WITH u AS ({rows}) SELECT n FROM surv_logrank('u', t, true, {group}) ORDER BY n")
    assert found.fetchall() == [(3,), (6,)]


def test_a_collated_factor_has_one_level_for_equal_labels(con):
    rows = "SELECT * REPLACE (letter COLLATE NOCASE AS letter) FROM cohort"
    found = con.sql(f"WITH u AS ({rows}) SELECT abs(coef) AS coef FROM surv_cox('u', time, event, 'letter')").pl()
    assert_columns(found, two_thirds().select(pl.col("coef").abs()), SAME)


@pytest.mark.parametrize("group", ["grade", "struct_pack(grade, k := 1)"])
def test_groups_come_in_the_order_of_an_enum(con, group):
    rows = "SELECT days, ['low', 'high'][1 + days % 2]::ENUM('low', 'high') AS grade FROM four"
    query = f"WITH u AS ({rows}) SELECT time FROM surv_km('u', days, true, group_by := {group})"
    assert con.sql(query).fetchall() == [(2,), (4,), (1,), (3,)]


def test_intervals_that_sql_takes_for_equal_keep_their_lengths(con):
    rows = "WITH u(t) AS (VALUES (INTERVAL 1 YEAR), (INTERVAL 360 DAYS))"
    assert con.sql(f"{rows} SELECT time FROM surv_km('u', t, true)").fetchall() == [(360,), (365.25,)]
    found = con.sql("SELECT DISTINCT grp FROM surv_km('four', days, died, group_by := to_days(days % 2)) ORDER BY 1")
    assert [grp.days for (grp,) in found.fetchall()] == [0, 1]


def test_a_float_means_the_digits_that_it_prints(con):
    rows = "SELECT *, (id % 3 / 10 + 0.1)::FLOAT AS dose FROM cohort"
    found = con.sql(f"WITH u AS ({rows}) SELECT coef FROM surv_cox('u', time, event, 'I(dose <= 0.2)')").pl()
    assert_columns(found, two_thirds().select("coef"), SAME)


def test_sql_warns_and_lists_the_latest_warnings_of_each_connection(con):
    query, other = "FROM surv_km('four', nullif(days, 1), died)", con.cursor()
    with pytest.warns(ss.DataWarning, match="1 .*row") as raised:
        con.sql(query).fetchall()
    for _ in range(2):
        assert con.sql("FROM surv_warnings()").fetchall() == [("surv_km", "DataWarning", str(raised[0].message))]
    assert other.sql("FROM surv_warnings()").fetchall() == []
    con.execute(CURVE).fetchall()
    assert con.sql("FROM surv_warnings()").fetchall() == []


def test_a_warning_is_never_an_error_in_sql(con):
    query = "WITH u AS (SELECT days, days % 2 AS CNSR FROM four) SELECT count(*) FROM surv_km('u', days, {})"
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("error")
        assert con.sql(query.format("CNSR = 0")).fetchall() == [(4,)]
        assert not shown
        assert con.sql(query.format("CNSR")).fetchall() == [(4,)]
    assert ["'CNSR'" in str(warning.message) for warning in shown] == [True]


def test_the_command_line_prints_a_querys_warnings():
    status, _, err = run_cli("sql", f"{FOUR}; FROM surv_km('four', nullif(days, 1), died)")
    assert (status, err.count("survsql: warning: ")) == (0, 1)


def test_a_correlated_look_up_is_refused_with_a_remedy_that_works(con):
    look_up = "SELECT (SELECT survival FROM {} WHERE time = days) FROM four ORDER BY days"
    with pytest.raises(duckdb.Error, match=r"refers to an outer table.*WITH k AS"):
        con.sql(look_up.format(call := "surv_km('four', days, died)")).fetchall()
    assert con.sql(f"WITH k AS (FROM {call}) {look_up.format('k')}").fetchall() == SURVIVAL


def test_the_macros_survive_use_and_stay_out_of_an_export(tmp_path):
    con = ss.connect().execute(FOUR)
    assert con.cursor().cursor().sql(CURVE).fetchall() == SURVIVAL
    assert con.sql("SHOW DATABASES").fetchall() == [("memory",)]
    con.execute(f"EXPORT DATABASE '{tmp_path}'; ATTACH ':memory:' AS other; USE other; {FOUR}")
    assert "surv" not in (tmp_path / "schema.sql").read_text()
    assert con.sql(CURVE).fetchall() == SURVIVAL


def test_install_keeps_a_transaction_that_began_before_anothers_install():
    con = duckdb.connect()
    cursor = con.cursor().execute(f"BEGIN; {FOUR}")
    ss.install(con)
    assert ss.install(cursor).sql(CURVE).fetchall() == SURVIVAL
    cursor.execute("COMMIT")
    assert con.sql(CURVE).fetchall() == SURVIVAL


def test_a_duckdb_without_the_private_method_gets_a_clear_error(monkeypatch):
    monkeypatch.delattr(duckdb.DuckDBPyRelation, "_sources")
    with pytest.raises(ImportError, match="do not work with DuckDB"):
        ss.connect()


@pytest.mark.skipif(sys.platform != "linux", reason="counts the threads in /proc")
def test_a_connection_takes_its_threads_and_files_with_it(tmp_path):
    (path := tmp_path / "a.csv").write_text("t\n1\n", encoding="utf-16")
    (scratch := tmp_path / "scratch").mkdir(mode=0o700)

    def left_after(use):
        with ss.connect(temp_directory=scratch / str(use)) as con:
            assert con.sql(f"SELECT time FROM surv_km('{path}', t, true)").fetchall() == [(1,)]
        for thread in threading.enumerate():
            if thread.name.startswith("survsql"):
                thread.join()
        gc.collect()
        return len(os.listdir("/proc/self/task"))

    counts = [left_after(use) for use in range(2)]
    assert counts[1] <= counts[0] + 2
    assert not list(scratch.glob("*/*"))


def test_overlapping_calls_give_blas_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = threads(), Session().__enter__(), Session().__enter__()
        first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before


def test_sigterm_leaves_nothing_half_written(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "listeners", [lambda _, share: share and signal.raise_signal(signal.SIGTERM)])
    assert run_cli("simulate", tmp_path / "a.parquet", "--rows", 600_000)[0] == 130
    assert (list(tmp_path.iterdir()), signal.getsignal(signal.SIGTERM)) == ([], signal.SIG_DFL)


def test_a_file_is_private_until_it_is_whole(tmp_path):
    (usual := tmp_path / "usual").touch()
    with replacing(path := tmp_path / "a.csv") as scratch:
        assert [stat.S_IMODE(each.stat().st_mode) for each in (scratch, scratch.parent)] == [0o600, 0o700]
    assert path.stat().st_mode == usual.stat().st_mode


def test_output_is_parquet_by_its_suffix(tmp_path):
    simulated().write_parquet(source := tmp_path / "cohort.parquet")
    command = ["cox", source, "--time=time", "--event=event", "--formula=x", "--group-by=arm"]
    assert run_cli(*command, "--output", output := tmp_path / "a.parquet")[0] == 0
    assert pl.read_parquet(output)["coef"].equals(pl.read_csv(run_cli(*command, "--format=csv")[1].encode())["coef"])


@pytest.mark.parametrize(
    "command",
    [
        ["sql", "SELECT 1", "--output", "a.xlsx"],
        ["sql", "SELECT 1", "--output", "a.csv.gz"],
        ["sql", "SELECT 1", "--output", "a.parquet", "--format", "csv"],
        ["sql", "SELECT 1", "--format", "parquet"],
        ["simulate", "a.csv"],
    ],
)
def test_a_misleading_suffix_is_refused(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert (run_cli(*command)[0], list(tmp_path.iterdir())) == (2, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("breaks := range(200000)", "100,000 intervals"),
        ("breaks := range(90000), group_by := id", "groups times the intervals"),
    ],
)
def test_a_huge_life_table_is_refused(con, options, message):
    with pytest.raises(duckdb.Error, match=message):
        con.sql(f"FROM surv_life_counts('cohort', time, event, {options})").fetchall()


def test_a_large_parquet_file_leaves_prefetching_as_it_was(trial, tmp_path, monkeypatch):
    monkeypatch.setattr("survsql.engine.tuning.LARGE_FILE_BYTES", 0)
    trial.write_parquet(path := tmp_path / "trial.parquet")
    con = duckdb.connect()
    assert ss.kaplan_meier(path, "weeks", "relapsed", connection=con).n == 42
    assert con.sql("SELECT current_setting('disable_parquet_prefetching')").fetchall() == [(False,)]
    con.execute("SET lock_configuration = true")
    assert ss.kaplan_meier(path, "weeks", "relapsed", connection=con).n == 42
