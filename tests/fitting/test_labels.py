"""Clusters, frailty groups and strata are told apart by their labels, and assigning a group changes no outcome."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import survsql as ss
from survsql.data.rows.label_codes import LabelKeys
from survsql.engine import tuning

pytestmark = pytest.mark.thorough


def wards(n_wards=300):
    random, ward = np.random.default_rng(11), np.repeat(np.arange(n_wards), 3)
    x = random.normal(size=n_wards)[ward] + 0.3 * random.normal(size=len(ward))
    time = random.exponential(size=len(ward)) / random.gamma(1, 1, n_wards)[ward] / np.exp(0.5 * x)
    columns = {"t": np.minimum(time, 3), "e": time < 3, "x": x, "ward": ward - 7, "site": ward // 10, "room": ward % 10}
    return pl.DataFrame({**columns, "name": [f"HOSP-{k // 10 + 1:03d}-WARD-{k % 10 + 1:02d}" for k in ward]})


MODELS = {
    "cox": lambda rows, label: ss.cox(rows, "t", "e", "x", cluster=label),
    "strata": lambda rows, label: ss.cox(rows, "t", "e", "x", strata=label),
    "frailty": lambda rows, label: ss.cox(rows, "t", "e", "x", frailty=label),
    "weibull": lambda rows, label: ss.parametric(rows, "t", "e", "x", cluster=label),
    "fine-gray": lambda rows, label: ss.fine_gray(rows, "t", "e::INT", "x", of=1, cluster=label),
}


@pytest.mark.parametrize("model", MODELS)
def test_relabelling_changes_nothing(model):
    rows = wards()
    numbered = MODELS[model](rows, "ward").table.select("coef", "std_err")
    for label in ("name", ["site", "room"], "ward / 8"):
        assert_allclose(MODELS[model](rows, label).table.select("coef", "std_err"), numbered, rtol=1e-8)


def test_a_robust_variance_sums_the_influence_of_each_label(any_blocks):
    rows = wards()
    fit = ss.cox(rows, "t", "e", "x", cluster="name")
    influence = fit.residuals("dfbeta", keys="name").pl().group_by("name").sum()["x"].to_numpy()
    assert_allclose(fit.covariance, [[influence @ influence]], rtol=1e-9)


@pytest.mark.parametrize("option", ["cluster", "strata"])
def test_the_same_call_gives_the_same_digits(option, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_CELLS", 0)
    wards(7000).write_parquet(path := tmp_path / "wards.parquet", row_group_size=2048)
    con = ss.connect(threads=4)
    fits = [ss.cox(path, "t", "e", "x", connection=con, **{option: "name"}) for _ in range(4)]
    assert len({fit.table.select("coef", "std_err").row(0) for fit in fits}) == 1


def test_labels_too_many_for_memory_are_joined(monkeypatch):
    rows = wards()
    expected = ss.cox(rows, "t", "e", "x", strata="site", cluster="ward").covariance
    monkeypatch.setattr(LabelKeys, "of", lambda *given: None)
    assert_allclose(ss.cox(rows, "t", "e", "x", strata="site", cluster="name").covariance, expected, rtol=1e-9)


def test_thousands_of_frailty_groups_with_text_labels():
    fit = ss.cox(wards(5000), "t", "e", "x", frailty="name")
    assert fit.converged
    assert abs(fit.frailty_variance - 1) < 3 * fit.frailty_std_err


@pytest.mark.parametrize("method", ["direct", "risk-score"])
def test_an_assigned_group_leaves_times_events_and_weights_alone(method):
    rows = wards(60).with_columns(arm=pl.col("room") % 2)
    given = {
        "time": "t * (1 + arm)",
        "event": "e AND (arm = 0 OR x > -1)",
        "sampling_weights": "exp(x * (2 * arm - 1))",
    }
    columns = (
        ss.connect().from_arrow(rows.to_arrow()).project(f"*, {', '.join(f'{v} AS {k}' for k, v in given.items())}")
    )
    tables = []
    for source, arguments in ((rows, given), (columns.pl(), {name: name for name in given})):
        fit = ss.cox(source, formula="arm + x", **arguments)
        with pytest.warns(ss.DataWarning, match="as counts"):
            tables.append(fit.adjusted_curves(group_by="arm", times=[0.5], method=method).table["survival"])
    assert_allclose(*tables, rtol=1e-10)


def test_a_row_that_the_fit_dropped_stays_out_in_every_group():
    rows = wards(60).with_columns(arm=pl.col("room") % 2, extra=pl.when(pl.col("site") > 0).then(0.5))
    offset = "CASE WHEN arm = 1 THEN extra ELSE 0 END"
    with pytest.warns(ss.DataWarning, match="Dropped"):
        fit = ss.cox(rows, "t", "e", "arm + x", offset=offset)
    with pytest.raises(ss.DataError, match="would be missing for 15 rows"):
        fit.adjusted_curves(group_by="arm", times=[0.5])
