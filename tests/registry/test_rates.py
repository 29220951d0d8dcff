import collections
import datetime
import json

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.reference import reference_path

DATES = {"birth": "birth", "start": "start", "end": "end", "event": "died"}
BREAKS = {"age_breaks": [30, 45, 49, 60, 65, np.inf], "year_breaks": [2001, 2004, 2006, 2010], "time_breaks": [1, 4]}


@pytest.fixture(scope="module")
def days(patients, population):
    """A row for each day at risk."""
    rates, rows = {row[:3]: row[3] for row in population.iter_rows()}, collections.defaultdict(list)
    for birth, start, end, joined, died, sex, _, w in patients.iter_rows():
        for i in range(1, (end - start).days + 1):
            day = start + datetime.timedelta(i)
            leap = day.year % 4 == 0
            birthday = (2, 28) if (birth.month, birth.day) == (2, 29) and not leap else (birth.month, birth.day)
            age = day.year - birth.year - ((day.month, day.day) < birthday)
            values = {"sex": sex, "age": age, "year": day.year, "day": i, "observed": died and day == end, "w": w}
            values |= {"entered": day > joined, "expected": rates[sex, min(day.year, 2008), min(age, 90)] / 365.25}
            for name, value in values.items():
                rows[name].append(value)
    return pl.DataFrame(dict(rows)).with_columns(person_years=1 / 365.25)


def test_cells_are_those_of_counting_day_by_day(patients, population, days):
    options = BREAKS | {"time_breaks": [0, 4, 8], "entry": "joined", "weights": "w", "period": (2002, 2009)}
    found = ss.registry.smr(patients, population, **DATES, match="sex", group_by="sex", **options)

    def band(name):
        breaks = BREAKS[f"{name}_breaks"]
        return pl.coalesce(pl.when(pl.col(name) < b).then(a) for a, b in zip(breaks, breaks[1:], strict=False))  # noqa: RUF007

    counted = days.filter("entered", pl.col("year").is_between(2002, 2009))
    sums = pl.col("observed", "expected", "person_years").mul(pl.col("w")).sum()
    inside = counted.filter(pl.col("age") >= 30)
    cells = inside.group_by("sex", age=band("age"), year=band("year"), time=(pl.col("day") > 1461) * 4).agg(sums)
    assert_columns(found.table, cells.sort("sex", "age", "year", "time"), SAME)
    outside = counted.filter(pl.col("age") < 30).select(sums).row(0)
    assert_close([found.n_events_outside, found.person_years_outside], outside[::2], SAME)
    beyond = inside.filter((pl.col("age") > 90) | (pl.col("year") > 2008)).select(sums)["person_years"]
    assert_close(found.person_years_beyond_table, beyond, SAME)


@pytest.mark.parametrize("clock", BREAKS)
def test_nothing_is_lost(patients, days, clock):
    found = ss.registry.person_years(patients, **DATES, **{clock: BREAKS[clock]})
    assert found.person_years_outside > 0
    assert_close(found.table["person_years"].sum() + found.person_years_outside, days.height / 365.25, SAME)
    assert found.table["n_event"].sum() + found.n_events_outside == patients["died"].sum()
    assert "Outside the breaks" in repr(found)


def test_a_break_inside_a_day(patients):
    years = (patients["end"] - patients["start"]).dt.total_days().to_numpy() / 365.25
    found = ss.registry.person_years(patients, **DATES, time_breaks=[0, 0.5, np.inf], per=1000).table
    time = np.array([np.minimum(years, 0.5).sum(), np.maximum(years - 0.5, 0).sum()])
    events = np.bincount(years > 0.5, patients["died"])
    assert_columns(found, {"time": [0, 0.5], "person_years": time, "rate": 1000 * events / time}, SAME)


def test_popepi_smr():
    answers = json.loads(reference_path("expected.json").read_text())["smr"]
    files = reference_path("rectal_cancer.csv"), reference_path("population_rates.csv")
    with pytest.warns(ss.DataWarning, match="16 with no follow-up"):
        found = ss.registry.smr(*files, birth="birth", start="diagnosis", end="exit", event="status > 0", match="sex")
    assert found.table["observed"][0] == answers["observed"]
    assert_columns(found.table, answers, rtol=0.002)


