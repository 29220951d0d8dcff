"""Internal validation, by what it must find where the truth is known."""

import warnings

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.doors import through


def noise(n, p, seed=0):
    """Covariates that have nothing to do with the outcome, so that any model's true concordance is one half."""
    random = np.random.default_rng(seed)
    rows = pl.from_numpy(random.normal(size=(n, p)))
    return rows.with_columns(t=random.exponential(size=n), e=random.random(n) < 0.8, id=np.arange(n)), rows.columns


def test_leaving_out_one_cluster_at_a_time_equals_doing_so_by_hand(rows):
    def fitted(rows):
        return ss.cox(rows, "time", "event", "x + z + age", cluster="site")

    expected = []
    for site in rows["site"].unique():
        fit, held = fitted(rows.filter(pl.col("site") != site)), rows.filter(site=site)
        slope = ss.cox(held.with_columns(u=fit.predict(held).pl()["linear_predictor"]), "time", "event", "u").table[
            "coef"
        ][0]
        brier = fit.brier_score(held, times=12, at_horizon="unknown").table.row(0)
        expected.append(
            [fit.concordance(held).estimate, slope, fit.auc(held, times=12).table["auc"][0], brier[1], brier[3]]
        )
    found = ss.validation.internal(fitted(rows), method="folds", folds=3, times=12).table
    assert_columns(found, {"measure": ["concordance", "slope", "auc", "brier", "explained"], "n_resamples": [3] * 5})
    assert_close(found["corrected"], np.mean(expected, axis=0))


@pytest.mark.thorough
def test_the_bootstrap_is_seeded_and_ignores_the_order_of_the_rows(rows):
    def optimism(rows, seed):
        fit = ss.cox(rows, "time", "event", "x + arm", weights="w")
        return ss.validation.internal(fit, repeats=2, seed=seed).table["optimism"]

    first = optimism(rows, 1)
    assert_close(optimism(rows.reverse(), 1), first, SAME)
    assert optimism(rows, 2)[0] != first[0]


@pytest.mark.thorough
def test_a_search_is_repeated_in_each_fold():
    rows, terms = noise(80, 25)
    found = ss.selection.univariable(ss.cox(rows, "t", "e", terms), p_enter=0.25)
    repeated = ss.validation.internal(found.fit, method="folds", folds=4).table
    as_if_planned = ss.validation.internal(ss.cox(rows, "t", "e", found.formula), method="folds", folds=4).table
    assert repeated["apparent"][0] == as_if_planned["apparent"][0] > 0.6
    assert repeated["corrected"][0] < min(0.56, as_if_planned["corrected"][0] - 0.04)


@pytest.mark.slow
def test_copies_of_a_subject_do_not_hide_overfitting_if_they_are_a_cluster():
    rows, terms = noise(100, 10)
    fit = ss.cox(pl.concat([rows] * 5), "t", "e", terms, cluster="id")
    found = ss.validation.internal(fit, repeats=40).table
    assert found["optimism"][0] > 0.05
    assert found["corrected"][1] < 0.6


@pytest.mark.thorough
def test_a_penalty_is_tuned_again_in_each_fold(rows):
    def fitted(rows):
        options = {"cluster": "site", "fold_by": "id % 2", "n_penalties": 6, "l1_ratio": 0.5}
        return ss.penalised(rows, "time", "event", "x + z + age + sw + w", **options)

    fits = {site: fitted(rows.filter(pl.col("site") != site)) for site in rows["site"].unique()}
    expected = np.mean([fit.concordance(rows.filter(site=site)).estimate for site, fit in fits.items()])
    assert len({fit.penalty for fit in fits.values()}) == 3
    assert_close(ss.validation.internal(fitted(rows), method="folds", folds=3).table["corrected"][0], expected)


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["sql", "cli"])
def test_every_door_draws_the_same_resamples(rows, door):
    fit = ss.selection.stepwise(ss.cox(rows, "time", "event", "x + off + arm"))
    found = through(door, "stepwise-validate", rows, time="time", event="event", formula="x + off + arm", repeats=2)
    assert_columns(found, ss.validation.internal(fit, repeats=2).table)


def test_competing_risks_are_judged_as_such(rows):
    fit = ss.fine_gray(rows, "time", "cause", "x", of=1)
    found = ss.validation.internal(fit, repeats=1, times=12).table
    expected = ss.validation.auc(rows, "time", "cause", "x", of=1, times=12).table["auc"]
    assert_close(found.filter(measure="auc")["apparent"], expected)
    assert found["n_resamples"].to_list() == [1] * 5


def held_out(rows, fitted, measure):
    """The mean over sites of a measure of the model that was built from the other sites."""
    sites = rows["site"].unique()
    return np.mean([measure(fitted(rows.filter(pl.col("site") != site)), rows.filter(site=site)) for site in sites])


@pytest.mark.parametrize(
    "model",
    [
        lambda rows, formula: ss.logistic(rows, "event", formula, cluster="site"),
        pytest.param(
            lambda rows, formula: ss.parametric(rows, "time", "event", formula, cluster="site"),
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_the_slope_is_refitted_in_the_same_kind_of_model(rows, model):
    def slope(fit, held):
        scored = held.with_columns(u=fit.predict(held).pl()["linear_predictor"])
        return model(scored, "u").table["coef"][1]

    found = ss.validation.internal(model(rows, "x + z"), method="folds", folds=3).table.filter(measure="slope")
    with warnings.catch_warnings(action="ignore"):  # of a robust variance from one cluster
        expected = held_out(rows, lambda rows: model(rows, "x + z"), slope)
    assert_columns(found, {"apparent": [1], "corrected": [expected]})


@pytest.mark.thorough
def test_a_fractional_polynomial_is_chosen_again_in_each_resample():
    rows, _ = noise(150, 1)
    found = ss.selection.fractional_polynomial(ss.cox(rows, "t", "e", "id"), "id", shift=1, p_enter=0.999)
    repeated = ss.validation.internal(found, repeats=3)
    as_if_planned = ss.validation.internal(ss.cox(rows, "t", "e", found.formula), repeats=3).table
    assert "repeated in each resample" in repr(repeated)
    assert_close(repeated.table["apparent"], as_if_planned["apparent"])
    assert repeated.table["optimism"][0] != as_if_planned["optimism"][0]


@pytest.mark.thorough
def test_an_additive_model_is_judged_by_its_curves(rows):
    fit = ss.aalen(rows, "time", "event", "z")
    found = ss.validation.internal(fit, repeats=2, times=12).table.filter(measure="auc")
    assert_close(found["apparent"], ss.validation.auc(rows, "time", "event", "z", times=12).table["auc"])
    assert found["n_resamples"][0] == 2


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::survsql.FitWarning", "ignore::survsql.DataWarning")
@pytest.mark.parametrize(
    "fitted",
    [
        lambda rows: ss.conditional_logistic(rows, "event", "x + z + age", strata="site"),
        lambda rows: ss.cox(rows, "time", "event", "x + z + age", frailty="site"),
    ],
)
def test_matched_sets_and_frailty_groups_are_never_split(rows, fitted):
    expected = held_out(rows, fitted, lambda fit, held: fit.concordance(held).estimate)
    assert_close(ss.validation.internal(fitted(rows), method="folds", folds=3).table["corrected"][0], expected)
    assert ss.validation.internal(fitted(rows), repeats=2).table["n_resamples"][0] == 2
