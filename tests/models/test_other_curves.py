"""Curves along a path of covariates, and from time-varying, additive and frailty models."""

from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy.special import gammaln

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import dataset, r_answers, simulated
from tests.support.doors import DOORS, through

TIMES = [3, 10, 20]
NEW = pl.DataFrame({"x": [0.5], "z": [1], "site": ["south"]})
PATH = pl.DataFrame(
    {
        "who": 1,
        "a": [12, 0, 4],
        "b": [25, 4, 12],
        "x": [1.0, 0.5, -1],
        "z": [0, 1, 1],
        "site": ["north", "south", "south"],
    }
)
NAMES = {"id": "who", "start": "a", "stop": "b"}
CURVE = ("survival", "std_err", "lower", "upper")
SHAPES = {"log": {"transform": "log"}, "periods": {"breaks": [10]}}


def cox(rows=None):
    return ss.cox(simulated() if rows is None else rows, "time", "event", "x + z", entry="entry", strata="site")


def test_a_path_agrees_with_survfit(any_blocks):
    paths = pl.concat([PATH, PATH.with_columns(who=2)])
    expected = {name: values * 2 for name, values in r_answers("model_curves")["path"].items()}
    assert_columns(cox().path_survival(paths, times=TIMES, **NAMES).pl(), {"id": [1, 1, 1, 2, 2, 2], **expected})


def test_a_constant_path_is_the_plain_curve_given_its_start():
    fit, path = cox(), NEW.join(pl.DataFrame({"who": 1, "a": [5, 9], "b": [9, 20]}), how="cross")
    found = fit.path_survival(path, times=[4, 5, 15, 21], **NAMES).pl()
    assert found["survival"].is_null().to_list() == [True, False, False, True]
    assert_columns(found[1:3], fit.survival(NEW, [0, 10], after=5).pl().select(CURVE), SAME)


def test_a_path_with_a_gap_is_refused():
    with pytest.raises(ss.DataError, match="stops at 4, and the next starts at 12"):
        cox().path_survival(PATH[:2], times=3, **NAMES)


@pytest.mark.parametrize("shape", SHAPES)
def test_time_effects_agree_with_survfit_on_split_rows(shape, many_blocks):
    fit, r = cox().time_effects("x", **SHAPES[shape]), r_answers("model_curves")["varying"][shape]
    curve = {name: r["curve"][name] for name in CURVE}
    assert_columns(fit.survival(NEW, TIMES).pl(), curve)
    assert_columns(fit.adjusted_curves(pl.concat([NEW, NEW]), times=TIMES).table, curve)
    assert_close(fit.quantiles(NEW, 0.3).fetchall()[0][1:], r["curve"]["quantile"])
    assert_close(fit.restricted_mean(NEW, tau=20).pl()["mean"], r["curve"]["mean"])
    assert_columns(fit.survival(NEW, TIMES, after=5).pl(), r["after_5"])
    assert_close(fit.residuals().pl()["residual"], r["martingale"], atol=1e-9)
    assert_close(fit.residuals("score").pl().sum().row(0), [0, 0, 0], atol=1e-6)


def test_time_effects_in_periods_are_cox_on_the_first_period():
    """Rows that are censored at the break give the same curves up to it. One stratum's covariate is far away."""
    d = simulated().with_columns(x=pl.col("x") + 3000 * (pl.col("site") == "south"))
    early = d.filter(pl.col("entry") < 10).with_columns(event=pl.col("event") * (pl.col("time") <= 10))
    varying, plain, new = cox(d).time_effects(breaks=[10]), cox(early), d.head(6)
    for predict in (
        lambda fit: fit.restricted_mean(new, tau=6, after="z").pl(),
        lambda fit: fit.quantiles(new.filter(site="south"), 0.02, after=1).pl().select("time", "lower"),
        lambda fit: fit.adjusted_curves(d, group_by="z", times=[4, 9]).table,
    ):
        assert_columns(predict(varying), predict(plain))


