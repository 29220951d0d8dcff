"""Awkward files on the command line, and in SQL, where DuckDB reads them first."""

import io
import json
import sys

import duckdb
import pytest

import survsql as ss
from survsql.cli import main
from survsql.data.quoting import literal
from tests.support.doors import run_cli

DATES = "a,b,e\n01/02/2020,05/03/2020,1\n"
PLAIN = "t,e,g\n1,1,a\n2,1,b\n"


@pytest.fixture(scope="module")
def con():
    return ss.connect()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (PLAIN + "1,1,a\n" * 25_000 + "1.6,1,a\n", "t, e", "misreads the column 't'"),
        (PLAIN + "#1,1,a\n3,1,a\n", "t, e", "misreads"),
        (PLAIN + "3,1,NA\n", "t, e, group_by := g", "misreads the column 'g'"),
        (PLAIN + "3,1,a \n", "t, e, group_by := g", "misreads the column 'g'"),
        ("t;e\n1.234;1\n", "t, e", "thousands"),
        ("t;e\n1,5;1\n", "t, e", "misreads the column 't'"),
        (DATES, "b - a, e", "day or the month"),
        ("a,b,e\n13/02/20,14/03/20,1\n", "b - a, e", "two digits"),
        ("a,b,e\n20200101,20200305,1\n", "b - a, e", "misreads the column 'a'"),
    ],
    ids=range(9),
)
def test_sql_refuses_what_duckdb_misreads(content, arguments, message, path, con):
    path.write_text(content)
    with pytest.raises(duckdb.Error, match=rf"{message}.*ss\.read"):
        con.sql(f"FROM surv_km({literal(str(path))}, {arguments})").fetchall()


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        ("Title\n\nt,e\n64,Yes\n", "t, e"),
        ("t,e,unused\n64,1,01/02/2020\n", "t, e"),
        ("a,b,e\n2020-01-01,2020-03-05,TRUE\n", "b - a, e"),
        ("t,e\n64,1\nNA,1\n", "TRY_CAST(t AS DOUBLE), e"),
    ],
)
def test_sql_accepts_what_duckdb_reads_well(content, arguments, path, con):
    path.write_text(content)
    assert con.sql(f"SELECT time FROM surv_km({literal(str(path))}, {arguments})").fetchall() == [(64,)]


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
