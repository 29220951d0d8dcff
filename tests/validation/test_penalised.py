"""Penalised models: against glmnet, and against the conditions for a minimum, worked out from the definition."""

import math
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers
from tests.support.doors import DOORS, through

FORMULA, PENALTIES = "x + z + age + arm", [0.2, 0.08, 0.03, 0.005]
SAVED = Path(__file__).parents[1] / "released" / "models"
PATH = 2e-6  # absolute: the penalties that are not chosen are solved less finely


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lasso", {}),
        ("kept", {"keep": "z"}),
        ("ridge", {"l1_ratio": 0}),
        ("weighted", {"l1_ratio": 0.4, "sampling_weights": "sw", "offset": "off"}),
    ],
)
def test_the_path_agrees_with_glmnet(rows, name, options):
    fit = ss.penalised(rows, "time", "event", FORMULA, penalty=PENALTIES, folds=2, ties="breslow", **options)
    expected = r_answers("validation")[name]
    assert_close(fit.path["coef"], expected, atol=PATH)
    assert (fit.path["coef"] == 0).to_list() == [value == 0 for value in expected]


@pytest.mark.parametrize(
    ("name", "time", "options"),
    [
        ("tuned", "exact", {}),
        ("tuned_tied", "time", {"ties": "breslow"}),
        ("tuned_repeated", "time", {"ties": "breslow", "weights": "w"}),
    ],
)
def test_cross_validation_agrees_with_glmnet(rows, any_blocks, name, time, options):
    fit = ss.penalised(rows, time, "event", FORMULA, penalty=PENALTIES, fold_by="id % 5", choose="one-se", **options)
    expected = r_answers("validation")[name]
    assert_columns(fit.penalties().table, {name: expected[name] for name in ("deviance", "std_err")}, 1e-5)
    assert (fit.best_penalty, fit.penalty) == (expected["best"], expected["one_se"])


def test_each_stratum_has_its_own_saturated_likelihood(rows, any_blocks):
    fit = ss.penalised(rows, "time", "event", FORMULA, penalty=[10, 0], fold_by="id % 5", ties="breslow", strata="site")
    assert_close(fit.penalties().table["deviance"], r_answers("validation")["tuned_strata"], 1e-5)


@pytest.mark.parametrize("copies", [1, 10])
def test_efrons_deviance_is_measured_from_its_own_saturated_likelihood(copies):
    """With no effects, d tied events among n give the likelihood (n - d)! / n!, and at best 1 / d!."""
    rows = pl.DataFrame({"t": [1, 1, 1, 2, 2, 3], "d": [1, 1, 1, 1, 1, 0], "x": [0, 1, 3, 1, 2, 0], "f": [0, 1] * 3})
    fit = ss.penalised(pl.concat([rows] * copies), "t", "d", "x", penalty=[200, 100], fold_by="f")

    def deviance(*risk_sets):
        return 2 * sum(math.log(math.comb(n * copies, d * copies)) for n, d in risk_sets)

    whole, events = deviance((6, 3), (3, 2)), np.array([3, 2]) * copies
    folds = (whole - np.array([deviance((3, 1), (2, 1)), deviance((3, 2), (1, 1))])) / events
    mean = np.average(folds, weights=events)
    std_err = np.sqrt(np.average((folds - mean) ** 2, weights=events))
    assert_columns(fit.penalties().table, {"deviance": [mean] * 2, "std_err": [std_err] * 2})


def efron_score(x, beta, time, event, entry, stratum):
    score, risk = x[event].sum(axis=0), np.exp(x @ beta)
    for when, where in set(zip(time[event], stratum[event], strict=True)):
        present = (stratum == where) & (entry < when) & (time >= when)
        failing = present & event & (time == when)
        for share in np.arange(failing.sum()) / failing.sum():
            weight = risk * (present - share * failing)
            score -= weight @ x / weight.sum()
    return score