def test_additive_curves_agree_with_aareg_and_timereg(any_blocks):
    fit, r = ss.aalen(simulated(), "exact", "event", "x + z"), r_answers("model_curves")["additive"]
    time, hazard, variance = (np.array(r[name]) for name in ("time", "hazard", "variance"))
    std_err = (np.exp(-hazard) * np.sqrt(variance))[np.searchsorted(time, TIMES) - 1]
    assert_columns(fit.survival(NEW, TIMES).pl(), {"survival": r["timereg"], "std_err": std_err})
    assert_columns(fit.adjusted_curves(NEW, times=TIMES).table, {"survival": r["timereg"], "std_err": std_err})
    assert_close(fit.quantiles(NEW, 0.5).pl()["time"], time[np.argmax(hazard >= np.log(2))])
    pieces = np.exp(-np.maximum(hazard, 0)) * np.diff(np.minimum([*time, 20], 20))
    later = np.cumsum((pieces * (hazard > 0))[::-1])[::-1]
    expected = {"mean": time[0] + pieces.sum(), "std_err": np.sqrt(later**2 @ np.diff(variance, prepend=0))}
    assert_columns(fit.restricted_mean(NEW, tau=20).pl(), expected)


def test_a_negative_additive_hazard_gives_survival_1_without_limits():
    fit = ss.aalen(simulated(), "exact", "event", "x + z")
    assert fit.survival({"x": -9, "z": 0}, 20).fetchall()[0] == (20, 1, None, None, None)


def kidney(**options):
    return ss.cox(dataset("kidney"), "time", "status", "age + I(sex - 1)", frailty="id", **options)


def test_a_frailty_of_1_agrees_with_coxph():
    """R stops its search for the variance early, so it agrees to fewer digits."""
    found = kidney().survival({"age": 40, "sex": 2}, [30, 100, 200]).pl()
    assert_close(found["survival"], r_answers("model_curves")["frailty"]["survival"], 1e-4)


def test_frailty_errors_are_those_of_the_marginal_likelihood(many_blocks):
    """The parameters are the coefficient and the logarithm of each step of the baseline, in two strata."""
    d = simulated().select(
        time=(pl.col("time") / 8).ceil().clip(0, 4),
        status="event",
        sex=1 + pl.col("z"),
        id=pl.col("x").round(),
        side=pl.col("id") % 2,
    )
    fit = ss.cox(d, "time", "status", "sex", frailty="id", strata="side", ties="breslow")
    v, (time, event, sex, side) = fit.frailty_variance, d.select("time", "status", "sex", "side").to_numpy().T
    member = d["id"].to_numpy()[:, None] == np.unique(d["id"])
    own = side[:, None] == np.repeat([0, 1], 4)
    at_risk, fails = (
        own * compare(time[:, None], np.tile([1, 2, 3, 4], 2)) for compare in (np.greater_equal, np.equal)
    )

    def loglik(p):
        shape, expected = 1 / v + event @ member, np.exp(p[0] * sex) * (at_risk @ np.exp(p[1:])) @ member
        return event @ (p[0] * sex + fails @ p[1:]) + (gammaln(shape) - shape * np.log(1 / v + expected)).sum()

    def predictions(p):
        hazard = np.exp(2 * p[0]) * np.exp(p[1:]).reshape(2, 4).cumsum(axis=1)
        marginal = (1 + v * hazard) ** (-1 / v)
        (first, second, third, _), both = marginal[0], marginal[:, 1].mean()
        return np.array([np.exp(-hazard[0, 1]), second, third / first, 1 + first + second, both])

    best, h = np.r_[fit.table["coef"][0], fit.baseline().table["hazard"].log()], 1e-3 * np.eye(9)
    assert v > 0.05
    assert_close([loglik(best + a / 100) - loglik(best - a / 100) for a in h], np.zeros(9), atol=1e-9)
    bends = [
        [loglik(best + a + b) - loglik(best + a - b) - loglik(best - a + b) + loglik(best - a - b) for a in h]
        for b in h
    ]
    slopes = np.array([predictions(best + a) - predictions(best - a) for a in h])
    errors = np.sqrt(np.diag(slopes.T @ np.linalg.solve(-np.array(bends), slopes)))
    new = {"sex": 2, "side": 0}
    found = [
        fit.survival(new, 2).fetchall()[0][1:3],
        fit.survival(new, 2, form="marginal").fetchall()[0][1:3],
        fit.survival(new, 2, after=1, form="marginal").fetchall()[0][1:3],
        fit.restricted_mean(new, tau=3, form="marginal").fetchall()[0][1:3],
        fit.adjusted_curves({"sex": [2, 2], "side": [0, 1]}, times=2, form="marginal").table.select(CURVE[:2]).row(0),
    ]
    assert_close([value for value, _ in found], predictions(best))
    assert_close([error for _, error in found], errors, 2e-5)  # the accuracy of the differences
    assert fit.quantiles(new, 1.001 - found[1][0], form="marginal").fetchall()[0][1] == 3
    assert fit.quantiles(new, 0.999 - found[1][0], form="marginal").fetchall()[0][1] == 2