@pytest.mark.filterwarnings("ignore:100% of the follow-up lies past")
def test_exact_limits_and_their_test():
    answers = r_answers("registry")["exact"]
    rows = pl.DataFrame(
        [(k, e, w) for k in answers["count"] for e, w in [(1, k), (0, 300 - k)] if w], "kew", orient="row"
    )
    dates = {"birth": "DATE '1950-01-01'", "start": "DATE '2000-01-01'", "end": "DATE '2004-01-01'", "event": "e"}
    options = dates | {"weights": "w", "group_by": "k", "conf_level": 0.9}
    rates = ss.registry.person_years(rows, **options, per=1200).table
    assert_close(rates.select("lower", "upper").to_numpy(), answers["limits"])
    # The test rejects at exactly 10% when the expected count is on a 90% limit.
    for limit in answers["limits"][2]:
        ratios = ss.registry.smr(rows, pl.DataFrame({"year": 2000, "age": 0, "rate": limit / 1200}), **options).table
        assert_close(ratios["p_value"][2], 0.1)


def test_direct_standardisation():
    cells = pl.DataFrame({"area": list("aaaabbbc"), "age": [0, 20, 40, 65, 0, 40, 65, 0]})
    cells = cells.with_columns(
        cases=pl.Series([1, 2, 30, 70, 0, 0, 0, 4]), people=pl.Series([5, 4, 6, 2, 3, 2, 1, 1]) * 1e4
    )
    standard = {0: 60, 40: 30, 65: 10}
    found = ss.registry.standardised_rates(
        cells, "cases", "people", age="age", standard=standard, group_by="area"
    ).table
    w, cases = 1e5 * np.array([0.6, 0.3, 0.1]) / [9e4, 6e4, 2e4], np.array([3, 30, 70])
    y, v, most = w @ cases, w**2 @ cases, w.max()
    upper = (v + most**2) / (2 * (y + most)) * chi2.ppf(0.975, 2 * (y + most) ** 2 / (v + most**2))
    expected = {
        "rate": [y, 0, None],
        "std_err": [v**0.5, 0, None],
        "lower": [v / (2 * y) * chi2.ppf(0.025, 2 * y**2 / v), 0, None],
        "upper": [upper, -2 * np.log(0.025), None],
        "reason": [None, None, "no person-years at ages 40 to under 65"],
    }
    assert_columns(found, expected, SAME)


