import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, dataset, r_answers, simulated
from tests.support.doors import DOORS, through

FORMULA = "x + z + arm"
NEW = pl.DataFrame({"x": [0.5, -1], "z": [1, 0], "arm": ["b", "a"]})
MGUS2 = ("if(pstat = 1, ptime, futime)", "if(pstat = 1, 1, 2 * death)")
FITS = {
    "days": lambda: (ss.fine_gray(simulated(), "time", "cause", FORMULA, of=1), NEW),
    "exact": lambda: (ss.fine_gray(simulated(), "exact", "cause", FORMULA, of=2), NEW),
    "weighted": lambda: (ss.fine_gray(simulated(), "time", "cause", FORMULA, of=1, weights="w"), NEW),
    "mgus2": lambda: (ss.fine_gray(dataset("mgus2"), *MGUS2, "age + sex", of=1), {"age": [60, 80], "sex": ["M", "F"]}),
    "melanoma": lambda: (
        ss.fine_gray(dataset("Melanoma", "MASS"), "time", "status", "thickness + ulcer", of=1, censored=2),
        {"thickness": [1, 6], "ulcer": [0, 1]},
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_agrees_with_cmprsk(name, any_blocks):
    (fit, new), r = FITS[name](), r_answers("competing")["fine_gray"][name]
    assert_close(fit.table["coef"], r["coef"])
    assert_close(fit.covariance, r["covariance"])
    assert_close([fit.null_loglik, fit.loglik], r["loglik"])
    assert_close(fit.incidence(new, times=r["times"], conf_type=None).pl()["incidence"], r["incidence"])


def test_derivatives_by_finite_differences(any_blocks):
    with ss.fine_gray(simulated(), "time", "cause", "x + z", of=1, offset="off")._state.problem() as problem:
        likelihood = problem.likelihood
        beta, steps = np.array([0.3, -0.2]), 1e-5 * np.eye(2)
        here = likelihood.evaluate(beta)
        assert_close(here.score, [(likelihood.loglik(beta + h) - likelihood.loglik(beta - h)) / 2e-5 for h in steps])
        slopes = [(likelihood.evaluate(beta - h).score - likelihood.evaluate(beta + h).score) / 2e-5 for h in steps]
        assert_close(here.information, slopes)


def by_definition(d, beta, row, until):
    """From tables of every row at every time: each row's influence on the coefficients and on the new row's hazard."""
    time, cause, w, off = (d[name].to_numpy() for name in ("time", "cause", "sw", "off"))
    x, t = d.select("x", "z").to_numpy(), np.unique(time)
    at_risk, leaves = time[:, None] >= t, time[:, None] == t
    censoring = leaves * (cause == 0)[:, None]
    censoring_hazard = w @ censoring / (w @ at_risk)
    g = np.cumprod(np.append(1, 1 - censoring_hazard))[:-1]
    risk = np.where(at_risk, 1, (cause == 2)[:, None] * g / (leaves @ g)[:, None]) * np.exp(x @ beta + off)[:, None]
    s0, failing = w @ risk, leaves * (cause == 1)[:, None]
    step, mean = w @ failing / s0, (risk.T * w) @ x / s0[:, None]
    dm, centred = failing - risk * step, x[:, None] - mean
    integrand = np.concatenate([centred, np.broadcast_to(((t <= until) / s0)[:, None], (len(x), len(t), 1))], axis=2)
    q = -np.einsum("i,iu,tu,it,itq->uq", w, ~at_risk, t[:, None] >= t, dm, integrand, optimize=True)
    influence = np.einsum("it,itq->iq", dm, integrand) + (censoring - at_risk * censoring_hazard) / (w @ at_risk) @ q
    on_beta = influence[:, :2] @ np.linalg.inv(np.einsum("i,it,itp,itq->pq", w, risk * step, centred, centred))
    assert_close(w @ on_beta, [0, 0], atol=1e-9)
    hazard = np.exp(row @ beta) * (step * (t <= until))
    on_hazard = np.exp(row @ beta) * influence[:, 2] + on_beta @ (hazard @ (row - mean))
    return hazard.sum(), w[:, None] * np.column_stack([on_beta, on_hazard])


@pytest.mark.parametrize("cluster", [None, "id"])
def test_errors_by_their_definition(cluster, any_blocks):
    d = simulated()
    fit = ss.fine_gray(d, "time", "cause", "x + z", of=1, cluster=cluster, sampling_weights="sw", offset="off")
    hazard, influence = by_definition(d, fit.table["coef"].to_numpy(), np.array([1.5, 1]), 20)
    if cluster:
        influence = (d["id"].unique().to_numpy()[:, None] == d["id"].to_numpy()) @ influence
    squares = influence.T @ influence
    assert_close(fit.covariance, squares[:2, :2], 1e-8)
    stretch = np.exp(1.959963984540054 * np.sqrt(squares[2, 2]) / hazard)
    expected = {
        "incidence": -np.expm1(-hazard),
        "std_err": np.exp(-hazard) * np.sqrt(squares[2, 2]),
        "lower": -np.expm1(-hazard / stretch),
        "upper": -np.expm1(-hazard * stretch),
    }
    found = fit.incidence({"x": 1.5, "z": 1, "off": 0}, times=range(30, 0, -1)).pl()
    assert_columns(found.filter(time=20), expected, 1e-8)


def test_with_no_competing_cause_it_is_cox():
    fit = ss.fine_gray(simulated(), "time", "event", FORMULA, of=1, cluster="id")
    cox = ss.cox(simulated(), "time", "event", FORMULA, ties="breslow", cluster="id")
    assert_columns(fit.table, cox.table, 1e-8)


def test_copies_in_one_cluster_add_no_information():
    rows = simulated().with_row_index("subject")
    twice = ss.fine_gray(pl.concat([rows, rows]), "time", "cause", FORMULA, of=1, cluster="subject")
    assert_close(twice.covariance, r_answers("competing")["fine_gray"]["days"]["covariance"])


def test_large_covariates_change_nothing():
    rows = B.with_columns(e=pl.Series([1, 2, 0, 1, 1, 0, 2, 1]))
    near, far = (
        ss.fine_gray(rows.with_columns(pl.col("x") + shift), "t", "e", "x", of=1).incidence({"x": shift + 1}, times=5)
        for shift in (0, 1e6)
    )
    assert_columns(far.pl(), near.pl(), 1e-8)


def test_aliased_and_infinite_terms():
    with pytest.warns(ss.FitWarning, match="aliased"):
        fit = ss.fine_gray(simulated(), "time", "cause", f"{FORMULA} + I(2 * x)", of=1)
    assert_close(fit.table["coef"], [*r_answers("competing")["fine_gray"]["days"]["coef"], None])
    with pytest.warns(ss.FitWarning, match="infinite"):
        fit = ss.fine_gray(simulated(), "time", "cause", "x + I(cause == 2)", of=1)
    assert fit.table["status"].to_list() == ["ok", "infinite"]
    assert "infinite" in repr(fit)


def test_only_wald_tests_hold():
    fit, _ = FITS["days"]()
    assert fit.aic is None
    assert_close(fit.term_tests().table["statistic"][0], fit.table["z"][0] ** 2, SAME)
    with pytest.raises(ss.DataError, match="not valid"):
        fit.tests(method="likelihood-ratio")
    assert (fit.n, fit.n_events, fit.n_competing) == (400, *(simulated().filter(cause=k).height for k in (1, 2)))


def test_times_before_the_first_event_and_after_follow_up():
    found = FITS["days"]()[0].incidence(NEW[:1], times=[1000, 0]).pl()
    assert found.drop("time").rows() == [(0,) * 4, (None,) * 4]


def test_saved_and_as_sql(tmp_path):
    fit, rows = ss.fine_gray(simulated(), "exact", "cause", FORMULA, of=1, offset="off"), simulated()
    fit.save(tmp_path / "model.json")
    loaded, expected = ss.load(tmp_path / "model.json"), fit.incidence(times=20, keys="id").pl()
    assert_columns(loaded.table, fit.table, SAME)
    found = loaded.incidence(rows, times=20, keys="id").pl()
    assert_columns(found, expected.select("id", "incidence"), SAME)
    assert found["std_err"].is_null().all()
    sql = f"SELECT {loaded.to_sql('incidence', time=20)} AS f, {fit.to_sql('risk')} AS risk FROM rows"
    scored = duckdb.connect().sql(sql).pl()
    assert_columns(scored, {"f": expected["incidence"], "risk": fit.predict(kind="risk").pl()["risk"]}, SAME)


@pytest.mark.parametrize("door", DOORS)
def test_through_every_door(door):
    r, given = r_answers("competing")["fine_gray"]["days"], {"time": "time", "cause": "cause", "formula": FORMULA}
    table = through(door, "fine-gray", simulated(), **given, of=1)
    assert_columns(table, {"coef": r["coef"], "std_err": np.sqrt(np.diag(r["covariance"]))})
    named = simulated().with_columns(pl.col("cause").replace_strict({0: "alive", 1: "cancer", 2: "heart"}))
    rows = through(
        door,
        "fine-gray-incidence",
        named,
        **given,
        of="cancer",
        censored="alive",
        newdata=NEW,
        times=r["times"],
        label="arm",
    )
    assert_columns(rows, {"label": list("bbbbaaaa"), "incidence": r["incidence"]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": 3}, "No row has the cause 3. The codes of cause 'cause' are 0, 1, 2"),
        ({"of": 0}, "code for censoring"),
        ({"of": "cancer"}, "a number"),
        ({"of": 1, "censored": 9}, "No row has the code for censoring"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.fine_gray(simulated(), "time", "cause", "x", **options)


def test_a_missing_cause_is_dropped():
    rows = pl.concat([simulated(), simulated()[:1].with_columns(cause=None)], how="vertical_relaxed")
    with pytest.warns(ss.DataWarning, match="1 with missing cause"):
        fit = ss.fine_gray(rows, "time", "cause", FORMULA, of=1)
    assert_close(fit.table["coef"], r_answers("competing")["fine_gray"]["days"]["coef"])
