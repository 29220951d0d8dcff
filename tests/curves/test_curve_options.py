"""Robust variances, other limits, conditional and reversed curves, Nelson-Aalen, and comparisons of means."""

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.numerics.inference import critical_value
from tests.support.compare import SAME, assert_close, assert_columns
from tests.support.data import B, r_answers, simulated

R = r_answers("curves")
Z = critical_value(0.95)
LATE = {"entry": "entry", "weights": "w"}
ROBUST = {
    "sampled": {"sampling_weights": "sw"},
    "sampled_late_repeated": {"sampling_weights": "sw", **LATE},
    "clustered": {"cluster": "id"},
    "clustered_late_repeated": {"cluster": "id", "sampling_weights": "sw", **LATE},
}


def by_arm(estimator=ss.kaplan_meier, **options):
    return estimator(simulated(), "time", "event", group_by="arm", **options)


def at_events(curve):
    return curve.table.filter(pl.col("n_event") > 0)


def contrasts(mean, covariance, base):
    """Differences and ratios against one group, by the delta method."""
    rows = []
    for other in (i for i in range(len(mean)) if i != base):
        pair = np.array(covariance)[np.ix_([other, base], [other, base])]
        for estimate, gradient in [
            (mean[other] - mean[base], np.array([1, -1])),
            (mean[other] / mean[base], np.array([1 / mean[other], -1 / mean[base]])),
        ]:
            rows.append((estimate, np.sqrt(gradient @ pair @ gradient)))
    return pl.DataFrame(rows, ["estimate", "std_err"], orient="row")


@pytest.mark.parametrize("name", ROBUST)
def test_robust_variances_agree_with_r(name, any_blocks):
    km, r = by_arm(**ROBUST[name]), R["robust"][name]
    assert_columns(at_events(km), r["km"])
    assert_columns(at_events(by_arm(ss.nelson_aalen, **ROBUST[name])), r["hazard"])
    assert_columns(km.restricted_mean(30), {"mean": r["mean"], "std_err": np.sqrt(np.diag(r["covariance"]))})
    assert_columns(km.compare_restricted_means(30, reference="b"), contrasts(r["mean"], r["covariance"], 1))


def test_with_equal_sampling_weights_the_robust_variance_is_greenwoods():
    sampled, plain = by_arm(sampling_weights="1e6"), by_arm()
    assert_columns(sampled.table, plain.table.select("survival", "std_err"), SAME)
    assert_columns(sampled.mean(), plain.mean(), SAME)


def test_heavy_rows_that_left_early_cost_the_tail_no_precision():
    heavy = pl.DataFrame({"t": np.linspace(0.1, 0.9, 50), "e": 0, "sw": np.linspace(1e8, 2e8, 50)})
    rows = pl.concat([heavy, B.select("t", "e", sw=1.1)], how="vertical_relaxed")
    km = ss.kaplan_meier(rows, "t", "e", sampling_weights="sw")
    assert_close(km.table["std_err"][50:], ss.kaplan_meier(B, "t", "e").table["std_err"], SAME)


def test_one_cluster_gives_no_standard_error():
    km = by_arm(cluster="arm")
    assert km.table["std_err"].is_null().all()
    assert km.restricted_mean(20)["std_err"].is_null().all()


def test_a_robust_mean_refuses_a_source_that_has_changed(tmp_path):
    simulated().write_parquet(path := tmp_path / "rows.parquet")
    km = ss.kaplan_meier(path, "time", "event", cluster="id")
    simulated().head(300).write_parquet(path)
    with pytest.raises(ss.DataError, match="changed"):
        km.restricted_mean(10)


def test_nelson_aalen_agrees_with_r(any_blocks):
    assert_columns(at_events(by_arm(ss.nelson_aalen, **LATE)), R["nelson_aalen"])


def test_nelson_aalen_by_algebra():
    curve = ss.nelson_aalen(B, "t", "e", conf_type="plain")
    hazard, std_err = 1 / 8 + 1 / 7, np.hypot(1 / 8, 1 / 7)
    expected = {"cumulative_hazard": [0, hazard, None], "lower": [0, 0, None], "upper": [0, hazard + Z * std_err, None]}
    assert_columns(curve.at([0.5, 3.5, 9]), expected, SAME)
    assert "Nelson-Aalen" in repr(curve)


def test_conditional_survival(any_blocks):
    km = by_arm(survived_to=10, **LATE)
    assert_columns(at_events(km), R["conditional"])
    assert km.n == simulated().filter(pl.col("time") > 10)["w"].sum()
    whole = by_arm(**LATE)
    assert_close(km.at(25)["survival"], whole.at(25)["survival"] / whole.at(10)["survival"], SAME)
    after = (whole.restricted_mean(25)["mean"] - whole.restricted_mean(10)["mean"]) / whole.at(10)["survival"]
    assert_close(km.restricted_mean(25)["mean"], 10 + after, SAME)


def test_reversed_curves_and_follow_up_agree_with_r(any_blocks):
    km, summary = by_arm(weights="w", reverse=True), by_arm(ss.follow_up_summary, weights="w")
    assert_columns(at_events(km), R["reverse"])
    assert_columns(summary.table, R["follow_up"])
    assert summary.n_events == summary.table["n_event"].sum() == km.n - km.n_events


