import math

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.errors import quiet
from tests.support.compare import SAME, assert_close
from tests.support.data import dataset, r_answers, simulated

LATE = {"entry": "entry", "strata": "site"}
MODELS = {
    "lung": ("cancer", "time", "status = 2", "age + sex + ph.ecog + wt.loss", {}),
    "veteran": ("veteran", "time", "status", "celltype * karno + trt", {}),
    "pbc": ("pbc", "time", "status = 2", "age + log(bili) + C(edema) + sex + I(albumin^2)", {}),
    "ovarian": ("ovarian", "futime", "fustat", ["age", "rx"], {"offset": '"ecog.ps" / 2'}),
    "colon": ("colon", "time", "status", "rx + nodes", {"strata": ["etype", "sex"]}),
    "heart": ("heart", "stop", "event", "age * C(transplant) + surgery", {"entry": "start"}),
    "cgd": ("cgd", "tstop", "status", "treat + age", {"entry": "tstart", "cluster": "id"}),
    "rotterdam": ("rotterdam", "dtime", "death", "size + nodes + age:chemo", {}),
    "frequencies": (None, "time", "event", "x + arm", {**LATE, "offset": "off", "weights": "w"}),
    "sampled": (None, "time", "event", "x + arm", {**LATE, "sampling_weights": "sw"}),
    "clustered": (None, "exact", "event", "x + z", {**LATE, "sampling_weights": "sw", "cluster": "id"}),
}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_r(name, ties, any_blocks):
    data, *arguments, options = MODELS[name]
    with quiet():
        fit = ss.cox(dataset(data) if data else simulated(), *arguments, ties=ties, **options)
    r = r_answers("core")["cox"][ties][name]
    assert fit.converged
    assert_close(fit.table["coef"], r["coef"])
    assert_close(fit.covariance, r["covariance"])
    assert_close([fit.null_loglik, fit.loglik], r["loglik"])


def test_by_algebra_at_zero_after_one_step_and_at_the_maximum():
    # With r = exp(b), the likelihood is r / (2r + 1) * 1 / (r + 1), which peaks at r = 1 / sqrt(2).
    rows = pl.DataFrame({"t": [3, 1, 2, 2], "e": [0, 1, 1, 1], "x": [1, 1, None, 0]})
    with pytest.warns(ss.DataWarning):
        fit = ss.cox(rows, "t", "e", "x")

    def exact(b):
        r = math.exp(b)
        p, q = 2 * r / (2 * r + 1), r / (r + 1)
        return [math.log(r / (2 * r + 1) / (r + 1)), 1 - p - q, p * (1 - p) + q * (1 - q)]

    with fit._state.problem() as likelihood:
        for b in (0, -6 / 17):
            found = likelihood.evaluate(np.array([b], float))
            assert_close([found.loglik, found.score[0], found.information[0, 0]], exact(b), SAME)
    assert_close(fit.table["coef"], [-math.log(2) / 2], SAME)


@pytest.mark.parametrize("time", ["time", "ceil(time / 30)"])
def test_derivatives_match_finite_differences(time, any_blocks):
    fit = ss.cox(simulated(), time, "event", "x + z", strata="site", weights="w")
    at, h = np.array([0.3, -0.2]), 1e-5
    with fit._state.problem() as likelihood:
        here = likelihood.evaluate(at)
        for j, step in enumerate(h * np.eye(2)):
            up, down = likelihood.evaluate(at + step), likelihood.evaluate(at - step)
            assert_close(here.score[j], (up.loglik - down.loglik) / (2 * h))
            assert_close(here.information[j], (down.score - up.score) / (2 * h))


def test_a_huge_risk_that_enters_late_does_not_swamp_earlier_risk_sets(any_blocks):
    rows = simulated().select("entry", "time", "event", "x", off=0.0)
    giant = pl.DataFrame({"entry": [100], "time": [101], "event": [0], "x": [0.0], "off": [60.0]})
    with_giant = ss.cox(pl.concat([rows, giant]), "time", "event", "x", entry="entry", offset="off")
    assert_close(with_giant.table["coef"], ss.cox(rows, "time", "event", "x", entry="entry").table["coef"], SAME)


def test_terms_are_named_and_ordered_by_the_formula():
    fit = ss.cox(simulated(), "time", "event", 'age:site + log(age) + C(arm, ref="b") + age')
    assert fit.table["term"].to_list() == ["log(age)", "arm=a", "arm=c", "age", "age:site=south", "age:site=west"]


def test_no_events_is_refused():
    with pytest.raises(ss.DataError, match="no events"):
        ss.cox(simulated(), "time", "false", "x")
