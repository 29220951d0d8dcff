"""Frames keep their values, their levels and their zones."""

import datetime as dt
from decimal import Decimal
from fractions import Fraction

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import survsql as ss
from survsql.data.reading import exact_values, frames, sources
from tests.support.compare import assert_close

ROWS = pd.DataFrame({"t": [9, 7, 1, 4, 8, 2, 11, 10, 3, 12, 6, 5], "e": 1})
CODES = [0, 1, 2] * 4
BY_HAND = ROWS.assign(second=[code == 1 for code in CODES], third=[code == 2 for code in CODES])
DAY = dt.date(2020, 3, 1)


@pytest.mark.parametrize(
    ("usual", "rare", "expected"),
    [
        (5, 0.5, [0.5, 5]),
        (np.int8(5), np.float32(0.5), [0.5, 5]),
        (5, Decimal("0.25"), [0.25, 5]),
        (Decimal("5.0"), Decimal("0.125"), [0.125, 5]),
        (Decimal(5), 0.5, [0.5, 5]),
        (5, Fraction(1, 4), [0.25, 5]),
        (True, 7, [1, 7]),
        (5, "0.5", [0.5, 5]),
        ("5", 0.5, [0.5, 5]),
        (dt.timedelta(days=5), np.timedelta64(12, "h"), [0.5, 5]),
    ],
)
def test_one_rare_value_in_an_object_column_is_kept(usual, rare, expected):
    values = [usual, rare, None, np.nan, pd.NA, pd.NaT, *[usual] * 3000]
    with pytest.warns(ss.DataWarning, match="Dropped 4 of"):
        curve = ss.kaplan_meier(pd.DataFrame({"t": pd.Series(values, dtype=object)}), "t", "true")
    assert curve.table["time"].to_list() == expected


def test_dates_among_timestamps_and_long_ids_are_exact():
    ends = pd.Series([DAY, dt.datetime(2020, 3, 1, 12), *[DAY] * 3000], dtype=object)
    ids = pd.Series([2**60, 2**60 + 1, 1.0] + [2**70] * 2999, dtype=object)
    rows = pd.DataFrame({"end": ends, "id": ids})
    table = ss.kaplan_meier(rows, "\"end\" - DATE '2020-02-28'", "true", group_by="id").table
    assert table.select("id", "time").rows() == [(1, 2), (2**60, 2), (2**60 + 1, 2.5), (2**70, 2)]


CATEGORIES = {
    "whole": ([3, 1, 2], ["1", "2"]),
    "float": ([2.5, 1.0, 0.1], ["1", "0.1"]),
    "float32": (np.float32([2.5, 1.0, 0.1]), ["1", "0.1"]),
    "mixed": (["none", 1, 2.5], ["1", "2.5"]),
    "date": ([DAY, dt.date(2019, 1, 1), dt.date(2021, 1, 1)], ["2019-01-01", "2021-01-01"]),
    "interval": (pd.IntervalIndex.from_breaks([5, 9, 10, 100]), ["(9, 10]", "(10, 100]"]),
    "period": (pd.period_range("2020-01", periods=3, freq="M")[::-1], ["2020-02", "2020-01"]),
    "text": (["z", "it's", "a"], ["it's", "a"]),
}


def categorical(kind, ordered=True):
    return ROWS.assign(x=pd.Categorical.from_codes(CODES, CATEGORIES[kind][0], ordered=ordered))


def assert_is_the_factor(source, kind, time="t", event="e", **options):
    table = ss.cox(source, time, event, "x", **options).table
    assert table["term"].to_list() == [f"x={name}" for name in CATEGORIES[kind][1]]
    assert_close(table["coef"], ss.cox(BY_HAND, "t", "e", "second + third").table["coef"])


@pytest.mark.parametrize("kind", CATEGORIES)
def test_categories_of_any_type_are_a_factor_in_their_order(kind):
    assert_is_the_factor(categorical(kind, ordered=False), kind)


@pytest.mark.parametrize("kind", ["whole", "interval", "text"])
@pytest.mark.parametrize("form", ["table", "stream", "dataset", "backed"])
def test_arrow_dictionaries_are_factors_too(kind, form):
    table = pa.Table.from_batches(pa.table(categorical(kind)).to_batches(5))
    forms = {
        "table": lambda: table,
        "stream": table.to_reader,
        "dataset": lambda: pyarrow.dataset.dataset(table),
        "backed": lambda: table.to_pandas(types_mapper=pd.ArrowDtype),
    }
    assert_is_the_factor(forms[form](), kind)


