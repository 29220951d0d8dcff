"""Nested case-control samples."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.errors import quiet
from tests.support.compare import SAME, assert_close
from tests.support.data import simulated
from tests.support.reference import reference_data, reproduces

LATE = {"entry": "entry", "strata": "site"}


def cohort():
    return simulated().with_row_index("subject")


def drawn(data, time="time", **options):
    with quiet():
        return ss.nested_case_control(data, time, "event", id="subject", **options)


@pytest.mark.parametrize("time", ["time", "exact"])
def test_with_enough_controls_a_set_is_the_risk_set(time):
    data = cohort()
    table = drawn(data, time, controls=200, **LATE).table
    pairs = data.filter(event=1).select("site", case="subject", at=time).join(data, on="site")
    expected = pairs.filter(pl.col("entry") < pl.col("at"), pl.col("at") <= pl.col(time)).select("case", "subject")
    found = table.select(pl.col("subject").first().over("set_id").alias("case"), "subject")
    assert sorted(found.rows()) == sorted(expected.rows())
    assert table.select((pl.len().over("set_id") == pl.col("n_risk")).all()).item()


def test_the_whole_risk_sets_give_breslows_fit_and_baseline():
    sample = drawn(cohort(), controls=200, **LATE)
    fit, full = sample.fit("x + z"), ss.cox(cohort(), "time", "event", "x + z", ties="breslow", **LATE)
    assert_close(fit.table["coef"], full.table["coef"], SAME)
    assert_close(fit.covariance, full.covariance, SAME)
    west, b = cohort().filter(site="west"), full.table["coef"].to_numpy()
    at, risk = west.filter(event=1)["time"].to_numpy()[:, None], np.exp(west.select("x", "z").to_numpy() @ b)
    steps = 1 / (((west["entry"].to_numpy() < at) & (at <= west["time"].to_numpy())) @ risk)
    found = sample.baseline(fit).table.filter(site="west")
    assert_close(found["cumulative_hazard"], (found["time"].to_numpy()[:, None] >= at.T) @ steps, SAME)


def test_without_covariates_any_sample_gives_nelson_aalen():
    sample = drawn(cohort(), controls=2)
    km = ss.kaplan_meier(cohort(), "time", "event").table.filter(pl.col("n_event") > 0)
    found = sample.baseline(sample.fit(None)).table
    assert_close(found["cumulative_hazard"], (km["n_event"] / km["n_risk"]).cum_sum(), SAME)


def test_only_the_seed_changes_the_sample(request):
    expected = drawn(cohort(), seed=3, **LATE).table
    assert (
        expected.group_by("set_id")
        .agg(n=pl.col("subject").n_unique(), most=pl.col("n_risk").first().clip(0, 5))
        .select((pl.col("n") == pl.col("most")).all())
        .item()
    )
    assert not drawn(cohort(), seed=4, **LATE).table.equals(expected)
    request.getfixturevalue("tiny_blocks")
    shuffled = cohort().sample(fraction=1, shuffle=True, seed=1)
    assert drawn(shuffled, seed=3, connection=ss.connect(threads=1), **LATE).table.equals(expected)


def test_every_set_of_controls_is_equally_likely():
    one = pl.DataFrame(
        {"k": range(6), "entry": [0, 0, 1, 2, 1, 0], "time": [3, 3, 4, 9, 5, 6], "event": [1, 0, 0, 0, 1, 0]}
    )
    data = one.join(pl.DataFrame({"copy": range(3000)}), how="cross").with_row_index("subject")
    table = drawn(data, controls=2, entry="entry", strata="copy").table.filter(set_time=3, is_case=0)
    counts = table.group_by("set_id").agg(k=(2 ** pl.col("k")).sum())["k"].value_counts()["count"].to_numpy()
    assert len(counts) == 10
    assert ((counts - 300.0) ** 2 / 300).sum() < 27.9  # the 0.999 quantile on 9 df


def test_start_stop_rows_give_the_value_at_the_cases_time():
    rows = ss.start_stop(cohort(), "time", "event", exposures={"on": "age / 4"})
    table = drawn(rows, "stop", entry="start").table
    assert (table["on"] == (table["set_time"] > table["age"] / 4)).all()


def test_covariates_measured_after_the_draw():
    sample = drawn(cohort().drop("x"))
    assayed = sample.table.join(cohort().select("subject", "x"), on="subject")
    assert_close(sample.fit("x", assayed).table["coef"], drawn(cohort()).fit("x").table["coef"], SAME)
    with quiet(), pytest.raises(ss.DataError, match="every set whole"):
        sample.baseline(sample.fit("x", assayed.with_columns(x=pl.when(pl.col("x") < 2).then("x"))))


def test_short_sets_warn():
    with pytest.warns(ss.DataWarning, match="2 cases had fewer than 2 others"):
        sample = ss.nested_case_control(pl.DataFrame({"t": [0, 1, 2]}), "t", "true", id="t", controls=2)
    assert "6 rows in the sample" in repr(sample)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"id": "id"}, "does not tell subjects apart"), ({"id": "subject", "controls": 0}, "controls must be")],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.nested_case_control(cohort(), "time", "event", **options)


def test_the_worcester_sets():
    fit = ss.conditional_logistic(reference_data("whasncc.csv"), "case", "age + sex + chf + miord", strata="set")
    coef, se = (dict(fit.table.select("term", name).iter_rows()) for name in ("coef", "std_err"))
    reproduces("nested_case_control", {"coef": coef, "se": se, "loglik": fit.loglik})
