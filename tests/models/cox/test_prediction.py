"""Baselines, predicted curves and quantiles of Cox models."""

import pickle
import warnings
from functools import partial

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.engine.budget import Budget
from survsql.fitting.predictor import Request
from survsql.postfit.prediction.curves import predictor_of
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, simulated
from tests.support.prediction import MODELS, answers, fitted, new_rows

PROBS = [0.1, 0.5, 0.9]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*read sampling_weights as counts")
def test_curves_and_quantiles_agree_with_r(name, any_blocks):
    fit, new, times, expected = fitted(name), new_rows(), answers()["times"], answers()["models"][name]
    assert_columns(fit.survival(new, times=times).pl(), expected["survival"])
    for conf_type in ("log", "plain"):
        assert_columns(fit.survival(new, times=times, conf_type=conf_type).pl(), expected[conf_type])
    assert_close(fit.survival(new, times=times, form="product").pl()["survival"], expected["product"])
    assert_columns(fit.quantiles(new, PROBS).pl(), expected["quantiles"])
    assert_columns(fit.quantiles(new, PROBS, conf_type="log").pl(), expected["log_quantiles"])


def test_the_baseline_agrees_with_r(any_blocks):
    baseline = fitted("everything").baseline()
    assert_columns(baseline.table, answers()["baseline"])
    added = baseline.table.select(pl.col("hazard").cum_sum().over("site")).to_series()
    assert_close(added, baseline.table["cumulative_hazard"], SAME)
    assert pl.DataFrame(baseline).equals(baseline.table)
    assert "covariates at zero" in repr(baseline)


def test_the_baseline_at_times_is_the_curve_of_the_reference_row(any_blocks):
    fit, means = fitted("breslow"), simulated().select("x", "z", xz=pl.col("x") * pl.col("z")).mean().row(0)
    zero = {"x": 0, "z": 0, "site": ["north", "south", "west"]}
    table = fit.baseline([0, 7, 1000]).table
    assert_columns(table, fit.survival(zero, times=[0, 7, 1000], keys="site").pl(), SAME)
    at_means = fit.baseline([0, 7, 1000], reference="mean").table["cumulative_hazard"]
    assert_close(at_means, table["cumulative_hazard"] * np.exp(fit.table["coef"].to_numpy() @ means), SAME)


def test_the_product_form_without_covariates_is_kaplan_meier(trial, any_blocks):
    table = ss.cox(trial, "weeks", "relapsed", "1", strata="arm").baseline(form="product").table
    km = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").table.filter(pl.col("n_event") > 0)
    assert_columns(table, km.select("arm", "time", "survival"), SAME)
    assert table.row(-1)[-4:] == (0, None, None, None)


def test_linear_predictor_and_risk():
    fit = fitted("plain")
    assert_close(fit.predict(new_rows()).pl()["linear_predictor"], answers()["linear"])
    assert_close(fit.predict(new_rows(), "risk").pl()["risk"], np.exp(answers()["linear"]))
    centred = fitted("everything").predict(reference="mean").pl()["linear_predictor"]
    assert_close((centred * simulated()["w"]).sum(), 0.0, atol=1e-10)


def test_the_median_agrees_with_r():
    assert_close(fitted("plain").quantiles(new_rows(), 0.5).pl()["time"], answers()["median"])


@pytest.mark.parametrize("n", [4, 6, 8, 18, 20])
def test_a_median_at_exactly_one_half_is_the_midpoint(n):
    fit = ss.cox(pl.DataFrame({"t": range(1, n + 1), "e": 1}), "t", "e", "1")
    assert fit.quantiles({"any": 0}, [0.5, 1], form="product").pl()["time"].to_list() == [(n + 1) / 2, n]


@pytest.mark.parametrize("form", ["exponential", "product"])
@pytest.mark.parametrize("conf_type", ["log-log", "log"])
def test_skipping_ahead_finds_the_first_crossing(conf_type, form, any_blocks):
    data = simulated().head(90)
    fit = ss.cox(data, "exact", "event", "x + arm + age", strata="z", entry="entry")
    new, times = data.head(25).with_columns(pl.col("x") * 3).with_row_index(), data["exact"].sort().to_numpy()
    curves = fit.survival(new, times=times, conf_type=conf_type, form=form).pl()
    found = fit.quantiles(new, PROBS, conf_type=conf_type, form=form).pl()
    for column, curve in {"time": "survival", "lower": "lower", "upper": "upper"}.items():
        crossed = curves[curve].to_numpy().reshape(25, 1, -1) <= 1 - np.array(PROBS)[:, None]
        assert_close(found[column], np.where(crossed.any(axis=2), times[crossed.argmax(axis=2)], np.nan).ravel(), SAME)


