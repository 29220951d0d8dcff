"""Adjusted curves, and the printed results on prediction."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.postfit.standardising import adjusted
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import simulated
from tests.support.prediction import answers, fitted, new_rows
from tests.support.reference import reference_data, reproduces


def test_direct_adjustment_agrees_with_r(any_blocks):
    fit = ss.cox(simulated(), "time", "event", "x + arm", weights="w", ties="breslow")
    table = fit.adjusted_curves(group_by="arm", times=answers()["times"]).table
    assert_columns(table, {"arm": np.repeat(["a", "b", "c"], 4).tolist(), "survival": answers()["direct"]})


def test_a_group_of_one_row_has_that_rows_curve_and_limits(any_blocks):
    curves = fitted("everything").adjusted_curves(new_rows(), group_by="x", method="members", times=answers()["times"])
    assert_columns(curves.table, answers()["models"]["everything"]["survival"])


def test_the_standard_error_of_a_mean_curve_is_the_delta_methods(any_blocks):
    data = simulated().head(120)
    fit = ss.cox(data, "time", "event", "x", strata="z", ties="breslow")
    t, e, x, z = data.select("time", "event", "x", "z").to_numpy().T
    events = np.flatnonzero((e == 1) & (t <= 15))

    def steps(beta):
        return 1 / (((t >= t[events, None]) & (z == z[events, None])) @ np.exp(beta * x))

    def mean(beta, change=0):
        return np.exp(-((z[:, None] == z[events]) @ (steps(beta) + change)) * np.exp(beta * x)).mean()

    beta, tiny = fit.table["coef"][0], 1e-20  # a complex step differentiates exactly
    by_step = np.array([mean(beta, change).imag / tiny for change in 1j * tiny * np.eye(len(events))])
    variance = ((by_step * steps(beta)) ** 2).sum() + (mean(beta + 1j * tiny).imag / tiny) ** 2 * fit.covariance[0, 0]
    assert_columns(fit.adjusted_curves(times=15).table, {"survival": mean(beta), "std_err": variance**0.5}, SAME)


def test_assigning_a_group_reaches_interactions_and_strata():
    data = simulated().with_columns(z=pl.when(pl.col("id") > 3).then(pl.col("z") * 1.0).otherwise(float("nan")))
    with pytest.warns(ss.DataWarning):
        fit = ss.cox(data, "time", "event", "x + x:z", strata="z > 0")
    table, usable = fit.adjusted_curves(group_by="z", times=10).table, data.filter(pl.col("id") > 3)
    means = [fit.survival(usable.with_columns(z=z), times=10).pl()["survival"].mean() for z in (0, 1)]
    assert_columns(table, {"z": [0, 1], "survival": means}, SAME)


def test_risk_score_curves_are_at_weighted_quantiles(any_blocks):
    fit, probs = ss.cox(simulated(), "time", "event", "x + arm", offset="off", weights="w"), [0.1, 0.25, 0.5, 1]
    scores = np.repeat(fit.predict().pl()["linear_predictor"], simulated()["w"])
    expected = np.quantile(scores, probs, method="averaged_inverted_cdf")
    survival = fit.baseline(10).table["survival"][0] ** np.exp(expected)
    table = fit.adjusted_curves(method="risk-score", probs=probs, times=10).table
    assert_columns(table, {"quantile": probs, "score": expected, "survival": survival}, SAME)
    even = fit.adjusted_curves({"x": 0, "arm": "a", "off": [-3, -1, 0, 4]}, method="risk-score", times=10)
    assert_close(even.table["score"], [-2, -0.5, 2], SAME)


def test_whole_curves_give_quantiles_and_a_step_plot():
    fit = fitted("plain")
    curves = fit.adjusted_curves(new_rows(), group_by="x", method="members")
    assert_columns(curves.quantiles([0.1, 0.5, 0.9]), answers()["models"]["plain"]["quantiles"])
    ax = curves.plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["-1.0", "0.3", "1.8"]
    assert_close(ax.lines[1].get_ydata()[1:], curves.table.filter(x=0.3)["survival"], SAME)
    assert len(fit.adjusted_curves(method="risk-score").plot().lines) == 3


def test_too_many_event_times_give_a_grid_that_says_so(monkeypatch):
    monkeypatch.setattr(adjusted, "_MOST_WORK", 1000)
    curves = fitted("plain").adjusted_curves()
    assert curves.table.height == 100
    assert "computed at 100 times" in curves.plot().get_title("left")
    with pytest.raises(ss.DataError, match="every event time"):
        curves.quantiles()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_by": "age"}, "not a column that the model reads"),
        ({"group_by": "x > 0"}, "not a column that the model reads"),
        ({"group_by": "x"}, "more than 100 groups"),
        ({"method": "risk-score"}, "one baseline"),
        ({"probs": 0.5}, "only to method='risk-score'"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ss.DataError, match=message):
        fitted("breslow").adjusted_curves(**options)


def coefficients(fit):
    return {
        f"{row['term']}.{short}": row[column]
        for row in fit.table.iter_rows(named=True)
        for short, column in {"coef": "coef", "se": "std_err", "z": "z"}.items()
    }


def test_the_printed_curves_of_the_hmo_study():
    data = reference_data("hmohiv.csv").with_columns(age_c=pl.col("age") - 35)
    fit = ss.cox(data, "time", "censor", "drug + age_c", ties="breslow")
    medians = fit.quantiles({"drug": [0, 1], "age_c": 0}, 0.5, form="product").pl()
    curves = {
        "S0_18": fit.baseline(18, form="product").table["survival"][0],
        "S18_drug1_age42": fit.survival({"drug": 1, "age_c": 7}, times=18, form="product").pl()["survival"][0],
    }
    times = {f"median_drug{i}": medians["time"][i] for i in (0, 1)}
    reproduces("t4_12_adjusted_survival", coefficients(fit) | curves | times)
    ends = {"lo": "lower", "hi": "upper"}
    reproduces("s4_6_adjusted_ci", {f"drug{i}.median_{end}": medians[ends[end]][i] for i in (0, 1) for end in ends})
    means = fit.adjusted_curves(group_by="drug", method="members", times=24, form="product").table["survival"]
    reproduces("direct_adjusted", {"drug0": means[0], "drug1": means[1]})


def test_the_printed_risk_score_curves():
    data = reference_data("uis.csv").with_columns(
        age_c=pl.col("age") - 30, drug=(pl.col("ivhx") > 1).cast(int), ndrugtx_c=pl.col("ndrugtx") - 3
    )
    with pytest.warns(ss.DataWarning):
        fit = ss.cox(data, "time", "censor", "treat + age_c + drug + ndrugtx_c", ties="breslow")
    medians = fit.adjusted_curves(group_by="treat", method="risk-score", form="product").quantiles(0.5)
    found = {"n": fit.n, "rm50": medians["score"][0]} | {f"median_treat{i}": medians["time"][i] for i in (0, 1)}
    reproduces("t4_13_risk_score", coefficients(fit) | found)
