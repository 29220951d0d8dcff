"""Predictions and residuals of parametric and cure models through Python, SQL and the command line."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, simulated
from tests.support.doors import DOORS, through

pytestmark = [pytest.mark.thorough, pytest.mark.parametrize("door", DOORS)]
ROWS = B.with_row_index("row")
EXPONENTIAL = {"time": "t", "event": "e", "formula": "x", "distribution": "exponential"}
NEW = pl.DataFrame({"x": [0, 1], "who": ["a", "b"]})
RATES = np.array([3 / 21, 3 / 15])  # events over time at risk, where x is 0 and 1
CURE = {"time": "time", "event": "event = 1 AND time < 10", "formula": "x", "latency": "z"}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"linear_predictor": -np.log(RATES)}),
        ({"kind": "risk"}, {"risk": RATES / RATES[0]}),
        ({"times": [4]}, {"time": [4, 4], "survival": np.exp(-4 * RATES)}),
        ({"kind": "hazard", "times": [4]}, {"hazard": RATES, "std_err": RATES / np.sqrt(3)}),
        ({"probs": [0.5]}, {"prob": [0.5, 0.5], "time": np.log(2) / RATES}),
        ({"tau": [6]}, {"tau": [6, 6], "mean": (1 - np.exp(-6 * RATES)) / RATES}),
    ],
    ids=["linear", "risk", "survival", "hazard", "quantiles", "restricted-mean"],
)
def test_exponential_predictions(door, options, expected):
    rows = through(door, "parametric-predict", B, **EXPONENTIAL, newdata=NEW, label="who", **options)
    assert_columns(rows.sort("label"), {**expected, "label": ["a", "b"], "converged": [True, True]})


def test_exponential_residuals(door):
    martingale = B["e"].to_numpy() - B["t"].to_numpy() * RATES[B["x"]]
    rows = through(door, "parametric-residuals", ROWS, **EXPONENTIAL, keys="row").rename({"keys": "row"}, strict=False)
    assert_close(rows.sort("row")["residual"], martingale)
    rows = through(door, "parametric-residuals", ROWS, **EXPONENTIAL, kind="score", keys="row")
    scores = rows.rename({"keys": "row"}, strict=False).filter(term="x").sort("row")
    assert_close(scores["residual"], -martingale * B["x"].to_numpy())


def test_each_group_has_its_own_model(door):
    model = {"time": "t", "event": "e", "distribution": "exponential"}
    rows = through(door, "parametric-predict", B, **model, group_by="x", kind="hazard", times=[1])
    assert_close(rows.sort("grp")["hazard"], np.repeat(RATES, 4))


def test_interval_censored_rows_are_predicted_for(door):
    # Three of four fail by time 2, so that is the upper quartile.
    visits = pl.DataFrame({"after": [0, 0, 0, 2], "by": [2, 2, 2, None]})
    model = {"time": "after", "upper": "by", "distribution": "exponential"}
    assert_close(through(door, "parametric-predict", visits, **model, probs=[0.75])["time"], [2] * 4)


def test_cure_predictions_and_residuals(door):
    data = simulated().with_row_index("row")
    fit = ss.cure(data, **CURE)
    for verb, options, expected in [
        ("cure-predict", {"kind": "cure"}, fit.cure_fraction(keys="row")),
        ("cure-predict", {"kind": "latency"}, fit.predict(kind="latency", keys="row")),
        ("cure-predict", {"times": [5]}, fit.survival(times=5, keys="row")),
        ("cure-residuals", {"kind": "deviance"}, fit.residuals("deviance", keys="row")),
    ]:
        rows = through(door, verb, data, **CURE, keys="row", **options).rename({"keys": "row"}, strict=False)
        assert_columns(rows.sort("row"), expected.pl(), SAME)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "hazard"}, "needs times"),
        ({"kind": "restricted-mean"}, "needs tau"),
        ({"times": [1], "tau": [2]}, "tau does not apply"),
        ({"kind": "cure"}, "kind"),
    ],
)
def test_refusals(door, options, message):
    with pytest.raises(ss.DataError, match=message):
        through(door, "parametric-predict", B, **EXPONENTIAL, **options)