def test_large_covariates_give_the_same_curves():
    shifted = B.with_columns(pl.col("x") + 1e6)
    near, far = ss.cox(B, "t", "e", "x"), ss.cox(shifted, "t", "e", "x")
    for form in ("exponential", "product"):
        expected = near.survival(B, times=[1, 4, 7], form=form).pl()
        assert_columns(far.survival(shifted, times=[1, 4, 7], form=form).pl(), expected, SAME)
    assert_columns(far.quantiles(shifted).pl(), near.quantiles(B).pl(), SAME)
    assert_columns(far.baseline(reference="mean").table, near.baseline(reference="mean").table, SAME)
    for extreme in (far.baseline, partial(far.predict, shifted, "risk"), partial(far.to_sql, "risk")):
        with pytest.raises(ss.DataError, match="reference='mean'"):
            extreme()


def test_an_unseen_level_or_stratum_is_refused_by_name():
    fit = fitted("everything")
    with pytest.raises(ss.DataError, match=r"'arm'.*not seen.*found: z"):
        fit.survival(new_rows().with_columns(arm=pl.lit("z")), times=1)
    with pytest.raises(ss.DataError, match=r"'site'.*not seen.*found: east"):
        fit.survival(new_rows().with_columns(site=pl.lit("east")), times=1)
    with pytest.raises(ss.DataError, match="no column 'site'"):
        fit.survival(new_rows().drop("site"), times=1)
    with pytest.raises(ss.DataError, match="infinite in 1 row"):
        fit.predict({"x": [0, np.inf], "arm": "a", "off": 0})


def test_strata_match_across_types_and_expressions():
    fit = ss.cox(simulated(), "time", "event", "x", strata=["z", "age > 50"])
    whole = fit.survival({"x": 1, "z": [1, 0], "age": [70, 40]}, times=9).pl()
    assert fit.survival({"x": 1, "z": [1.0, 0.0], "age": [51, 50]}, times=9).pl().equals(whole)
    assert whole["survival"].n_unique() == 2


def test_rows_keep_their_order_and_missing_ones_their_place(any_blocks):
    fit = fitted("everything")
    new = simulated().with_row_index("row").with_columns(x=pl.when(pl.col("row") % 50 != 3).then("x"))
    with pytest.warns(ss.DataWarning, match="NULL for 8 of 400 rows: 8 with missing x"):
        found = fit.survival(new, times=[9, 2], keys=["row", "time"]).pl()
    assert found.columns == ["row", "time_key", "time", "survival", "std_err", "lower", "upper"]
    assert found["row"].to_list() == np.repeat(range(400), 2).tolist()
    assert found["time"].to_list() == [2, 9] * 400
    assert found.filter(pl.col("survival").is_null())["row"].unique().sort().to_list() == list(range(3, 400, 50))
    own = fit.survival(times=[2, 9]).pl()
    assert_columns(found.drop_nulls(), own.filter(found["survival"].is_not_null()), SAME)


def test_no_rows_give_no_predictions():
    fit = fitted("everything")
    assert fit.survival(new_rows().head(0), times=1).pl().shape == (0, 5)
    assert fit.quantiles(new_rows().head(0), keys="arm").pl().shape == (0, 5)


def test_curves_start_at_one_and_are_unknown_after_follow_up():
    data = pl.concat(
        [B.with_columns(s=pl.lit("a")), pl.DataFrame({"t": [3], "e": 0, "x": 1, "s": "b"})], how="vertical_relaxed"
    )
    fit = ss.cox(data, "t", "e", "x", strata="s")
    found = fit.survival({"x": 1, "s": ["a", "b"]}, times=[0.5, 3, 9]).fetchall()
    assert [found[i][1:] for i in (0, 3, 4)] == [(1, 0, 1, 1)] * 3
    assert found[2] == found[5] == (9, None, None, None, None)
    assert fit.survival({"x": 1, "s": "a"}, times=9, form="product").fetchall() == [(9, 0, None, None, None)]
    assert fit.quantiles({"x": 1, "s": "b"}, 0.5).fetchall() == [(0.5, None, None, None)]