def test_follow_up_with_late_entry_and_without_censoring():
    rows = pl.DataFrame({"a": [1, 5], "t": [2, 9], "e": 1})
    expected = {"person_time": 5, "median": [None], "censored_median": [None]}
    assert_columns(ss.follow_up_summary(rows, "t", "e", entry="a").table, expected, SAME)


def test_petos_limits(any_blocks):
    assert_columns(at_events(by_arm(weights="w", conf_type="peto-at-risk")), R["peto_lower"])
    km = ss.kaplan_meier(B, "t", "e", conf_type="peto")
    survival = np.array([0.75, 0.75, 0.6])
    assert_close(km.at([3, 3.5, 4])["std_err"], np.sqrt(survival * (1 - survival) / [8, 7, 7]), SAME)
    assert_columns(km.at(range(1, 9)), km.table, SAME)


def test_each_group_has_its_own_band(any_blocks):
    band = by_arm(band="hall-wellner", conf_type="plain")
    one = ss.kaplan_meier(simulated().filter(arm="c"), "time", "event", band="hall-wellner", conf_type="plain")
    assert_columns(band.table.filter(arm="c"), one.table, SAME)
    assert_columns(band.at([0, 7.5]).filter(arm="c"), one.at([0, 7.5]), SAME)


def test_without_censoring_the_plain_band_is_kolmogorovs():
    rows = pl.DataFrame({"t": range(1, 401), "e": 1})
    middle = ss.kaplan_meier(rows, "t", "e", band="hall-wellner", conf_type="plain").at([100, 300])
    assert_close(middle["upper"] - middle["survival"], [1.3580986 / 20] * 2)


def test_comparing_means_of_independent_groups():
    table = by_arm().compare_restricted_means(30)
    assert table.columns == ["arm", "tau", "contrast", "estimate", "std_err", "lower", "upper", "z", "p_value"]
    assert_columns(table, contrasts(R["means"]["mean"], np.diag(R["means"]["std_err"]) ** 2, 0))
    difference, ratio = table.head(2).rows(named=True)
    assert (difference["arm"], difference["contrast"], ratio["contrast"]) == ("b", "difference", "ratio")
    assert_close(difference["lower"], difference["estimate"] - Z * difference["std_err"], SAME)
    assert_close(ratio["upper"], ratio["estimate"] * np.exp(Z * ratio["std_err"]), SAME)
    assert_close(ratio["z"], np.log(ratio["estimate"]) / ratio["std_err"], SAME)


def test_a_reference_of_several_labels_and_a_tau_beyond_follow_up(trial):
    km = ss.kaplan_meier(simulated(), "time", "event", group_by=["arm", "z"])
    table = km.compare_restricted_means([10, 20], reference=["b", "1"])
    assert (table.height, table.filter(arm="b", z_group=1).height) == (20, 0)
    with pytest.warns(ss.DataWarning, match="The largest tau that works in every group is 35"):
        late = ss.kaplan_meier(trial, "weeks", "relapsed", group_by="arm").compare_restricted_means(99)
    assert late.select("estimate", "p_value").null_count().row(0) == (2, 2)


@pytest.mark.parametrize("method", ["brookmeyer-crowley-closed", "density", "density-adjacent"])
def test_quantiles_and_means_of_groups_are_those_of_each_alone(method, tiny_blocks):
    km, one = by_arm(), ss.kaplan_meier(simulated().filter(arm="b"), "time", "event")
    assert_columns(km.quantiles(method=method).filter(arm="b"), one.quantiles(method=method), SAME)
    assert_columns(km.mean(convention="sas").filter(arm="b"), one.mean(convention="sas"), SAME)


def test_a_flat_stretch_and_a_curve_without_events():
    km = ss.kaplan_meier(pl.DataFrame({"t": [1, 2, 3, 4], "e": 1}), "t", "e")
    assert [km.quantiles(0.5, midpoint=middle)["time"][0] for middle in (True, False)] == [2.5, 2]
    none = ss.kaplan_meier(B, "t", "false", band="hall-wellner")
    assert none.quantiles(0.5, method="density").row(0) == (0.5, None, None, None)
    assert none.mean(convention="sas").row(0) == (None,) * 5
    assert none.mean()["mean"][0] == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: by_arm(conf_type="peto", entry="entry"), "followed from the start"),
        (lambda: by_arm(band="hall-wellner", cluster="id"), "independent"),
        (lambda: by_arm(band="hall-wellner", conf_type="peto"), "Greenwood"),
        (lambda: by_arm(survived_to=1000), "Nobody"),
        (lambda: by_arm(survived_to=[1, 2]), "one number"),
        (lambda: by_arm(cluster="id").mean(convention="sas"), "robust"),
        (lambda: by_arm().quantiles(method="other"), "method"),
        (lambda: by_arm().compare_restricted_means(5, reference="q"), "a; b; c"),
        (lambda: ss.kaplan_meier(B, "t", "e").compare_restricted_means(5), "two groups"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ss.DataError, match=message):
        call()
