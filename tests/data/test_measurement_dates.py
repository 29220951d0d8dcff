"""`start_stop` with measurements by date, and a value for the time before the first."""

from datetime import date, datetime

import duckdb
import polars as pl
import pytest

import survsql as ss

PATIENTS = pl.DataFrame(
    {
        "id": [1, 2, 3],
        "joined": [date(2020, 2, 20), date(2020, 3, 1), date(2021, 1, 1)],
        "days": [50, 30, 5],
        "died": [1, 0, 1],
        "first": [0.5, 0.6, 0.7],
    }
)
VISITS = pl.DataFrame(
    {"id": [1, 1, 2], "seen": [date(2020, 3, 1), date(2020, 3, 11), date(2020, 2, 1)], "bili": [1.0, 2, 3]}
)
GIVEN = {"time": "days", "event": "died", "measurements": VISITS, "id": "id", "measured_at": "seen", "origin": "joined"}
PIECES = [(1, 0, 10, None), (1, 10, 20, 1), (1, 20, 50, 2), (2, 0, 30, 3), (3, 0, 5, None)]


def pieces(rows, column="bili"):
    return rows.pl().sort("id", "start").select("id", "start", "stop", column).rows()


def test_dates_count_from_each_subjects_origin():
    assert pieces(ss.start_stop(PATIENTS, **GIVEN)) == PIECES
    noon = VISITS.head(1).with_columns(seen=datetime(2020, 3, 1, 12))
    assert pieces(ss.start_stop(PATIENTS, **GIVEN | {"measurements": noon}))[1] == (1, 10.5, 50, 1)


def test_the_macro_takes_dates_too():
    con = ss.connect().register("patients", PATIENTS).register("visits", VISITS)
    call = "FROM surv_start_stop('patients', days, died, id, 'visits', seen, origin := {})".format
    assert pieces(con.sql(call("joined"))) == PIECES
    with pytest.raises(duckdb.Error, match="must be dates"):
        con.sql(call("days")).pl()


@pytest.mark.parametrize(("value", "expected"), [("first", [0.5, 1, 2, 3, 0.7]), (0, [0, 1, 2, 3, 0])])
def test_the_initial_value_holds_until_the_first_measurement(value, expected):
    rows = ss.start_stop(PATIENTS, **GIVEN, initial={"bili": value}, lag=7)
    assert [row[3] for row in pieces(rows, "bili_lag7")] == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": None}, "is a date. Name each subject's date of time 0 in origin"),
        ({"origin": "days"}, "not a date"),
        ({"origin": "if(id > 1, joined, NULL)"}, "is missing in 1 row"),
        ({"id": "1 + 0 * id", "measurements": VISITS.head(2)}, "differs between the rows of id 1"),
        ({"initial": {"alb": "0"}}, "initial names 'alb', and the measured columns are bili"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.start_stop(PATIENTS, **GIVEN | options)