@pytest.mark.parametrize("other", ["str", "string[pyarrow]", "int64[pyarrow]", object])
def test_levels_do_not_depend_on_the_other_columns(other, monkeypatch):
    rows = categorical("text").assign(other=ROWS["t"].astype(other), mixed=pd.Series(["a", 1] * 6, dtype=object))
    assert_is_the_factor(rows, "text")
    monkeypatch.setattr(frames, "_MOST_CELLS_AT_ONCE", 0)
    assert_is_the_factor(rows, "text")


def test_a_level_may_first_appear_in_a_later_chunk():
    chunks = [pa.DictionaryArray.from_arrays([0] * 6, [level], ordered=True) for level in ("z", "a")]
    table = pa.table(ROWS).append_column("x", pa.chunked_array(chunks))
    for source in (table, table.to_reader()):
        assert ss.cox(source, "t", "e", "x").table["term"].to_list() == ["x=a"]


@pytest.mark.parametrize("kind", ["whole", "interval"])
def test_levels_last_through_derived_rows_new_rows_and_saving(kind, tmp_path):
    rows = categorical(kind)
    assert_is_the_factor(ss.split_follow_up(rows, "t", "e", breaks=[4]), kind, "stop", "event", entry="start")
    fit = ss.cox(rows, "t", "e", "x")
    fit.save(tmp_path / "fit.json")
    by_hand = ss.cox(BY_HAND, "t", "e", "second + third").survival(BY_HAND[1:3], [5]).pl()["survival"]
    for model in (fit, ss.load(tmp_path / "fit.json")):
        assert_close(model.survival(rows[1:3], [5]).pl()["survival"], by_hand)


def test_derived_rows_keep_the_values_of_categories_and_the_zones():
    rows = categorical("whole").assign(seen=pd.Timestamp("2020-06-01 00:30", tz="Europe/Berlin"))
    pieces = ss.split_follow_up(rows, "t", "e", breaks=[4])
    table = ss.kaplan_meier(pieces, "month(seen)", "x > 1", group_by="x").table
    assert table.select("x", "time").rows() == [(1, 6), (2, 6), (3, 6)]
    followed = ss.registry.follow_up(rows, start="DATE '2020-01-01'", end="DATE '2020-01-01' + t::INTEGER", event="e")
    assert_is_the_factor(followed, "whole", "time", "event")


def test_a_carried_interval_is_a_duration():
    spans = "unnest([INTERVAL '14 months 2 days 3 hours', NULL, -INTERVAL '1 month'])"
    rows = duckdb.sql(f"SELECT DATE '2020-01-01' AS a, DATE '2020-02-01' AS b, {spans} AS stay")
    found = ss.registry.follow_up(rows, start="a", end="b", event="true").table["stay"].to_list()
    assert found == [dt.timedelta(days=365.25 + 60 + 2, hours=3), None, dt.timedelta(days=-30)]


def test_whole_categories_keep_their_values_in_arguments():
    rows = categorical("whole")
    assert ss.kaplan_meier(rows, "t", "e", group_by="x").at(0)["x"].to_list() == [1, 2, 3]
    assert [ss.kaplan_meier(rows, "t", event).n_events for event in ("x = 3", "X > 1", "x + 1 IN (2, 9)")] == [4, 8, 4]
    assert ss.kaplan_meier(rows, "x", "e").table["time"].to_list() == [1, 2, 3]
    assert ss.kaplan_meier(ROWS.astype({"e": "category"}), "t", "e").n_events == 12
    fit = ss.cox(rows, "t", "e", "x")
    assert fit.adjusted_curves(group_by="x").table["x"].unique().sort().to_list() == [1, 2, 3]
    assert ss.cox(rows, "t", "e", "x", strata="t > 6").residuals(keys="x").pl()["x"][0] == 3


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float32", "float16", ">f8", "Sparse[int]", "int64[pyarrow]", "halffloat[pyarrow]"]
)
def test_every_numeric_type_of_pandas(dtype):
    curve = ss.kaplan_meier(ROWS.astype({"t": float}).astype({"t": dtype}), "t", "e")
    assert curve.table["time"].to_list() == list(range(1, 13))


def test_periods_and_intervals():
    rows = ROWS.assign(day=pd.period_range(DAY, periods=12), band=pd.arrays.IntervalArray.from_breaks(range(13)))
    rows["month"] = pd.Series(list(pd.period_range("2020-01", periods=12, freq="M")), rows.index, object)
    table = ss.kaplan_meier(rows, "day - DATE '2020-02-29'", "e", group_by=["band", "month"]).table.filter(n_event=1)
    assert table.select("band", "month", "time").rows()[9:11] == [
        ("(9, 10]", "2020-10", 10),
        ("(10, 11]", "2020-11", 11),
    ]