SAVED = {
    "log": (lambda: cox().time_effects("x"), {}),
    "periods": (lambda: cox().time_effects(breaks=[5, 15]), {}),
    "function": (lambda: cox().time_effects("x", transform=np.log1p), {}),
    "additive": (lambda: ss.aalen(simulated(), "time", "event", "x + z", entry="entry"), {}),
    "frailty": (
        lambda: ss.cox(simulated(), "time", "event", "z", frailty="x > 0", strata="site"),
        {"form": "marginal"},
    ),
}


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("times", [None, TIMES])
def test_saved_and_as_sql(name, times, tmp_path):
    fit, options, new = SAVED[name][0](), SAVED[name][1], simulated().head(5)
    fit.save(tmp_path / "model.json", times=times)
    loaded, expected = ss.load(tmp_path / "model.json"), fit.survival(new, 10, **options).pl()
    assert repr(loaded) == repr(fit)
    assert_columns(loaded.survival(new, 10, **options).pl(), expected, 1e-7)
    scored = duckdb.from_arrow(new).select(loaded.to_sql("survival", 10, **options)).pl().to_series()
    assert_close(scored, expected["survival"], SAME)
    if name == "additive":
        assert_columns(loaded.at(TIMES), fit.at(TIMES), SAME)


@pytest.mark.parametrize("door", DOORS)
def test_through_every_door(door):
    r, model = r_answers("model_curves"), {"time": "time", "event": "event", "formula": "x + z"}
    both = {**model, "entry": "entry", "strata": "site", "times": TIMES}
    assert_columns(through(door, "path-survival", simulated(), **both, newdata=PATH, **NAMES), r["path"])
    found = through(door, "time-effects-predict", simulated(), **both, terms="x", newdata=NEW)
    assert_close(found["survival"], r["varying"]["log"]["curve"]["survival"])
    found = through(door, "aalen-predict", simulated(), **model | {"time": "exact"}, newdata=NEW, times=TIMES)
    assert_close(found["survival"], r["additive"]["timereg"])


def test_stored_files_still_predict():
    r, folder = r_answers("model_curves"), Path(__file__).parents[1] / "released" / "models"
    varying, additive, frailty = (
        ss.load(folder / f"v1-{name}.json") for name in ("time-effects", "additive", "frailty")
    )
    assert_columns(varying.survival(NEW, TIMES).pl(), {name: r["varying"]["log"]["curve"][name] for name in CURVE})
    assert_close(additive.survival(NEW, TIMES).pl()["survival"], r["additive"]["timereg"])
    assert_close(
        frailty.survival({"age": 40, "sex": 2}, [30, 100, 200]).pl()["survival"], r["frailty"]["survival"], 1e-4
    )
    with pytest.raises(ss.DataError, match="some times only"):
        additive.at(5)
