"""Concordance and the Brier score."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, simulated
from tests.support.prediction import MODELS, answers, fitted


@pytest.mark.parametrize("name", MODELS)
def test_concordance_agrees_with_r(name, any_blocks):
    found, expected = fitted(name).concordance(), answers()["models"][name]["concordance"]
    assert_columns(found.table, expected)
    assert_close([found.estimate, found.std_err], [expected["estimate"], expected["std_err"]])


def test_concordance_on_new_rows_agrees_with_r(tmp_path):
    fit, held_out = ss.cox(simulated().head(250), "time", "event", "x + z", strata="site"), simulated().tail(150)
    assert_columns(fit.concordance(held_out).table, answers()["held_out"])
    fit.save(tmp_path / "model.json")
    loaded, renamed = ss.load(tmp_path / "model.json"), held_out.rename({"time": "days"})
    assert_columns(loaded.concordance(renamed, time="days", event="cause > 0").table, answers()["held_out"])
    assert_columns(loaded.concordance(held_out).table, answers()["held_out"])
    with pytest.raises(ss.DataError, match="both time and event"):
        loaded.concordance(renamed, time="days")
    with pytest.raises(ss.DataError, match="there is none"):
        fit.concordance(time="time", event="event")


@pytest.mark.parametrize(("n_times", "n_scores", "n_strata"), [(3, 2, 1), (2, 999, 2), (999, 3, 3), (40, 40, 150)])
def test_concordance_counts_every_pair(n_times, n_scores, n_strata, tiny_blocks):
    rng = np.random.default_rng(n_times)
    t, x, s, e, w = (rng.integers(most, size=500) for most in (n_times, n_scores, n_strata, 2, 3))
    t, w = t + 1, w + 1
    entry = rng.integers(t) * rng.integers(2, size=500)
    data = pl.DataFrame({"t": t, "x": x, "s": s, "e": e, "w": w, "entry": entry})
    found = ss.cox(data, "t", "e", "1", offset="x / 1000", strata="s", weights="w", entry="entry").concordance()
    later = (t > t[:, None]) | ((t == t[:, None]) & (e == 0))
    comparable = e[:, None] * later * (entry < t[:, None]) * (s == s[:, None]) * np.outer(w, w)
    credit = comparable * (np.sign(x[:, None] - x) + 1) / 2
    estimate = credit.sum() / comparable.sum()
    influence = (credit - estimate * comparable) / comparable.sum()
    std_err = np.sqrt(((influence.sum(axis=0) + influence.sum(axis=1)) ** 2 / w).sum())
    assert_close([found.estimate, found.std_err], [estimate, std_err], SAME)
    assert found.tied == comparable[x == x[:, None]].sum()


def test_concordance_at_its_edges():
    null = ss.cox(B, "t", "e", "1").concordance()
    assert (null.estimate, null.std_err) == (0.5, 0)
    perfect = ss.cox(B, "t", "e", "1", offset="-t").concordance()
    assert (perfect.estimate, perfect.std_err, perfect.discordant) == (1, 0, 0)
    assert "concordance" in repr(perfect)
    for weights in ({}, {"sampling_weights": "t / 7"}):
        alone = ss.cox(B, "t", "e", "1", strata="t", **weights).concordance()
        assert alone.table.row(0) == (None, None, None, None, 0, 0, 0)


def test_the_brier_score_agrees_with_r(any_blocks):
    fit = ss.cox(simulated(), "time", "event", "x + arm", weights="w", ties="breslow")
    null, model = np.transpose(answers()["brier"])
    expected = {"brier": model, "null_brier": null, "explained": 1 - model / null}
    assert_columns(fit.brier_score(times=[3, 10.75, 25]).table, expected)
    assert_columns(fit.brier_score(simulated(), times=[3, 10.75, 25]).table, expected)


def test_without_censoring_the_brier_score_is_a_mean_square(any_blocks):
    fit, new = fitted("breslow"), simulated().filter(pl.col("site") != "north").with_columns(event=1)
    predicted = fit.survival(new, times=12).pl()["survival"]
    assert_close(fit.brier_score(new, times=12).table["brier"], (((new["time"] > 12) - predicted) ** 2).mean(), SAME)


def test_splitting_follow_up_leaves_the_brier_score(any_blocks):
    whole = simulated().with_columns(entry=0.0)
    halves = [whole.with_columns(exact=pl.col("exact") / 2, event=0), whole.with_columns(entry=pl.col("exact") / 2)]
    split = ss.cox(pl.concat(halves, how="vertical_relaxed"), "exact", "event", "x", entry="entry", strata="z")
    expected = ss.cox(whole, "exact", "event", "x", strata="z").brier_score(times=[5, 30]).table
    assert_columns(split.brier_score(times=[5, 30]).table, expected, SAME)


def test_the_brier_score_is_null_where_nobody_is_followed():
    fit = ss.cox(B.head(6), "t", "e", "x")
    assert fit.brier_score(times=[0.5, 7]).table.rows() == [(0.5, 0, 0, None), (7, None, None, None)]
    with pytest.raises(ss.DataError, match="no events"):
        fit.brier_score(B.with_columns(e=0), times=2)
