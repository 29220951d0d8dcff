"""Saved models, and scoring in a bare DuckDB."""

import datetime
import json
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.fitting.saving import checksum
from survsql.postfit.proportional import saved_baseline
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, simulated
from tests.support.prediction import answers, fitted, new_rows

VERSION_1 = Path(__file__).with_name("cox_model_v1.json")  # the model "everything", which must load for ever


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def scored(sql, rows):
    """An expression's values in a DuckDB that has nothing of survsql."""
    return duckdb.connect().from_arrow(rows.to_arrow()).project(sql).pl().to_series()


@pytest.mark.parametrize("name", ["plain", "sampled", "spline"])
@pytest.mark.filterwarnings("ignore:.*read sampling_weights as counts")
def test_a_loaded_model_reports_and_predicts(name, path):
    fit, new, expected = fitted(name), new_rows(), answers()["models"][name]
    fit.save(path)
    loaded = ss.load(path)
    assert repr(loaded) == repr(fit)
    assert loaded.table.equals(fit.table)
    assert_columns(loaded.survival(new, times=answers()["times"]).pl(), expected["survival"])
    assert_close(loaded.survival(new, times=answers()["times"], form="product").pl()["survival"], expected["product"])
    assert_columns(loaded.quantiles(new, [0.1, 0.5, 0.9]).pl(), expected["quantiles"])
    assert_close(scored(loaded.to_sql("survival", 10.5), new), expected["survival"]["survival"][2::4])
    assert_close(scored(fit.to_sql("risk"), new), fit.predict(new, "risk").pl()["risk"], SAME)
    text = path.read_text()
    loaded.save(path)
    assert json.loads(path.read_text()) == json.loads(text)


def test_the_first_format_still_loads():
    loaded, expected = ss.load(VERSION_1), answers()["models"]["everything"]["survival"]
    assert_columns(loaded.survival(new_rows(), times=answers()["times"]).pl(), expected)
    with pytest.raises(ss.DataError, match="a saved model has none"):
        loaded.concordance()


def test_a_file_does_not_grow_with_the_rows(path):
    sizes = []
    for copies in (1, 20):
        ss.cox(pl.concat([simulated()] * copies), "time", "event", "x", cluster="id").save(path)
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


def test_a_long_baseline_is_saved_at_chosen_times(path, monkeypatch, tiny_blocks):
    monkeypatch.setattr(saved_baseline, "MOST_NUMBERS", 200)
    fit, times = fitted("everything"), answers()["times"]
    with pytest.raises(ss.DataError, match="times="):
        fit.save(path)
    fit.save(path, times=times)
    loaded = ss.load(path)
    assert_columns(loaded.survival(new_rows(), times=times).pl(), answers()["models"]["everything"]["survival"])
    assert_columns(loaded.baseline().table, fit.baseline(times).table, SAME)
    with pytest.raises(ss.DataError, match="some times only"):
        loaded.survival(new_rows(), times=4)
    with pytest.raises(ss.DataError, match="every event time"):
        loaded.quantiles(new_rows())
    fit.save(path, times=0)
    assert ss.load(path).survival(new_rows(), times=0).pl()["survival"].to_list() == [1, 1, 1]


def test_a_model_with_no_covariates_is_saved(path):
    ss.cox(B, "t", "e", "1").save(path)
    assert_close(ss.load(path).survival(B.head(1), times=2, form="product").pl()["survival"], 6 / 8, SAME)


@pytest.mark.parametrize("options", [{"firth": True}, {"ties": "exact-marginal"}])
def test_other_ways_of_fitting_are_saved(options, trial, path):
    fit = ss.cox(trial, "weeks", "relapsed", "arm", **options)
    fit.save(path)
    assert repr(ss.load(path)) == repr(fit)
    assert ss.load(path).survival(trial, times=9).pl().equals(fit.survival(times=9).pl())


