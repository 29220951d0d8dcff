"""Exact ties, Firth's correction, frailty and matched sets."""

import itertools
import math

import numpy as np
import polars as pl
import pytest

import survsql as ss
from survsql.models.cox import exact
from tests.support.compare import SAME, WITH_R, assert_close
from tests.support.data import B, dataset, r_answers, simulated

R = r_answers("cox_options")
LATE = {"entry": "entry", "strata": "site"}
FRAILTY = 1e-4  # R's search for the variance is on a nearly flat likelihood


def assert_fit(fit, r):
    assert fit.converged
    assert_close(fit.table["coef"], r["coef"])
    assert_close(fit.covariance, r["covariance"])
    assert_close([fit.null_loglik, fit.loglik], r["loglik"])


@pytest.mark.parametrize(
    ("name", "data", "arguments", "options"),
    [
        ("lung", "cancer", ("time", "status = 2", "age + sex"), {}),
        ("coarse", None, ("ceil(time / 10)", "event", "x + z"), {"strata": "site", "offset": "off", "weights": "w"}),
        ("late", None, ("time", "event", "x + z"), LATE),
    ],
)
def test_discrete_ties_agree_with_r(name, data, arguments, options, any_blocks):
    fit = ss.cox(dataset(data) if data else simulated(), *arguments, ties="exact-discrete", **options)
    assert_fit(fit, R["discrete"][name])


def enumerated(rows, beta, ties):
    """The log-likelihood by listing every order, or every subset."""
    risk = np.exp(rows.select("x", "z").to_numpy() @ beta + rows["off"].to_numpy())
    time, entry, event, site = (rows[name].to_numpy() for name in ("time", "entry", "event", "site"))
    loglik = 0.0
    for s, t in rows.filter(event=1).select("site", "time").unique().rows():
        at_risk, failing = risk[(site == s) & (entry < t) & (t <= time)], risk[(site == s) & (time == t) & (event == 1)]
        if ties == "exact-discrete":
            loglik += math.log(failing.prod() / sum(map(math.prod, itertools.combinations(at_risk, len(failing)))))
        else:
            orders = map(np.array, itertools.permutations(failing))
            loglik += math.log(sum(np.prod(r / (at_risk.sum() - r.cumsum() + r)) for r in orders))
    return loglik


@pytest.mark.parametrize("ties", exact.EXACT_TIES)
def test_exact_ties_match_enumeration_and_finite_differences(ties, any_blocks):
    rows = simulated().head(45).with_columns(w=pl.col("w").clip(1, 2))
    repeated = rows[np.repeat(np.arange(rows.height), rows["w"])]
    fit = ss.cox(rows, "time", "event", "x + z", ties=ties, offset="off", weights="w", **LATE)
    with fit._state.problem() as likelihood:
        for at in (np.zeros(2), np.array([2.0, -1.5])):
            assert_close(likelihood.evaluate(at).loglik, enumerated(repeated, at, ties), SAME)
        here, h = likelihood.evaluate(at), 1e-4
        for j, step in enumerate(h * np.eye(2)):
            up, down = likelihood.evaluate(at + step), likelihood.evaluate(at - step)
            assert_close(here.score[j], (up.loglik - down.loglik) / (2 * h))
            assert_close(here.information[j], (down.score - up.score) / (2 * h))


@pytest.mark.parametrize("ties", exact.EXACT_TIES)
@pytest.mark.parametrize(
    ("d", "n"), [(2, 3), (30, 31), (5000, 5001), (5000, 5100), (5000, 9000), (3, 10**6), (10**5, 10**7)]
)
def test_with_no_effect_every_choice_of_d_from_n_is_as_likely(ties, d, n):
    rows = pl.DataFrame({"t": 1, "e": [1, 0], "w": [d, n - d]})
    log_choices = math.fsum(math.log((n - k) / (k + 1)) for k in range(d))
    assert_close(ss.cox(rows, "t", "e", None, weights="w", ties=ties).loglik, -log_choices, SAME)


def test_a_huge_risk_among_marginal_ties_fails_first_and_changes_nothing(any_blocks):
    rows = simulated().select("entry", "time", "event", "x", off=0.0).head(80)
    giant = pl.DataFrame({"entry": [4], "time": [5], "event": [1], "x": [0.0], "off": [60.0]})
    fits = [
        ss.cox(data, "time", "event", "x", entry="entry", offset="off", ties="exact-marginal")
        for data in (rows, pl.concat([rows, giant]))
    ]
    assert rows.filter(time=5, event=1).height
    assert_close(*(fit.table.select("coef", "std_err").row(0) for fit in fits), SAME)


def test_without_ties_the_four_methods_are_one():
    tables = [
        ss.cox(simulated(), "exact", "event", "x + arm", ties=ties, cluster="id", **LATE).table
        for ties in ("efron", "breslow", *exact.EXACT_TIES)
    ]
    for table in tables[1:]:
        assert_close(table.select("coef", "std_err").to_numpy(), tables[0].select("coef", "std_err").to_numpy(), SAME)


