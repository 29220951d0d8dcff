import numpy as np
import pytest

import survsql as ss
from survsql.models.cox.model import Cox
from survsql.postfit.diagnostics import time_scales
from survsql.postfit.diagnostics.residuals import residual_kinds
from tests.support.compare import assert_close, assert_columns
from tests.support.data import dataset, r_answers, simulated

EVERYTHING = {"entry": "entry", "strata": "site", "offset": "off"}
CASES = {
    "plain": ("time", {}),
    "breslow": ("time", {**EVERYTHING, "ties": "breslow"}),
    "continuous": ("exact", {"entry": "entry"}),
    "stratified": ("exact", {"strata": "site"}),
    "frequencies": ("time", {**EVERYTHING, "weights": "w"}),
    "both_weights": ("time", {**EVERYTHING, "weights": "w", "sampling_weights": "sw"}),
}


def cases(names, spilled):
    pairs = [(name, "in memory") for name in names] + [(name, "spilled") for name in spilled]
    return pytest.mark.parametrize(("case", "any_blocks"), pairs, indirect=["any_blocks"])


def fitted(case, **more):
    time, options = CASES[case]
    fit = ss.cox(simulated().with_row_index("row"), time, "event", "x + arm", **options, **more)
    return fit, r_answers("diagnostics")["simulated"][case]


@cases(["plain", "breslow", "continuous", "both_weights"], spilled=["both_weights"])
def test_residuals_agree_with_r(case, any_blocks):
    fit, r = fitted(case)
    assert r["residuals"].keys() == set(residual_kinds(Cox()))
    for kind, expected in r["residuals"].items():
        found = fit.residuals(kind, keys="row").pl()
        used = np.flatnonzero(simulated()["event"]) if "schoenfeld" in kind else range(400)
        assert found["row"].to_list() == list(used)
        assert_close(found.drop("row").to_numpy()[::13], expected, name=kind)


@cases(CASES, spilled=["continuous", "stratified", "frequencies"])
@pytest.mark.filterwarnings("ignore:.*read sampling_weights as counts")
def test_ph_test_agrees_with_r(case, any_blocks):
    fit, r = fitted(case)
    for transform, expected in r["by_term"].items():
        table = fit.ph_test(transform).table
        assert_columns(table, {"term": ["x", "arm", "GLOBAL"], "statistic": expected, "df": [1, 2, 3]})
    by_column = fit.ph_test(by_term=False).table
    assert_columns(by_column, {"term": ["x", "arm=b", "arm=c", "GLOBAL"], "statistic": r["by_column"]})


@pytest.mark.filterwarnings("ignore:.*read sampling_weights as counts")
def test_ph_test_pools_strata_that_have_too_many_times_for_one_table(tiny_blocks, monkeypatch):
    monkeypatch.setattr(time_scales, "_CHUNKS_HELD", 0)
    fit, r = fitted("both_weights")
    for transform in ("km", "rank"):
        assert_close(fit.ph_test(transform).table["statistic"], r["by_term"][transform])


def test_ph_test_agrees_with_r_on_interactions_and_clusters():
    veteran = ss.cox(dataset("veteran"), "time", "status", "celltype * karno + trt")
    assert_columns(veteran.ph_test().table, r_answers("diagnostics")["veteran"])
    cgd = ss.cox(dataset("cgd"), "tstop", "status", "age + steroids", entry="tstart", cluster="id").ph_test()
    assert_columns(cgd.table, r_answers("diagnostics")["cgd"])
    assert "model-based variance" in repr(cgd)


@cases(["plain", "breslow", "continuous", "frequencies"], spilled=["frequencies"])
def test_goodness_of_fit_agrees_with_r(case, any_blocks):
    fit, r = fitted(case)
    found = fit.goodness_of_fit(5)
    assert_columns(found.table, r["groups"])
    assert_close([found.statistic, found.df], [r["score"], 4])
    assert_close(fit.goodness_of_fit(5, method="likelihood-ratio").statistic, r["likelihood_ratio"])


def test_goodness_of_fit_is_robust_where_the_fit_is(any_blocks):
    fit, r = fitted("both_weights")
    found = fit.goodness_of_fit(5)
    assert_columns(found.table, {**r["groups"], "z": [None] * 5})
    assert_close(found.statistic, r["robust_score"])
    assert_close(fitted("both_weights", cluster="id")[0].goodness_of_fit(5).statistic, r["clustered_score"])
    with pytest.raises(ss.DataError, match="not valid with a robust variance"):
        fit.goodness_of_fit(method="likelihood-ratio")
