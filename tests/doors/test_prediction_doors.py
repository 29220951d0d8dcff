"""Baselines and predictions through Python, SQL and the command line."""

import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_columns
from tests.support.data import B, simulated
from tests.support.doors import DOORS, through
from tests.support.prediction import answers, new_rows

pytestmark = [pytest.mark.thorough, pytest.mark.parametrize("door", DOORS)]
MODEL = {"time": "time", "event": "event", "formula": "x + arm"}
EVERYTHING = {**MODEL, "entry": "entry", "strata": "site", "offset": "off", "weights": "w"}


def test_baseline(door):
    rows = through(door, "baseline", simulated(), **EVERYTHING).rename({"stratum": "site"}, strict=False)
    assert_columns(rows, answers()["baseline"])
    assert rows["converged"].all()


def test_predictions_for_new_rows(door):
    new, expected = new_rows().with_columns(who=pl.Series([7, 8, 9])), answers()["models"]["everything"]
    rows = through(door, "predict", simulated(), **EVERYTHING, newdata=new, times=answers()["times"], label="who")
    assert_columns(rows, {**expected["survival"], "label": [*"777788889999"]})
    rows = through(door, "predict", simulated(), **EVERYTHING, newdata=new, probs=[0.1, 0.5, 0.9])
    assert_columns(rows, expected["quantiles"])


def test_strata_of_several_columns_are_found_in_new_rows(door):
    rows = through(door, "predict", simulated(), **MODEL, strata=["site", "z"], newdata=new_rows(), times=[9])
    fit = ss.cox(simulated(), **MODEL, strata=["site", "z"])
    assert_columns(rows, fit.survival(new_rows(), times=9).pl(), SAME)


def test_predictions_for_each_groups_own_rows(door):
    data = simulated().with_row_index("row")
    rows = through(door, "predict", data, **MODEL, group_by="z", kind="risk", keys="row")
    expected = ss.cox(data.filter(z=1), **MODEL).predict(kind="risk", keys="row").pl()
    assert_columns(rows.rename({"keys": "row"}, strict=False).filter(grp=1).sort("row"), expected, SAME)


def test_concordance_and_adjusted_curves(door):
    rows = through(door, "concordance", simulated(), **EVERYTHING)
    assert_columns(rows, answers()["models"]["everything"]["concordance"])
    options = {"weights": "w", "ties": "breslow", "group_by": "arm", "times": answers()["times"]}
    rows = through(door, "adjusted-curves", simulated(), **MODEL, **options)
    assert_columns(rows, {"grp": [*"aaaabbbbcccc"], "survival": answers()["direct"]})


def test_brier_score(door):
    rows = through(door, "brier-score", simulated(), **MODEL, weights="w", ties="breslow", times=[3, 10.75, 25])
    null, model = zip(*answers()["brier"], strict=True)
    assert_columns(rows, {"time": [3, 10.75, 25], "brier": model, "null_brier": null})


def test_large_covariates(door):
    model = {"time": "t", "event": "e", "formula": "x", "times": [4]}
    far = through(door, "predict", B.with_columns(pl.col("x") + 10**6), **model)
    assert_columns(far, ss.cox(B, "t", "e", "x").survival(times=4).pl(), SAME)


def test_refusals(door):
    with pytest.raises(ss.DataError, match=r"'arm'.*not seen.*found: z"):
        through(door, "predict", simulated(), **MODEL, newdata=new_rows().with_columns(arm=pl.lit("z")))
    with pytest.raises(ss.DataError, match="times does not apply"):
        through(door, "predict", simulated(), **MODEL, kind="risk", times=[1])