def assert_minimum(fit, x, l1_ratio, *outcome):
    beta, scale, penalty = fit.table["coef"].to_numpy(), x.std(axis=0), fit.penalty * fit.table["penalised"].to_numpy()
    slope = efron_score(x, beta, *outcome) / len(x) / scale - penalty * (1 - l1_ratio) * beta * scale
    assert_close(slope[beta != 0], (penalty * l1_ratio * np.sign(beta))[beta != 0], atol=1e-9)
    assert (np.abs(slope) <= penalty * l1_ratio + 1e-9).all()


def test_the_conditions_for_a_minimum_hold_with_every_option(rows, any_blocks):
    options = {"entry": "entry", "strata": "site", "weights": "w", "keep": "z", "l1_ratio": 0.8, "n_penalties": 4}
    fit = ss.penalised(rows, "time", "event", "x + z + age + off + sw", penalty=0.04, **options)
    repeated = rows[np.repeat(np.arange(rows.height), rows["w"])].with_columns(pl.col("event") == 1)
    outcome = (repeated[name].to_numpy() for name in ("time", "event", "entry", "site"))
    assert_minimum(fit, repeated.select("x", "z", "age", "off", "sw").to_numpy(), 0.8, *outcome)
    assert 0 < (fit.table["coef"] == 0).sum() < 4


@pytest.mark.parametrize(("l1_ratio", "penalty"), [(1, 0.02), (0, 0.5)])
def test_there_may_be_more_columns_than_rows(l1_ratio, penalty):
    random = np.random.default_rng(3)
    x = random.normal(size=(60, 300))
    x[:, 7] = x[:, 0]
    time, event = np.ceil(20 * random.exponential(np.exp(-x[:, 0] + x[:, 1]))), random.random(60) < 0.8
    rows = pl.from_numpy(x).with_columns(time=time, event=event)
    fit = ss.penalised(rows, "time", "event", rows.columns[:300], penalty=penalty, l1_ratio=l1_ratio, n_penalties=8)
    assert_minimum(fit, x, l1_ratio, time, event, np.zeros(60), np.zeros(60))


def test_no_penalty_gives_coxs_model_and_its_predictions(rows):
    options = {"strata": "site", "offset": "off"}
    fit, plain = (
        ss.penalised(rows, "time", "event", FORMULA, penalty=0, **options),
        ss.cox(rows, "time", "event", FORMULA, **options),
    )
    assert_close(fit.table["coef"], plain.table["coef"])
    assert_close(fit.survival(rows.head(3), 10).pl()["survival"], plain.survival(rows.head(3), 10).pl()["survival"])


def test_the_path_starts_where_the_first_term_enters(rows):
    counts = ss.penalised(rows, "time", "event", FORMULA, penalty=0.01, keep="arm").penalties().table["n_nonzero"]
    assert (len(counts), counts[0], counts[1]) == (50, 2, 3)


@pytest.mark.thorough
def test_random_folds_depend_on_the_seed_and_not_on_the_order_of_the_rows(rows):
    def deviance(rows, **options):
        return (
            ss.penalised(rows, "time", "event", "x + arm", n_penalties=3, folds=3, **options)
            .penalties()
            .table["deviance"]
        )

    assert_close(deviance(rows.reverse()), deviance(rows), SAME)
    assert deviance(rows, seed=1)[0] != deviance(rows)[0]
    # Copies of a row are dealt out in turn, so with three of each, every fold leaves the same rows.
    tripled = ss.penalised(pl.concat([rows] * 3), "time", "event", "x", n_penalties=3, folds=3).penalties().table
    assert_close(tripled["std_err"], np.zeros(3), atol=1e-7)