def test_margins_are_not_counted_twice(patients):
    tables = [
        ss.registry.person_years(patients, **DATES, age_breaks=[15, 60, 120], group_by="sex", margins=margins)
        for margins in (False, True)
    ]
    for cells in tables:
        assert ss.registry.poisson(cells, "n_event", "person_years", "C(age)").n_events == patients["died"].sum()
        rates = ss.registry.standardised_rates(cells, "n_event", "person_years", age="age", standard={15: 1, 60: 1})
        assert rates.n_events == patients["died"].sum()
    with pytest.raises(ss.DataError, match="suppressed"):
        ss.registry.poisson(tables[1].suppress(), "n_event", "person_years", "sex")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age_breaks": [0, 50], "birth": None}, "Give birth"),
        ({"age_breaks": [50, 0]}, "increasing"),
        ({"year_breaks": [2000, 2000.5]}, "whole years"),
        ({"year_breaks": [1950, 1960]}, "outside the breaks"),
        ({"period": (1950, 1960), "group_by": "sex", "margins": True}, "No one is followed"),
        ({"per": 0}, "per must be"),
    ],
)
def test_refusals(patients, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.registry.person_years(patients, **DATES | options)


def test_plots(patients):
    along = ss.registry.person_years(patients, **DATES, year_breaks=range(2000, 2009), group_by="sex")
    assert_close(along.plot().lines[0].get_ydata(), along.table.filter(sex="F")["rate"], SAME)
    rows = ss.registry.person_years(patients, **DATES, group_by="sex", margins=True).plot()
    assert [label.get_text() for label in rows.get_yticklabels()] == ["F", "M", "All"]


@pytest.mark.parametrize("model", ["poisson", "excess"])
def test_poisson_regression_against_r(model, any_blocks):
    answers = r_answers("registry")[model]
    expected = "exact / 10 * exp(-3 + 0.03 * (age - 55))" if model == "excess" else None
    fit = ss.registry.poisson(simulated(), "event", "exact / 10", "x + arm + age", expected=expected)
    assert fit.table["term"].to_list() == ["Intercept", "x", "arm=b", "arm=c", "age"]
    for name, value in answers.items():
        assert_close(fit.table[name] if name in fit.table else getattr(fit, name), value, name=name)


def test_inference_on_rates():
    fit = ss.registry.poisson(simulated(), "event", "exact / 10", "x + arm + age")
    assert_close(fit.term_tests().table["statistic"], r_answers("registry")["term_tests"])
    shifted = ss.registry.poisson(simulated(), "event", "exact / 10", "x + arm + I(age + 1e6)")
    assert_columns(shifted.table[1:], fit.table[1:].drop("term"), 1e-8)
    assert_columns(shifted.term_tests().table, fit.term_tests().table.drop("term"), 1e-7)
    # With no covariate, the deviance at a limit is 2 (d log(d / m) - d + m).
    alone = ss.registry.poisson(pl.DataFrame({"d": [3, 4], "y": [10, 20], "x": [0, 1]}), "d", "y", "x")
    mean = 10 * np.array(alone.profile_limits("Intercept").table.select("lower", "upper").row(0))
    assert_close(2 * (3 * np.log(3 / mean) - 3 + mean), [chi2.ppf(0.95, 1)] * 2, 1e-5)


@pytest.mark.parametrize(
    ("events", "expected", "status"),
    [
        ([5, 0, 8], None, ["ok", "infinite", "ok", "aliased"]),
        ([0, 5, 8], None, ["infinite", "infinite", "infinite", "aliased"]),
        ([5, 1, 8], "2", ["ok", "infinite", "ok", "aliased"]),
    ],
)
def test_a_level_with_no_excess_is_infinite(events, expected, status):
    cells = pl.DataFrame({"g": list("abc"), "d": events, "y": 10.0, "one": 1})
    with pytest.warns(ss.FitWarning):
        table = ss.registry.poisson(cells, "d", "y", "g + one", expected=expected).table
    assert table["status"].to_list() == status
    if status[0] == "ok":
        excess = 5 - int(expected or 0)
        assert_columns(table[0], {"rate_ratio": [excess / 10], "std_err": [5**0.5 / excess]})


@pytest.mark.parametrize(("events", "years"), [("0.5", "1"), ("1", "0"), ("1", "-1"), ("0", "1")])
def test_impossible_cells(events, years):
    with pytest.raises(ss.DataError, match=r"not a count|no person-years|negative|no events"):
        ss.registry.poisson(simulated(), f"{events} + 0 * z", f"{years} + 0 * z", "x")


def test_poisson_without_an_intercept_gives_each_levels_rate():
    cells = pl.DataFrame({"d": [4, 6, 9, 3], "years": [1e4, 3e4, 2e4, 4e4], "site": ["a", "a", "b", "b"]})
    fit = ss.registry.poisson(cells, "d", "years", "site - 1")
    assert_columns(fit.table, {"term": ["site=a", "site=b"], "rate_ratio": [10 / 4e4, 12 / 6e4]})
    assert_close(fit.table["std_err"], [10**-0.5, 12**-0.5])
    assert_close(fit.loglik, ss.registry.poisson(cells, "d", "years", "site").loglik, SAME)
    assert fit.df_residual == 2
    assert_close(ss.registry.poisson(cells, "d", "years", "0 + I(0 * d + 2)").table["coef"], np.log(22 / 1e5) / 2)
