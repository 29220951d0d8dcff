"""Awkward files on the command line, and in SQL, where the same code reads them as in Python."""

import io
import json
import sys

import duckdb
import polars as pl
import pyreadstat
import pytest

import survsql as ss
from survsql.cli import main
from survsql.engine.quoting import literal
from tests.support.doors import run_cli

pytestmark = pytest.mark.thorough

DATES = "a,b,e\n01/02/2020,05/03/2020,1\n"
PLAIN = "t,e,g\n1,1,a\n2,1,b\n"


@pytest.fixture(scope="module")
def con():
    return ss.connect()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.csv"


def times(con, source, arguments="t, e"):
    return con.sql(f"SELECT time FROM surv_km({literal(source)}, {arguments})").pl()["time"].to_list()


@pytest.mark.parametrize(
    ("content", "arguments", "expected"),
    [
        (PLAIN + "1,1,a\n" * 25_000 + "1.6,1,a\n", "t, e", [1, 1.6, 2]),
        (PLAIN + "3,1,NA\n", "t, e, group_by := upper(g)", [1, 2]),
        ("t,e,g\n2,1,a\n1,1,a \n", "t, e, group_by := g", [1, 2]),
        ("g,t,e\na,1,1\n#a,2,1\n", "t, e", [1, 2]),
        ("t;e\n1,5;1\n", "t, e", [1.5]),
        ("t,e,sex\n1,1,F\n2,1,F\n", "t, sex = 'F'", [1, 2]),
        ("Title\n\nt,e\n64,Yes\n", "t, e", [64]),
        ("t,e,unused\n64,1,01/02/2020\n", "t, e", [64]),
        ("a,b,e\n13/02/2020,14/03/2020,TRUE\n", "b - a, e", [30]),
        ("a,b,e\n13/02/20,14/03/20,1\n", "strptime(b, '%d/%m/%y') - strptime(a, '%d/%m/%y'), e", [30]),
        ("t,e\n64,1\nNA,1\n", "TRY_CAST(t AS DOUBLE), e", [64]),
    ],
    ids=range(11),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
def test_sql_reads_text_as_python_does(content, arguments, expected, encoding, path, con):
    path.write_text(content, encoding=encoding)
    assert times(con, str(path), arguments) == expected


@pytest.mark.parametrize(
    ("content", "call", "message"),
    [
        ("t;e\n1.234;1\n", "surv_km({}, t, e)", "thousands"),
        ("t;e;x\n1;1;1.234\n", "surv_cox({}, t + 1, e, 'log(x)')", "thousands"),
        (DATES, "surv_km({}, b - a, e)", "day or the month"),
        ("a,b,e\n13/02/20,14/03/20,1\n", "surv_km({}, b - a, e)", "two digits"),
        ("t,T,e\n1,2,1\n", 'surv_km({}, "T", e)', "differs only in case"),
    ],
)
def test_sql_refuses_a_column_that_cannot_be_read(content, call, message, path, con):
    path.write_text(content)
    with pytest.raises(duckdb.Error, match=message):
        con.sql("FROM " + call.format(literal(str(path)))).fetchall()


def test_an_unreadable_column_that_is_not_used_does_no_harm(path, con):
    path.write_text("t,e,a,age\n1,1,01/02/2020,1\n2,1,01/02/2020,0\n3,1,01/02/2020,1\n")
    assert con.sql(f"SELECT n FROM surv_cox({literal(str(path))}, t + 1, e, 'age')").fetchall() == [(3,)]


def test_sql_joins_files_by_name_and_keeps_every_value(tmp_path, con):
    pl.DataFrame({"t": [1], "e": [0]}).write_parquet(first := str(tmp_path / "a.parquet"))
    pl.DataFrame({"e": [1, 1], "t": [1.4, 2.6]}).write_parquet(second := str(tmp_path / "b.parquet"))
    for source in ([first, second], str(tmp_path / "*.parquet"), str(tmp_path)):
        assert times(con, source) == [1, 1.4, 2.6]
    for source in ([first, second], str(tmp_path / "*.parquet")):
        found = con.sql(f"SELECT time, n_event FROM surv_risk_table({literal(source)}, t, e)")
        assert found.fetchall() == [(1, 0), (1.4, 1), (2.6, 1)]


@pytest.mark.parametrize("suffix", ["dta", "sav", "xlsx", "json"])
def test_sql_reads_other_formats_and_sees_them_change(suffix, tmp_path, con):
    path = str(tmp_path / f"a.{suffix}")
    for days in ([3, 5], [4, 6, 8]):
        rows = pl.DataFrame({"t": days, "e": 1}).to_pandas()
        writers = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}
        writers["xlsx"] = lambda rows, path: rows.to_excel(path, index=False)
        writers["json"] = lambda rows, path: rows.to_json(path, orient="records")
        writers[suffix](rows, path)
        assert times(con, path) == days


def test_a_second_table_is_read_by_the_same_rules(path, con, trial):
    con.register("trial", trial)
    path.write_text("name;arm\nAnn;placebo \n", encoding="utf-16")
    call = f"surv_predict('trial', weeks, relapsed, 'arm', newdata := {literal(str(path))}, label := 'name')"
    assert con.sql(f"SELECT label FROM {call}").fetchall() == [("Ann",)]


def test_a_table_is_not_taken_for_a_folder_of_its_name(tmp_path, con, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "a.csv").write_text(PLAIN)
    assert con.sql("WITH parts AS (SELECT 9 AS t) SELECT time FROM surv_km('parts', t, true)").fetchall() == [(9,)]
    assert times(con, "parts/") == [1, 2]
    searching = ss.connect().execute("SET file_search_path = 'parts'")
    assert times(searching, "a.csv") == [1, 2]
    with pytest.raises(duckdb.PermissionException):
        times(searching.execute("SET enable_external_access = false"), "parts/a.csv")


def test_sql_can_name_what_read_returns(path, con):
    path.write_text(DATES, encoding="utf-16")
    con.register("cohort", ss.read(path, day_first=True))
    for _ in range(2):
        assert con.sql("SELECT time FROM surv_km('cohort', b - a, e)").fetchall() == [(33,)]


@pytest.mark.parametrize(("option", "days"), [("--day-first", 33), ("--month-first", 122)])
def test_the_command_line_takes_the_order_of_dates(option, days, path):
    path.write_text(DATES, encoding="utf-16")
    commands = [
        ["km", path, "--time", "b - a", "--event", "e"],
        ["sql", "FROM surv_km('cohort', b - a, e)", "--table", f"cohort={path}"],
    ]
    for command in commands:
        assert json.loads(run_cli(*command, option, "--format", "json")[1])[0]["time"] == days
    status, _, err = run_cli(*commands[0])
    assert status == 2
    assert option in err


def test_the_command_line_takes_the_other_options(path):
    path.write_text("t;e;g\n1.234;1;да\n?;1;да\n", encoding="cp1251")
    options = ["--decimal", ",", "--missing", "?", "--encoding", "cp1251", "--format", "json"]
    (row,) = json.loads(run_cli("km", path, "--time", "t", "--event", "e", "--group-by", "g", *options)[1])
    assert (row["g"], row["time"], row["n_dropped"]) == ("да", 1234, 1)


def test_any_label_can_be_printed_in_an_ascii_locale(path, monkeypatch):
    path.write_text("t,g\n1,да\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), encoding="ascii"))
    assert main(["km", str(path), "--time", "t", "--event", "true", "--group-by", "g"]) == 0
    assert "да" in printed.getvalue().decode()