def test_it_predicts_and_saves_without_limits(rows, tmp_path):
    fit = ss.penalised(rows, "time", "event", FORMULA, penalty=0.08, ties="breslow", n_penalties=3)
    fit.save(tmp_path / "model.json")
    stored = ss.load(SAVED / "v1-penalised-cox.json")
    x = rows.select("x", "z", "age", pl.col("arm") == "b", c=pl.col("arm") == "c").to_numpy()
    risk = np.exp(x @ r_answers("validation")["lasso"][5:10])
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
    expected = np.exp(-risk[:3] * sum(1 / risk[time >= when].sum() for when in time[event & (time <= 10)]))
    for model in (fit, ss.load(tmp_path / "model.json"), stored, pickle.loads(pickle.dumps(fit))):
        assert_columns(model.survival(rows.head(3), 10).pl(), {"survival": expected, "lower": [None] * 3})
        assert model.baseline().table["std_err"].is_null().all()
        assert (model.penalty, model.path.height) == (0.08, 15)
    assert_close(ss.connect().sql(f"SELECT {fit.to_sql('survival', 10)} AS s FROM rows LIMIT 3").pl()["s"], expected)
    assert not {"std_err", "p_value"} & set(fit.table.columns)
    with pytest.raises(ss.DataError, match="standard errors and tests do not hold"):
        fit.tests()


def test_constant_and_infinite_terms_are_reported(rows):
    with pytest.warns(ss.FitWarning, match="No coefficient for k"):
        fit = ss.penalised(rows.with_columns(k=0.1), "time", "event", "x + k", penalty=0.1, n_penalties=2)
    assert fit.table["status"].to_list() == ["ok", "aliased"]
    with pytest.warns(ss.FitWarning, match="k is infinite"):
        ss.penalised(rows.with_columns(k="event"), "time", "event", "x + k", penalty=0.1, keep="k", n_penalties=2)


@pytest.mark.parametrize(
    "options", [{"penalty": -1}, {"l1_ratio": 2}, {"keep": "y"}, {"keep": "x"}, {"folds": 1}, {"fold_by": "1"}]
)
def test_bad_options_are_refused(rows, options):
    with pytest.raises(ss.DataError, match=next(iter(options))):
        ss.penalised(rows, "time", "event", "x", **options)


def test_ridge_logistic_regression_agrees_with_glmnet(rows, tmp_path):
    fit = ss.logistic(rows, "event", FORMULA, weights="w", penalty=0.05)
    fit.save(tmp_path / "model.json")
    for model in (fit, ss.load(tmp_path / "model.json"), ss.load(SAVED / "v1-ridge-logistic.json")):
        assert_columns(model.table, {"coef": r_answers("validation")["logistic"], "p_value": [None] * 6})
        assert model.predict(rows.head(1), "probability", std_err=True).pl()["std_err"][0] is None


@pytest.mark.parametrize("door", ["sql", "cli"])
@pytest.mark.thorough
def test_every_door_gives_glmnets_answers(rows, door):
    options = {"time": "time", "event": "event", "formula": FORMULA, "ties": "breslow"}
    expected = r_answers("validation")["lasso"]
    assert_close(through(door, "penalised", rows, penalty=[0.08], **options)["coef"], expected[5:10])
    found = through(door, "penalised-path", rows, penalty=PENALTIES, fold_by="z", **options)
    assert_close(found["coef"], expected, atol=PATH)


@pytest.fixture(scope="module")
def claims():
    """Rows with a factor of 60 levels and 60 rare flags, which blocks keep sparse; and their design, written out."""
    random, n = np.random.default_rng(5), 900
    flags, ward, age = random.random((n, 60)) < 0.02, np.arange(n) % 60, random.normal(60, 10, n)
    time = np.ceil(10 * random.exponential(np.exp(-0.03 * (age - 60) - flags[:, :9].sum(axis=1) - (ward % 7 == 1))))
    rows = pl.from_numpy(flags * 1.0).with_columns(age=age, ward=ward, time=time, event=random.random(n) < 0.7)
    x = np.column_stack([flags, age, ward[:, None] == np.arange(1, 60)])
    return rows, " + ".join([*rows.columns[:61], "C(ward)"]), x


