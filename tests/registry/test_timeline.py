"""Follow-up given as a time with an age and a year, and population tables as Stata has them."""

import datetime

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns

DATES = {"birth": "birth", "start": "start", "end": "end", "event": "died", "match": "sex"}
NUMBERS = {"time": "years", "age": "age", "year": "year", "event": "died", "match": "sex"}


def in_years(later, earlier):
    return (pl.col(later) - earlier).dt.total_days() / 365.25


@pytest.fixture(scope="module")
def numbered(patients):
    return patients.with_columns(
        years=in_years("end", pl.col("start")),
        late=in_years("joined", pl.col("start")).clip(0),
        age=in_years("start", pl.col("birth")),
        year=1970 + in_years("start", datetime.date(1970, 1, 1)) + 0.625 / 365.25,
    )


def test_numbers_give_what_their_dates_give(numbered, population):
    expected = ss.registry.net_survival(numbered, population, **DATES, entry="joined").table
    stata = population.select("sex", _year="year", _age="age", prob=(-pl.col("rate")).exp())
    for options in (
        NUMBERS | {"entry": "late"},
        NUMBERS | {"time": 'to_days(("end" - start)::INTEGER)', "entry": "late"},
        DATES | {"birth": None, "age": "age", "entry": "joined"},
    ):
        assert_columns(ss.registry.net_survival(numbered, stata, **options).table, expected, 1e-8, 1e-10)


ONE = pl.DataFrame({"years": [2.0], "age": [60.25], "year": [2001.5], "died": [True], "sex": ["F"]})


def test_time_is_cut_at_each_whole_age_and_year(population):
    bands = {"age_breaks": range(60, 64), "year_breaks": range(2001, 2005)}
    cells = ss.registry.smr(ONE, population, **NUMBERS, **bands).table
    ages, years, lengths = [60, 60, 61, 61, 62], [2001, 2002, 2002, 2003, 2003], [0.5, 0.25, 0.75, 0.25, 0.25]
    rates = [population.filter(sex="F", age=a, year=y)["rate"][0] for a, y in zip(ages, years, strict=True)]
    assert_columns(cells, {"age": ages, "year": years, "person_years": lengths, "observed": [0, 0, 0, 0, 1]}, SAME)
    assert_close(cells["expected"], np.multiply(rates, lengths), SAME)
    inside = ss.registry.smr(ONE, population, **NUMBERS, period=(2002, 2002)).table
    assert_columns(inside, {"person_years": 1, "observed": 0, "expected": 0.25 * rates[1] + 0.75 * rates[2]}, SAME)
    assert ss.registry.person_years(ONE, time="years", event="died").table["rate"][0] == 0.5


@pytest.mark.parametrize("kind", [pl.Float64, pl.Float32])
def test_a_death_at_a_whole_month_is_in_that_month(population, kind):
    rows = pl.DataFrame({"years": np.arange(1, 61) / 12, "age": 60, "year": 2004, "died": True, "sex": "F"})
    found = ss.registry.net_survival(rows.cast({"years": kind}), population, **NUMBERS)
    assert found.table["n_event"].to_list() == [1] * 60
    assert found.n_beyond_table == 0  # the table ends with 2008, as the follow-up does


@pytest.mark.parametrize("estimator", ["net_survival", "smr"])
def test_much_follow_up_past_the_table_gets_a_warning(population, estimator):
    with pytest.warns(ss.DataWarning, match="25% of the follow-up lies past the population table's last age or year"):
        getattr(ss.registry, estimator)(ONE, population, **NUMBERS | {"year": "2007.5"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "years * 12"}, "plus age 'age' is over 125 years .* 'months / 12'"),
        ({"year": "year % 100"}, "four digits"),
        ({"year": "start"}, "year 'start' is a date"),
        ({"age": "-age"}, "age '-age' is not 0 to 125"),
        ({"year": None}, "Give year"),
        ({"age": None}, "Give age"),
        ({"start": "start"}, "not both"),
        ({"time": None}, "as the dates start and end, or as time"),
    ],
)
def test_refusals(numbered, population, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.registry.net_survival(numbered, population, **NUMBERS | options)
