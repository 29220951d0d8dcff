"""Start-stop rows, in Python and in a bare DuckDB."""

import gc

import duckdb
import polars as pl
import pytest

import survsql as ss
from survsql.engine import macros
from tests.support.compare import SAME, assert_close
from tests.support.data import dataset, r_answers, simulated
from tests.support.reference import reference_data, reference_path, reproduces

PATIENTS = pl.DataFrame({"id": [1, 2], "days": [50, 30], "died": [1, 0], "wait": [20, None]})
VISITS = pl.DataFrame({"id": [1, 1, 1, 1], "day": [5, 10, 40, 50], "bili": [1.0, float("nan"), 3.0, 4.0]})
MEASURED = {"measurements": VISITS, "id": "id", "measured_at": "day"}
CARRIED = [(1, 0, 5, 0, None), (1, 5, 10, 0, 1), (1, 10, 40, 0, 1), (1, 40, 50, 1, 3), (2, 0, 30, 0, None)]


def listed(rows, *columns):
    return rows.select("id", "start", "stop", "event", *columns).order("id, start").fetchall()


@pytest.fixture
def bare():
    con = duckdb.connect()
    for name in ("00_input.sql", "40_start_stop.sql"):
        con.execute((macros.sql_folder() / name).read_text())
    con.register("patients", PATIENTS)
    con.register("visits", VISITS)
    return con


@pytest.mark.parametrize("kind", ["clone", "lazy", "to_pandas", "to_arrow"])
def test_values_are_carried_forward_from_any_source(kind):
    given = MEASURED | {"measurements": getattr(VISITS, kind)()}
    rows = ss.start_stop(getattr(PATIENTS, kind)(), "days", "died", **given).filter("true")
    del given
    gc.collect()
    assert listed(rows, "bili") == CARRIED


def test_the_rows_are_lazy_and_leave_nothing_behind():
    con = ss.connect()
    con.execute("CREATE TABLE patients AS SELECT 1 AS id, 50 AS days, 1 AS died")
    ss.start_stop("patients", "days", "died", connection=con, **MEASURED).create_view("long")
    con.execute("UPDATE patients SET days = 7")
    gc.collect()
    assert listed(con.table("long")) == [(1, 0, 5, 0), (1, 5, 7, 1)]
    assert con.sql("SHOW TABLES").fetchall() == [("long",), ("patients",)]


def test_an_exposure_with_a_lag():
    rows = ss.start_stop(PATIENTS, "days", "died", exposures={"on": "wait", "always": "-1"}, lag=[0, 1])
    assert listed(rows.filter("id = 1"), "on", "on_lag1", "always_lag1") == [
        (1, 0, 20, 0, 0, 0, 1),
        (1, 20, 21, 0, 1, 0, 1),
        (1, 21, 50, 1, 1, 1, 1),
    ]


def test_wide_columns_with_breaks_and_late_entry():
    data = PATIENTS.with_columns(bp0=1, bp6=2)
    rows = ss.start_stop(data, "days", "died", entry="3", wide="bp", breaks=[0, 6, 30])
    assert listed(rows, "bp") == [
        (1, 3, 6, 0, 1),
        (1, 6, 30, 0, 2),
        (1, 30, 50, 1, None),
        (2, 3, 6, 0, 1),
        (2, 6, 30, 0, 2),
    ]


def test_rounding_noise_makes_no_sliver():
    data = pl.DataFrame({"id": [1], "t": [0.1 + 0.2], "e": [1], "at": [0.1]})
    assert listed(ss.split_follow_up(data, "t", "e", [0.3])) == [(1, 0, 0.3, 1)]
    assert listed(ss.start_stop(data, "t", "e", exposures={"on": "at"}, lag=0.2)) == [(1, 0, 0.3, 1)]


def test_rows_that_cannot_be_cut_are_counted_by_the_estimator():
    data = pl.DataFrame({"t": [9, 0, None, float("nan"), 9], "e": [1, 1, 1, 0, None]}, strict=False)
    with pytest.warns(ss.DataWarning, match="4 rows could not be cut"):
        rows = ss.split_follow_up(data, "t", "e", [5])
    with pytest.warns(ss.DataWarning, match="Dropped 4 of 6 rows"):
        assert ss.kaplan_meier(rows, "stop", "event", entry="start").n_events == 1


def test_measurements_that_are_left_out_are_counted():
    visits = pl.concat([VISITS, pl.DataFrame({"id": [7, 1], "day": [1, None], "bili": [1.0, 1.0]})])
    with pytest.warns(ss.DataWarning, match="2 measurements: 1 with missing day; 1 with an id"):
        assert listed(ss.start_stop(PATIENTS, "days", "died", **MEASURED | {"measurements": visits}), "bili") == CARRIED