def test_a_frailty_fit_scores_without_its_frailties(path):
    fit = ss.cox(simulated(), "time", "event", "x", frailty="arm")
    assert_close(fit.predict().pl().to_series(), simulated()["x"] * fit.table["coef"][0], SAME)
    fit.save(path)
    assert_close(ss.load(path).predict(simulated()).pl().to_series(), simulated()["x"] * fit.table["coef"][0], SAME)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(self, text, encoding):
        self.write_bytes(b"{")
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(ss.DataError, match="No space left"):
        ss.cox(B, "t", "e", "x").save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_loaded_model_takes_expressions_for_column_names(path):
    fit = ss.cox(simulated(), "time", "event", "x", offset="2 * off", strata="age > 50")
    fit.save(path)
    loaded, expected = ss.load(path), fit.survival(new_rows(), times=9).pl()
    assert_close(scored(fit.to_sql("survival", 9), new_rows()), expected["survival"], SAME)
    with pytest.raises(ss.DataError, match="runs no SQL"):
        loaded.predict(new_rows())
    new = new_rows().with_columns(**{"2 * off": 2 * pl.col("off"), "age > 50": pl.col("age") > 50})
    assert_columns(loaded.survival(new, times=9).pl(), expected, SAME)
    assert_close(scored(loaded.to_sql("survival", 9), new), expected["survival"], SAME)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "not JSON, or is cut short"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: "[1]", "not a model saved by survsql"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
        (lambda text: text.replace("0.95", "0.96"), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(change, message, path):
    with pytest.raises(ss.DataError, match="No such file"):
        ss.load(path)
    path.write_text(change(VERSION_1.read_text()))
    with pytest.raises(ss.DataError, match=message):
        ss.load(path)


def places(value, before=()):
    """The path to every field, and to the first item of every list."""
    for key in value if isinstance(value, dict) else [0] if value and isinstance(value, list) else []:
        yield (*before, key)
        yield from places(value[key], (*before, key))


def write_changed(path, place, value):
    content = json.loads(VERSION_1.read_text())
    parent = content["model"]
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    path.write_text(json.dumps({**content, "sha256": checksum(content["model"])}))


def test_every_field_is_checked(path):
    every = list(places(json.loads(VERSION_1.read_text())["model"]))
    assert len(every) > 60
    for place in every:
        write_changed(path, place, [{"wrong": []}])
        with pytest.raises(ss.DataError, match="Cannot load"):
            ss.load(path)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("kind",), "os.path"),
        (("design", "variables", 0, "text"), "I((SELECT 1))"),
        (("design", "variables", 0, "text"), "version()"),
        (("design", "variables", 1, "levels"), ["a", "b"]),
        (("estimate", 0), "nan"),
        (("covariance", 0, 0), -1),
        (("state", "baseline", "time", 0), 1e9),
        (("state", "baseline", "stratum", 0), 3),
        (("state", "baseline", "hazard", 0), -1),
        (("state", "baseline", "strata", 0, "labels", 0), "west"),
    ],
)
def test_a_field_that_makes_no_sense_is_refused(place, value, path):
    write_changed(path, place, value)
    with pytest.raises(ss.DataError, match="Cannot load"):
        ss.load(path)


def test_odd_names_levels_and_types_survive(path):
    start, levels = datetime.date(2020, 1, 1), {"a": "it's", "b": 'b"); --', "c": "é\\\n"}
    data = simulated().select(
        "time",
        "event",
        "x",
        pl.col("arm").replace_strict(levels, return_dtype=pl.Enum([*levels.values()][::-1])).alias('the "arm"; --'),
        (pl.col("z") == 1).alias("select"),
        (pl.col("w") / 10).cast(pl.Float32).alias("dose"),
        born=start + pl.duration(days="age"),
        seen=pl.lit(start),
        wait=pl.duration(hours="id"),
        visit=start + pl.duration(days=pl.col("id") % 2),
        grade=(pl.col("id") % 3 / 10).cast(pl.Float32),
    )
    formula = """C(`the "arm"; --`, coding="deviation") * x + C(select) + C(dose) + I(born - seen) + wait + I(x > 1)"""
    fit = ss.cox(data, "time", "event", formula, strata=["visit", "grade"])
    fit.save(path)
    loaded, expected = ss.load(path), fit.survival(times=9).pl()
    assert not expected["survival"].has_nulls()
    assert_columns(loaded.survival(data, times=9).pl(), expected, SAME)
    assert_close(scored(loaded.to_sql("survival", 9), data), expected["survival"], SAME)
    assert_close(scored(loaded.to_sql(reference="mean"), data), fit.predict(reference="mean").pl().to_series(), SAME)


def test_sql_is_null_where_there_is_no_prediction(tmp_path):
    fit = ss.cox(simulated(), "time", "event", "arm + I(x > 0) + log(age)", strata="site")
    good = {"arm": "a", "x": 1.0, "age": 50.0, "site": "west"}
    changes = [{}, {"arm": "z"}, {"arm": None}, {"x": np.nan}, {"age": 0.0}, {"age": np.nan}, {"site": "east"}]
    pl.DataFrame([good | change for change in changes]).write_parquet(rows := tmp_path / "rows.parquet")
    found = duckdb.connect().sql(f"SELECT {fit.to_sql('survival', 9)} FROM '{rows}'").pl().to_series()
    assert found.is_null().to_list() == [False] + [True] * 6
    assert scored(fit.to_sql("survival", 1000), pl.DataFrame([good])).to_list() == [None]
    with pytest.raises(ss.DataError, match="one time"):
        fit.to_sql("survival")


def test_sql_for_many_columns_and_large_covariates():
    data = simulated().with_columns(pl.col("x") + 1e6, many=pl.col("id") % 45)
    fit = ss.cox(data, "time", "event", "x + C(many)")
    assert_close(scored(fit.to_sql("survival", 9), data), fit.survival(times=9).pl()["survival"], SAME)