def test_sparse_columns_meet_the_conditions_for_a_minimum(claims, any_blocks):
    rows, formula, x = claims
    rows = rows.with_columns(entry=(pl.col("time") / 3).floor(), half=pl.int_range(len(x)) // 450)
    options = {"entry": "entry", "strata": "half", "keep": "age", "l1_ratio": 0.7, "n_penalties": 3}
    fit = ss.penalised(rows, "time", "event", formula, penalty=0.02, **options)
    assert_minimum(fit, x, 0.7, *(rows[name].to_numpy() for name in ("time", "event", "entry", "half")))
    assert 20 < (fit.table["coef"] == 0).sum() < 100


@pytest.mark.thorough
def test_sparse_columns_are_cross_validated_as_dense_ones(claims):
    """Adding 1 to a column changes no coefficient, and leaves it no zeros."""
    rows, formula, x = claims
    dense = pl.from_numpy(x + 1).hstack(rows.select("time", "event", "age"))
    options = {"penalty": [0.06, 0.02], "fold_by": "floor(100 * age) % 3"}
    fit = ss.penalised(rows, "time", "event", formula, **options)
    expected = ss.penalised(dense, "time", "event", dense.columns[:120], **options)
    assert_columns(fit.penalties().table, expected.penalties().table)
    assert_close(fit.concordance(method="uno").estimate, expected.concordance(method="uno").estimate)


def test_ridge_logistic_regression_on_sparse_columns_has_no_slope(claims, any_blocks):
    rows, formula, x = claims
    intercept, *beta = ss.logistic(rows, "event", formula, penalty=0.1).table["coef"]
    residual = rows["event"].to_numpy() - 1 / (1 + np.exp(-intercept - x @ beta))
    assert_close([residual.mean(), *residual @ x / len(x)], [0, *0.1 * x.var(axis=0) * beta], atol=1e-9)


def test_a_propensity_model_takes_a_ridge_penalty(rows):
    """The weights are frequency weights, so the answer is glmnet's."""
    expected = r_answers("validation")["logistic"]
    assert_close(ss.causal.weights(rows, "event", FORMULA, weights="w", penalty=0.05).fit.table["coef"], expected)
    repeated = rows[np.repeat(np.arange(rows.height), rows["w"])].select("event", "x", "z", "age", "arm")
    assert_close(ss.causal.match(repeated, "event = 0", FORMULA, penalty=0.05).fit.table["coef"], np.negative(expected))


def test_a_landmark_is_late_entry(rows):
    options = {"penalty": 0.05, "n_penalties": 2}
    expected = ss.penalised(rows.filter(pl.col("time") > 5), "time", "event", FORMULA, **options)
    assert_columns(ss.penalised(rows, "time", "event", FORMULA, survived_to=5, **options).table, expected.table)


@pytest.mark.parametrize("door", ["python", *(pytest.param(door, marks=pytest.mark.thorough) for door in DOORS[1:])])
def test_a_stored_model_is_used_without_fitting_again(rows, door):
    options = {"time": "time", "event": "event", "formula": FORMULA}
    models = through(door, "fit", rows, model="penalised", penalty=[0.08], ties="breslow", n_penalties=2, **options)
    b = r_answers("validation")["lasso"][5:10]
    assert_close(through(door, "model-coefficients", models=models)["coef"], b)
    score = "{} * x + {} * z + {} * age + {} * (arm = 'b')::INT + {} * (arm = 'c')::INT".format(*b)
    expected = ss.validation.auc(rows, "time", "event", score, times=12).table["auc"]
    assert_close(through(door, "model-auc", rows, models=models, times=[12])["auc"], expected)
    ridge = through(door, "fit", rows, model="logistic", event="event", formula=FORMULA, weights="w", penalty=[0.05])
    assert_close(through(door, "model-coefficients", models=ridge)["coef"], r_answers("validation")["logistic"])
