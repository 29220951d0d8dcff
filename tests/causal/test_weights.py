"""Propensity-score weights and their balance, against R's glm, MatchIt and survival."""

import pickle

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.observational import FORMULA, observational

R = r_answers("causal")


def weighted(rows=None, **options):
    return ss.causal.weights(observational() if rows is None else rows, "treated", FORMULA, **options)


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_weights_balance_and_hazard_ratio_match_r(estimand):
    found, expected = weighted(estimand=estimand), R["weights"][estimand]
    assert_columns(found.table, {"propensity": R["propensity"], "weight": expected["weight"]})
    assert_columns(found.balance().table, expected["balance"], atol=1e-8)
    assert found.balance().table["term"].to_list() == ["x", "z", "age", "arm=a", "arm=b", "arm=c"]
    assert_close(found.summary["effective_n"], expected["effective_n"])
    fit = ss.cox(found, "time", "event", "treated", sampling_weights="weight")
    assert_columns(fit.table, {name: expected[name] for name in ("coef", "std_err")})


def test_the_size_of_blocks_changes_nothing(tiny_blocks):
    found = weighted()
    assert_close(found.table["weight"], R["weights"]["ate"]["weight"])
    assert_columns(found.balance().table, R["weights"]["ate"]["balance"])


def test_trimming_counts_the_rows_and_stabilising_uses_those_left():
    p, treated = np.array(R["propensity"]), observational()["treated"].to_numpy() == 1
    kept = (p >= 0.1) & (p <= 0.9)
    found, share = weighted(trim=0.1, stabilise=True), treated[kept].mean()
    expected = np.where(treated, share / p, (1 - share) / (1 - p))[kept]
    assert_close(found.table["weight"], expected)
    assert (found.n, found.n_trimmed) == (kept.sum(), (~kept).sum())
    assert_close(found.summary["max_weight"], [expected[treated[kept] == arm].max() for arm in (0, 1)])
    assert f"Trimmed: {(~kept).sum()} with a propensity outside 0.1 to 0.9" in repr(found)


def test_frequency_weights_equal_repeated_rows():
    rows = observational()
    counted, repeated = weighted(weights="w"), weighted(rows[np.arange(rows.height).repeat(rows["w"])])
    assert_columns(counted.balance().table, repeated.balance().table, 1e-7)
    assert_columns(counted.summary, repeated.summary, 1e-7)


def test_a_surveys_weights_are_in_the_model_and_in_the_result():
    table = weighted(estimand="overlap", sampling_weights="sw").table
    means = table.group_by("treated").agg((pl.col("x") * pl.col("weight")).sum() / pl.col("weight").sum())
    assert_close(means["x"][0], means["x"][1])  # which the score equations of a weighted fit make exact
    assert_close(table["weight"], table["sw"] * (table["treated"] - table["propensity"]).abs(), SAME)


def test_the_rows_keep_their_levels_order_and_can_be_pickled():
    rows = observational().with_columns(pl.col("site").cast(pl.Enum(["west", "south", "north"])))
    for found in (weighted(rows), ss.causal.match(rows, "treated", FORMULA)):
        for source in (found, found.table, pickle.loads(pickle.dumps(found))):
            fit = ss.cox(source, "time", "event", "site", sampling_weights="weight")
        assert fit.table["term"].to_list() == ["site=south", "site=north"]


def test_the_connection_that_made_the_rows_can_read_them():
    connection = ss.connect()
    rows = weighted(connection=connection, keys=["row"])  # noqa: F841 (SQL finds it by name)
    assert connection.sql("SELECT count(*), max(row) FROM rows").fetchall() == [(400, 400)]


def test_rows_with_a_missing_value_are_dropped_with_one_warning():
    rows = observational().with_columns(x=pl.when(pl.col("row") > 3).then("x"))
    with pytest.warns(ss.DataWarning, match="Dropped 3 of 400") as caught:
        found = weighted(rows)
    assert (len(caught), found.n_dropped, found.table["row"][0]) == (1, 3, 4)


def test_a_column_that_was_called_weight_is_kept_under_another_name():
    with pytest.warns(ss.DataWarning, match="'weight' is now 'weight_source'"):
        found = ss.causal.weights(observational().rename({"age": "weight"}), "treated", "x + z + weight + arm")
    assert_columns(found.table, {"weight_source": observational()["age"], "weight": R["weights"]["ate"]["weight"]})


def test_poor_overlap_and_extreme_weights_get_one_warning():
    random = np.random.default_rng(1)
    x = random.normal(size=2000)
    rows = pl.DataFrame({"x": x, "treated": random.logistic(size=2000) < 4 * x})
    with pytest.warns(ss.DataWarning, match="poor overlap.*extreme weights") as caught:
        ss.causal.weights(rows, "treated", "x")
    assert len(caught) == 1
    for remedy in ({"estimand": "overlap"}, {"trim": 0.1}):
        assert abs(ss.causal.weights(rows, "treated", "x", **remedy).balance().table["smd_after"][0]) < 0.1


@pytest.mark.parametrize("adjust", [ss.causal.weights, ss.causal.match])
@pytest.mark.parametrize(
    ("treatment", "formula", "message"),
    [
        ("treated = 1 OR site = 'west'", "x + site", r"predicted perfectly by site=west \(separation"),
        ("x > 0", "age + x + z", r"predicted perfectly by x \(separation"),
        ("arm", "x", "treatment 'arm' has other codes.*who was treated"),
        ("age > 0", "x", "treatment 'age > 0' is true in all 400 rows"),
        ("treated", "x - 1", "needs its intercept"),
    ],
)
def test_a_treatment_that_cannot_be_modelled_is_refused(adjust, treatment, formula, message):
    with pytest.raises(ss.DataError, match=message):
        adjust(observational(), treatment, formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "atc"}, "estimand must be"),
        ({"trim": 0.95}, "trim must be"),
        ({"trim": 0.49999}, "leaves no"),
        ({"estimand": "att", "stabilise": True}, "only to estimand='ate'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ss.DataError, match=message):
        weighted(**options)


def test_the_love_plot_draws_the_table():
    balance = weighted().balance()
    ax, table = balance.plot(), balance.table.sort(pl.col("smd_before").abs(), descending=True)
    assert [label.get_text() for label in ax.get_yticklabels()] == table["term"].to_list()
    assert_close(ax.collections[-1].get_offsets()[:, 0], table["smd_after"].abs())


def test_the_overlap_plot_draws_each_arms_scores():
    p, treated = np.array(R["propensity"]), observational()["treated"].to_numpy() == 1
    heights, edges, _ = weighted().plot().patches[0].get_data()
    assert_close(heights, 100 * np.histogram(p[treated], edges)[0] / treated.sum())
