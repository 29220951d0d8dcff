"""The methods and options that every model has, against R's estimates and the delta method."""

import functools
import pickle

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import r_answers, simulated

NEW, TIMES = {"x": [-0.5, 1.0], "z": [1, 0]}, [10, 20]
OUTCOME = ("time", "event")
CHECKED = {
    "cox": lambda rows, f, **o: ss.cox(rows, *OUTCOME, f, ties="breslow", **o),
    "weibull": lambda rows, f, **o: ss.parametric(rows, *OUTCOME, f, **o),
    "lognormal": lambda rows, f, **o: ss.parametric(rows, *OUTCOME, f, distribution="lognormal", **o),
    "cloglog": lambda rows, f, **o: ss.cloglog(rows, *OUTCOME, f, breaks=[5, 10, 15, 20, 30, 40], **o),
    "poisson": lambda rows, f, **o: ss.registry.poisson(rows, "event", "time", f, **o),
}
MODELS = CHECKED | {"fine-gray": lambda rows, f, **o: ss.fine_gray(rows, "time", "cause", f, of=1, **o)}
RESULTS = {
    "linear": lambda fit: fit.predict(NEW, std_err=True).pl().rename({"linear_predictor": "value"}),
    "survival": lambda fit: fit.survival(NEW, TIMES).pl().rename({"survival": "value"}),
    "survival_after": lambda fit: fit.survival(NEW, TIMES, after=10).pl().rename({"survival": "value"}),
    "mean": lambda fit: fit.restricted_mean(NEW, tau=TIMES).pl().rename({"mean": "value"}),
    "mean_after": lambda fit: fit.restricted_mean(NEW, tau=TIMES, after=10).pl().rename({"mean": "value"}),
    "adjusted": lambda fit: fit.adjusted_curves(group_by="z", times=TIMES).table.rename({"survival": "value"}),
}


@functools.cache
def fitted(model):
    return MODELS[model](simulated(), "x + z")


@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.parametrize("model", CHECKED)
def test_predictions_and_their_errors(model, result):
    assert_columns(RESULTS[result](fitted(model)), r_answers("shared_methods")[model][result])


@pytest.mark.parametrize("model", ["weibull", "lognormal", "poisson"])
def test_survival_at_a_quantile_given_survival_so_far_is_its_level(model):
    fit, row = fitted(model), {"x": 1.0, "z": 0}
    times = fit.quantiles(row, [0.25, 0.5], after=10).pl()["time"]
    survival = fit.survival(row, [10, *(10 + times)]).pl()["survival"]
    assert_close(survival[1:] / survival[0], [0.75, 0.5], 1e-8)


@pytest.mark.parametrize("model", CHECKED)
def test_after_may_be_a_column(model):
    found = fitted(model).survival(NEW | {"so_far": [10, 0]}, TIMES, after="so_far").pl()
    answers = r_answers("shared_methods")[model]
    assert_columns(found, {"std_err": answers["survival_after"]["std_err"][:2] + answers["survival"]["std_err"][2:]})


def test_deviance_residuals_of_rates():
    found = fitted("poisson").residuals("deviance").pl()["residual"]
    assert_close(found, r_answers("shared_methods")["poisson"]["deviance"])


@pytest.mark.parametrize("model", CHECKED)
def test_a_saved_model_predicts_as_r_does(model, tmp_path):
    fitted(model).save(tmp_path / "model.json")
    loaded = ss.load(tmp_path / "model.json")
    for result in ("linear", "survival_after", "mean"):
        assert_columns(RESULTS[result](loaded), r_answers("shared_methods")[model][result])


@pytest.mark.parametrize("model", CHECKED)
def test_scoring_in_sql(model):
    rows = duckdb.connect().from_arrow(pl.DataFrame(NEW).to_arrow())
    found = rows.select(fitted(model).to_sql("survival", 10)).pl().to_series()
    assert_close(found, r_answers("shared_methods")[model]["survival"]["value"][::2])


@pytest.mark.parametrize("model", MODELS)
def test_where_and_group_by_fit_the_rows_that_they_name(model):
    fit, rows = MODELS[model], simulated()
    by_site = pickle.loads(pickle.dumps(fit(rows, "x", where="age > 40", group_by="z")))
    assert list(by_site.fits) == [0, 1]
    for z, found in by_site.fits.items():
        alone = fit(rows.filter(pl.col("age") > 40, z=z), "x")
        assert found.n == alone.n
        assert_columns(
            by_site.table.filter(pl.nth(0) == z).select("coef", "std_err"), alone.table.select("coef", "std_err"), SAME
        )
        assert_columns(found.residuals().pl(), alone.residuals().pl(), 1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_backward_selection_is_a_series_of_fits(model):
    rows, terms = simulated(), ["x", "z", "off", "w", "sw"]
    whole = fit = MODELS[model](rows, " + ".join(terms))
    while (p_values := fit.term_tests().table["p_value"]).max() > 0.1:
        terms.pop(p_values.arg_max())
        fit = MODELS[model](rows, " + ".join(terms))
    chosen = ss.selection.stepwise(whole, direction="backward", p_enter=0.05, p_remove=0.1)
    assert len(terms) < 5 and chosen.fit.terms == terms and type(chosen.fit) is type(fit)
    assert_close(chosen.fit.table["coef"], fit.table["coef"])


@pytest.mark.parametrize("model", CHECKED)
def test_the_brier_score_is_that_of_the_predictions(model):
    rows = simulated().with_columns(event=1)  # with no censoring, it is a mean squared error
    fit = fitted(model)
    error = (rows["time"] > 10).to_numpy() - fit.survival(rows, 10).pl()["survival"].to_numpy()
    found = fit.brier_score(rows, times=10, time="time", event="event")
    assert_close(found.table["brier"], np.mean(error**2), SAME)


@pytest.mark.parametrize("model", CHECKED)
def test_goodness_of_fit_counts_the_events_that_the_model_does(model):
    fit = MODELS[model](simulated(), "z")
    counted = simulated().filter(pl.col("time") <= (40 if model == "cloglog" else 1e9))
    events = counted.group_by("z").agg(pl.col("event").sum()).sort("z")["event"]
    assert_close(fit.goodness_of_fit().table["observed"], events, SAME)


def test_goodness_of_fit_of_rates_is_the_test_of_added_groups():
    fit = fitted("poisson")
    score = fit.predict(reference="mean").pl()["linear_predictor"]
    rows = simulated().with_columns(high=score > score.median())
    larger = MODELS["poisson"](rows, "x + z + high")
    found = fit.goodness_of_fit(2, method="likelihood-ratio")
    assert_close(found.statistic, 2 * (larger.loglik - fit.loglik))