@pytest.mark.parametrize("ties", exact.EXACT_TIES)
def test_exact_ties_report_aliased_and_infinite_terms(ties):
    rows = pl.DataFrame({"t": [1, 1, 2, 3, 3, 4, 4], "e": 1, "x": [1, 1, 1, 0, 0, 0, 0], "z": [1, 3, 0, 2, 0, 1, 3]})
    with pytest.warns(ss.FitWarning):
        fit = ss.cox(rows, "t", "e", "x + z + I(2 * z)", ties=ties)
    assert fit.table["status"].to_list() == ["infinite", "ok", "aliased"]


@pytest.mark.parametrize("ties", exact.EXACT_TIES)
def test_too_many_tied_rows_are_refused(ties):
    rows = pl.select(x=pl.int_range(60_000), t=1).with_columns(e=pl.col("x") % 10 > 0)
    with pytest.raises(ss.DataError, match=r"the limit for .* is 50,000"):
        ss.cox(rows, "t", "e", "x", ties=ties)


def test_too_many_large_risk_sets_are_refused():
    rows = pl.select(x=pl.int_range(10_000), e=1).with_columns(t=pl.col("x") % 2000)
    with pytest.raises(ss.DataError, match="hold 10,004,995 rows in all"):
        ss.cox(rows, "t", "e", "x", ties="exact-discrete")


@pytest.mark.parametrize(
    "options",
    [
        {"ties": "exact"},
        {"ties": "exact-marginal", "cluster": "id"},
        {"ties": "exact-discrete", "firth": True},
        {"ties": "exact-discrete", "weights": "sw"},
        {"firth": True, "sampling_weights": "sw"},
        {"frailty": "id", "cluster": "id"},
        {"frailty": "id", "firth": True},
        {"frailty": "id", "ties": "exact-marginal"},
        {"frailty": "1"},
    ],
    ids=str,
)
def test_unsupported_combinations_are_refused(options):
    with pytest.raises(ss.DataError, match=list(options)[-1].replace("ties", "exact")):
        ss.cox(simulated(), "time", "event", "x", **options)


