import datetime

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_columns
from tests.support.doors import run_cli, through

pytestmark = pytest.mark.thorough

DATES = {"birth": "birth", "start": "start", "end": "end", "event": "died"}
STANDARD = pl.DataFrame({"age": [0, 60], "weight": [2, 1]})
BY_SEX = {"group_by": "sex", "margins": True}


@pytest.mark.parametrize("door", ["sql", "cli"])
def test_the_doors_agree_with_python(door, patients, population):
    def check(verb, data, expected, /, **arguments):
        found = through(door, verb, data, **arguments)
        assert_columns(found, expected.rename({"sex": "grp"}, strict=False), SAME)

    options = DATES | BY_SEX | {"match": "sex", "period": [2002, 2007]}
    net = ss.registry.net_survival(patients, population, **options, standard=STANDARD)
    options["population"] = population
    check("net-survival", patients, net.at([1, 3]), **options, standard_table=STANDARD, times=[1, 3])
    check("net-survival", patients, net.suppress(6).table, **options, standard_table=STANDARD, suppress=6)
    options["age_breaks"] = [0, 60, 120]
    cells = ss.registry.smr(patients, **options)
    check("smr", patients, cells.table, **options)
    options = DATES | BY_SEX | {"time_breaks": [0, 1, 5], "per": 100}
    rates = ss.registry.person_years(patients, **options, period=("2002-07-01", "2006-06-30")).suppress(8)
    check("person-years", patients, rates.table, **options, period_dates=["2002-07-01", "2006-06-30"], suppress=8)

    inner, counts = cells.table.drop_nulls("sex"), {"n_event": "observed", "person_years": "person_years"}
    direct = ss.registry.standardised_rates(inner, **counts, age="age", standard=STANDARD, **BY_SEX)
    check("standardised-rates", inner, direct.table, **counts, age="age", standard_table=STANDARD, **BY_SEX)
    options = counts | {"formula": "sex", "expected": "expected / 2"}
    check("poisson", inner, ss.registry.poisson(inner, **options).table, **options)


@pytest.mark.parametrize("door", ["sql", "cli"])
def test_the_everyday_table_through_each_door(door, patients, population):
    rows = patients.with_columns(years=(pl.col("end") - pl.col("start")).dt.total_days() / 365.25, age=60, year=2001.5)
    placed = {"population": population, "age": "age", "year": "year", "match": "sex", "group_by": "site"}
    followed, later = placed | {"time": "years", "event": "died"}, {"years": 3, "after": 1}
    net = ss.registry.net_survival(rows, **followed, **later)
    life = ss.registry.relative_survival(rows, **followed, breaks=[0, 0.5, 3], period=(2002, 2005))
    test = net.test()
    for verb, arguments, expected in [
        ("net-survival", followed | later | {"times": [2]}, net.at(2)),
        ("compare-net-survival", followed | later | {"times": [2]}, net.compare(2)),
        ("crude-probabilities", followed | later | {"times": [2]}, net.crude(2).table),
        ("net-survival-test", followed | later, test.table.with_columns(p_value=test.p_value)),
        ("relative-survival", followed | {"breaks": [0, 0.5, 3], "period": [2002, 2005]}, life.table),
        ("expected-survival", placed | {"times": [4]}, ss.registry.expected_survival(rows, **placed, times=4).table),
    ]:
        assert_columns(through(door, verb, rows, **arguments), expected.rename({"site": "grp"}), SAME)


@pytest.mark.parametrize("door", ["python", "sql", "cli"])
def test_an_interval_of_days_is_not_taken_for_years(door, patients, population):
    times = [datetime.timedelta(days=3) if door == "python" else "3 days"]
    with pytest.raises(ss.DataError, match="times"):
        through(
            door,
            "expected-survival",
            patients,
            population=population,
            birth="birth",
            start="start",
            match="sex",
            times=times,
        )


def test_structs_in_sql_stand_for_several_columns(patients, population):
    population = population.join(patients.select("site").unique(), how="cross")
    options = DATES | {"match": ["sex", "site"], "group_by": ["site", "sex"], "margins": True}
    found = through("sql", "smr", patients, population=population, **options)
    assert_columns(found.unnest("grp"), ss.registry.smr(patients, population, **options).table, SAME)


def test_a_suppressed_report_shows_no_total(patients, tmp_path):
    patients.write_parquet(file := tmp_path / "patients.parquet")
    words = ["person-years", file, "--start=start", "--end=end", "--event=died", "--time-breaks=0,5", "--suppress=5"]
    status, out, _ = run_cli(*words)
    assert status == 0
    assert " events" not in out
    assert "Outside" not in out
    assert run_cli(*words, "--plot", tmp_path / "rates.png")[0] == 2


def test_simulating_partitions(tmp_path):
    words = ["simulate", tmp_path / "parts", "--rows", 500, "--partition-by", "site", "sex"]
    assert run_cli(*words, "--population", tmp_path / "rates.parquet")[0] == 0
    assert run_cli("simulate", tmp_path / "whole.parquet", "--rows", 500)[0] == 0
    whole = pl.read_parquet(tmp_path / "whole.parquet")
    assert pl.read_parquet(tmp_path / "parts").select(whole.columns).sort("id").equals(whole)
    assert "new or empty folder" in run_cli(*words)[2]
    options = {"birth": "birth", "start": "diagnosis", "end": "exit", "event": "cause = 2", "match": "sex"}
    assert ss.registry.smr(tmp_path / "parts", tmp_path / "rates.parquet", **options).table["p_value"][0] > 0.01
