"""Contrasts of standardised curves and of their restricted means."""

import pickle

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated

# riskRegression estimates the fit's part of the variance from each row's influence, and we from the model. On 400
# rows the two estimates of one variance differ by some per cent.
ROBUST_AGAINST_MODEL = 0.08

MODELS = {
    "cox": lambda d: ss.cox(d, "time", "event", "z + x", offset="off"),
    "strata": lambda d: ss.cox(d, "time", "event", "x", strata=["z", "site"]),
    "weibull": lambda d: ss.parametric(d, "time", "event", "z * x"),
    "fine_gray": lambda d: ss.fine_gray(d, "time", "cause", "z + x", of=1),
    "cloglog": lambda d: ss.cloglog(d, "time", "event", "z + x", breaks=[5, 10, 20, 40]),
}


@pytest.mark.parametrize(
    ("case", "formula", "options"), [("plain", "z * x + age", {}), ("strata", "x + age", {"strata": "z"})]
)
def test_risks_and_their_contrasts_match_ate(case, formula, options):
    fit, expected = ss.cox(simulated(), "exact", "event", formula, **options), r_answers("standardised")[case]
    curves = fit.adjusted_curves(group_by="z", times=[10, 25], variance="population")
    assert_close(1 - curves.table["survival"], expected["risk"]["estimate"])
    assert_close(curves.table["std_err"], expected["risk"]["std_err"], ROBUST_AGAINST_MODEL)
    found = curves.compare([10, 25], scale="risk")
    for name in ("difference", "ratio"):
        estimate, std_err = found.filter(contrast=name).select("estimate", "std_err")
        assert_close(estimate, expected[name]["estimate"])
        assert_close(std_err * (estimate if name == "ratio" else 1), expected[name]["std_err"], ROBUST_AGAINST_MODEL)


def test_an_exponential_model_gives_the_variances_of_algebra():
    d, t = simulated(), 12.0
    fit = ss.registry.poisson(d, "event", "time", "z * x")
    x, coef, parts = d["x"].to_numpy(), fit.table["coef"].to_numpy(), {"survival": [], "area": []}
    for z in (0, 1):
        design = np.column_stack([np.ones(len(x)), np.full(len(x), z), x, z * x])
        rate = np.exp(design @ coef)
        survival, area = np.exp(-rate * t), -np.expm1(-rate * t) / rate
        parts["survival"].append((survival, -survival * rate * t @ design / len(x)))
        parts["area"].append((area, (t * survival - area) @ design / len(x)))
    for variance in ("fixed", "population"):
        curves = fit.adjusted_curves(group_by="z", times=1, variance=variance)
        for name, found in {"survival": curves.compare(t), "area": curves.compare_restricted_means(t)}.items():
            (control, before), (treated, after) = parts[name]
            expected = (after - before) @ fit.covariance @ (after - before)
            expected += (variance == "population") * np.var(treated - control) / len(x)
            assert_columns(found.head(1), {"estimate": np.mean(treated - control), "std_err": np.sqrt(expected)})


@pytest.mark.parametrize("model", MODELS)
def test_the_mean_of_one_row_is_that_rows_prediction(model):
    fit, rows = MODELS[model](simulated()), simulated().head(1).drop("z").join(pl.DataFrame({"z": [0, 1]}), how="cross")
    expected = fit.restricted_mean(rows, tau=[8, 22.5]).pl()
    for method in ("direct", "members"):
        assert_columns(fit.adjusted_curves(rows, group_by="z", method=method).restricted_mean([8, 22.5]), expected)


def test_clusters_and_sampling_weights_enter_the_variance_of_the_population(tiny_blocks):
    d = simulated()
    fit = ss.parametric(d, "time", "event", "z + x", sampling_weights="sw", cluster="id")
    gain = np.subtract(*(fit.survival(d.with_columns(z=z), 10).pl()["survival"].to_numpy() for z in (1, 0)))
    share = d["sw"].to_numpy() / d["sw"].sum()
    fixed, population = (
        fit.adjusted_curves(group_by="z", times=10, variance=name).compare(10) for name in ("fixed", "population")
    )
    assert_close(population["estimate"][0], share @ gain, SAME)
    added = (np.bincount(d["id"], share * (gain - share @ gain)) ** 2).sum()
    assert_close(population["std_err"][0] ** 2 - fixed["std_err"][0] ** 2, added)


def test_very_many_steps_give_nearly_the_same_variance(monkeypatch):
    curves = ss.cox(simulated(), "exact", "event", "z + x").adjusted_curves(group_by="z", times=1)
    every_step = curves.compare_restricted_means(30)
    monkeypatch.setattr("survsql.postfit.standardising.moments._MOST_STEPS", 0)
    found = curves.compare_restricted_means(30)
    assert_close(found["estimate"], every_step["estimate"], SAME)
    assert_close(found["std_err"], every_step["std_err"], 2e-3)


def test_ordered_levels_and_a_pickle_give_the_same_contrasts():
    rows = simulated().with_columns(pl.col("arm").cast(pl.Enum(["c", "b", "a"])))
    curves = ss.cox(rows, "time", "event", "arm * x").adjusted_curves(group_by="arm", times=10)
    c, b, a = curves.table["survival"]
    found = pickle.loads(pickle.dumps(curves)).compare(10, reference="b")
    assert_close(found["estimate"], [c - b, c / b, (1 - c) / (1 - b), a - b, a / b, (1 - a) / (1 - b)], SAME)


def test_after_follow_up_there_is_no_contrast():
    curves = MODELS["cox"](simulated()).adjusted_curves(group_by="z", times=1)
    for found in (curves.compare(1000), curves.compare_restricted_means(1000)):
        assert found["estimate"].null_count() == found["std_err"].null_count() == found.height


def test_what_has_no_meaning_is_refused():
    fit = MODELS["cox"](simulated())
    with pytest.raises(ss.DataError, match="at least two groups"):
        fit.adjusted_curves(times=1).compare(10)
    with pytest.raises(ss.DataError, match="needs mean curves"):
        fit.adjusted_curves(group_by="z", method="risk-score", times=1).compare(10)
    with pytest.raises(ss.DataError, match="is for a mean over rows"):
        fit.adjusted_curves(method="risk-score", variance="population")


def test_new_rows_have_no_count_of_events(trial):
    fit = ss.cox(trial, "weeks", "relapsed", "arm")
    own, new = (fit.adjusted_curves(rows, group_by="arm", times=10) for rows in (None, trial))
    assert (own.n_events, new.n_events) == (30, None)
    assert repr(new).splitlines()[1] == "n = 42"


def test_an_expression_cannot_be_assigned_and_the_remedy_says_so(trial):
    with pytest.raises(ss.DataError, match="Make it a column of the source"):
        ss.cox(trial, "weeks", "relapsed", "I(arm == 'placebo')").adjusted_curves(group_by="arm = 'placebo'")
