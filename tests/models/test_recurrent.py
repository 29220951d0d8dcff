"""Models for repeated events."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close
from tests.support.data import dataset, r_answers
from tests.support.reference import reference_data, reproduces


@pytest.fixture(scope="module")
def cgd():
    treated = (pl.col("treat") == "rIFN-g").cast(pl.Int64)
    return dataset("cgd").with_columns(treated=treated).sample(fraction=1, shuffle=True, seed=1)


def assert_as_r(fit, name):
    expected = r_answers("time")[name]
    assert_close(fit.table["coef"], expected["coef"])
    assert_close(fit.covariance, expected["covariance"])
    assert_close(fit.loglik, expected["loglik"], SAME)


@pytest.mark.parametrize(("model", "name"), [("andersen-gill", "ag"), ("pwp-total", "total"), ("pwp-gap", "gap")])
@pytest.mark.parametrize("entry", [None, "tstart"])
def test_equals_r(cgd, model, name, entry):
    assert_as_r(ss.recurrent(cgd, "tstop", "status", "treated + age", id="id", model=model, entry=entry), name)


def test_wei_lin_weissfeld(any_blocks):
    options = {"id": "id", "model": "wlw"}
    assert_as_r(ss.recurrent(dataset("bladder2"), "stop", "event", "rx + size + number", **options), "wlw")
    fit = ss.recurrent(dataset("bladder2"), "stop", "event", "C(rx)", per_event=True, **options)
    assert_as_r(fit, "wlw_per_event")
    assert fit.table["term"].to_list() == [f"rx=2:event={k}" for k in (1, 2, 3, 4)]


def test_effects_by_event_up_to_the_third(cgd):
    fit = ss.recurrent(cgd, "tstop", "status", "treated", id="id", model="pwp-gap", per_event=True, max_events=3)
    assert_as_r(fit, "per_event")
    assert fit.dropped == {"an event number above 3": (cgd["enum"] > 3).sum()}
    assert "gap time" in repr(fit)


def test_cutting_rows_changes_nothing(cgd):
    rows = ss.split_follow_up(cgd, "tstop", "status", [50, 200], entry="tstart")
    assert_as_r(ss.recurrent(rows, "stop", "event", "treated + age", id="id", model="pwp-gap", entry="start"), "gap")


def test_a_missing_covariate_does_not_renumber_events(cgd):
    data = cgd.with_columns(age=pl.when((pl.col("enum") != 2) | (pl.col("id") > 20)).then("age"))
    with pytest.warns(ss.DataWarning, match="missing age"):
        fit = ss.recurrent(data, "tstop", "status", "age", id="id", model="pwp-total")
    plain = ss.cox(data.drop_nulls("age"), "tstop", "status", "age", entry="tstart", strata="enum", cluster="id")
    assert_close(fit.table["std_err"], plain.table["std_err"], SAME)


def test_a_missing_time_drops_the_subject(cgd):
    data = cgd.with_columns(tstop=pl.when((pl.col("enum") != 2) | (pl.col("id") != 2)).then("tstop"))
    with pytest.warns(ss.DataWarning, match="Dropped 8 rows.*history"):
        fit = ss.recurrent(data, "tstop", "status", "age", id="id")
    assert (fit.n, fit.n_dropped) == (cgd.height - 8, 8)
    with pytest.warns(ss.DataWarning, match="Dropped 1 row"):
        assert ss.recurrent(data, "tstop", "status", "age", id="id", entry="tstart").n_dropped == 1


def test_it_is_a_cox_fit(cgd, tmp_path):
    fit = ss.recurrent(cgd, "tstop", "status", "treated", id="id", model="pwp-total")
    fit.save(tmp_path / "model.json")
    assert_close(ss.load(tmp_path / "model.json").covariance, fit.covariance, SAME)
    assert fit.time_effects().df == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": "0"}, "before an earlier one ends"),
        ({"per_event": True}, "does not tell events apart"),
        ({"max_events": 0}, "max_events"),
        ({"model": "pwp"}, "model must be one of"),
    ],
)
def test_refusals(cgd, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.recurrent(cgd, "tstop", "status", "age", id="id", **options)


def test_too_many_events_for_copies():
    data = pl.DataFrame({"id": 1, "t": range(1, 60), "e": 1})
    with pytest.raises(ss.DataError, match="Set max_events"):
        ss.recurrent(data, "t", "e", None, id="id", model="wlw")


def recur(model):
    options = {"id": "id", "entry": "time0", "model": model, "ties": "breslow"}
    fit = ss.recurrent(reference_data("recur.csv"), "time1", "censor", "treat + age", **options)
    coef, se = (dict(fit.table.select("term", name).iter_rows()) for name in ("coef", "std_err"))
    return {"coef": coef, "se": se, "loglik": fit.loglik, "naive_se": np.sqrt(np.diag(fit._state.maximum.covariance))}


def test_hosmer_and_lemeshow():
    reproduces("recurrent_ag", recur("andersen-gill"))
    reproduces("recurrent_pwp_total", recur("pwp-total"))
    reproduces("recurrent_pwp_gap", recur("pwp-gap"))


def test_the_malaria_layout():
    data = reference_data("malaria_pwp_excerpt.csv").with_row_index()
    days = "coalesce(visit_date::DATE, DATE '2004-01-31') - entry_date::DATE"
    fit = ss.recurrent(data, days, "status", None, id="id", model="pwp-gap", max_events=3)
    layout = fit.layout.order("index").pl()
    assert layout["event_number"].to_list() == data["visit"].to_list()
    reproduces("mcp-10-pwp-layout", {"gap_time": layout["stop"]})
