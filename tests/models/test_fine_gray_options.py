"""Fine and Gray's model with strata and late entry, its checks, and the methods that it shares with other models."""

import duckdb
import numpy as np
import polars as pl
import pytest

import survsql as ss
from tests.support.compare import SAME, assert_close
from tests.support.data import r_answers, simulated
from tests.support.doors import DOORS, through

TIMES = [3, 10, 20, 35]
NEW = pl.DataFrame({"x": [0.5, -1], "z": [1, 0], "site": ["south", "north"]})
BOTH = {"entry": "entry", "strata": "site"}
CASES = {
    "plain": ("exact", {}),
    "strata": ("exact", {"strata": "site"}),
    "late": ("exact", {"entry": "entry"}),
    "both": ("exact", BOTH),
    "both_days": ("time", BOTH),
}


def fitted(rows=None, time="exact", formula="x + z", **options):
    return ss.fine_gray(simulated() if rows is None else rows, time, "cause", formula, of=1, **options)


def agrees_with_finegray(name):
    (time, options), r = CASES[name], r_answers("subdistribution")[name]
    fit = fitted(time=time, **options)
    assert_close(fit.table["coef"], r["coef"])
    assert_close([fit.null_loglik, fit.loglik], r["loglik"])
    assert_close(1 - fit.incidence(NEW, times=TIMES, conf_type=None).pl()["incidence"], r["survival"])
    assert_close(fit.residuals().pl()["residual"], r["martingale"], atol=1e-9)
    assert_close(fit.residuals("schoenfeld").pl()["x"].sort(), r["schoenfeld"], atol=1e-9)
    for transform, statistics in r["ph_test"].items():
        assert_close(fit.ph_test(transform).table["statistic"], statistics, name=transform)
    return fit, r


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_finegray(name):
    fit, r = agrees_with_finegray(name)
    assert_close(fit.restricted_mean(NEW, tau=20).pl()["mean"], r["mean"])
    assert_close(fit.quantiles(NEW, 0.25).pl()["time"], r["lower_quartile"])


def test_agrees_with_finegray_in_many_chunks(many_blocks):
    agrees_with_finegray("both")


def by_tables(d, w, until):
    """With late entry and strata, from tables of every row at every time: b, and each stratum's H at x = 0."""
    x, parts = d["x"].to_numpy(), []
    for site in sorted(d["site"].unique()):
        own = (d["site"] == site).to_numpy()
        entry, time, cause = (d[name].to_numpy()[own, None] for name in ("entry", "time", "cause"))
        t = np.unique(time)
        at_risk, leaves = (entry < t) & (t <= time), time == t
        n = w[own] @ at_risk
        g = n / np.cumprod(np.append(1, 1 - w[own] @ (leaves & (cause > 0)) / n))[:-1]
        weight = w[own, None] * (at_risk + (cause == 2) * (time < t) * g / (leaves @ g)[:, None])
        parts.append((x[own], weight, w[own, None] * (leaves & (cause == 1)), t))
    beta = 0.0
    for _ in range(8):
        score, information, hazards = 0, 0, []
        for own, weight, failing, t in parts:
            s0, s1, s2 = (own**k * np.exp(beta * own) @ weight for k in range(3))
            score += (own @ failing - failing.sum(axis=0) * s1 / s0).sum()
            information += failing.sum(axis=0) @ (s2 / s0 - (s1 / s0) ** 2)
            hazards.append((failing.sum(axis=0) / s0)[t <= until].sum())
        beta += score / information
    return beta, np.array(hazards)


def test_errors_with_late_entry_are_the_infinitesimal_jackknife(any_blocks):
    """Clusters span the strata, so the errors of the strata's baselines are correlated."""
    d = simulated().head(150).with_columns(family=pl.col("id") % 8)
    w, sites = d["sw"].to_numpy(), pl.DataFrame({"x": 0.7, "site": ["north", "south", "west"]})

    def estimates(weights):
        beta, hazards = by_tables(d, weights, 12)
        curves = np.exp(-hazards * np.exp(0.7 * beta))
        return np.array([beta, *curves, curves.mean()])

    moves = [1e-5 * w * (d["family"] == k).to_numpy() for k in range(8)]
    errors = np.linalg.norm([(estimates(w + move) - estimates(w - move)) / 2e-5 for move in moves], axis=0)
    fit = fitted(d, "time", "x", sampling_weights="sw", cluster="family", **BOTH)
    found = pl.concat([fit.survival(sites, 12).pl(), fit.adjusted_curves(sites, times=12).table], how="diagonal")
    assert_close([*fit.table["coef"], *found["survival"]], estimates(w))
    assert_close([*fit.table["std_err"], *found["std_err"]], errors)


