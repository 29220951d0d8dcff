"""Other programs' files: their dates, their text, and what happens when they are cut short or not read at all."""

import datetime as dt
import gzip
import json
import pickle
import zipfile
from pathlib import Path

import duckdb
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import survsql as ss

R_FILES = Path(__file__).parent / "r_files"
DAY, MOMENT, SPAN = dt.date(2020, 3, 25), dt.datetime(2020, 3, 25, 6, 30), dt.timedelta(hours=51)
DAYS_FROM_1960 = (DAY - dt.date(1960, 1, 1)).days
SECONDS_FROM_1960 = (MOMENT - dt.datetime(1960, 1, 1)).total_seconds()
SECONDS_FROM_1582 = (MOMENT - dt.datetime(1582, 10, 14)).total_seconds()
ROWS = pl.DataFrame({"t": [9.5, 7, 1, 4, 8, 2], "e": [1, 1, 1, 0, 1, 1], "arm": ["b", "a", "b", "b", "a", "a"]})


def values(source):
    """A source's columns as Python's values."""
    table = pa.table(source)
    columns = table.to_pydict()
    for name in (column.name for column in table.schema if pa.types.is_interval(column.type)):
        columns[name] = [span and dt.timedelta(span.days, 0, span.nanoseconds // 1000) for span in columns[name]]
    return columns


FAMILIES = {
    "dta": [
        (DAYS_FROM_1960, DAY, "%td %tdDD/NN/CCYY %tdMonth_dd,_CCYY %-td %d %dD_m_Y"),
        (SECONDS_FROM_1960 * 1000, MOMENT, "%tc %tcDDmonCCYY_HH:MM:SS %-tc %tcHH:MM"),
        (SECONDS_FROM_1960 * 1000 + 27_000, MOMENT, "%tC"),  # 27 leap seconds by 2020
        (722, 722, "%tm %tq %ty %9.0g"),
    ],
    "xport": [
        (DAYS_FROM_1960, DAY, "DATE9. DATE11. YYMMDDN8. DDMMYYP10. MONYY7. WORDDATE18. E8601DA10. YYQ6. NLDATE20."),
        (SECONDS_FROM_1960, MOMENT, "DATETIME22.3 DTDATE9. E8601DN10. B8601DT19. MDYAMPM20. NLDATM30."),
        (SPAN.total_seconds(), SPAN, "TIME8. TIME12.2 HHMM5. E8601TM8."),
        (722, 722, "BEST12. COMMA8. DAYGRP."),
    ],
    "sav": [
        (SECONDS_FROM_1582, DAY, "DATE9 ADATE8 EDATE10 SDATE10 JDATE7 MOYR8 QYR8 WKYR10"),
        (SECONDS_FROM_1582, MOMENT, "DATETIME17 DATETIME23.2 YMDHMS19"),
        (SPAN.total_seconds(), SPAN, "TIME5 DTIME11 TIME11.2"),
        (3, 3, "WKDAY3 MONTH3 F8.2"),
    ],
}


@pytest.mark.parametrize(("kind", "suffix"), [("dta", "dta"), ("xport", "xpt"), ("sav", "sav")])
def test_a_date_is_known_by_the_family_of_its_format(kind, suffix, tmp_path):
    cases = [(number, meant, form) for number, meant, forms in FAMILIES[kind] for form in forms.split()]
    frame = pd.DataFrame({f"v{i}": [float(number), None] for i, (number, _, _) in enumerate(cases)} | {"id": [1, 2]})
    formats = {f"v{i}": form for i, (_, _, form) in enumerate(cases)}
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / f"a.{suffix}", variable_format=formats)
    found = values(ss.read(tmp_path / f"a.{suffix}"))
    assert {form: found[name] for name, form in formats.items()} == {form: [meant, None] for _, meant, form in cases}


def workbook(path, rows, first_row=1):
    book = openpyxl.Workbook()
    for i, row in enumerate(rows, first_row):
        for j, cell in enumerate(row, 2):
            book.active.cell(i, j, cell)
    book.save(path)
    return path


def test_text_in_excel_is_read_as_in_csv_and_numbers_as_they_are(tmp_path):
    rows = [["days", "marker", "dose", "stage"], ["2.249", "4,53", 2.249, 1.5], [636, 3.81, 1.5e-12, "IIa"]]
    expected = {"days": [2249, 636], "marker": [4.53, 3.81], "dose": [2.249, 1.5e-12], "stage": ["1.5", "IIa"]}
    assert values(ss.read(workbook(tmp_path / "a.xlsx", rows))) == expected
    assert values(ss.read(tmp_path / "a.xlsx", decimal=",")) == expected
    with pytest.raises(ss.DataError, match="could be for decimals or for thousands"):
        ss.kaplan_meier(workbook(tmp_path / "b.xlsx", [["days", "x"], ["1,234", 0.5], [2.5, 1]]), "days", "true")


@pytest.mark.parametrize("first_row", [1, 4])
def test_durations_in_excel_are_days(first_row, tmp_path):
    born = [dt.date(1901, 2, 3), dt.date(1930, 1, 1), dt.date(1920, 5, 5)]
    stay = ["NA", dt.timedelta(days=400), dt.timedelta(hours=51)]
    rows = [["Ward 4"], ["stay", "born", "clock"], *zip(stay, born, [dt.time(6), dt.time(18), None], strict=True)]
    found = values(ss.read(workbook(tmp_path / "a.xlsx", rows, first_row)))
    assert found == {"stay": [None, 400, 2.125], "born": born, "clock": [0.25, 0.75, None]}


WRITERS = {
    "a.feather": lambda rows, path: rows.to_pandas().to_feather(path),
    "a.arrow": lambda rows, path: rows.write_ipc(path, compression="zstd"),
    "a.arrows": lambda rows, path: rows.write_ipc_stream(path),
    "a.jsonl": lambda rows, path: rows.write_ndjson(path),
    "a.json": lambda rows, path: rows.write_json(path),
    "a.ndjson.gz": lambda rows, path: path.write_bytes(gzip.compress(rows.write_ndjson().encode())),
    "a.csv.gz": lambda rows, path: path.write_bytes(gzip.compress(rows.write_csv().encode())),
    "a.xlsx": lambda rows, path: rows.to_pandas().to_excel(path, index=False),
    "a.dta": lambda rows, path: pyreadstat.write_dta(rows.to_pandas(), path),
    "a.sav": lambda rows, path: pyreadstat.write_sav(rows.to_pandas(), path),
    "a.zsav": lambda rows, path: pyreadstat.write_sav(rows.to_pandas(), path, compress=True),
    "a.por": lambda rows, path: pyreadstat.write_por(rows.to_pandas(), path),
    "a.xpt": lambda rows, path: pyreadstat.write_xport(rows.to_pandas(), path),
    "b.xpt": lambda rows, path: pyreadstat.write_xport(rows.to_pandas(), path, file_format_version=5),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_whole_file_is_read_and_a_truncated_one_is_refused(name, tmp_path):
    rows, path = pl.concat([ROWS] * 100).with_columns(pl.col("t") + pl.int_range(600)), tmp_path / name
    WRITERS[name](rows, path)
    assert ss.kaplan_meier(path, "t", "e").table.equals(ss.kaplan_meier(rows, "t", "e").table)
    content = path.read_bytes()
    for size in (0, len(content) // 2 + 3, len(content) * 3 // 4 // 80 * 80):
        path.write_bytes(content[:size])
        with pytest.raises(ss.DataError, match=name):
            ss.kaplan_meier(path, "t", "e")


def test_a_transport_file_with_two_data_sets_is_refused(tmp_path):
    WRITERS["b.xpt"](ROWS, path := tmp_path / "a.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(ss.DataError, match="more than one data set"):
        ss.kaplan_meier(path, "t", "e")


def test_types_in_json_come_from_every_record(tmp_path):
    first = {"t": 1, "on": "2020-03-25", "doubtful": "01-02-2020", "code": 1, "at": "2020-03-25T06:30:00"}
    records = [first] * 25_000 + [first | {"t": 1.6, "late": True, "code": "x"}]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    last = {name: column[-1] for name, column in values(ss.read(tmp_path / "a.jsonl")).items()}
    assert last == {"t": 1.6, "on": DAY, "doubtful": "01-02-2020", "code": "x", "at": MOMENT, "late": True}
    (tmp_path / "b.jsonl").write_text('{"t": 1.25, "on": "01-02-2020"}\n{"t": "n/a", "on": null}')
    assert values(ss.read(tmp_path / "b.jsonl", day_first=True)) == {
        "t": [1.25, None],
        "on": [dt.date(2020, 2, 1), None],
    }
    with pytest.raises(ss.DataError, match="either the day or the month"):
        ss.kaplan_meier(tmp_path / "b.jsonl", 'day("on")', "true")
    ROWS.to_pandas().to_json(tmp_path / "columns.json")
    with pytest.raises(ss.DataError, match="not a list of records"):
        ss.kaplan_meier(tmp_path / "columns.json", "t", "e")


def test_bands_in_an_arrow_file_are_a_factor(tmp_path):
    ends = pa.array([{"left": 5, "right": 10}, {"left": 10, "right": 20}])
    table = ROWS.to_arrow().append_column("band", pa.DictionaryArray.from_arrays([0, 1] * 3, ends, ordered=True))
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema) as writer:
        writer.write_table(table)
    assert ss.cox(tmp_path / "a.arrow", "t", "e", "band").table["term"].to_list() == ["band=10 to 20"]


def test_an_r_data_frame_keeps_its_types():
    found = values(ss.read(R_FILES / "trial.rds"))
    seen = [moment and moment.timestamp() for moment in found.pop("seen")]
    assert seen == [1590964200, None, 1609455600]
    assert found == {
        "days": [5, None, 9],
        "died": [True, None, False],
        "dose": [0.1, None, 2.5],
        "name": ["Zoë", None, "NA"],
        "grade": ["low", None, "high"],
        "start": [DAY, None, dt.date(1959, 12, 31)],
        "stay": [dt.timedelta(weeks=1), None, dt.timedelta(weeks=2.5)],
        "id": [1, 2, 3],
        "notes": [None] * 3,
        "outcome": [None] * 3,
        "scaled": [-1, 0, 1],
    }
    with pytest.warns(ss.DataWarning, match="Dropped 1"):
        curves = ss.kaplan_meier(R_FILES / "trial.rds", "day(seen)", "true", group_by="grade")
    assert curves.table.select("grade", "time").rows() == [("low", 1), ("high", 1)]
    with pytest.raises(ss.DataError, match="'outcome' is a list, a matrix"):
        ss.kaplan_meier(R_FILES / "trial.rds", "outcome", "died")


def test_one_data_frame_is_chosen_from_an_r_workspace(tmp_path):
    assert values(ss.read(R_FILES / "one.rda")) == {"site": ["a", "b"]}
    assert values(ss.read(R_FILES / "two.RData", sheet="sites")) == {"site": ["a", "b"]}
    (tmp_path / "cut.rds").write_bytes((R_FILES / "trial.rds").read_bytes()[:300])
    for path, message in [
        ("two.RData", "'trial', 'sites'"),
        ("vector.rds", "no data frame"),
        (tmp_path / "cut.rds", "cut.rds"),
    ]:
        with pytest.raises(ss.DataError, match=message):
            ss.kaplan_meier(R_FILES / path, "days", "died")


def test_a_format_that_is_not_read_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", ROWS.write_csv())
    duckdb.connect(tmp_path / "a.db").close()
    (tmp_path / "a.bin").write_bytes(pickle.dumps(ROWS))
    (tmp_path / "a.xls").write_text("<html><table><tr><td>t</td></tr></table></html>")
    (tmp_path / "a.fst").write_bytes(bytes(100))
    (tmp_path / "a.dta.gz").write_bytes(gzip.compress(b"<stata_dta>"))
    named = {"zip": "ZIP", "db": "DuckDB", "bin": "pickle", "xls": "HTML", "fst": "fst", "dta.gz": "gzip"}
    for suffix, name in named.items():
        with pytest.raises(ss.DataError, match=f"{name}.*which survsql does not read"):
            ss.kaplan_meier(tmp_path / f"a.{suffix}", "t", "e")


@pytest.mark.parametrize("name", ["pandas.parquet", "polars.parquet", "pandas.feather"])
def test_the_stored_order_of_levels_is_an_option(name, tmp_path):
    frame, path = ROWS.to_pandas().astype({"arm": pd.CategoricalDtype(["b", "unused", "a"])}), tmp_path / name
    frame["site"] = pd.Categorical([1, 2, 3, 3, 2, 1])
    if name == "polars.parquet":
        ROWS.cast({"arm": pl.Enum(["b", "unused", "a"])}).write_parquet(path)
    else:
        (frame.to_parquet if name.endswith("parquet") else frame.to_feather)(path)
        assert ss.cox(ss.read(path, categories=True), "t", "e", "site").table["term"].to_list() == ["site=2", "site=3"]
    assert ss.cox(path, "t", "e", "arm").table["term"].to_list() == ["arm=b"]
    assert ss.cox(ss.read(path, categories=True), "t", "e", "arm").table["term"].to_list() == ["arm=a"]


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", ["parquet", "csv", "arrow", "jsonl"])
def test_partitions_come_only_from_below_the_path(suffix, tmp_path, monkeypatch):
    write = {"parquet": "write_parquet", "csv": "write_csv", "arrow": "write_ipc", "jsonl": "write_ndjson"}[suffix]
    top = tmp_path / "arm=z" / "year=1999" / "cohort"
    files = [top / f"site={site}" / f"a.{suffix}" for site in (1, 2)]
    for path in files:
        path.parent.mkdir(parents=True)
        getattr(ROWS, write)(path)
    monkeypatch.chdir(top)
    both = pl.concat([ROWS.with_columns(site=site) for site in (1, 2)]).to_dict(as_series=False)
    for path in (top, ".", f"site=*/a.{suffix}", f"{top}/**/*.{suffix}", files, ["site=1", "site=2"]):
        assert pa.table(ss.read(path)).to_pydict() == both
    for path in (files[0], f"site=1/a.{suffix}", "site=1", f"site=1/*.{suffix}"):
        assert pa.table(ss.read(path)).to_pydict() == ROWS.to_dict(as_series=False)
    assert pa.table(ss.read(tmp_path)).to_pydict() == both | {"year": [1999] * 12}
