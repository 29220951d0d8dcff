"""Table 1, against R and against counts by hand."""

import datetime
import re

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import assert_close, assert_columns
from tests.support.data import r_answers, simulated
from tests.support.printing import printed

SIX = pl.DataFrame(
    {"arm": list("aaabbb"), "age": [50, 60, float("nan"), 40, 41, 45], "sex": [1, 2, 2, None, 1, 1]}, strict=False
)


@pytest.mark.parametrize(("answers", "weights"), [("plain", None), ("weighted", "sw")])
def test_summaries_and_standardised_differences_are_rs(patchy, answers, weights):
    table = ss.report.characteristics(patchy, ["x", "site"], group_by="arm", sampling_weights=weights).table
    for name, expected in r_answers("report")[answers].items():
        rows = table.filter(variable=name)
        assert_columns(rows, expected | {"smd": [expected["smd"]] * rows.height})
    assert table["arm"].to_list()[:4] == ["a", "b", "c", None]


def test_the_tests_are_rs(patchy):
    found = ss.report.characteristics(patchy, ["x", "age", "site"], group_by="arm", medians="age", tests=True)
    assert_close(found.table.unique("variable", maintain_order=True)["p_value"], r_answers("report")["tests"])
    sparse = ss.report.characteristics(patchy, "age > 79", group_by="z", tests=True).table
    assert sparse["test"][0] == "Fisher's exact"
    assert_close(sparse["p_value"][0], r_answers("report")["fisher"])


def test_frequencies_count_as_repeated_rows(any_blocks):
    table = ss.report.characteristics(simulated(), "age", weights="w").table
    assert_close(table.select("median", "q1", "q3").row(0), r_answers("report")["quartiles"])
    assert table["n"].to_list() == [simulated()["w"].sum()]


def test_it_prints_as_a_journal_does_and_keeps_rows_with_missing_values():
    labels = {"age": "Age, years", "sex=1": "Male", "sex=2": "Female", "arm=a": "Drug"}
    report = ss.report.characteristics(SIX, ["age", "sex"], group_by="arm", labels=labels, medians="age")
    assert re.search(r"Overall \(n = 6\) +Drug \(n = 3\) +b \(n = 3\)", repr(report))
    assert printed(report) == [
        ["Age, years, median (Q1 to Q3)", "45.0 (41.0 to 50.0)", "55.0 (52.5 to 57.5)", "41.0 (40.5 to 43.0)"],
        ["Missing", "1", "1", "0"],
        ["sex, n (%)"],
        ["Male", "3 (60.0)", "1 (33.3)", "2 (100.0)"],
        ["Female", "2 (40.0)", "2 (66.7)", "0 (0.0)"],
        ["Missing", "1", "0", "1"],
    ]


def test_levels_keep_their_order_and_odd_columns_are_described():
    rows = pl.DataFrame(
        {"grade": pl.Series(["low", "high", "low"], dtype=pl.Enum(["low", "high"])), "nodes": [10.0, 2.0, 2.0]}
    ).with_columns(none=pl.lit(None, pl.Float64), unsaid=pl.lit(None, pl.String), same=0.1, n=pl.Series([0, 1, 1]))
    report = ss.report.characteristics(rows, rows.columns[:5], group_by="n", categorical="nodes", smd=True)
    overall = report.table.filter(pl.nth(0).is_null())
    assert overall["level"].to_list() == ["low", "high", "2", "10", None, None, None]
    assert overall["n_missing"].to_list()[4:] == [3, 3, 0]
    assert overall["sd"][-1] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "agee"}, "Did you mean 'age'"),
        ({"columns": []}, "at least one"),
        ({"columns": "seen"}, "neither a number nor text"),
        ({"columns": "age / 0"}, "infinite"),
        ({"columns": "dose"}, "name it in categorical"),
        ({"columns": "age", "medians": "sex"}, "Each of medians"),
        ({"columns": "arm", "medians": "arm"}, "no median"),
        ({"columns": "age", "tests": True}, "Give group_by"),
        ({"columns": "age", "tests": True, "group_by": "arm", "sampling_weights": "2"}, "do not hold"),
        ({"columns": "age", "labels": ["Age"]}, "labels must be a dict"),
    ],
)
def test_bad_input_is_refused(options, message):
    rows = SIX.with_columns(seen=datetime.date(2020, 1, 1), dose=pl.Series(["1.5", "2.5", "3.1", "4.7", "n/k", "5.2"]))
    with pytest.raises(ss.DataError, match=message):
        ss.report.characteristics(rows, **options)


def test_weighted_quartiles_are_hmiscs():
    """`wtd.quantile(x, w, normwt = TRUE)`. survey's `svyquantile` gives 2, 3 and 4."""
    rows = pl.DataFrame({"x": [1, 2, 3, 4, 10], "w": [1, 1, 3, 1, 2]})
    assert ss.report.characteristics(rows, "x", sampling_weights="w").table["q1", "median", "q3"].row(0) == (3, 3, 10)


def test_a_year_has_no_thousands_separator():
    rows = pl.DataFrame({"year": [1980, 1990, 2000], "cost": [5_000, 1_234_567, 2_000_000]})
    text = repr(ss.report.characteristics(rows, ["year", "cost"], medians="cost", digits=1))
    assert "1990.0 (10.0)" in text
    assert "1,234,567.0 (619,783.5 to 1,617,283.5)" in text