def test_conditional_logistic_agrees_with_r(any_blocks):
    fit = ss.conditional_logistic(dataset("infert", "datasets"), "case", "spontaneous + induced", strata="stratum")
    assert_fit(fit, R["matched"]["infert"])
    several = ss.conditional_logistic(simulated(), "event", "x + z", strata="id")
    assert_fit(several, R["matched"]["several"])
    assert_close(several.tests().table["statistic"][0], 2 * np.diff(R["matched"]["several"]["loglik"]))


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    # The case alone is exposed in 7 pairs, the control alone in 2, and both in 3. Firth adds a half to each count.
    exposed = [1, 0] * 7 + [0, 1] * 2 + [1, 1] * 3
    pairs = pl.DataFrame({"pair": np.arange(24) // 2, "ill": [1, 0] * 12, "x": exposed})
    for firth, odds_ratio in ((False, 7 / 2), (True, 7.5 / 2.5)):
        fit = ss.conditional_logistic(pairs, "ill", "x", strata="pair", firth=firth)
        assert_close(fit.table["odds_ratio"], odds_ratio, SAME)
    fit = ss.conditional_logistic(pairs[:14], "ill", "x", strata="pair", firth=True)
    assert_close(fit.table["odds_ratio"], 7.5 / 0.5, SAME)
    assert_close(ss.conditional_logistic(pairs[:2], "ill", "x", strata="pair", firth=True).table["odds_ratio"], 3, SAME)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_firth_maximises_the_penalised_likelihood(ties, any_blocks):
    ovarian = dataset("ovarian").with_columns(late=pl.col("futime") > 700)
    assert_fit(ss.cox(ovarian, "futime", "fustat", "late + rx", firth=True, ties=ties), R["firth"][ties]["separated"])
    fit = ss.cox(simulated(), "time", "event", "x + z", firth=True, ties=ties, offset="off", weights="w", **LATE)
    assert_fit(fit, R["firth"][ties]["late"])


def test_firth_leaves_aliased_terms_out_of_the_penalty_and_tests_by_the_penalised_ratio():
    fit = ss.cox(B, "t", "e", "x", firth=True)
    with pytest.warns(ss.FitWarning):
        assert_close(ss.cox(B, "t", "e", "x + I(2 * x)", firth=True).table["coef"], [fit.table["coef"][0], None], SAME)
    ratio, _, score = fit.tests().table["statistic"]
    assert_close(ratio, 2 * (fit.loglik - fit.null_loglik), SAME)
    assert score is None
    assert fit.aic is None
    with pytest.raises(ss.DataError, match="different penalties"):
        fit.tests(against=ss.cox(B, "t", "e", None, firth=True))


FRAILTY_MODELS = {
    "kidney": (("time", "status", "age + sex"), {"frailty": "id"}),
    "retinopathy": (("futime", "status", "trt"), {"frailty": "id", "ties": "breslow"}),
    "cgd": (("tstop", "status", "treat + age"), {"frailty": "id", "entry": "tstart", "strata": "sex"}),
}


@pytest.mark.parametrize(("name", "spilled"), [*((name, False) for name in FRAILTY_MODELS), ("cgd", True)])
def test_frailty_agrees_with_r(name, spilled, request):
    if spilled:
        request.getfixturevalue("tiny_blocks")
    (arguments, options), r = FRAILTY_MODELS[name], R["frailty"][name]
    fit = ss.cox(dataset(name), *arguments, **options)
    assert fit.converged
    assert_close(fit.table["coef"], r["coef"], FRAILTY)
    assert_close(fit.table["std_err"], r["std_err"], FRAILTY)
    assert_close(fit.frailty_variance, r["variance"], FRAILTY)
    assert_close([fit.loglik, fit.frailty_statistic], [r["loglik"], r["statistic"]], WITH_R)
    assert_close(fit.frailty_p_value, math.erfc(math.sqrt(r["statistic"] / 2)) / 2, FRAILTY)
    assert_close(fit.frailties().table["frailty"], r["frailties"], FRAILTY)
    assert_close(fit.frailty_variance, r["default"]["variance"], 1e-3)


def test_a_frailty_fit_tests_terms_with_the_variance_estimated_again():
    full, small = (ss.cox(dataset("kidney"), "time", "status", f, frailty="id") for f in ("age + sex", "sex"))
    for test in (full.tests("age"), full.tests(against=small)):
        assert_close(test.table["statistic"][0], 2 * (full.loglik - small.loglik))
    assert_close(full.aic, 6 - 2 * full.loglik, SAME)


def test_frailty_weights_are_repeated_rows():
    rows = simulated().head(120).with_columns(pl.col("id") % 30)
    weighted = ss.cox(rows, "time", "event", "x", frailty="id", weights="w")
    repeated = ss.cox(rows[np.repeat(np.arange(120), rows["w"])], "time", "event", "x", frailty="id")
    assert weighted.frailty_variance > 0
    assert_close([weighted.frailty_variance, weighted.loglik], [repeated.frailty_variance, repeated.loglik], SAME)


def test_groups_that_are_alike_have_no_frailty():
    rows = pl.concat([B.with_columns(g=g) for g in range(3)])
    fit = ss.cox(rows, "t", "e", "x", frailty="g")
    assert (fit.frailty_variance, fit.frailty_std_err, fit.frailty_p_value) == (0, None, 1)
    assert_close(fit.table["coef"], ss.cox(rows, "t", "e", "x").table["coef"], SAME)


def test_more_frailty_groups_than_memory_holds_are_refused():
    rows = pl.select(g=pl.int_range(200_000), t=1, e=1)
    with pytest.raises(ss.DataError, match="200,000 groups"):
        ss.cox(rows, "t", "e", None, frailty="g", connection=ss.connect(memory_limit="128MB"))


@pytest.mark.parametrize(
    ("options", "has_baseline"),
    [
        ({"firth": True}, True),
        ({"ties": "exact-marginal"}, True),
        ({"ties": "exact-discrete"}, False),
    ],
    ids=str,
)
def test_later_methods_are_right_or_refused(options, has_baseline, tmp_path):
    rows, path = simulated().head(100), tmp_path / "model.json"
    fit = ss.cox(rows, "time", "event", "x", **options)
    refused = [fit.ph_test, fit.goodness_of_fit, fit.cumulative_residuals, lambda: fit.residuals("dfbeta")]
    refused.append(lambda: fit.time_effects("x"))
    if has_baseline:
        # With the estimate as an offset, an ordinary fit has the same baseline.
        known = f"x * {fit.table['coef'][0]!r}::DOUBLE"
        same = ss.cox(rows, "time", "event", None, offset=known, ties="efron" if fit.firth else "breslow")
        assert_close(*(f.residuals().pl()["residual"] for f in (fit, same)), SAME)
        fit.save(path)
        loaded = ss.load(path)
        assert (loaded.firth, loaded.ties, loaded.aic) == (fit.firth, fit.ties, fit.aic)
        for model in (fit, loaded):
            assert_close(*(pl.DataFrame(f.survival(rows.head(2), times=[9]))["survival"] for f in (model, same)), SAME)
    else:
        refused += [fit.baseline, fit.residuals, lambda: fit.save(path), lambda: fit.survival(rows, times=[9])]
    for method in refused:
        with pytest.raises(ss.DataError, match="not available with"):
            method()


def test_a_frailty_fit_refuses_the_diagnostics_of_independent_subjects():
    fit = ss.cox(simulated().head(100), "time", "event", "x", frailty="arm")
    for method in (fit.ph_test, fit.goodness_of_fit, fit.cumulative_residuals, lambda: fit.time_effects("x")):
        with pytest.raises(ss.DataError, match="frailty"):
            method()