UNREADABLE = {
    "objects": lambda: ROWS.assign(odd=[object()] * 12),
    "complex": lambda: ROWS.assign(odd=1j),
    "dates and numbers": lambda: ROWS.assign(odd=pd.Series([DAY, 5] * 6, dtype=object)),
    "some zones": lambda: ROWS.assign(
        odd=pd.Series([pd.Timestamp(DAY), pd.Timestamp(DAY, tz="UTC")] * 6, dtype=object)
    ),
    "polars": lambda: pl.from_pandas(ROWS).with_columns(odd=pl.Series([object()] * 12, dtype=pl.Object)),
    "lazy": lambda: pl.from_pandas(ROWS).with_columns(odd=pl.Series([object()] * 12, dtype=pl.Object)).lazy(),
    "arrow": lambda: pa.table(ROWS).append_column("odd", pa.nulls(12, pa.list_(pa.float16()))),
    "stream": lambda: pa.table(ROWS).append_column("odd", pa.nulls(12, pa.list_(pa.float16()))).to_reader(),
}


@pytest.mark.parametrize("kind", UNREADABLE)
def test_a_column_that_cannot_be_read_matters_only_if_it_is_used(kind):
    assert ss.kaplan_meier(UNREADABLE[kind](), "t", "e").n == 12
    for options in ({"formula": "odd"}, {"formula": "t", "strata": "odd IS NULL"}):
        with pytest.raises(ss.DataError, match="the column 'odd' h"):
            ss.cox(UNREADABLE[kind](), "t", "e", **options)
    with pytest.warns(ss.DataWarning, match="'odd' is left empty"):
        assert len(ss.split_follow_up(UNREADABLE[kind](), "t", "e", breaks=[4]).fetchall()) == 20


def test_only_used_columns_are_converted_and_the_frame_is_left_alone(monkeypatch):
    converted, convert = [], exact_values.from_objects
    monkeypatch.setattr(exact_values, "from_objects", lambda values: converted.append(values[0]) or convert(values))
    rows = ROWS.assign(other=0).astype(object)
    ss.kaplan_meier(rows, "t", "true")
    assert converted == [9]
    assert rows.equals(ROWS.assign(other=0).astype(object))


def test_wide_integers_and_objects_of_polars():
    rows = pl.from_pandas(ROWS).with_columns(id=pl.Series([2**70, 2**70 + 1] * 6, dtype=pl.Int128))
    for source in (rows, rows.lazy(), rows.with_columns(t=pl.Series([5, 0.5] * 6, dtype=pl.Object))):
        assert ss.kaplan_meier(source, "t", "e", group_by="id").at(0)["id"].to_list() == [2**70, 2**70 + 1]


def test_names_that_are_not_text_or_not_distinct():
    rows = pd.concat([ROWS, ROWS[["e"]], categorical("whole")["x"].rename(7), ROWS["t"] + 1], axis=1)
    assert ss.cox(rows.iloc[:, :4], "t", "e", ["7"]).table["term"].to_list() == ["7=1", "7=2"]
    with pytest.raises(ss.DataError, match="'t' is there more than once"):
        ss.kaplan_meier(rows, "t", "e")


@pytest.mark.parametrize("zone", ["Europe/Berlin", dt.timezone(dt.timedelta(hours=2))])
def test_a_timestamp_keeps_its_own_zone(zone, tmp_path):
    rows = pd.DataFrame({"at": [pd.Timestamp("2020-06-01 00:30", tz=zone)]})
    rows.to_parquet(tmp_path / "a.parquet")
    rows.to_feather(tmp_path / "a.feather")
    table = pa.table(rows)
    forms = [rows, rows.astype(object), rows.astype("category"), table, table.to_reader(), pl.from_pandas(rows)]
    for source in (*forms, pyarrow.dataset.dataset(table), tmp_path / "a.parquet", tmp_path / "a.feather"):
        assert ss.kaplan_meier(source, 'month("at")', "true").table["time"].to_list() == [6], source


def test_a_relation_is_read_on_its_own_connection(monkeypatch):
    """DuckDB does not promise to say which that is, so this fails first if a release stops saying."""
    connection = duckdb.connect()
    relation = connection.from_df(categorical("text"))
    assert sources.as_source(relation).connection is connection
    monkeypatch.setattr(sources, "_HOME", "_gone")
    with pytest.raises(ss.DataError, match="which connection a relation belongs to"):
        ss.kaplan_meier(relation, "t", "e")
    assert_is_the_factor(relation, "text", connection=connection)
