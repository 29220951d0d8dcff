"""Whatever the formula or the file, the outcome is a result or one of our own errors."""

import contextlib
import csv
import datetime
import io
import math

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survsql as ss
from survsql.data.fields import survival_fields
from survsql.data.formula.design import Design
from survsql.data.formula.terms import parse_formula
from survsql.data.study import Study
from tests.support.data import B

pytestmark = pytest.mark.filterwarnings("ignore::survsql.DataWarning")

ROWS = B.with_columns(
    z=pl.Series([0.5, -1, 2, 0, 3, 1.5, math.nan, 4]),
    g=pl.Series(list("abcabcab")),
    day=pl.date(2020, 1, "t"),
    flag=pl.col("t") > 4,
)
PIECES = [
    *"xzg()[]+-*/:^,=<>~|&!%.`'\" \\\0",
    "C(",
    "I(",
    "ns(",
    "log(",
    "ref=",
    "df=",
    "1",
    "0",
    "2",
    "1e999",
    "in",
    "é",
]
LEAVES = [
    "x",
    "z",
    "g",
    "day",
    "flag",
    "`z`",
    "absent",
    "0",
    "2",
    "-1.5",
    "1e999",
    "9" * 400,
    "'a'",
    "true",
    "[]",
    "[1]",
]
SHAPES = [
    *(f"{{}} {operator} {{}}" for operator in ["+", "-", "*", "/", ":", "^", "<", "=", "in", "and"]),
    *(f"{call}({{}})" for call in ["", "I", "C", "log", "exp", "sqrt", "not "]),
    *("min({}, {})", "ns({}, df={})", "ns({}, knots={})", "C({}, ref={})", "C({}, coding={})", "I({} ^ {})"),
]
FORMULAS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=5,
)


@pytest.mark.thorough
@settings(max_examples=300)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_text_parses_or_is_refused(formula):
    with contextlib.suppress(ss.DataError):
        assert all(term and all(isinstance(text, str) for text in term) for term in parse_formula(formula))


@settings(max_examples=70)
@given(FORMULAS | st.lists(st.sampled_from(PIECES), max_size=6).map("".join))
def test_any_formula_gives_finite_columns_or_is_refused(formula):
    with contextlib.suppress(ss.DataError), Study.of(ROWS, survival_fields("t", "e")).open() as cohort:
        design = Design.read(cohort, formula).learned(cohort)
        n = cohort.tally.n
        listed = ", ".join(["0", *(column.sql for column in design.columns)])
        values = cohort.session.rows(cohort.query(f"SELECT {listed} FROM cohort"))
        assert len(values) == n
        assert all(isinstance(value, int | float) for row in values for value in row)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "a.csv"


CELLS = ["1", "0", "2.5", "1,5", "NA", "a", "01/02/2020", "2020-02-30 25:00", "1e999", "9" * 30, "é", "\ufeff", "\0"]
SCRAPS = st.lists(st.sampled_from([*CELLS, *',,,;\t" #\r\n\n\n']), max_size=20).map(
    lambda parts: "".join(parts).encode()
)


@pytest.mark.thorough
@settings(max_examples=30)
@given(
    st.sampled_from([b"", b"t,e\n", b"t,e\n1,1\n", b"t;e\r\n", b"\xff\xfe", b"\x1f\x8b"]),
    SCRAPS | st.binary(max_size=20),
)
def test_any_bytes_give_a_curve_or_are_refused(path, start, rest):
    path.write_bytes(start + rest)
    with contextlib.suppress(ss.DataError):
        assert ss.kaplan_meier(path, "t", "e").table["survival"].is_between(0, 1).all()


WORDS = st.text("ab,;\t\"'\n#é ", max_size=6).map(lambda text: f"x{text}x")
RECORDS = st.tuples(
    st.integers(-(10**6), 10**6),
    st.none() | st.floats(-1e20, 1e20),
    st.none() | WORDS,
    st.none() | st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)),
)


@pytest.mark.thorough
@given(
    st.lists(RECORDS, min_size=1, max_size=6),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y"]),
    st.sampled_from(["", "NA"]),
    st.sampled_from(["", "A title\r\n\r\n"]),
)
def test_what_is_written_is_read_back(path, records, delimiter, decimal, encoding, spelling, missing, title):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter)
    writer.writerow(["k", "x", "g", "day"])
    for k, x, g, day in records:
        number = missing if x is None else repr(x).replace(".", decimal)
        writer.writerow([k, number, g or missing, day.strftime(spelling) if day else missing])
    path.write_bytes((title + out.getvalue()).encode(encoding))
    assert pl.DataFrame(ss.read(path, day_first=True, decimal=decimal)).rows() == records