def test_times_are_rounded_as_the_data_were():
    fit = ss.cox(B.with_columns(pl.col("t") / 3), "t", "e", "x")
    expected = ss.cox(B, "t", "e", "x").survival(B, times=2).pl().drop("time")
    assert_columns(fit.survival(B, times=2 / 3).pl(), expected, SAME)


def test_many_rows_are_streamed_at_the_times_asked_for(tmp_path, monkeypatch):
    held, hold = [], Budget.hold
    monkeypatch.setattr(Budget, "hold", lambda *given: hold(*given) and not held.append(given[2]))
    con = ss.connect(memory_limit="128MB")
    fit = ss.cox(B, "t", "e", "x", connection=con)
    found = fit.survival(con.sql("SELECT range AS id, range % 2 AS x FROM range(400000)"), times=[2, 5], keys="id")
    assert sum(held) < 8e6  # of 38 MB
    found.write_parquet(str(tmp_path / "curves.parquet"))
    assert con.sql(f"SELECT count(*), count(DISTINCT survival) FROM '{tmp_path}/curves.parquet'").fetchall() == [
        (8e5, 4)
    ]
    assert found.aggregate("max(id)").fetchall() == [(399_999,)]


def test_output_is_on_the_fits_connection_and_keeps_the_keys_types():
    con = duckdb.connect()
    con.sql("CREATE TEMP TABLE b AS SELECT *, uuid() AS id, x::VARCHAR::ENUM('1', '0') AS level FROM B")
    scores = ss.cox("b", "t", "e", "x", connection=con).predict("b", keys=["id", "level"])
    assert scores.types[:2] == con.sql("SELECT id, level FROM b").types
    assert con.sql("SELECT count(*) FROM scores JOIN b USING (id)").fetchall() == [(8,)]


def test_a_changed_source_is_an_error(tmp_path):
    B.write_parquet(path := tmp_path / "b.parquet")
    fit = ss.cox(path, "t", "e", "x")
    B.with_columns(pl.col("x").reverse()).write_parquet(path)
    calls = [fit.baseline, fit.predict, fit.concordance, fit.adjusted_curves, partial(fit.survival, B, times=1)]
    for call in [*calls, partial(fit.brier_score, times=2), partial(fit.save, tmp_path / "model.json")]:
        with pytest.raises(ss.DataError, match="has changed"):
            call()


def test_an_aliased_term_is_left_out():
    with pytest.warns(ss.FitWarning):
        fit = ss.cox(B.with_columns(y=2 * pl.col("x")), "t", "e", "x + y")
    expected = ss.cox(B, "t", "e", "x").survival({"x": 1}, times=4).pl()
    assert_columns(fit.survival({"x": 1, "y": 2}, times=4).pl(), expected, SAME)


def test_an_infinite_coefficient_warns_and_has_no_limits():
    with warnings.catch_warnings(action="ignore"):
        fit = ss.cox(pl.DataFrame({"t": range(1, 7), "e": 1, "x": [1, 1, 1, 0, 0, 0]}), "t", "e", "x")
    with pytest.warns(ss.FitWarning, match="infinite"):
        found, median = fit.survival({"x": 1}, times=1).fetchall(), fit.quantiles({"x": 1}, 0.5).fetchall()
    assert_close(found[0], [1, np.exp(-1 / 3), None, None, None])
    assert median == [(0.5, 2, None, None)]


def test_what_predicts_can_be_sent_to_another_process(tiny_blocks):
    curves = predictor_of(fitted("plain")._state, Request(form="product"))
    block, probs = {"x": np.array([[1.0, 0, 1, 4]])}, np.array(PROBS)
    copy = pickle.loads(pickle.dumps(curves))
    assert_close(*(each.quantiles(block, probs, 1.96, "log")["lower"] for each in (copy, curves)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.survival(B), "Give times"),
        (lambda fit: fit.survival(B, times=[-1]), "times must be"),
        (lambda fit: fit.survival(B, times=range(100_001)), "limit is 100,000"),
        (lambda fit: fit.survival(B, times=1, form="km"), "form must be"),
        (lambda fit: fit.quantiles(B, 50), "probs must be"),
        (lambda fit: fit.quantiles(B, conf_type="plain"), "conf_type must be"),
        (lambda fit: fit.predict(B, "lp"), "kind must be"),
        (lambda fit: fit.predict(B, keys="id"), "no column 'id'"),
        (lambda fit: fit.predict({"x": [1, 2], "y": [1, 2, 3]}), "cannot be read as a table"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(ss.DataError, match=message):
        call(ss.cox(B, "t", "e", "x"))