def test_names_and_levels_are_kept():
    data = PATIENTS.with_columns(event=7, grade=pl.Series(["low", "high"], dtype=pl.Enum(["low", "high"])))
    rows = ss.split_follow_up(data, "days", "died", 10)
    assert rows.columns == ["id", "wait", "event_source", "grade", "period", "start", "stop", "event"]
    with pytest.warns(ss.FitWarning):
        assert ss.cox(rows, "stop", "event", "grade", entry="start").table["term"][0] == "grade=high"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say what changes"),
        ({"measurements": VISITS}, "go together"),
        (MEASURED | {"measurements": pl.concat([VISITS, VISITS])}, "several rows for one id and time"),
        (MEASURED | {"lag": -1}, "lag must be"),
        (MEASURED | {"exposures": {"bili": "wait"}}, "Two new columns"),
        ({"exposures": {"on": "wait > 0"}}, "true or false"),
        ({"exposures": {"on": "DATE '2020-01-01'"}}, "Subtract the origin"),
        ({"exposures": {"on": "wait"}, "entry": "40"}, "is after"),
        ({"wide": "emp"}, "no columns emp1"),
        ({"wide": {"x": ["id", "wait"]}, "breaks": [0, 1]}, "2 columns, but there are 1 periods"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.start_stop(PATIENTS, "days", "died", **options)


def test_the_macros(bare):
    assert listed(bare.sql("FROM surv_start_stop('patients', days, died, id, 'visits', day)"), "bili") == CARRIED
    rows = bare.sql("FROM surv_start_stop('patients', days, died, id, 'visits', day, entry := 20, lag := 5)")
    assert listed(rows, "bili") == [(1, 20, 45, 0, 1), (1, 45, 50, 1, 3), (2, 20, 30, 0, None)]
    rows = bare.sql("FROM surv_split_follow_up('patients', days, died, [wait])")
    assert listed(rows, "period") == [(1, 0, 20, 0, 1), (1, 20, 50, 1, 2), (2, 0, 30, 0, 1)]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("FROM surv_split_follow_up('patients', -days, died, [1])", "zero or more"),
        ("FROM surv_split_follow_up('patients', 'days', died, [1])", "found days"),
        ("FROM surv_split_follow_up('patients', days, died + 1, [1])", "boolean or 0/1"),
        ("FROM surv_start_stop('patients', days, died, id, 'visits', day // 100)", "a time of its own"),
        ("FROM surv_start_stop('patients', days, died, id, 'visits', nullif(day, 5))", "a time of its own"),
        (
            "WITH p AS (SELECT *, 1 bili FROM patients) FROM surv_start_stop('p', days, died, id, 'visits', day)",
            "bili",
        ),
    ],
)
def test_the_macros_refuse(bare, query, message):
    with pytest.raises(duckdb.Error, match=message):
        bare.sql(query).fetchall()


def test_equals_tmerge():
    patients = dataset("pbc")[:312].select("id", "time", "status", "age")
    given = {"measurements": dataset("pbcseq").select("id", "day", "bili", "chol"), "id": "id", "measured_at": "day"}
    for name, lag, formula in (("merged", 0, "age + log(bili) + chol"), ("delayed", 30, "age + log(bili_lag30)")):
        rows = ss.start_stop(patients, "time", "status = 2", lag=lag, **given)
        with pytest.warns(ss.DataWarning, match="missing"):
            fit = ss.cox(rows, "stop", "event", formula, entry="start")
        assert_close(fit.table["coef"], r_answers("time")[name]["coef"])
        assert_close(fit.loglik, r_answers("time")[name]["loglik"], SAME)


def test_equals_survsplit():
    rows = ss.split_follow_up(simulated(), "time", "event", [8, 20], entry="entry")
    found = rows.aggregate("period, count(*) AS rows, sum(stop - start) AS exposure").order("period").pl()
    assert found.drop("period").to_dict(as_series=False) == r_answers("time")["split"]


def test_rossi():
    rows = ss.start_stop(reference_path("rossi.csv"), "week", "arrest", wide="emp", lag=[0, 1]).order("id, start").pl()
    reproduces("rossi_long_rows", {"rows": rows.height, "subjects": rows["id"].n_unique()})
    expected = reference_data("rossi_long.csv")
    assert rows.select(expected.columns).rows() == expected.rows()


def test_stanford():
    data = reference_data("stanford_turnbull.csv")
    fixed = ss.cox(data, "greatest(time, 0.25)", "status", "transplant", ties="breslow").table
    reproduces("mcp-7-stanford-fixed", {"hr": fixed["hazard_ratio"][0]})
    same_day = "CASE WHEN wait = 0 THEN 0.25 ELSE wait END - 0.01"
    rows = ss.start_stop(data, "greatest(time, 0.25)", "status", exposures={"new_heart": same_day})
    table = ss.cox(rows, "stop", "event", "new_heart", entry="start", ties="breslow").table
    reproduces("mcp-7-stanford-time-varying", {"hr": table["hazard_ratio"][0], "p": table["p_value"][0]})