def test_strata_that_are_copies_halve_the_variance(many_blocks):
    """One copy's covariate is far from the other's, which a stratum's own baseline absorbs."""
    d = simulated()
    twice = pl.concat([d.with_columns(copy=0), d.with_columns(x=pl.col("x") + 5000, copy=1)])
    one, two = fitted(time="time"), fitted(twice, "time", strata="copy")
    assert_close(two.table["coef"], one.table["coef"], SAME)
    assert_close(2 * two.covariance, one.covariance)
    curves = two.survival({"x": [0.5, 5000.5], "z": [1, 1], "copy": [0, 1]}, 10).pl()
    assert_close(curves["survival"], one.survival(NEW[0], 10).pl()["survival"].to_list() * 2)
    assert_close(curves["std_err"][0], curves["std_err"][1])


def test_splitting_follow_up_changes_nothing(many_blocks):
    d = simulated().with_row_index("subject").with_columns(cut=(pl.col("entry") + pl.col("exact")) / 2)
    halves = [d.with_columns(exact="cut", cause=pl.col("cause") * 0), d.with_columns(entry="cut")]
    whole, split = fitted(**BOTH), fitted(pl.concat(halves, how="vertical_relaxed"), cluster="subject", **BOTH)
    assert_close(split.table["coef"], whole.table["coef"], SAME)
    assert_close(split.covariance, whole.covariance)


def test_entry_at_zero_is_no_entry():
    assert_close(fitted(time="time", entry="0 * entry").covariance, fitted(time="time").covariance, SAME)


def test_a_risk_set_that_fails_before_others_enter_is_refused():
    rows = pl.DataFrame({"entry": [0, 2, 2, 2], "exact": [1, 3, 4, 5], "cause": [2, 1, 1, 0], "x": [0, 1, 0, 1]})
    with pytest.raises(ss.DataError, match="Everyone at risk fails at time 1"):
        fitted(rows, formula="x", entry="entry")


def test_scores_agree_with_r():
    fit, r = fitted(), r_answers("subdistribution")["scored"]
    scores, pairs = fit.brier_score(times=TIMES).table, fit.concordance()
    assert_close([*scores["null_brier"], *scores["brier"]], r["brier"])
    assert_close([pairs.estimate, pairs.std_err], r["concordance"])
    assert_close(1 - fit.adjusted_curves(times=TIMES).table["survival"], r["mean_incidence"])
    with pytest.raises(ss.DataError, match="depends on the other causes"):
        fit.survival(NEW, 5, after=5)


def test_error_of_a_restricted_mean_is_that_of_its_steps():
    """With steps at 1 and 2 only, the area up to 2 is 1 + S(1)."""
    fit = fitted(time="ceil(time / 15)", strata="site")
    assert_close(fit.restricted_mean(NEW, tau=2).pl()["std_err"], fit.survival(NEW, 1).pl()["std_err"])


def test_many_strata_have_limits_only_at_chosen_times():
    d = pl.concat([simulated().with_columns(copy=k) for k in range(12)])
    fit, row = fitted(d, strata="copy * 10 + id % 10"), d.head(1)
    assert fit.survival(row, 20).pl()["std_err"][0] > 0
    with pytest.warns(ss.DataWarning, match="120 strata"):
        assert fit.restricted_mean(row, tau=20).pl()["std_err"][0] is None


@pytest.mark.parametrize("times", [None, [10]])
def test_strata_are_saved_and_written_as_sql(tmp_path, times):
    fit, expected = fitted(**BOTH), r_answers("subdistribution")["both"]["survival"][1::4]
    fit.save(tmp_path / "model.json", times=times)
    loaded = ss.load(tmp_path / "model.json")
    assert_close(loaded.survival(NEW, 10).pl()["survival"], expected)
    assert_close(duckdb.from_arrow(NEW).select(loaded.to_sql("survival", 10)).pl().to_series(), expected)


@pytest.mark.parametrize("door", DOORS)
def test_through_every_door(door):
    options = {"time": "exact", "cause": "cause", "formula": "x + z", "of": "1", **BOTH}
    found = through(door, "fine-gray-ph-test", simulated(), **options)
    assert_close(found["statistic"], r_answers("subdistribution")["both"]["ph_test"]["km"])
